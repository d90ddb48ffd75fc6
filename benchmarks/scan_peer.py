"""geomeTRIC's own constrained optimization, over any of optbench's engines."""

from __future__ import annotations

import logging
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from ase.data import chemical_symbols
from geometric import engine, molecule, nifty, optimize

from optbench.conformer import Floats, Geometry
from optbench.datasets.group_keys import Dihedral
from optbench.engines.base import Engine, Result
from optbench.units import BOHR, HARTREE


class _Calling(engine.Engine):
    def __init__(self, calculator: Engine, start: Geometry) -> None:
        system = molecule.Molecule()
        system.elem = [chemical_symbols[number] for number in start.numbers]
        system.xyzs = [np.array(start.positions)]
        super().__init__(system)
        self.calculator, self.start, self.calls = calculator, start, 0

    def calc_new(self, coords: Floats, dirname: str) -> dict[str, Any]:
        (answer,) = self.calculator.compute([self.start.moved_to(coords.reshape(-1, 3) * BOHR)])
        assert isinstance(answer, Result), answer
        self.calls += 1
        gradient = -answer.forces.ravel() * BOHR / HARTREE
        return {"energy": answer.energy / HARTREE, "gradient": gradient}


def relax_held(
    calculator: Engine, start: Geometry, dihedral: Dihedral, degrees: float
) -> tuple[Floats, float, int]:
    """Return the positions, the energy in eV and the number of gradients, at default thresholds."""
    calling = _Calling(calculator, start)
    with tempfile.TemporaryDirectory() as folder:
        constraints, log = Path(folder, "constraints"), Path(folder, "log.ini")
        atoms = " ".join(str(atom + 1) for atom in dihedral)
        constraints.write_text(f"$set\ndihedral {atoms} {degrees}\n")
        log.write_text(
            "[loggers]\nkeys=root\n[handlers]\nkeys=\n[formatters]\nkeys=\n"
            "[logger_root]\nlevel=ERROR\nhandlers=\n"
        )
        nifty.logger.setLevel(logging.ERROR)
        path = optimize.run_optimizer(
            customengine=calling,
            input=str(Path(folder, "frame")),
            constraints=str(constraints),
            enforce=0.1,  # as torsiondrive sets it
            logIni=str(log),
        )
    return path.xyzs[-1], path.qm_energies[-1] * HARTREE, calling.calls
