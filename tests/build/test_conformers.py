"""`dataset build --task minima`, and the runs, reports and exports of such a set."""

import json

import ase.db
import ase.io
import numpy as np
import pytest
from rdkit import Chem
from rdkit.Chem import rdMolTransforms

import optbench as api
from optbench.build import conformer_search
from optbench.build.conformer_search import rotors_of
from optbench.build.distinct import DistinctMinima
from optbench.build.isomers import with_stated_isomers
from optbench.chem.embedding import embed_one
from optbench.chem.molecule import to_atoms, to_mol
from optbench.datasets.file_record import SmilesRecord
from optbench.errors import InputError
from optbench.units import HARTREE, KCAL_PER_MOL

XTB = {"task": "minima", "level": "gfn2-xtb", "workers": 1}


def turned(geometry, atoms, angle):
    conformer = (mol := to_mol(geometry)).GetConformer()
    rdMolTransforms.SetDihedralDeg(conformer, *atoms, angle)
    return mol.GetConformer().GetPositions()


def only_run(folder):
    return json.loads(api.report(folder, format="json"))["runs"][0]


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("conformers")
    lines = "CCCC butane", "CCO ethanol", "OCC alcohol", "CC(O)F open", "[NH3+]CC(=O)[O-] glycine"
    (folder / "a.smi").write_text("\n".join(lines))
    return folder / "a.db", api.dataset_build(folder / "a.smi", folder / "a.db", **XTB)


def test_each_conformer_is_there_once_and_the_lowest_first(built):
    rows = list(ase.db.connect(built[0]).select())
    for name, atoms in (("butane", (0, 1, 2, 3)), ("ethanol", (0, 1, 2, 8))):
        own = [row for row in rows if row.name == name]
        angles = [abs((row.toatoms().get_dihedral(*atoms) + 180) % 360 - 180) for row in own]
        assert sorted(angles) == pytest.approx([65, 180], abs=12)
        assert own[0].data["energy"][0] < own[1].data["energy"][0]
    assert max(abs(row.data["forces"]).max() for row in rows) < 1e-3


def test_what_was_chosen_joined_or_left_out_is_named(built):
    path, record = built
    assert record["same_molecule"] == {"alcohol": "ethanol"}
    assert record["bonds_changed"] == ["glycine, candidate 1"] and [*record["failed"]] == [
        "glycine"
    ]
    stated = record["isomers_chosen"]["open"]
    assert "@" in stated and {row.smiles for row in ase.db.connect(path).select(name="open")} == {
        stated
    }


def test_a_run_needs_no_flag_and_no_oracle(built, tmp_path):
    (run,) = api.run("xtb", built[0], out=tmp_path, workers=1, fmax=0.01)
    assert (run.task, run.oracle) == ("minima", None)
    assert {each.conformer.molecule for each in run.outcomes} == {"butane", "ethanol", "open"}
    figures = only_run(tmp_path)
    assert figures["dde_mae_kcal"] < 0.01 and figures["pct_merged"] == 0
    assert [n["code"] for n in figures["notices"] if n["severity"] != "detail"] == ["not-moved"]


def test_a_conformer_that_ends_on_the_mirror_image_of_another_is_merged(tmp_path):
    start, frames = embed_one("CCCC", 1), []
    for angle, energy in ((65, 0.0), (-80, 1.0)):
        frames.append(to_atoms(start.moved_to(turned(start, (0, 1, 2, 3), angle))))
        frames[-1].info = {"energy": energy}
    ase.io.write(tmp_path / "a.xyz", frames)
    options = {"task": "minima", "oracle": "none", "energy_unit": "kcal/mol", "workers": 1}
    api.run("mmff", tmp_path / "a.xyz", out=tmp_path, **options)
    figures = only_run(tmp_path)
    assert figures["pct_merged"] == figures["pct_lowest_kept"] == 100


@pytest.mark.parametrize("task", ["minima", "energies"])
def test_an_exported_conformer_has_its_name_and_relative_energies(built, tmp_path, task):
    api.run("mmff", built[0], task=task, out=tmp_path, workers=1)
    api.export(tmp_path, output=tmp_path / "a.sdf", conformer="butane_1")
    mol = next(iter(Chem.SDMolSupplier(str(tmp_path / "a.sdf"))))
    anti, gauche = (row.data["energy"][0] for row in ase.db.connect(built[0]).select(name="butane"))
    assert mol.GetProp("_Name").startswith("butane_1") and mol.GetProp("molecule") == "butane"
    reference = (gauche - anti) * HARTREE / KCAL_PER_MOL
    assert mol.GetDoubleProp("relative_reference_kcal") == pytest.approx(reference)
    # MMFF94's gauche butane lies 0.78 kcal/mol above anti.
    margin = 0.01 if task == "minima" else 0.3
    assert mol.GetDoubleProp("relative_energy_kcal") == pytest.approx(0.78, abs=margin)


def test_structures_in_any_order_of_atoms_are_one_molecule_at_two_levels(tmp_path):
    start = embed_one("OCF", 1)
    frames = [to_atoms(start), to_atoms(start)[::-1]]
    for frame in frames:
        frame.info = {"name": "mine", "scan": "old"}
    ase.io.write(tmp_path / "a.xyz", frames)
    levels = {"level": "pbe/sto-3g", "geometry_level": "gfn2-xtb", "conformers": 1}
    levels["frequencies"] = True
    record = api.dataset_build(tmp_path / "a.xyz", tmp_path / "a.db", **XTB | levels)
    (row,) = ase.db.connect(tmp_path / "a.db").select()
    assert record["n"] == 1 and "scan" not in row and row.data["energy"][0] < -200
    assert len(row.data["frequencies"]) == 12 and min(row.data["frequencies"]) > 0
    with pytest.raises(InputError, match="--geometry-level"):
        api.run("mmff", tmp_path / "a.db", oracle="pyscf", out=tmp_path / "runs")
    api.run("mmff", tmp_path / "a.db", out=tmp_path / "runs", workers=1)
    assert "minima-of-another-level" in [n["code"] for n in only_run(tmp_path / "runs")["notices"]]


def test_a_search_with_room_turns_the_higher_conformers_too(monkeypatch):
    monkeypatch.setattr(conformer_search, "SAMPLES_PER_TORSION", 0)
    monkeypatch.setattr(conformer_search, "PARENTS", 0)
    start = embed_one("CCO", 1)
    *_, found = conformer_search.search(start, 3, 0)
    cosines = [np.cos(np.radians(to_atoms(each).get_dihedral(0, 1, 2, 8))) for each in found]
    assert sorted(cosines) == pytest.approx([-1, 0.5], abs=0.2)


def test_an_imine_whose_forms_are_conformers_is_stored_as_neither():
    records = [SmilesRecord("E", "E", "[H]/N=C/C"), SmilesRecord("oxime", "oxime", "C/C=N/O")]
    assert [each.smiles for each in with_stated_isomers(records, {}, {})] == ["CC=N", "C/C=N/O"]


def test_mirror_images_symmetry_copies_and_methyl_turns_count_once():
    start = embed_one("CCO", 1)
    gauche = turned(start, (0, 1, 2, 8), 60)
    methyl = turned(start.moved_to(gauche), (2, 1, 0, 3), 0)
    minima, step = DistinctMinima(start), 0.3 * KCAL_PER_MOL
    assert minima.add(0.0, gauche) == minima.add(0.0, -gauche) == minima.add(step, methyl) == 0
    assert minima.add(step, turned(start, (0, 1, 2, 8), 180)) == 1
    ether = embed_one("CCOCC", 1)
    straight = ether.moved_to(turned(ether, (0, 1, 2, 3), 180))
    straight = ether.moved_to(turned(straight, (1, 2, 3, 4), 180))
    minima = DistinctMinima(ether)
    ends = turned(straight, (0, 1, 2, 3), 70), turned(straight, (1, 2, 3, 4), 70)
    assert [minima.add(0.0, each) for each in (*ends, straight.positions)] == [0, 0, 1]


@pytest.mark.parametrize(
    ("smiles", "mark"),
    [
        ("CC(N)C=O", "@"),
        ("CC=CC", "/"),
        ("CC1CCC(C)CC1", "@"),
        ("C[C@H](N)C=O", None),
        ("C/C=C\\C", None),
        ("CC(=N)N", None),
        ("COP(=O)(O)OCC", None),
    ],
)
def test_only_open_stereochemistry_is_stated(smiles, mark):
    findings = {}
    (found,) = with_stated_isomers([SmilesRecord("a", "a", smiles)], findings, {})
    assert findings == ({"isomers_chosen": {"a": found.smiles}} if mark else {})
    assert mark in found.smiles if mark else found.smiles == smiles


@pytest.mark.parametrize(
    ("smiles", "count"), [("CC(F)(F)F", 0), ("C/C=C/CO", 2), ("CC(=O)NC", 1), ("OC1CCCCC1", 1)]
)
def test_rotors_are_single_bonds_outside_rings_and_methyl_groups(smiles, count):
    start = embed_one(smiles, 1)
    rotors = rotors_of(start)
    assert len(rotors) == count
    for rotor in rotors:
        assert np.allclose(rotor.turned(rotor.turned(start.positions, 120), 240), start.positions)
