import json
import os
import subprocess
import sys

import dask.config
import psutil
import pytest

import optbench as api
from optbench.workers.queues import make_cluster
from tests.runs.support import alive, launch, results, wait_for
from tests.support import ROOT, optbench
from tests.workers.test_gpus import calls, card, places

DASK = [sys.executable, "-m", "dask"]
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Cluster:
    """`dask scheduler` and `dask worker` on loopback. Workers have their own folder and cache."""

    def __init__(self, folder):
        self.folder = folder
        self.file = folder / "scheduler.json"
        self.processes = []

    def _start(self, *arguments, **variables):
        home = self.folder / f"home-{len(self.processes)}"
        home.mkdir()
        env = os.environ | {"PYTHONPATH": str(ROOT), "OPTBENCH_CACHE": str(home)} | variables
        command = [*DASK, *arguments, *LOOPBACK, "--scheduler-file", str(self.file)]
        with (home / "log").open("w") as log:
            self.processes.append(subprocess.Popen(command, env=env, cwd=home, stderr=log))
        return self.processes[-1], home / "log"

    def scheduler(self, *arguments):
        self.file.unlink(missing_ok=True)
        process, _ = self._start("scheduler", "--port", "0", *arguments)
        wait_for(lambda: self.file.exists() and self.file.read_text().endswith("}"))
        return process

    def worker(self, *arguments, **variables):
        process, log = self._start(
            "worker", "--nthreads", "1", "--no-nanny", *arguments, **variables
        )
        wait_for(lambda: "Registered to" in log.read_text())
        return process


@pytest.fixture
def cluster(tmp_path):
    cluster = Cluster(tmp_path)
    yield cluster
    for process in cluster.processes:
        process.kill()
        process.wait()


def hanging_run(cluster, small_set, tmp_path):
    """Start a run, and wait until one of its jobs hangs on a worker."""
    spec = tmp_path / "plugin.toml"
    spec.write_text(
        'factory = "tests.runs.misbehaving:batched_mmff"\n'
        f'[settings]\nfault = "hang"\nonce = {json.dumps(str(tmp_path))}\n'
    )
    command = ["run", "--calc", spec, "--data", small_set, "--out", tmp_path / "runs"]
    command += ["--scheduler", cluster.file]
    process = launch(*command)
    wait_for((tmp_path / "happened").exists)
    return process, command


def test_a_cluster_gives_the_results_of_a_local_run(cluster, small_set, undisturbed, tmp_path):
    cluster.scheduler()
    cluster.worker()
    cluster.worker()
    address = json.loads(cluster.file.read_text())["address"]
    (run,) = api.run("mmff", small_set, out=tmp_path / "a", scheduler=address)
    assert results(run) == undisturbed
    # A plug-in's file is on this machine alone: it relaxes here while the cluster scores.
    spec = f"{ROOT}/tests/runs/misbehaving.py:batched_mmff"
    (run,) = api.run(spec, small_set, out=tmp_path / "b", scheduler=str(cluster.file), workers=1)
    assert results(run) == undisturbed


def test_strain_is_measured_on_the_cluster(cluster, small_set, tmp_path):
    cluster.scheduler()
    cluster.worker()
    (run,) = api.run(
        "mmff", small_set, out=tmp_path, limit=1, strain="relax", scheduler=str(cluster.file)
    )
    figures = api.run_metrics(run)
    assert figures["strain_kcal"] == pytest.approx(figures["residual_kcal"], abs=0.01)


def test_a_lost_worker_costs_only_time(cluster, small_set, undisturbed, tmp_path):
    cluster.scheduler()
    worker = cluster.worker()
    process, _ = hanging_run(cluster, small_set, tmp_path)
    children = psutil.Process(worker.pid).children(recursive=True)
    worker.kill()
    cluster.worker()
    process.communicate(timeout=240)
    assert process.returncode == 0
    assert children and not any(map(alive, children))
    assert results(api.load_runs(tmp_path / "runs")[0]) == undisturbed


def test_a_lost_scheduler_stops_the_run_and_it_resumes(cluster, small_set, undisturbed, tmp_path):
    scheduler = cluster.scheduler()
    cluster.worker()
    process, command = hanging_run(cluster, small_set, tmp_path)
    scheduler.kill()
    _, messages = process.communicate(timeout=240)
    assert process.returncode == 3
    assert "was lost" in messages and "Traceback" not in messages
    cluster.scheduler()
    cluster.worker()
    optbench(*command)
    assert results(api.load_runs(tmp_path / "runs")[0]) == undisturbed


def test_stopping_a_run_ends_its_jobs_on_the_workers(cluster, small_set, tmp_path):
    cluster.scheduler()
    worker = cluster.worker()
    process, _ = hanging_run(cluster, small_set, tmp_path)
    children = psutil.Process(worker.pid).children(recursive=True)
    process.terminate()
    process.communicate(timeout=60)
    assert process.returncode == 3 and children
    wait_for(lambda: not any(map(alive, children)))


def test_unfit_workers_are_named_at_the_start(cluster, tmp_path):
    cluster.scheduler()
    cluster.worker(OPTBENCH_PSI4="/nowhere/psi4")
    cluster.worker("--preload", "import optbench.version as v; v.VERSION = '0.0.1'")
    (tmp_path / "water.smi").write_text("O\n")
    command = ["run", "--calc", "mmff", "--data", "water.smi", "--oracle", "psi4"]
    done = optbench(*command, "--scheduler", cluster.file, cwd=tmp_path, expect=2)
    assert "lacks psi4" in done.stderr and "has optbench 0.0.1" in done.stderr


def test_tls_follows_dasks_settings(cluster, small_set, undisturbed, tmp_path, monkeypatch):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    request = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=localhost"]
    subprocess.run(["openssl", *request, "-keyout", key, "-out", certificate], check=True)
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION", "True")
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TLS__CA_FILE", str(certificate))
    for role in ("CLIENT", "SCHEDULER", "WORKER"):
        monkeypatch.setenv(f"DASK_DISTRIBUTED__COMM__TLS__{role}__KEY", str(key))
        monkeypatch.setenv(f"DASK_DISTRIBUTED__COMM__TLS__{role}__CERT", str(certificate))
    cluster.scheduler("--protocol", "tls")
    cluster.worker("--protocol", "tls")
    assert json.loads(cluster.file.read_text())["address"].startswith("tls://127.0.0.1")
    command = ["run", "--calc", "mmff", "--data", small_set, "--out", tmp_path / "runs"]
    optbench(*command, "--scheduler", cluster.file)
    assert results(api.load_runs(tmp_path / "runs")[0]) == undisturbed


QUEUE = 'jobs = 1\ncores = 2\nmemory = "8GB"\nwalltime = "12:00:00"\nqueue = "long"\n'


@pytest.mark.parametrize(
    ("system", "lines"),
    [
        ("slurm", ["#SBATCH -p long", "#SBATCH --cpus-per-task=2", "#SBATCH -t 12:00:00"]),
        ("pbs", ["#PBS -q long", "ncpus=2", "#PBS -l walltime=12:00:00"]),
    ],
)
def test_a_queue_config_makes_its_job_script_and_listens_on_loopback(tmp_path, system, lines):
    (tmp_path / "queue.toml").write_text(f'system = "{system}"\n{QUEUE}')
    cluster, jobs = make_cluster(tmp_path / "queue.toml")
    with cluster:
        script = cluster.job_script()
        sockets = psutil.Process().net_connections()
    assert jobs == 1
    assert all(line in script for line in [*lines, "--nthreads 2", "tcp://127.0.0.1:"])
    assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}


def script_under(settings, folder, text=""):
    """Return the job script and the scheduler's options, given a user's settings for Dask."""
    import dask_jobqueue  # noqa: F401 (it loads the defaults)

    (folder / "queue.toml").write_text(f'system = "slurm"\n{QUEUE}{text}')
    with dask.config.set({f"jobqueue.slurm.{key}": value for key, value in settings.items()}):
        before = repr(dask.config.get("jobqueue"))
        with make_cluster(folder / "queue.toml")[0] as cluster:
            assert repr(dask.config.get("jobqueue")) == before
            sockets = psutil.Process().net_connections()
            assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}
            return cluster.job_script(), cluster.scheduler_spec["options"]


LO = next(name for name in psutil.net_if_addrs() if name.startswith("lo"))


@pytest.mark.filterwarnings("ignore:extra has been renamed")
@pytest.mark.parametrize(
    ("settings", "text", "present", "absent"),
    [
        ({"interface": LO}, "", f"--interface {LO}", "--host"),
        ({}, f'interface = "{LO}"', f"--interface {LO}", "--host"),
        ({"scheduler-options": {"interface": LO}}, "", "tcp://127.0.0.1", "--host"),
        ({"worker-extra-args": [f"--interface={LO}"]}, "", "--interface=", "--host"),
        ({"worker-extra-args": ["--lifetime", "1h"]}, "", "--lifetime 1h --host 127.0.0.1", "-i"),
        ({"worker-extra-args": ["--lifetime", "1h"]}, "worker_extra_args = []", "--host", "1h "),
        ({"worker-extra-args": ["--dashboard-address 127.0.0.1:9"]}, "", ".1:9", "127.0.0.1:0"),
        ({"extra": ["--lifetime", "1h"]}, "", "--lifetime 1h", "--nworkers"),
        ({"processes": 2}, "", "--nworkers 2", "--nthreads 2"),
        ({"processes": 2}, "processes = 1", "--nthreads 2", "--nworkers"),
    ],
)
def test_a_queue_config_keeps_the_users_dask_settings(tmp_path, settings, text, present, absent):
    command = script_under(settings, tmp_path, text)[0].partition("dask_worker")[2]
    assert present in command and absent not in command
    assert command.count("--dashboard-address") == 1


def test_scheduler_options_are_joined_and_the_configs_come_first(tmp_path):
    theirs = {"scheduler-options": {"interface": LO, "idle-timeout": "1h", "allowed_failures": 7}}
    text = '[scheduler_options]\nhost = "127.0.0.1"\nallowed_failures = 9'
    _, options = script_under(theirs, tmp_path, text)
    wanted = {"host": "127.0.0.1", "idle_timeout": "1h", "allowed_failures": 9}
    assert wanted.items() <= options.items() and "interface" not in options


def test_a_queue_config_runs_its_job_script(small_set, undisturbed, tmp_path, monkeypatch):
    """`sbatch` and `scancel` are stand-ins that run the script on this machine."""
    for name, body in {
        "sbatch": f'cp "$1" {tmp_path}/job; setsid bash {tmp_path}/job >/dev/null 2>&1 & echo $!',
        "scancel": f'touch {tmp_path}/cancelled; kill -s KILL -- "-$1"',
    }.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    (tmp_path / "queue.toml").write_text(f'system = "slurm"\n{QUEUE}')
    optbench(
        "run", "--calc", "mmff", "--data", small_set, "--scheduler", "queue.toml", cwd=tmp_path
    )
    assert results(api.load_runs(tmp_path / "runs")[0]) == undisturbed
    assert (tmp_path / "cancelled").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [('system = "lsf"', "slurm"), ('system = "slurm"', "cores"), ("system = ", "not valid TOML")],
)
def test_a_wrong_queue_config_is_explained(tmp_path, text, message):
    (tmp_path / "queue.toml").write_text(text)
    with pytest.raises(api.InputError, match=message):
        make_cluster(tmp_path / "queue.toml")


def test_a_clusters_workers_keep_off_their_gpus(cluster, small_set, tmp_path):
    cluster.scheduler()
    path = f"{ROOT}/tests/workers/fake_gpus{os.pathsep}{ROOT}"
    cluster.worker(PYTHONPATH=path, CUDA_VISIBLE_DEVICES="2")
    command = ["run", "--calc", card(tmp_path, "grabbing"), "--data", small_set, "--limit", 1]
    command += ["--device", "cpu", "--scheduler", cluster.file]
    optbench(*command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": path})
    assert places(calls(tmp_path)) == {("cpu", "")}
