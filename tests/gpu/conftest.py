"""The tests of `make test-gpu`, which needs no install and takes none of the other fixtures."""

import os

import pytest

from tests.reference import DATA
from tests.support import ROOT

DEVICE = os.environ.get("OPTBENCH_TEST_DEVICE")
collect_ignore_glob = [] if DEVICE else ["test_*.py"]


@pytest.fixture(scope="session")
def device():
    """The device under test. The CPU rehearses the tests at a small size."""
    import torch

    if DEVICE != "cpu" and not (DEVICE == "cuda" and torch.cuda.is_available()):
        pytest.exit(f"PyTorch cannot use {DEVICE} here. DEVICE=cpu rehearses the tests.", 2)
    return DEVICE


@pytest.fixture(scope="session", autouse=True)
def bare_tree(tmp_path_factory):
    """Let workers import optbench from the source tree, and give them an empty cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
        patch.setenv("OPTBENCH_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


def _reference(name):
    if not (DATA / name).exists():
        pytest.fail(f"{DATA / name} is absent: run `make reference-data` where there is a network")
    return DATA / name


@pytest.fixture(scope="session")
def golf():
    return _reference("checkpoints/golf/GOLF-10k/NNP_checkpoint_actor")


@pytest.fixture(scope="session")
def starts_file():
    return _reference("nabla2dft/conformers-50.db")
