"""Wrong results that commit 6673b3f stored in `v3` open, say so, and are never used again.

`iodine` is xTB on hydrogen iodide at b3lyp-d3bj/dzvp, with its energies in `cache`; `iodide.db` was
built at that level, and `on-iodide` relaxes it. `saddle` has a strain that ends on a saddle point.
`pyscf` relaxed at the default level under `--level b3lyp/sto-3g`. `aimnet2` summed its energies in
float32. Never make one of them anew.
"""

import shutil
from pathlib import Path

import pytest

import optbench
from optbench.datasets.formats.ase_db import our_metadata
from optbench.units import HARTREE
from tests.runs.support import notices_in


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("v3"), tmp_path / "v3"))
    monkeypatch.setenv("OPTBENCH_CACHE", str(Path("cache").resolve()))


def test_wrong_scores_are_marked_and_computed_again_beside_the_old_run():
    (old,) = optbench.load_runs("iodine")
    assert notices_in("iodine")["corrected-level"].values["case"] == "scores"
    with pytest.raises(optbench.InputError, match="cannot be a baseline"):
        optbench.baseline("iodine", output="b.json")
    with pytest.raises(optbench.InputError, match="Its energies are wrong"):
        optbench.check("iodine.json")
    (new,) = optbench.score("iodine", workers=1)
    before, after = (run.outcomes[0].score for run in (old, new))
    assert not after.reused and not new.doubts and after.energy - before.energy > 10 * HARTREE
    assert [run.id for run in optbench.load_runs("iodine")] == [old.id, new.id]


def test_a_run_on_wrong_references_is_marked():
    assert "references" in [d.values["case"] for d in optbench.load_runs("on-iodide")[0].doubts]


def test_a_run_of_a_corrected_potential_is_marked():
    assert notices_in("aimnet2")["corrected-potential"].values["case"] == "aimnet2"


def test_an_old_strain_is_marked_until_it_is_measured_again():
    assert "strain-outdated" in notices_in("saddle")
    assert optbench.check("saddle.json", workers=1).warnings[0].code == "strain-outdated"
    (old,) = optbench.load_runs("saddle")
    (new,) = optbench.score("saddle", strain="relax", workers=1)
    strains = [optbench.run_metrics(run)["strain_kcal"] for run in (old, new)]
    assert strains == pytest.approx([3.17, 7.00], abs=0.01)
    assert "strain-outdated" not in notices_in("saddle")


def test_its_paths_export():
    (run,) = optbench.load_runs("saddle")
    count = optbench.export("saddle", output="paths.xyz", paths=True)
    assert count == run.outcomes[0].relaxation.steps + 1


def test_dft_as_the_calculator_follows_the_level_and_the_old_run_says_that_it_did_not():
    assert "pyscf ran at wb97x-d/def2-svp, and not at" in optbench.report("pyscf", format="md")
    options = {"level": "b3lyp/sto-3g", "steps": 1, "out": "pyscf", "workers": 1}
    (run,) = optbench.run("pyscf", "hydrogen.smi", **options)
    (outcome,) = run.outcomes
    assert run.calculator.level == "b3lyp/sto-3g" and len(optbench.load_runs("pyscf")) == 2
    assert outcome.relaxation.energy == pytest.approx(outcome.score.energy, abs=1e-4)


def test_an_unfinished_build_goes_on():
    optbench.dataset_build(
        "peroxide.smi", "unfinished.db", level="gfn2-xtb", conformers=1, workers=1
    )
    assert our_metadata(Path("unfinished.db"))["n"] == 1
    assert not Path("unfinished.db.work/optbench.sqlite").exists()
