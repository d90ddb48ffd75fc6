"""What holds for any weights."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from optbench.conformer import Geometry
from optbench.engines.base import Failure
from tests.engines.neural.invented import BY_NAME, engine_for, state_dict
from tests.support import embed

every_architecture = pytest.mark.parametrize("name", BY_NAME)
MOLECULES = [embed(smiles) for smiles in ("OCC(F)Cl", "O", "CC(=O)Nc1ccc(Br)cc1", "CSC#N")]
TURN = Rotation.from_rotvec([0.4, -1.1, 0.7]).as_matrix()


def assert_same(answer, wanted, tolerance):
    """Compare within a fraction of the largest force."""
    size = np.abs(wanted.forces).max()
    assert answer.energy == pytest.approx(wanted.energy, rel=tolerance, abs=tolerance * size)
    np.testing.assert_allclose(answer.forces, wanted.forces, rtol=0, atol=tolerance * size)


@every_architecture
def test_on_a_cpu_batch_mates_change_no_bit(name, tmp_path):
    engine = engine_for(name, tmp_path)
    for molecule, answer in zip(MOLECULES, engine.compute(MOLECULES), strict=True):
        (alone,) = engine.compute([molecule])
        assert answer.energy == alone.energy
        assert np.array_equal(answer.forces, alone.forces)


@every_architecture
def test_one_pass_over_many_molecules_as_on_a_gpu_changes_only_rounding(name, tmp_path):
    engine = engine_for(name, tmp_path, torch.float64)
    alone = engine.compute(MOLECULES)
    engine.batch_atoms = 1000
    for answer, wanted in zip(engine.compute(MOLECULES), alone, strict=True):
        assert np.abs(wanted.forces).max() > 0
        assert_same(answer, wanted, 1e-10)


@every_architecture
def test_energies_alone_are_the_same_energies(name, tmp_path):
    engine = engine_for(name, tmp_path)
    (with_forces,), (without,) = (engine.compute(MOLECULES[:1], forces=f) for f in (True, False))
    assert without.forces is None
    assert without.energy == pytest.approx(with_forces.energy, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "bessel"),
    [(name, False) for name in ("SchNet", "PaiNN", "PaiNN-OC", "DimeNet++")] + [("PaiNN", True)],
)
@pytest.mark.parametrize("molecule", [MOLECULES[0], MOLECULES[3]], ids=["bent", "linear"])
def test_forces_are_the_negative_gradient(name, bessel, molecule, tmp_path):
    engine = engine_for(name, tmp_path, torch.float64, state_dict(name, bessel))
    steps = 1e-5 * np.eye(3 * len(molecule)).reshape(-1, len(molecule), 3)
    above, below = (
        engine.compute([molecule.moved_to(molecule.positions + step) for step in sign * steps])
        for sign in (1, -1)
    )
    slopes = np.array([(a.energy - b.energy) / 2e-5 for a, b in zip(above, below, strict=True)])
    (answer,) = engine.compute([molecule])
    forces = answer.forces.ravel() * engine.network.scale  # DimeNet++ scales only the energy
    np.testing.assert_allclose(forces, -slopes, rtol=0, atol=1e-5 * np.abs(slopes).max())


@every_architecture
def test_moving_a_molecule_far_away_changes_nothing(name, tmp_path):
    molecule = MOLECULES[2]
    moved = molecule.moved_to(molecule.positions + np.array([1e5, -300, 7]))
    assert_same(*engine_for(name, tmp_path).compute([moved, molecule]), 1e-5)


@pytest.mark.parametrize("name", [name for name in BY_NAME if name != "Graphormer3D"])
def test_forces_turn_with_the_molecule(name, tmp_path):
    molecule = MOLECULES[2]
    # SiLU on a grid makes eSCN and EquiformerV2 only nearly equivariant. eSCN has no norms and a
    # grid of 5 longitudes, so it is so only while its features are small and SiLU nearly linear.
    tensors = state_dict(name)
    if name == "eSCN":
        tensors["net.sphere_embedding.weight"] = tensors["net.sphere_embedding.weight"] / 20
    turned, answer = engine_for(name, tmp_path, torch.float64, tensors).compute(
        [molecule.moved_to(molecule.positions @ TURN.T), molecule]
    )
    tolerance = 0.02 if name in ("eSCN", "EquiformerV2") else 1e-10
    assert_same(turned, type(answer)(answer.energy, answer.forces @ TURN.T), tolerance)


def test_graphormer_has_an_invariant_energy_but_forces_that_do_not_turn(tmp_path):
    molecule = MOLECULES[2]
    turned, answer = engine_for("Graphormer3D", tmp_path, torch.float64).compute(
        [molecule.moved_to(molecule.positions @ TURN.T), molecule]
    )
    assert turned.energy == pytest.approx(answer.energy, rel=1e-10)
    assert not np.allclose(turned.forces, answer.forces @ TURN.T, rtol=0.1)


@every_architecture
def test_atom_order_is_immaterial_while_no_neighbour_is_cut(name, tmp_path):
    molecule = MOLECULES[0]
    order = np.random.default_rng(0).permutation(len(molecule))
    shuffled, answer = engine_for(name, tmp_path, torch.float64).compute(
        [Geometry(molecule.numbers[order], molecule.positions[order]), molecule]
    )
    assert_same(shuffled, type(answer)(answer.energy, answer.forces[order]), 1e-10)


@every_architecture
@pytest.mark.parametrize("batch_atoms", [0, 1000])
def test_odd_geometries_do_not_spoil_their_batch_mates(name, batch_atoms, tmp_path):
    good, water = MOLECULES[0], MOLECULES[1]
    usable = [
        Geometry(np.array([6]), np.zeros((1, 3))),
        Geometry(np.array([1, 9]), np.array([[0, 0, 0], [0, 0.9, 0]])),  # along the polar axis
        Geometry(np.array([8, 6, 6, 8]), np.outer(np.arange(4), [1.2, 0, 0])),  # no dihedral
        water.moved_to(water.positions * 100),  # no edges
    ]
    refused = {
        "atoms 1 and 3 overlap": water.moved_to(water.positions[[0, 1, 0]]),
        "flown apart": water.moved_to(water.positions * 1e200),
        "non-finite": water.moved_to(water.positions * np.nan),
        "no atoms": Geometry(np.zeros(0, dtype=int), np.zeros((0, 3))),
    }
    engine = engine_for(name, tmp_path, torch.float64)
    (alone,) = engine.compute([good])
    engine.batch_atoms = batch_atoms
    answers = engine.compute([*refused.values(), *usable, good])
    for words, answer in zip(refused, answers, strict=False):
        assert words in answer.reason
    assert [answer for answer in answers[len(refused) :] if isinstance(answer, Failure)] == []
    assert_same(answers[-1], alone, 1e-10)
