"""Which references of the bundled sets are saddle points, and how far below each the minimum lies.

    python -m benchmarks.validation.saddle_points FOLDER [--sets NAME ...] [--only ID ...]

Each reference gets the test that ends every relaxation, and one that fails it is relaxed on.
Every gradient is kept in FOLDER, where a second run resumes.
"""

from __future__ import annotations

import argparse
import json
import time
from pathlib import Path

import ase.db

from optbench.chem.rmsd import best_rmsd
from optbench.conformer import Conformer
from optbench.datasets.load import load_set
from optbench.engines import registry
from optbench.geomopt.evaluations import PROBE, START, Evaluation, Recipe, Termination
from optbench.geomopt.relaxation import ReferenceRelaxation
from optbench.levels import DEFAULT_LEVEL
from optbench.store.schema import decode, encode
from optbench.units import HARTREE, KCAL_PER_MOL

BUNDLED = Path(__file__).resolve().parents[2] / "trajectories"
ORACLE = registry.oracle_spec("pyscf", DEFAULT_LEVEL)


class FromReference(ReferenceRelaxation):
    """A relaxation that takes its start as converged, as the build that stored it did."""

    def _passes(self, first):
        if first.purpose == START:
            return 1, first
        return (yield from super()._passes(first))


def stored_frame(name: str, conformer: Conformer) -> Evaluation:
    """Return the reference with the energy and forces that its build found."""
    frames = ase.db.connect(BUNDLED / f"{name}_trajectories.db")
    *_, last = frames.select(name=conformer.molecule, sort="iteration")
    return Evaluation(
        0, START, last.positions, conformer.optimal_energy, last.data["forces"] * HARTREE
    )


def examine(conformer: Conformer, frame: Evaluation, journal: Path) -> dict:
    """Test one reference, going on from the calls in the journal."""
    calls = (
        decode(list[Evaluation], json.loads(journal.read_text())) if journal.exists() else [frame]
    )
    geometry, began = conformer.start.moved_to(frame.positions), time.process_time()
    relaxation = FromReference(geometry, Recipe(ORACLE), registry.create, tuple(calls))
    for item in relaxation:
        if isinstance(item, Evaluation):
            calls[item.index :] = [item]
            journal.write_text(json.dumps(encode(calls)))
    assert isinstance(item, Termination)
    calls = calls[: item.calls]
    end = [call for call in calls if call.is_frame][-1]
    return {
        "saddles": relaxation.saddles_left,
        "problem": item.failure or item.saddle_test_failure or item.still_saddle,
        "kcal": (frame.energy - end.energy) / KCAL_PER_MOL,
        "rmsd": float(best_rmsd(geometry, end.positions, frame.positions)[0]),
        "probes": sum(call.purpose == PROBE for call in calls),
        "gradients": len(calls) - 1,
        "seconds": time.process_time() - began,
    }


def main() -> None:
    """Test the references, and print a row for each."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", nargs="+", default=["demo", "drugs", "drugs-large"])
    parser.add_argument("--only", nargs="+", metavar="ID")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    print("| set | reference | saddle points left | kcal/mol lower | RMSD, Å | probes |", end=" ")
    print("all gradients | CPU s |\n|---|---|" + "--:|" * 6)
    for name in options.sets:
        for conformer in load_set(name).conformers:
            if options.only and conformer.id not in options.only:
                continue
            kept = options.folder / f"{conformer.id}.json"
            if not kept.exists():
                frame, journal = stored_frame(name, conformer), kept.with_suffix(".calls.json")
                kept.write_text(json.dumps(examine(conformer, frame, journal)))
            found = json.loads(kept.read_text())
            print(
                f"| {name} | {conformer.id} | {found['problem'] or found['saddles']} | "
                f"{found['kcal']:.3f} | {found['rmsd']:.2f} | {found['probes']} | "
                f"{found['gradients']} | {found['seconds']:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
