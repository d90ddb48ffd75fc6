"""How protocols do on forces that are no energy's slope, as a direct-force network's are.

    python -m benchmarks.validation.direct_forces [--limit 8] [OPTIMIZER,FMAX,STEPS ...]

MMFF stands in for DFT, and MMFF with an error in its forces for the network. The error has the form
of GemNet-OC's output: a sum over neighbours j of f_ij along the line from i to j, with f_ij ≠ f_ji.
It leaves a net force and torque, which a second pass removes. Its size is set for each molecule so
that the asymmetry at the minimum is 0.015.
"""

from __future__ import annotations

import argparse
from collections import Counter

import numpy as np

from optbench.chem.internal import without_rigid_motion
from optbench.conformer import Floats, Geometry
from optbench.datasets.load import load_set
from optbench.engines import registry
from optbench.engines.base import Result, SerialEngine
from optbench.geomopt import vibrations
from optbench.geomopt.batch import relax
from optbench.records import Protocol, Relaxation

ASYMMETRY = 0.015
WAVENUMBER, DECAY = 10.0, 1.0  # of f_ij with distance, in 1/Å and Å
PHASES = np.random.RandomState(0).uniform(0, 2 * np.pi, (119, 119))  # by the two elements


class DirectForces(SerialEngine):
    """MMFF's energy, and its forces with an error of this size, in eV/Å."""

    def __init__(self, size: float, balanced: bool) -> None:
        self.mmff = registry.create(registry.resolve("mmff"))
        self.size, self.balanced = size, balanced

    def error(self, geometry: Geometry) -> Floats:
        lines = geometry.positions - geometry.positions[:, None]
        distances = np.linalg.norm(lines, axis=2) + np.eye(len(geometry))
        phases = PHASES[np.ix_(geometry.numbers, geometry.numbers)]
        pulls = np.sin(WAVENUMBER * distances + phases) * np.exp(-distances / DECAY)
        error = self.size * np.einsum("ij,ijk->ik", pulls / distances, lines)
        return without_rigid_motion(geometry.positions, error) if self.balanced else error

    def compute_one(self, geometry: Geometry, forces: bool) -> Result:
        (exact,) = self.mmff.compute([geometry])
        return Result(exact.energy, exact.forces + self.error(geometry))


def relaxed(engine: DirectForces, start: Geometry, protocol: Protocol) -> Relaxation:
    (done,) = filter(None, relax(engine, [start], protocol))
    return done.relaxation


def calibrated(minimum: Geometry, balanced: bool) -> DirectForces:
    """Return the engine whose asymmetry at this minimum is `ASYMMETRY`."""
    engine = DirectForces(0.1, balanced)
    moved = [minimum.moved_to(each) for each in vibrations.displaced(minimum.positions, 0.002)]
    jacobian = vibrations.jacobian_from([answer.forces for answer in engine.compute(moved)], 0.002)
    engine.size *= ASYMMETRY / vibrations.asymmetry(jacobian)
    return engine


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("protocols", nargs="*", default=["Sella,0.005,100", "Berny,0.005,100"])
    parser.add_argument("--limit", type=int, default=8)
    given = parser.parse_args()
    parts = (text.split(",") for text in given.protocols)
    protocols = [Protocol(), *(Protocol(name, int(n), float(fmax)) for name, fmax, n in parts)]
    starts = [conformer.start for conformer in load_set("drugs", limit=given.limit).conformers]
    exact = DirectForces(0.0, False)
    minima = [relaxed(exact, start, Protocol()) for start in starts]
    ends = [start.moved_to(end.positions) for start, end in zip(starts, minima, strict=True)]
    first = np.array([answer.energy for answer in exact.compute(starts)])
    lowest = np.array([each.energy for each in minima])
    for balanced in (False, True):
        engines = [calibrated(end, balanced) for end in ends]
        errors = [abs(e.error(end)).mean() for e, end in zip(engines, ends, strict=True)]
        print(f"net force and torque removed: {balanced}; force MAE {np.mean(errors):.3f} eV/Å")
        for protocol in protocols:
            found = [relaxed(e, start, protocol) for e, start in zip(engines, starts, strict=True)]
            last = np.array([each.energy for each in found], dtype=float)
            pct = 100 * (first - last) / (first - lowest)
            print(
                f"{protocol.optimizer}, fmax {protocol.fmax:.3g}, {protocol.steps} steps: "
                f"{np.mean([each.force_calls for each in found]):.0f} calls, "
                f"pct_T {pct[pct >= 0].mean():.2f}, {np.sum(~(pct >= 0))} diverged,",
                dict(Counter(each.not_converged or each.failure or "converged" for each in found)),
                flush=True,
            )


if __name__ == "__main__":
    main()
