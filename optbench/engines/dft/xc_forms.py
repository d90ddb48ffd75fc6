"""Two ways to contract the AO values on a block of points, for the electrons of one spin.

With n significant AOs and o occupied orbitals, the matrix products of one point cost:

| form | an energy | a gradient | gives |
|---|---|---|---|
| `MatrixForm`, through D; no τ | 4 n² | 6 n² | V_xc |
| `OrbitalForm`, through C | 16 n o | 24 n o | only V_xc C |

Both take the orbitals times the root of their occupation, so that D = C Cᵀ. `xc_kernels` explains
the arguments `ao` and `vxc`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from optbench.conformer import Floats
from optbench.engines.dft import xc_kernels
from optbench.engines.dft.shells import Floats32, to_float32
from optbench.engines.dft.xc_grid import PointBlock


class GradientSums(NamedTuple):
    """The energy's derivatives by moving each point of an atom's grid, and each AO against it."""

    points: Floats32  # (3, n_points)
    aos: Floats  # (3, n_ao)


class MatrixForm:
    """Contracts through the density matrix, which is cheaper for a GGA in a small basis."""

    def __init__(self, orbitals: Floats) -> None:
        self._orbitals, self._density = orbitals, orbitals @ orbitals.T
        self._density32 = to_float32(self._density)
        self._half_potential = np.zeros_like(self._density)

    def density(self, ao: Floats32, block: PointBlock, rho: Floats32) -> Any:
        """Write ρ and ∇ρ on a block to `rho`, and return what `accumulate` needs again."""
        block_density = np.empty((len(block.ao_indices),) * 2, np.float32)
        xc_kernels.take_submatrix(self._density32, block.ao_indices, block_density)
        dm_ao = block_density @ ao[0]
        xc_kernels.density(ao, dm_ao, rho, block.first)
        return block_density, dm_ao

    def accumulate(
        self, ao: Floats32, block: PointBlock, vxc: Floats32, kept: Any, sums: GradientSums | None
    ) -> None:
        """Add a block's part of the potential, and of the gradient if there are `sums`."""
        v_ao = np.empty_like(ao[0])
        xc_kernels.apply_potential(ao, vxc, block.first, v_ao)
        xc_kernels.add_submatrix(ao[0] @ v_ao.T, block.ao_indices, self._half_potential)
        if sums:
            block_density, dm_ao = kept
            xc_kernels.gradient_terms(
                ao, dm_ao, block_density @ v_ao, vxc, block.first, block.ao_indices, *sums
            )

    def finish(self) -> tuple[float, Floats, Floats | None]:
        """Return the energy's first-order correction for rounding D, then V_xc C and V_xc."""
        potential = self._half_potential + self._half_potential.T
        rounding = float(np.vdot(potential, self._density - self._density32))
        return rounding, potential @ self._orbitals, potential


class OrbitalForm:
    """Contracts through the occupied orbitals, which is cheaper with τ or in a large basis."""

    def __init__(self, orbitals: Floats) -> None:
        self._orbitals, self._orbitals32 = orbitals, to_float32(orbitals)
        self._applied = np.zeros(orbitals.shape)

    def density(self, ao: Floats32, block: PointBlock, rho: Floats32) -> Any:
        """Write ρ, ∇ρ and τ on a block to `rho`, and return the orbitals' values and slopes."""
        psi = self._orbitals32[block.ao_indices].T @ ao[:4]
        xc_kernels.orbital_density(psi, rho, block.first)
        return psi

    def accumulate(
        self, ao: Floats32, block: PointBlock, vxc: Floats32, psi: Any, sums: GradientSums | None
    ) -> None:
        """Add a block's part of V_xc C, and of the gradient if there are `sums`."""
        xc_kernels.apply_potential_to_orbitals(vxc, block.first, psi)
        xc_kernels.add_rows(ao[:4] @ psi.transpose(0, 2, 1), block.ao_indices, self._applied)
        if sums:
            de_dao = self._orbitals32[block.ao_indices] @ psi
            xc_kernels.orbital_gradient_terms(ao, de_dao, block.first, block.ao_indices, *sums)

    def finish(self) -> tuple[float, Floats, Floats | None]:
        """Return the energy's first-order correction for rounding C, then V_xc C and None."""
        rounding = 2 * float(np.vdot(self._applied, self._orbitals - self._orbitals32))
        return rounding, self._applied, None
