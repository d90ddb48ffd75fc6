from dataclasses import replace

import numpy as np
import pytest
from ase.optimize import BFGS
from ase.vibrations import Vibrations
from tblite.ase import TBLite

from optbench.build.sets import is_saddle_point
from optbench.chem.molecule import to_atoms
from optbench.conformer import Geometry
from optbench.engines import registry
from optbench.engines.base import Failure, SerialEngine
from optbench.geomopt.convergence import MAX_FORCE
from optbench.geomopt.evaluations import Evaluation, Recipe
from optbench.geomopt.relaxation import ReferenceRelaxation
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL
from tests.support import embed

XTB = Recipe(registry.oracle_spec("xtb", "gfn2-xtb"))
HYDROGEN = Geometry(np.array([1, 1]), np.array([[0, 0, 0], [0, 0, 0.8]]))


def relax(start, recipe=XTB, earlier=(), create=registry.create):
    """Return the new calls and the termination."""
    *calls, termination = ReferenceRelaxation(start, recipe, create, earlier)
    return [call for call in calls if isinstance(call, Evaluation)], termination


def minimum(start):
    """Return where ASE and tblite, with no code of ours, find the minimum."""
    atoms = to_atoms(start)
    atoms.calc = TBLite(verbosity=0, accuracy=0.01)
    BFGS(atoms, logfile=None).run(fmax=1e-3)
    return atoms


class Stubborn(SerialEngine):
    """xTB whose SCF fails at chosen calls."""

    def __init__(self, spec, fails, asked):
        self.spec, self.fails, self.asked = spec, fails, asked
        self.real = registry.create(spec)

    def compute_one(self, geometry, forces):
        self.asked.append(self.spec.settings)
        if self.fails(len(self.asked)):
            return Failure("the SCF did not converge", "its output")
        return self.real.compute([geometry])[0]


def stubborn(fails):
    asked = []
    return lambda spec: Stubborn(spec, fails, asked)


@pytest.mark.parametrize("smiles", ["OCCF", "CC#N", "O=C=O", "C[NH3+]", "[CH3]"])
def test_the_first_pass_goes_from_the_start_itself_to_the_minimum(smiles):
    start = embed(smiles)
    calls, termination = relax(start)
    assert (termination.failure, termination.passes, termination.calls) == (None, 1, len(calls))
    assert np.array_equal(calls[0].positions, start.positions)
    assert np.linalg.norm(calls[-1].forces, axis=1).max() < MAX_FORCE * HARTREE / BOHR
    expected = minimum(start).get_potential_energy()
    assert calls[-1].energy == pytest.approx(expected, abs=0.002 * KCAL_PER_MOL)


def test_an_atom_is_its_own_reference():
    calls, termination = relax(embed("[Cl-]"))
    assert (len(calls), termination.failure) == (1, None)


def test_a_dimer_relaxes():
    water = embed("O")
    positions = np.vstack([water.positions, water.positions + np.array([0.5, 2.9, 0.8])])
    calls, termination = relax(Geometry(np.tile(water.numbers, 2), positions))
    assert termination.passes == 1
    assert calls[-1].energy < 2 * relax(water)[0][-1].energy - 3 * KCAL_PER_MOL


@pytest.mark.parametrize(("steps", "passes"), [(3, 2), (2, 3)])
def test_later_passes_finish_what_the_step_limit_cut_short(steps, passes):
    start = embed("OO")
    calls, termination = relax(start, replace(XTB, steps=steps))
    assert (termination.failure, termination.passes) == (None, passes)
    assert sum(call.purpose == "hessian" for call in calls) == (passes == 3) * 6 * len(start)
    assert calls[-1].purpose == "end"
    expected = minimum(start).get_potential_energy()
    assert calls[-1].energy == pytest.approx(expected, abs=0.002 * KCAL_PER_MOL)


def test_what_never_converges_has_a_reason_for_each_pass():
    _, termination = relax(embed("OCCF"), replace(XTB, steps=1))
    assert termination.failure == "; ".join(f"pass {n}: not converged in 1 step" for n in (1, 2, 3))


def test_a_failed_scf_hands_the_lowest_frame_to_the_second_pass():
    calls, termination = relax(embed("OCCF"), create=stubborn(lambda count: count == 4))
    assert (termination.failure, termination.passes) == (None, 2)
    assert (calls[3].failure, calls[3].log) == ("the SCF did not converge", "its output")
    assert np.array_equal(calls[4].positions, min(calls[:3], key=lambda c: c.energy).positions)


def test_the_start_gets_a_second_try_and_no_more():
    assert relax(embed("O"), create=stubborn(lambda count: count == 1))[1].failure is None
    calls, termination = relax(embed("O"), create=stubborn(lambda count: True))
    assert len(calls) == 2
    assert termination.failure == "no energy at the start: the SCF did not converge"


def test_dft_retries_use_the_fine_grid_but_end_on_the_levels_own():
    oracle = registry.oracle_spec("pyscf", "b3lyp/sto-3g")
    asked = []

    def create(spec):
        asked.append({key: value for key, value in spec.settings.items() if key != "level"})
        return registry.create(spec)

    calls, termination = relax(HYDROGEN, Recipe(oracle, steps=2), create=create)
    assert termination.failure is None and termination.passes > 1
    assert asked == [{}, {"second_order": True, "grid": [99, 590]}, {}]
    (scored,) = registry.create(oracle).compute([HYDROGEN.moved_to(calls[-1].positions)])
    assert calls[-1].energy == pytest.approx(scored.energy, abs=1e-6)


@pytest.mark.parametrize(("steps", "cut"), [(100, 1), (100, 4), (2, 5), (2, 20)])
def test_a_resumed_relaxation_computes_only_what_is_missing(steps, cut):
    start, recipe = embed("OO"), replace(XTB, steps=steps)
    whole, termination = relax(start, recipe)
    rest, resumed = relax(start, recipe, whole[:cut])
    assert resumed == termination
    assert [call.index for call in rest] == list(range(cut, len(whole)))
    assert rest[-1].energy == pytest.approx(whole[-1].energy, abs=1e-5)


def test_frames_from_another_optimizer_are_replayed_too():
    start = embed("OCCF")
    engine, stored = registry.create(XTB.oracle), []
    positions = start.positions
    for index in range(4):  # steepest descent
        (answer,) = engine.compute([start.moved_to(positions)])
        purpose = "pass 1" if index else "start"
        stored.append(Evaluation(index, purpose, positions, answer.energy, answer.forces))
        positions = positions + 0.01 * answer.forces
    rest, termination = relax(start, earlier=stored)
    assert (rest[0].index, termination.passes) == (4, 1)
    assert rest[-1].energy == pytest.approx(relax(start)[0][-1].energy, abs=0.002 * KCAL_PER_MOL)


def test_frequencies_agree_with_ase(tmp_path):
    _, termination = relax(embed("O"), replace(XTB, frequencies=True))
    vibrations = Vibrations(minimum(embed("O")), name=str(tmp_path / "water"))
    vibrations.run()
    assert termination.wavenumbers == pytest.approx(vibrations.get_frequencies()[-3:].real, abs=5)
    assert is_saddle_point(termination) is False


def test_a_failed_hessian_costs_the_frequencies_alone():
    steps = len(relax(embed("O"))[0])
    create = stubborn(lambda count: count > steps)
    _, termination = relax(embed("O"), replace(XTB, frequencies=True), create=create)
    assert (termination.failure, termination.frequency_failure) == (
        None,
        "the SCF did not converge",
    )
    assert is_saddle_point(termination) is None
