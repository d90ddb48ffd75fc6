"""References at several levels in one set, and `--level own`."""

import json
import shutil

import ase.db
import numpy as np
import pytest

import optbench as api
from optbench.build.sets import trajectories_of
from optbench.datasets.added_levels import level_file
from optbench.errors import InputError
from optbench.files import sha256_of
from tests.support import ROOT

ADDED, ABSENT = "pbe/sto-3g", "b3lyp/sto-3g"
FAST = {"workers": 1, "fmax": 0.01}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A set at xTB's level, to which a cheap DFT level has been added."""
    folder = tmp_path_factory.mktemp("levels")
    (folder / "in.smi").write_text("O water\nC=O formaldehyde\n")
    path = folder / "mine.db"
    api.dataset_build(folder / "in.smi", path, level="gfn2-xtb", workers=1)
    before = sha256_of(path)
    record = api.dataset_build(path, path, level=ADDED, workers=1)
    assert (record["level"], record["n"], sha256_of(path)) == (ADDED, 2, before)
    return path


@pytest.fixture
def copy(built, tmp_path):
    return shutil.copytree(built.parent, tmp_path / "copy") / built.name


def card(folder, name, level):
    factory = json.dumps(f"{ROOT}/tests/broken_calculators.py:sound")
    (path := folder / f"{name}.toml").write_text(f'factory = {factory}\nlevel = "{level}"')
    return path


def test_an_added_level_keeps_the_starts_and_relaxes_from_the_references(built):
    folder = built.parent / "mine_levels"
    first, added = (ase.db.connect(p).select() for p in (built, folder / "pbe_sto-3g.db"))
    frames = ase.db.connect(folder / "pbe_sto-3g_trajectories.db")
    for old, new in zip(first, added, strict=True):
        assert np.array_equal(old.positions, new.positions) and old.name == new.name
        second = frames.get(name=old.name, iteration=1)
        assert np.array_equal(second.positions, old.data["optimal_positions"])


def test_level_picks_the_added_references_which_are_that_levels_minima(built, tmp_path):
    (run,) = api.run("pyscf", built, level="PBE/STO-3G", out=tmp_path, **FAST)
    assert (run.data.name, run.data.level, run.oracle.engine) == ("mine", ADDED, "pyscf")
    figures = api.run_metrics(run)
    assert figures["residual_kcal"] == pytest.approx(0, abs=0.01) and figures["rmsd_mean"] < 0.005
    (still,) = api.run("mmff", built, level=ADDED, out=tmp_path, steps=0, workers=1)
    for outcome in still.outcomes:
        assert outcome.score.energy == pytest.approx(outcome.conformer.energy, abs=run.oracle.error)


def test_without_references_the_starts_are_used_as_with_energy_unit_ignore(built, tmp_path, capfd):
    (run,) = api.run("mmff", built, level=ABSENT, out=tmp_path, **FAST)
    said = " ".join(capfd.readouterr().err.split())
    assert f"references at gfn2-xtb, {ADDED}, and none at {ABSENT}" in said
    figures = api.run_metrics(run)
    assert figures["pct_T"] is figures["rmsd_mean"] is None and figures["pct_div"] is not None
    (same,) = api.run("mmff", built, level=ABSENT, energy_unit="ignore", out=tmp_path, **FAST)
    assert same.id == run.id


def test_level_own_scores_each_calculator_at_its_card_and_shows_one_table(built, tmp_path):
    cards = card(tmp_path, "trained", ADDED), card(tmp_path, "foreign", "PBE0+MBD")
    runs = api.run([*cards, "mmff"], built, level="own", out=tmp_path, **FAST)
    levels = {run.calculator.name: run.data.level for run in runs}
    assert levels == {"trained": ADDED, "foreign": "gfn2-xtb", "mmff": "gfn2-xtb"}
    report = json.loads(api.report(tmp_path, format="json"))
    assert sorted(report["own_levels"][0]["runs"]) == sorted(run.id for run in runs)
    assert not report["warnings"]
    for format in ("table", "md", "html", "latex"):
        assert "how well a model learned" in " ".join(api.report(tmp_path, format=format).split())
    assert f"| trained | {ADDED} |" in api.report(tmp_path, format="md")
    lines = api.report(tmp_path, format="table").splitlines()
    place = next(i for i, line in enumerate(lines) if line.startswith("trained"))
    assert lines[place].split()[1] + lines[place + 1].split()[0] == ADDED
    assert lines[place].split()[1].endswith("/")

    (foreign,) = api.run(cards[0], built, out=tmp_path, **FAST)
    report = json.loads(api.report(tmp_path, format="json"))
    assert foreign.id not in report["own_levels"][0]["runs"]
    assert {"trained-at-other-level", "groups-differ"} <= {n["code"] for n in report["notices"]}


def test_level_own_never_takes_a_files_energies_for_another_levels(tmp_path):
    (data := tmp_path / "h2.xyz").write_text("2\nenergy=-31.7\nH 0 0 0\nH 0 0 0.8\n")
    with pytest.raises(InputError, match="states no level"):
        api.run(card(tmp_path, "a", ADDED), data, level="own", energy_unit="ev", out=tmp_path)


@pytest.mark.parametrize("task", ["minima", "energies"])
def test_level_own_is_refused_where_a_set_has_one_level(task, built, tmp_path):
    with pytest.raises(InputError, match="Drop --level own"):
        api.run("mmff", built, level="own", task=task, out=tmp_path)


def test_a_level_of_another_version_of_the_set_is_refused(copy, tmp_path):
    ase.db.connect(copy).delete([2])
    with pytest.raises(InputError, match="another version of that set"):
        api.run("mmff", copy, level=ADDED, out=tmp_path)


def test_a_level_that_lacks_conformers_warns_and_the_first_cannot_be_added(copy, tmp_path):
    with pytest.raises(InputError, match="at gfn2-xtb already"):
        api.dataset_build(copy, copy, level="gfn2-xtb")
    api.dataset_build(copy, copy, level="blyp/sto-3g", limit=1, workers=1)
    (run,) = api.run("mmff", copy, level="blyp/sto-3g", oracle="none", out=tmp_path, **FAST)
    assert "Only 1 of the set's 2 conformers" in run.set_warnings[0]
    assert api.dataset_build(copy, copy, level="blyp/sto-3g", workers=1)["n"] == 2
    with pytest.raises(InputError, match="To add the level anew, remove"):
        api.dataset_build(copy, copy, level="blyp/sto-3g", limit=1)


def test_a_level_can_be_relaxed_from_an_added_one(copy, tmp_path):
    near, level = level_file(copy, ADDED), "blyp/sto-3g"
    with pytest.raises(InputError, match=f"at {ADDED} already"):
        api.dataset_build(near, copy, level=ADDED)
    record = api.dataset_build(near, copy, level=level, workers=1)
    assert (record["relaxed_from"], record["added_to"]) == (ADDED, sha256_of(copy))
    frames = ase.db.connect(trajectories_of(level_file(copy, level)))
    for old in ase.db.connect(near).select():
        first, second = (frames.get(name=old.name, iteration=step) for step in (0, 1))
        assert np.array_equal(first.positions, old.positions)
        assert np.array_equal(second.positions, old.data["optimal_positions"])
    (run,) = api.run("pyscf", copy, level=level, out=tmp_path, **FAST)
    assert [o.conformer.id for o in run.outcomes] == ["water_0", "formaldehyde_0"]
    assert api.run_metrics(run)["residual_kcal"] == pytest.approx(0, abs=0.01)
    with pytest.raises(InputError, match="other input or options"):
        api.dataset_build(copy, copy, level=level, workers=1)
