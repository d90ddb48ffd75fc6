"""Terminal geometries labelled with the oracle's energy and forces, as ∇²DFT's training files."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from ase import Atoms

from optbench.build.layout import Energies, new_database
from optbench.build.sets import identify
from optbench.conformer import Geometry
from optbench.engines import registry
from optbench.engines.base import EngineSpec, Failure, Result
from optbench.errors import InputError, MachineError
from optbench.export.geometries import scores
from optbench.export.writers import EXPORT_VERSION
from optbench.levels import find_level
from optbench.metrics.scores import judge_run
from optbench.progress import Progress, say
from optbench.records import Run
from optbench.runs import tasks
from optbench.runs.cache import OracleCache
from optbench.runs.oracle import choose_oracle
from optbench.workers.pool import Fault, Item, Job, Pool
from optbench.workers.resources import Resources
from optbench.workers.worker import engine_for

_STAGE = "Computing forces"


def export_training(
    runs: Sequence[Run], output: Path, oracle: str | None, resources: Resources
) -> int:
    """Write the training file, and return its number of rows."""
    if output.suffix != ".db":
        raise InputError(f"--dft-forces writes an ASE database, so {output} must end in .db.")
    if len(levels := {run.data.level for run in runs}) > 1:
        raise InputError(
            f"These runs are at different levels ({', '.join(sorted(levels))}), which one training "
            "file cannot mix. Choose among them with --run."
        )
    scored_by = next((run.oracle.engine for run in runs if run.oracle), None)
    data = replace(runs[0].data, engine=scored_by or runs[0].data.engine)
    engine = choose_oracle(data, oracle, here=not resources.scheduler)
    assert engine is not None

    terminals, keys = [], []
    for run in runs:
        for verdict in judge_run(run):
            conformer, relaxation = verdict.outcome.conformer, verdict.outcome.relaxation
            if relaxation is None or relaxation.positions is None:
                say(f"Left out {conformer.id} of {run.calculator.name}: no terminal geometry.")
                continue
            terminals.append(
                replace(conformer, start=conformer.start.moved_to(relaxation.positions))
            )
            keys.append(scores(run, verdict))
    if not terminals:
        raise InputError("There is nothing to export: no relaxation reached a terminal geometry.")

    geometries = [terminal.start for terminal in terminals]
    energies = Energies.of(find_level(data.level), geometries)
    count = 0
    # Opened first, so that a folder that cannot be written is found before the DFT.
    with new_database(output, energies.metadata(engine, export=EXPORT_VERSION)) as rows:
        answers = _answers(geometries, registry.oracle_spec(engine, data.level), resources)
        for row, score, answer in zip(identify(terminals), keys, answers, strict=True):
            if isinstance(answer, Failure):
                say(f"Left out {score['conformer']} of {score['calc']}: {answer.reason}")
                continue
            assert answer.forces is not None
            atoms = Atoms(row.geometry.numbers, row.geometry.positions)
            labels = energies.labels(row.geometry, answer.energy, answer.forces)
            rows.add(atoms, {**row.keys, **score, **row.identity}, labels)
            count += 1
        if not count:
            raise InputError(f"There is nothing to export: {engine} failed on every geometry.")
    return count


def compute_forces(spec: EngineSpec, geometry: Geometry) -> Iterator[Result | Failure]:
    """The job: yield the energy and forces of one geometry."""
    yield from engine_for(spec).compute([geometry])


def _answers(
    geometries: Sequence[Geometry], spec: EngineSpec, resources: Resources
) -> list[Result | Failure]:
    cache = OracleCache(spec, enabled=resources.use_cache)
    answers = {i: a for i, g in enumerate(geometries) if (a := cache.get(g, forces=True))}
    missing = [index for index in range(len(geometries)) if index not in answers]
    if missing:
        with Pool(resources, needs=(spec.engine,)) as pool, Progress() as progress:
            (probe,) = pool.call(Job("probe", tasks.probe, (spec, max(geometries, key=len))))
            pool.resize(probe.memory_bytes)
            progress.start(_STAGE, len(geometries), len(answers))
            for index in missing:
                pool.submit(Job(index, compute_forces, (spec, geometries[index])))
            fault = ""
            for event in pool.events():
                if isinstance(event, Item) and event.key not in answers:
                    answers[event.key] = event.value
                    cache.put(geometries[event.key], event.value)
                    progress.advance(_STAGE)
                elif isinstance(event, Fault) and event.final:
                    fault = event.reason
        if lost := len(geometries) - len(answers):
            raise MachineError(
                f"The machine failed on {lost} of {len(geometries)} geometries ({fault}), so "
                "nothing was written. Run the same command again: cached forces are not redone."
            )
    return [answers[index] for index in range(len(geometries))]
