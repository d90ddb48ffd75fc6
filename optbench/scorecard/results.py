"""A calculator's result on a suite: all that ranking needs of its runs, in one small file."""

from __future__ import annotations

import gzip
import json
import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from optbench.cards import bundled_folder
from optbench.errors import InputError, check_version, unreadable
from optbench.files import replacing
from optbench.records import CalculatorInfo, Outcome, Run
from optbench.scorecard.suite import Measure, Suite
from optbench.store.run_entry import merged_versions
from optbench.store.schema import Body, decode, encode, required
from optbench.tasks.registry import all_counts, all_metrics
from optbench.tasks.stored import summary_of

RESULT, SCORECARD = "optbench scorecard result", "optbench scorecard"  # the two files' `format`
FORMAT_VERSION = 1
SUFFIX = ".json.gz"
PAPER_METRICS = ("pct_T", "pct_success", "pct_div")
LARGEST_TERM = 1e12  # a larger term is stored as this
#: Notices that concern only some metrics of their run. A measure keeps no other note.
_ONLY_OF = {
    "energies-left-out": ("energy_mae_kcal",),
    "no-formation-reference": ("energy_mae_kcal",),
    "negative-correlation": ("r2_median",),
    "barrier-skipped": ("barrier_mae_kcal",),
    "dde-far-off": ("dde_mae_kcal",),
    "worse-than-flat": ("dde_mae_kcal", "relative_mae_kcal"),
}
_MOST_BYTES = 2**29  # of a file, unpacked


@dataclass(frozen=True)
class Measured:
    """One measure of one calculator. The lists have an entry for each conformer, in order of id."""

    name: str
    metric: str
    statistic: str
    identity: str  # see `Measure.identity`
    run: str  # the id of the run that it comes from
    ids: list[str]
    molecules: list[str]
    atoms: list[int]
    terms: list[float | None]  # of the metric; those of a share are 0 or 1
    reasons: dict[str, str]  # by id: why a conformer failed, diverged or changed
    uncovered: list[str]  # the ids for which the calculator gave no result
    smiles: dict[str, str]  # by molecule
    terminal: dict[str, str]  # by id: x, y and z of each atom in Å, unless another measure has them
    warnings: dict[str, str]  # each text with its code, and the notes of `_ONLY_OF`
    seconds_per_force_call: float | None
    machine: str

    def __post_init__(self) -> None:
        lists = self.ids, self.molecules, self.atoms, self.terms
        if {len(each) for each in lists} != {len(set(self.ids))} or not self.ids:
            raise ValueError("a measure's lists differ in length, or repeat an id")
        if not {*self.reasons, *self.uncovered} <= {*self.ids}:
            raise ValueError("a measure names a conformer that it does not have")
        numbers = *self.terms, self.seconds_per_force_call
        is_sound = all(abs(number or 0) <= LARGEST_TERM for number in numbers)
        if not (is_sound and all(0 < count < 10**5 for count in self.atoms)):
            raise ValueError("a measure has a number that is out of range")


@dataclass(frozen=True)
class PaperFigures:
    """The ∇²DFT paper's three figures for one calculator."""

    identity: str  # of the suite's `paper`
    level: str
    figures: dict[str, float | None]  # by `PAPER_METRICS`

    def __post_init__(self) -> None:
        if not all(math.isfinite(value or 0) for value in self.figures.values()):
            raise ValueError("`paper` has a number that is out of range")


@dataclass(frozen=True)
class Result:
    """One calculator on one suite."""

    calculator: CalculatorInfo
    suite: str
    versions: dict[str, str]
    measures: list[Measured]
    wrong_forces: bool
    paper: PaperFigures | None

    def of(self, measure: Measure) -> Measured | None:
        """Return its figures for a measure, unless it has none for that set and definition."""
        return next((each for each in self.measures if each.identity == measure.identity), None)

    def lacks(self, suite: Suite) -> list[str]:
        """Return the names of a suite's measures for which it has no figures."""
        return [measure.name for measure in suite.measures if self.of(measure) is None]


def result_of(suite: Suite, runs: Mapping[Measure, Run], paper: Run | None) -> Result:
    """Return the result of one calculator's finished runs."""
    firsts = {run.id: measure for measure, run in reversed(list(runs.items()))}
    at_own_level = None
    if paper and suite.paper:
        figures = {name: summary_of(paper).value(all_metrics()[name]) for name in PAPER_METRICS}
        at_own_level = PaperFigures(suite.paper.identity, paper.data.level, figures)
    return Result(
        next(iter(runs.values())).calculator,
        suite.name,
        merged_versions(*(run.versions for run in runs.values())),
        [_measured(measure, run, firsts[run.id] is measure) for measure, run in runs.items()],
        any(run.force_problem for run in runs.values()),
        at_own_level,
    )


def _measured(measure: Measure, run: Run, with_geometries: bool) -> Measured:
    summary = summary_of(run)
    outcomes = [each.outcome for each in summary.assessments]
    terms = summary.terms(measure.metric).clip(-LARGEST_TERM, LARGEST_TERM).round(6).tolist()
    device = run.versions.get("gpu") or run.versions.get("device")
    ends = {o.conformer.id: o.terminal_positions for o in outcomes if with_geometries}
    return Measured(
        measure.name,
        measure.metric.name,
        measure.statistic,
        measure.identity,
        run.id,
        ids=[outcome.conformer.id for outcome in outcomes],
        molecules=[outcome.conformer.molecule for outcome in outcomes],
        atoms=[len(outcome.conformer.start) for outcome in outcomes],
        terms=[None if math.isnan(term) else term for term in terms],
        reasons={each.outcome.conformer.id: each.failure for each in summary.failures},
        uncovered=summary.counted(all_counts()["n_failed"]),
        smiles={o.conformer.molecule: o.conformer.smiles for o in outcomes if o.conformer.smiles},
        terminal={
            id: " ".join(f"{value:z.3f}" for value in end.flat)
            for id, end in ends.items()
            if end is not None
        },
        warnings={
            str(each): each.code
            for each in summary.notices
            if measure.metric.name in _ONLY_OF.get(each.code, ())
            or (each.code not in _ONLY_OF and each in summary.warnings)
        },
        seconds_per_force_call=_seconds_per_force_call(outcomes),
        machine=f"{run.versions.get('processor', 'unknown')} ({device})",
    )


def _seconds_per_force_call(outcomes: Sequence[Outcome]) -> float | None:
    ends = [o.relaxation for o in outcomes if o.relaxation and o.relaxation.failure is None]
    calls = sum(end.force_calls for end in ends)
    return sum(end.seconds for end in ends) / calls if calls else None


def write_result(result: Result, path: Path) -> None:
    """Write a result as compressed JSON."""
    document = {"format": RESULT, "format_version": FORMAT_VERSION, "result": encode(result)}
    with replacing(path) as draft:
        draft.write_bytes(gzip.compress(json.dumps(document, allow_nan=False).encode(), mtime=0))


def read_results(path: Path) -> list[Result]:
    """Return the result in a result's file, or those that were measured for a scorecard's JSON."""
    advice = "Write it again with `optbench scorecard`."
    try:
        with path.open("rb") as file:
            is_packed = file.peek(2)[:2] == b"\x1f\x8b"
            document = json.loads(
                (gzip.GzipFile(fileobj=file) if is_packed else file).read(_MOST_BYTES)
            )
        json.dumps(document, ensure_ascii=False).encode()  # a lone surrogate is a ValueError
    except (ValueError, RecursionError, EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is damaged, or is not JSON ({error}). {advice}") from error
    except OSError as error:
        raise unreadable(path, error) from error
    if not isinstance(document, dict) or document.get("format") not in (RESULT, SCORECARD):
        raise InputError(
            f"{path} is neither a scorecard's JSON nor a calculator's result. {advice}"
        )
    check_version(path, "scorecard", document.get("format_version"), FORMAT_VERSION)
    try:
        if document["format"] == RESULT:
            return [required(document, "result", Result)]
        rows = required(document, "rows", list[Body])
        results = [decode(Result, row["result"]) for row in rows if "result" in row]
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}. {advice}") from error
    if not results:
        raise InputError(f"{path} has only the rows that optbench ships. Write it with --calc.")
    return results


def shipped_results() -> Iterator[Result]:
    """Yield the results that lie beside the bundled calculators' cards."""
    for path in sorted(bundled_folder("calculators").glob(f"*{SUFFIX}")):
        yield from read_results(path)
