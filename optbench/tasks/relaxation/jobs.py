"""The job that relaxes conformers in a worker: plain data in, plain data out."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from optbench.conformer import Conformer
from optbench.engines.base import Engine, EngineSpec
from optbench.geomopt.optimizers import ESCAPE_SADDLES
from optbench.records import Protocol, Relaxation
from optbench.tasks.relaxation.constraint import HeldGeometry, HoldingEngine
from optbench.workers.worker import engine_for, loading

if TYPE_CHECKING:
    from optbench.geomopt.batch import Relaxed

#: Returns a relaxation that reached a terminal geometry, with more measured of it.
MeasureEnd = Callable[[Conformer, Relaxation], Relaxation]


def relax(
    spec: EngineSpec,
    protocol: Protocol,
    conformers: Sequence[Conformer],
    batch_atoms: int | None,
    keep_paths: bool,
    measure_more: MeasureEnd | None,
) -> Iterator[Relaxed | None]:
    """Relax conformers, and measure where each one ended. None is yielded as a sign of life."""
    with loading():
        relax_all = load_optimizer(protocol)
    engine: Engine = engine_for(spec)
    starts = [conformer.start for conformer in conformers]
    if protocol.options.get(ESCAPE_SADDLES):  # that takes held geometries, and these hold nothing
        engine, starts = HoldingEngine(engine), [HeldGeometry.of(start, ()) for start in starts]
    for done in relax_all(engine, starts, protocol, batch_atoms=batch_atoms, keep_paths=keep_paths):
        if done is None or done.relaxation.positions is None:
            yield done
            continue
        conformer = conformers[done.index]
        measured = measure_end(conformer, done.relaxation)
        if measure_more:
            measured = measure_more(conformer, measured)
        yield replace(done, relaxation=measured)


def load_optimizer(protocol: Protocol) -> Callable[..., Iterator[Relaxed | None]]:
    """Import the optimizer, and return `batch.relax` or what also leaves saddle points."""
    from optbench.geomopt import batch

    batch.load(protocol)
    if protocol.options.get(ESCAPE_SADDLES):
        from optbench.tasks.relaxation.escaping import relax_past_saddles

        return relax_past_saddles
    return batch.relax


def measure_end(conformer: Conformer, relaxation: Relaxation) -> Relaxation:
    """Add the RMSD to the reference, and whether bonds or stereochemistry have changed."""
    with loading():
        from optbench.chem.connectivity import bonds_changed
        from optbench.chem.rmsd import best_rmsd
        from optbench.chem.stereo import stereo_changed
    start, optimum, end = conformer.start, conformer.optimal_positions, relaxation.positions
    assert end is not None
    rmsd, cut_short = (None, False) if optimum is None else best_rmsd(start, end, optimum)
    return replace(
        relaxation,
        rmsd=None if rmsd is None else float(rmsd),
        rmsd_cut_short=bool(cut_short),
        bonds_changed=bool(bonds_changed(start, end)),
        stereo_changed=stereo_changed(start, end),
    )
