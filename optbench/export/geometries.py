"""`optbench export`: choosing runs and conformers, and attaching their scores to the geometries."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from optbench.build.layout import own_keys
from optbench.conformer import Conformer, Floats, KeyValue
from optbench.errors import InputError
from optbench.export.isomers import as_found
from optbench.export.writers import ExportRecord, write_records
from optbench.progress import say
from optbench.records import Run
from optbench.store.stored_runs import runs_named
from optbench.tasks.assessment import Assessment
from optbench.tasks.registry import all_figures, conformer_figures
from optbench.tasks.stored import load_paths, summary_of
from optbench.units import HARTREE

ROLES = ("start", "terminal", "reference")


def choose(runs: Sequence[Run], wanted: Sequence[str], conformers: Collection[str]) -> list[Run]:
    """Keep the runs that a calculator's name or the start of an id picks, and those conformers."""
    picked = [run for text in wanted for run in runs_named(runs, text, "--run")]
    chosen = list(dict.fromkeys(picked or runs))
    if not conformers:
        return chosen
    ids = dict.fromkeys(outcome.conformer.id for run in chosen for outcome in run.outcomes)
    for id in conformers:
        if id not in ids:
            examples = ", ".join(itertools.islice(ids, 5))
            raise InputError(f"There is no conformer {id}. The ids begin: {examples}.")
    return [
        replace(run, outcomes=tuple(o for o in run.outcomes if o.conformer.id in conformers))
        for run in chosen
    ]


def scores(run: Run, assessment: Assessment, found: Conformer) -> dict[str, KeyValue]:
    """Return what a run says of one conformer, as `found`, leaving out what is unknown."""
    keys = conformer_figures(assessment, [figure for figure in all_figures() if figure.is_exported])
    if keys["smiles"] != found.smiles:
        keys |= {"smiles": found.smiles, "start_smiles": keys["smiles"]}
    which = {"calc": run.calculator.name, "run": run.id, "level": run.data.level}
    keys = {"conformer": keys.pop("id"), **which, **keys}
    return {name: value for name, value in keys.items() if isinstance(value, KeyValue)}


def _record(
    title: str, run: Run, assessment: Assessment, positions: Floats, **more: KeyValue
) -> ExportRecord:
    found = as_found(assessment.outcome.conformer, positions)
    return ExportRecord(title, found.start, own_keys(found) | scores(run, assessment, found) | more)


def _titles(runs: Sequence[Run]) -> dict[Run, str]:
    names = Counter(run.calculator.name for run in runs)
    return {r: r.calculator.name if names[r.calculator.name] == 1 else r.id for r in runs}


def export_geometries(runs: Sequence[Run], roles: Collection[str], output: Path) -> int:
    """Write each conformer's start, terminal and reference, and return how many were written."""
    records, absent = [], Counter[str]()
    for run, label in _titles(runs).items():
        for assessment in summary_of(run).in_set_order:
            outcome, conformer = assessment.outcome, assessment.outcome.conformer
            geometries = {
                "start": (conformer.start.positions, conformer.energy),
                "terminal": (
                    outcome.relaxation.positions if outcome.relaxation else None,
                    outcome.score.energy if outcome.score else None,
                ),
                "reference": (conformer.optimal_positions, conformer.optimal_energy),
            }
            for role in (role for role in ROLES if role in roles):
                positions, energy = geometries[role]
                if positions is None:
                    absent[role] += 1
                    continue
                keys: dict[str, KeyValue] = {"role": role}
                if energy is not None:
                    keys["oracle_energy_hartree"] = energy / HARTREE
                title = f"{conformer.id} {label} {role}"
                records.append(_record(title, run, assessment, positions, **keys))
    causes = {
        "terminal": "the relaxation failed or is unfinished",
        "reference": "the set has no s_opt; see `optbench run --trajectories`",
    }
    gaps = [f"No {role} for {count}: {causes[role]}." for role, count in absent.items()]
    if not records:
        raise InputError(" ".join(["There is nothing to export.", *gaps]))
    for gap in gaps:
        say(gap)
    write_records(output, records)
    return len(records)


def export_paths(folder: Path, runs: Sequence[Run], output: Path) -> int:
    """Write every step of each stored relaxation, and return how many frames that is."""
    count = 0

    def frames() -> Iterator[ExportRecord]:
        nonlocal count
        gaps = []
        for run, label in _titles(runs).items():
            assessments = {
                assessment.outcome.conformer.id: assessment
                for assessment in summary_of(run).in_set_order
            }
            for id, path, energies in load_paths(folder, run):
                if (assessment := assessments.pop(id, None)) is None:
                    continue
                for step, (positions, energy) in enumerate(zip(path, energies, strict=True)):
                    title = f"{id} {label} step {step}"
                    record = _record(title, run, assessment, positions, role="path", step=step)
                    yield replace(record, energy=float(energy))
                    count += 1
            if assessments:
                gaps.append(f"{label} has no path for {len(assessments)} of its conformers.")
        if not count:
            raise InputError("No paths are stored. Repeat `optbench run` with --keep-trajectories.")
        for gap in gaps:
            say(gap)

    write_records(output, frames())
    return count
