"""The largest change in energy that the reuse of a score can hide."""

import numpy as np

from optbench.conformer import Conformer
from optbench.geomopt import batch
from optbench.records import Outcome, Score
from optbench.tasks.relaxation import reuse
from optbench.units import KCAL_PER_MOL


def relaxed(engine, start, protocol):
    steps = batch.relax(engine, [start], protocol, batch_atoms=None, keep_paths=False)
    return next(done for done in steps if done).relaxation


def worst_push(geometry, forces, strictness):
    """Return the allowed displacement with the most work against the forces."""
    points, pairs = geometry.positions, reuse.stiff_pairs(geometry)
    stretch = np.zeros((len(pairs), *points.shape))  # each stiff distance's gradient
    for row, (i, j) in zip(stretch, pairs, strict=True):
        row[i] = (points[i] - points[j]) / np.linalg.norm(points[i] - points[j])
        row[j] = -row[i]
    stretch = stretch.reshape(len(pairs), -1)
    pushes = []
    for weight in np.geomspace(1e-2, 1e5, 60):  # the ratio of the two limits' multipliers
        metric = np.eye(points.size) + weight * stretch.T @ stretch
        push = -np.linalg.solve(metric, forces.ravel()).reshape(points.shape)
        push *= 1e-4 / np.linalg.norm(push)
        whole, stiff = reuse.displacement(geometry, points + push)
        scale = min(reuse.WHOLE_LIMIT / whole, reuse.STIFF_LIMIT / stiff) / strictness
        pushes.append(0.99 * scale * push)
    return min(pushes, key=lambda push: (push * forces).sum())


def measure(oracle, start, relaxation, optimal_energy):
    """Return the norm of the forces and the worst change in energy."""
    end = start.moved_to(relaxation.positions)
    (here,) = oracle.compute([end])
    conformer = Conformer("", "", start, energy=here.energy, optimal_energy=optimal_energy)
    stored = Outcome(conformer, relaxation, Score(here.energy))
    pushed = end.positions + worst_push(end, here.forces, reuse.strictness(stored))
    assert reuse.is_unmoved(stored, pushed)
    (there,) = oracle.compute([start.moved_to(pushed)], forces=False)
    return np.linalg.norm(here.forces), abs(there.energy - here.energy) / KCAL_PER_MOL
