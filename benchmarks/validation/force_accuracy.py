"""The error that the default grid leaves in the oracle's forces, on tops and other small molecules.

    python -m benchmarks.validation.force_accuracy [SMILES ...]

It compares the forces at an ETKDG start with those on a (150, 974) grid, in about a minute.
"""

from __future__ import annotations

import argparse

from optbench.build.starts import embed_starts
from optbench.chem.principal_axes import is_near_symmetric_top
from optbench.engines.base import EngineSpec
from optbench.engines.registry import create
from optbench.units import HARTREE

MOLECULES = "C N CCl CBr FC(F)F ClC(Cl)Cl ClC#C O=S(=O)=O CO CCCl ClCCl CS(C)=O"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("smiles", nargs="*", default=MOLECULES.split())
    options = parser.parse_args()
    engines = [create(EngineSpec("pyscf", "pyscf", given)) for given in ({}, {"grid": [150, 974]})]
    print("| molecule | near a top | largest error, Hartree/Å |")
    for smiles in options.smiles:
        (start,) = embed_starts(smiles, 1, 0)
        usual, fine = (engine.compute([start])[0].forces / HARTREE for engine in engines)
        is_top = is_near_symmetric_top(start.numbers, start.positions)
        print(f"| {smiles} | {'yes' if is_top else 'no'} | {abs(usual - fine).max():.1e} |")


if __name__ == "__main__":
    main()
