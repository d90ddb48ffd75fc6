import shutil
import subprocess
import sys

import pytest

from tests.reference import PSI4_SMALL
from tests.runs.support import report
from tests.support import ROOT, optbench


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--calc", "mmf"], "Did you mean mmff"),
        (["--calc", "gone.ckpt"], "no file gone.ckpt"),
        (["--calc", "notes.txt"], "notes.txt"),
        (["--calc", "mmff", "--calc", "nowhere:make"], "Cannot import nowhere"),
        (["--calc", "mmff", "--data", "gone.db"], "gone.db"),
        (["--calc", "mmff", "--out", "notes.txt/runs"], "Cannot make the folder"),
        (["--calc", "mmff", "--device", "cuda:99"], "not available"),
        (["--calc", "mmff", "--oracle", "xtb"], "cannot compute the level"),
        (["--calc", "mmff", "--optimizer-option", "colour=1"], "colour"),
        (["--calc", "mmff", "--shard", "0/2"], "K from 1 to N"),
        (["--calc", "mmff", "--scheduler", "gone.json"], "no scheduler file"),
        (["--calc", "mmff", "--precision", 3, "--oracle", "none"], "--precision"),
    ],
)
def test_bad_input_gets_one_message_before_any_work(tmp_path, arguments, message):
    (tmp_path / "notes.txt").write_text("not a checkpoint")
    done = optbench("run", *arguments, cwd=tmp_path, expect=2)
    (line,) = done.stderr.splitlines()
    assert line.startswith("Error: ") and message in line
    assert not done.stdout


def test_without_psi4_pyscf_stands_in_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    command = ["run", "--calc", "mmff", "--data", PSI4_SMALL / "initial.db", "--limit", 1]
    assert "apt-get" in optbench(*command, "--oracle", "psi4", cwd=tmp_path, expect=2).stderr
    assert "scoring with pyscf" in optbench(*command, cwd=tmp_path).stderr
    assert report(tmp_path / "runs")[0]["n_unscored"] == 0


def test_help_and_report_load_no_heavy_library():
    script = (
        "import sys; from optbench.cli import main\n"
        "for words in (['--help'], ['report', sys.argv[1]]): main(words, standalone_mode=False)\n"
        "print('loaded', {'torch', 'pyscf', 'matplotlib', 'distributed'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, ROOT / "tests/store/store-v1"]
    assert "loaded set()" in subprocess.check_output(command, text=True)


def test_list_shows_what_is_ready_within_80_columns():
    lines = optbench("list").stdout.splitlines()
    states = dict(line.split()[:2] for line in lines if len(line.split()) > 1)
    assert (states["mmff"], states["demo"]) == ("ready", "ready")
    assert "_train_{tiny," in "".join(lines) and "nabla2dft-traj-test" in "".join(lines)
    # A command follows each comment. It is left whole, so that it can be copied.
    commands = {n + 1 for n, line in enumerate(lines) if line.startswith("# ")}
    assert max(len(line) for n, line in enumerate(lines) if n not in commands) <= 80


def test_doctor_tries_each_engine_and_says_how_to_get_the_rest(monkeypatch):
    monkeypatch.setenv("OPTBENCH_PSI4", "/nowhere/psi4")
    text = optbench("doctor").stdout
    states = dict(line.split()[:2] for line in text.splitlines() if len(line.split()) > 1)
    assert [states[name] for name in ("mmff", "xtb", "networks", "pyscf")] == ["ready"] * 4
    assert states["psi4"] == "missing" and "apt-get" in text


def test_doctor_notices_forces_in_the_wrong_unit(tmp_path):
    (tmp_path / "bohr.py").write_text(
        "from ase.calculators.emt import EMT\n"
        "class PerBohr(EMT):\n"
        "    def get_forces(self, atoms): return 0.529 * super().get_forces(atoms)\n"
    )
    text = optbench("doctor", "--calc", "bohr.py:PerBohr", cwd=tmp_path).stdout
    states = dict(line.split()[:2] for line in text.splitlines() if len(line.split()) > 1)
    assert (states["repeats"], states["gradient"]) == ("ok", "differs")


def test_the_wheel_holds_every_module_card_and_set_under_one_name(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "*.egg-info"))
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    shutil.unpack_archive(wheel, site := tmp_path / "site", "zip")
    assert [path.name for path in site.iterdir() if path.suffix != ".dist-info"] == ["optbench"]

    def files(folder):
        found = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
        return {path for path in found if "__pycache__" not in path.parts}

    assert files(source / "optbench") <= files(site / "optbench")
    for cards in ("calculators", "trajectories"):
        assert files(source / cards) == files(site / "optbench" / cards)


def test_a_terminal_without_unicode_gets_its_output_all_the_same(monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    assert "nabla2dft-traj-test" in optbench("list").stdout
