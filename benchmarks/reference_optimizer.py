"""Gradients that `dataset build` and stock geomeTRIC need for the `drugs` starts at GFN2-xTB."""

import tempfile

import numpy as np
from ase.data import chemical_symbols
from geometric import engine, internal, molecule, optimize, params

from optbench.build.calls import Recipe
from optbench.build.relaxation import ReferenceRelaxation
from optbench.datasets.load import load_set
from optbench.engines import registry
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL

XTB = registry.oracle_spec("xtb", "gfn2-xtb")


def ours(start):
    *calls, _ = ReferenceRelaxation(start, Recipe(XTB), registry.create)
    return [call.energy for call in calls]


def stock(start):
    xtb, energies = registry.create(XTB), []

    class Engine(engine.Engine):
        def calc_new(self, coords, dirname):
            (answer,) = xtb.compute([start.moved_to(coords.reshape(-1, 3) * BOHR)])
            energies.append(answer.energy)
            gradient = -answer.forces.ravel() * BOHR / HARTREE
            return {"energy": answer.energy / HARTREE, "gradient": gradient}

    system = molecule.Molecule()
    system.elem = [chemical_symbols[number] for number in start.numbers]
    system.xyzs = [start.positions]
    coordinates = internal.DelocalizedInternalCoordinates(system, build=True)
    bohr = start.positions.ravel() / BOHR
    with tempfile.TemporaryDirectory() as folder:
        optimize.Optimize(bohr, system, coordinates, Engine(system), folder, params.OptParams())
    return energies


def main():
    starts = [conformer.start for conformer in load_set("drugs").conformers]
    paths = {"geomeTRIC's defaults": list(map(stock, starts)), "optbench": list(map(ours, starts))}
    ends = np.array([[path[-1] for path in found] for found in paths.values()]) / KCAL_PER_MOL
    print(
        f"| settings | gradients for {len(starts)} starts | within 0.01 kcal/mol of the lower end |"
    )
    print("|---|---|---|")
    for (name, found), end in zip(paths.items(), ends, strict=True):
        print(f"| {name} | {sum(map(len, found))} | {(end < ends.min(axis=0) + 0.01).sum()} |")


if __name__ == "__main__":
    main()
