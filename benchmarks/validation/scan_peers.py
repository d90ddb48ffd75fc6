"""Built scans against those of torsiondrive and geomeTRIC, at the same level and from one start.

    pip install torsiondrive
    python -m benchmarks.validation.scan_peers [--level LEVEL] [--step DEGREES] [SMILES ...]

Each molecule's first scan is compared. The differences are of total energies, so no zero is fitted.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols
from torsiondrive import td_api

import optbench
from benchmarks.scan_peer import relax_held
from optbench.conformer import Conformer
from optbench.datasets.frames import load_frames
from optbench.datasets.group_keys import dihedrals_of
from optbench.datasets.options import ReadOptions
from optbench.engines import registry
from optbench.engines.base import Engine
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL

MOLECULES = ("OO", "NO", "OC=O")


def driven(calculator: Engine, lowest: Conformer, step: int) -> tuple[dict[int, float], int]:
    """Return torsiondrive's energy in eV at each angle, and its number of gradients."""
    start, (dihedral,), gradients = lowest.start, dihedrals_of(lowest), 0
    symbols = [chemical_symbols[number] for number in start.numbers]
    bohr = (start.positions / BOHR).ravel().tolist()
    state = td_api.create_initial_state([dihedral], [step], symbols, [bohr])
    with contextlib.redirect_stdout(io.StringIO()):
        while jobs := td_api.next_jobs_from_state(state):
            results = {angle: [] for angle in jobs}
            for angle, starts in jobs.items():
                for bohr in starts:
                    moved = start.moved_to(np.reshape(bohr, (-1, 3)) * BOHR)
                    end, energy, calls = relax_held(calculator, moved, dihedral, float(angle))
                    results[angle].append((bohr, (end / BOHR).ravel().tolist(), energy / HARTREE))
                    gradients += calls
            td_api.update_state(state, results)
    found = td_api.collect_lowest_energies(state)
    return {angle: energy * HARTREE for (angle,), energy in found.items()}, gradients


def main() -> None:
    """Print a row for each molecule."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("smiles", nargs="*", default=MOLECULES)
    parser.add_argument("--level", default="b3lyp/6-31g")
    parser.add_argument("--step", type=int, default=30)
    parser.add_argument("--scan", default=(), help="a SMARTS for the bond")
    given = parser.parse_args()
    print("| SMILES | barrier | ours minus theirs, kcal/mol | gradients | theirs |")
    for smiles in given.smiles:
        with tempfile.TemporaryDirectory() as folder:
            source, output = Path(folder, "one.smi"), Path(folder, "scan.db")
            source.write_text(f"{smiles} molecule\n")
            options = {"level": given.level, "scan": given.scan, "scan_step": given.step}
            record = optbench.dataset_build(source, output, task="torsions", workers=1, **options)
            frames = load_frames(str(output), "torsions", None, ReadOptions()).conformers
        frames = [each for each in frames if each.keys["scan"] == frames[0].keys["scan"]]
        calculator = registry.create(registry.oracle_spec(record["engine"], given.level))
        theirs, gradients = driven(calculator, min(frames, key=lambda f: f.energy), given.step)
        ours = np.array([each.energy for each in frames]) / KCAL_PER_MOL
        above = ours - [theirs[each.keys["dihedral_angle"]] / KCAL_PER_MOL for each in frames]
        print(
            f"| {smiles} | {np.ptp(ours):.2f} | {above.min():+.4f} to {above.max():+.4f} | "
            f"{record['gradients']} | {gradients} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
