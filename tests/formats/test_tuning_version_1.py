"""Fine-tuning, as release 0.4.0 stored it in `tuning-v1`. Never make one of those files anew."""

import shutil
from pathlib import Path

import ase.db
import pytest

from optbench import finetune
from optbench.engines import registry
from optbench.runs.labelling import Labelling
from optbench.runs.preflight import tuned_on
from tests.support import embed

FLAGS = {"labels": 4, "rounds": 2, "updates": 6, "workers": 1}


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("tuning-v1"), tmp_path / "v1"))
    monkeypatch.setattr(Labelling, "take", lambda *_: pytest.fail("a new label"))


def test_a_tuned_checkpoint_keeps_its_card_its_molecules_and_its_result():
    spec = registry.resolve("tuned.pt")
    assert (spec.level, spec.settings) == ("gfn2-xtb", {"energy_unit": "eV"})
    assert [tuned_on(spec)(embed(smiles)) for smiles in ("O", "N")] == [True, False]
    result = finetune("small.toml", "water.smi", "tuned.pt", **FLAGS)
    assert (result["version"], result["n_labels"], result["labels_file"]) == (
        1,
        4,
        "tuned_labels.db",
    )


def test_work_that_was_stopped_in_its_last_round_is_finished():
    result = finetune("small.toml", "water.smi", "stopped.pt", **FLAGS)
    assert [each["kept"] for each in result["rounds"]] == [True, True]
    old, new = (ase.db.connect(f"{name}_labels.db").select() for name in ("tuned", "stopped"))
    assert [row.data.energy for row in new] == [row.data.energy for row in old]
