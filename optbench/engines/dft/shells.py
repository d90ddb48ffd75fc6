"""Basis sets as plain arrays, and the angular polynomials of their shells."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyscf import gto

from optbench.conformer import Floats, Ints

Floats32 = NDArray[np.float32]
Mask = NDArray[np.bool_]


class Shells(NamedTuple):
    """Contracted Gaussian shells, in PySCF's order of AOs. Each has one radial function."""

    atoms: Ints  # (n_shells,)
    momenta: Ints  # (n_shells,): the angular momenta l
    ao_offsets: Ints  # (n_shells + 1,): where each shell's AOs start, and the last ones end
    primitive_offsets: Ints  # the same for the two arrays below
    exponents: Floats
    coefficients: Floats
    cartesian: bool = False

    @property
    def shell_of_ao(self) -> Ints:
        """The shell of each AO, (n_ao,)."""
        return np.repeat(np.arange(len(self.atoms)), np.diff(self.ao_offsets))

    @property
    def shell_of_primitive(self) -> Ints:
        """The shell of each primitive."""
        return np.repeat(np.arange(len(self.atoms)), np.diff(self.primitive_offsets))


def shells_of(mol: gto.Mole) -> Shells:
    """Return a molecule's shells, with general contractions split into segmented ones."""
    segmented = [
        (mol.bas_atom(s), mol.bas_angular(s), mol.bas_exp(s)[radial != 0], radial[radial != 0])
        for s in range(mol.nbas)
        for radial in mol._libcint_ctr_coeff(s).T
    ]
    atoms, momenta, exponents, coefficients = zip(*segmented, strict=True)
    return Shells(
        np.array(atoms, np.int64),
        np.array(momenta, np.int64),
        offsets([shell_size(momentum, mol.cart) for momentum in momenta]),
        offsets([len(shell_exponents) for shell_exponents in exponents]),
        np.concatenate(exponents),
        np.concatenate(coefficients),
        bool(mol.cart),
    )


def shell_size(momentum: int, cartesian: bool) -> int:
    """Return how many functions a shell has."""
    return int(harmonics(momentum, cartesian).shape[1])


def offsets(sizes: Ints | list[int]) -> Ints:
    """Return the offsets (n + 1,) of n consecutive parts of the given sizes."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


@functools.cache
def powers(degree: int) -> Ints:
    """Return the powers of x, y and z in each monomial of a degree, in PySCF's order."""
    falling = range(degree, -1, -1)
    return np.array([(x, y, degree - x - y) for x in falling for y in falling if x + y <= degree])


@functools.cache
def powers_up_to(degree: int) -> Ints:
    """Return the powers (n_monomials, 3) of all monomials up to a degree, lowest degree first."""
    return np.vstack([powers(lower) for lower in range(degree + 1)])


def monomial_index(power: Ints) -> Ints:
    """Return the indices in `powers_up_to` of monomials given by their powers, (..., 3)."""
    degree, rest = power.sum(axis=-1), power[..., 1:].sum(axis=-1)
    return degree * (degree + 1) * (degree + 2) // 6 + rest * (rest + 1) // 2 + power[..., 2]


@functools.cache
def harmonics(momentum: int, cartesian: bool = False) -> Floats:
    """Return a shell's polynomials as sums of monomials, (monomials, functions).

    They are the real solid harmonics, or in a Cartesian shell the monomials themselves.
    """
    return np.eye(len(powers(momentum))) if cartesian and momentum > 1 else gto.cart2sph(momentum)


def sum_by_atom(atoms: Ints, values: Floats, n_atoms: int) -> Floats:
    """Sum vectors (3, n) by the atom that each belongs to, giving (n_atoms, 3)."""
    return np.stack([np.bincount(atoms, row, n_atoms) for row in values], axis=1)


def to_float32(values: Floats, tiny: float = 1e-12) -> Floats32:
    """Convert to float32 and zero the tiny values, whose products would be slow denormals."""
    rounded = values.astype(np.float32, order="C")
    rounded *= abs(rounded) > tiny
    return rounded
