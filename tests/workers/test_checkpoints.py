"""Checkpoints and GPUs on a Dask cluster of this machine. No real GPU takes part."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import optbench as api
from optbench.engines import registry
from optbench.files import sha256_of
from optbench.workers import checkpoints
from optbench.workers.sandbox import Job
from tests.engines.neural.invented import tame
from tests.runs.support import results, wait_for
from tests.support import ROOT
from tests.workers.test_cluster import cluster  # noqa: F401
from tests.workers.test_gpus import calls, card, places

SHORT = {"steps": 3, "oracle": "none"}


@pytest.fixture
def checkpoint(tmp_path):
    torch.save(tame("SchNet"), tmp_path / "model.pt")
    return tmp_path / "model.pt"


def test_a_job_names_a_checkpoint_by_its_hash_and_a_plugin_by_its_path(checkpoint, tmp_path):
    network = registry.resolve(str(checkpoint))
    plugin = registry.resolve(f"{ROOT}/tests/runs/misbehaving.py:xtb")
    pickled, paths = checkpoints.dumps(Job(print, ([network], plugin), 1.0))
    assert paths == {network.sha256: checkpoint}
    job, (found,) = checkpoints.loads(pickled, tmp_path / "worker")
    assert found.file == tmp_path / "worker" / network.sha256
    assert job.arguments == ([found], plugin)


def test_a_worker_keeps_only_a_whole_checkpoint_of_the_right_hash(
    checkpoint, tmp_path, monkeypatch
):
    monkeypatch.setattr(checkpoints, "_PART_BYTES", 1000)
    sha256, folder = sha256_of(checkpoint), tmp_path / "worker"
    *parts, end = checkpoints.parts_of(checkpoint, sha256, "draft")
    assert len(parts) > 2
    assert all(checkpoints.keep(part, folder) for part in parts[1:])
    assert not checkpoints.keep(end, folder) and not list(folder.iterdir())
    assert all(checkpoints.keep(part, folder) for part in [*parts, end])
    assert (folder / sha256).read_bytes() == checkpoint.read_bytes()


def test_each_worker_is_sent_a_checkpoint_once_even_one_that_replaces_another(
    cluster,  # noqa: F811
    checkpoint,
    small_set,
    tmp_path,
    capsys,
):
    (local,) = api.run(str(checkpoint), small_set, out=tmp_path / "local", workers=1, **SHORT)
    cluster.scheduler()
    first = cluster.worker("--local-directory", str(tmp_path / "first"))
    options = {"out": tmp_path / "runs", "scheduler": str(cluster.file), **SHORT}
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(api.run, str(checkpoint), small_set, **options)
        wait_for(lambda: list(tmp_path.glob(f"first/**/{sha256_of(checkpoint)}")))
        first.kill()
        cluster.worker("--local-directory", str(tmp_path / "second"))
        (run,) = running.result()
    assert results(run) == results(local)
    assert len(list(tmp_path.glob(f"second/**/{sha256_of(checkpoint)}"))) == 1
    assert "on this machine" not in (said := capsys.readouterr().err)
    assert 1 <= said.count("Sent model.pt") <= 2  # the first may end before it answers

    renamed = shutil.move(checkpoint, tmp_path / "renamed.pt")
    (run,) = api.run(str(renamed), small_set, **options | {"out": tmp_path / "again", "limit": 1})
    assert run.complete and "Sent" not in capsys.readouterr().err


def test_a_checkpoint_relaxes_on_the_gpus_that_a_worker_declares(
    cluster,  # noqa: F811
    checkpoint,
    small_set,
    tmp_path,
):
    cluster.scheduler()
    cluster.worker(
        *("--resources", "GPU=2", "--nthreads", "2"),
        PYTHONPATH=f"{ROOT}/tests/workers/fake_torch_gpus{os.pathsep}{ROOT}",
        CUDA_VISIBLE_DEVICES="GPU-aa,GPU-bb,GPU-cc",
        FAKE_DIARY=str(tmp_path / "diary"),
    )
    options = {"out": tmp_path / "runs", "scheduler": str(cluster.file), "steps": 3}
    (run,) = api.run(str(checkpoint), small_set, **options)
    assert run.complete and run.versions["device"] == "cuda"
    assert places(calls(tmp_path)) == {("cuda", "GPU-aa"), ("cuda", "GPU-bb")}


def test_a_clusters_gpu_that_disagrees_with_the_cpu_is_not_used(
    cluster,  # noqa: F811
    small_set,
    tmp_path,
    monkeypatch,
    capsys,
):
    monkeypatch.setenv("PYTHONPATH", f"{ROOT}/tests/workers/fake_gpus{os.pathsep}{ROOT}")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    cluster.scheduler()
    cluster.worker(
        "--resources", "GPU=1", PYTHONPATH=os.environ["PYTHONPATH"], CUDA_VISIBLE_DEVICES="2"
    )
    options = {"out": tmp_path / "runs", "scheduler": str(cluster.file), "limit": 1, **SHORT}
    (run,) = api.run(card(tmp_path, gpu_scale=1.1), small_set, **options)
    assert "cannot be trusted on the cluster's GPU" in capsys.readouterr().err
    assert run.complete and run.versions["device"] == "cpu"
    assert ("cuda", "2") in places(calls(tmp_path)) and calls(tmp_path)[-1].device == "cpu"
