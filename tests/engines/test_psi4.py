"""Psi4 as a child process: finding it, shielding it, and surviving it."""

import contextlib
import os
import re
import shutil
import signal
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from optbench.engines.base import EngineSpec, Result
from optbench.engines.psi4.engine import Psi4Engine
from optbench.engines.psi4.program import find_psi4
from optbench.engines.registry import create
from optbench.errors import InputError, MachineError
from tests.support import embed, lacking


def engine(**settings):
    return create(EngineSpec("psi4", "psi4", settings))


def fake_psi4(folder, body, version="echo 1.9.1; exit"):
    program = folder / "my psi4"
    program.write_text(f'#!/bin/sh\nif [ "$1" = --version ]; then {version}; fi\n{body}\n')
    program.chmod(0o755)
    return str(program)


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    folder = tmp_path / "scratch space"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def test_a_setting_comes_before_the_environment_and_that_before_the_path(tmp_path, monkeypatch):
    programs = [shutil.copy(fake_psi4(tmp_path, ""), tmp_path / n) for n in ("a", "b", "psi4")]
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("OPTBENCH_PSI4", str(programs[1]))
    assert find_psi4(str(programs[0])) == str(programs[0])
    assert find_psi4() == str(programs[1])
    monkeypatch.delenv("OPTBENCH_PSI4")
    assert find_psi4() == str(programs[2])


def test_a_missing_program_says_how_to_get_it(tmp_path):
    with pytest.raises(InputError, match=r"nowhere.*apt-get install psi4"):
        engine(program=str(tmp_path / "nowhere"))


def test_a_broken_installation_is_reported_before_any_work(tmp_path):
    program = fake_psi4(tmp_path, "", version="echo 'ImportError: no numpy'; exit 1")
    with pytest.raises(InputError, match=r"not a working Psi4.*no numpy"):
        engine(program=program)


def test_a_psi4_whose_python_is_gone_is_reported_before_any_work(tmp_path):
    program = Path(fake_psi4(tmp_path, ""))
    program.write_text(f"#!{tmp_path}/removed/python\n")
    with pytest.raises(InputError, match="Cannot start"):
        engine(program=str(program))


def test_our_python_environment_does_not_reach_psi4(psi4, tmp_path, scratch, monkeypatch):
    (tmp_path / "numpy.py").write_text("raise ImportError('the wrong numpy')")
    for variable in ("PYTHONPATH", "PYTHONHOME", "VIRTUAL_ENV"):
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.setenv("PSI_SCRATCH", str(tmp_path / "absent"))
    monkeypatch.chdir(tmp_path)
    answers = engine(level="b3lyp/sto-3g").compute([embed("O"), embed("N")], forces=False)
    assert all(isinstance(answer, Result) for answer in answers)
    assert sorted(tmp_path.rglob("*")) == [tmp_path / "numpy.py", scratch]


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        ("kill -SEGV $$", "signal 11"),
        ("echo 'MemoryError: std::bad_alloc' >&2; echo bye; exit 1", "exit code 1: MemoryError"),
        ("echo 'PSIO_ERROR: 12 (error writing to file)'; exit 1", "PSIO_ERROR"),
        ("echo '{\"ener' > answer.json", "exit code 0"),
    ],
)
def test_a_crash_is_a_fault_of_the_machine(tmp_path, scratch, ending, message):
    program = fake_psi4(tmp_path, f"echo 'iteration 3' > output.txt; {ending}")
    with pytest.raises(MachineError, match=message) as raised:
        engine(program=program).compute([embed("O")])
    assert "iteration 3" in raised.value.log
    assert not list(scratch.iterdir())


def test_a_killed_psi4_is_a_fault_of_the_machine(psi4, scratch):
    oracle = engine()
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(oracle.compute, [embed("c1ccccc1")])
        while not list(scratch.glob("*/output.txt")) and not running.done():
            time.sleep(0.05)
        (child,) = [p for p in psutil.Process().children() if p.cwd().startswith(str(scratch))]
        assert os.getpgid(child.pid) == os.getpgrp()
        child.send_signal(signal.SIGKILL)
        with pytest.raises(MachineError, match="signal 9"):
            running.result()
    assert not list(scratch.iterdir())


def test_an_unusable_scratch_folder_is_a_fault_of_the_machine(tmp_path, scratch):
    oracle = engine(program=fake_psi4(tmp_path, ""))
    scratch.rmdir()
    with pytest.raises(MachineError, match="scratch space"):
        oracle.compute([embed("O")])


def test_the_universal_fitting_basis_is_used_where_there_is_one(psi4, tmp_path, monkeypatch):
    """Before 1.4 there is none, and a copy of the old file stands in for it."""
    logs, run = [], Psi4Engine._run

    def keep_log(self, job, folder):
        answer = run(self, job, folder)
        logs.append((folder / "output.txt").read_text().lower())
        return answer

    monkeypatch.setattr(Psi4Engine, "_run", keep_log)
    old = Path(find_psi4()).resolve().parents[1] / "share/psi4/basis/def2-svp-jkfit.gbs"
    (first,) = engine().compute([embed("[H][H]")], forces=False)
    if old.exists():
        assert set(re.findall(r"def2-\w+-jkfit", logs[0])) == {"def2-svp-jkfit"}
        shutil.copy(old, tmp_path / "def2-universal-jkfit.gbs")
        monkeypatch.setenv("PSIPATH", str(tmp_path))
        (second,) = engine().compute([embed("[H][H]")], forces=False)
        assert second.energy == pytest.approx(first.energy, abs=1e-9)
    assert set(re.findall(r"def2-\w+-jkfit", logs[-1])) == {"def2-universal-jkfit"}


def test_debians_psi4_gets_the_openmp_openblas(psi4, monkeypatch):
    if find_psi4() != "/usr/bin/psi4" or not any(Path("/usr/lib").glob("*/openblas-openmp")):
        lacking("Debian's psi4 and libopenblas0-openmp are not installed")
    monkeypatch.delenv("LD_LIBRARY_PATH", raising=False)
    loaded = set()
    with ThreadPoolExecutor(1) as executor:
        job = executor.submit(engine().compute, [embed("O")], forces=False)
        while not job.done():
            for child in psutil.Process().children():
                with contextlib.suppress(psutil.Error):
                    if "input.py" in child.cmdline():
                        loaded |= {Path(part.path).parent.name for part in child.memory_maps()}
            time.sleep(0.1)
    assert isinstance(job.result()[0], Result)
    assert "openblas-openmp" in loaded and "openblas-pthread" not in loaded
