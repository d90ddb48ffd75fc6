"""The disk cache of compiled kernels."""

import os
import subprocess
import sys

import numpy as np
import pytest

from optbench.engines.dft.simd import kernel


def doubled(values):
    return 2 * values[0]


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Return a way to get the kernel as a new process would, with its cache in `tmp_path`."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    def make():
        doubled.__qualname__ = "doubled"
        return kernel(doubled)

    return make


def loads(compiled, dtype=float):
    """Run a kernel, and return how many of its versions came from the disk."""
    assert compiled(np.array([3], dtype)) == 6
    return sum(compiled.stats.cache_hits.values())


@pytest.mark.parametrize(
    "damage",
    [
        lambda _: b"",
        lambda old: old[: len(old) // 2],
        lambda old: old[:200] + bytes(64) + old[264:],
    ],
)
def test_a_damaged_file_is_compiled_again_and_replaced(fresh, tmp_path, damage):
    assert [loads(fresh()), loads(fresh())] == [0, 1]
    (path,) = tmp_path.rglob("*.nb?")
    path.write_bytes(damage(path.read_bytes()))
    assert [loads(fresh()), loads(fresh())] == [0, 1]


def test_code_under_another_versions_name_is_not_loaded(fresh, tmp_path):
    loads(fresh()), loads(fresh(), int)
    first, second = tmp_path.rglob("*.nb?")
    swapped = first.read_bytes(), second.read_bytes()
    second.write_bytes(swapped[0]), first.write_bytes(swapped[1])
    assert [loads(fresh()), loads(fresh(), int)] == [0, 0]


def test_a_file_that_cannot_be_written_stops_nothing(fresh, tmp_path):
    loads(fresh())
    (path,) = tmp_path.rglob("*.nb?")
    path.unlink(), path.mkdir()
    assert loads(fresh()) == 0 and list(path.parent.iterdir()) == [path]


def test_each_processor_has_files_of_its_own(tmp_path):
    script = (
        "import numpy as np\n"
        "from optbench.engines.dft.xc_kernels import take_submatrix\n"
        "take_submatrix(np.diag([1.0, 2.0]), np.array([1]), np.zeros((1, 1)))\n"
        "print(len(take_submatrix.stats.cache_hits))"
    )
    shared = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    hits = [
        int(subprocess.check_output([sys.executable, "-c", script], env=shared | processor))
        for processor in ({}, {"NUMBA_CPU_NAME": "generic"}, {})
    ]
    assert hits == [0, 0, 1] and len(list(tmp_path.rglob("*.nb?"))) == 2
