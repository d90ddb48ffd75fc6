"""Screening of the AO pairs μν. Each overlapping pair is a row of the arrays of integrals."""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyscf import gto
from scipy.spatial.distance import cdist

from optbench.conformer import Floats, Ints
from optbench.engines.dft import shells
from optbench.engines.dft.shell_pairs import ShellPairs
from optbench.engines.dft.shells import Mask, Shells

PAIR_THRESHOLD = 1e-6
_PRIMITIVE_FRACTION = 0.1  # of the threshold, for the primitives of a pair that is kept
_LEAST_DENSITY = 0.01  # exchange weights a pair by about this, even where D_μν happens to vanish


class Partners(NamedTuple):
    """For each μ, the ν that overlap it and the rows of those pairs."""

    starts: Ints  # (n_ao + 1,): the offsets of each μ's entries in the two arrays below
    aos: NDArray[np.uint32]
    rows: NDArray[np.uint32]


class AoPairs:
    """The significant AO pairs of a molecule, and their `shell_pairs` by angular momenta.

    Each pair of shells is listed once, and the rows of one μ are contiguous.
    """

    def __init__(self, mol: gto.Mole) -> None:
        basis = self.basis = shells.shells_of(mol)
        magnitudes = _primitive_magnitudes(basis, mol.atom_coords())
        largest, shell_of_ao = _block_maxima(magnitudes, basis.primitive_offsets), basis.shell_of_ao
        listed = np.tril(largest > PAIR_THRESHOLD)
        self._largest, self._magnitudes = largest, magnitudes
        #: Which (μ, ν) have a row. They are numbered in this array's own order.
        self.stored: Mask = listed[np.ix_(shell_of_ao, shell_of_ao)]
        self.count = int(self.stored.sum())
        #: The row of every (μ, ν), or -1.
        self.rows = _numbered(self.stored)
        #: 2 for a row that also stands for (ν, μ), and otherwise 1.
        self.multiplicities = np.where(self.stored.T, 1.0, 2.0)[self.stored]
        kept = listed[np.ix_(basis.shell_of_primitive, basis.shell_of_primitive)]
        self._kept = kept & (magnitudes > _PRIMITIVE_FRACTION * PAIR_THRESHOLD)

    @functools.cached_property
    def shell_pairs(self) -> list[ShellPairs]:
        """The pairs of shells, in classes by their angular momenta."""
        return self._shell_pairs(self._kept)

    @functools.cached_property
    def partners(self) -> Partners:
        """The partners of each AO."""
        return _partners(self.rows)

    def larger_than(self, threshold: float) -> tuple[Ints, Partners]:
        """Return the rows above a higher threshold, and the partners in an array of only those."""
        shell_of_ao = self.basis.shell_of_ao
        kept = self.stored & (self._largest > threshold)[np.ix_(shell_of_ao, shell_of_ao)]
        return self.rows[kept], _partners(_numbered(kept))

    def significant_in(self, density: Floats) -> list[ShellPairs]:
        """Return the `shell_pairs` without the primitives that are negligible at this density."""
        weights = _block_maxima(abs(density), self.basis.ao_offsets)
        shell_of = self.basis.shell_of_primitive
        sizes = self._magnitudes * (weights + _LEAST_DENSITY)[np.ix_(shell_of, shell_of)]
        return self._shell_pairs(self._kept & (sizes > _PRIMITIVE_FRACTION * PAIR_THRESHOLD))

    def packed(self, matrix: Floats) -> Floats:
        """Return w, (n_pairs,), with Σ w[row] X[row] = Σ matrix[μ, ν] X[μ, ν] for symmetric X."""
        return matrix[self.stored] * self.multiplicities

    def unpacked(self, by_row: Floats) -> Floats:
        """Return the symmetric matrix (n_ao, n_ao) of some values (n_pairs,), zero elsewhere."""
        return np.append(by_row, 0.0)[self.rows]

    def _shell_pairs(self, kept: Mask) -> list[ShellPairs]:
        """Group the kept pairs of primitives by shell pair, and those by angular momenta."""
        basis, classes = self.basis, []
        primitives = np.array(np.nonzero(kept))
        owners = basis.shell_of_primitive[primitives]
        keys = owners[0] * len(basis.atoms) + owners[1]
        order = np.argsort(keys, kind="stable")
        primitives, owners, keys = primitives[:, order], owners[:, order], keys[order]
        momenta = basis.momenta[owners]
        for first, second in itertools.product(np.unique(basis.momenta).tolist(), repeat=2):
            in_class = np.flatnonzero((momenta[0] == first) & (momenta[1] == second))
            if len(in_class):
                firsts = np.flatnonzero(np.diff(keys[in_class], prepend=-1))
                mu, nu = basis.ao_offsets[owners[:, in_class[firsts]]][:, :, None, None]
                i, j = (np.arange(shells.shell_size(m, basis.cartesian)) for m in (first, second))
                rows = self.rows[mu + i[:, None], nu + j]
                pair_class = ShellPairs(
                    (first, second),
                    rows.reshape(len(rows), -1),
                    np.append(firsts, len(in_class)),
                    basis.atoms[owners[:, in_class]],
                    basis.exponents[primitives[:, in_class]],
                    basis.coefficients[primitives[:, in_class]].prod(axis=0),
                    basis.cartesian,
                )
                classes.append(pair_class)
        return classes


def count_between(basis: Shells, distance: float) -> int:
    """Return how many AO pairs join the two atoms of a diatomic basis, at a distance in Bohr."""
    magnitudes = _primitive_magnitudes(basis, np.array([[0, 0, 0], [0, 0, distance]]))
    kept = _block_maxima(magnitudes, basis.primitive_offsets) > PAIR_THRESHOLD
    sizes = np.diff(basis.ao_offsets)
    return int((sizes * (basis.atoms == 0)) @ kept @ (sizes * (basis.atoms == 1)))


def _block_maxima(matrix: Floats, offsets: Ints) -> Floats:
    return np.maximum.reduceat(np.maximum.reduceat(matrix, offsets[:-1]), offsets[:-1], axis=1)


def _numbered(stored: Mask) -> Ints:
    """Return the row of every (μ, ν), or -1, where each stored pair also stands for (ν, μ)."""
    numbered = np.full(stored.shape, -1)
    numbered[stored] = np.arange(stored.sum())
    return np.where(stored, numbered, numbered.T)


def _partners(rows: Ints) -> Partners:
    present = rows >= 0
    aos, present_rows = present.nonzero()[1].astype(np.uint32), rows[present].astype(np.uint32)
    return Partners(shells.offsets(present.sum(axis=1)), aos, present_rows)


def _primitive_magnitudes(basis: Shells, nuclei: Floats) -> Floats:
    """Estimate the size of each product of two primitives, (n_primitives, n_primitives)."""
    exponent, momentum = basis.exponents, basis.momenta[basis.shell_of_primitive]
    weight = abs(basis.coefficients) / gto.gto_norm(momentum, exponent)
    weight *= np.maximum(exponent, 1)  # a core function sits in a deep potential
    centres = nuclei[basis.atoms[basis.shell_of_primitive]]
    r = cdist(centres, centres)
    p, ab = np.add.outer(exponent, exponent), np.outer(exponent, exponent)
    # Each function's polynomial, at the centre of the pair's charge.
    polynomial = (1 + np.sqrt(exponent)[:, None] * r * exponent / p) ** momentum[:, None]
    gaussian = (4 * ab / p**2) ** 0.75 * np.exp(-np.minimum(ab / p * r**2, 99))
    return np.outer(weight, weight) * gaussian * polynomial * polynomial.T
