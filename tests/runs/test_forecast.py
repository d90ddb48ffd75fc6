"""What a run says of its cost and of its SCF, and its refusal of a molecule that is too large."""

import re

import pytest

import optbench as api
from optbench import machine
from optbench.engines.base import GIB
from tests.runs.support import notices_in

PBE = {"level": "pbe/def2-svp", "workers": 1}  # where stock PySCF is quick
GAVE_UP = "the fast SCF gave up because a worker had too little memory"


@pytest.fixture
def molecules(tmp_path):
    (tmp_path / "set.smi").write_text("O water\nN ammonia\nC=O formaldehyde\n")
    return tmp_path / "set.smi"


def test_the_forecast_counts_the_work_left_for_every_calculator(molecules, tmp_path, capsys):
    api.run(["mmff", "xtb"], molecules, out=tmp_path, workers=1)
    first = re.search("DFT left: about 0:0.:.. on 1 worker, for (.*)", capsys.readouterr().err)
    # 3 starts and 3 ends for each calculator, of which 3 have been timed.
    assert first[1].startswith("6 single points in 2 runs. Memory: up to 0.")
    assert "(for formaldehyde)" in first[1]

    api.run(["mmff", "xtb"], molecules, out=tmp_path, workers=1)
    assert "DFT left" not in capsys.readouterr().err
    api.run("mmff", molecules, out=tmp_path, strain="estimate", workers=1)
    assert "on 1 worker, for 3 strains. Memory" in capsys.readouterr().err


@pytest.mark.parametrize(("calculator", "oracle"), [("mmff", "pyscf"), ("pyscf", "none")])
def test_a_molecule_too_large_for_memory_is_refused_by_name_at_the_start(
    calculator, oracle, tmp_path, monkeypatch
):
    monkeypatch.setattr(machine, "usable_memory", lambda: GIB // 2)
    (tmp_path / "set.smi").write_text(f"O water\n{'C' * 40} tetracontane\n")
    with pytest.raises(api.InputError, match=r"^tetracontane cannot fit in memory.* GiB free"):
        api.run(calculator, tmp_path / "set.smi", out=tmp_path, oracle=oracle, workers=1)
    with pytest.raises(api.InputError):
        api.load_runs(tmp_path)


def test_a_run_warns_where_the_fast_scf_gave_up(molecules, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(machine, "usable_memory", lambda: 3 * GIB // 4)
    for folder in (tmp_path / "computed", tmp_path / "cached"):
        api.run("mmff", molecules, out=folder, limit=1, **PBE)
        assert capsys.readouterr().err.count(GAVE_UP) == 1
        noted = notices_in(folder)["engine-note"].values
        assert noted["ids"] == ["water"] and GAVE_UP in noted["note"]


def test_a_dft_calculator_has_its_forecast_and_its_notes(molecules, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(machine, "usable_memory", lambda: 3 * GIB // 4)
    (run,) = api.run("pyscf", molecules, out=tmp_path, limit=1, oracle="none", steps=0, **PBE)
    said = capsys.readouterr().err
    assert "for one gradient of each of 1 conformer" in said and "many times as long" in said
    assert [note.startswith(GAVE_UP) for note in run.outcomes[0].notes] == [True]


def test_a_run_notes_a_large_spin_contamination(tmp_path):
    atoms = "".join(f"{s} 0 0 {z}\n" for s, z in zip("FHHHH", (-3, -2.1, 0, 1.8, 3.6), strict=True))
    (tmp_path / "chain.xyz").write_text(f"5\nmultiplicity=2\n{atoms}")
    api.run("pyscf", tmp_path / "chain.xyz", out=tmp_path, oracle="none", steps=0, workers=1)
    assert "spin contamination" in notices_in(tmp_path)["engine-note"].values["note"]
