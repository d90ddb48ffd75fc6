"""Neighbour rules, bases and rotations, against slow and plain versions."""

import numpy as np
import pytest
import torch
from scipy.integrate import simpson
from scipy.spatial.transform import Rotation
from scipy.special import spherical_jn

from optbench.conformer import Geometry
from optbench.engines.neural.bases import zonal_harmonics
from optbench.engines.neural.dimenet import SphericalBessel
from optbench.engines.neural.graph import Batch
from optbench.engines.neural.spherical import Harmonics, sample_harmonics
from optbench.engines.neural.weights import Weights
from tests.engines.neural.invented import harmonics_at, spiral


def chain(*places):
    return Geometry(np.ones(len(places), dtype=int), np.outer(places, [1.0, 0, 0]))


def neighbours(batch, mask):
    edges = batch.edges(mask)
    return [edges.source[edges.target == atom].tolist() for atom in range(len(batch))]


def test_the_cutoff_is_strict_and_molecules_never_meet():
    batch = Batch([chain(-2, 0, 1, 1.5, -0.5), chain(0, 1)])
    assert neighbours(batch, batch.within(2)) == [
        [4], [2, 3, 4], [1, 3, 4], [1, 2], [0, 1, 2], [6], [5],
    ]  # fmt: skip


def test_a_cap_keeps_the_first_atoms_and_one_more_if_the_centre_comes_late():
    batch = Batch([chain(0, 1, 2, 3, 4)])
    found = neighbours(batch, batch.within(10, first=2))
    assert found == [[1, 2], [0, 2], [0, 1], [0, 1, 2], [0, 1, 2]]


def test_of_two_nearest_at_one_distance_the_earlier_is_kept():
    batch = Batch([chain(-1, 0, 1, 4)])
    assert neighbours(batch, batch.nearest(batch.within(10), 1, 2.5)) == [[1], [0], [1], []]


def test_wigner_matrices_rotate_the_harmonics():
    rotations = Rotation.concatenate([Rotation.random(5, rng=0), Rotation.identity()]).as_matrix()
    matrices = Harmonics(Weights({}, dtype=torch.float64), 6, 2).wigner(torch.tensor(rotations))
    points = spiral(60)
    for rotation, matrix in zip(rotations, matrices.numpy(), strict=True):
        wanted = harmonics_at(points @ rotation.T, 6)
        np.testing.assert_allclose(harmonics_at(points, 6) @ matrix.T, wanted, atol=1e-10)


def test_the_grid_integrates_products_of_harmonics_exactly():
    y, areas = sample_harmonics(6, 14, 15)
    np.testing.assert_allclose((y * areas).T @ y, np.eye(49), atol=1e-12)


def test_zonal_harmonics_are_those_of_order_zero():
    points = spiral(20)
    wanted = harmonics_at(points, 6)[:, [n * (n + 1) for n in range(7)]]
    np.testing.assert_allclose(zonal_harmonics(torch.tensor(points[:, 1]), 7), wanted, atol=1e-12)


def test_spherical_bessel_functions_are_orthonormal_and_hold_at_short_distances():
    basis, x = SphericalBessel(7, 6, Weights({})), np.linspace(0.02, 1, 2001)
    values = basis(torch.tensor(x)).numpy()
    wanted = spherical_jn(np.arange(7)[:, None], x[:, None, None] * basis.zeros.numpy())
    np.testing.assert_allclose(values, wanted * basis.norms.numpy(), atol=1e-5)
    products = values[:, 4, :, None] * values[:, 4, None] * x[:, None, None] ** 2
    assert simpson(products, x=x, axis=0) == pytest.approx(np.eye(6), abs=1e-6)
