"""Small files that were once misread or refused, each made after a public bug report."""

from pathlib import Path

import pytest

import optbench
from optbench.errors import InputError
from optbench.units import HARTREE
from tests.datasets.samples import canonical, frame, load, mol2, pdb, refusal, structure, told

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
    ("pc9_layout.xyz", {}, "CO", 0, 1, "under the tag 'PubChemQS'"),
    ("element_cut.pdb", {}, "CSC", 0, 1, "named 'SE2', as if it were Se, and its element is S"),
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
    assert "ids-numbered.protomers" in told(loaded.notes)


def test_qm9_files_may_be_joined(tmp_path):
    text = (INPUTS / "qm9_layout.xyz").read_text()
    loaded = load(tmp_path / "a.xyz", text + text.replace("gdb 1", "gdb 2"))
    assert [c.id for c in loaded.conformers] == ["gdb_1", "gdb_2"]


def test_qm9s_layout_may_have_any_tag(tmp_path):
    text = (INPUTS / "pc9_layout.xyz").read_text()
    loaded = load(tmp_path / "a.xyz", text + text.replace("PubChemQS 7", "mine 8") + frame("O"))
    assert [(c.id, c.energy) for c in loaded.conformers] == [
        ("PubChemQS_7", None),
        ("mine_8", None),
        ("H2O_3", None),
    ]
    assert "more than the 5 atoms" in refusal(tmp_path / "b.xyz", "5" + text[1:])


@pytest.mark.parametrize(
    ("name", "level", "unit"),
    [
        ("goat_ensemble.xyz", "gfn2-xtb", "hartree"),
        ("relative_energies.xyz", "b3lyp-d3bj/dzvp", "kcal/mol"),
    ],
)
def test_an_ensemble_gives_its_dde(tmp_path, name, level, unit):
    options = {"level": level, "energy_unit": unit, "minima": True, "oracle": "none", "workers": 1}
    (run,) = optbench.run("mmff", INPUTS / name, out=tmp_path, **options)
    assert optbench.run_metrics(run)["dde_mae_kcal"] == pytest.approx(0.12, abs=0.005)


def test_relative_energies_are_never_set_against_an_oracles(tmp_path):
    options = {"level": "gfn2-xtb", "energy_unit": "kcal/mol", "minima": True, "workers": 1}
    with pytest.raises(InputError, match=r"relative|does not reproduce"):
        optbench.run("mmff", INPUTS / "relative_energies.xyz", out=tmp_path, **options)


@pytest.mark.parametrize(
    "comment",
    [
        "-76.3 converged=true",
        "  -76.3  0.3333 !CONF1",
        "-76.3 frame 0 xyz file generated by TeraChem",
        "-76.3 Eh",
        "Iteration 3 Energy -76.3",
        "SCF done: -76.3",
        "E -76.3",
        "0.5 energy=-76.3",
    ],
)
def test_an_energy_may_stand_in_a_comments_free_text(tmp_path, comment):
    loaded = load(tmp_path / "a.xyz", frame("O", comment), energy_unit="hartree")
    assert loaded.conformers[0].energy == -76.3 * HARTREE
    assert load(tmp_path / "a.xyz").conformers[0].energy is None


@pytest.mark.parametrize("comment", ["1.5 ps", "10.0 10.0 10.0", "free-energy=-3.0", "-1.2.3 x"])
def test_other_numbers_in_a_comment_are_no_energy(tmp_path, comment):
    loaded = load(tmp_path / "a.xyz", frame("O", comment), energy_unit="hartree")
    assert loaded.conformers[0].energy is None


@pytest.mark.parametrize("comment", ["0.5 kJ/mol", "Energy = 0.5 kJ/mol", "energy: 0.5 (kJ/mol)"])
def test_a_unit_in_a_comment_must_agree_with_the_flag(tmp_path, comment):
    message = refusal(tmp_path / "a.xyz", frame("O", comment), energy_unit="kcal/mol")
    assert "states the unit kj/mol" in message


@pytest.mark.parametrize("options", [{}, {"charge": 0}, {"charge": 1}])
def test_a_cation_without_its_hydrogen_is_not_read_as_the_base(options):
    message = refusal(INPUTS / "cation_lacks_h.sdf", **options)
    assert "N4" in message and "is marked as a cation but lacks its hydrogen" in message
    assert "anion" not in message


def test_names_that_fit_their_elements_get_no_note(tmp_path):
    text = pdb("NCS").replace(" N1 ", " NE2").replace(" C1 ", " CA ").replace(" S1 ", " SG ")
    assert not load(tmp_path / "a.pdb", text.replace(" H1 ", "HG21")).notes
    (note,) = load(tmp_path / "a.mol2", mol2("CCF").replace("F3 ", "CL3")).notes
    assert "'CL3', as if it were Cl, and its element is F" in note


@pytest.mark.parametrize(
    ("head", "id"),
    [
        ("COMPND    MOL_ID: 1;\nCOMPND   2 MOLECULE: LYSOZYME;\nCOMPND  10 CHAIN: A;", "CH4O_1"),
        ("COMPND\tMOL_ID: 1;\nCOMPND\t2\tMOLECULE: A LONG\nCOMPND\t3\tNAME;", "CH4O_1"),
        ("COMPND    MOL_ID: 1;\nTITLE     wood alcohol\nTITLE    2 in water", "wood alcohol"),
        ("COMPND    MOLECULE: methanol", "methanol"),
        ("COMPND    887    ", "887"),
        ("TITLE     2 methanol", "2 methanol"),
    ],
)
def test_a_pdb_records_id_is_a_name_and_no_token(tmp_path, head, id):
    assert load(tmp_path / "a.pdb", f"{head}\n{pdb('CO')}").conformers[0].id == id


@pytest.mark.parametrize("name", ["methanol", "C:\\poses\\"])
def test_a_mol2_line_goes_on_after_a_backslash(tmp_path, name):
    text = mol2("CO", name)
    broken = text.replace(" C.3", " \\\n  C.3\\ \n").replace(" 6 5 0", " 6 \\\n5 0")
    broken = broken.replace("\n1 1 2 1", "\n1 1\\\n2 1").rstrip() + " \\\n"
    (whole,), (joined,) = (load(tmp_path / "a.mol2", each).conformers for each in (text, broken))
    assert (joined.id, joined.start.species) == (name, whole.start.species)
    assert (joined.start.positions == whole.start.positions).all()
