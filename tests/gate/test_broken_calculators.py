"""No broken calculator outranks, or passes for, the one that it was made from."""

import csv
import io
import json

import ase.io
import pytest

import optbench as api
from tests.runs.support import write_set
from tests.support import ROOT, optbench
from tests.tasks.test_minima import minimum

FILE = ROOT / "tests/broken_calculators.py"
WRONG_FORCES = {
    "zero_forces": "Its forces are zero",
    "forces_in_hartree": "seem to be in Hartree/Å",
    "forces_per_bohr": "seem to be in eV/Bohr",
    "wrong_sign": "It seems to return the gradient",
    "constant_energy": "Check that its energy depends on the positions",
    "noisy": "between two calls at the same geometry",
}
BROKEN = [*WRONG_FORCES, "fails_on_large", "fails_on_lowest"]
QUICK = {"fmax": 0.02, "steps": 40, "workers": 1}


def calc(name):
    return f"{FILE}:{name}"


@pytest.fixture(scope="module")
def minima(tmp_path_factory):
    path = tmp_path_factory.mktemp("minima") / "minima.extxyz"
    frames = [minimum("CCCC", "anti", 180), minimum("CCCC", "gauche", 60), minimum("CO", "CO")]
    frames += [minimum("FCCF", "trans", 180), minimum("FCCF", "bent", 60)]
    ase.io.write(path, frames)
    return {"data": path, "minima": True, "level": "gfn2-xtb", "energy_unit": "ev"}


@pytest.fixture(scope="module", params=["relaxation with strain", "minima"])
def kind(request, tmp_path_factory, minima):
    """A folder with a run of each calculator, and the sound one's baseline."""
    folder = tmp_path_factory.mktemp("broken")
    if request.param == "minima":
        options, names = minima | {"oracle": "none"}, BROKEN
    else:
        data = write_set(folder / "set.db", ("CO", "CCO"))
        options, names = {"data": data, "strain": "estimate"}, BROKEN[:-1]
    api.run([calc(name) for name in (*names, "sound")], out=folder, **options, **QUICK)
    api.baseline(folder, output=folder / "sound.json", calc=calc("sound"))
    return folder, names


def test_the_sound_calculator_ranks_first_and_every_broken_one_is_marked(kind):
    folder, names = kind
    first, *others = json.loads(api.report(folder, format="json"))["runs"]
    assert first["calculator"].endswith(":sound") and first["warnings"] == []
    runs = {run["calculator"].partition(":")[2]: run for run in others}
    assert sorted(runs) == sorted(names)
    for name, run in runs.items():
        if name in WRONG_FORCES:
            assert WRONG_FORCES[name] in " ".join(run["warnings"])
        else:
            assert run["n_failed"] > 0 and (run["warnings"] or run["pct_div"] > 0)
    assert runs["zero_forces"]["n_not_moved"] == first["n"]
    if first["minima"]:
        assert runs["constant_energy"]["pct_lowest_kept"] == 0 < first["pct_lowest_kept"]
        assert runs["fails_on_large"]["rmsd_mean"] != first["rmsd_mean"]


def test_every_broken_calculator_fails_the_gate(kind):
    folder, names = kind
    assert api.check(folder / "sound.json", calc("sound"), workers=1)
    for name in names:
        found = api.check(folder / "sound.json", calc(name), workers=1)
        failed = {finding.metric for finding in found.findings if finding.failed}
        assert ("force_check" if name in WRONG_FORCES else "n_failed") in failed, name


def test_forces_that_are_only_near_the_slope_pass(minima, tmp_path):
    (run,) = api.run(calc("direct_forces"), out=tmp_path, oracle="none", **minima, **QUICK)
    assert run.force_problem is None and api.run_metrics(run)["n_not_moved"] == 0


def test_no_limit_is_met_by_failing_on_the_hard_molecule(minima, tmp_path):
    (run,) = api.run(calc("sound"), out=tmp_path, oracle="none", **minima, **QUICK)
    api.baseline(tmp_path, output=tmp_path / "b.json")
    (report,) = json.loads(api.report(tmp_path, format="json"))["runs"]
    errors = {c["id"]: abs(c["dde_kcal"]) for c in report["conformers"] if c["dde_kcal"]}
    assert errors["bent"] > 1 > errors["gauche"] and api.run_metrics(run)["dde_mae_kcal"] > 0.5
    limit = {"dde_mae_kcal": 0.5}
    assert not api.check(tmp_path / "b.json", calc("sound"), max=limit, workers=1)
    lenient = {"tolerance": {"pct_covered": 100, "pct_converged": 100}, "workers": 1}
    found = api.check(tmp_path / "b.json", calc("fails_on_lowest"), max=limit, **lenient)
    (failed,) = (finding for finding in found.findings if finding.failed)
    assert failed.after < limit["dde_mae_kcal"] and failed.blamed == ("bent",)
    assert (found.warnings[0].code, found.warnings[0].values["ids"]) == (
        "failures-left-out",
        ["trans"],
    )


@pytest.mark.parametrize("change", [{"steps": 0}, {"fmax": 100.0}, {"steps": 1}])
def test_stopping_early_is_no_gain_on_minima(minima, tmp_path, change):
    api.run("mmff", out=tmp_path, oracle="none", **minima, **QUICK)
    api.baseline(tmp_path, output=tmp_path / "b.json")
    found = api.check(tmp_path / "b.json", workers=1, **change)
    assert found.status == "failed"
    assert found.warnings[0].code == ("stopped-early" if change == {"steps": 1} else "not-moved")


def test_every_output_shows_a_runs_warnings(minima, tmp_path):
    options = minima | {"energy_unit": None, "oracle": "none"}
    api.run(calc("forces_in_hartree"), out=tmp_path, **options, **QUICK)
    phrases = "ASE", "slope"  # the assumed unit, and the wrong forces

    def shows_all(text):
        return all(phrase in text for phrase in phrases)

    for format in ("table", "json", "md", "latex", "html"):
        assert shows_all(api.report(tmp_path, format=format)), format
    (row,) = csv.DictReader(io.StringIO(api.report(tmp_path, format="csv")))
    assert shows_all(row["warnings"])
    assert shows_all(optbench("baseline", tmp_path, "--output", tmp_path / "b.json").stderr)
    files = {"junit": tmp_path / "gate.xml", "summary": tmp_path / "gate.md"}
    files["new_baseline"] = tmp_path / "next.json"
    allowed = {"force_check": 1}
    assert api.check(tmp_path / "b.json", calc("forces_in_hartree"), tolerance=allowed, **files)
    assert all(shows_all(path.read_text("utf-8")) for path in files.values())


def test_a_set_that_holds_no_minima_gives_no_baseline(minima, tmp_path):
    api.run("mmff", "demo", minima=True, oracle="none", limit=1, out=tmp_path / "forces", **QUICK)
    with pytest.raises(
        api.InputError, match=r"cannot be a baseline\. This set does not hold minima"
    ):
        api.baseline(tmp_path / "forces", output=tmp_path / "b.json")

    frames = ase.io.read(minima["data"], "2:")
    for atoms in frames:
        atoms.calc, atoms.positions = None, 1.03 * atoms.positions
    ase.io.write(tmp_path / "stretched.xyz", frames, format="xyz")
    options = {"minima": True, "level": "gfn2-xtb", "out": tmp_path / "energies"}
    (run,) = api.run("xtb", tmp_path / "stretched.xyz", **options, **QUICK)
    assert api.run_metrics(run)["n_below_reference"] == 3
    with pytest.raises(api.InputError, match="does not hold minima of gfn2-xtb: xtb ends up to"):
        api.baseline(tmp_path / "energies", output=tmp_path / "b.json")


def test_an_assumed_level_is_not_stated_as_fact(tmp_path):
    (tmp_path / "set.xyz").write_text("2\nenergy=-31.9\nH 0 0 0\nH 0 0 0.75\n")
    api.run("xtb", tmp_path / "set.xyz", energy_unit="ev", oracle="none", out=tmp_path, **QUICK)
    assert "wb97x-d/def2-svp (assumed)" in api.report(tmp_path).splitlines()[0]
