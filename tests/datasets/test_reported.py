"""Small files that were once misread or refused, each made after a public bug report."""

from pathlib import Path

import pytest

import optbench
from optbench.units import HARTREE
from tests.datasets.samples import canonical, load, refusal, structure

INPUTS = Path(__file__).with_name("inputs")
MALONATE, DIAMMONIUM = "O=C([O-])CC(=O)[O-]", "[NH3+]CC[NH3+]"
RIGHT = [
    ("aromatic_carboxylates.sdf", {"charge": -2}, MALONATE, -2, 1, "bond type 4"),
    ("aromatic_carboxylates.sdf", {}, MALONATE, -2, 1, "marks no charge"),
    ("dication_no_charges.sdf", {"charge": 2}, DIAMMONIUM, 2, 1, "perceived"),
    ("dication_no_charges.sdf", {}, DIAMMONIUM, 2, 1, "it is +2"),
    ("cation_no_charges.sdf", {"charge": 1}, "C[NH3+]", 1, 1, "perceived"),
    ("anion_as_radical.sdf", {}, "CC([O])=O", 0, 2, "unpaired electron"),
    ("anion_as_radical.sdf", {"charge": -1, "multiplicity": 1}, "CC([O-])=O", -1, 1, "perceived"),
    ("dianion_comment.xyz", {}, MALONATE, -2, 1, None),
    ("singlet_carbene.sdf", {}, "F[C]F", 0, 1, None),
    ("singlet_carbene.csv", {}, "F[C]F", 0, 1, "ETKDG"),
    ("bad_table.sdf", {}, "C[N+]#[C-]", 0, 1, "from the coordinates: 1 of 1 record"),
    ("cyclopropenone.xyz", {}, "O=c1c(O)c1O", 0, 1, None),
    ("qm9_layout.xyz", {}, "CO", 0, 1, "zero-point"),
    ("five_columns.xyz", {}, "CCO", 0, 1, None),
    ("odd_electron_metal.sdf", {"multiplicity": 2}, "O.[Cu+2]", 2, 2, None),
    ("other_energy_key.xyz", {}, "CO", 0, 1, "'dft_energy', 'dft_forces'"),
]


@pytest.mark.parametrize(("name", "options", "smiles", "charge", "multiplicity", "note"), RIGHT)
def test_it_is_read_as_meant(name, options, smiles, charge, multiplicity, note):
    loaded = load(INPUTS / name, **options)
    (start,) = (conformer.start for conformer in loaded.conformers)
    assert structure(start) == canonical(smiles)
    assert (start.charge, start.multiplicity) == (charge, multiplicity)
    assert note in " ".join(loaded.notes) if note else not loaded.notes


def test_a_flag_against_a_radical_is_a_conflict():
    message = refusal(INPUTS / "anion_as_radical.sdf", charge=-1)
    assert "--charge gives -1" in message and "a radical of charge 0" in message


def test_a_metal_with_the_right_charge_is_asked_for_its_multiplicity():
    message = refusal(INPUTS / "odd_electron_metal.sdf")
    assert "--multiplicity" in message and "--charge" not in message


@pytest.mark.parametrize("name", ["singlet_carbene.sdf", "singlet_carbene.csv"])
def test_the_singlet_carbene_relaxes_to_the_singlets_energy(tmp_path, name):
    record = optbench.dataset_build(INPUTS / name, tmp_path / "a.db", level="gfn2-xtb", workers=1)
    (conformer,) = load(tmp_path / "a.db").conformers
    assert record["n"] == conformer.start.multiplicity == 1
    assert conformer.optimal_energy / HARTREE == pytest.approx(-11.48553, abs=1e-5)


def test_orcas_separator_divides_frames():
    first, second = load(INPUTS / "orca_separator.xyz").conformers
    assert (first.start.positions[0, 0], second.start.positions[0, 0]) == (-0.351223, -0.383223)


def test_protomers_under_one_title_are_numbered_as_molecules_of_their_own(tmp_path):
    loaded = load(tmp_path / "a.sdf", (INPUTS / "one_title.sdf").read_text() * 2)
    assert [(c.id, c.molecule, c.start.charge) for c in loaded.conformers] == [
        ("ligand1", "ligand1", 0),
        ("ligand1_2", "ligand1_2", 1),
        ("ligand1_3", "ligand1", 0),
        ("ligand1_4", "ligand1_2", 1),
    ]
    assert "protomers" in loaded.notes[0]


def test_qm9_files_may_be_joined(tmp_path):
    text = (INPUTS / "qm9_layout.xyz").read_text()
    loaded = load(tmp_path / "a.xyz", text + text.replace("gdb 1", "gdb 2"))
    assert [c.id for c in loaded.conformers] == ["gdb_1", "gdb_2"]
