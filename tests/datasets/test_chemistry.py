import re

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule as g2
from rdkit import Chem
from rdkit.Chem import AllChem

from optbench.chem import lewis
from optbench.chem.molecule import to_mol
from optbench.chem.shape import Shape
from optbench.datasets.load import load_set
from optbench.units import BOHR
from tests.datasets.samples import (
    atoms,
    canonical,
    extxyz,
    frame,
    geometry,
    load,
    record,
    refusal,
    structure,
    told,
)

HARD = [
    "O=[N+]([O-])c1cc([N+](=O)[O-])cc([N+](=O)[O-])c1", "CS(C)=O", "CS(N)(=O)=O", "CC(=O)c1cccs1",
    "[NH3+]CC(=O)[O-]", "C[N+](C)(C)C", "NC(N)=[NH2+]", "[O-][n+]1ccccc1", "CN=[N+]=[N-]",
    "C[N+]#[C-]", "COP(=O)([O-])[O-]", "C[S+](C)C", "O=S=O", "CC(=O)[N-]S(C)(=O)=O",
    "Cn1cc[nH]c1=S", "[O-]c1ccccc1", "c1nsnc1", "N#CC#N", "Clc1c(Cl)c(Cl)c(Cl)c(Cl)c1Cl", "[Cl-]",
]  # fmt: skip


def only(path, content, **options):
    (conformer,) = load(path, content, **options).conformers
    return conformer.start


@pytest.mark.parametrize("stated", [False, True], ids=["perceived", "from a SMILES"])
@pytest.mark.parametrize("smiles", HARD)
def test_bond_orders_are_right_in_any_atom_order(tmp_path, smiles, stated):
    molecule = atoms(smiles)
    molecule = molecule[np.random.default_rng(0).permutation(len(molecule))]
    comment = f"smiles={smiles}" if stated else f"charge={geometry(smiles).charge}"
    start = only(tmp_path / "a.xyz", frame(molecule, comment))
    assert (structure(start), start.charge) == (canonical(smiles), geometry(smiles).charge)
    mol = to_mol(start)
    assert [atom.GetAtomicNum() for atom in mol.GetAtoms()] == molecule.numbers.tolist()
    assert (molecule.get_all_distances() * Chem.GetAdjacencyMatrix(mol)).max() < 1.9


def test_perception_is_right_on_real_conformers(shared):
    for conformer in load_set(str(shared / "nabla2dft" / "conformers-50.db")).conformers:
        numbers, positions = conformer.start.numbers, conformer.start.positions
        found = lewis.perceive(Shape(numbers, positions), 0).smiles_at(positions)
        assert canonical(found) == canonical(conformer.smiles)


def test_unknown_bond_orders_cost_only_mmff(tmp_path):
    loaded = load(tmp_path / "a.xyz", "2\n\nFe 0 0 0\nO 1 1 .8\n" + frame("[O-]S([O-])(=O)=O"))
    iron, sulfate = (conformer.start for conformer in loaded.conformers)
    assert iron.mapped_smiles is None and "Fe1" in iron.bond_problem
    assert sulfate.mapped_smiles is None and "charge 0" in sulfate.bond_problem
    assert loaded.notes[0].code == "no-bond-orders"


def test_perception_gives_up_at_its_time_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(lewis, "TIME_LIMIT", 0.0)
    assert "took more than" in only(tmp_path / "a.xyz", frame("Cn1cnc2ncncc21")).bond_problem


def test_impossible_tables_are_perceived_and_counted(tmp_path):
    bad = record("CO").replace("  1  2  1", "  1  2  3")
    loaded = load(tmp_path / "a.sdf", record("O") + bad + bad)
    assert [structure(c.start) for c in loaded.conformers] == ["O", "CO", "CO"]
    counts = told(loaded.notes)["bonds-replaced.perceived"]
    assert (counts["n"], counts["total"]) == (2, 3) and counts["place"].startswith("record 2")


def test_a_doubt_between_two_structures_is_a_note(tmp_path):
    loaded = load(tmp_path / "a.xyz", frame("[O-]c1ccccn1", "charge=-1") + frame("CCO"))
    assert told(loaded.notes)["bond-orders-in-doubt"]["n"] == 1


@pytest.mark.parametrize(
    ("smiles", "types"),
    [("c1ccccc1", {" C ": " Ca"}), ("CCCO", {" O ": " Os"}), ("O", {" H ": " Ho"})],
)
def test_force_field_types_are_named_as_the_cause(tmp_path, smiles, types):
    ((symbol, kind),) = types.items()
    message = refusal(tmp_path / "a.sdf", record(smiles).replace(symbol, kind))
    assert f"force-field atom types in place of elements ({kind.strip()})" in message
    assert "--length-unit" not in message


def test_a_search_pattern_in_an_sdfs_columns_is_not_read_as_one(tmp_path):
    text = record("Oc1ccccc1").replace("H   0  0  0  0", "H   0  0  0  1")
    text = re.sub(r"(?m)^( +[2-7] +[2-7])  [12]  0$", r"\1  4  0  0  1", text)
    assert load(tmp_path / "a.sdf", text).conformers[0].smiles == "Oc1ccccc1"


@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "content", "options", "state"),
    [
        ("a.xyz", lambda: frame("[OH-]"), {"charge": -1}, (-1, 1)),
        ("a.xyz", lambda: frame("[OH-]", "-1 1"), {"charge": 1}, (-1, 1)),
        ("a.xyz", lambda: frame("[OH]", "Charge: 0, Multiplicity: 2"), {}, (0, 2)),
        ("a.xyz", lambda: frame("O", "charge=+1 spin=2"), {}, (1, 2)),
        ("a.xyz", lambda: frame("[CH3]", "smiles=[CH3]"), {}, (0, 2)),
        ("a.xyz", lambda: extxyz(g2("O2")), {}, (0, 3)),
        ("a.xyz", lambda: extxyz(Atoms("F", charges=[-1])), {}, (-1, 1)),
        ("a.sdf", lambda: record("C[CH2]"), {}, (0, 2)),
        ("a.sdf", lambda: record("C=O", multiplicity=3), {}, (0, 3)),
        ("a.sdf", lambda: record("[Cl-]"), {}, (-1, 1)),
        ("a.smi", lambda: "C[NH2+]", {}, (1, 2)),
    ],
)
def test_charge_and_spin_are_read(tmp_path, name, content, options, state):
    start = only(tmp_path / name, content(), **options)
    assert (start.charge, start.multiplicity) == state


def drawing(smiles, hydrogens=True):
    mol = Chem.MolFromSmiles(smiles)
    mol = Chem.AddHs(mol) if hydrogens else mol
    AllChem.Compute2DCoords(mol)
    return mol


def heavy(smiles):
    molecule = atoms(smiles)
    return molecule[molecule.numbers > 1]


def in_bohr(smiles):
    return Atoms(geometry(smiles).numbers, geometry(smiles).positions / BOHR)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.sdf", lambda: record(drawing("CCO", hydrogens=False)), "a 2D drawing"),
        ("a.sdf", lambda: record(drawing("c1ccccc1")), "a 2D drawing"),
        ("a.xyz", lambda: Chem.MolToXYZBlock(drawing("c1ccccc1")), "a 2D drawing"),
        ("a.xyz", lambda: Chem.MolToXYZBlock(drawing("CCO")), "a 2D drawing"),
        ("a.sdf", lambda: record(Chem.RemoveHs(to_mol(geometry("CCO")))), "hydrogens are missing"),
        ("a.xyz", lambda: frame(heavy("CCO")), "hydrogens are missing"),
        ("a.xyz", lambda: frame(heavy("c1ccccc1")), "hydrogens are missing"),
        ("a.xyz", lambda: frame(heavy("CCO"), "smiles=CCO"), "hydrogens are missing"),
        ("a.xyz", lambda: frame(in_bohr("CCO")), "--length-unit bohr"),
        ("a.xyz", lambda: frame("CCO", 'Lattice="9 0 0 0 9 0 0 0 9"'), "periodic"),
        ("a.xyz", lambda: frame("CCO", "smiles=CCN"), "is C2H7N and the atoms are C2H6O"),
        ("a.xyz", lambda: frame("CCO", "smiles=COC"), "isomer or tautomer"),
        ("a.sdf", lambda: record("CC=O", smiles="C=CO"), "isomer or tautomer"),
        ("a.xyz", lambda: frame("CC(=O)[O-]"), "--charge"),
        ("a.sdf", lambda: record("CC(=O)[O-]", charge=1), "charges disagree"),
    ],
)
def test_a_fault_is_named_with_its_record(tmp_path, name, content, cause):
    good = record("O") if name.endswith("sdf") else frame("O")
    message = refusal(tmp_path / name, good + content())
    assert "record 2" in message and cause in message


def test_bohr_is_converted_when_named(tmp_path):
    start = only(tmp_path / "a.xyz", frame(in_bohr("CCO")), length_unit="Bohr")
    assert np.allclose(start.positions, geometry("CCO").positions, atol=1e-6)
    assert "--length-unit" in refusal(tmp_path / "b.xyz", frame("CCO"), length_unit="bohr")


@pytest.mark.parametrize("name", ["C6H6", "C2H4", "HCN", "CO2", "CCl4", "C2F4", "H2", "Cl2", "C60"])
def test_planar_and_hydrogen_free_molecules_are_not_faults(tmp_path, name):
    assert only(tmp_path / "a.xyz", frame(g2(name))).mapped_smiles


def test_a_planar_molecule_that_a_converter_calls_2d_is_kept(tmp_path):
    mol = to_mol(only(tmp_path / "a.xyz", frame(g2("C6H6"))))
    mol.GetConformer().Set3D(False)
    assert structure(only(tmp_path / "a.sdf", record(mol))) == "c1ccccc1"


def test_a_box_that_is_not_periodic_is_no_fault(tmp_path):
    molecule = atoms("O")
    molecule.cell = [9, 9, 9]
    assert len(only(tmp_path / "a.xyz", extxyz(molecule))) == 3


def test_atoms_on_top_of_each_other_are_named_and_left_to_the_calculator(tmp_path):
    molecule = atoms("CCO")
    molecule.positions[4] = molecule.positions[3]
    loaded = load(tmp_path / "a.xyz", frame(molecule, "smiles=CCO"))
    assert "H4 and H5 (counted from 1) are 0.00 Å apart" in loaded.notes[0]
    assert "H4 and H5" in loaded.conformers[0].start.bond_problem
