"""The exchange and correlation part G of the model's Fock matrix.

    G = F_x(small auxiliary basis) + V_xc(coarse grid)

Only G C decides where an SCF converges, and in a large basis it costs far less than G. There G is
a rough matrix that `Overlap.least_update` makes right on the occupied orbitals. Its virtual block
only steers the steps. It has Slater's exchange for V_xc, and is kept while the orbitals are alike.
"""

from __future__ import annotations

import functools

import numpy as np
from pyscf import gto

from optbench.conformer import Floats
from optbench.engines.dft.density_fitting import DensityFitting
from optbench.engines.dft.exchange import FittedExchange
from optbench.engines.dft.exchange_matrix import ExchangeMatrix
from optbench.engines.dft.overlap import Overlap
from optbench.engines.dft.settings import GridSettings
from optbench.engines.dft.spins import Orbitals
from optbench.engines.dft.vv10 import Vv10Quadrature
from optbench.engines.dft.xc_grid import XcGrid
from optbench.engines.dft.xc_quadrature import XcQuadrature, XcResult, slater_potential
from optbench.levels.functionals import Functional

_GRID = GridSettings(35, 110)
_VV10_GRID = GridSettings(28, 50)
_AO_THRESHOLD = 1e-6
_PAIR_THRESHOLD = 3e-5  # with more screening, a correction would not hold at the next geometry
_X_ALPHA = 1.05  # Slater's exchange times this stands in for exchange and correlation
_ALIKE = 0.9  # the least overlap of an orbital with the occupied space of the rough matrix


class ModelOperator:
    """Builds G for one geometry, on grids that are oriented by `axes`, (n_atoms, 3, 3).

    VV10's potential is small and slow, so only a model that is not corrected later needs it.
    """

    def __init__(
        self,
        mol: gto.Mole,
        functional: Functional,
        fitting: DensityFitting,
        overlap: Overlap,
        axes: Floats,
        with_vv10: bool,
    ) -> None:
        self.exchange = FittedExchange(fitting, functional.libxc, fitting.n_model_aux)
        # A term that is left out no longer cancels the others in a nearly dependent combination of
        # AOs, so its error grows by the inverse of that eigenvalue of S.
        eigenvalue = overlap.smallest_eigenvalue
        self.exchange_matrix = ExchangeMatrix(self.exchange, min(_PAIR_THRESHOLD, 2 * eigenvalue))
        threshold = self.ao_threshold = min(_AO_THRESHOLD, eigenvalue / 100)
        self.grid = XcGrid(mol, _GRID, axes, threshold)
        self._quadrature = functools.partial(XcQuadrature, mol, functional.libxc, self.grid)
        self._vv10 = None
        if functional.vv10 and with_vv10:
            grid = XcGrid(mol, _VV10_GRID, axes, threshold)
            self._vv10 = Vv10Quadrature(mol, functional.vv10, grid)
        self._overlap = overlap
        self._rough: tuple[Orbitals, Floats] | None = None  # the matrix, and what it was built for

    def integrate(self, orbitals: Orbitals, gradient: bool = False) -> XcResult:
        """Return the functional's potential on the coarse grids, or all terms for a gradient."""
        xc = self._quadrature(potential_only=not gradient).integrate(orbitals, gradient)
        return xc + self._vv10.integrate(orbitals, gradient) if self._vv10 else xc

    def local(self, orbitals: Floats) -> Floats:
        """Return Slater's Xα potential, (n_ao, n_ao), the cheapest stand-in for the whole of G."""
        return _X_ALPHA * slater_potential(self.grid, orbitals)

    def build(self, orbitals: Orbitals) -> tuple[float, Floats]:
        """Return an open shell's exchange and correlation energy, and G, (n_spins, n_ao, n_ao)."""
        xc, exchange = self.integrate(orbitals), self.exchange_matrix
        exchange.transform(orbitals)
        if xc.potentials is not None:
            matrices = exchange.matrices()
            applied = [matrix @ part for matrix, part in zip(matrices, orbitals, strict=True)]
            matrices += xc.potentials
        else:
            matrices, applied = self._rough_matrices(orbitals).copy(), exchange.applied()
            for spin, part in enumerate(orbitals):
                error = applied[spin] + xc.applied[spin] - matrices[spin] @ part
                matrices[spin] += self._overlap.least_update(part, error)
        exchange_energy = np.mean([np.vdot(*pair) for pair in zip(orbitals, applied, strict=True)])
        return xc.energy + float(exchange_energy), matrices

    def _rough_matrices(self, orbitals: Orbitals) -> Floats:
        if self._rough is None or not all(map(self._are_alike, self._rough[0], orbitals)):
            semilocal = 1 - self.exchange.alpha - self.exchange.beta / 3
            local = semilocal * np.array([self.local(part) for part in orbitals])
            self._rough = orbitals, self.exchange_matrix.matrices() + local
        return self._rough[1]

    def _are_alike(self, old: Floats, new: Floats) -> bool:
        overlaps = np.linalg.svd(old.T @ self._overlap.matrix @ new, compute_uv=False)
        return old.shape == new.shape and overlaps.min() > _ALIKE
