"""A sandbox isolates its jobs alike as a new process and as one of the tests' forks."""

import os
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

from optbench.engines.base import Hardware
from optbench.errors import MachineError
from optbench.workers.sandbox import Job, Sandbox
from tests import preloaded


def describe_process():
    yield {
        "pid": os.getpid(),
        "parent": os.getppid(),
        "group": os.getpgid(0),
        "scratch": Path(tempfile.gettempdir()),
        "folder": Path.cwd(),
        "cache": os.environ["OPTBENCH_CACHE"],
        "has_report": "optbench.report" in sys.modules,
    }


def crash():
    print("last words")
    os._exit(7)
    yield


@pytest.mark.quick
@pytest.mark.parametrize("forks", [False, True])
def test_a_worker_has_its_own_group_scratch_folder_and_imports(forks, cache, tmp_path, monkeypatch):
    import optbench.report  # noqa: F401 (a worker must not inherit it)

    if not forks:
        monkeypatch.setattr(preloaded, "state", {})
    monkeypatch.chdir(tmp_path)
    sandbox, items = Sandbox(Hardware()), []
    sandbox.run(Job(describe_process, (), 60), items.append, lambda: False)
    with pytest.raises(MachineError) as fault:
        sandbox.run(Job(crash, (), 60), items.append, lambda: False)

    (worker,) = items
    assert (worker["parent"] != os.getpid()) == bool(preloaded.state)
    assert worker["group"] == worker["pid"] and not worker["has_report"]
    assert (worker["folder"], worker["cache"]) == (tmp_path, str(cache))
    assert worker["scratch"].name.startswith("optbench-") and not worker["scratch"].exists()
    assert "last words" in fault.value.log and not psutil.pid_exists(worker["pid"])
