"""The baseline file: one finished run as JSON, with an atom to a line so that diffs can be read.

Energies are totals in eV and positions are in Å. Starts are exact, since a relaxation magnifies
any rounding. Times and dates are left out, so the same results give the same file.
"""

from __future__ import annotations

import functools
import json
import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, get_args, get_type_hints

import numpy as np
from rdkit import Chem, rdBase

from optbench.chem.molecule import to_mol
from optbench.chem.stereo import stereo_changed
from optbench.conformer import Conformer, Floats, Geometry, Ints, SetInfo, Skipped
from optbench.errors import InputError, MachineError, check_version, unreadable
from optbench.gate.best import PAIRED, UNSTORED, Baseline, Best, Mark, best_of
from optbench.gate.flags import FLAGS
from optbench.levels import stored_level
from optbench.levels.corrections import correction
from optbench.metrics.drift import totals_of
from optbench.metrics.scores import METRICS, PAPER_METRICS, run_metrics
from optbench.records import (
    STRAIN_MODES,
    CalculatorInfo,
    OracleInfo,
    Outcome,
    Protocol,
    Relaxation,
    Run,
    Score,
    Strain,
)
from optbench.report.notes import NOT_MINIMA, incompleteness, run_warnings, set_warnings
from optbench.report.summary import Entry, summarize
from optbench.store.corrected_levels import elements_of
from optbench.store.stored_runs import choices, runs_named

FORMAT = "optbench baseline"
FORMAT_VERSION = 4  # an earlier reader would overlook the warnings
_PLACES = 8  # of the geometries other than starts
_LARGEST = 1e100  # so that no square overflows
_NONE = type(None)
_NO_DRIFT: dict[str, Any] = {"energy": None, "tfd": None, "deviations": {}}
_hints = functools.cache(get_type_hints)
_NUMBERS = {Chem.GetPeriodicTable().GetElementSymbol(z): z for z in range(1, 119)}


def choose_run(runs: Sequence[Run], wanted: str | None) -> Run:
    """Return the one run that a baseline is to hold, having checked that it is finished."""
    labelled = [entry.run for entry in summarize(runs).entries if wanted in (None, entry.label)]
    run, *others = labelled or runs_named(runs, str(wanted), "--calc")
    if others:
        raise InputError(f"There are several runs. {choices([run, *others], '--calc')}")
    entry = Entry(run, run.calculator.name)
    if run.oracle is None and not run.minima:
        raise InputError(f"{entry.label} has no scores. Score it first, with `optbench score`.")
    if unfinished := incompleteness(entry):
        raise MachineError(unfinished)
    refuse_invalid(run, entry.label)
    return replace(run, outcomes=tuple(o for o in run.outcomes if o.score or not run.oracle))


def refuse_invalid(run: Run, name: str) -> None:
    """Refuse as a baseline a run whose figures are wrong, or whose set is not what it claims."""
    not_minima = [text for text in set_warnings(Entry(run, name)) if text.startswith(NOT_MINIMA)]
    if reasons := [*run.doubts, *not_minima]:
        raise InputError(f"{name} cannot be a baseline. {' '.join(reasons)}")


def to_baseline(run: Run) -> str:
    """Return the file's text."""
    protocol, figures = run.protocol, run_metrics(run)
    shown = [name for name in METRICS if name in PAPER_METRICS or figures[name] is not None]
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "calculator": asdict(run.calculator),
        "set": asdict(run.data),
        "protocol": {
            "optimizer": protocol.optimizer,
            "steps": protocol.steps,
            "fmax": protocol.fmax,
            "options": dict(protocol.options),
        },
        "oracle": run.oracle and asdict(run.oracle),
        "strain": run.strain,
        "minima": run.minima,
        "versions": dict(sorted(run.versions.items())),
        # For the reader of a diff. `check` derives them again.
        "metrics": {name: _rounded(figures[name], 3) for name in shown if name not in UNSTORED},
        "warnings": run_warnings(Entry(run, run.calculator.name)),
        "set_warnings": run.set_warnings,
        "force_problem": run.force_problem,
        "tuned_on": run.tuned_on,
        "n_skipped": len(run.skipped),
        "skipped": list(map(asdict, run.skipped)),
        "best": _best_body(best_of(run)),
        "conformers": [_outcome_body(outcome) for outcome in run.outcomes],
    }
    return json.dumps(document, indent=1, allow_nan=False, default=str) + "\n"


def read_baseline(path: Path) -> Baseline:
    """Return the run that a file holds. Nothing in it is trusted."""
    advice = "Restore it, or write it again with `optbench baseline`."
    try:
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise unreadable(path, error) from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}). {advice}") from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a baseline. Write one with `optbench baseline`.")
    if not isinstance(document.get("format_version"), int | float):
        raise InputError(f"{path} is damaged: `format_version` is not a number. {advice}")
    check_version(path, "baseline", document["format_version"], FORMAT_VERSION)
    try:
        return _run(document)
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}. {advice}") from error


def _rounded(value: float | None, places: int) -> float | None:
    return None if value is None else round(value, places)


def _best_body(best: Best) -> dict[str, Any]:
    marks = {
        name: {key: mark._asdict() for key, mark in each.items()}
        for name, each in best.marks.items()
    }
    return {"oracle_error": best.oracle_error, "marks": marks}


def _outcome_body(outcome: Outcome) -> dict[str, Any]:
    conformer, relaxation, score = outcome.conformer, outcome.relaxation, outcome.score
    assert relaxation is not None
    start, score, more = conformer.start, score or Score(None), dict[str, Any]()
    if strain := outcome.strain:
        more["strain"] = {name: value for name, value in vars(strain).items() if name != "terms"}
    if conformer.is_minimum:
        more["own_energy"], more["tfd"] = relaxation.energy, _rounded(relaxation.tfd, _PLACES)
        more["deviations"] = totals_of(relaxation)
    return {
        "id": conformer.id,
        "molecule": conformer.molecule,
        "smiles": conformer.smiles,
        "mapped_smiles": start.mapped_smiles,
        "bond_problem": start.bond_problem,
        "charge": int(start.charge),
        "multiplicity": int(start.multiplicity),
        "start": {"energy": conformer.energy, "atoms": _lines(start.numbers, start.positions, "")},
        "reference": {
            "energy": conformer.optimal_energy,
            "atoms": _lines(start.numbers, conformer.optimal_positions, f"z.{_PLACES}f"),
        },
        "terminal": {
            "energy": score.energy,
            "failure": relaxation.failure or score.failure,
            "steps": relaxation.steps,
            "force_calls": relaxation.force_calls,
            "converged": relaxation.converged,
            "rmsd": _rounded(relaxation.rmsd, _PLACES),
            "bonds_changed": relaxation.bonds_changed,
            "stereo_changed": relaxation.stereo_changed,
            "raised": relaxation.raised,
            **more,
            "atoms": _lines(start.numbers, relaxation.positions, f"z.{_PLACES}f"),
        },
    }


def _lines(numbers: Ints, positions: Floats | None, style: str) -> list[str] | None:
    if positions is None:
        return None
    symbol = Chem.GetPeriodicTable().GetElementSymbol
    return [
        " ".join([symbol(number), *(format(value, style) for value in point)])
        for number, point in zip(numbers.tolist(), positions.tolist(), strict=True)
    ]


def _get(body: object, key: str, *kinds: type) -> Any:
    """Return a value of one of these types. A whole number will do for a float."""
    if not isinstance(body, dict) or key not in body:
        raise ValueError(f"`{key}` is missing")
    value = body[key]
    largest = _LARGEST if float in kinds else 2**31
    if type(value) in (int, float) and not abs(value) < largest:
        raise ValueError(f"`{key}` is out of range")
    if type(value) is int and float in kinds:
        return float(value)
    if type(value) not in kinds:
        raise ValueError(f"`{key}` has the wrong type")
    if isinstance(value, str):
        value.encode()  # a lone surrogate is a ValueError
    return value


def _run(document: dict[str, Any]) -> Baseline:
    version = document["format_version"]
    calculator, data, protocol, versions = (
        _get(document, key, dict) for key in ("calculator", "set", "protocol", "versions")
    )
    if version < 3:
        document = {"strain": None, "minima": False, **document}
        calculator, data = {"level": None, **calculator}, {"level_assumed": False, **data}
    if version < 4:
        document = {"set_warnings": [], "force_problem": None, "tuned_on": [], **document}
    minima, strain = _get(document, "minima", bool), _get(document, "strain", str, _NONE)
    oracle = _get(document, "oracle", dict, *[_NONE] * minima)
    if strain is not None and (strain not in STRAIN_MODES or oracle is None):
        raise ValueError("`strain` is not a way to measure it, or has no oracle")
    outcomes = []
    for place, body in enumerate(_get(document, "conformers", list), start=1):
        try:
            outcomes.append(_outcome(body, version, minima, oracle is not None, strain is not None))
        except ValueError as error:
            raise ValueError(f"in conformer {place}, {error}") from error
    if not outcomes or len({outcome.conformer.id for outcome in outcomes}) < len(outcomes):
        raise ValueError("it has no conformers, or two with one id")
    if version == 1:
        oracle = {"release": None, **oracle}
    level = stored_level(_get(data, "level", str))
    if oracle is not None and _get(oracle, "engine", str) not in level.engines:
        raise ValueError(f"its oracle cannot compute {level.name}")
    skipped = [] if version == 1 else _get(document, "skipped", list)
    ids = {outcome.conformer.id for outcome in outcomes}
    doubts = []
    if version < 4 and (oracle is not None or data.get("engine")):
        fault = correction(level.name, elements_of(outcome.conformer for outcome in outcomes))
        again = "Run its command again, and write a new baseline."
        doubts += [f"Its energies are wrong: optbench 0.4 and earlier {fault}. {again}"] * bool(
            fault
        )
    texts = {
        key: tuple(_get({key: text}, key, str) for text in _get(document, key, list))
        for key in ("set_warnings", "tuned_on")
    }
    return Baseline(
        "baseline",
        _record(CalculatorInfo, calculator),
        _record(SetInfo, data, level=level.name),
        _record(Protocol, protocol, options=_get(protocol, "options", dict), score_at=()),
        oracle and _record(OracleInfo, oracle, level=level.name),
        tuple(outcomes),
        {name: _get(versions, name, str) for name in versions},
        skipped=tuple(_record(Skipped, body) for body in skipped),
        strain=strain,
        doubts=tuple(doubts),
        set_warnings=texts["set_warnings"],
        tuned_on=texts["tuned_on"],
        force_problem=_get(document, "force_problem", str, _NONE),
        format_version=int(version),
        best=Best() if version == 1 else _best(_get(document, "best", dict), ids),
    )


def _best(body: object, ids: set[str]) -> Best:
    marks, error = _get(body, "marks", dict), _get(body, "oracle_error", float)
    for name in marks:
        if name not in [*PAIRED, *FLAGS] or not ids >= _get(marks, name, dict).keys():
            raise ValueError("`best` names a metric or a conformer that there is not")
    if error < 0:
        raise ValueError("`oracle_error` is out of range")
    return Best({n: {k: _record(Mark, m) for k, m in marks[n].items()} for n in marks}, error)


def _record(kind: Any, body: object, **others: Any) -> Any:
    """Return a record from some fields, and the rest under their names and of their types."""
    hints = {name: hint for name, hint in _hints(kind).items() if name not in others}
    return kind(**others, **{n: _get(body, n, *(get_args(h) or [h])) for n, h in hints.items()})


def _outcome(body: object, version: int, minima: bool, scored: bool, strained: bool) -> Outcome:
    begin, reference, end = (_get(body, key, dict) for key in ("start", "reference", "terminal"))
    numbers, positions = _atoms(_get(begin, "atoms", list))
    start = _record(Geometry, body, numbers=numbers, positions=positions)
    _check_molecule(start)
    conformer = Conformer(
        _get(body, "id", str),
        _get(body, "molecule", str),
        start,
        _get(body, "smiles", str, _NONE),
        energy=_get(begin, "energy", float, _NONE),
        optimal_energy=_get(reference, "energy", float, _NONE),
        optimal_positions=_positions(reference, numbers),
        is_minimum=minima,
    )
    score = Score(_get(end, "energy", float, _NONE), _get(end, "failure", str, _NONE))
    terminal = _positions(end, numbers)
    has_energy = score.energy is not None
    ended = has_energy if scored else terminal is not None
    if ended == (score.failure is not None) or (has_energy and terminal is None):
        raise ValueError("`terminal` needs either a failure, or an energy and atoms")
    if has_energy and conformer.energy is None:
        raise ValueError("`start` has no energy")
    unstored: dict[str, Any] = {"seconds": 0.0, "snapshots": {}, "rmsd_cut_short": False}
    unstored |= _drift(end, terminal is not None) if minima else _NO_DRIFT
    if version == 1:
        changed = terminal is not None and stereo_changed(start, terminal)
        unstored |= {"stereo_changed": changed, "raised": False}
    failure = score.failure if terminal is None else None
    relaxation = _record(Relaxation, end, positions=terminal, failure=failure, **unstored)
    lacking = {"bonds_changed": False, "saddle_checked": False} if version < 4 else {}
    strain = _record(Strain, _get(end, "strain", dict), terms=(), **lacking) if strained else None
    return Outcome(conformer, relaxation, score if scored else None, strain=strain)


def _drift(end: object, ended: bool) -> dict[str, Any]:
    deviations = {}
    for name in _get(end, "deviations", dict):
        listed = _get(_get(end, "deviations", dict), name, list)
        deviations[name] = [_get({name: value}, name, float) for value in listed]
        if len(listed) != 4 or deviations[name][0] < 1 or deviations[name][3] < 0:
            raise ValueError("`deviations` is out of range")
    energy = _get(end, "own_energy", float, *[_NONE] * (not ended))
    return {"energy": energy, "tfd": _get(end, "tfd", float, _NONE), "deviations": deviations}


def _positions(body: object, numbers: Ints) -> Floats | None:
    lines = _get(body, "atoms", list, _NONE)
    if lines is None:
        return None
    found, positions = _atoms(lines)
    if not np.array_equal(found, numbers):
        raise ValueError("the geometries have different atoms")
    return positions


def _atoms(lines: list[object]) -> tuple[Ints, Floats]:
    numbers, points = [], []
    for line in lines or [""]:
        symbol, *words = str(line).split() or [""]
        if symbol not in _NUMBERS or len(words) != 3:
            raise ValueError(f"{line!r:.60} is not an element with three coordinates")
        numbers.append(_NUMBERS[symbol])
        points.append([float(word) for word in words])
        if not math.hypot(*points[-1]) < _LARGEST:
            raise ValueError(f"{line!r:.60} is out of range")
    return np.array(numbers), np.array(points)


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
