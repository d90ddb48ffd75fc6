"""The prior on the difference between DFT and the guide, which is smooth and mostly local.

It is a sum of functions of one bond, angle or distance, of all that surround an atom or a bond,
and of the whole molecule, with grid noise on top. The sizes and lengths here are rounded from those
that make ωB97X-D minus GFN2-xTB likeliest along the paths of `demo` and `drugs`. They decide how
many gradients a relaxation takes, and not where the forces vanish.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from optbench.chem import internal
from optbench.chem.connectivity import RADII
from optbench.chem.principal_axes import principal_axes
from optbench.conformer import Floats, Ints
from optbench.geomopt import grid_noise
from optbench.geomopt.kriging import Prior

_DECAY = 0.64  # Å: two atoms that are not bonded have the feature exp(-distance / this)

# For each kind of feature: the size in eV of a function of it alone, and then the lengths over
# which that function, an atom's, a bond's and the molecule's change.
_KINDS = np.array(
    [
        [0.022, 0.10, 0.24, 0.8, 2.0],  # a bond to hydrogen
        [0.019, 0.11, 0.17, 0.6, 0.36],  # another bond
        [0.005, 1.00, 0.25, 1.1, 1.4],  # an angle
        [0.000, 1.00, 10.0, 0.5, 2.1],  # a torsion's cosine or sine
        [0.003, 0.14, 10.0, 10.0, 10.0],  # the pyramid at an atom with three neighbours
        [0.038, 0.58, 1.10, 10.0, 10.0],  # the ends of an angle
        [0.022, 0.32, 1.40, 3.5, 0.47],  # atoms that are further apart
        [0.055, 0.48, 0.52, 0.8, 1.3],  # the same, if both are polar
    ]
)
_ATOM, _BOND, _MOLECULE = 0.028, 0.012, 0.007  # eV
# The size in eV and the length in Å of a bond's grid noise, if both atoms are light and if not.
_GRID_NOISE = np.array([[1e-4, 0.07], [6e-4, 0.04]])
_NEON = 10


def difference_prior(
    numbers: Ints, positions: Floats, terms: internal.InternalCoordinates
) -> Prior:
    """Return the prior for geometries near `positions` that have these bonds."""
    smooth = _smooth_prior(numbers, terms)
    if not (len(terms.bonds) and grid_noise.has_clear_axes(numbers, positions)):
        return smooth
    *_, axes = principal_axes(numbers, positions)

    def features(positions: Floats) -> tuple[Floats, sparse.csr_array]:
        values, jacobian = smooth.features(positions)
        vectors, more = grid_noise.bond_vectors(numbers, positions, terms.bonds, axes)
        return np.append(values, vectors), sparse.vstack([jacobian, sparse.csr_array(more)], "csr")

    sizes, lengths = _GRID_NOISE[(numbers[terms.bonds] > _NEON).any(axis=1).astype(int)].T
    weights = sparse.csr_array(np.diag(lengths**-2.0).repeat(3, axis=1))
    return Prior(
        features,
        np.pad(smooth.single_variances, (0, weights.shape[1])),
        np.pad(smooth.single_weights, (0, weights.shape[1])),
        np.append(smooth.variances, sizes**2),
        sparse.block_diag([smooth.weights, weights], "csr"),
        np.pad(smooth.smooth, (0, len(sizes))),
    )


def _smooth_prior(numbers: Ints, terms: internal.InternalCoordinates) -> Prior:
    pairs = np.argwhere(np.triu(~terms.bonded, 1))
    contact = RADII[numbers][pairs].sum(axis=1) + 1.0

    def features(positions: Floats) -> tuple[Floats, sparse.csr_array]:
        turns, turning = internal.torsions(positions, terms.torsions)
        cosines, sines = np.cos(turns), np.sin(turns)
        lengths, stretching = internal.distances(positions, pairs)
        nearness = np.exp((contact - lengths) / _DECAY)
        parts = [
            (terms.bonds, internal.distances(positions, terms.bonds)),
            (terms.angles, internal.angles(positions, terms.angles)),
            (terms.torsions, (cosines, -sines[:, None, None] * turning)),
            (terms.torsions, (sines, cosines[:, None, None] * turning)),
            (terms.pyramids, internal.pyramids(positions, terms.pyramids)),
            (pairs, (nearness, -nearness[:, None, None] / _DECAY * stretching)),
        ]
        return internal.stacked(len(numbers), parts)

    axes = terms.torsions[:, 1:3]
    owners = [terms.bonds, terms.angles[:, 1:2], axes, axes, terms.pyramids[:, :1], pairs]
    at_atom = np.hstack([(np.arange(len(numbers))[:, None, None] == o).any(axis=2) for o in owners])
    inner = terms.bonded.sum(axis=1) > 1
    at_bond = at_atom[terms.bonds[inner[terms.bonds].all(axis=1)]].any(axis=1)

    kinds = _kinds(numbers, terms, pairs)
    size, *lengths = _KINDS[kinds].T
    alone, atom, bond, molecule = np.array(lengths) ** -2.0
    share = np.ones(len(kinds))  # the torsions about one bond count as one
    share[kinds == 3] = np.tile(1 / (axes[:, None] == axes).all(axis=2).sum(axis=1), 2)
    weights = np.vstack([at_atom[inner] * atom, at_bond * bond, molecule]) * share
    sizes = np.repeat([_ATOM, _BOND, _MOLECULE], [int(inner.sum()), len(at_bond), 1])
    return Prior(
        features, size**2, alone, sizes**2, sparse.csr_array(weights), np.full(len(sizes), True)
    )


def _kinds(numbers: Ints, terms: internal.InternalCoordinates, pairs: Ints) -> Ints:
    """Return each feature's row of `_KINDS`."""
    hetero = ~np.isin(numbers, (1, 6))
    polar = hetero | ((numbers == 1) & (terms.bonded @ hetero))
    share_a_neighbour = (terms.bonded @ terms.bonded)[tuple(pairs.T)]
    return np.concatenate(
        [
            np.where((numbers[terms.bonds] == 1).any(axis=1), 0, 1),
            np.repeat([2, 3, 4], [len(terms.angles), 2 * len(terms.torsions), len(terms.pyramids)]),
            np.select([share_a_neighbour, polar[pairs].all(axis=1)], [5, 7], 6),
        ]
    )
