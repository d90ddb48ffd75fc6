"""What qualifies a set's figures, and the references that must not be used at all."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from optbench import load_runs
from optbench.datasets import minima
from optbench.datasets.frames import load_frames
from optbench.datasets.load import ReadOptions, load_set, read_inputs
from optbench.notices import codes_of
from optbench.units import HARTREE, KCAL_PER_MOL
from tests.datasets.samples import atoms, extxyz, frame, load, refusal, row, told, write_database

XTB, OPENFF = "gfn2-xtb", "b3lyp-d3bj/dzvp"
ELSEWHERE = {"level": XTB, "energy_unit": "ignore"}


def built(path, molecules, keys=(), **ours):
    """Write a set as `dataset build` does, with each start as its own reference."""
    rows = [
        row(smiles, i, keys, optimal_energy=[-1.0], optimal_positions=atoms(smiles).positions)
        for i, smiles in enumerate(molecules, 1)
    ]
    return write_database(path, rows, {"optbench": {"level": OPENFF, "energies": "total"} | ours})


@pytest.mark.quick
def test_what_is_assumed_is_a_warning_and_no_note(tmp_path):
    loaded = load(tmp_path / "a.xyz", extxyz(atoms("O"), energy=-10.0))
    assert [*told(loaded.warnings)] == ["unit-assumed.energy", "zero-assumed", "level-assumed"]
    assert not loaded.notes and not loaded.info.level_assumed
    assert not load(tmp_path / "a.xyz", level=XTB, energy_unit="ev").warnings


def test_the_level_matters_only_to_labels_and_minima(tmp_path):
    assert not load(tmp_path / "a.xyz", frame("O")).warnings
    assert codes_of(load(tmp_path / "a.xyz", minima=True).warnings) == ["level-assumed"]
    assert not load(tmp_path / "a.toml", 'file = "a.xyz"\nlevel = "gfn2"\nminima = true').warnings
    assert not load(write_database(tmp_path / "a.db", [row("O", 1)])).warnings
    assert not load_set("demo", limit=1).warnings


def test_forces_in_hartree_may_be_per_bohr(tmp_path):
    text = extxyz(atoms("O"), energy=-5.0, forces=np.ones((3, 3)))
    options = {"level": XTB, "energy_unit": "hartree"}
    assert [*told(load(tmp_path / "a.xyz", text, **options).warnings)] == ["unit-assumed.length"]
    assert not load(tmp_path / "a.xyz", length_unit="angstrom", **options).warnings


@pytest.mark.quick
@pytest.mark.parametrize("level", [None, XTB, OPENFF])
@pytest.mark.parametrize("energies", [(0.0, 0.4), (-0.4, 0.0), (35.0, 35.4)])
def test_relative_energies_give_differences_and_no_reference(tmp_path, level, energies):
    path, options = tmp_path / "a.xyz", {"level": level, "energy_unit": "kcal/mol"}
    loaded = load(path, "".join(frame("O", e) for e in energies), minima=True, **options)
    assert [c.energy / KCAL_PER_MOL for c in loaded.conformers] == pytest.approx(energies)
    assert all(c.optimal_energy is None for c in loaded.conformers)
    assert not loaded.skipped and len(loaded.warnings) == 1 + (level is None)
    assert "relative-energies" in codes_of(loaded.warnings)
    starts = load(path, skip_invalid=True, **options)
    assert [c.energy for c in starts.conformers] == [None, None]
    assert starts.notes[-1].code == "relative-energies-unused" and not starts.warnings


@pytest.mark.parametrize("energies", [(0.0, -5.07), (-5.07, 0.0)])
def test_a_zero_among_totals_is_a_wrong_record(tmp_path, energies):
    options = {"level": XTB, "energy_unit": "hartree", "minima": True}
    text = "".join(frame("O", e) for e in energies)
    assert "0.0000 Hartree is not negative" in refusal(tmp_path / "a.xyz", text, **options)
    (kept,) = load(tmp_path / "a.xyz", skip_invalid=True, **options).conformers
    assert kept.optimal_energy == -5.07 * HARTREE


@pytest.mark.parametrize("unit", [None, "ignore"])
def test_starts_are_not_minima_by_their_own_references(unit):
    loaded = load_set("demo", limit=2, minima=True, options=ReadOptions(energy_unit=unit))
    (warning,) = loaded.warnings
    assert (warning.code, warning.kind.severity, loaded.notes) == ("not-minima", "error", ())
    assert warning.values["case"] == ("distance" if unit else "energy")


def test_starts_as_frames_get_a_warning_and_no_error(tmp_path):
    path = write_database(tmp_path / "a.db", [row("O", 1, {"conformation_id": n}) for n in (0, 1)])
    (warning,) = load_frames(str(path), "energies", None, ReadOptions()).warnings
    assert (warning.code, warning.kind.severity) == ("frames-are-starts", "warning")


def test_a_limit_that_divides_a_molecule_names_it(tmp_path, monkeypatch):
    molecules = [("CCO", "ethanol"), ("O", "water"), ("COC", "ether"), ("OCC", "again")]
    path, options = tmp_path / "a.xyz", {"level": XTB, "minima": True}
    path.write_text("".join(frame(*each) for each in molecules))
    (warning,) = load(path, limit=2, **options).warnings
    assert (warning.code, warning.values["molecules"]) == ("limit-cuts-group", ["ethanol"])
    assert not load(path, limit=4, **options).warnings and not load(path, limit=2).warnings
    monkeypatch.setattr(minima, "_LOOK_AHEAD", 1)
    assert "limit-cuts-group.perhaps" in told(load(path, limit=2, **options).warnings)
    path.write_text("".join(frame(*each) for each in molecules[:3]))  # an isomer is no conformer
    assert not load(path, limit=2, **options).warnings


def test_saddle_points_are_named_if_their_references_were_read(tmp_path):
    path = built(tmp_path / "a.db", ["O", "N"], saddle_points=["2_0"])
    assert told(load(path).warnings) == {"saddle-references": {"ids": ["2_0"]}}
    assert not load(path, limit=1).warnings and not load(path, **ELSEWHERE).warnings
    card = 'file = "a.db"\nsaddle_points = ["1_0", "9_0"]'
    assert load(tmp_path / "a.toml", card).warnings[0].values["ids"] == ["1_0", "2_0"]
    assert "in quotes" in refusal(tmp_path / "a.toml", 'file = "a.db"\nsaddle_points = [1]')
    for marked in (True, False):
        path = built(tmp_path / f"{marked}.db", ["N"], {"saddle_point": marked})
        assert len(load(path).warnings) == marked


def test_one_levels_minima_and_references_are_not_anothers(tmp_path):
    path = built(tmp_path / "a.db", ["O"])
    assert f"is at {OPENFF}, and a minimum there is none" in refusal(path, minima=True, **ELSEWHERE)
    assert "Drop --trajectories" in refusal(path, trajectories=path, **ELSEWHERE)
    assert load(path, minima=True, level=OPENFF, energy_unit="ignore").conformers[0].is_minimum

    (tmp_path / "0.xyz").write_text(frame("N"))  # the folder's first file states no level
    assert "a minimum there is none" in refusal(tmp_path, minima=True, **ELSEWHERE)


@pytest.mark.quick
@pytest.mark.parametrize("key", ["minima = true", 'task = "minima"'])
def test_a_cards_task_stands_unless_another_is_asked_for(tmp_path, key):
    (tmp_path / "0.xyz").write_text(frame("N"))
    path, card = tmp_path / "a.toml", f'file = "0.xyz"\nlevel = "{OPENFF}"\n{key}'
    assert load(path, card).conformers[0].is_minimum
    assert "--task relaxation" in refusal(path, **ELSEWHERE)
    assert not load(path, minima=False, **ELSEWHERE).conformers[0].is_minimum


def test_a_card_may_not_name_two_tasks(tmp_path):
    card = 'file = "0.xyz"\nminima = true\ntask = "relaxation"'
    assert "disagree" in refusal(tmp_path / "a.toml", card)


@pytest.mark.parametrize("level", ["", 'level = "wb97x-d/def2-svp"'])
def test_at_another_level_a_card_gives_only_its_starts(tmp_path, level):
    write_database(tmp_path / "a.db", [row("O", 1, optimal_positions=atoms("O").positions)])
    write_database(tmp_path / "b.db", [row("O", 1, {"iteration": 0})])
    card = f'file = "a.db"\ntrajectories_file = "b.db"\n{level}'
    (start,) = load(tmp_path / "a.toml", card, **ELSEWHERE).conformers
    assert start.optimal_positions is None and start.energy is None


def test_results_that_an_earlier_release_had_wrong_are_not_used(tmp_path):
    path = built(tmp_path / "old.db", ["O", "CI"])
    message = refusal(path)
    assert "row 2" in message and "optbench 0.4 and earlier" in message and "build" in message
    assert [c.id for c in load(path, skip_invalid=True).conformers] == ["1_0"]
    for paths in (None, path):
        starts = load(path, energy_unit="ignore", trajectories=paths)
        assert [c.optimal_positions is None for c in starts.conformers] == [False, True]
        assert starts.warnings[0].code == "references-left-out"
    assert "drop --minima" in refusal(path, energy_unit="ignore", minima=True)
    assert len(list(read_inputs(path))) == 2

    new = built(tmp_path / "new.db", ["O", "CI"], level_revision=2)
    assert load(new).conformers[1].optimal_energy == -HARTREE and not load(new).warnings
    assert "0.4 and earlier" in refusal(new, trajectories=path)


def test_a_set_at_a_level_that_is_no_longer_offered_gives_its_starts(tmp_path):
    path = built(tmp_path / "a.db", ["O"], level="beefvdw/def2-svp")
    assert "0.4 and earlier" in refusal(path)
    assert load(path, energy_unit="ignore").info.level == "beefvdw/def2-svp"
    assert load(path, **ELSEWHERE).info.level == XTB


def test_each_warning_that_release_0_5_stored_gets_its_code(tmp_path):
    """Release 0.5.0 wrote this store, with a run of MMFF on each of some doubtful sets."""
    store = shutil.copytree(Path(__file__).with_name("warned_by_0_5"), tmp_path / "runs")
    assert {run.data.name: codes_of(run.set_warnings) for run in load_runs(store)} == {
        "assumed": ["unit-assumed", "zero-assumed", "level-assumed"],
        "forces": ["unit-assumed"],
        "relative": ["limit-cuts-group", "relative-energies"],
        "wide": ["decimal-comma", "limit-cuts-group", "energy-span"],
        "cut": ["energy-cut", "energy-span"],
        "saddle": ["not-minima", "saddle-references"],
        "corrected": ["references-left-out"],
        "part": ["level-incomplete"],
    }
