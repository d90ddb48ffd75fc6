"""The pairs of basis functions that overlap. They are the rows of every array of integrals."""

from __future__ import annotations

import itertools

import numpy as np
from pyscf import gto
from scipy.spatial.distance import cdist

from optbench.conformer import Floats
from optbench.engines.dft import shells
from optbench.engines.dft.products import Products
from optbench.engines.dft.shells import Mask, Shells

PAIR_THRESHOLD = 1e-6
_PRIMITIVE_SHARE = 0.1  # of the threshold, for the primitives of a pair that is kept


class Pairs:
    """Each pair of shells is listed once, and each function's rows follow one another."""

    def __init__(self, mol: gto.Mole, threshold: float = PAIR_THRESHOLD) -> None:
        basis = self.basis = shells.shells_of(mol)
        sizes = _sizes(basis, mol.atom_coords())
        firsts, of_function = basis.primitives[:-1], basis.of_function
        largest = np.maximum.reduceat(np.maximum.reduceat(sizes, firsts), firsts, axis=1)
        listed = np.tril(largest > threshold)
        #: Which (μ, ν) have a row. They are numbered in this array's own order.
        self.stored: Mask = listed[np.ix_(of_function, of_function)]
        self.count = int(self.stored.sum())
        numbered = np.full(self.stored.shape, -1)
        numbered[self.stored] = np.arange(self.count)
        #: The row of every (μ, ν), or -1.
        self.rows = np.where(self.stored, numbered, numbered.T)
        self.repeats = np.where(self.stored.T, 1.0, 2.0)[self.stored]  # how often a row occurs
        kept = listed[np.ix_(basis.of_primitive, basis.of_primitive)]
        self.products = self._products(kept & (sizes > _PRIMITIVE_SHARE * threshold))

    def packed(self, matrix: Floats) -> Floats:
        """Return the weight of each row in a sum over a symmetric matrix."""
        return matrix[self.stored] * self.repeats

    def unpacked(self, by_row: Floats) -> Floats:
        """Return the symmetric matrix with these rows, and zeros for the other pairs."""
        return np.append(by_row, 0.0)[self.rows]

    def _products(self, kept: Mask) -> list[Products]:
        basis, found = self.basis, []
        primitives = np.array(np.nonzero(kept))
        owners = basis.of_primitive[primitives]
        keys = owners[0] * len(basis.atoms) + owners[1]
        order = np.argsort(keys, kind="stable")
        primitives, owners, keys = primitives[:, order], owners[:, order], keys[order]
        momenta = basis.momenta[owners]
        for first, second in itertools.product(np.unique(basis.momenta).tolist(), repeat=2):
            own = np.flatnonzero((momenta[0] == first) & (momenta[1] == second))
            if len(own):
                firsts = np.flatnonzero(np.diff(keys[own], prepend=-1))
                mu, nu = basis.functions[owners[:, own[firsts]]][:, :, None, None]
                i, j = (np.arange(shells.size_of(m, basis.cartesian)) for m in (first, second))
                rows = self.rows[mu + i[:, None], nu + j]
                kind = Products(
                    (first, second),
                    rows.reshape(len(rows), -1),
                    np.append(firsts, len(own)),
                    basis.atoms[owners[:, own]],
                    basis.exponents[primitives[:, own]],
                    basis.coefficients[primitives[:, own]].prod(axis=0),
                    basis.cartesian,
                )
                found.append(kind)
        return found


def _sizes(basis: Shells, nuclei: Floats) -> Floats:
    """Estimate from their overlap how much each two primitives can matter."""
    exponent, momentum = basis.exponents, basis.momenta[basis.of_primitive]
    weight = abs(basis.coefficients) / gto.gto_norm(momentum, exponent)
    weight *= np.maximum(exponent, 1)  # a core function sits in a deep potential
    centres = nuclei[basis.atoms[basis.of_primitive]]
    r = cdist(centres, centres)
    total, product = np.add.outer(exponent, exponent), np.outer(exponent, exponent)
    # Each function's polynomial, at the centre of the pair's charge.
    polynomial = (1 + np.sqrt(exponent)[:, None] * r * exponent / total) ** momentum[:, None]
    gaussian = (4 * product / total**2) ** 0.75 * np.exp(-np.minimum(product / total * r**2, 99))
    return np.outer(weight, weight) * gaussian * polynomial * polynomial.T
