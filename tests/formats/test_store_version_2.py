"""Stores of version 2 open and resume. Release 0.2.0 wrote those in `v2`: never make one anew.

`runs` holds MMFF and `model.py` on `v1/built.db`. The journal stops after two rough gradients.
"""

import shutil
from importlib.metadata import version
from pathlib import Path

import pytest

from optbench import dataset_build, load_runs, run
from optbench.datasets.formats.ase_db import our_metadata
from tests.formats.test_version_1 import work_done


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    here = Path(__file__).parent
    monkeypatch.chdir(shutil.copytree(here / "v2", tmp_path / "v2"))
    shutil.copy(here / "v1/built.db", ".")


def test_runs_resume_with_no_new_work_until_a_file_that_they_read_changes():
    def rerun():
        runs = run(["mmff", "model.py:make"], "built.db", out="runs", steps=8, workers=1)
        return [work_done(each) for each in runs]

    mmff, model = map(work_done, load_runs("runs"))
    same_tblite = version("tblite") == "0.8.0"  # under another release, `model.py` starts anew
    again, resumed = rerun()
    assert again == mmff and (resumed == model) == same_tblite
    Path("method.txt").write_text("GFN2-xTB")
    again, other = rerun()
    assert again == mmff and other[0] != model[0]
    assert len(load_runs("runs")) == (3 if same_tblite else 4)


def test_a_build_goes_on_from_its_rough_gradients(monkeypatch):
    monkeypatch.setattr("optbench.geomopt.replay.ReplayingOracle.has_rough", lambda self: False)
    dataset_build("peroxide.smi", output="unfinished.db", conformers=1, workers=1)
    assert our_metadata(Path("unfinished.db"))["rough_gradients"] == 2
