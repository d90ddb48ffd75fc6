"""Past a limit, a file is refused with the true cause."""

import contextlib
import gzip
import json
import os
import shutil
import signal
import stat
import subprocess
import time
import tracemalloc
import zipfile
from pathlib import Path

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


def test_an_oversized_entry_is_not_called_invalid(tmp_path):
    entry = {"mapped_smiles": "[He:1]", "coordinates": {"0": [1.25] * 2_000_000}}
    message = refusal(tmp_path / "a.json", json.dumps({"qm_torsions": [entry]}))
    assert "entry at character 18 is over 4 MB long" in message and "not valid" not in message


@pytest.mark.parametrize("kind", ["zip", "gztar"])
def test_a_member_of_an_archive_is_never_held_in_memory(tmp_path, kind):
    (tmp_path / "set").mkdir()
    with (tmp_path / "set/a.xyz").open("wb") as file:
        file.truncate(30 * 2**20)
    tracemalloc.start()
    message = refusal(Path(shutil.make_archive(tmp_path / "small", kind, tmp_path / "set")))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "line 1, is not text" in message and peak < 20 * 2**20
    os.truncate(tmp_path / "set/a.xyz", 40 * 2**20)
    bomb = Path(shutil.make_archive(tmp_path / "bomb", kind, tmp_path / "set"))
    assert "over 400 times its size" in refusal(bomb)


def test_a_zip_is_read_as_its_folder_without_links_or_paths_that_leave_it(tmp_path):
    link = zipfile.ZipInfo("set/link.xyz")
    link.external_attr = (stat.S_IFLNK | 0o777) << 16
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("set/water.xyz", frame("O"))
        archive.writestr("set\\methane.xyz", frame("C"))
        archive.writestr("__MACOSX/set/._water.xyz", "\0")
        archive.writestr("../outside.xyz", frame("N"))
        archive.writestr(link, "water.xyz")
    data = load(tmp_path / "a.zip")
    assert [each.id for each in data.conformers] == ["methane", "water"]
    (note,) = (note for note in data.notes if "link.xyz" in note)
    assert "../outside.xyz" in note
    cut = (tmp_path / "a.zip").read_bytes()[:-30]
    assert "not a zip archive, or is damaged" in refusal(tmp_path / "cut.zip", cut)
