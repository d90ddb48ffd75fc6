"""Basis sets as plain arrays, and the polynomials that give their functions a shape."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyscf import gto

from optbench.conformer import Floats, Ints

Singles = NDArray[np.float32]
Mask = NDArray[np.bool_]


class Shells(NamedTuple):
    """Contracted shells, in PySCF's order of functions. Each has one radial function."""

    atoms: Ints
    momenta: Ints
    functions: Ints  # where each shell's functions start, and where the last one's end
    primitives: Ints  # the same for the two arrays below
    exponents: Floats
    coefficients: Floats
    cartesian: bool = False

    @property
    def of_function(self) -> Ints:
        """The shell of each function."""
        return np.repeat(np.arange(len(self.atoms)), np.diff(self.functions))

    @property
    def of_primitive(self) -> Ints:
        """The shell of each primitive."""
        return np.repeat(np.arange(len(self.atoms)), np.diff(self.primitives))


def shells_of(mol: gto.Mole) -> Shells:
    """Return a molecule's shells, with general contractions taken apart."""
    found = [
        (mol.bas_atom(s), mol.bas_angular(s), mol.bas_exp(s)[radial != 0], radial[radial != 0])
        for s in range(mol.nbas)
        for radial in mol._libcint_ctr_coeff(s).T
    ]
    atoms, momenta, exponents, coefficients = zip(*found, strict=True)
    return Shells(
        np.array(atoms, np.int64),
        np.array(momenta, np.int64),
        starts([size_of(momentum, mol.cart) for momentum in momenta]),
        starts([len(own) for own in exponents]),
        np.concatenate(exponents),
        np.concatenate(coefficients),
        bool(mol.cart),
    )


def size_of(momentum: int, cartesian: bool) -> int:
    """Return how many functions a shell has."""
    return int(harmonics(momentum, cartesian).shape[1])


def starts(sizes: Ints | list[int]) -> Ints:
    """Return where each of a row of parts starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


@functools.cache
def powers(degree: int) -> Ints:
    """Return the powers of x, y and z in each monomial of a degree, in PySCF's order."""
    falling = range(degree, -1, -1)
    return np.array([(x, y, degree - x - y) for x in falling for y in falling if x + y <= degree])


@functools.cache
def powers_up_to(degree: int) -> Ints:
    """Return the monomials of every degree up to one, lowest first."""
    return np.vstack([powers(lower) for lower in range(degree + 1)])


def position(power: Ints) -> Ints:
    """Return where monomials, (..., 3), stand in `powers_up_to`."""
    degree, rest = power.sum(axis=-1), power[..., 1:].sum(axis=-1)
    return degree * (degree + 1) * (degree + 2) // 6 + rest * (rest + 1) // 2 + power[..., 2]


@functools.cache
def harmonics(momentum: int, cartesian: bool = False) -> Floats:
    """Return a shell's polynomials as sums of monomials, (monomials, functions).

    They are the real solid harmonics, or in a Cartesian shell the monomials themselves.
    """
    return np.eye(len(powers(momentum))) if cartesian and momentum > 1 else gto.cart2sph(momentum)


def sum_by_atom(atoms: Ints, values: Floats, count: int) -> Floats:
    """Sum (3, n) over the entries of each atom, to (atoms, 3)."""
    return np.stack([np.bincount(atoms, row, count) for row in values], axis=1)


def single(values: Floats, tiny: float = 1e-12) -> Singles:
    """Return float32 without the tiny values whose products are denormal, and so slow."""
    rounded = values.astype(np.float32, order="C")
    rounded *= abs(rounded) > tiny
    return rounded
