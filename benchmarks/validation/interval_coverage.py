"""How often the 95 % intervals hold the truth, on simulated sets of molecules and conformers.

    python -m benchmarks.validation.interval_coverage [SETS_PER_CASE]

Each row gives, for each number of molecules, the least coverage among its cases, in percent. The
cases are every layout of sizes, every likeness of a molecule's conformers, and every true share.
A molecule has 1, 2, 20 or 1 to 20 conformers, with a correlation of 0, 0.3 or 1, and true shares
run from 50 to 99 %. A lopsided set has 20 conformers for a fifth of its molecules, and one for the
rest. Wilson's interval dips at single values of the share, mostly where under one failure is
expected.
"""

from __future__ import annotations

import itertools
import sys

import numpy as np

from optbench.stats import clustered
from optbench.stats.influence import influential_molecules
from tests.stats.simulations import ROWS, TAILS, coverages, covered, stops

MOLECULES = (10, 20, 50, 200)


def main(sets: int = 6000) -> None:
    """Print the table, the coverage on the smallest sets, and how often molecules rule a mean."""
    print(f"| interval | {' | '.join(map(str, MOLECULES))} | mean of all cases |")
    for row, (cases, _) in ROWS.items():
        found = [coverages(row, k, sets // 2 if cases is stops else sets) for k in MOLECULES]
        least = " | ".join(f"{min(each):.1f}" for each in found)
        print(f"| {row} | {least} | {np.mean(found):.1f} |", flush=True)
    for tail, molecules in itertools.product(("normal", "exponential"), (2, 3, 4, 6)):
        terms = TAILS[tail](np.random.default_rng(0), (sets, molecules))
        ends = clustered.mean_ends(terms, np.ones_like(terms))
        print(f"The mean of {molecules} {tail} terms: {covered(ends, 0):.1f}")
    for tail, molecules in itertools.product(TAILS, MOLECULES[:3]):
        terms = TAILS[tail](np.random.default_rng(0), (sets // 4, molecules))
        ruled = np.mean([bool(influential_molecules(each, np.arange(molecules))) for each in terms])
        print(f"One or two of {molecules} {tail} terms rule the mean: {100 * ruled:.1f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
