"""Time what a card's `python` adds to a force call: python benchmarks/speed/crossing.py [PYTHON]

The plug-ins do next to nothing, and each is timed in this process and under the interpreter.
"""

import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from ase.calculators.calculator import Calculator

import optbench

DRUG = "CC(C)NCC(O)COc1ccc(CC(N)=O)cc1"  # atenolol, of 41 atoms
MOLECULES, REPEATS = 512, 7


class Single(Calculator):
    implemented_properties = ("energy", "forces")

    def calculate(self, atoms, properties, changes):
        super().calculate(atoms)
        self.results = {"energy": 0.0, "forces": -atoms.positions}


class Batched(optbench.Engine):
    batch_atoms = 5000

    def compute(self, geometries, *, forces=True):
        return [optbench.Result(0.0, -each.positions) for each in geometries]


def milliseconds(engine, geometries, batch):
    before = time.perf_counter()
    for first in range(0, len(geometries), batch):
        answers = engine.compute(geometries[first : first + batch])
    seconds = time.perf_counter() - before
    assert np.array_equal(answers[-1].forces, -geometries[-1].positions)
    return 1000 * seconds / len(geometries)


def main(python):
    from optbench.chem.bond_orders import from_smiles
    from optbench.chem.embedding import embed
    from optbench.engines import registry

    start = embed(from_smiles(DRUG), seed=1)[0]
    geometries = [start.moved_to(start.positions + 0.001 * n) for n in range(MOLECULES)]
    print("plug-in  batch  here  there  crossing (ms a molecule, medians)")
    for name, batch in (("Single", 1), ("Batched", 1), ("Batched", 64)):
        engines = []
        for line in ("", f"python = '{Path(python).absolute()}'"):
            with tempfile.TemporaryDirectory() as folder:
                card = Path(folder, "card.toml")
                card.write_text(f"factory = '{Path(__file__).resolve()}:{name}'\n{line}")
                engines.append(registry.create(registry.resolve(str(card))))
        times = [[milliseconds(e, geometries, batch) for e in engines] for _ in range(REPEATS)]
        here, there = map(statistics.median, zip(*times, strict=True))
        print(f"{name:8} {batch:5} {here:5.3f} {there:6.3f} {there - here:9.3f}")


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else sys.executable)
