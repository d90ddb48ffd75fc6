"""Charge and spin: where the sources agree, where a flag settles them, and where they conflict."""

import pytest
from ase import Atoms
from rdkit import Chem

from optbench.chem.molecule import to_mol
from tests.datasets.samples import (
    canonical,
    extxyz,
    frame,
    geometry,
    load,
    record,
    refusal,
    structure,
    told,
    unmarked,
)

FLAG = "state-overruled.flag"


def states(loaded):
    return [(c.start.charge, c.start.multiplicity) for c in loaded.conformers]


def by_open_babel(smiles):
    return record(smiles).replace("     RDKit          3D", " OpenBabel08211713363D")


@pytest.mark.parametrize(
    "comment",
    ["charge -2", "Charge: -2", "total charge is −2.", "sulfate (charge 2-)", "CHRG -2 UHF 0",
     "name=x net_charge -2, mult 1", "charge=-2 multiplicity=1 spin=0"],
)  # fmt: skip
def test_a_comment_states_the_charge_in_any_words(tmp_path, comment):
    assert states(load(tmp_path / "a.xyz", frame("[O-]S([O-])(=O)=O", comment))) == [(-2, 1)]


@pytest.mark.parametrize("comment", ["partial charge 1", "charge 0.5 e moved", "triplet water"])
def test_a_comment_that_only_speaks_of_them_gets_a_note(tmp_path, comment):
    loaded = load(tmp_path / "a.xyz", frame("O", comment))
    assert states(loaded) == [(0, 1)] and "state-in-comment.unread" in told(loaded.notes)


def test_an_ion_that_is_taken_as_neutral_is_named(tmp_path):
    loaded = load(tmp_path / "a.xyz", frame("[NH3+]CC[NH3+]"))
    assert states(loaded) == [(0, 1)] and told(loaded.notes)["charge-assumed.ion"]["charge"] == 2


@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "content", "options", "state", "note"),
    [
        ("a.xyz", lambda: frame("[OH]"), {"multiplicity": 2}, (0, 2), "no-bond-orders"),
        ("a.xyz", lambda: frame("F[C]F"), {"multiplicity": 1}, (0, 1), None),
        ("a.smi", lambda: "F[C]F", {"multiplicity": 1}, (0, 1), "smiles-embedded"),
        ("a.smi", lambda: "F[C]F", {}, (0, 3), "spin-assumed.radicals"),
        ("a.sdf", lambda: record("F[C]F", "", True).replace("RAD=3", "RAD=1"), {}, (0, 1), None),
        ("a.sdf", lambda: record("F[C]F", multiplicity=1), {}, (0, 1), None),
        ("a.sdf", lambda: record("[O]"), {}, (0, 3), "spin-assumed.radicals"),
        ("a.sdf", lambda: record("C=O"), {"charge": 1, "multiplicity": 2}, (1, 2),
         "no-bond-orders"),
        ("a.sdf", lambda: record("C=O", charge=1, mult=2), {}, (1, 2), "no-bond-orders"),
        ("a.sdf", lambda: record(unmarked("C[O-]")), {"charge": -1}, (-1, 1),
         "bonds-replaced.perceived"),
        ("a.xyz", lambda: frame("[OH-]", "-1 1"), {"charge": 1}, (-1, 1), FLAG),
        ("a.sdf", lambda: record("[NH4+]"), {"charge": 0}, (1, 1), FLAG),
        ("a.smi", lambda: "O", {"charge": 1}, (0, 1), FLAG),
        ("a.xyz", lambda: frame("O", "mult=1"), {"multiplicity": 3}, (0, 1), FLAG),
        ("a.xyz", lambda: extxyz(Atoms("F", charges=[1], info={"charge": -1})), {}, (-1, 1),
         "state-overruled.array"),
        ("a.xyz", lambda: "1\ncharge=2\nFe 0 0 0", {}, (2, 1), "spin-assumed.metal"),
    ],
)  # fmt: skip
def test_a_flag_is_used_or_named(tmp_path, name, content, options, state, note):
    loaded = load(tmp_path / name, content(), **options)
    assert states(loaded) == [state]
    assert note in told(loaded.notes) if note else not loaded.notes


@pytest.mark.parametrize(
    ("name", "content", "options", "words"),
    [
        ("a.xyz", lambda: frame("O", "charge=0 total_charge=2"), {}, "gives 2, `charge` gives 0"),
        ("a.xyz", lambda: frame("O", "mult=1 uhf=2"), {}, "`mult` gives 1, `uhf` + 1 gives 3"),
        ("a.xyz", lambda: frame("O"), {"charge": 1}, "--charge gives the charge 1"),
        ("a.smi", lambda: "O", {"multiplicity": 2}, "--multiplicity gives the multiplicity 2"),
        ("a.sdf", lambda: record("CCO"), {"charge": 1}, "a closed shell of charge 0"),
        ("a.sdf", lambda: record("CCO", charge=2), {}, "`charge` gives 2, and its bond table"),
        ("a.sdf", lambda: record(unmarked("C[O-]")), {}, "if it is an anion, give --charge -1"),
    ],
)
def test_a_conflict_says_which_says_what(tmp_path, name, content, options, words):
    assert words in refusal(tmp_path / name, content(), **options)


def test_a_flag_serves_the_records_that_leave_the_charge_open(tmp_path):
    loaded = load(tmp_path / "a.sdf", record("CCO") + record(unmarked("C[NH3+]")), charge=1)
    assert states(loaded) == [(0, 1), (1, 1)]
    overruled = told(loaded.notes)["state-overruled.table"]
    assert (overruled["n"], overruled["total"]) == (1, 2)


@pytest.mark.parametrize(
    "smiles",
    ["C[N+](C)(C)C", "c1cc[nH+]cc1", "NC(N)=[NH2+]", "[NH3+]CC(=O)[O-]", "C[N+](=O)[O-]",
     "[NH3+]CCc1cc[nH+]nc1", "[NH3+]CC[NH2+]CC(=O)[O-]"],
)  # fmt: skip
def test_a_table_without_its_charges_gets_them_from_the_shape(tmp_path, smiles):
    (conformer,) = load(tmp_path / "a.sdf", record(unmarked(smiles))).conformers
    assert structure(conformer.start) == canonical(smiles)
    assert conformer.start.charge == geometry(smiles).charge


def test_a_carboxylate_is_told_from_an_acid_that_lost_its_hydrogen(tmp_path):
    mol = unmarked("CC(=O)[O-]")
    for lengths, is_anion in (((1.26, 1.26), True), ((1.21, 1.35), False)):
        for oxygen, length in zip((2, 3), lengths, strict=True):
            Chem.rdMolTransforms.SetBondLength(mol.GetConformer(), 1, oxygen, length)
        if is_anion:
            assert states(load(tmp_path / "a.sdf", record(mol))) == [(-1, 1)]
        else:
            assert "hydrogens are missing" in refusal(tmp_path / "a.sdf", record(mol))


def test_open_babels_radicals_are_believed_only_where_nothing_else_fits(tmp_path):
    diene = Chem.RWMol(to_mol(geometry("C=CC=C")))
    diene.GetBondBetweenAtoms(0, 1).SetBondType(Chem.BondType.SINGLE)
    Chem.SanitizeMol(diene)
    text = "".join(map(by_open_babel, ["CC(=O)[O]", diene, "CC[CH2]", "[O][O]"]))
    assert states(load(tmp_path / "a.sdf", text)) == [(-1, 1), (0, 1), (0, 2), (0, 3)]
    for flag in ({"charge": 0}, {"multiplicity": 2}):
        assert states(load(tmp_path / "a.sdf", by_open_babel("CC(=O)[O]"), **flag)) == [(0, 2)]
