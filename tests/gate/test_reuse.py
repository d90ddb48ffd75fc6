import numpy as np
from scipy.spatial.transform import Rotation

from optbench.engines import registry
from optbench.gate.rerun import as_next_baseline
from optbench.records import Protocol
from optbench.tasks.relaxation.reuse import is_unmoved
from tests.gate.worst_case import measure, relaxed
from tests.made_up import outcome, run
from tests.support import embed

START = embed("CC[C@H](F)O")
STORED = outcome(2, start=START)
OXYGEN, HYDROGEN = 4, len(START) - 1


def hydrogen_moved(distance, *, along_bond):
    positions = START.positions.copy()
    bond = positions[HYDROGEN] - positions[OXYGEN]
    direction = bond if along_bond else np.cross(bond, positions[2] - positions[OXYGEN])
    positions[HYDROGEN] += distance * direction / np.linalg.norm(direction)
    return positions


def test_a_turned_and_shifted_geometry_is_unmoved_and_its_mirror_image_is_not():
    assert is_unmoved(STORED, Rotation.random(random_state=0).apply(START.positions) + 7)
    assert not is_unmoved(STORED, -START.positions)


def test_a_torsion_may_move_further_than_a_bond():
    assert is_unmoved(STORED, hydrogen_moved(2.5e-4, along_bond=False))
    assert not is_unmoved(STORED, hydrogen_moved(2.5e-4, along_bond=True))
    assert not is_unmoved(STORED, hydrogen_moved(1e-3, along_bond=False))


def test_a_strained_geometry_may_move_less():
    assert not is_unmoved(outcome(200, start=START), hydrogen_moved(2.5e-4, along_bond=False))


def test_a_failed_relaxation_matches_nothing():
    assert not is_unmoved(outcome("no", start=START), START.positions)
    assert not is_unmoved(STORED, START.positions * np.nan)


def test_a_new_baseline_keeps_a_reused_score_with_its_own_geometry():
    for distance, kept in ((2.5e-4, True), (0.1, False)):
        moved = hydrogen_moved(distance, along_bond=False)
        new = as_next_baseline(run([STORED]), run([outcome(2, start=START, positions=moved)]))
        expected = START.positions if kept else moved
        assert np.array_equal(new.outcomes[0].relaxation.positions, expected)


def test_the_worst_move_that_is_allowed_changes_the_energy_by_under_0_02_kcal():
    oracle, mmff = (registry.create(registry.resolve(name)) for name in ("xtb", "mmff"))
    start = embed("NS(=O)(=O)c1ccc(N)cc1")
    relaxation = relaxed(mmff, start, Protocol())
    (end,) = oracle.compute([start.moved_to(relaxation.positions)])
    _, change = measure(oracle, start, relaxation, optimal_energy=end.energy)
    assert 0.002 < change < 0.02
