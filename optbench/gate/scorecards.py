"""The gate on a whole scorecard: one file with a baseline for each of its runs."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

from optbench.engines.options import Options, split
from optbench.errors import InputError, MachineError
from optbench.gate.baseline_file import GatedMeasure, Measures
from optbench.gate.eligibility import choose_run, has_options
from optbench.gate.rules import FORCE_CHECK, Comparison, Finding, Rules
from optbench.notices import Notice, notice
from optbench.records import Run
from optbench.scorecard import results
from optbench.scorecard.results import Result
from optbench.scorecard.standings import Scorecard
from optbench.tasks import registry
from optbench.tasks.stored import load_runs

Pick = Callable[[list[float]], float]


def scorecard_runs(
    given: Sequence[object], calc: str | None, options: Options | None
) -> dict[Measures, Run] | None:
    """Return the runs of one calculator's scorecard, or None if `baseline` was not given one."""
    source = given[0] if len(given) == 1 else None
    if isinstance(source, Scorecard):
        if not source.complete:
            raise MachineError("The scorecard is incomplete. Run it again, to finish it.")
        found = {row.calculator: row.result for row in source.rows if row.source == "own"}
        runs, may_be_ordinary = source.runs, False
    elif isinstance(source, str | Path):
        is_file = Path(source).name.endswith(results.SUFFIX)
        paths = [Path(source)] if is_file else sorted(Path(source).glob(f"*/*{results.SUFFIX}"))
        if not paths:
            return None
        found = {str(path): results.read_results(path)[0] for path in paths}
        runs = load_runs(paths[0].absolute().parents[1])
        may_be_ordinary = calc is not None and not is_file
    else:
        return None
    chosen = {name: each for name, each in found.items() if _is_wanted(each, calc, options)}
    if not chosen and may_be_ordinary:
        return None
    if len(chosen) != 1:
        listed = "".join(f"\n  {name}" for name in chosen or found)
        raise InputError(
            f"There {'are several scorecards' if chosen else 'is no such scorecard'}. Give --calc "
            f"a calculator's name, or give the file of one result in place of the folder:{listed}"
        )
    name, result = chosen.popitem()
    if isinstance(source, str | Path) and not is_file:
        _refuse_outdated(result, Path(name), runs)
    return _runs_of(result, runs)


def _refuse_outdated(result: Result, path: Path, runs: Sequence[Run]) -> None:
    """Refuse a folder's result if its calculator has changed, and has been run there since."""
    own = {each.run for each in result.measures}
    known = {run.calculator.fingerprint for run in runs if run.id in own}
    for run in (run for run in runs if run.calculator.spec == result.calculator.spec):
        is_newer = datetime.fromisoformat(run.created).timestamp() >= int(path.stat().st_mtime)
        if is_newer and run.calculator.fingerprint not in known:
            raise InputError(
                f"{result.calculator.name} has changed, and has been run since its scorecard was "
                f"finished. Run `optbench scorecard` again, or give {path} in place of the folder "
                "to take the earlier model."
            )


def _is_wanted(result: Result, calc: str | None, options: Options | None) -> bool:
    text, had = split(result.calculator.spec)
    names = None, result.calculator.name, result.calculator.spec, text
    return calc in names and has_options(had, options or {})


def _runs_of(result: Result, runs: Sequence[Run]) -> dict[Measures, Run]:
    sharing: dict[str, list[GatedMeasure]] = {}
    for each in result.measures:
        sharing.setdefault(each.run, []).append(
            GatedMeasure(each.name, each.metric, each.statistic)
        )
    by_id = {run.id: run for run in runs}
    if not sharing.keys() <= by_id.keys():
        raise InputError(
            f"The runs behind the result of {result.calculator.name} are not in its folder. Run "
            "`optbench scorecard` here first."
        )
    return {tuple(names): choose_run([by_id[id]], None) for id, names in sharing.items()}


def rules_for_each(rules: Rules, baselines: Mapping[Measures, Run]) -> dict[Measures, Rules]:
    """Give each run the rules on its own metrics. A rule named MEASURE:METRIC is for one run.

    Such a tolerance takes the place of a general one, and of two limits the stricter holds.
    """

    def applies(key: str, measures: Measures) -> bool:
        measure, _, name = key.rpartition(":")
        is_named = not measure or any(measure == each.name for each in measures)
        return is_named and name in _names_in(baselines[measures])

    def share(given: Mapping[str, float], measures: Measures, pick: Pick) -> dict[str, float]:
        found: dict[str, list[float]] = {}
        for key in sorted(given, key=lambda key: ":" in key):
            if applies(key, measures):
                found.setdefault(key.rpartition(":")[2], []).append(given[key])
        return {name: pick(numbers) for name, numbers in found.items()}

    for key in (*rules.tolerances, *rules.lower_limits, *rules.upper_limits):
        if not any(applies(key, measures) for measures in baselines):
            names = ", ".join(each.name for measures in baselines for each in measures)
            raise InputError(
                f"No run of this scorecard has {key!r}. Write a rule as METRIC=N, or as "
                f"MEASURE:METRIC=N with one of these measures: {names}."
            )
    return {
        measures: replace(
            rules,
            tolerances=share(rules.tolerances, measures, lambda numbers: numbers[-1]),
            lower_limits=share(rules.lower_limits, measures, max),
            upper_limits=share(rules.upper_limits, measures, min),
        )
        for measures in baselines
    }


def _names_in(run: Run) -> set[str]:
    """Return the metrics and counts that a rule on a run may name."""
    declared = [task.declared for task in registry.tasks_of(run)]
    metrics = (m for each in declared for m in each.metrics if run.oracle or not m.needs_oracle)
    return {FORCE_CHECK, *(m.name for m in metrics), *(c.name for d in declared for c in d.counts)}


def ungated(measures: Measures, rules: Rules) -> Iterator[Notice]:
    """Yield where a run's rules do not guard a measure's own figure."""
    for each in measures:
        metric = registry.all_metrics().get(each.metric)
        is_named = each.metric in {*rules.tolerances, *rules.lower_limits, *rules.upper_limits}
        if metric and metric.tolerance is None and not is_named:
            yield notice("measure-without-rule", name=each.name, metric=each.metric)
        elif metric and metric.statistic != each.statistic and is_named:
            yield notice("rule-on-the-mean", name=each.name, metric=each.metric)


@dataclass(frozen=True)
class Comparisons:
    """A scorecard against its baseline. It is true only if every run passed."""

    parts: Mapping[str, Comparison]  # by the names of the run's measures

    def __bool__(self) -> bool:
        return self.status == "passed"

    @property
    def status(self) -> str:
        """The gate's answer: "passed", "failed" or "incomplete"."""
        found = {part.status for part in self.parts.values()}
        return next((each for each in ("failed", "incomplete") if each in found), "passed")

    @property
    def findings(self) -> list[Finding]:
        """The findings of all parts."""
        return [finding for part in self.parts.values() for finding in part.findings]

    @property
    def warnings(self) -> list[Notice]:
        """The warnings of all parts."""
        return [each for part in self.parts.values() for each in part.warnings]
