"""`optbench export`: choosing runs and conformers, and attaching their scores to the geometries."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from optbench.build.layout import own_keys
from optbench.conformer import Conformer, Floats, KeyValue, SetInfo
from optbench.datasets.group_keys import dihedrals_of
from optbench.datasets.labels import rough_total
from optbench.errors import InputError
from optbench.export.isomers import as_found
from optbench.export.writers import ExportRecord, write_minima, write_records
from optbench.levels import UNSTATED
from optbench.notices import codes_of, notice
from optbench.progress import tell
from optbench.records import Outcome, Run
from optbench.store.stored_runs import runs_named
from optbench.tasks.assessment import Assessment
from optbench.tasks.energies.angles import scan_angles
from optbench.tasks.energies.metrics import EACH_ERROR
from optbench.tasks.minima.metrics import EACH_DDE, EACH_ENERGY, EACH_REFERENCE
from optbench.tasks.registry import all_figures, conformer_figures, main_task
from optbench.tasks.stored import load_paths, summary_of
from optbench.units import HARTREE

ROLES = ("start", "terminal", "reference")
_RELATIVE = EACH_REFERENCE, EACH_ENERGY, EACH_ERROR, EACH_DDE
_Geometries = dict[str, tuple[Floats | None, dict[str, KeyValue]]]  # positions and energies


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
    which = {"calc": run.calculator.name, "run": run.id, "task": run.task}
    which |= {} if run.data.level == UNSTATED else {"level": run.data.level}
    if found.is_minimum or main_task(run.task).takes_dihedrals:  # these are grouped by molecule
        which["molecule"] = found.molecule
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


def relaxed_runs(runs: Sequence[Run], flag: str) -> list[Run]:
    """Return the runs whose task relaxes, for a flag that needs them, and name any others."""
    relaxed = [run for run in runs if main_task(run.task).uses_optimizer]
    others = dict.fromkeys(
        f"{run.calculator.name} on {run.data.name} (--task {run.task})"
        for run in runs
        if run not in relaxed
    )
    names = ", ".join(others)
    if not relaxed:
        raise InputError(
            f"{flag} needs relaxations, and none were made for {names}. Drop {flag}, to export the "
            "frames with their energies."
        )
    if others:
        tell(notice("export-incomplete", case="runs", flag=flag, runs=names))
    _warn_of_mixing(relaxed)
    return relaxed


def _warn_of_mixing(runs: Sequence[Run]) -> None:
    """Warn if one file is to hold several sets, or one set at several levels."""
    sets = {(run.data.sha256, run.data.level): run for run in runs}.values()
    if len(sets) > 1:
        names = ", ".join(f"{run.data.name} at {run.data.level} (run {run.id})" for run in sets)
        tell(notice("export-mixes-sets", sets=names))


def _has_totals(run: Run) -> bool:
    """Return whether a run's set was read as total energies, and not on a zero of its own."""
    return main_task(run.task).uses_oracle and "relative-energies" not in codes_of(run.set_warnings)


def _set_energy(run: Run, conformer: Conformer, energy: float | None) -> dict[str, KeyValue]:
    """Return the keys for an energy that the set gave. Only a total is called the oracle's."""
    if energy is None:
        return {}
    if _has_totals(run):
        return {"oracle_energy_hartree": energy / HARTREE}
    rough = rough_total(conformer.start.numbers.tolist())
    is_total = 2 * rough < energy < 0.75 * rough
    names = ["reference_energy_hartree", *["oracle_energy_hartree"] * is_total]
    return dict.fromkeys(names, energy / HARTREE)


def _geometries(run: Run, outcome: Outcome) -> _Geometries:
    """Return the positions and the energies of each role that a run's task has."""
    conformer, end, task = outcome.conformer, outcome.relaxation, main_task(run.task)
    at_start = _set_energy(run, conformer, conformer.energy)
    at_end: dict[str, KeyValue] = {}
    if (own := getattr(end or outcome.result(run.task), "energy", None)) is not None:
        (at_end if task.uses_optimizer else at_start)["calc_energy_ev"] = own
    if outcome.score and outcome.score.energy is not None:
        at_end["oracle_energy_hartree"] = outcome.score.energy / HARTREE
    roles: _Geometries = {"start": (conformer.start.positions, at_start)}
    if task.uses_optimizer:
        roles["terminal"] = end.positions if end else None, at_end
    if task.uses_oracle:
        at_reference = _set_energy(run, conformer, conformer.optimal_energy)
        roles["reference"] = conformer.optimal_positions, at_reference
    return roles


def _place_in_group(assessment: Assessment) -> dict[str, KeyValue]:
    """Return a frame's relative energies and its angle, which make its profile or its ranking."""
    conformer = assessment.outcome.conformer
    keys = {f.name: value for f in _RELATIVE if (value := f.value(assessment)) is not None}
    dihedrals = dihedrals_of(conformer) if keys else ()
    if len(dihedrals) == 1 and "dihedral_angle" not in own_keys(conformer):
        keys["dihedral_angle"] = round(scan_angles([conformer], dihedrals[0])[0], 2)
    return keys


def export_geometries(
    runs: Sequence[Run], roles: Collection[str], output: Path, ids: Collection[str] = ()
) -> int:
    """Write the geometries in these roles of these conformers, or all, and return their number.

    Starts alone, or references alone, can be read as a set, so each is written once.
    """
    records, absent = [], Counter[tuple[str, str | None]]()  # by role, and any task that lacks it
    is_set = set(roles) in ({"start"}, {"reference"})
    givers: dict[Run, None] = {}
    seen = Counter[object]()
    for run, label in _titles(runs).items():
        for assessment in summary_of(run).in_set_order:
            if ids and assessment.outcome.conformer.id not in ids:
                continue
            geometries, place = _geometries(run, assessment.outcome), _place_in_group(assessment)
            for role in (role for role in ROLES if role in (roles or geometries)):
                positions, energies = geometries.get(role, (None, {}))
                if positions is None:
                    absent[role, None if role in geometries else run.task] += 1
                    continue
                conformer, givers[run] = assessment.outcome.conformer, None
                if is_set:
                    key = conformer.id, conformer.start.species[:3], positions.round(6).tobytes()
                    seen[key] += 1
                    if seen[key] > 1:
                        continue
                title = f"{conformer.id} {label} {role}"
                more = energies | place
                records.append(_record(title, run, assessment, positions, role=role, **more))
    gaps = [
        notice("export-lacks-role", case="task" if task else role, role=role, task=task, n=count)
        for (role, task), count in absent.items()
    ]
    if not records:
        raise InputError(" ".join(["There is nothing to export.", *gaps]))
    tell(*gaps)
    if seen.total() > len(seen):
        tell(notice("export-shares-geometries"))
    _warn_of_mixing(list(givers))
    as_minima = set(roles) == {"reference"} and output.suffix.lower() == ".db"
    if as_minima and (data := _one_set(list(givers))):
        write_minima(output, records, data)
    else:
        write_records(output, records)
        if as_minima:
            tell(notice("export-without-energies", output=output))
    return len(records)


def _one_set(runs: Sequence[Run]) -> SetInfo | None:
    """Return the level and the engine of the runs' references, if they share sound totals."""
    if len({(run.data.level, run.data.engine) for run in runs}) != 1:
        return None
    if any(run.doubts or not _has_totals(run) for run in runs):
        return None
    assumed = any("level-assumed" in codes_of(run.set_warnings) for run in runs)
    data = runs[0].data
    return replace(data, level_assumed=assumed or data.level_assumed)


def export_paths(folder: Path, runs: Sequence[Run], output: Path) -> int:
    """Write every step of each stored relaxation, and return how many frames that is."""
    count = 0

    def frames() -> Iterator[ExportRecord]:
        nonlocal count
        gaps = []
        for run, label in _titles(runs).items():
            assessments = {each.outcome.conformer.id: each for each in summary_of(run).in_set_order}
            for id, path, energies in load_paths(folder, run):
                if (assessment := assessments.pop(id, None)) is None:
                    continue
                for step, (positions, energy) in enumerate(zip(path, energies, strict=True)):
                    title = f"{id} {label} step {step}"
                    record = _record(title, run, assessment, positions, role="path", step=step)
                    yield replace(record, energy=float(energy))
                    count += 1
            if assessments:
                gaps.append(
                    notice("export-incomplete", case="path", label=label, n=len(assessments))
                )
        if not count:
            raise InputError("No paths are stored. Repeat `optbench run` with --keep-trajectories.")
        tell(*gaps)

    write_records(output, frames())
    return count
