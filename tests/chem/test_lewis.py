from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule as g2
from rdkit import Chem

from optbench.chem import lewis
from optbench.chem.bond_orders import NoBondOrders
from optbench.chem.shape import Shape
from optbench.datasets.load import load_set
from tests.datasets.samples import atoms, canonical, frame, geometry, load, structure

FILES = {
    "ring_cumulene": "c1c[nH+]cnc1",
    "nitro_azolide": "O=[N+]([O-])c1cc[n-]n1",
    "n_oxide": "[O-][n+]1cc[n+]([O-])cc1",
    "diazo_carbonyl": "CC(=O)C=[N+]=[N-]",
    "long_ring_bonds": "c1cnccn1",
    "amino_azinium": "CN(C)c1cc[nH+]cc1",
}
KINDS = {
    "charged rings": [
        "c1c[nH+]ccn1", "C[n+]1cncnc1", "Nc1[nH+]cnc2[nH]cnc12", "c1cc2cn[nH]c2c[nH+]1",
        "c1ccc2[o+]cccc2c1", "[c-]1cnccc1", "[cH+]1cccccc1", "[cH-]1cccc1",
    ],
    "azolides": [
        "O=[N+]([O-])c1ccc[n-]1", "CC(=O)c1ccc[n-]1", "N#Cc1ccc[n-]1",
        "O=[N+]([O-])c1ccc2[n-]ccc2c1",
    ],
    "oxides": [
        "[O-][n+]1cc[n+]([O-])c2ccccc12", "O=[N+]([O-])c1cc[n+]([O-])cc1", "Cc1no[n+]([O-])c1N",
        "C[N+]([O-])=[N+](C)[O-]", "CN(C)[N+]([O-])=NOC", "CN(C)c1cc[n+]([O-])cc1", "CC#[N+][O-]",
        "CC(=O)N(C)[O-]", "C[N+](C)=O", "C=[N+]([O-])[O-]", "[O-][Cl+3]([O-])([O-])[O-]",
    ],
    "diazo groups": [
        "CCOC(=O)C=[N+]=[N-]", "CC(=O)C(=[N+]=[N-])C(C)=O", "[N-]=[N+]=C1C=CC=CC1=O",
        "[N-]=[N+]=C[N+](=O)[O-]", "CS(=O)(=O)N=[N+]=[N-]", "CC(=O)N=[N+]=[N-]",
        "CN(C)c1ccc([N+]#N)cc1",
    ],
    "major forms": [
        "Nc1cccc[nH+]1", "Nc1[nH+]ccs1", "CC(=O)[n+]1ccc(N(C)C)cc1", "Nc1cc[nH+]c2ccccc12",
        "[O-]c1ccc([N+](=O)[O-])cc1", "CC(=O)c1ccc([O-])cc1", "O=C1CCC(=O)[N-]1", "N#C[N-]C#N",
        "O=c1cc[nH]cc1", "Oc1cc[o+]cc1", "Cn1[nH+]ccc1N", "Cn1cnc2c(c[nH+]n2C)c1=O",
    ],
    "carbenes": [
        "CN1C=CN(C)[C]1", "CN1CCN(C)[C]1", "CN1C=CS[C]1", "[C-]#[N+]c1ccccc1", "[C-]#[O+]",
    ],
}  # fmt: skip


def shuffled(molecule, seed):
    return molecule[np.random.default_rng(seed).permutation(len(molecule))]


def read(tmp_path, molecules, charge=0):
    """Return the SMILES that the reader finds for bare XYZ frames."""
    comment = f"charge={charge} multiplicity=1"
    loaded = load(tmp_path / "a.xyz", "".join(frame(one, comment) for one in molecules))
    starts = [conformer.start for conformer in loaded.conformers]
    assert [start.bond_problem for start in starts] == [None] * len(molecules)
    return [structure(start) for start in starts]


def shape_of(molecule):
    return Shape(molecule.numbers, molecule.positions)


@pytest.mark.quick
@pytest.mark.parametrize("name", FILES)
def test_files_give_the_structure_that_was_meant(name):
    (conformer,) = load_set(str(Path(__file__).parent / "inputs" / f"{name}.xyz")).conformers
    assert structure(conformer.start) == canonical(FILES[name])


@pytest.mark.parametrize("smiles", [smiles for kind in KINDS.values() for smiles in kind])
def test_each_kind_is_right_in_any_atom_order(tmp_path, smiles):
    molecules = [shuffled(atoms(smiles), seed) for seed in range(3)]
    assert read(tmp_path, molecules, geometry(smiles).charge) == [canonical(smiles)] * 3


@pytest.mark.parametrize(
    "smiles", ["Cc1c[nH]c[nH+]1", "CNC(N)=[NH2+]", "Cc1nn[n-]n1", "CC(=O)C=C([O-])CC"]
)
def test_equally_good_forms_do_not_depend_on_atom_order(tmp_path, smiles):
    molecules = [shuffled(atoms(smiles), seed) for seed in range(8)]
    assert len(set(read(tmp_path, molecules, geometry(smiles).charge))) == 1


@pytest.mark.parametrize("smiles", ["c1ccccc1", "c1ccncc1", "c1cnoc1", "c1ncc2[nH]cnc2n1"])
def test_a_stretched_ring_stays_aromatic(tmp_path, smiles):
    molecule = atoms(smiles)
    molecule.positions *= 1.09
    assert read(tmp_path, [molecule]) == [canonical(smiles)]


def test_lengths_place_the_double_bonds_of_a_ring_that_is_not_aromatic(tmp_path):
    for smiles in ("CC1=C(C)C=CC=CC=C1", "CC1=CC=CC=CC=C1C"):
        assert read(tmp_path, [atoms(smiles)]) == [canonical(smiles)]


def test_a_halocarbene_is_a_closed_shell():
    carbene = Atoms("CF2", [(0, 0, 0), (1.03, 0.79, 0.1), (-1.03, 0.79, 0.1)])
    assert Chem.MolToSmiles(lewis.perceive(shape_of(carbene), 0).mol) == "F[C]F"


def test_real_conformers_as_bare_xyz_give_their_own_smiles(tmp_path, shared):
    rows = load_set(str(shared / "nabla2dft" / "conformers-50.db")).conformers
    molecules = [Atoms(row.start.numbers, row.start.positions) for row in rows]
    loaded = load(tmp_path / "a.xyz", "".join(map(frame, molecules)))
    assert len(rows) == 50
    assert [structure(c.start) for c in loaded.conformers] == [canonical(r.smiles) for r in rows]
    assert not any(lewis.ambiguity(shape_of(molecule), 0) for molecule in molecules)


@pytest.mark.parametrize("lost", [(2, 5), (2, 3)], ids=["one from each carbon", "two from one"])
def test_missing_hydrogens_make_no_double_bond_or_carbene(lost):
    ethane = g2("C2H6")
    del ethane[list(lost)]
    with pytest.raises(NoBondOrders):
        lewis.perceive(shape_of(ethane), 0)


def test_a_wrong_charge_is_not_spread_over_carbons():
    with pytest.raises(NoBondOrders, match="charge 2 would need a charge on C"):
        lewis.perceive(shape_of(atoms("Cc1ccccc1")), 2)


# Both forms of succinimide's anion fit this geometry. ETKDG's own varies with RDKit's release.
POSITIONS = {"O=C1CCC(=O)[N-]1": [
    [2.568, 0.444, -0.190], [1.324, 0.374, 0.052], [0.481, -0.850, 0.129],
    [-0.818, -0.274, -0.442], [-0.898, 1.008, 0.332], [-1.905, 1.533, 0.875],
    [0.455, 1.498, 0.308], [0.247, -1.130, 1.177], [0.856, -1.679, -0.488],
    [-0.662, 0.030, -1.494], [-1.647, -0.955, -0.258],
]}  # fmt: skip


@pytest.mark.parametrize(
    "forms", [("[O-]c1ccccn1", "O=c1cccc[n-]1"), ("O=C1CCC(=O)[N-]1", "O=C1CCC([O-])=N1")], ids=str
)
def test_doubt_names_two_forms_that_mmff_tells_apart(forms):
    molecule = atoms(forms[0])
    molecule.positions = POSITIONS.get(forms[0], molecule.positions)
    (clause,) = {lewis.ambiguity(shape_of(shuffled(molecule, seed)), -1) for seed in range(3)}
    taken = Chem.MolToSmiles(lewis.perceive(shape_of(molecule), -1).mol)
    assert {canonical(form) for form in forms} <= set(clause.split())
    assert clause.split()[0] == canonical(taken)


@pytest.mark.parametrize(
    "smiles",
    [
        "CC(=O)Nc1ccc(O)cc1", "[NH3+]CC(=O)[O-]", "O=[N+]([O-])c1ccccc1", "COP(=O)([O-])[O-]",
        "CNC(N)=[NH2+]", "Cc1c[nH]c[nH+]1", "Cc1nn[n-]n1", "CC(=O)[N-]S(C)(=O)=O", "CN=[N+]=[N-]",
        "O", "[CH3]", *FILES.values(),
    ],
)  # fmt: skip
def test_doubt_is_quiet_on_ordinary_molecules_and_on_refused_ones(smiles):
    assert lewis.ambiguity(shape_of(atoms(smiles)), geometry(smiles).charge) is None
