"""Leaving saddle points. MMFF stands in for DFT: its amines are pyramids where xTB's are flat."""

from dataclasses import replace

import numpy as np
import pytest

from optbench.build.sets import is_saddle_point
from optbench.conformer import Geometry
from optbench.engines import registry
from optbench.engines.base import Failure, SerialEngine
from optbench.geomopt import guided, relaxation, saddles, vibrations
from optbench.geomopt.evaluations import HESSIAN, PROBE, Evaluation, Recipe
from optbench.geomopt.relaxation import ReferenceRelaxation
from optbench.tasks.strain import measure as strain
from optbench.tasks.strain.stored import StoredDescents
from optbench.units import KCAL_PER_MOL
from tests.support import embed

DFT = Recipe(registry.oracle_spec("pyscf", "wb97x-d/def2-svp"))
CLOSE = 0.005 * KCAL_PER_MOL
# In the plane, in Å, with the hydrogens last.
FLAT = {
    "N": [[0, 0], [1.05, 0], [-0.525, 0.9093], [-0.525, -0.9093]],
    "NC#N": [[0, 0], [1.36, 0], [2.52, 0], [-0.5, 0.87], [-0.5, -0.87]],
    "NC=O": [[0, 0], [1.36, 0], [2.05, 1.0], [-0.5, 0.87], [-0.5, -0.87], [1.8, -1.0]],
}


def flat(smiles):
    return embed(smiles).moved_to(np.pad(np.array(FLAT[smiles], float), [(0, 0), (0, 1)]))


def planar_ammonia():
    return Geometry(flat("N").numbers, flat("N").positions)


def mmff(spec=None):
    return registry.create(registry.resolve("mmff"))


def relax(start, recipe=DFT, create=mmff, earlier=()):
    """Return all the calls, the new ones among them, and the termination."""
    descent = ReferenceRelaxation(start, recipe, create, earlier)
    *items, termination = descent
    return (
        descent.evaluator.calls,
        [item for item in items if isinstance(item, Evaluation)],
        termination,
    )


def until_the_saddle(start, recipe=DFT, create=mmff):
    """Return the calls that optbench 0.4 made, which had no test for a saddle point."""
    calls, _, _ = relax(start, recipe, create)
    return calls[: [call.purpose for call in calls].index(PROBE)]


def end_of(calls):
    return [call for call in calls if call.is_frame][-1]


def lowest_wavenumber(engine, start, positions):
    answers = engine.compute([start.moved_to(each) for each in vibrations.displaced(positions)])
    hessian = vibrations.hessian_from([answer.forces for answer in answers])
    return vibrations.wavenumbers(start.numbers, positions, hessian)[0]


def measure(start, estimate, stored=(), create=mmff):
    """Return the strain, the list to store and the number of new calls, as a run would."""
    descents, new = StoredDescents(stored, estimate), 0
    for item in strain.measure(start, DFT.oracle, create, tuple(descents.own), estimate):
        if isinstance(item, Evaluation):
            descents.add(item)
            new += 1
    return item, descents.all(), new


def find_nothing(*_, **__):
    yield None


def test_a_saddle_point_is_left_where_the_guide_sees_a_minimum():
    start = flat("NC#N")
    calls, _, termination = relax(start)
    saddle = calls[[call.purpose for call in calls].index(PROBE) - 1].positions
    assert lowest_wavenumber(guided.create_guide(), start, saddle) > 100
    assert lowest_wavenumber(mmff(), start, saddle) < -100
    assert termination.failure is None and not termination.still_saddle
    assert lowest_wavenumber(mmff(), start, end_of(calls).positions) > 100


def test_a_flat_minimum_costs_one_gradient():
    calls, _, _ = relax(flat("NC=O"))
    assert [call.index for call in calls if call.purpose == PROBE] == [len(calls) - 1]
    assert abs(end_of(calls).positions[:, 2]).max() < 1e-3


def test_without_the_guide_the_oracles_own_hessian_shows_the_way(monkeypatch):
    expected = end_of(relax(flat("N"))[0]).energy
    monkeypatch.setattr(guided, "GUIDE", replace(guided.GUIDE, settings={"library": "none"}))
    assert end_of(relax(flat("N"))[0]).energy == pytest.approx(expected, abs=CLOSE)
    estimate, *_ = measure(flat("N"), estimate=True)
    assert estimate.lower_bound and "test for a saddle point" in estimate.failure


def test_frequencies_catch_what_the_guide_misses(monkeypatch):
    monkeypatch.setattr(saddles, "lower_by_guide", find_nothing)
    _, _, termination = relax(flat("N"), replace(DFT, frequencies=True))
    assert is_saddle_point(termination) is False and termination.wavenumbers[0] > 500


def test_the_calls_and_hessian_of_release_0_4_are_kept_and_its_saddle_is_left(monkeypatch):
    start, recipe = flat("NC#N"), replace(DFT, frequencies=True)
    with monkeypatch.context() as patch:
        patch.setattr(saddles, "lower_by_guide", find_nothing)
        patch.setattr(saddles, "lower_by_hessian", find_nothing)
        old, _, termination = relax(start, recipe)
    assert is_saddle_point(termination) and old[-1].purpose == HESSIAN
    _, new, termination = relax(start, recipe, earlier=old)
    assert new[0].index == len(old) and is_saddle_point(termination) is False


def test_a_relaxation_resumes_on_its_way_off_a_saddle():
    start = flat("N")
    whole, _, termination = relax(start)
    probes = [call.index for call in whole if call.purpose == PROBE]
    for cut in (probes[1], probes[1] + 2):
        calls, new, resumed = relax(start, earlier=whole[:cut])
        assert (resumed, len(new)) == (termination, len(whole) - cut)
        assert end_of(calls).energy == pytest.approx(end_of(whole).energy, abs=1e-6)


def test_a_saddle_point_that_is_never_left_is_marked_and_its_strain_is_a_bound(monkeypatch):
    monkeypatch.setattr(relaxation, "MOST_SADDLES", 0)
    assert is_saddle_point(relax(flat("N"))[2])
    found, *_ = measure(flat("N"), estimate=False)
    assert found.lower_bound and not found.converged and "saddle" in found.failure


class OnlyFlat(SerialEngine):
    def compute_one(self, geometry, forces):
        if np.linalg.svd(geometry.positions - geometry.positions.mean(axis=0))[1][2] > 1e-3:
            return Failure("no SCF")
        return mmff().compute([geometry])[0]


def test_a_probe_that_fails_leaves_a_bound():
    found, *_ = measure(flat("N"), False, create=lambda spec: OnlyFlat())
    assert found.lower_bound and found.failure.startswith("the test for a saddle point failed")


@pytest.mark.parametrize("start", [flat("N"), embed("OO")], ids=["saddle", "minimum"])
def test_each_mode_gives_one_number_whatever_is_stored(start):
    alone = {mode: measure(start, mode) for mode in (True, False)}
    assert alone[True][0].energy == pytest.approx(alone[False][0].energy, rel=0.05)
    relaxed = alone[False][1]
    old = relaxed[: [call.purpose for call in relaxed].index(PROBE)]  # as optbench 0.4 left it
    for mode, (expected, _, cost) in alone.items():
        for stored in (old, relaxed) if mode else (alone[True][1],):
            found, stored, new = measure(start, mode, stored)
            assert found.energy == pytest.approx(expected.energy, abs=1e-6)
            assert (found.gradients, found.converged) == (expected.gradients, expected.converged)
            assert new <= cost - strain.FEWEST_GRADIENTS
        assert measure(start, not mode, stored)[2] == 0


def test_an_estimate_marks_a_proton_that_moves():
    xtb = guided.create_guide()
    found, *_ = measure(embed("[NH3+]CC(=O)[O-]"), True, create=lambda spec: xtb)
    assert found.bonds_changed and not found.terms
