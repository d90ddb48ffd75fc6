"""`run --task accuracy`, through the store, the reports and the gate."""

import csv
import json
from dataclasses import replace

import pytest

import optbench as api
from optbench.errors import InputError
from optbench.store.identity import set_difference
from optbench.tasks.accuracy.metrics import FORCES_MAE
from optbench.tasks.stored import summary_of
from optbench.units import HARTREE, KCAL_PER_MOL
from tests.datasets.samples import atoms, row, write_database

KCAL = HARTREE / KCAL_PER_MOL
PLUG_IN = """
from ase.calculators.calculator import Calculator

class Springs(Calculator):
    implemented_properties = ["energy", "forces"]

    def calculate(self, atoms, properties, changes):
        stretch = atoms.positions - atoms.positions.mean(axis=0)
        self.results = {"energy": (stretch**2).sum() / 2, "forces": -stretch}
"""
# SMILES, and the errors of its energy and of every force component, in Hartree and Å.
ERRORS = [("O", 0.25, 0.01), ("CCO", 0.75, 0.04), ("CS", 0.5, 0.5), ("N", 0.1, 0.02)]


def card(folder, name, more='energy_zero = "formation"'):
    """Write the card of a calculator that ties each atom to the centroid."""
    (folder / "springs.py").write_text(PLUG_IN)
    (path := folder / f"{name}.toml").write_text(f'factory = "springs.py:Springs"\n{more}\n')
    return path


def labelled(path, **instead):
    """Write a set whose labels lie off the springs' by `ERRORS`, with one unlabelled conformer."""
    rows = []
    for place, (smiles, energy, force) in enumerate(ERRORS):
        positions = atoms(smiles).positions
        stretch = positions - positions.mean(axis=0)
        labels = {
            "energy": (stretch**2).sum() / 2 / HARTREE - energy,
            "forces": force - stretch / HARTREE,
        }
        rows.append(row(smiles, place, **labels | instead))
    return write_database(path, [*rows, row("C", 9, energy=None, forces=None)])


def run(calc, data, out, **more):
    return api.run(calc, data, task="accuracy", out=out, workers=1, **more)


def codes(found):
    return {each.code for each in summary_of(found).notices}


def far_off(found):
    return [n.values["case"] for n in summary_of(found).notices if n.code == "labels-far-off"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The runs of `whole`, of `partial`, which refuses the hardest conformer, and of MMFF."""
    folder = tmp_path_factory.mktemp("accuracy")
    partial = card(folder, "partial", 'energy_zero = "formation"\nelements = ["H", "C", "N", "O"]')
    run([partial, card(folder, "whole"), "mmff"], labelled(folder / "set.db"), folder / "runs")
    return folder


def test_errors_are_means_over_conformers_and_over_force_components(folder):
    partial, whole, mmff = api.load_runs(folder / "runs")
    found = api.run_metrics(whole)
    assert found["energy_mae_kcal"] == pytest.approx(0.4 * KCAL)
    assert found["forces_mae_kcal"] == pytest.approx((0.03 + 0.36 + 3 + 0.08) / 22 * KCAL)
    assert "unlabelled" in codes(whole) and "conformers-not-covered" in codes(partial)
    assert "energies-left-out" in codes(mmff) and api.run_metrics(mmff)["energy_mae_kcal"] is None


def test_a_paired_difference_weighs_by_atoms_and_counts_conformers(folder):
    _, whole, mmff = map(summary_of, api.load_runs(folder / "runs"))
    found = mmff.minus(whole, FORCES_MAE)
    assert found.mean == pytest.approx(mmff.value(FORCES_MAE) - whole.value(FORCES_MAE))
    assert (found.n, found.n_molecules) == (4, 4) and found.too_few


def test_refusing_the_hardest_conformer_gains_no_rank(folder):
    runs = json.loads(api.report(folder / "runs", format="json"))["runs"]
    ranked = {each["label"]: each["forces_mae_kcal"] for each in runs if each["label"] != "mmff"}
    assert list(ranked) == ["whole", "partial"] and ranked["partial"] < ranked["whole"]


def test_every_format_has_the_papers_rows_and_an_export_has_the_errors(folder, tmp_path):
    for format in ("table", "md", "html", "latex"):
        text = api.report(folder / "runs", format=format, published=True)
        assert "SchNet large" in text and "42.84" in text and "structure test split" in text
    rows = csv.DictReader(api.report(folder / "runs", format="csv", published=True).splitlines())
    assert rows.fieldnames[150] == "lowest_frequency_mean_high"  # the last of 0.5
    (schnet,) = (each for each in rows if each["label"] == "SchNet large")
    assert float(schnet["energy_mae_kcal"]) == pytest.approx(0.31e-2 * KCAL)
    assert float(schnet["forces_mae_kcal"]) == pytest.approx(0.16e-2 * KCAL)
    assert api.export(folder / "runs", output=tmp_path / "a.extxyz", run="whole") == 4
    assert "forces_error_kcal" in (tmp_path / "a.extxyz").read_text()
    with pytest.raises(InputError, match="--task accuracy"):
        api.export(folder / "runs", output=tmp_path / "b.extxyz", paths=True)


def test_the_gate_keeps_the_reference_forces_and_fails_any_loss(folder, tmp_path):
    api.baseline(folder / "runs", output=(path := tmp_path / "base.json"), calc="whole")

    def findings(calc):
        return {each.metric: each for each in api.check(path, calc, workers=1).findings}

    assert findings(folder / "partial.toml")["n_failed"].failed
    found, (_, whole, mmff) = findings("mmff"), map(api.run_metrics, api.load_runs(folder / "runs"))
    assert found["energy_mae_kcal"].failed  # it has none to compare
    change = mmff["forces_mae_kcal"] - whole["forces_mae_kcal"]
    assert found["forces_mae_kcal"].change == pytest.approx(change)


def test_other_reference_forces_are_another_set(folder):
    conformer = api.load_runs(folder / "runs")[0].outcomes[0].conformer
    stored = {conformer.id: conformer}
    assert set_difference(stored, [replace(conformer, forces=-conformer.forces)])
    assert not set_difference(stored, [replace(conformer)])


@pytest.mark.quick
def test_shards_of_a_set_with_only_forces_join_resume_and_pass_the_gate(tmp_path):
    data, out = labelled(tmp_path / "a.db", energy=None), tmp_path / "runs"
    first, _, again = (run("mmff", data, out, shard=part)[0] for part in ("1/2", "2/2", "1/2"))
    assert [o.results for o in again.outcomes] == [o.results for o in first.outcomes]
    joined = api.baseline(out, output=tmp_path / "base.json")
    streamed = api.accuracy("mmff", data, workers=1)["forces_mae"]
    assert api.run_metrics(joined)["forces_mae_kcal"] == pytest.approx(streamed * KCAL, rel=1e-12)
    assert api.check(tmp_path / "base.json", workers=1)


def test_a_set_with_only_energies_needs_their_zero(tmp_path):
    data, out = labelled(tmp_path / "a.db", forces=None), tmp_path / "runs"
    with pytest.raises(InputError, match="no forces to compare"):
        run("mmff", data, out)
    (wrong,) = run(card(tmp_path, "springs", 'energy_zero = "total"'), data, out)
    (right,) = run(card(tmp_path, "springs"), data, out)
    assert wrong.id != right.id and len(api.load_runs(out)) == 2
    assert api.run_metrics(right)["energy_mae_kcal"] == pytest.approx(0.4 * KCAL)
    assert api.run_metrics(right)["forces_mae_kcal"] is None


def test_cards_that_differ_only_in_their_zero_are_two_calculators(tmp_path):
    cards = [card(tmp_path, "total", 'energy_zero = "total"'), card(tmp_path, "formation")]
    total, formation = run(cards, labelled(tmp_path / "a.db"), tmp_path / "runs")
    assert api.run_metrics(formation)["energy_mae_kcal"] == pytest.approx(0.4 * KCAL)
    assert far_off(total) == ["energies"] and not far_off(formation)


def test_a_shift_of_energy_that_no_file_or_force_shows_is_another_calculator(tmp_path):
    path, data = card(tmp_path, "springs"), labelled(tmp_path / "a.db")
    shift = f"float(__import__('os').readlink({str(tmp_path / 'shift')!r}))"
    (tmp_path / "springs.py").write_text(PLUG_IN.replace('"energy": ', f'"energy": {shift} + '))
    for electronvolts in (0, 1):
        (tmp_path / "shift").unlink(missing_ok=True)
        (tmp_path / "shift").symlink_to(str(electronvolts))
        found = api.run_metrics(*run(path, data, tmp_path / "runs"))["energy_mae_kcal"]
        assert found == pytest.approx(0.4 * KCAL + electronvolts / KCAL_PER_MOL)


@pytest.mark.parametrize(("sign", "other", "warned"), [(1, "gfn2-xTB", False), (-1, "pbe", True)])
def test_gradients_for_forces_and_another_level_are_warned_of(tmp_path, sign, other, warned):
    (path := tmp_path / "h2.extxyz").write_text(
        "".join(
            f"2\nProperties=species:S:1:pos:R:3:forces:R:3 level={level}\n"
            f"H 0 0 0 {sign * half} 0 0\nH {2 * half} 0 0 {-sign * half} 0 0\n"
            for level, half in (("GFN2-xTB", 0.35), (other, 0.4))
        )
    )
    (found,) = run(card(tmp_path, "springs"), path, tmp_path / "runs", level="gfn2-xtb")
    assert far_off(found) == ["forces"] * warned and ("levels-mixed" in codes(found)) == warned


@pytest.mark.parametrize("other", ["B3LYP/6-31G", "B3LYP/6-31G**", "B3LYP/6-31+G*"])
def test_levels_that_differ_in_a_star_or_a_plus_are_warned_of(tmp_path, other):
    (path := tmp_path / "h2.extxyz").write_text(
        "".join(
            f"2\nProperties=species:S:1:pos:R:3:forces:R:3 level={level}\n"
            f"H 0 0 0 0 0 0\nH {length} 0 0 0 0 0\n"
            for level, length in (("B3LYP/6-31G*", 0.7), (other, 0.8))
        )
    )
    (found,) = run(card(tmp_path, "springs"), path, tmp_path / "runs", level="b3lyp/6-31g*")
    (told,) = (each for each in summary_of(found).notices if each.code == "levels-mixed")
    assert f"'{other}'" in told


def test_streaming_warns_as_run_does_of_a_wrong_zero_and_of_a_third_as_gradients(tmp_path):
    (path := tmp_path / "h2.extxyz").write_text(
        "".join(
            "2\nProperties=species:S:1:pos:R:3:forces:R:3 energy=-31.0\n"
            f"H 0 0 0 {sign * half} 0 0\nH {2 * half} 0 0 {-sign * half} 0 0\n"
            for sign, half in ((1, 0.35), (1, 0.4), (-1, 0.37))
        )
    )
    springs, level = card(tmp_path, "springs", 'energy_zero = "total"'), "wb97x-d/def2-svp"
    notes = api.accuracy(springs, path, level=level, workers=1)["notes"]
    streamed = [each.values["case"] for each in notes if each.code == "labels-far-off"]
    (stored,) = run(springs, path, tmp_path / "runs", level=level)
    assert streamed == far_off(stored) == ["energies", "forces"]


def test_level_describes_a_set_that_states_none_and_else_the_dft_calculator(tmp_path):
    (path := tmp_path / "h2.extxyz").write_text(
        "2\nProperties=species:S:1:pos:R:3:forces:R:3 energy=-31.35\n"
        "H 0 0 0 0 0 0\nH .74 0 0 0 0 0\n"
    )
    (own,) = run("pyscf", path, tmp_path / "runs", level="pbe/sto-3g")
    assert own.data.level == "pbe/sto-3g" and api.run_metrics(own)["energy_mae_kcal"] < 1
    stated = write_database(tmp_path / "a.db", [row("O", 1)])
    (other,) = run("pyscf", stated, tmp_path / "runs", level="pbe/sto-3g")
    assert "energies-left-out" in codes(other) and api.run_metrics(other)["n_forces"] == 1


def test_trained_networks_give_the_reference_errors(shared, tmp_path):
    names = {"schnet-100k": (0.299, 0.159), "GOLF-10k": (0.212, 0.153)}
    models = [shared / "checkpoints/golf" / name / "NNP_checkpoint_actor" for name in names]
    runs = run(models, shared / "nabla2dft/conformers-50.db", tmp_path)
    for found, expected in zip(map(api.run_metrics, runs), names.values(), strict=True):
        maes = found["energy_mae_kcal"], found["forces_mae_kcal"]
        assert tuple(round(100 * mae / KCAL, 3) for mae in maes) == expected
