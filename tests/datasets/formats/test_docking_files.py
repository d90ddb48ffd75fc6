"""MOL2 and PDB, as docking programs and ligand databases write them."""

import re

import pytest
from rdkit import Chem

from optbench.chem.molecule import to_mol
from tests.datasets.samples import (
    canonical,
    geometry,
    load,
    mol2,
    pdb,
    record,
    refusal,
    structure,
    told,
)


def molecules(path, content=None, **options):
    return [structure(c.start) for c in load(path, content, **options).conformers]


def without(smiles, pattern):
    """Return a molecule without the hydrogens that a pattern's first atom matches."""
    mol = Chem.RWMol(to_mol(geometry(smiles)))
    for index, *_ in sorted(mol.GetSubstructMatches(Chem.MolFromSmarts(pattern)), reverse=True):
        mol.RemoveAtom(index)
    return mol.GetMol()


def atom_lines(smiles):
    return pdb(smiles, conect=False).removesuffix("END\n")


@pytest.mark.quick
def test_docks_poses_keep_their_scores_apart_from_references(tmp_path):
    pose = "##########  Name:  ZINC1\n##########  Total Energy:  {}\n\n" + mol2("CCO", "ZINC1")
    loaded = load(tmp_path / "a.mol2", pose.format(-31.5) + pose.format(-30.5))
    assert [(c.id, c.keys["dock_total_energy"], c.energy) for c in loaded.conformers] == [
        ("ZINC1", -31.5, None),
        ("ZINC1_2", -30.5, None),
    ]


def test_gaffs_types_are_not_metals(tmp_path):
    types = ["cl", *["ca"] * 4, "oh", "ca", "ca", "ha", "ha", "ho", "ha", "ha"]
    text = mol2("Clc1ccc(O)cc1", types=types)
    assert molecules(tmp_path / "a.mol2", text) == [canonical("Clc1ccc(O)cc1")]


@pytest.mark.parametrize("smiles", ["CC(=O)[O-]", "C[N+](=O)[O-]", "CS(C)(=O)=O", "c1ccncc1"])
@pytest.mark.parametrize("stated", [True, False])
def test_bonds_that_are_all_single_as_in_ambers_files_are_perceived(tmp_path, smiles, stated):
    text = mol2(smiles, charge=geometry(smiles).charge if stated else None)
    text = re.sub(r"(?m)^(\d+ \d+ \d+) \w+$", r"\1 1", text)
    assert molecules(tmp_path / "a.mol2", text) == [canonical(smiles)]


def test_sybyls_phosphate_and_lone_pairs(tmp_path):
    types = ["C.3", "O.3", "P.3", "O.co2", "O.co2", "O.co2", "H", "H", "H"]
    text = mol2("COP(=O)([O-])[O-]", charge=-2, types=types).replace(" 9 8 0", " 10 9 0")
    text = re.sub(r"(?m)^(\d 3 [456]) \d$", r"\1 ar", text) + "9 2 20 1\n"
    text = text.replace("@<TRIPOS>BOND", "20 LP1 9.0 9.0 9.0 LP 1 LIG 0.0\n@<TRIPOS>BOND")
    assert molecules(tmp_path / "a.mol2", text) == [canonical("COP(=O)([O-])[O-]")]


def test_partial_charges_that_miss_an_ions_charge_are_named(tmp_path):
    loaded = load(tmp_path / "a.mol2", mol2("C[NH3+]", charge=0))
    assert loaded.conformers[0].start.charge == 1
    charges = told(loaded.notes)["state-overruled.atoms"]
    assert (charges["unused"].value, charges["used"].value) == (0, 1)


@pytest.mark.parametrize("name", ["a.mol2", "a.pdb"])
@pytest.mark.parametrize("lost", ["[#1]", "[#1][#6]", "[#1][#8]"], ids=["all", "apolar", "polar"])
def test_missing_hydrogens_are_named(tmp_path, name, lost):
    mol = without("OCC(C)O", lost)
    assert "hydrogens are missing" in refusal(
        tmp_path / name, (pdb if "pdb" in name else mol2)(mol)
    )


def test_a_metal_does_not_hide_missing_hydrogens(tmp_path):
    zinc = "HETATM   99 ZN    ZN     2      10.000  10.000  10.000  1.00  0.00          ZN\n"
    text = zinc + pdb(without("CCO", "[#1]"), conect=False)
    assert "hydrogens are missing" in refusal(tmp_path / "a.pdb", text)


@pytest.mark.quick
def test_models_share_a_title_and_keep_vinas_score(tmp_path):
    model = "MODEL {}\nREMARK VINA RESULT:   {}  0.000  0.000\n" + atom_lines("CC=O") + "ENDMDL\n"
    text = (
        "COMPND    lig\n" + model.format(1, -7.5) + model.format(2, -7.1) + "CONECT    1    2\nEND"
    )
    found = [
        (c.id, c.smiles, c.keys["vina_score"]) for c in load(tmp_path / "a.pdb", text).conformers
    ]
    assert found == [("lig", "CC=O", -7.5), ("lig_2", "CC=O", -7.1)]


def test_names_give_the_elements_where_their_column_is_empty(tmp_path):
    names = ["CL1", "CA", "NA", "HG1", "1HO", "HE21", "HO"]
    text = "".join(
        f"{line[:12]}{name:4}{line[16:54]}\n"
        for line, name in zip(atom_lines("ClCN").splitlines(), names, strict=True)
    )
    assert molecules(tmp_path / "a.pdb", text) == ["NCCl"]


def test_only_the_first_of_alternate_locations_is_read(tmp_path):
    first, *rest = atom_lines("CO").splitlines(keepends=True)
    text = "".join([f"{first[:16]}A{first[17:]}", f"{first[:16]}B{first[17:]}", *rest])
    loaded = load(tmp_path / "a.pdb", text)
    assert loaded.conformers[0].smiles == "CO" and "records-left-out.sites" in told(loaded.notes)


def test_a_folder_reads_them_only_if_it_has_no_other_molecules(tmp_path):
    (tmp_path / "one.mol2").write_text(mol2("O", "LIG"))
    (tmp_path / "several.mol2").write_text(mol2("N", "x") + mol2("C", "y"))
    (tmp_path / "two.pdb").write_text(pdb("CO"))
    assert [c.id for c in load(tmp_path).conformers] == ["one", "x", "y", "two"]
    alone = load(tmp_path / "ligand.sdf", record("CN"))
    assert load(tmp_path).info.sha256 == alone.info.sha256
    assert "files-unread.docking" in told(load(tmp_path).notes)
