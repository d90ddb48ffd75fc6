import json
import os
import subprocess
import sys

import pytest

from optbench.engines import registry
from optbench.records import Protocol
from optbench.runs.pipeline import execute
from optbench.runs.plan import Plan
from optbench.store.shards import Shard
from optbench.tasks.relaxation.task import RELAXATION
from optbench.workers.resources import Resources
from tests.gate.baselines import MOLECULES, xtb_set
from tests.support import optbench


def run_mmff(out, shard=None):
    plan = Plan(xtb_set(MOLECULES[:2]), Protocol(score_at=(3,)), "xtb", [RELAXATION], shard=shard)
    execute([registry.resolve("mmff")], plan, out, Resources(workers=1, use_cache=False))
    return out


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return run_mmff(tmp_path_factory.mktemp("report") / "runs")


@pytest.mark.quick
def test_the_default_folder_is_runs(runs):
    (run,) = json.loads(optbench("report", "--format", "json", cwd=runs.parent).stdout)["runs"]
    assert (run["calculator"], run["n"], run["pct_div"], run["complete"]) == ("mmff", 2, 0, True)
    assert 0 < run["at_steps"][0]["pct_T"] < 100


def test_the_suffix_chooses_the_format_and_plots_are_written(runs, tmp_path):
    done = optbench("report", runs, "--output", tmp_path / "a.html", "--plots", tmp_path / "plots")
    assert done.stdout == ""
    assert "<!doctype html>" in (tmp_path / "a.html").read_text("utf-8")
    assert (tmp_path / "plots" / "steps.svg").exists()


def test_markdown_is_utf_8_in_any_locale(runs):
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    assert "RMSD (Å)" in optbench("report", runs, "--format", "md", env=environment).stdout


def test_a_missing_shard_is_named_and_exits_3_after_printing(tmp_path):
    run_mmff(tmp_path, Shard(1, 2))
    done = optbench("report", tmp_path, "--format", "csv", expect=3)
    assert done.stdout.startswith("calculator,")
    assert "missing shards: 2/2" in done.stderr
    optbench("baseline", tmp_path, "--output", tmp_path / "baseline.json", expect=3)
    assert not (tmp_path / "baseline.json").exists()


def test_bad_input_is_refused(runs, tmp_path):
    assert "holds no runs" in optbench("report", tmp_path, expect=2).stderr
    assert "molecule" in optbench("report", runs, "--by", "split", expect=2).stderr
    store = runs / "optbench.sqlite"
    assert "store" in optbench("report", runs, "--output", store, expect=2).stderr


def test_the_table_loads_no_heavy_library(runs):
    command = [sys.executable, "-X", "importtime", "-m", "optbench", "report", str(runs)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    loaded = {line.rpartition("|")[2].strip() for line in lines}
    assert "numpy" in loaded
    assert not loaded & {"torch", "pyscf", "rdkit", "ase", "matplotlib", "scipy"}
