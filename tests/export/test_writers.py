from dataclasses import replace

import ase.db
import ase.io
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from rdkit import Chem

from optbench.errors import InputError
from optbench.export.writers import ExportRecord, check_target, write_records
from tests.support import embed

ACETATE = embed("CC(=O)[O-]")
SUFFIXES = [".sdf", ".xyz", ".extxyz", ".db", ".traj"]


def written(folder, suffix, keys, geometry=ACETATE, title="a title"):
    path = folder / f"out{suffix}"
    write_records(path, [ExportRecord(title, geometry, keys)] * 2)
    return path


@pytest.mark.quick
def test_an_sdf_has_bonds_charges_and_scores(tmp_path):
    mols = list(Chem.SDMolSupplier(written(tmp_path, ".sdf", {"pct": 91.5}), removeHs=False))
    assert [Chem.MolToSmiles(Chem.RemoveHs(mol)) for mol in mols] == ["CC(=O)[O-]"] * 2
    assert (mols[0].GetProp("_Name"), mols[0].GetDoubleProp("pct")) == ("a title", 91.5)
    assert mols[0].GetConformer().GetPositions() == pytest.approx(ACETATE.positions, abs=1e-4)


def test_an_sdf_invents_no_bond_orders(tmp_path):
    path = written(tmp_path, ".sdf", {}, replace(ACETATE, mapped_smiles=None))
    mol = next(Chem.SDMolSupplier(path, removeHs=False))
    assert (mol.GetNumAtoms(), mol.GetNumBonds(), mol.GetIntProp("charge")) == (7, 0, -1)


@pytest.mark.parametrize("text", ["$$$$", "x\n$$$$\ny", "x\n\n>  <pct>\n0", "M  END"])
def test_text_cannot_end_an_sdf_record_or_add_a_field(tmp_path, text):
    path = written(tmp_path, ".sdf", {"pct": 1.0, "note": text, "a>\nb": 2}, title=text)
    mols = list(Chem.SDMolSupplier(path))
    assert [(mol.GetDoubleProp("pct"), mol.GetIntProp("a__b")) for mol in mols] == [(1.0, 2)] * 2
    assert mols[1].GetProp("note").split() == text.split()


@pytest.mark.parametrize("suffix", SUFFIXES[1:])
@pytest.mark.quick
def test_ase_reads_positions_and_charge(tmp_path, suffix):
    frames = ase.io.read(written(tmp_path, suffix, {"pct": 91.5}), ":")
    assert len(frames) == 2
    assert np.allclose(frames[1].positions, ACETATE.positions, atol=1e-7)
    assert frames[1].get_initial_charges().sum() == -1


@given(text=st.text(st.characters(codec="utf-8"), max_size=12))
@example(text="331314_2")
@example(text="C/C=C\\C")
@example(text='a" pct="0')
@example(text="T")
@example(text="1 2 3")
@example(text="_JSON [")
@example(text="it's {a} [b]\n")
def test_text_comes_back_from_extended_xyz_as_it_was(tmp_path_factory, text):
    path = written(tmp_path_factory.mktemp("xyz"), ".xyz", {"pct": 1.5, "note": text})
    info = ase.io.read(path).info
    assert (info["pct"], info["note"]) == (1.5, text)


def test_a_database_takes_keys_that_ase_would_refuse(tmp_path):
    keys = {"pct": 1.5, "energy": 3.0, "my key": "x", "conformer": "331314_2", "IC50": 4}
    row = ase.db.connect(written(tmp_path, ".db", keys)).get(1)
    assert (row.pct, row.input_energy, row.my_key, row.IC50) == (1.5, 3.0, "x", 4)
    assert row.data["conformer"] == "331314_2"


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.quick
def test_only_an_earlier_export_may_be_overwritten(tmp_path, suffix):
    path = written(tmp_path, suffix, {})
    check_target(path)
    path.unlink()
    ase.io.write(path, ase.Atoms("H"), format="xyz" if suffix == ".sdf" else None)
    with pytest.raises(InputError, match="not an earlier export"):
        check_target(path)


def test_an_unknown_suffix_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"\.sdf, \.xyz"):
        check_target(tmp_path / "out.pdb")
