import functools

import numpy as np
import pytest
from rdkit.Chem import rdMolTransforms

from optbench.chem import internal
from optbench.chem.molecule import to_mol
from tests.support import embed

MOLECULE = embed("N#CC1CC1C(=O)N")
TERMS = internal.InternalCoordinates(MOLECULE)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("measure", "atoms"),
    [
        (internal.distances, TERMS.bonds),
        (internal.angles, TERMS.angles),
        (internal.torsions, TERMS.torsions),
        (internal.pyramids, TERMS.pyramids),
        (functools.partial(internal.bends, axis=1), TERMS.lines),
    ],
)
def test_the_jacobian_is_the_slope_of_the_values(measure, atoms):
    def at(positions):
        return internal.stacked(len(positions), [(atoms, measure(positions, atoms))])

    shift = 1e-6 * np.random.default_rng(0).normal(size=MOLECULE.positions.shape)
    change = (at(MOLECULE.positions + shift)[0] - at(MOLECULE.positions - shift)[0]) / 2
    assert len(change) > 0
    assert at(MOLECULE.positions)[1] @ shift.ravel() == pytest.approx(change, abs=1e-12)


def test_angles_and_torsions_agree_with_rdkit():
    mol = to_mol(MOLECULE)
    for measure, atoms, theirs in [
        (internal.angles, TERMS.angles, rdMolTransforms.GetAngleRad),
        (internal.torsions, TERMS.torsions, rdMolTransforms.GetDihedralRad),
    ]:
        expected = [theirs(mol.GetConformer(), *row) for row in atoms.tolist()]
        assert measure(MOLECULE.positions, atoms)[0] == pytest.approx(expected, abs=1e-6)


def test_no_torsion_runs_through_a_linear_angle():
    assert TERMS.lines.tolist() == [[0, 1, 2]]
    assert 1 not in TERMS.torsions[:, 1:3]


@pytest.mark.parametrize(("smiles", "freedoms"), [("CO", 12), ("C#N", 4), ("[Cl-]", 0)])
def test_rigid_motion_alone_is_removed(smiles, freedoms):
    positions = embed(smiles).positions
    if smiles == "C#N":
        positions = np.outer([0.0, 1.15, -1.07], [0.6, 0.0, 0.8])
    moves = np.eye(positions.size).reshape(positions.size, -1, 3)
    left = np.array([internal.without_rigid_motion(positions, move) for move in moves])
    assert np.linalg.matrix_rank(left.reshape(positions.size, -1), tol=1e-6) == freedoms
    assert np.cross(positions, left).sum(axis=1) == pytest.approx(0, abs=1e-9)
