"""`baseline` and `check`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from optbench.arguments import checks_types
from optbench.engines.live import Model, named
from optbench.engines.options import single
from optbench.errors import InputError, OptbenchError
from optbench.files import Name, as_text
from optbench.gate import results
from optbench.gate.baseline_file import read_baseline, to_baseline
from optbench.gate.eligibility import choose_run, refuse_invalid
from optbench.gate.rerun import as_next_baseline, at_level_of, rerun
from optbench.gate.rules import Comparison, Rules, compare
from optbench.gate.trust import calculator_for, protocol_for
from optbench.progress import tell
from optbench.records import Run
from optbench.report.formats import write_text
from optbench.tasks.stored import given_runs, summary_of
from optbench.workers.resources import Resources


@checks_types
def baseline(
    *folders: Name | Run | Sequence[Name | Run],
    output: Name,
    calc: str | None = None,
    calc_options: Mapping[str, Any] | None = None,
) -> Run:
    """Write a finished run to one file, for `check`, and return that run.

    >>> run = optbench.baseline("runs", output="baseline.json", calc="mmff")

    Args:
        folders: What `run` returned, or the `out` of runs; by default "runs".
        output: The JSON file to write.
        calc: Which run, if there are several: a calculator's name or a run's id.
        calc_options: Take the run that was given these.
    """
    run = choose_run(given_runs(folders), calc, single(calc_options, "baseline"))
    write_text(to_baseline(run), Path(output))
    tell(*(each for each in summary_of(run).notices if each.is_warning))
    return run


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
) -> Comparison:
    """Run a baseline's conformers again, and compare. The result is true only if it passed.

    It has a `status` ("passed", "failed" or "incomplete"), the new `run`, `warnings`, and
    `findings`: for each rule its `metric`, `rule`, `before`, `after`, whether it `failed`, and the
    conformers `blamed`.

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
        old = read_baseline(Path(baseline))
        refuse_invalid(old, baseline)
        rules.check_against(old)
        protocol = protocol_for(
            old.protocol, optimizer=optimizer, options=optimizer_options, steps=steps, fmax=fmax
        )
        calculator = calculator_for(old.calculator.spec, calc, single(calc_options, "check"))
        calculator = calculator if name is None else named(calculator, name)
        calculator = at_level_of(old, calculator)
        resources = Resources(
            device=device,
            workers=workers,
            batch_atoms=batch_atoms,
            timeout=timeout,
            use_cache=not no_cache,
        )
        new = rerun(old, calculator, protocol, resources, oracle)
    except OptbenchError as error:
        write_unfinished(f"The check did not finish: {error}")
        raise
    comparison = compare(old, new, rules)
    write(results.to_junit(comparison), results.to_summary(comparison))
    if comparison and new_baseline is not None:
        write_text(to_baseline(as_next_baseline(old, new, accept=accept)), Path(new_baseline))
    return comparison
