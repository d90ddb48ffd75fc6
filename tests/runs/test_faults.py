import contextlib
import os
import random
import resource
import signal
import sqlite3
import subprocess
import time

import psutil
import pytest

import optbench as api
from optbench.store.sqlite import STORE_NAME
from tests.runs.support import (
    MOLECULES,
    PLUGIN,
    alive,
    card,
    launch,
    report,
    results,
    wait_for,
    write_set,
)
from tests.support import OPTBENCH, optbench

SULFUR = "3_0"


def stored(folder):
    """Return what is stored of each conformer. The times would change if work were done again."""
    try:
        (run,) = api.load_runs(folder)
    except api.InputError as error:
        assert "damaged" not in str(error)
        return {}
    facts = {(o.conformer.id, "relaxed"): o.relaxation for o in run.outcomes}
    facts |= {(o.conformer.id, "scored"): o.score for o in run.outcomes}
    return {key: fact.seconds for key, fact in facts.items() if fact}


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("raise", "ValueError: no such element"),
        ("exit", "SystemExit"),
        ("shape", "shape (5, 3)"),
        ("nan", "non-finite forces"),
    ],
)
def test_a_plugins_error_fails_that_conformer_alone(small_set, tmp_path, fault, reason):
    (run,) = api.run(card(tmp_path, fault=fault), small_set, out=tmp_path, workers=1, steps=5)
    failures = {o.conformer.id: o.score.failure for o in run.outcomes if o.score.failure}
    assert run.complete and list(failures) == [SULFUR] and reason in failures[SULFUR]
    assert reason in (tmp_path / "optbench.log").read_text()


def test_a_plugin_that_always_fails_stops_the_run_with_its_error(small_set, tmp_path):
    spec = card(tmp_path, fault="raise", element=0)
    done = optbench("run", "--calc", spec, "--data", small_set, "--out", tmp_path, expect=2)
    assert "no such element" in done.stderr and not done.stdout
    assert not stored(tmp_path)


@pytest.mark.parametrize("fault", ["SIGKILL", "SIGSEGV", "SIGSTOP", "memory", "hang"])
def test_a_passing_fault_of_a_worker_changes_nothing(small_set, undisturbed, tmp_path, fault):
    spec = card(tmp_path, "batched_mmff", fault=fault, once=str(tmp_path))
    (run,) = api.run(spec, small_set, out=tmp_path, workers=1, timeout=3, batch_atoms=1)
    assert (tmp_path / "happened").exists()
    assert results(run) == undisturbed
    assert "last words of the plug-in" in (tmp_path / "optbench.log").read_text()


@pytest.mark.parametrize("factory", ["xtb", "batched_mmff"])
def test_a_conformer_that_always_kills_its_worker_is_reported_not_scored(
    small_set, tmp_path, factory
):
    spec = card(tmp_path, factory, fault="SIGSEGV")
    optbench(
        "run", "--calc", spec, "--data", small_set, "--out", tmp_path, "--workers", 1, expect=3
    )
    (run,) = report(tmp_path, expect=3)
    assert (run["n"], run["n_unscored"], run["pct_div"]) == (6, 1, 0)
    assert "Segmentation fault" in run["conformers"][3]["reason"]
    assert (tmp_path / "optbench.log").read_text().count(f"{SULFUR}: the worker") == 3


def test_twenty_kills_lose_nothing_and_repeat_nothing(tmp_path):
    data = write_set(tmp_path / "many.db", MOLECULES[:2], seeds=40)
    (calm,) = api.run("mmff", data, out=tmp_path / "calm", workers=1)
    out, scratch = tmp_path / "runs", tmp_path / "scratch"
    scratch.mkdir()
    spec = card(tmp_path, "batched_mmff", pause=0.001)
    command = ["run", "--calc", spec, "--data", data, "--out", out, "--workers", 1]
    dice, seen, kills = random.Random(0), {}, 0
    while kills < 20:
        process = launch(*command, scratch=scratch)
        if kills % 3:  # in the midst of the work; otherwise while it starts
            wait_for(lambda: len(stored(out)) > len(seen) or process.poll() is not None)  # noqa: B023
        time.sleep(dice.uniform(0, 0.02 if kills % 3 else 1))
        process.kill()
        process.communicate()
        kills += 1
        now = stored(out)
        assert seen.items() <= now.items()
        seen = now
    optbench(*command)
    assert seen and seen.items() <= stored(out).items()
    assert results(api.load_runs(out)[0]) == results(calm)
    wait_for(lambda: not any(scratch.iterdir()))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_leaves_nothing_behind_and_the_run_resumes(
    small_set, undisturbed, tmp_path, number
):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    spec = card(tmp_path, "batched_mmff", fault="hang", once=str(tmp_path))
    command = ["run", "--calc", spec, "--data", small_set, "--out", tmp_path, "--workers", 1]
    process = launch(*command, scratch=scratch)
    wait_for((tmp_path / "happened").exists)
    children = psutil.Process(process.pid).children(recursive=True)

    assert (
        f"in use by another optbench (process {process.pid}" in optbench(*command, expect=2).stderr
    )
    assert report(tmp_path, expect=3)[0]["n_unscored"] == 6

    process.send_signal(number)
    _, messages = process.communicate(timeout=60)
    if number == signal.SIGKILL:
        wait_for(lambda: not any(map(alive, children)) and not any(scratch.iterdir()))
    else:
        assert process.returncode == 3 and "same command" in messages
    assert children and not any(map(alive, children)) and not any(scratch.iterdir())
    optbench(*command)
    assert results(api.load_runs(tmp_path)[0]) == undisturbed


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSEGV, signal.SIGSTOP])
def test_a_psi4_child_that_dies_or_hangs_is_tried_again(psi4, tmp_path, number):
    (tmp_path / "water.smi").write_text("O water\n")
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    command = ["run", "--calc", "mmff", "--data", tmp_path / "water.smi", "--out", tmp_path]
    process = launch(*command, "--oracle", "psi4", "--workers", 1, "--timeout", 20, scratch=scratch)

    def computing_psi4():
        with contextlib.suppress(psutil.Error):
            for child in psutil.Process(process.pid).children(recursive=True):
                if "input.py" in child.cmdline():
                    return child
        return None

    victim = wait_for(computing_psi4)
    victim.send_signal(number)
    process.communicate(timeout=300)
    assert process.returncode == 0
    assert "trying again" in (tmp_path / "optbench.log").read_text()
    assert report(tmp_path)[0]["pct_div"] == 0
    assert not alive(victim) and not any(scratch.iterdir())


def test_a_full_disk_stops_the_run_and_it_resumes(tmp_path):
    data = write_set(tmp_path / "many.db", MOLECULES[:2], seeds=10)
    (calm,) = api.run("mmff", data, out=tmp_path / "calm", workers=1)
    room = (tmp_path / "calm" / STORE_NAME).stat().st_size - 8192
    command = ["run", "--calc", "mmff", "--data", data, "--out", tmp_path, "--workers", 1]
    done = optbench(
        *command,
        expect=3,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
    )
    assert "Free some space" in done.stderr
    before = stored(tmp_path)
    optbench(*command)
    assert before and before.items() <= stored(tmp_path).items()
    assert results(api.load_runs(tmp_path)[0]) == results(calm)


def test_an_unwritable_cache_costs_only_a_warning(tmp_path, monkeypatch):
    (tmp_path / "water.smi").write_text("O water\n")
    monkeypatch.setenv("OPTBENCH_CACHE", str(tmp_path / "water.smi" / "cache"))
    done = optbench(
        "run", "--calc", "mmff", "--data", "water.smi", "--oracle", "pyscf", cwd=tmp_path
    )
    assert done.stderr.count("not caching") == 1


@pytest.mark.parametrize(
    ("harm", "message"), [("cut", "damaged"), ("empty", "damaged"), ("newer", "newer optbench")]
)
def test_a_store_that_cannot_be_read_is_left_alone(small_set, tmp_path, harm, message):
    api.run(f"{PLUGIN}:batched_mmff", small_set, out=tmp_path, oracle="none", workers=1, steps=1)
    path = tmp_path / STORE_NAME
    if harm == "newer":
        with contextlib.closing(sqlite3.connect(path)) as db:
            db.execute("PRAGMA user_version = 99")
    else:
        path.write_bytes(path.read_bytes()[: 9000 if harm == "cut" else 0])
    before = path.read_bytes()
    run = ["run", "--calc", "mmff", "--data", small_set, "--out", tmp_path]
    for command in (run, ["report", tmp_path]):
        assert message in optbench(*command, expect=2).stderr
    assert path.read_bytes() == before


def test_a_read_only_folder_can_be_reported_but_not_run_in(small_set, tmp_path):
    api.run("mmff", small_set, out=tmp_path, workers=1, limit=1)
    for path in (*tmp_path.iterdir(), tmp_path):
        path.chmod(0o555)
    # Root may write anywhere, unless it gives that right up.
    humbly = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []

    def attempt(*arguments):
        return subprocess.run([*humbly, *OPTBENCH, *arguments], capture_output=True, text=True)

    refused = attempt("run", "--calc", "xtb", "--data", small_set, "--out", tmp_path)
    assert refused.returncode == 2 and "Cannot write to" in refused.stderr
    assert "mmff" in attempt("report", tmp_path).stdout
