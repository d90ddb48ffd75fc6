"""Whole runs on a stand-in for NVIDIA's driver. No real GPU takes part."""

import json
import os
import subprocess
import sys
from collections import namedtuple
from pathlib import Path

import numpy as np
import pytest

import optbench as api
from optbench import machine
from optbench.engines import cuda
from optbench.engines.base import GIB, Failure, Result
from optbench.engines.registry import resolve
from optbench.notices import notice
from optbench.workers.agreement import disagreement
from optbench.workers.gpu_wait import Workload, workers_to_fill
from optbench.workers.pool import Pool
from optbench.workers.probe import fit_pool
from optbench.workers.resources import Resources, local_workers, most_workers_per_gpu
from tests.runs.support import results
from tests.support import ROOT, embed

HERE = Path(__file__).parent
Call = namedtuple("Call", "process device visible atoms")


@pytest.fixture(autouse=True)
def gpus(monkeypatch):
    """Child processes find the stand-in; this one is told that there is a driver."""
    monkeypatch.setenv("PYTHONPATH", f"{HERE / 'fake_gpus'}{os.pathsep}{ROOT}")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(cuda, "_driver", object)
    monkeypatch.setattr(machine, "usable_cores", lambda: 2)


def card(folder, factory="Told", **settings):
    settings["diary"] = str(folder / "diary")
    lines = [f'factory = "tests.workers.gpu_plugins:{factory}"', "[settings]"]
    lines += [f"{key} = {json.dumps(value)}" for key, value in settings.items()]
    (folder / "plugin.toml").write_text("\n".join(lines))
    return folder / "plugin.toml"


def calls(folder):
    return [Call(*json.loads(line)) for line in (folder / "diary").read_text().splitlines()]


def relaxing(folder):
    """Return the calls made after the last of the comparison with the CPU, if there was one."""
    found = calls(folder)
    last = max((n for n, call in enumerate(found) if call.device != found[-1].device), default=-1)
    return found[last + 1 :]


def places(found):
    return {(call.device, call.visible) for call in found}


def relax(calc, data, folder, **options):
    (run,) = api.run(calc, data, out=folder / "runs", oracle="none", **options)
    assert run.complete and not any(o.relaxation.failure for o in run.outcomes)
    return run


def test_each_worker_sees_its_own_of_the_gpus_that_the_queue_gave(small_set, tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "GPU-aa,GPU-bb,GPU-cc")
    relax(card(tmp_path), small_set, tmp_path, device="cuda:2,cuda:1")
    assert places(calls(tmp_path)) == {("cuda", "GPU-cc"), ("cuda", "GPU-bb"), ("cpu", "")}
    workers = {call.process: call.visible for call in relaxing(tmp_path)}
    assert sorted(workers.values()) == ["GPU-bb", "GPU-cc"]


def test_workers_share_a_gpu_and_its_batch(small_set, undisturbed, tmp_path):
    (run,) = api.run(card(tmp_path, batch_atoms=30), small_set, out=tmp_path / "runs")
    found = relaxing(tmp_path)
    assert places(found) == {("cuda", "0")} and len({call.process for call in found}) == 2
    assert 9 < max(call.atoms for call in found) <= 15
    assert results(run) == undisturbed


@pytest.mark.parametrize(
    ("atoms", "gpu_seconds", "cores", "workers"),
    [(10**6, 0.02, 4, 2), (10**6, 0, 4, 4), (60, 0, 4, 1)],
)
def test_a_gpus_workers_follow_the_wait_the_cores_and_the_work(
    tmp_path, monkeypatch, atoms, gpu_seconds, cores, workers
):
    monkeypatch.setattr(machine, "usable_cores", lambda: cores)
    monkeypatch.setattr(machine, "usable_memory", lambda: 64 * GIB)
    spec = resolve(str(card(tmp_path, "Waiting", batch_atoms=90, gpu_seconds=gpu_seconds)))
    with Pool(Resources()) as pool:
        probe = fit_pool(pool, spec, embed("CCO"), "cuda", Workload(atoms))
    assert probe.devices == ("cuda:0",) * workers


def test_a_plugins_tf32_is_recorded_and_warned_of(small_set, tmp_path, capsys):
    run = relax(card(tmp_path, "rounding"), small_set, tmp_path, limit=1, steps=1)
    assert run.versions["tf32"] == "on"
    assert notice("gpu-tf32", name="plugin").line in capsys.readouterr().err


def test_a_scorecard_names_the_gpu_that_it_timed(small_set, tmp_path):
    suite = tmp_path / "suite.toml"
    lines = ["[[measures]]", 'name = "steps"', f"data = {json.dumps(str(small_set))}"]
    suite.write_text("\n".join([*lines, 'metric = "rmsd_mean"', 'oracle = "none"', "steps = 1"]))
    shown = api.scorecard(card(tmp_path), suite=suite, device="cuda:2", out=tmp_path / "out")
    assert shown.rows[0].timed.machine == f"{machine.processor_name()} (Stand-in 2)"


def test_a_model_that_needs_a_gpu_to_itself_runs_with_warnings(
    small_set, tmp_path, monkeypatch, capsys
):
    monkeypatch.setenv("FAKE_COMPUTE_MODE", "3")  # exclusive
    relax(card(tmp_path, broken_on="cpu"), small_set, tmp_path, limit=1, workers=2)
    said = capsys.readouterr().err
    assert notice("gpu-unchecked", name="plugin", reason="").line in said
    assert notice("gpu-full", count=1, asked=2, name="plugin") in said


def test_further_workers_get_half_of_the_free_memory():
    code = "from sitecustomize import driver\nfrom optbench.engines.cuda import room_for_workers\n"
    code += "print(room_for_workers())\ndriver.active = True\nprint(room_for_workers())"
    assert subprocess.check_output([sys.executable, "-c", code]).split() == [b"None", b"4"]


@pytest.mark.parametrize(
    ("factory", "settings", "device", "place", "workers"),
    [
        ("grabbing", {}, "auto", ("cuda", "0"), 1),
        ("Told", {"device": "cuda:1"}, "auto", ("cuda", "1"), 1),
        ("Told", {"device": "cpu"}, "cuda", ("cpu", ""), 2),
    ],
)
def test_a_plugin_that_chooses_its_device(
    small_set, tmp_path, factory, settings, device, place, workers
):
    relax(card(tmp_path, factory, **settings), small_set, tmp_path, device=device)
    found = relaxing(tmp_path)
    assert places(found) == {place} and len({call.process for call in found}) == workers


def test_a_plugin_that_leaves_the_gpu_alone_gets_every_core(small_set, tmp_path, capsys):
    relax(card(tmp_path, "indifferent"), small_set, tmp_path)
    assert len({call.process for call in calls(tmp_path) if not call.visible}) == 2
    assert notice("gpu-unused", case="auto", name="plugin", gpu="cuda:0") in capsys.readouterr().err


@pytest.mark.parametrize(
    ("fault", "message"),
    [({"gpu_scale": 1.1}, "differs from the CPU by"), ({"broken_on": "cuda"}, "no kernel")],
)
def test_auto_leaves_a_faulty_gpu_for_the_cpu(
    small_set, undisturbed, tmp_path, capsys, fault, message
):
    (run,) = api.run(card(tmp_path, **fault), small_set, out=tmp_path / "runs", workers=1)
    assert results(run) == undisturbed
    said = capsys.readouterr().err
    assert "Running plugin on the CPU" in said and message in said


def test_a_gpu_that_was_asked_for_and_differs_stops_every_command(small_set, tmp_path):
    calc = card(tmp_path, gpu_scale=1.1)
    api.run("mmff", small_set, out=tmp_path / "mmff", workers=1, limit=1)
    api.baseline(tmp_path / "mmff", output=tmp_path / "baseline.json")
    for command, options in (
        (api.run, {"data": small_set, "out": tmp_path / "runs"}),
        (api.accuracy, {"data": "demo"}),
        (api.check, {"baseline": tmp_path / "baseline.json"}),
    ):
        with pytest.raises(api.InputError, match="cannot be trusted on cuda:0"):
            command(calc=calc, device="cuda", **options)


def test_in_the_callers_process_a_gpu_is_numbered_only_where_it_must_be(tmp_path):
    (tmp_path / "shows.py").write_text(
        "from ase.calculators.emt import EMT\ndef make(device):\n print(device)\n return EMT()"
    )
    code = "import optbench\nfor d in 'auto', 'cuda', 'cuda:1', 'cpu':\n"
    code += " optbench.calculator('shows.py:make', device=d)"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed.split() == ["cuda", "cuda", "cuda:1", "cpu"]


@pytest.mark.quick
def test_workers_on_gpus_share_the_machine():
    shares = local_workers(Resources(), GIB, ("cuda:0", "cuda:1") * 3)
    assert [(share.sharers, share.batch_share(600)) for share in shares] == [(3, 200)] * 6
    assert [most_workers_per_gpu(gpus, GIB // 8) for gpus in (1, 2, 4)] == [2, 1, 1]
    assert [workers_to_fill(wait) for wait in (1, 0.7, 0.5, 0.25, 0.01, 0)] == [2, 2, 3, 5, 8, 8]


@pytest.mark.quick
def test_rounding_and_a_models_own_noise_are_no_disagreement():
    def answers(energy=-3e4, force=2.0):
        return [Result(energy, np.full((2, 3), force))]

    assert disagreement(answers(-3e4 + 0.004, 2.001), answers(), answers()) is None
    assert disagreement(answers(force=2.1), answers(), answers(force=1.95)) is None
    assert "forces" in disagreement(answers(force=2.1), answers(), answers())
    assert "energy" in disagreement(answers(-3e4 + 0.2), answers(), answers())
    assert "non-finite" in disagreement([Failure("non-finite forces")], answers(), answers())
