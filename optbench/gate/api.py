"""`baseline` and `check`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from optbench.arguments import checks_types
from optbench.engines.live import Model, named
from optbench.engines.options import single
from optbench.errors import InputError, OptbenchError
from optbench.files import Name, as_text
from optbench.gate import results
from optbench.gate.baseline_file import read_baselines, to_baselines
from optbench.gate.eligibility import choose_run, refuse_invalid
from optbench.gate.rerun import as_next_baseline, at_level_of, rerun
from optbench.gate.rules import Rules, compare
from optbench.gate.scorecards import Comparisons, rules_for_each, scorecard_runs, ungated
from optbench.gate.trust import calculator_for, protocol_for
from optbench.progress import tell
from optbench.records import Run, Runs
from optbench.report.formats import write_text
from optbench.scorecard.standings import Scorecard
from optbench.tasks.registry import main_task
from optbench.tasks.stored import given_runs, summary_of
from optbench.workers.resources import Resources


@checks_types
def baseline(
    *folders: Name | Run | Scorecard | Sequence[Name | Run],
    output: Name,
    calc: str | None = None,
    calc_options: Mapping[str, Any] | None = None,
) -> Any:
    """Write a finished run or scorecard to one file, for `check`, and return its run or runs.

    >>> run = optbench.baseline("runs", output="baseline.json", calc="mmff")

    Args:
        folders: What `run` or `scorecard` returned, or their `out`; by default "runs".
        output: The JSON file to write.
        calc: Which run, if there are several: a calculator's name or a run's id.
        calc_options: Take the run that was given these.
    """
    options = single(calc_options, "baseline")
    runs = scorecard_runs(folders or ["runs"], calc, options)
    runs = runs or {(): choose_run(given_runs(folders), calc, options)}
    write_text(to_baselines(runs), Path(output))
    tell(*(each for run in runs.values() for each in summary_of(run).notices if each.is_warning))
    return runs.get(()) or Runs(runs.values())


@checks_types
def check(
    baseline: Name,
    calc: Model | None = None,
    *,
    name: str | None = None,
    calc_options: Mapping[str, Any] | None = None,
    tolerance: Mapping[str, float] | None = None,
    min: Mapping[str, float] | None = None,
    max: Mapping[str, float] | None = None,
    junit: Name | None = None,
    summary: Name | None = None,
    new_baseline: Name | None = None,
    optimizer: str | None = None,
    optimizer_options: Mapping[str, Any] | None = None,
    steps: int | None = None,
    fmax: float | None = None,
    oracle: str | None = None,
    device: str = "auto",
    workers: int | None = None,
    batch_atoms: int | None = None,
    timeout: float | None = None,
    no_cache: bool = False,
    accept: bool = False,
) -> Any:
    """Run a baseline's conformers again, and compare. The result is true only if it passed.

    It has a `status` ("passed", "failed" or "incomplete"), the new `run`, `warnings`, and
    `findings`: for each rule its `metric`, `rule`, `before`, `after`, whether it `failed`, and the
    conformers `blamed`. For a scorecard it has `parts` in place of `run`: one such result for each
    run, under the names of its measures.

    >>> optbench.check("baseline.json", max={"pct_div": 1}).status
    'passed'

    Args:
        baseline: The file that `baseline` wrote.
        calc: The calculator, as for `run`. By default the baseline's, unless that is outside code.
        name: Its name in the result.
        calc_options: Its settings, over those that the baseline gave the same calculator.
        tolerance: By how much each metric may get worse than the best that was accepted. Under
            a count, such as "n_failed" or "n_bonds_changed": how many conformers may newly do so.
        min, max: Absolute limits, by metric.
        junit, summary: Files for the result as JUnit XML and as Markdown.
        new_baseline: If the check passes, write its run here, with the best figures so far.
        accept: With `new_baseline`: pass whatever was lost, and count later losses from this run.
        optimizer, optimizer_options, steps, fmax, oracle: As for `run`, in place of the baseline's.
        device, workers, batch_atoms, timeout, no_cache: As for `run`.
    """

    def write(xml: str, markdown: str) -> None:
        for path, text in ((junit, xml), (summary, markdown)):
            if path is not None:
                write_text(text, Path(path))

    def write_unfinished(problem: str) -> None:
        write(results.unfinished_junit(problem), results.summary_heading(problem) + "\n")

    baseline = as_text(baseline, "baseline")
    if Path(baseline).resolve() in [Path(path).resolve() for path in (junit, summary) if path]:
        raise InputError("--junit and --summary would overwrite the baseline. Name other files.")
    write_unfinished("The check did not finish.")  # so that an earlier pass never stands for it
    try:
        if accept and new_baseline is None:
            raise InputError("--accept needs a file to keep what it accepts: add --new-baseline.")
        rules = Rules(tolerance or {}, min or {}, max or {}, accept)
        olds = read_baselines(Path(baseline))
        own_rules = dict.fromkeys(olds, rules) if () in olds else rules_for_each(rules, olds)
        relaxing = [each for each in olds if main_task(olds[each].task).uses_optimizer]
        work = {}
        for measures, old in olds.items():
            refuse_invalid(old, baseline)
            own_rules[measures].check_against(old)
            changes: dict[str, Any] = {"optimizer": optimizer, "options": optimizer_options}
            changes |= {"steps": steps, "fmax": fmax}
            is_for_others = relaxing and measures not in relaxing
            protocol = protocol_for(old.protocol, **({} if is_for_others else changes))
            calculator = calculator_for(old.calculator.spec, calc, single(calc_options, "check"))
            calculator = calculator if name is None else named(calculator, name)
            work[measures] = at_level_of(old, calculator), protocol
        scored = [measures for measures, old in olds.items() if old.oracle] or list(olds)
        resources = Resources(
            device=device,
            workers=workers,
            batch_atoms=batch_atoms,
            timeout=timeout,
            use_cache=not no_cache,
        )
        news = {
            measures: rerun(old, *work[measures], resources, oracle if measures in scored else None)
            for measures, old in olds.items()
        }
    except OptbenchError as error:
        write_unfinished(f"The check did not finish: {error}")
        raise
    parts = {
        " and ".join(each.name for each in measures): replace(
            compare(olds[measures], news[measures], own_rules[measures]),
            caveats=list(ungated(measures, own_rules[measures])),
        )
        for measures in olds
    }
    answer = parts[""] if () in olds else Comparisons(parts)
    write(results.to_junit(answer), results.to_summary(answer))
    if answer and new_baseline is not None:
        nexts = {m: as_next_baseline(olds[m], news[m], accept=accept) for m in olds}
        write_text(to_baselines(nexts), Path(new_baseline))
    return answer
