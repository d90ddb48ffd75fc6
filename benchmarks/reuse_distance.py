"""Measure the most that the energy can move while `optbench check` still reuses a score.

Each terminal geometry is pushed as far as the gate allows, in the direction in which the oracle's
own forces say that the energy rises most, and scored again. Run it from the checkout:

    python -m benchmarks.reuse_distance [--oracle xtb|pyscf] [CALCULATOR ...]
"""

import argparse

import numpy as np

from optbench.conformer import Conformer
from optbench.engines import registry
from optbench.geomopt import batch
from optbench.levels import DEFAULT_LEVEL
from optbench.records import Outcome, Protocol, Score
from optbench.tasks.relaxation import reuse
from optbench.units import KCAL_PER_MOL
from tests.support import embed

MOLECULES = {
    "pyscf": ["OCCF", "NC(=O)CCl", "CS(N)(=O)=O"],
    "xtb": [
        "CC(=O)Nc1ccc(O)cc1",
        "CC(C)Cc1ccc(cc1)C(C)C(=O)O",
        "CCN(CC)CC(=O)Nc1c(C)cccc1C",
        "Cc1cc(NS(=O)(=O)c2ccc(N)cc2)no1",
        "CNCCC(Oc1ccc(cc1)C(F)(F)F)c1ccccc1",
    ],
}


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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--oracle", choices=MOLECULES, default="xtb")
    parser.add_argument("calculators", nargs="*", default=["mmff"])
    arguments = parser.parse_args()
    level = "gfn2-xtb" if arguments.oracle == "xtb" else DEFAULT_LEVEL
    oracle = registry.create(registry.oracle_spec(arguments.oracle, level))
    xtb = registry.create(registry.resolve("xtb"))
    starts = [embed(smiles) for smiles in MOLECULES[arguments.oracle]]
    # xTB's minimum stands in for E_opt. It understates the strain, which loosens the limits.
    minima = [
        start.moved_to(relaxed(xtb, start, Protocol(fmax=0.05)).positions) for start in starts
    ]
    optima = [result.energy for result in oracle.compute(minima, forces=False)]

    print(f"| geometries, at {level} | atoms | largest ‖F‖, eV/Å | largest ΔE, kcal/mol |")
    print("|---|--:|--:|--:|")
    cases = [(text, Protocol()) for text in arguments.calculators] + [("mmff", Protocol(steps=0))]
    for text, protocol in cases:
        spec = registry.resolve(text)
        engine = registry.create(spec)
        found = [
            measure(oracle, start, relaxed(engine, start, protocol), optimum)
            for start, optimum in zip(starts, optima, strict=True)
        ]
        force, change = np.max(found, axis=0)
        name = f"relaxed by {spec.name}" if protocol.steps else "unrelaxed ETKDG starts"
        sizes = f"{min(map(len, starts))} to {max(map(len, starts))}"
        print(f"| {name} | {sizes} | {force:.1f} | {change:.4f} |", flush=True)


if __name__ == "__main__":
    main()
