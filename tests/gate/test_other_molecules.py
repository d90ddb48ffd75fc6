"""A model that returns the mirror image, through the real commands."""

import json
from pathlib import Path

import ase.db
import ase.io
import pytest
from rdkit import Chem

import optbench as api
from optbench.gate.baseline_file import read_baseline
from tests.support import optbench

INPUTS = Path(__file__).with_name("inputs")
MIRROR = f"{INPUTS / 'mirror.py'}:Mirror"
START = Chem.MolToSmiles(Chem.MolFromMolFile(str(INPUTS / "stereo_flip.sdf")))
IMAGE = Chem.CanonSmiles(START.replace("@@", "@") if "@@" in START else START.replace("@", "@@"))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mirror")
    common = {"level": "gfn2-xtb", "steps": 60, "workers": 1, "keep_trajectories": True}
    api.run([MIRROR, "mmff"], INPUTS / "stereo_flip.sdf", out=folder, **common)
    return folder


def test_the_report_flags_it(folder):
    runs = json.loads(api.report(folder, format="json"))["runs"]
    flags = {r["calculator"] == "mmff": r for r in runs}
    assert [flags[good]["n_stereo_changed"] for good in (True, False)] == [0, 1]
    (conformer,) = flags[False]["conformers"]
    assert (conformer["stereo_changed"], conformer["bonds_changed"]) == (True, False)
    assert "1 conformer ended as another stereoisomer" in api.report(folder, format="md")
    assert "its stereochemistry changed" in api.report(folder, format="html")


def test_the_gate_fails_until_it_is_allowed_or_accepted(folder, tmp_path):
    baseline = tmp_path / "baseline.json"
    api.baseline(folder, output=baseline, calc="mmff")
    loose = ("--tolerance", "energy_drop_kcal=inf", "--tolerance", "pct_div=inf")
    check = ("check", "--baseline", baseline, "--calc", MIRROR, "--workers", 1, *loose)
    said = " ".join(optbench(*check, expect=1).stdout.split())
    assert "FAILED: n_stereo_changed. The stereochemistry of 1 conformer newly changed" in said
    optbench(*check, "--tolerance", "n_stereo_changed=inf")
    assert "add --new-baseline" in optbench(*check, "--accept", expect=2).stderr
    optbench(*check, "--accept", "--new-baseline", baseline)
    assert api.check(baseline, MIRROR, workers=1)

    document = json.loads(baseline.read_text()) | {"format_version": 1}
    assert document["conformers"][0]["terminal"].pop("stereo_changed")
    baseline.write_text(json.dumps(document))
    assert read_baseline(baseline).outcomes[0].relaxation.stereo_changed


def smiles_in(path):
    if path.suffix == ".sdf":
        mols = Chem.SDMolSupplier(path, sanitize=False)
        return [mol.GetPropsAsDict().get("smiles") for mol in mols]
    if path.suffix == ".db":
        return [row.get("smiles") for row in ase.db.connect(path).select()]
    return [atoms.info.get("smiles") for atoms in ase.io.read(path, ":")]


@pytest.mark.parametrize("suffix", [".sdf", ".xyz", ".db", ".traj"])
def test_it_is_exported_under_its_own_smiles(folder, tmp_path, suffix):
    output = tmp_path / f"out{suffix}"
    (run,) = (r.id for r in api.load_runs(folder) if r.calculator.name != "mmff")
    api.export(folder, output=output, run=run)
    assert list(map(Chem.CanonSmiles, smiles_in(output))) == [START, IMAGE]
    api.export(folder, output=output, run=run, paths=True)
    first, *_, last = smiles_in(output)
    assert (first, last) == (START, IMAGE)


def test_training_data_holds_it_as_another_molecule(folder, tmp_path):
    api.export(folder, output=tmp_path / "train.db", dft_forces=True, workers=1)
    rows = list(ase.db.connect(tmp_path / "train.db").select())
    assert {row.smiles for row in rows} == {START, IMAGE}
    assert len({row.moses_id for row in rows}) == 2
