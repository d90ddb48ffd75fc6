import json

import numpy as np
import pytest

from optbench import accuracy
from optbench.units import HARTREE
from tests.datasets.samples import frame, row, write_database
from tests.support import optbench

PLUG_IN = """
import os
import numpy as np
from ase.calculators.calculator import Calculator

class Zero(Calculator):
    implemented_properties = ["energy", "forces"]

    def calculate(self, atoms, properties, changes):
        print("chatter")
        if "S" in atoms.symbols:
            raise ValueError("no sulfur")
        if "F" in atoms.symbols:
            os._exit(1)
        self.results = {"energy": 0.0, "forces": np.zeros((len(atoms), 3))}
"""


def measure(calc, data, *more, expect=0):
    return optbench(
        "accuracy", "--calc", calc, "--data", data, "--workers", 1, *more, expect=expect
    )


@pytest.fixture
def zero(tmp_path):
    """A card for a calculator whose formation energies and forces are all 0."""
    (tmp_path / "zero.py").write_text(PLUG_IN)
    card = tmp_path / "zero.toml"
    card.write_text('engine = "ase"\nfactory = "zero.py:Zero"\nenergy_zero = "formation"\n')
    return card


@pytest.mark.parametrize(
    ("model", "maes"), [("schnet-100k", (0.299, 0.159)), ("GOLF-10k", (0.212, 0.153))]
)
def test_trained_networks_give_the_reference_errors(shared, model, maes):
    checkpoint = shared / "checkpoints" / "golf" / model / "NNP_checkpoint_actor"
    done = measure(checkpoint, shared / "nabla2dft" / "conformers-50.db", "--format", "json")
    result = json.loads(done.stdout)
    assert result["n"] == 50
    assert (round(100 * result["energy_mae"], 3), round(100 * result["forces_mae"], 3)) == maes


def test_errors_are_means_over_the_answers_and_losses_are_counted(tmp_path, zero):
    rows = [
        row("O", 1, energy=-0.25),
        row("CS", 2),
        row("CF", 3),
        row("CO", 4, energy=-0.75, forces=np.full((6, 3), -0.04)),
        row("N", 5, energy=None, forces=None),
        row("N", 6),
    ]
    path = write_database(tmp_path / "a.db", rows)
    result = json.loads(measure(zero, path, "--format", "json", "--limit", 5, expect=3).stdout)
    assert result["energy_mae"] == pytest.approx(0.5)
    assert result["forces_mae"] == pytest.approx((3 * 0.01 + 6 * 0.04) / 9)
    assert [result[key] for key in ("n", "n_energy", "n_failed", "n_unscored")] == [5, 2, 1, 1]
    assert "no sulfur" in result["failures"][0]["reason"]
    assert result["faults"][0]["example"] == "3_0"
    assert "1 of 5 conformers have neither" in result["notes"][0]


def test_a_calculator_that_never_answers_stops_with_its_error(tmp_path, zero):
    path = write_database(tmp_path / "a.db", [row("S", i) for i in range(25)])
    assert "no sulfur" in measure(zero, path, expect=2).stderr


def test_mmff_gets_forces_only_and_is_told_why(tmp_path):
    text = measure("mmff", write_database(tmp_path / "a.db", [row("CO", 1)])).stdout
    energy, force = (line.split() for line in text.splitlines() if line.startswith(("ene", "for")))
    assert energy[1] == "-" and float(force[-4]) > 0
    assert "Energies are left out: mmff has its own zero" in text


@pytest.mark.quick
def test_a_conformer_that_makes_most_of_the_error_is_named(tmp_path):
    rows = [row("O", i, forces=np.full((3, 3), 100.0 * (i == 7))) for i in range(20)]
    path = write_database(tmp_path / "a.db", rows)
    notes = accuracy("mmff", str(path), workers=1)["notes"]
    assert notes[-1] == "7_0 alone makes 100% of the force error."


def test_xtb_energies_count_on_a_set_at_its_level(tmp_path):
    from optbench import calculator

    molecule, keys, _ = row("CO", 1)
    labelled = molecule.copy()
    labelled.calc = calculator("xtb")
    data = {"energy": labelled.get_potential_energy() / HARTREE + 0.001}
    metadata = {"optbench": {"version": 1, "level": "gfn2-xtb", "energies": "total"}}
    path = write_database(tmp_path / "a.db", [(molecule, keys, data)], metadata)
    result = accuracy("xtb", str(path), workers=1)
    assert result["energy_mae"] == pytest.approx(0.001, abs=1e-7) and result["forces_mae"] is None


def test_labels_without_a_unit_are_bad_input(tmp_path):
    (tmp_path / "a.xyz").write_text(frame("O", "-76.3"))
    assert "--energy-unit" in measure("mmff", tmp_path / "a.xyz", expect=2).stderr


def test_what_was_assumed_of_a_set_is_among_the_notes(tmp_path):
    (path := tmp_path / "water.extxyz").write_text(
        "3\nProperties=species:S:1:pos:R:3:forces:R:3 energy=-2077.0\n"
        "O 0 0 0 0 0 0\nH 0.96 0 0 0 0 0\nH -0.24 0.93 0 0 0 0\n"
    )
    unit, level, _, zero_forces = accuracy("mmff", path, workers=1)["notes"]
    assert zero_forces.code == "labels-far-off"
    assert "unit of energy was assumed" in unit and "level of theory was assumed" in level
    stated = accuracy("mmff", path, workers=1, energy_unit="ev", level="wb97x-d/def2-svp")
    assert not any("assumed" in note for note in stated["notes"])
