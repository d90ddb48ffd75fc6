"""Terminal geometries labelled with the oracle's energy and forces, as ∇²DFT's training files."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from optbench.build.layout import Energies, new_database
from optbench.build.sets import identify
from optbench.engines.base import Failure
from optbench.errors import InputError
from optbench.export.geometries import scores
from optbench.export.isomers import as_found, with_own_ids
from optbench.export.writers import EXPORT_VERSION
from optbench.levels import find_level, is_computable
from optbench.notices import notice
from optbench.progress import tell
from optbench.records import Run
from optbench.runs import labelling
from optbench.runs.oracle import choose_oracle
from optbench.tasks.stored import summary_of
from optbench.workers.resources import Resources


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
    if not is_computable(runs[0].data.level):
        raise InputError(
            f"--dft-forces computes at the set's level, and {runs[0].data.name} has none that an "
            f"oracle computes ({runs[0].data.level}). Export with --only terminal, or run again "
            "with the --level of the set's energies."
        )
    scored_by = next((run.oracle.engine for run in runs if run.oracle), None)
    data = replace(runs[0].data, engine=scored_by or runs[0].data.engine)
    engine = choose_oracle(data, oracle, here=not resources.scheduler)
    assert engine is not None

    terminals, keys, starts = [], [], {}
    for run in runs:
        for assessment in summary_of(run).in_set_order:
            conformer, relaxation = assessment.outcome.conformer, assessment.outcome.relaxation
            if relaxation is None or relaxation.positions is None:
                label = run.calculator.name
                tell(notice("export-incomplete", case="geometry", id=conformer.id, label=label))
                continue
            terminals.append(as_found(conformer, relaxation.positions))
            starts[terminals[-1].start] = conformer.start
            keys.append(scores(run, assessment, terminals[-1]))
    if not terminals:
        raise InputError("There is nothing to export: no relaxation reached a terminal geometry.")

    geometries = [terminal.start for terminal in terminals]
    energies = Energies.of(find_level(data.level), geometries)
    named, count = identify(with_own_ids(terminals)), 0
    # Opened first, so that a folder that cannot be written is found before the DFT.
    with new_database(output, energies.metadata(engine, export=EXPORT_VERSION)) as rows:
        answers = labelling.labels(geometries, engine, data.level, resources, starts)
        for row, score, answer in zip(named, keys, answers, strict=True):
            if isinstance(answer, Failure):
                which = {"id": score["conformer"], "label": score["calc"]}
                tell(notice("export-incomplete", case="label", reason=answer.reason, **which))
                continue
            assert answer.forces is not None
            row_keys = {**row.keys, **score, **row.identity}
            rows.add_labelled(row.geometry, row_keys, energies, answer.energy, answer.forces)
            count += 1
        if not count:
            raise InputError(f"There is nothing to export: {engine} failed on every geometry.")
    return count
