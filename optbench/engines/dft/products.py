"""Products of two shells, as sums of Hermite Gaussians (McMurchie and Davidson)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optbench.conformer import Floats, Ints
from optbench.engines.dft.shells import harmonics, powers, powers_up_to


@dataclass(frozen=True)
class Products:
    """Pairs of shells with the same two angular momenta, and their pairs of primitives."""

    momenta: tuple[int, int]
    rows: Ints  # (pairs, products of functions): where each product's integrals are kept
    starts: Ints  # of each pair's primitives in the arrays below, and the end of the last
    atoms: Ints  # (2, primitives)
    exponents: Floats  # (2, primitives)
    coefficients: Floats
    cartesian: bool = False

    def sites(self, nuclei: Floats) -> Floats:
        """Return the centre and the inverse exponent of each primitive product, (primitives, 4)."""
        inverse = 1 / self.exponents.sum(axis=0)
        centres = np.einsum("kn,knx->nx", self.exponents * inverse, nuclei[self.atoms])
        return np.ascontiguousarray(np.column_stack([centres, inverse]))

    def expansions(self, nuclei: Floats, slopes: bool = False) -> Floats:
        """Return the weights of unit Hermite charges, (primitives, Hermite, products, 1).

        With `slopes` the last axis goes on with their derivatives by the vector between the atoms.
        """
        first, second = self.momenta
        table = self._along_axes(nuclei)
        i, j = powers(first)[None, :, None], powers(second)[None, None]
        t = powers_up_to(first + second)[:, None, None]
        x, y, z = (table[i[..., k], j[..., k], t[..., k], k] for k in range(3))
        parts = [x * y * z]
        if slopes:
            table = self._stretched(table)
            dx, dy, dz = (table[i[..., k], j[..., k], t[..., k], k] for k in range(3))
            parts += [dx * y * z, x * dy * z, x * y * dz]
        spherical = np.kron(harmonics(first, self.cartesian), harmonics(second, self.cartesian)).T
        flat = np.stack(parts).reshape(len(parts), len(t), spherical.shape[1], -1)
        weights = self.coefficients * (np.pi / self.exponents.sum(axis=0)) ** 1.5
        return np.ascontiguousarray((spherical @ flat * weights).transpose(3, 1, 2, 0))

    def _along_axes(self, nuclei: Floats) -> Floats:
        """Return E[i, j, t, axis, primitive], with i one beyond the first momentum."""
        (first, second), (a, b) = self.momenta, self.exponents
        apart = (nuclei[self.atoms[0]] - nuclei[self.atoms[1]]).T
        p = a + b
        table = np.zeros((first + 2, second + 1, first + second + 2, *apart.shape))
        counts = np.arange(1, table.shape[2])[:, None, None]

        def raised(lower: Floats, offset: Floats) -> Floats:
            higher = offset * lower
            higher[..., 1:, :, :] += lower[..., :-1, :, :] / (2 * p)
            higher[..., :-1, :, :] += counts * lower[..., 1:, :, :]
            return higher

        table[0, 0, 0] = np.exp(-a * b / p * apart**2)
        for i in range(first + 1):
            table[i + 1, 0] = raised(table[i, 0], -b / p * apart)
        for j in range(second):
            table[:, j + 1] = raised(table[:, j], a / p * apart)
        return table

    def _stretched(self, table: Floats) -> Floats:
        """Return the derivative of E by the first atom, less what moving the centre explains."""
        a, b = self.exponents
        slope = 2 * a * table[1:]
        slope[1:] -= np.arange(1, len(slope))[:, None, None, None, None] * table[:-2]
        slope[:, :, 1:] -= a / (a + b) * table[:-1, :, :-1]
        return slope
