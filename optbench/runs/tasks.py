"""The jobs of a run, as workers see them: plain data in, plain data out."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from optbench.conformer import Conformer, Geometry
from optbench.descent.calls import Call
from optbench.engines.base import EngineSpec, Failure, Result
from optbench.records import Protocol, Strain
from optbench.relax import optimizers
from optbench.workers.worker import engine_for, loading

if TYPE_CHECKING:
    from optbench.relax.batch import Relaxed


def relax(
    spec: EngineSpec,
    protocol: Protocol,
    conformers: Sequence[Conformer],
    batch_atoms: int | None,
    keep_paths: bool,
) -> Iterator[Relaxed | None]:
    """Relax conformers, and measure where each one ended."""
    with loading():
        from optbench.chem.connectivity import bonds_changed
        from optbench.chem.fingerprints import tfd
        from optbench.chem.kinds import deviations
        from optbench.chem.rmsd import best_rmsd
        from optbench.chem.stereo import stereo_changed
        from optbench.relax import batch

        optimizers.constructor(protocol)
    starts = [conformer.start for conformer in conformers]
    engine = engine_for(spec)
    for done in batch.relax(
        engine, starts, protocol, batch_atoms=batch_atoms, keep_paths=keep_paths
    ):
        if done is None or (end := done.relaxation.positions) is None:
            yield done
            continue
        start, optimum = starts[done.index], conformers[done.index].optimal_positions
        rmsd, cut_short = (None, False) if optimum is None else best_rmsd(start, end, optimum)
        measured = replace(
            done.relaxation,
            rmsd=None if rmsd is None else float(rmsd),
            rmsd_cut_short=bool(cut_short),
            bonds_changed=bool(bonds_changed(start, end)),
            stereo_changed=stereo_changed(start, end),
        )
        if conformers[done.index].is_minimum and not measured.bonds_changed:
            measured = replace(measured, tfd=tfd(start, end), deviations=deviations(start, end))
        yield replace(done, relaxation=measured)


def label(
    spec: EngineSpec, geometry: Geometry, forces: bool
) -> Iterator[tuple[Result | Failure, float]]:
    """Yield the oracle's answer for one geometry, and the seconds that it took."""
    engine = engine_for(spec)
    before = time.perf_counter()
    (answer,) = engine.compute([geometry], forces=forces)
    yield answer, time.perf_counter() - before


def strain(
    spec: EngineSpec, geometry: Geometry, earlier: Sequence[Call], estimate: bool
) -> Iterator[Call | Strain | None]:
    """Yield each gradient that follows the `earlier` ones, and last the geometry's strain."""
    with loading():
        from optbench.descent.strain import measure
    yield from measure(geometry, spec, engine_for, earlier, estimate)
