"""The guided first pass. GFN1-xTB and MMFF stand in for DFT, except where PySCF is named."""

from dataclasses import replace

import ase.db
import numpy as np
import pytest
from ase.optimize import BFGS
from tblite.ase import TBLite

from optbench.chem.molecule import to_atoms
from optbench.conformer import Geometry
from optbench.datasets.formats.ase_db import our_metadata
from optbench.engines import registry
from optbench.engines.base import Failure, Result, SerialEngine
from optbench.geomopt import guided, guided_pass, relaxation
from optbench.geomopt.convergence import MAX_FORCE
from optbench.geomopt.evaluations import HESSIAN, PROBE, ROUGH, Evaluation, Recipe
from optbench.geomopt.guided import GuidedStepper, create_guide
from optbench.geomopt.relaxation import ReferenceRelaxation
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL
from tests.support import embed, optbench

DFT = Recipe(registry.oracle_spec("pyscf", "wb97x-d/def2-svp"))
CLOSE = 0.002 * KCAL_PER_MOL


def gfn1(geometry):
    atoms = to_atoms(geometry)
    atoms.calc = TBLite(method="GFN1-xTB", verbosity=0, accuracy=0.01)
    return atoms


class Gfn1(SerialEngine):
    def compute_one(self, geometry, forces):
        atoms = gfn1(geometry)
        return Result(atoms.get_potential_energy(), atoms.get_forces())


class WithRough(Gfn1):
    """Its rough answers have a far lower energy, and a weak spring between all atoms."""

    has_rough = True

    def __init__(self, works=1000):
        self.works = works

    def rough(self, geometry):
        self.works -= 1
        if self.works < 0:
            return Failure("the SCF did not converge")
        exact = self.compute_one(geometry, True)
        arms = geometry.positions - geometry.positions.mean(axis=0)
        return Result(exact.energy - 9 + 0.005 * (arms**2).sum(), exact.forces - 0.01 * arms)


def relax(start, engine=None, recipe=DFT, earlier=()):
    engine = engine or Gfn1()
    *calls, termination = ReferenceRelaxation(start, recipe, lambda spec: engine, earlier)
    return [call for call in calls if isinstance(call, Evaluation)], termination


def steps_of(calls):
    """Leave out the test for a saddle point, which without the guide is a whole Hessian."""
    return [call for call in calls if call.purpose not in (PROBE, HESSIAN)]


def assert_at_the_minimum(start, calls, termination):
    """ASE, with no code of ours, finds nothing lower from the last step, which is exact."""
    calls = steps_of(calls)
    assert (termination.failure, termination.passes, calls[-1].is_frame) == (None, 1, True)
    atoms = gfn1(start.moved_to(calls[-1].positions))
    assert np.linalg.norm(atoms.get_forces(), axis=1).max() < MAX_FORCE * HARTREE / BOHR
    BFGS(atoms, logfile=None).run(fmax=1e-3)
    assert calls[-1].energy == pytest.approx(atoms.get_potential_energy(), abs=CLOSE)


def without_guide(monkeypatch):
    monkeypatch.setattr(guided, "GUIDE", replace(guided.GUIDE, settings={"library": "none"}))


def water_dimer():
    water = embed("O")
    positions = np.vstack([water.positions, water.positions + np.array([0.5, 2.9, 0.8])])
    return Geometry(np.tile(water.numbers, 2), positions)


def bent_carbon_dioxide():
    return Geometry(np.array([8, 6, 8]), np.array([[-1.1, 0.4, 0], [0, 0, 0], [1.1, 0.4, 0]]))


SMILES = [
    "OCCF",
    "CC#N",
    "C=C=C",
    "[H][H]",
    "C[NH3+]",
    "CC(=O)[O-]",
    "C[CH2]",
    "CI",
    "ClC(Cl)(Cl)Cl",
    "[Cl-]",
]


@pytest.mark.parametrize("case", [*SMILES, water_dimer, bent_carbon_dioxide])
def test_the_guide_alone_leads_to_the_minimum(case, monkeypatch):
    monkeypatch.delattr(relaxation, "GeometricStepper")
    start = embed(case) if isinstance(case, str) else case()
    assert_at_the_minimum(start, *relax(start))


@pytest.mark.parametrize("smiles", ["OCCF", "Cc1ccccc1", "CC(=O)NC"])
def test_a_step_that_never_settles_ends_where_the_energy_levels_off(smiles, monkeypatch):
    monkeypatch.delattr(relaxation, "GeometricStepper")
    for rule in ("converged", "is_flat"):
        monkeypatch.setattr(guided_pass, rule, lambda *arguments: False)
    start = embed(smiles)
    assert_at_the_minimum(start, *relax(start))


def test_it_reaches_the_minimum_of_geometric_in_far_fewer_steps(monkeypatch):
    start, mmff = embed("CC(=O)NCC(=O)O"), registry.create(registry.resolve("mmff"))
    ours, _ = relax(start, mmff)
    without_guide(monkeypatch)
    theirs, _ = relax(start, mmff)
    ours, theirs = steps_of(ours), steps_of(theirs)
    assert ours[-1].energy == pytest.approx(theirs[-1].energy, abs=CLOSE)
    assert len(ours) < 0.7 * len(theirs)


def test_rough_calls_steer_but_are_no_frames():
    start = embed("OCCF")
    calls, termination = relax(start, WithRough())
    assert_at_the_minimum(start, calls, termination)
    frames = [call for call in calls if call.is_frame]
    assert len(frames) < len(relax(start)[0])
    for frame in frames:
        exact = gfn1(start.moved_to(frame.positions)).get_potential_energy()
        assert frame.energy == pytest.approx(exact, abs=1e-6)


def test_exact_calls_take_over_from_a_failed_rough_one():
    start = embed("OCCF")
    calls, termination = relax(start, WithRough(works=1))
    assert_at_the_minimum(start, calls, termination)
    assert [call.failure is None for call in calls if call.purpose == ROUGH] == [True, False]
    assert relax(start, WithRough(), earlier=calls) == ([], termination)


def test_the_last_step_of_a_pass_is_exact_and_the_next_goes_on_from_it():
    calls, _ = relax(embed("OO"), WithRough(), replace(DFT, steps=2))
    assert [call.purpose for call in calls[:4]] == ["start", ROUGH, "pass 1", "pass 2"]
    assert np.array_equal(calls[3].positions, calls[2].positions)


@pytest.mark.parametrize("cut", [1, 3, -1])
def test_a_resumed_relaxation_computes_only_what_is_missing(cut):
    start = embed("OCCF")
    whole, _ = relax(start, WithRough())
    stored = steps_of(whole)[:cut]
    rest, termination = relax(start, WithRough(), earlier=stored)
    assert rest[0].index == len(stored)
    assert termination.calls <= len(whole) + 1
    assert_at_the_minimum(start, rest, termination)


def test_the_calls_of_geometric_are_all_kept(monkeypatch):
    start, recipe = embed("OO"), replace(DFT, frequencies=True)
    with monkeypatch.context() as patch:
        without_guide(patch)
        whole, termination = relax(start, recipe=recipe)
    assert relax(start, recipe=recipe, earlier=whole) == ([], termination)
    rest, resumed = relax(start, earlier=whole[:3])
    assert rest[0].index == 3
    assert_at_the_minimum(start, rest, resumed)


def test_a_machine_without_the_guide_finishes_what_another_began(monkeypatch):
    start = embed("OCCF")
    begun = relax(start, WithRough())[0][:3]
    without_guide(monkeypatch)
    rest, termination = relax(start, WithRough(), earlier=begun)
    assert rest[0].index == 3
    assert_at_the_minimum(start, rest, termination)


class BadGuide(SerialEngine):
    def __init__(self, spoil):
        self.real, self.spoil, self.count = create_guide(), spoil, 0

    def compute_one(self, geometry, forces):
        self.count += 1
        return self.spoil(self.real.compute([geometry])[0], self.count)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda answer, count: answer if count < 8 else Failure("xTB failed"),
        lambda answer, count: Result(float(count), answer.forces),  # every step seems uphill
    ],
)
def test_geometric_takes_over_from_a_guide_that_fails_or_misleads(spoil, monkeypatch):
    monkeypatch.setattr(guided_pass, "create_guide", lambda: BadGuide(spoil))
    start = embed("OCCF")
    assert_at_the_minimum(start, *relax(start, WithRough()))


def test_the_predicted_gain_is_what_is_left():
    start = embed("OCCF")
    calls = steps_of(relax(start)[0])
    stepper = GuidedStepper(start, create_guide())
    for call in calls[:3]:
        stepper.tell(call.positions, call.energy, call.forces)
    assert stepper.propose().gain == pytest.approx(calls[2].energy - calls[-1].energy, rel=0.5)


def test_a_set_built_with_pyscf_holds_exact_frames_alone(tmp_path):
    source, output = tmp_path / "water.smi", tmp_path / "water.db"
    source.write_text("O water\n")
    optbench("dataset", "build", source, "--output", output, "--workers", 1)
    record = our_metadata(output)
    frames = list(ase.db.connect(tmp_path / "water_trajectories.db").select())
    assert (record["rough_gradients"] > 0) == registry.create(DFT.oracle).has_rough
    assert [frame.iteration for frame in frames] == list(range(record["gradients"]))
    engine = registry.create(DFT.oracle)
    for frame in frames:
        (exact,) = engine.compute([Geometry(frame.numbers, frame.positions)])
        assert frame.data["forces"] == pytest.approx(exact.forces / HARTREE, abs=2e-5)
