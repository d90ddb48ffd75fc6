import gzip
import re

import numpy as np
import pytest

from optbench.datasets.load import ReadOptions, read_inputs
from tests.datasets.samples import (
    MOLECULES,
    atoms,
    clean_files,
    extxyz,
    frame,
    geometry,
    load,
    mol2,
    pdb,
    record,
    refusal,
    structure,
    told,
)

SAVED_AS = {
    "clean": lambda text: text,
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "doubled line breaks": lambda text: text.replace("\n", "\r\r\n"),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "windows-1252": lambda text: text.encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "blank lines": lambda text: "\n\n" + text.replace("$$$$\n", "$$$$\n\n") + "\n \n",
    "tabs": lambda text: re.sub(" +", "\t", text),
    "trimmed": lambda text: re.sub("(?m)^ +", "", text),
    "trailing blanks": lambda text: text.replace("\n", "  \n"),
    "no terminator": lambda text: text.removesuffix("$$$$\n").rstrip(),
}
COORDINATES = ["v2000.sdf", "v3000.sdf", "plain.xyz", "ase.extxyz", "docked.mol2", "ligands.pdb"]


def assert_is_the_sample(loaded, name):
    assert [c.id for c in loaded.conformers] == list(MOLECULES)
    for conformer, smiles in zip(loaded.conformers, MOLECULES.values(), strict=True):
        assert structure(conformer.start) == conformer.smiles == smiles
        assert conformer.start.charge == geometry(smiles).charge
        assert conformer.keys == ({"split": "test"} if name.endswith(("sdf", "csv")) else {})
        if name in COORDINATES:
            step = 1e-3 if name.endswith("pdb") else 1e-4  # the last digit that the format has
            assert np.allclose(conformer.start.positions, geometry(smiles).positions, atol=step)


@pytest.mark.parametrize("how", SAVED_AS)
@pytest.mark.parametrize("name", [*COORDINATES, "list.smi", "table.csv"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, name, how):
    path = tmp_path / (name.upper() + ".GZ" * (how == "gzip"))
    loaded = load(path, SAVED_AS[how](clean_files()[name]))
    assert_is_the_sample(loaded, name)
    assert ("encoding-assumed" in told(loaded.notes)) == (how == "windows-1252")


@pytest.mark.quick
@pytest.mark.parametrize("chlorine", ["CL", "cl", "17"])
@pytest.mark.parametrize("name", COORDINATES[:5])
def test_symbols_may_be_in_any_case_or_numbers(tmp_path, name, chlorine):
    assert_is_the_sample(load(tmp_path / name, clean_files()[name].replace("Cl", chlorine)), name)


def test_another_code_page_can_be_named(tmp_path):
    loaded = load(tmp_path / "a.smi", "CCO этанол".encode("cp1251"), encoding="cp1251")
    assert loaded.conformers[0].id == "этанол"


@pytest.mark.quick
@pytest.mark.parametrize(
    "text",
    [
        "My SMILES, from 2024\n\nName;Smiles;logP\nethanol;CCO;-0,31\n;;\n",
        'sep=,\nlogP, canonical_smiles, Compound Name\n−0.31, "CCO", ethanol\n',
        "#SMILES\tID\tlogP\nCCO\tethanol\t-0.31",
    ],
)
def test_a_table_is_found_under_its_title_whatever_separates_it(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    (entry,) = read_inputs(tmp_path / "a.csv")
    assert (entry.id, entry.smiles, entry.keys) == ("ethanol", "CCO", {"logP": -0.31})


@pytest.mark.parametrize(
    "text",
    ["smiles name\nCCO ethyl alcohol", "# mine\nCCO\tethyl alcohol", "CCO,ethyl alcohol",
     "name\tsmiles\nethyl alcohol\tCCO", "My compounds\nSMILES Name\nCCO ethyl alcohol"],
)  # fmt: skip
def test_a_smi_file_may_have_a_header_and_remarks(tmp_path, text):
    (tmp_path / "a.smi").write_text(text)
    assert [(e.id, e.smiles) for e in read_inputs(tmp_path / "a.smi")] == [("ethyl alcohol", "CCO")]


def test_rdkits_smiles_files_keep_their_properties(tmp_path):
    (tmp_path / "a.smi").write_text("\n" * 60 + "SMILES Name split\nCCO ethanol test \n")
    (entry,) = read_inputs(tmp_path / "a.smi")
    assert (entry.id, entry.smiles, entry.keys) == ("ethanol", "CCO", {"split": "test"})


def test_a_name_that_speaks_of_smiles_is_no_header(tmp_path):
    (tmp_path / "a.smi").write_text("CCO a\nCCN smiles\nCCC CO\n")
    assert [entry.id for entry in read_inputs(tmp_path / "a.smi")] == ["a", "smiles", "CO"]


def test_the_user_chooses_between_smiles_columns(tmp_path):
    path = tmp_path / "a.csv"
    assert "--smiles-column" in refusal(path, "acid_smiles,base_smiles\nC(=O)O,CN\n")
    assert next(read_inputs(path, ReadOptions(smiles_column="Base_SMILES"))).smiles == "CN"


@pytest.mark.quick
@pytest.mark.parametrize(
    "text",
    [
        "Water\n3\n\nO 0 0 .1\nH .96 0 .1\nH -.24 .93 .1",
        "3\nO 0 0 .1\nH .96 0 .1\nH -.24 .93 .1",
        "3\n1 2 3 4\nO1 0 0 1D-1\nH1 .96 0 1*^-1\nH2 −.24 .93 .1 0.4",
        "3;;;\n;;;\nO;0;0;0,1\nH;0,96;0;0,1\nH;-0,24;0,93;0,1",
        "3\n\nO, 0, 0, .1\nH,.96,0,.1\nH -0,24 0,93 0,1",
    ],
)
def test_xyz_as_people_type_it(tmp_path, text):
    start = load(tmp_path / "a.xyz", text).conformers[0].start
    assert start.numbers.tolist() == [8, 1, 1]
    assert start.positions.tolist() == [[0, 0, 0.1], [0.96, 0, 0.1], [-0.24, 0.93, 0.1]]


def test_extended_xyz_keeps_its_keys_and_its_text(tmp_path):
    smiles = "F/C=C\\F"
    text = extxyz(atoms(smiles, name="12_0", smiles=smiles, note='a "b" c', step=3, good=True))
    (conformer,) = load(tmp_path / "a.xyz", text).conformers
    assert (conformer.id, conformer.smiles) == ("12_0", smiles)
    assert conformer.keys == {"note": 'a "b" c', "step": 3, "good": True}


WRONG = {
    "a.xyz": (lambda: frame("O") + frame("CO")[:-35], "record 2 at line 6: it ends after 5 of 6"),
    "b.xyz": (lambda: "2" + frame("O")[1:], "more than the 2 atoms"),
    "c.xyz": (lambda: frame("O").replace("O ", "Xx "), "'Xx' is not an element"),
    "d.xyz": (lambda: "1001\n\n", "1,001 atoms, and the limit is 1,000"),
    "e.xyz": (lambda: "1\n\nHe 0 nan 0", "NaN"),
    "f.xyz": (lambda: "", "is empty"),
    "g.xyz": (lambda: gzip.compress(frame("O").encode())[:-9], "truncated or damaged gzip"),
    "h.xyz": (lambda: b"\x89PNG\0\1" * 9, "not text"),
    "a.sdf": (lambda: record("CO")[:200], "truncated"),
    "b.sdf": (lambda: record("CO").replace("$$$$", "") + record("CN"), "no `$$$$`"),
    "c.sdf": (lambda: frame("O"), "no MOL block"),
    "d.sdf": (lambda: record("O", "", True).replace("COUNTS 3", "COUNTS 5000"), "limit is 1,000"),
    "e.sdf": (lambda: "\n\n\n  1  0  0 V2000\n" + "1" * 300, "is not an atom's line"),
    "f.sdf": (lambda: record("C[N+](=O)[O-]").split("M  CHG")[0], "it is truncated"),
    "a.smi": (lambda: "CCO a\nC1CC b", "line 2 (b): 'C1CC' is not a valid SMILES"),
    "b.smi": (lambda: "CC−O", "not a valid SMILES"),
    "c.smi": (lambda: "C" * 400, "1,202 atoms"),
    "d.smi": (lambda: "[Na+].[Cl-]", "several fragments"),
    "a.csv": (lambda: "a,b\n1,2", "no column called SMILES"),
    "b.csv": (lambda: 'smiles,name\nC,"a\nCC,b\n', "line 2: a quote is never closed"),
    "c.csv": (lambda: "smiles,name\nClCCCl,1,2-DCE", "3 cells under 2 headings"),
    "a.cif": (lambda: "ATOM", "Cannot tell what"),
    "a.pdb": (lambda: "ATOM", "is not an atom's line"),
    "b.pdb": (lambda: frame("O"), "has no ATOM or HETATM line"),
    "c.pdb": (lambda: pdb("O") + pdb("CCO", conect=False)[:-170], "it is truncated"),
    "a.mol2": (lambda: frame("O"), "has no @<TRIPOS>MOLECULE line"),
    "b.mol2": (lambda: mol2("CO")[:-9], "4 bonds and declares 5"),
    "c.mol2": (lambda: mol2("CO").replace("O.3", "Du"), "dummy atom"),
    "a.xlsx": (lambda: b"PK\3\4", "save a workbook as CSV"),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_file_is_refused_with_the_cause(tmp_path, name):
    content, cause = WRONG[name]
    assert cause in refusal(tmp_path / name, content())


def test_an_atom_beyond_the_count_is_not_taken_for_a_blank_comment(tmp_path):
    assert "more than the 5 atoms" in refusal(tmp_path / "a.xyz", "5" + frame("CO")[1:])
