"""The auxiliary shells P of the three-centre Coulomb integrals (μν|P).

They are fitting functions, or nuclei, which are s shells of infinite exponent. This module lays
them out for `coulomb_kernels` and calls the kernels in batches.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from optbench.conformer import Floats, Ints
from optbench.engines.dft import coulomb_kernels, shells, simd
from optbench.engines.dft.shell_pairs import ShellPairs
from optbench.engines.dft.shells import Floats32, Shells
from optbench.engines.dft.simd import F64_WIDTH

_BATCH = 2**16  # integrals in one call of a kernel, so that they stay in the processor's cache


@dataclass(frozen=True)
class AuxShells:
    """Auxiliary shells, in SIMD groups of up to eight with one angular momentum.

    Their functions P are the columns of every array of integrals.
    """

    groups: Ints  # (n_groups, 5): momentum, primitives' start and end, first column, n_shells
    primitives: Floats  # (n_primitives, 5, 8): x, y, z, 1/exponent and weight in each lane
    owners: Ints  # (n_primitives, 8): the atom in each lane
    atoms: Ints  # (n_aux,): the atom of each column
    nuclei: Floats  # (n_atoms, 3), in Bohr

    def __len__(self) -> int:
        return len(self.atoms)

    @property
    def s_columns(self) -> slice:
        """The columns of the s functions."""
        s_groups = self.groups[self.groups[:, 0] == 0]
        return slice(s_groups[0, 3], s_groups[-1, 3] + s_groups[-1, 4])

    def at(self, nuclei: Floats) -> AuxShells:
        """Return the same shells on atoms that have moved."""
        primitives = self.primitives.copy()
        primitives[:, :3] = nuclei[self.owners].transpose(0, 2, 1)
        return replace(self, primitives=primitives, nuclei=nuclei)

    def subset(self, start: int, stop: int) -> AuxShells:
        """Return the columns from `start` to `stop`, which must not split a group."""
        groups = self.groups[(start <= self.groups[:, 3]) & (self.groups[:, 3] < stop)]
        groups[:, 3] -= start
        return replace(self, groups=groups, atoms=self.atoms[start:stop])

    def long_range(self, omega: float) -> AuxShells:
        """Return the shells whose Coulomb integrals are these shells' integrals over erf(ωr)/r.

        Attenuating the operator is the same as widening each Gaussian: 1/q becomes 1/q + 1/ω².
        """
        primitives = self.primitives.copy()
        primitives[:, 3] += 1 / omega**2
        return replace(self, primitives=primitives)

    def integrals(self, shell_pairs: list[ShellPairs]) -> Iterator[tuple[Ints, Floats]]:
        """Yield batches of row indices and their integrals (μν|P), (n_rows, n_aux).

        Each batch overwrites the array of the one before, which has some spare columns at its end.
        """
        for pairs in shell_pairs:
            centres, expansions = pairs.centres(self.nuclei), pairs.expansions(self.nuclei)
            arguments = self._kernel_arguments(
                pairs, np.diff(pairs.starts).max() * expansions.shape[1]
            )
            for rows, starts, block in self._batches(pairs):
                coulomb_kernels.integrals(
                    sum(pairs.momenta), starts, centres, expansions, *arguments, block
                )
                yield rows, block

    def matrix(self, shell_pairs: list[ShellPairs]) -> Floats:
        """Return all the integrals (μν|P), (n_pairs, n_aux)."""
        matrix = np.empty((sum(pairs.rows.size for pairs in shell_pairs), len(self)))
        for rows, block in self.integrals(shell_pairs):
            coulomb_kernels.put_rows(block, 0, len(self), rows, matrix)
        return matrix

    def gradient(self, shell_pairs: list[ShellPairs], weights: Floats | Floats32) -> Floats:
        """Return the nuclear gradient (n_atoms, 3) of Σ weights[μν, P] (μν|P)."""
        gradient = np.zeros_like(self.nuclei)
        for pairs in shell_pairs:

            def batches(pairs: ShellPairs = pairs) -> Iterator[tuple[Ints, Floats]]:
                for rows, starts, block in self._batches(pairs):
                    coulomb_kernels.take_rows(weights, rows, len(self), block)
                    yield starts, block

            gradient += self._contract_derivatives(
                pairs, pairs.expansions(self.nuclei, True), batches()
            )
        return gradient

    def density_gradient(
        self, shell_pairs: list[ShellPairs], density: Floats, fit_coeffs: Floats
    ) -> Floats:
        """Return the nuclear gradient (n_atoms, 3) of Σ density[μν] (μν|P) fit_coeffs[P].

        The density is contracted into the Hermite expansion first, which is far cheaper than
        `gradient`.
        """
        gradient = np.zeros_like(self.nuclei)
        block = simd.zeros((1, self._n_padded), np.float64)
        block[0, : len(self)] = fit_coeffs
        for pairs in shell_pairs:
            primitive_density = np.repeat(density[pairs.rows], np.diff(pairs.starts), axis=0)
            hermite_density = primitive_density[:, None, None] @ pairs.expansions(self.nuclei, True)
            gradient += self._contract_derivatives(
                pairs, hermite_density, iter([(pairs.starts[[0, -1]], block)])
            )
        return gradient

    def _contract_derivatives(
        self, pairs: ShellPairs, expansions: Floats, batches: Iterator[tuple[Ints, Floats]]
    ) -> Floats:
        """Return the gradient (n_atoms, 3) of one class of pairs, given batches of weights."""
        order, centres = sum(pairs.momenta), pairs.centres(self.nuclei)
        arguments = self._kernel_arguments(pairs, len(shells.powers_up_to(order + 1)))
        pair_grad = np.zeros((len(centres), 6))
        aux_grad = simd.zeros((3, self._n_padded), np.float64)
        for starts, block in batches:
            coulomb_kernels.integral_derivatives(
                order, starts, centres, expansions, *arguments, block, pair_grad, aux_grad
            )
        d_centre, d_separation = pair_grad.T[:3], pair_grad.T[3:]
        d_first_atom = d_centre * pairs.exponents[0] * centres[:, 3] + d_separation
        gradient_terms = np.hstack(
            [d_first_atom, d_centre - d_first_atom, aux_grad[:, : len(self)]]
        )
        return shells.sum_by_atom(
            np.concatenate([*pairs.atoms, self.atoms]), gradient_terms, len(self.nuclei)
        )

    @property
    def _n_padded(self) -> int:
        """The number of columns, padded for the unused SIMD lanes of the last group."""
        return simd.padded(len(self) + F64_WIDTH - 1, coulomb_kernels.STRIDE)

    def _kernel_arguments(self, pairs: ShellPairs, rows: int) -> tuple[Any, Any]:
        """Return the kernels' arguments `aux` and `scratch`."""
        tables = coulomb_kernels.tables(
            sum(pairs.momenta) + 1, int(self.groups[:, 0].max(initial=0))
        )
        work = simd.zeros((4 + len(tables.boys) + len(tables.lower), F64_WIDTH), np.float64)
        hermite_integrals = simd.zeros((rows, self._n_padded + F64_WIDTH), np.float64)
        return (self.groups, self.primitives, tables), (work, hermite_integrals)

    def _batches(self, pairs: ShellPairs) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Yield a few shell pairs' rows, the offsets of their primitives, and a buffer for them."""
        size = pairs.rows.shape[1]
        count = min(len(pairs.rows), max(1, _BATCH // (size * self._n_padded)))
        block = simd.zeros((count * size, self._n_padded), np.float64)
        for first in range(0, len(pairs.rows), count):
            rows = pairs.rows[first : first + count].ravel()
            yield rows, pairs.starts[first : first + count + 1], block[: len(rows)]


def point_charges(nuclei: Floats, charges: Floats) -> AuxShells:
    """Return point charges (n_atoms,) at the nuclei (n_atoms, 3), as one column for each."""
    firsts = np.arange(0, len(nuclei), F64_WIDTH)
    owners = np.minimum(firsts[:, None] + np.arange(F64_WIDTH), len(nuclei) - 1)
    primitives = np.zeros((len(firsts), 5, F64_WIDTH))
    primitives[:, 4] = charges[owners] / shells.harmonics(0).item()
    groups = [(0, k, k + 1, at, min(F64_WIDTH, len(nuclei) - at)) for k, at in enumerate(firsts)]
    return AuxShells(np.array(groups), primitives, owners, np.arange(len(nuclei)), nuclei).at(
        nuclei
    )


def aux_shells_of(basis: Shells, parts: Ints) -> tuple[AuxShells, list[ShellPairs]]:
    """Return a fitting basis as columns P, and as rows in the same order for the metric (P|Q).

    Shells whose `parts` is 0 come before those with 1, and the s shells of both lie together in
    between. The shells have no positions until `AuxShells.at` gives them some.
    """
    lengths = np.diff(basis.primitive_offsets)
    last_exponents = basis.exponents[basis.primitive_offsets[1:] - 1]
    keys = (last_exponents, lengths, np.where(parts, basis.momenta, -basis.momenta), parts)
    groups, owners = [], []
    primitives: list[list[Floats]] = []
    atoms: list[int] = []
    firsts, strides = np.zeros((2, len(lengths)), np.int64)
    for _, run in itertools.groupby(np.lexsort(keys), lambda s: (parts[s], basis.momenta[s])):
        same_class = np.array(list(run))
        for members in np.split(same_class, range(F64_WIDTH, len(same_class), F64_WIDTH)):
            momentum, n_primitives = basis.momenta[members[0]], lengths[members].max()
            first = len(primitives)
            groups.append((momentum, first, first + n_primitives, len(atoms), len(members)))
            firsts[members], strides[members] = len(atoms) + np.arange(len(members)), len(members)
            atoms += list(np.tile(basis.atoms[members], 2 * momentum + 1))
            in_lanes = np.resize(members, F64_WIDTH)
            for k in range(n_primitives):
                index = basis.primitive_offsets[in_lanes] + np.minimum(k, lengths[in_lanes] - 1)
                q = basis.exponents[index]  # the weights are those of unit Hermite Gaussians
                weights = basis.coefficients[index] * (np.pi / q) ** 1.5 * (-0.5 / q) ** momentum
                primitives.append(
                    [*np.zeros((3, F64_WIDTH)), 1 / q, weights * (k < lengths[in_lanes])]
                )
                owners.append(basis.atoms[in_lanes])
    no_nuclei = np.empty((0, 3))
    aux = AuxShells(
        np.array(groups), np.array(primitives), np.array(owners), np.array(atoms), no_nuclei
    )
    return aux, list(_as_shell_pairs(basis, parts, firsts, strides))


def _as_shell_pairs(
    basis: Shells, parts: Ints, firsts: Ints, strides: Ints
) -> Iterator[ShellPairs]:
    """Yield the shells as pairs with the constant function 1, so that (P 1|Q) = (P|Q)."""
    for part, momentum in np.unique([parts, basis.momenta], axis=1).T:
        members = (parts == part) & (basis.momenta == momentum)
        in_class = members[basis.shell_of_primitive]
        yield ShellPairs(
            (int(momentum), 0),
            firsts[members, None] + strides[members, None] * np.arange(2 * momentum + 1),
            shells.offsets(np.diff(basis.primitive_offsets)[members]),
            np.tile(basis.atoms[basis.shell_of_primitive[in_class]], (2, 1)),
            np.outer([1, 0], basis.exponents[in_class]),
            basis.coefficients[in_class] / shells.harmonics(0).item(),
        )
