import json
from xml.etree import ElementTree

import pytest

from tests.gate.baselines import MOLECULES, WEIGHTS, make_baseline, with_noise, xtb_set
from tests.support import optbench

PLUGIN = """
import os, pathlib, signal
from ase.calculators.lj import LennardJones

pathlib.Path(__file__).with_name("ran").touch()

class Killed(LennardJones):
    def calculate(self, atoms, *arguments):
        if "Cl" in atoms.symbols:
            os.kill(os.getpid(), signal.SIGKILL)
        super().calculate(atoms, *arguments)
"""


@pytest.fixture(scope="module")
def data():
    return xtb_set(MOLECULES[:2])


@pytest.fixture(scope="module")
def baseline(data, tmp_path_factory):
    return make_baseline("mmff", data, tmp_path_factory.mktemp("mmff"))


def check(baseline, *arguments, expect=0):
    done = optbench("check", "--baseline", baseline, "--workers", 1, *arguments, expect=expect)
    assert max(map(len, done.stdout.splitlines()), default=0) <= 80
    return " ".join((done.stderr if expect == 2 else done.stdout).split())


def edited(baseline, path, change):
    document = json.loads(baseline.read_text())
    change(document)
    path.write_text(json.dumps(document))
    return path


def test_an_unchanged_calculator_passes_and_rewrites_the_same_baseline(baseline, tmp_path):
    text = check(baseline, "--workers", 2, "--new-baseline", tmp_path / "new.json")
    assert "Reused the baseline's score for 2 of 2" in text
    assert (tmp_path / "new.json").read_text() == baseline.read_text()


def test_an_unchanged_calculator_never_starts_the_oracle(baseline, tmp_path, cache):
    def as_dft(document):  # PySCF would refuse these energies if it were started
        document["set"]["level"], document["oracle"]["engine"] = "wb97x-d/def2-svp", "pyscf"

    assert "No DFT was needed" in check(edited(baseline, tmp_path / "dft.json", as_dft))
    assert not [path for path in cache.rglob("*") if path.is_file()]


def test_only_the_conformer_that_moved_is_scored(baseline, tmp_path):
    def move(document):
        terminal = document["conformers"][0]["terminal"]
        terminal["atoms"][0] = "O 9 9 9"
        terminal["energy"] += 1

    text = check(edited(baseline, tmp_path / "moved.json", move))
    assert "for 1 of 2 conformers" in text
    assert "1 moved, for xtb to score" in text
    assert "Update the baseline" in text


@pytest.mark.quick
def test_a_cut_step_limit_fails_in_every_output(baseline, tmp_path):
    junit, summary, new = (tmp_path / name for name in ("junit.xml", "summary.md", "new.json"))
    outputs = ["--junit", junit, "--summary", summary, "--new-baseline", new]
    text = check(baseline, "--steps", 1, *outputs, expect=1)
    assert "steps 500 to 1" in text
    for output in (text, summary.read_text(), junit.read_text()):
        assert "residual_kcal" in output
        assert "NC(=O)CCl" in output
    assert int(ElementTree.parse(junit).getroot().get("failures")) >= 2
    assert not new.exists()


def test_an_absolute_limit_fails_an_unchanged_calculator(baseline):
    assert "FAILED: pct_T." in check(baseline, "--min", "pct_T=100", "--max", "pct_div=1", expect=1)


def test_a_plugin_runs_only_from_the_command_line_and_its_crash_never_passes(baseline, tmp_path):
    (tmp_path / "plugin.py").write_text(PLUGIN)
    spec, junit = f"{tmp_path / 'plugin.py'}:Killed", tmp_path / "junit.xml"
    named = edited(baseline, tmp_path / "b.json", lambda d: d["calculator"].update(spec=spec))
    assert "give it with --calc" in check(named, "--junit", junit, expect=2)
    assert not (tmp_path / "ran").exists()
    assert ElementTree.parse(junit).getroot().get("errors") == "1"
    assert "INCOMPLETE" in check(named, "--calc", spec, "--steps", 1, expect=3)


def test_bad_input_is_refused_and_the_baseline_is_kept(baseline):
    before = baseline.read_text()
    assert "METRIC=NUMBER" in check(baseline, "--min", "90", expect=2)
    assert "overwrite the baseline" in check(baseline, "--summary", baseline, expect=2)
    assert "Cannot read" in check(baseline.with_name("gone.json"), expect=2)
    assert baseline.read_text() == before


def test_a_network_passes_in_batches_and_fails_with_noisy_weights(data, shared, tmp_path):
    weights = shared / "checkpoints" / "golf" / "GOLF-10k" / WEIGHTS
    baseline = make_baseline(weights, data, tmp_path / "golf")
    assert "PASSED" in check(baseline, "--batch-atoms", 1000)
    noisy = with_noise(weights, tmp_path / "noisy.pt", 0.1)
    assert "FAILED" in check(baseline, "--calc", noisy, "--steps", 50, expect=1)
