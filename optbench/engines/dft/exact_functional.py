"""The functional on the full grids, with its VV10 part if it has one."""

from __future__ import annotations

import numpy as np
from pyscf import gto

from optbench.engines.dft.frames import principal_frame
from optbench.engines.dft.model_operator import ModelOperator
from optbench.engines.dft.settings import Settings
from optbench.engines.dft.spins import Orbitals
from optbench.engines.dft.vv10 import Vv10Quadrature
from optbench.engines.dft.xc_grid import XcGrid
from optbench.engines.dft.xc_quadrature import XcQuadrature, XcResult

_AO_THRESHOLD = 1e-8


class ExactFunctional:
    """Integrates a level's functional at one geometry, on grids along its principal axes."""

    def __init__(self, mol: gto.Mole, settings: Settings, model: ModelOperator) -> None:
        self._mol, self._model, self._functional = mol, model, settings.method.functional
        axes = np.broadcast_to(principal_frame(mol)[-1], (mol.natm, 3, 3))
        self._grid = XcGrid(mol, settings.grid, axes, _AO_THRESHOLD)
        self._vv10_grid = model.grid
        if self._functional.vv10:
            self._vv10_grid = XcGrid(mol, settings.grid.nonlocal_grid, axes, model.ao_threshold)

    def integrate(self, orbitals: Orbitals, gradient: bool) -> XcResult:
        """Return the XC energy, potential and optionally gradient on the full grids."""
        quadrature = XcQuadrature(self._mol, self._functional.libxc, self._grid)
        xc = quadrature.integrate(orbitals, gradient)
        return self._add_vv10(xc, self._vv10_grid, orbitals, gradient)

    def estimate(self, orbitals: Orbitals) -> XcResult:
        """Return a potential that suffices to correct the model.

        The potential has the model's screening of AOs, and VV10 on the model's grid.
        """
        grid = self._grid.screened(self._model.ao_threshold)
        quadrature = XcQuadrature(self._mol, self._functional.libxc, grid, potential_only=True)
        return self._add_vv10(quadrature.integrate(orbitals), self._model.grid, orbitals, False)

    def _add_vv10(self, xc: XcResult, grid: XcGrid, orbitals: Orbitals, gradient: bool) -> XcResult:
        if not (parameters := self._functional.vv10):
            return xc
        return xc + Vv10Quadrature(self._mol, parameters, grid).integrate(orbitals, gradient)
