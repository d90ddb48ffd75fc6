"""`--task energies`, through the real pipeline."""

import json
import shutil

import numpy as np
import pytest
from scipy import stats

import optbench as api
from optbench.report.formats import FORMATS
from optbench.units import HARTREE
from tests.gate.test_broken_calculators import BROKEN, calc
from tests.runs.support import notices_in
from tests.support import optbench
from tests.tasks.scans import OPTIONS, frame, mmff_kcal, scan, turned, write, write_scans

ENERGIES = OPTIONS | {"task": "energies"}
ANGLES = (0, 60, 120, 180)
ENERGY_ONLY = """
from ase.calculators.calculator import Calculator
import optbench

class Shifted(Calculator):
    implemented_properties = ("energy",)

    def calculate(self, atoms, *_):
        super().calculate(atoms)
        self.results = {"energy": atoms.get_distance(0, 3) + 1000.0 * len(atoms)}
"""


def runs_in(folder, **options):
    return json.loads(api.report(folder, format="json", **options))["runs"]


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    return write_scans(tmp_path_factory.mktemp("scans") / "scans.xyz")


@pytest.fixture(scope="module")
def folder(scans, tmp_path_factory):
    out = tmp_path_factory.mktemp("runs")
    api.run(["mmff", "xtb"], scans, out=out, **ENERGIES)
    return out


@pytest.mark.quick
def test_the_metrics_follow_their_definitions(folder):
    own = np.array([[mmff_kcal(turned(s, a)) for a in ANGLES] for s in ("FCCF", "CCCC", "FCC[O-]")])
    reference = 0.9 * own + 0.3 * np.sin(np.radians(ANGLES))
    is_zero = reference == reference.min(axis=1, keepdims=True)
    errors = (own - own[is_zero][:, None]) - (reference - reference[is_zero][:, None])
    own_zero = (own - own.min(axis=1)[:, None]) - (reference - reference.min(axis=1)[:, None])
    pairs = list(zip(own, reference, strict=True))
    expected = {
        "relative_mae_kcal": np.abs(errors[~is_zero]).mean(),
        "relative_rmse_kcal": np.sqrt(np.mean(errors[~is_zero] ** 2)),
        "rmse_own_zero_kcal": np.sqrt(np.mean(own_zero**2)),
        "barrier_mae_kcal": np.abs(np.ptp(own, axis=1) - np.ptp(reference, axis=1)).mean(),
        "r2_median": np.median([stats.pearsonr(*pair)[0] ** 2 for pair in pairs]),
        "spearman_median": np.median([stats.spearmanr(*pair)[0] for pair in pairs]),
    }
    run = next(run for run in runs_in(folder) if run["calculator"] == "mmff")
    assert {name: run[name] for name in expected} == pytest.approx(expected, abs=1e-4)
    for name in expected:
        assert run["intervals"][name][0] <= run[name] <= run["intervals"][name][1]
    found = [each["relative_error_kcal"] for each in run["conformers"]]
    assert found == pytest.approx(np.where(is_zero, None, errors).ravel().tolist(), abs=1e-4)
    ions = np.abs(errors[2]).sum() / 3
    assert run["by_charge"]["ions"]["relative_mae_kcal"] == pytest.approx(ions, abs=1e-4)
    assert run["by_charge"]["neutral"]["n"] == 8 and run["task"] == "energies"
    assert run["groups"][1]["dihedral"] == "0 1 2 3" and run["pct_covered"] == 100


def test_the_paired_rmse_is_the_difference_of_the_two(folder):
    report = json.loads(api.report(folder, format="json"))
    first, second = (run["relative_rmse_kcal"] for run in report["runs"])
    difference = report["comparisons"][0]["differences"]["relative_rmse_kcal"]
    assert difference["mean"] == pytest.approx(first - second) and difference["n"] == 9


def test_every_format_has_the_figures(folder):
    for format in FORMATS:
        text = api.report(folder, format=format, published=True, by="bond", verbose=True)
        assert "relative_mae_kcal" in text or "Neutral molecules and ions" in text, format
        assert "∇²DFT" not in text and "unscored," not in text.replace('"', " ").replace(
            "n_uns", ""
        )


def test_shards_join_and_a_run_resumes(scans, folder, tmp_path):
    (part,) = api.run("mmff", scans, out=tmp_path, shard="1/2", **ENERGIES)
    assert [doubt.code for doubt in part.doubts] == ["one-shard"]
    (run,) = runs_in(tmp_path)
    assert run["notices"][0]["code"] == "incomplete" and run["barrier_mae_kcal"] is None
    api.run("mmff", scans, out=tmp_path, shard="2/2", **ENERGIES)
    whole = next(run for run in runs_in(folder) if run["calculator"] == "mmff")
    assert runs_in(tmp_path)[0]["relative_rmse_kcal"] == whole["relative_rmse_kcal"]

    (few,) = api.run("mmff", scans, out=tmp_path / "more", limit=6, **ENERGIES)
    (more,) = api.run("mmff", scans, out=tmp_path / "more", **ENERGIES)
    assert "--limit leaves out frames" in " ".join(few.set_warnings)
    assert [o.results for o in more.outcomes[:6]] == [o.results for o in few.outcomes]


def test_a_calculator_needs_no_forces_and_its_zero_does_not_matter(tmp_path):
    (tmp_path / "mine.py").write_text(ENERGY_ONLY)
    frames = scan("FCCF", (60, 180)) + scan("CCCC", (60, 180))
    for each in frames:
        each.info["relative_energy"] = each.get_distance(0, 3)
    data = write(tmp_path / "set.xyz", frames)
    options = ENERGIES | {"energy_unit": "ev", "out": tmp_path}
    (run,) = api.run(f"{tmp_path}/mine.py:Shifted", data, **options)
    figures = api.run_metrics(run)
    assert figures["n_relative"] == 2 and figures["relative_mae_kcal"] < 1e-5
    assert run.force_problem is None and figures["barrier_mae_kcal"] is None


@pytest.mark.parametrize("task", ["energies", "torsions"])
def test_no_broken_calculator_wins(task, tmp_path):
    frames = [frame("FCCF", angle, energy) for angle, energy in ((70, 0.2), (120, 2), (180, 0))]
    frames += [frame("CCCC", angle, energy) for angle, energy in ((70, 0.8), (120, 4), (180, 0))]
    for each in frames:
        each.info["dihedral"] = "0 1 2 3"
    options = OPTIONS | {"task": task} | ({"fmax": 0.1, "steps": 8} if task == "torsions" else {})
    data = write(tmp_path / "set.xyz", frames)
    api.run([calc(name) for name in (*BROKEN, "sound")], data, out=tmp_path, **options)
    sound, *others = runs_in(tmp_path)
    assert sound["calculator"].endswith(":sound") and all(run["warnings"] for run in others)
    no_zero = next(run for run in others if run["calculator"].endswith("fails_on_lowest"))
    assert no_zero["n_relative_no_zero"] >= 1 and no_zero["n_relative"] == 2

    api.baseline(tmp_path, output=tmp_path / "b.json", calc=calc("sound"))
    assert api.check(tmp_path / "b.json", calc("sound"), workers=1)
    for name in ("constant_energy", "fails_on_large"):
        assert api.check(tmp_path / "b.json", calc(name), workers=1).status == "failed"


def test_the_gate_holds_each_statistic(folder, tmp_path):
    api.baseline(folder, output=tmp_path / "b.json", calc="mmff")
    found = api.check(tmp_path / "b.json", "xtb", summary=tmp_path / "s.md", workers=1)
    mmff, xtb = map(api.run_metrics, api.load_runs(folder))
    rules = {finding.metric: finding for finding in found.findings}
    for name in ("relative_mae_kcal", "relative_rmse_kcal", "r2_median"):
        assert rules[name].before == pytest.approx(mmff[name])
        assert rules[name].change == pytest.approx(xtb[name] - mmff[name])
    assert rules["relative_rmse_kcal"].failed and "kcal/mol" in (tmp_path / "s.md").read_text()
    text = (tmp_path / "b.json").read_text()
    (tmp_path / "b.json").write_text(text.replace('"0 1 2 3"', '"0 1 2 99"'))
    with pytest.raises(api.InputError, match="damaged: in conformer 1, its dihedral"):
        api.check(tmp_path / "b.json")


def test_dft_is_a_calculator_at_any_level_beside_coupled_cluster(tmp_path):
    lines = (f"2\nmolecule=h2 energy={e}\nH 0 0 0\nH 0 0 {r}\n" for r, e in ((0.74, 0), (0.8, 2)))
    (tmp_path / "h2.xyz").write_text("".join(lines))
    card = tmp_path / "set.toml"
    card.write_text('file = "h2.xyz"\nlevel = "CCSD(T)/CBS"\ntask = "energies"')
    api.run("xtb", card, out=tmp_path, **OPTIONS)
    (run,) = api.run("pyscf", card, level="b3lyp/sto-3g", out=tmp_path, **OPTIONS)
    assert (run.calculator.level, run.data.level) == ("b3lyp/sto-3g", "ccsd(t)/cbs")
    assert len({each["group"] for each in runs_in(tmp_path)}) == 1
    api.baseline(tmp_path, output=tmp_path / "b.json", calc="pyscf")
    checked = api.check(tmp_path / "b.json", workers=1)
    assert checked and checked.run.calculator.level == "b3lyp/sto-3g"
    with pytest.raises(api.InputError, match="which no oracle computes"):
        api.run("xtb", card, task="relaxation", out=tmp_path)


def test_a_dft_cards_own_level_is_never_overridden(tmp_path, capsys):
    lines = (f"2\nmolecule=h2 energy={e}\nH 0 0 0\nH 0 0 {r}\n" for r, e in ((0.74, 0), (0.8, 2)))
    (data := tmp_path / "h2.xyz").write_text("".join(lines))
    one, two = tmp_path / "one.toml", tmp_path / "two.toml"
    one.write_text('engine = "pyscf"\nlevel = "pbe0/6-31g"')
    two.write_text('engine = "pyscf"\n[settings]\nlevel = "pbe/sto-3g"')
    with pytest.raises(api.InputError, match=r"one\.toml states pbe0/6-31g.*Drop --level"):
        api.run([one, two], data, level="b3lyp/sto-3g", out=tmp_path, **ENERGIES)
    runs = api.run([one, "pyscf"], data, level="pbe/sto-3g", out=tmp_path, **ENERGIES)
    assert "--level pbe/sto-3g is not used for a card" in capsys.readouterr().err
    own, given = (run.outcomes[0].result("energies").energy / HARTREE for run in runs)
    assert (own, given) == pytest.approx((-1.16388, -1.15207), abs=2e-4)  # by stock PySCF
    api.baseline(tmp_path, output=tmp_path / "b.json", calc="one")
    one.write_text('engine = "pyscf"\nlevel = "pbe/sto-3g"')
    checked = api.check(tmp_path / "b.json", workers=1)
    assert checked.run.outcomes[0].result("energies").energy / HARTREE == pytest.approx(given)
    one.write_text('engine = "pyscf"\nlevel = "pbe0/6-31g"\n[settings]\nlevel = "pbe/sto-3g"')
    with pytest.raises(api.InputError, match="but pbe/sto-3g under"):
        api.check(tmp_path / "b.json")


def test_a_reversed_ranking_keeps_its_r2_and_gets_a_warning(tmp_path):
    frames = [frame("CCCC", angle, -mmff_kcal(turned("CCCC", angle))) for angle in ANGLES]
    api.run("mmff", write(tmp_path / "set.xyz", frames), out=tmp_path, **ENERGIES)
    (run,) = runs_in(tmp_path)
    assert (run["r2_median"], run["spearman_median"]) == pytest.approx((1, -1))
    assert notices_in(tmp_path)["negative-correlation"].values["median"] == 0
    said = notices_in(tmp_path)["worse-than-flat"].values
    assert said["error"] == pytest.approx(2 * said["flat"], rel=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"oracle": "xtb"}, "has no oracle"),
        ({"steps": 3}, "relaxes nothing. Drop --steps, or"),
        ({"strain": "estimate"}, "--strain cannot be added"),
        ({"energy_unit": "ignore"}, "needs the set's energies"),
    ],
)
def test_flags_of_other_tasks_are_refused(scans, tmp_path, options, words):
    with pytest.raises(api.InputError, match=words):
        api.run("mmff", scans, out=tmp_path, **ENERGIES | options)


def test_beharas_files_give_the_published_rows_and_the_authors_xtb(shared, tmp_path):
    data = shutil.copytree(shared / "behara", tmp_path / "mine")
    optbench(
        "run",
        "--calc=xtb",
        "--task=energies",
        "--limit=24",
        "--workers=1",
        "--data",
        data,
        cwd=tmp_path,
    )
    report = json.loads(api.report(tmp_path / "runs", format="json", published=True))
    ours = np.array([each["relative_energy_kcal"] for each in report["runs"][0]["conformers"]])
    theirs = json.loads((data / "gfn2-xtb_single_points_data.json").read_text())["0"]
    assert ours - ours.min() == pytest.approx(theirs, abs=0.02)
    rows = {row["model"]: row["rmse_own_zero_kcal"] for row in report["published"]}
    assert rows["GFN2-xTB"] == pytest.approx(1.244, abs=5e-4)
    assert "only 24 of the set's 1,416" in api.report(
        tmp_path / "runs", published=True, format="md"
    )
