"""The job that relaxes frames in a worker, each with its dihedral held."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from optbench.conformer import Conformer
from optbench.datasets.group_keys import dihedrals_of
from optbench.engines.base import EngineSpec
from optbench.records import Protocol
from optbench.tasks.relaxation.constraint import HeldGeometry, HoldingEngine, Projection
from optbench.tasks.relaxation.jobs import load_optimizer, measure_end
from optbench.workers.worker import engine_for, loading

if TYPE_CHECKING:
    from optbench.geomopt.batch import Relaxed


def relax(
    spec: EngineSpec,
    protocol: Protocol,
    frames: Sequence[Conformer],
    batch_atoms: int | None,
    keep_paths: bool,
) -> Iterator[Relaxed | None]:
    """Relax frames, and measure how far each has moved. None is yielded as a sign of life."""
    with loading():
        from optbench.chem.stereo import stereo_changed

        relax_all = load_optimizer(protocol)
    starts = [HeldGeometry.of(frame.start, dihedrals_of(frame)) for frame in frames]
    engine = HoldingEngine(engine_for(spec))
    for done in relax_all(engine, starts, protocol, batch_atoms=batch_atoms, keep_paths=keep_paths):
        if done is not None:
            done, frame = _on_constraint(done, starts[done.index]), frames[done.index]
            if (end := done.relaxation.positions) is not None:
                frame = replace(frame, optimal_positions=frame.start.positions)
                measured = measure_end(frame, done.relaxation)
                if measured.stereo_changed and not stereo_changed(
                    frame.start, end, dihedrals_of(frame)
                ):
                    measured = replace(measured, stereo_changed=False)  # the scan itself inverts it
                done = replace(done, relaxation=measured)
        yield done


def _on_constraint(done: Relaxed, start: HeldGeometry) -> Relaxed:
    """Return a relaxation with the geometries that the calculator saw, and its energies alone."""
    relaxation, path = done.relaxation, done.path
    if relaxation.positions is not None and relaxation.energy is not None:
        end = Projection(start, relaxation.positions)
        energy = relaxation.energy - end.penalty
        relaxation = replace(relaxation, positions=end.positions, energy=energy)
    if path is not None:
        steps = [Projection(start, positions) for positions in path[0]]
        path = np.array([s.positions for s in steps]), path[1] - [s.penalty for s in steps]
    return replace(done, relaxation=relaxation, path=path)
