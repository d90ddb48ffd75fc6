"""`dataset build` of single ∇²DFT rows, by this checkout and by another, side by side.

    python -m benchmarks.speed.build_speed [--against CHECKOUT_OR_REVISION] [--rows N ...]

Each version has a core of its own, or they take turns if there is only one. Times are those of the
whole command.
"""

from __future__ import annotations

import argparse
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import ase.db

from benchmarks.oracle_rows import published
from benchmarks.speed.checkouts import HERE, checkout, cores, python
from optbench.chem.rmsd import best_rmsd
from optbench.conformer import Conformer
from optbench.datasets.formats.ase_db import our_metadata
from optbench.datasets.load import load_set
from optbench.units import KCAL_PER_MOL
from tests.reference import DATA


@dataclass(frozen=True)
class Build:
    """One row, built by one version."""

    seconds: float
    exact: int
    rough: int
    reference: Conformer


def build(version: Path, core: int, data: Path, number: int) -> Build:
    """Run the command on a file of one row."""
    rows = ase.db.connect(data / "nabla2dft" / "conformers-50.db")
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "row.db"), Path(folder, "set.db")
        row = rows.get(number)
        ase.db.connect(source).write(row.toatoms(), row.key_value_pairs)
        command = ("dataset", "build", source, "--output", output, "--workers", 1)
        began = time.perf_counter()
        python(version, core, "-m", "optbench", *command)
        seconds = time.perf_counter() - began
        record, (reference,) = our_metadata(output), load_set(str(output)).conformers
    return Build(seconds, record["gradients"], record.get("rough_gradients", 0), reference)


def report(rows: list[int], data: Path, name: str, theirs: list[Build], ours: list[Build]) -> None:
    """Print a line for each row, and the totals."""
    print(
        f"| row | formula | atoms | {name}, s | gradients | this, s | exact + rough gradients |",
        end=" ",
    )
    print("ratio | E_opt, this minus that, kcal/mol | RMSD, Å |\n|---|---|" + "--:|" * 8)
    for row, old, new in zip(rows, theirs, ours, strict=True):
        start, formula, _ = published(data, row)
        higher = (new.reference.optimal_energy - old.reference.optimal_energy) / KCAL_PER_MOL
        ends = new.reference.optimal_positions, old.reference.optimal_positions
        print(
            f"| {row} | {formula} | {len(start)} | {old.seconds:.0f} | {old.exact + old.rough} | "
            f"{new.seconds:.0f} | {new.exact} + {new.rough} | {old.seconds / new.seconds:.1f} | "
            f"{higher:+.3f} | {best_rmsd(new.reference.start, *ends)[0]:.3f} |"
        )
    before, now = (sum(each.seconds for each in builds) for builds in (theirs, ours))
    print(f"| all | | | {before:.0f} | | {now:.0f} | | **{before / now:.1f}** | | |")


def main() -> None:
    """Build the rows with both versions, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="6673b3f", help="a checkout, or a git revision")
    parser.add_argument("--rows", type=int, nargs="+", default=[4, 12])
    parser.add_argument("--data", type=Path, default=DATA, help="the reference data's folder")
    options = parser.parse_args()

    def build_all(version: Path, core: int) -> list[Build]:
        return [build(version, core, options.data, row) for row in options.rows]

    free = cores()[:2]
    with checkout(options.against) as other, ThreadPoolExecutor(len(free)) as pool:
        theirs, ours = pool.map(build_all, (other, HERE), (free[0], free[-1]))
    report(options.rows, options.data, options.against, theirs, ours)


if __name__ == "__main__":
    main()
