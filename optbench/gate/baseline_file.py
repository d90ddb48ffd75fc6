"""The baseline file: a finished run as JSON, or each run of a scorecard.

It has an atom to a line, so that diffs can be read. Energies are totals in eV and positions are in
Å. Starts are exact, since an optimizer magnifies any rounding. Times and dates are left out, so the
same results give the same file. Each task writes and reads its own part of a conformer's entry.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rdkit import rdBase

from optbench.chem.molecule import to_mol
from optbench.conformer import Conformer, Geometry, SetInfo, Skipped
from optbench.errors import InputError, check_version, unreadable
from optbench.gate import migrations
from optbench.gate.best import Baseline, Best, best_of, gated
from optbench.levels import Level, stored_level
from optbench.notices import codes_of, restored
from optbench.records import CalculatorInfo, OracleInfo, Outcome, Protocol, Run
from optbench.store.atom_lines import LARGEST, from_lines, positions_from, rounded, to_lines
from optbench.store.schema import Body, decode, decode_whole, encode, required
from optbench.tasks import registry
from optbench.tasks.base import Task
from optbench.tasks.stored import summary_of

FORMAT = "optbench baseline"
FORMAT_VERSION = 4  # an earlier reader would overlook the warnings
SCORECARD, SCORECARD_VERSION = "optbench scorecard baseline", 1
_ADVICE = "Restore it, or write it again with `optbench baseline`."


@dataclass(frozen=True)
class GatedMeasure:
    """What a baseline keeps of a scorecard's measure."""

    name: str
    metric: str
    statistic: str


Measures = tuple[GatedMeasure, ...]  # those that one run serves


def to_baseline(run: Run) -> str:
    """Return the text of one run's file."""
    return to_baselines({(): run})


def to_baselines(runs: Mapping[Measures, Run]) -> str:
    """Return the text for a scorecard's runs, by their measures, or for one run that has none."""
    if () in runs:
        document = _document(runs[()])
    else:
        parts = [{"measures": names, "baseline": _document(run)} for names, run in runs.items()]
        document = {"format": SCORECARD, "format_version": SCORECARD_VERSION, "runs": parts}
    return json.dumps(encode(document), indent=1, allow_nan=False) + "\n"


def _document(run: Run) -> Body:
    summary = summary_of(run)
    metrics = (metric for task in summary.tasks for metric in task.declared.metrics)
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "calculator": run.calculator,
        "set": run.data,
        "protocol": {k: v for k, v in vars(run.protocol).items() if k != "score_at"},
        "oracle": run.oracle,
        "task": run.task,
        **registry.task_keys(run),
        "versions": dict(sorted(run.versions.items())),
        # These two are for the reader of a diff. `check` derives them again.
        "metrics": {m.name: rounded(summary.value(m), 3) for m in metrics if m.is_repeatable},
        "warnings": list(map(str, summary.warnings)),
        "set_warnings": list(map(str, run.set_warnings)),
        "set_warning_codes": codes_of(run.set_warnings),
        "force_problem": run.force_problem,
        "tuned_on": run.tuned_on,
        "n_skipped": len(run.skipped),
        "skipped": run.skipped,
        "best": best_of(run),
        "conformers": [_entry(outcome, summary.tasks) for outcome in run.outcomes],
    }


def _entry(outcome: Outcome, tasks: Sequence[Task]) -> Body:
    conformer, start = outcome.conformer, outcome.conformer.start
    entry = {
        "id": conformer.id,
        "molecule": conformer.molecule,
        "smiles": conformer.smiles,
        "mapped_smiles": start.mapped_smiles,
        "bond_problem": start.bond_problem,
        "charge": start.charge,
        "multiplicity": start.multiplicity,
        "start": {
            "energy": conformer.energy,
            "atoms": to_lines(start.numbers, start.positions, exact=True),
        },
        "reference": {
            "energy": conformer.optimal_energy,
            "atoms": to_lines(start.numbers, conformer.optimal_positions),
        },
    }
    for task in tasks:
        task.to_baseline(outcome, entry)
    return entry


def read_baseline(path: Path) -> Baseline:
    """Return the first run that a file holds."""
    return next(iter(read_baselines(path).values()))


def read_baselines(path: Path) -> dict[Measures, Baseline]:
    """Return what `to_baselines` wrote. Nothing in the file is trusted."""
    try:
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise unreadable(path, error) from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}). {_ADVICE}") from error
    if not isinstance(document, dict) or document.get("format") not in (FORMAT, SCORECARD):
        raise InputError(f"{path} is not a baseline. Write one with `optbench baseline`.")
    try:
        if document["format"] == FORMAT:
            return {(): _checked_run(document, path)}
        _version(document, path, SCORECARD_VERSION)
        parts = required(document, "runs", list[Body])
        names = [required(part, "measures", Measures) for part in parts]
        _check_values([part["measures"] for part in parts], "measures")
        if not (names and all(names)) or len({each[0].name for each in names}) < len(names):
            raise ValueError("each of its `runs` needs `measures` of its own")
        runs = (_checked_run(required(part, "baseline", Body), path) for part in parts)
        return dict(zip(names, runs, strict=True))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}. {_ADVICE}") from error


def _version(document: Body, path: Path, newest: int) -> int:
    if not isinstance(document.get("format_version"), int | float):
        raise ValueError("`format_version` is not a number")
    check_version(path, "baseline", document["format_version"], newest)
    return int(document["format_version"])


def _checked_run(document: Body, path: Path) -> Baseline:
    version = _version(document, path, FORMAT_VERSION)
    _check_values(document, "")
    return _run(migrations.migrated(document, version), version)


def _check_values(value: Any, key: str) -> None:
    """Refuse what JSON allows but no run holds: a huge or non-finite number, or broken text."""
    if isinstance(value, dict):
        for name, inner in value.items():
            _check_values(name, key)
            _check_values(inner, name)
    elif isinstance(value, list):
        for inner in value:
            _check_values(inner, key)
    elif isinstance(value, str):
        value.encode()  # a lone surrogate is a ValueError
    elif value is not None and not abs(value) < (2**31 if isinstance(value, int) else LARGEST):
        raise ValueError(f"`{key}` is out of range")


def _run(document: Body, version: int) -> Baseline:
    run = _without_outcomes(document, version)
    tasks, outcomes = registry.tasks_of(run), []
    for place, entry in enumerate(required(document, "conformers", list[Body]), start=1):
        try:
            outcome = Outcome(_conformer(entry))
            for task in tasks:
                outcome = task.from_baseline(entry, outcome, run, version)
        except ValueError as error:
            raise ValueError(f"in conformer {place}, {error}") from error
        outcomes.append(outcome)
    conformers = {outcome.conformer.id: outcome.conformer for outcome in outcomes}
    if not outcomes or len(conformers) < len(outcomes):
        raise ValueError("it has no conformers, or two with one id")
    for name, marks in run.best.marks.items():
        if name not in gated() or not conformers.keys() >= marks.keys():
            raise ValueError("`best` names a metric or a conformer that there is not")
    doubts = migrations.level_doubts(version, run.data, run.oracle, conformers.values())
    return replace(run, outcomes=tuple(outcomes), doubts=doubts)


def _without_outcomes(document: Body, version: int) -> Baseline:
    def record(key: str, kind: Any, **given: object) -> Any:
        return decode_whole(kind, required(document, key, Body), **given)

    try:
        main = registry.main_task(required(document, "task", str))
    except InputError as error:
        raise ValueError("`task` is not a task of this optbench") from error
    name = record("set", SetInfo).level
    level = stored_level(name) if main.uses_oracle else Level(name, ())
    oracle = None
    if required(document, "oracle", Body | None) is not None or not main.gates_without_oracle:
        oracle = record("oracle", OracleInfo, level=level.name)
        if oracle.engine not in level.engines:
            raise ValueError(f"its oracle cannot compute {level.name}")
    added = {}
    for task in (task for task in registry.possible_tasks(main.name) if task.is_added):
        added[task.name] = document.get(task.name)
        if added[task.name] not in (None, *task.choices):
            raise ValueError(f"`{task.name}` is not a way to measure it")
    codes = decode(list[str], document.get("set_warning_codes", []))  # 0.5 wrote none
    run = Baseline(
        id="baseline",
        calculator=record("calculator", CalculatorInfo),
        data=record("set", SetInfo, level=level.name),
        protocol=record("protocol", Protocol, score_at=()),
        oracle=oracle,
        outcomes=(),
        versions=required(document, "versions", dict[str, str]),
        skipped=required(document, "skipped", tuple[Skipped, ...]),
        tuned_on=required(document, "tuned_on", tuple[str, ...]),
        set_warnings=restored(required(document, "set_warnings", list[str]), codes),
        force_problem=required(document, "force_problem", str | None),
        task=main.name,
        best=record("best", Best),
        forces_tested=version >= 4,
    )
    if run.best.oracle_error < 0:
        raise ValueError("`oracle_error` is out of range")
    return run.with_added(added)


def _conformer(entry: Body) -> Conformer:
    begin, reference = (required(entry, key, Body) for key in ("start", "reference"))
    numbers, positions = from_lines(required(begin, "atoms", list[str]))
    start = decode_whole(Geometry, entry, numbers=numbers, positions=positions)
    _check_molecule(start)
    return Conformer(
        required(entry, "id", str),
        required(entry, "molecule", str),
        start,
        required(entry, "smiles", str | None),
        energy=required(begin, "energy", float | None),
        optimal_energy=required(reference, "energy", float | None),
        optimal_positions=positions_from(required(reference, "atoms", list[str] | None), numbers),
    )


def _check_molecule(start: Geometry) -> None:
    unpaired = start.multiplicity - 1
    paired = int(start.numbers.sum()) - start.charge - unpaired
    if unpaired < 0 or paired < 0 or paired % 2:
        raise ValueError("`charge` and `multiplicity` do not fit the atoms")
    try:
        with rdBase.BlockLogs():
            mol = to_mol(start)
    except (AttributeError, RuntimeError, ValueError) as error:  # RDKit's ways to refuse
        raise ValueError("`mapped_smiles` is not a SMILES of these atoms") from error
    if mol and [atom.GetAtomicNum() for atom in mol.GetAtoms()] != start.numbers.tolist():
        raise ValueError("`mapped_smiles` has other atoms than the start")
