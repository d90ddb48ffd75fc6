"""Past a limit, a file is refused with the true cause."""

import contextlib
import gzip
import signal
import subprocess
import time

import numpy as np
import psutil
import pytest

from optbench.chem.bond_orders import from_smiles
from optbench.chem.embedding import embed
from optbench.datasets.formats import text
from tests.datasets.samples import clean_files, frame, load, refusal
from tests.support import OPTBENCH

PAST = {
    "a.toml": (lambda: "a = " + "[" * 4000 + "]" * 4000, "the limit is 32 levels"),
    "b.toml": (lambda: "a = " + "{a=" * 40 + "1" + "}" * 40, "the limit is 32 levels"),
    "c.toml": (lambda: "a." * 100_000 + "a = 1", "the limit is 32 levels"),
    "d.toml": (lambda: "#" * 300_000, "256 kB"),
    "e.toml": (lambda: "a = " + "9" * 5000, "not valid TOML"),
    "a.xyz.gz": (lambda: gzip.compress(b"\n" * 2**20) * 1000, "400 times its size"),
    "a.sdf.gz": (lambda: gzip.compress(b"\n" * 2**20) * 1000, "blank lines"),
    "a.xyz": (lambda: "1\n" + "x" * 2**21, "line 2, is too long"),
    "a.smi": (lambda: "C" * 330, "992 atoms with its hydrogens, and the limit for embedding"),
    "b.smi": (lambda: "C" * 30_000, "too long: it has 30,000 characters"),
    "a.csv": (lambda: "C" * 30_000, "too long: it has 30,000 characters"),
    "b.csv": (lambda: "smiles,name\n" + "C" * 200_000 + ",x", "a cell is too long"),
}


@pytest.mark.parametrize("name", PAST)
def test_the_limit_is_named(tmp_path, name):
    content, cause = PAST[name]
    assert cause in refusal(tmp_path / name, content())


@pytest.mark.parametrize("name", clean_files())
def test_lines_without_a_molecule_have_a_limit(tmp_path, monkeypatch, name):
    monkeypatch.setattr(text, "MAX_IDLE_LINES", 200)
    assert "has no whole molecule" in refusal(tmp_path / name, clean_files()[name] + "\n" * 300)


def test_each_molecule_starts_the_count_again(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_IDLE_LINES", 200)
    assert len(load(tmp_path / "a.xyz", (frame("O") + "\n" * 150) * 3).conformers) == 3


def test_a_large_smiles_gets_the_same_start_in_a_child(tmp_path):
    smiles = "CC(C)(C)c1cc(C(C)(C)C)c(cc1C(C)(C)C)C12CC3CC(C1)CC(C2)(C3)C(C)(C)C"
    (conformer,) = load(tmp_path / "a.smi", smiles).conformers
    (here,) = embed(from_smiles(smiles), 2024)
    assert len(here) > 80 and np.array_equal(conformer.start.positions, here.positions)


def test_a_long_embedding_stops_for_sigterm(tmp_path):
    (tmp_path / "a.smi").write_text("C" * 165)
    command = [*OPTBENCH, "run", "--calc", "mmff", "--data", "a.smi"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        while not (children := psutil.Process(process.pid).children()):
            assert process.poll() is None
            time.sleep(0.05)
        time.sleep(0.5)
        process.send_signal(signal.SIGTERM)
        assert "Stopped" in process.communicate(timeout=20)[1]
    assert process.returncode == 3
    with contextlib.suppress(psutil.NoSuchProcess, psutil.TimeoutExpired):
        children[0].wait(1)
    assert not children[0].is_running() or children[0].status() == psutil.STATUS_ZOMBIE
