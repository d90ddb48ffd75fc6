"""`--optimizer geomeTRIC` (Wang and Song 2016), with the library's own defaults."""

from __future__ import annotations

import functools
from typing import Any

from geometric import internal, params

from optbench.conformer import Floats
from optbench.geomopt.adapter import OptimizerAdapter
from optbench.geomopt.stepper import GeometricDriver


class GeomeTRIC(OptimizerAdapter):
    """Trust-radius BFGS in translation-rotation internal coordinates (TRIC).

    `trust` and `tmax` are the first and the largest trust radius, in Å.
    """

    def __init__(
        self, atoms: Any, logfile: None = None, trust: float = 0.1, tmax: float = 0.3
    ) -> None:
        super().__init__(atoms)
        # With these limits geomeTRIC never stops by itself, and its steps are as they would be.
        settings = params.OptParams(trust=trust, tmax=tmax, maxiter=10**9, convergence_gmax=0.0)
        tric = functools.partial(internal.DelocalizedInternalCoordinates, build=True)
        self._driver = GeometricDriver(atoms.numbers, tric, settings)

    def next_positions(self, positions: Floats, energy: float, forces: Floats) -> Floats:
        return self._driver.step(positions, energy, forces)
