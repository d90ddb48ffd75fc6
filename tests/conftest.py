import os

import pytest
from hypothesis import settings

import optbench
from tests import preloaded
from tests.reference import DATA, SHARED
from tests.runs.support import results, write_set
from tests.support import lacking

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"  # the tests themselves run side by side
preloaded.enable()


@pytest.fixture(scope="module", autouse=True)
def preloaded_libraries(request):
    """Preload PyTorch in the child processes of the test files that work with networks."""
    if preloaded.state:
        networks = request.path.parent.name in ("neural", "finetune")
        preloaded.state["kind"] = "torch" if networks else "usual"


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's reference data."""
    return _present(DATA, "the reference data is absent: run `make reference-data`")


@pytest.fixture(scope="session")
def shared_file(shared):
    """Find a file that may be absent even from downloaded reference data."""
    return lambda name: _present(shared / name, f"{name} has no public source to download")


def _present(path, reason):
    """Return a path, or skip without it. In CI with a ../shared folder, fail instead."""
    if not path.exists():
        (lacking if SHARED.parent.exists() else pytest.skip)(reason)
    return path


@pytest.fixture(scope="session")
def psi4():
    """Mark a test as needing the Psi4 program."""
    import shutil

    if not shutil.which(os.environ.get("OPTBENCH_PSI4", "psi4")):
        lacking("Psi4 is not installed")


@pytest.fixture(autouse=True)
def cache(tmp_path_factory, monkeypatch):
    """An empty cache folder for each test."""
    folder = tmp_path_factory.mktemp("cache")
    monkeypatch.setenv("OPTBENCH_CACHE", str(folder))
    return folder


@pytest.fixture(scope="session")
def small_set(tmp_path_factory):
    return write_set(tmp_path_factory.mktemp("set") / "small.db")


@pytest.fixture(scope="session")
def undisturbed(small_set, tmp_path_factory):
    """What MMFF gives on the small set when nothing goes wrong."""
    (run,) = optbench.run("mmff", small_set, out=tmp_path_factory.mktemp("calm"), workers=1)
    return results(run)
