"""What a report says of the choice of a method: picks, worst bonds, and ties with the best."""

import json

import ase.io
import numpy as np
import pytest

import optbench as api
from optbench.report.grouping import summarize
from optbench.report.paired import verdict
from optbench.report.tables import details
from optbench.stats.comparison import Difference
from tests.tasks.scans import OPTIONS, frame, mmff_kcal, turned, write, write_scans

ENERGIES = OPTIONS | {"task": "energies"}
# The energy of each frame is its C1-C4 distance, times a slope, whose error varies by molecule.
SLOPES = """
from ase.calculators.calculator import Calculator
from ase.units import kcal, mol

class Slope(Calculator):
    implemented_properties = ("energy",)
    error = 0.0

    def calculate(self, atoms, *_):
        super().calculate(atoms)
        slope = 1 + self.error * (1 + self.wobble * (-1) ** (len(atoms) // 3))
        self.results = {"energy": atoms.get_distance(0, 3) * slope * kcal / mol}

class Best(Slope):
    error, wobble = 0.1, 0.0

class Near(Slope):
    error, wobble = 0.11, 0.8

class Far(Slope):
    error, wobble = 2.0, 0.0
"""


def test_the_pick_and_its_cost(tmp_path):
    assert mmff_kcal(turned("CCCC", 180)) < mmff_kcal(turned("CCCC", 65))
    frames = [frame("CCCC", 180, 0.7), frame("CCCC", 65, 0.0), frame("CCCC", 0, 5.0)]
    frames += [frame("CCCCC", 180, 0.0), frame("CCCCC", 65, 1.0)]
    api.run("mmff", write(tmp_path / "a.xyz", frames), out=tmp_path, **ENERGIES)
    (run,) = json.loads(api.report(tmp_path, format="json"))["runs"]
    assert (run["pct_lowest_picked"], run["pick_cost_kcal"]) == pytest.approx((50, 0.35))
    assert [each["pick_cost_kcal"] for each in run["groups"]] == pytest.approx([0.7, 0])


def test_each_method_is_set_against_the_best(tmp_path, monkeypatch):
    frames = [frame("C" * size, angle, 0.0) for size in range(4, 14) for angle in (65, 180)]
    for each in frames:
        each.info["relative_energy"] = each.get_distance(0, 3)
    (tmp_path / "slopes.py").write_text(SLOPES)
    calculators = [f"{tmp_path}/slopes.py:{name}" for name in ("Far", "Near", "Best")]
    api.run(calculators, write(tmp_path / "a.xyz", frames), out=tmp_path, **ENERGIES)
    (group,) = summarize(api.load_runs(tmp_path)).groups
    (told,) = [each.values for each in group.notices if each.code == "against-the-best"]
    assert told["best"] == "slopes.py:Best"
    assert (told["tied"], told["worse"]) == (["slopes.py:Near"], ["slopes.py:Far"])
    # A difference at p = 0.03 is lost among three comparisons, and the report says so.
    group.runs[0].label, close = "best, tuned", Difference(-1.0, None, 0.03, 20, 10, 3)
    monkeypatch.setattr(type(group.runs[0]), "minus", lambda *_: close)
    said, alone = verdict(group)
    assert (said.values["case"], said.values["first"]) == ("noise", '"best, tuned"')
    assert (alone.code, alone.values["n"]) == ("only-alone", 3)


def test_the_worst_scans_lead_and_the_export_has_their_profiles(tmp_path):
    api.run("mmff", write_scans(tmp_path / "a.xyz"), out=tmp_path, **ENERGIES)
    (run,) = json.loads(api.report(tmp_path, format="json"))["runs"]
    worst = sorted(run["groups"], key=lambda each: -each["mae_kcal"])[:2]
    (table,) = details(summarize(api.load_runs(tmp_path)).groups[0], None, only_leading=True)
    assert [[c.text for c in row[1:3]] for row in table.rows] == [
        [each["scan"], each["bond"]] for each in worst
    ]
    assert run["pick_cost_kcal"] is None
    api.export(tmp_path, output=tmp_path / "out.xyz")
    infos = [atoms.info for atoms in ase.io.read(tmp_path / "out.xyz", ":4")]
    own = np.array([mmff_kcal(turned("FCCF", angle)) for angle in (0, 60, 120, 180)])
    assert [each["dihedral_angle"] for each in infos] == pytest.approx([0, 60, 120, 180], abs=0.01)
    own -= own[np.argmin([each["relative_reference_kcal"] for each in infos])]
    assert [each["relative_energy_kcal"] for each in infos] == pytest.approx(own, abs=1e-4)
