"""A new task needs only its own code and a line in the list of tasks. And `--task` picks one."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest

import optbench
from optbench.chem.molecule import to_atoms
from optbench.datasets.load import load_set
from optbench.engines.registry import resolve
from optbench.notices import kinds, read_kinds
from optbench.records import Protocol
from optbench.report.formats import FORMATS
from optbench.runs.pipeline import execute
from optbench.runs.plan import Plan
from optbench.tasks import registry
from optbench.tasks.view import View
from optbench.workers.resources import Resources
from tests.runs.support import write_set
from tests.tasks.example_tasks import ForcesTask, SizeTask


@pytest.fixture(autouse=True)
def listed(monkeypatch):
    monkeypatch.setattr(registry, "VIEWS", [*registry.VIEWS, View(ForcesTask()), View(SizeTask())])
    for code, kind in read_kinds(Path(__file__).with_name("example_notices.toml")).items():
        monkeypatch.setitem(kinds(), code, kind)


def test_a_main_task_shards_reports_and_gates(tmp_path):
    data = write_set(tmp_path / "set.db", ("CO", "CCF", "CB"))  # MMFF has no boron
    options = {"task": "forces", "oracle": "none", "out": tmp_path, "workers": 1}
    optbench.run(["mmff", "xtb"], data, shard="1/2", **options)
    assert "2 of 3 conformers done; missing shards: 2/2" in optbench.report(tmp_path, format="md")
    optbench.run(["mmff", "xtb"], data, shard="2/2", **options)

    report = json.loads(optbench.report(tmp_path, format="json"))
    runs = {run["calculator"]: run for run in report["runs"]}
    forces = [conformer["force"] for conformer in runs["xtb"]["conformers"]]
    expected = list(map(largest_force, load_set(str(data)).conformers))
    assert forces == pytest.approx(expected, abs=1e-4) and runs["xtb"]["task"] == "forces"
    assert runs["xtb"]["force_mean"] == pytest.approx(sum(forces) / 3)
    assert runs["xtb"]["intervals"]["force_mean"] and runs["xtb"]["pct_T"] is None
    assert report["comparisons"][0]["differences"]["force_mean"]["n"] == 2
    for format in FORMATS:
        assert "mmff has no force for 2" in optbench.report(tmp_path, format=format), format

    optbench.baseline(tmp_path, output=tmp_path / "b.json", calc="xtb")
    assert optbench.check(tmp_path / "b.json", max={"force_mean": 100}, workers=1)
    found = optbench.check(tmp_path / "b.json", "mmff", junit=tmp_path / "gate.xml", workers=1)
    assert "n_without_force" in [finding.metric for finding in found.findings if finding.failed]
    with pytest.raises(optbench.InputError, match="a run with --task relaxation"):
        optbench.check(tmp_path / "b.json", min={"pct_T": 1})
    with pytest.raises(optbench.InputError, match="--strain cannot be added to --task forces"):
        optbench.run("xtb", data, strain="relax", **options)


def largest_force(conformer):
    """Return it as xTB's ASE calculator gives it."""
    atoms = to_atoms(conformer.start)
    atoms.calc = optbench.calculator("xtb")
    return np.linalg.norm(atoms.get_forces(), axis=1).max()


@pytest.mark.quick
def test_an_added_task_joins_a_finished_run_and_its_gate(small_set, tmp_path):
    options = {"limit": 2, "fmax": 0.05, "out": tmp_path, "workers": 1}
    (plain,) = optbench.run("mmff", small_set, **options)
    data, tasks = load_set(str(small_set), limit=2), registry.possible_tasks("relaxation")
    plan = Plan(data, Protocol(fmax=0.05), "xtb", tasks, {"size": True})
    execute([resolve("mmff")], plan, tmp_path, Resources(workers=1))
    (run,) = optbench.load_runs(tmp_path)
    assert run.id == plain.id and run.complete and run.added == {"size": True}
    (row,) = csv.DictReader(io.StringIO(optbench.report(tmp_path, format="csv")))
    assert 2.8 < float(row["size_mean"]) < 3.3 and "with size" in optbench.report(tmp_path)

    optbench.baseline(tmp_path, output=tmp_path / "b.json")
    found = optbench.check(tmp_path / "b.json", max={"size_mean": 1}, workers=1)
    rules = {f.rule: f.failed for f in found.findings if f.metric == "size_mean"}
    assert rules == {"within 0.0001": False, "at most 1": True}


def test_the_flag_and_the_card_name_a_task(small_set, tmp_path):
    card = tmp_path / "set.toml"
    card.write_text(f'file = {json.dumps(str(small_set))}\ntask = "minima"')
    options = {"oracle": "none", "limit": 1, "steps": 1, "out": tmp_path, "workers": 1}
    (by_card,) = optbench.run("mmff", card, **options)
    (by_flag,) = optbench.run("mmff", small_set, task="Minima", **options)
    (short,) = optbench.run("mmff", small_set, minima=True, **options)
    assert by_card.id == by_flag.id == short.id and short.task == "minima" and short.minima
    (starts,) = optbench.run("mmff", card, task="relaxation", **options)
    assert not starts.minima and starts.id != short.id
    with pytest.raises(optbench.InputError, match="--minima is short for --task minima"):
        optbench.run("mmff", small_set, minima=True, task="relaxation", **options)
    with pytest.raises(optbench.InputError, match=r"no task 'strain'\. Choose from: relaxation"):
        optbench.run("mmff", small_set, task="strain", **options)
