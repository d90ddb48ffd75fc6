"""Each run of a folder beside the same calculator's run with the default protocol.

    python -m benchmarks.validation.fast_protocol FOLDER ...

It reads runs that have `--frequencies` and an oracle; docs/methods/optimizers.md has their
commands. The difference in pct is 100 (E_T of the default - E_T) / (E0 - E_opt), over the
conformers that diverge in neither run. Where a set has no E_opt, the lower E_T stands in for it.

The fast protocol was chosen with GOLF-10k on `drugs`. Among the optimizers at 0.005 eV/Å, it has
the fewest force calls of those that keep pct_T within 0.3 points and add no saddle point. Larger
molecules confirm the saving in calls, but not the 0.3 points.
"""

from __future__ import annotations

import sys

import numpy as np

import optbench
from optbench.records import Outcome, Protocol, Run
from optbench.stats.comparison import paired_difference


def pct_gained(one: Outcome, default: Outcome) -> float:
    """Return by how many points of pct a conformer ends lower, or NaN if either diverged."""
    first, ends = default.conformer.energy, (one.score.energy, default.score.energy)
    if None in ends or max(ends) > first:
        return np.nan
    return 100 * (ends[1] - ends[0]) / (first - (default.conformer.optimal_energy or min(ends)))


def row(run: Run, default: Run) -> str:
    figures, usual = optbench.run_metrics(run), optbench.run_metrics(default)
    gains = np.array(list(map(pct_gained, run.outcomes, default.outcomes)))
    found = paired_difference(gains, np.zeros_like(gains), np.arange(len(gains)), share=False)
    low, high = found.interval or (np.nan, np.nan)
    protocol, calls = run.protocol, figures["force_calls_mean"]
    return (
        f"{run.data.name}, {run.calculator.name}, {protocol.optimizer}, fmax {protocol.fmax:.3g}, "
        f"{protocol.steps} steps: {calls:.1f} calls ({calls / usual['force_calls_mean']:.1%}), "
        f"pct {found.mean:+.2f} [{low:.2f}, {high:.2f}], median {np.nanmedian(gains):+.3f}, "
        f"{np.sum(abs(gains) > 0.3)} of {found.n} beyond 0.3, {figures['n_saddle']} saddles, "
        f"{figures['n_diverged']} diverged, {figures['pct_converged']:.0f} % converged"
    )


def main() -> None:
    runs = [run for run in optbench.load_runs(*sys.argv[1:]) if run.oracle and run.complete]
    runs = [run for run in runs if "frequencies" in run.added]
    for default in (run for run in runs if run.protocol == Protocol()):
        for run in runs:
            same_set = (run.data.sha256, len(run.outcomes)) == (
                default.data.sha256,
                len(default.outcomes),
            )
            if same_set and run.calculator.name == default.calculator.name:
                print(row(run, default))


if __name__ == "__main__":
    main()
