"""What the benchmarks against another version share: its files, and Python on one core in them."""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

HERE = Path(__file__).resolve().parents[2]
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


@contextlib.contextmanager
def checkout(other: str) -> Iterator[Path]:
    """Yield a folder that holds optbench: `other` itself, or a copy of that git revision."""
    if (Path(other) / "optbench").is_dir():
        yield Path(other).resolve()
        return
    archive = subprocess.run(["git", "-C", HERE, "archive", other], capture_output=True)
    if archive.returncode:
        raise SystemExit(f"{other} is neither a checkout of optbench nor a git revision.")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder)


def cores() -> list[int]:
    """Return the cores that this process may use."""
    return sorted(os.sched_getaffinity(0))


def python(folder: Path, core: int, *arguments: object, timeout: float | None = None) -> str:
    """Run Python on one core with a checkout's optbench, and return what it prints."""
    done = subprocess.run(
        ["taskset", "-c", str(core), sys.executable, *map(str, arguments)],
        cwd=folder,
        env=os.environ | dict.fromkeys(_THREADS, "1") | {"PYTHONPATH": str(folder)},
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    if done.returncode:
        raise SystemExit(f"Python failed in {folder}:\n{done.stderr}")
    return done.stdout
