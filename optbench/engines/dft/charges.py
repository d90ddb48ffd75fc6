"""Fitting functions or nuclei, and their Coulomb integrals with products of shells."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from optbench.conformer import Floats, Ints
from optbench.engines.dft import lanes, repulsion, shells
from optbench.engines.dft.lanes import DOUBLES
from optbench.engines.dft.products import Products
from optbench.engines.dft.shells import Shells, Singles

_BATCH = 2**16  # integrals in one call of a kernel, so that they stay in the processor's cache


@dataclass(frozen=True)
class Charges:
    """Shells in groups of eight. Their functions are the columns of every array of integrals."""

    groups: Ints  # momentum, first and last primitive, first column, number of shells
    primitives: Floats  # (primitives, x y z 1/exponent weight, 8)
    owners: Ints  # (primitives, 8): the atoms
    atoms: Ints  # of each column
    nuclei: Floats  # Bohr

    def __len__(self) -> int:
        return len(self.atoms)

    @property
    def spherical(self) -> slice:
        """The columns of the s functions."""
        own = self.groups[self.groups[:, 0] == 0]
        return slice(own[0, 3], own[-1, 3] + own[-1, 4])

    def at(self, nuclei: Floats) -> Charges:
        """Return the same shells on atoms that have moved."""
        primitives = self.primitives.copy()
        primitives[:, :3] = nuclei[self.owners].transpose(0, 2, 1)
        return replace(self, primitives=primitives, nuclei=nuclei)

    def part(self, start: int, stop: int) -> Charges:
        """Return a range of columns that cuts no group."""
        groups = self.groups[(start <= self.groups[:, 3]) & (self.groups[:, 3] < stop)]
        groups[:, 3] -= start
        return replace(self, groups=groups, atoms=self.atoms[start:stop])

    def long_range(self, omega: float) -> Charges:
        """Return the charges that repel by erf(ωr)/r, which is to say blurred ones."""
        primitives = self.primitives.copy()
        primitives[:, 3] += 1 / omega**2
        return replace(self, primitives=primitives)

    def integrals(self, products: list[Products]) -> Iterator[tuple[Ints, Floats]]:
        """Yield rows and their integrals, (rows, columns). The next step overwrites the array."""
        for kind in products:
            sites, expansions = kind.sites(self.nuclei), kind.expansions(self.nuclei)
            own = self._arguments(kind, np.diff(kind.starts).max() * expansions.shape[1])
            for rows, starts, block in self._batches(kind):
                repulsion.integrals(sum(kind.momenta), starts, sites, expansions, *own, block)
                yield rows, block[:, : len(self)]

    def matrix(self, products: list[Products]) -> Floats:
        """Return all the integrals, (rows, columns)."""
        found = np.empty((sum(kind.rows.size for kind in products), len(self)))
        for rows, block in self.integrals(products):
            found[rows] = block
        return found

    def gradient(self, products: list[Products], weights: Floats | Singles) -> Floats:
        """Return the gradient (atoms, 3) of Σ weights[row, column] times the integrals."""
        gradient = np.zeros_like(self.nuclei)
        for kind in products:

            def batches(kind: Products = kind) -> Iterator[tuple[Ints, Floats]]:
                for rows, starts, block in self._batches(kind):
                    block[:, : len(self)] = weights[rows]
                    yield starts, block

            gradient += self._slopes(kind, kind.expansions(self.nuclei, True), batches())
        return gradient

    def cloud_gradient(self, products: list[Products], density: Floats, amounts: Floats) -> Floats:
        """Return the same for weights density[row] x amounts[column], at far less cost."""
        gradient = np.zeros_like(self.nuclei)
        block = lanes.zeros((1, self._width), np.float64)
        block[0, : len(self)] = amounts
        for kind in products:
            own = np.repeat(density[kind.rows], np.diff(kind.starts), axis=0)
            summed = own[:, None, None] @ kind.expansions(self.nuclei, True)
            gradient += self._slopes(kind, summed, iter([(kind.starts[[0, -1]], block)]))
        return gradient

    def _slopes(
        self, kind: Products, expansions: Floats, batches: Iterator[tuple[Ints, Floats]]
    ) -> Floats:
        order, sites = sum(kind.momenta), kind.sites(self.nuclei)
        own = self._arguments(kind, len(shells.powers_up_to(order + 1)))
        by_site, by_charge = np.zeros((len(sites), 6)), lanes.zeros((3, self._width), np.float64)
        for starts, block in batches:
            repulsion.slopes(order, starts, sites, expansions, *own, block, by_site, by_charge)
        centre, apart = by_site.T[:3], by_site.T[3:]
        first = centre * kind.exponents[0] * sites[:, 3] + apart
        pulls = np.hstack([first, centre - first, by_charge[:, : len(self)]])
        return shells.sum_by_atom(
            np.concatenate([*kind.atoms, self.atoms]), pulls, len(self.nuclei)
        )

    @property
    def _width(self) -> int:
        """The columns, with room for the idle lanes of the last group."""
        return lanes.padded(len(self) + DOUBLES - 1, repulsion.STRIDE)

    def _arguments(self, kind: Products, rows: int) -> tuple[Any, Any]:
        """Return the kernels' `charges` and `scratch`."""
        known = repulsion.tables(sum(kind.momenta) + 1, int(self.groups[:, 0].max(initial=0)))
        work = lanes.zeros((4 + len(known.boys) + len(known.lower), DOUBLES), np.float64)
        potentials = lanes.zeros((rows, self._width + DOUBLES), np.float64)
        return (self.groups, self.primitives, known), (work, potentials)

    def _batches(self, kind: Products) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Yield the rows of a few pairs, the starts of their primitives, and room for them."""
        size = kind.rows.shape[1]
        count = min(len(kind.rows), max(1, _BATCH // (size * self._width)))
        block = lanes.zeros((count * size, self._width), np.float64)
        for first in range(0, len(kind.rows), count):
            rows = kind.rows[first : first + count].ravel()
            yield rows, kind.starts[first : first + count + 1], block[: len(rows)]


def point_charges(nuclei: Floats, amounts: Floats) -> Charges:
    """Return one column for each nucleus."""
    firsts = np.arange(0, len(nuclei), DOUBLES)
    owners = np.minimum(firsts[:, None] + np.arange(DOUBLES), len(nuclei) - 1)
    primitives = np.zeros((len(firsts), 5, DOUBLES))
    primitives[:, 4] = amounts[owners] / shells.harmonics(0).item()
    groups = [(0, k, k + 1, at, min(DOUBLES, len(nuclei) - at)) for k, at in enumerate(firsts)]
    return Charges(np.array(groups), primitives, owners, np.arange(len(nuclei)), nuclei).at(nuclei)


def shell_charges(basis: Shells, parts: Ints) -> tuple[Charges, list[Products]]:
    """Return a basis as columns, and as rows in the same order.

    Shells whose `parts` is 0 come before those with 1, and the s shells of both lie in between. The
    charges have no positions until `at` gives them some.
    """
    lengths = np.diff(basis.primitives)
    widest = basis.exponents[basis.primitives[1:] - 1]
    keys = (widest, lengths, np.where(parts, basis.momenta, -basis.momenta), parts)
    groups, owners = [], []
    primitives: list[list[Floats]] = []
    atoms: list[int] = []
    firsts, strides = np.zeros((2, len(lengths)), np.int64)
    for _, run in itertools.groupby(np.lexsort(keys), lambda s: (parts[s], basis.momenta[s])):
        alike = np.array(list(run))
        for members in np.split(alike, range(DOUBLES, len(alike), DOUBLES)):
            momentum, depth = basis.momenta[members[0]], lengths[members].max()
            first = len(primitives)
            groups.append((momentum, first, first + depth, len(atoms), len(members)))
            firsts[members], strides[members] = len(atoms) + np.arange(len(members)), len(members)
            atoms += list(np.tile(basis.atoms[members], 2 * momentum + 1))
            every = np.resize(members, DOUBLES)
            for k in range(depth):
                at = basis.primitives[every] + np.minimum(k, lengths[every] - 1)
                q = basis.exponents[at]  # the weight is that of derivatives of a unit charge
                weights = basis.coefficients[at] * (np.pi / q) ** 1.5 * (-0.5 / q) ** momentum
                primitives.append([*np.zeros((3, DOUBLES)), 1 / q, weights * (k < lengths[every])])
                owners.append(basis.atoms[every])
    nowhere = np.empty((0, 3))
    found = Charges(
        np.array(groups), np.array(primitives), np.array(owners), np.array(atoms), nowhere
    )
    return found, list(_alone(basis, parts, firsts, strides))


def _alone(basis: Shells, parts: Ints, firsts: Ints, strides: Ints) -> Iterator[Products]:
    """Yield the shells as products with a constant."""
    for part, momentum in np.unique([parts, basis.momenta], axis=1).T:
        members = (parts == part) & (basis.momenta == momentum)
        own = members[basis.of_primitive]
        yield Products(
            (int(momentum), 0),
            firsts[members, None] + strides[members, None] * np.arange(2 * momentum + 1),
            shells.starts(np.diff(basis.primitives)[members]),
            np.tile(basis.atoms[basis.of_primitive[own]], (2, 1)),
            np.outer([1, 0], basis.exponents[own]),
            basis.coefficients[own] / shells.harmonics(0).item(),
        )
