"""`optbench check`."""

from __future__ import annotations

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from optbench.cli import EXIT_INCOMPLETE, EXIT_REGRESSED, flags
from optbench.errors import InputError, OptbenchError

_FILE = click.Path(dir_okay=False, path_type=Path)


def _numbers(ctx: click.Context, param: click.Parameter, texts: list[str]) -> dict[str, float]:
    try:
        return {name.strip(): float(number) for name, number in (t.split("=") for t in texts)}
    except ValueError:
        raise click.BadParameter("write it as METRIC=NUMBER, such as pct_success=90.") from None


def _rule(flag: str, name: str, text: str) -> Callable[[Any], Any]:
    return click.option(
        flag, name, multiple=True, metavar="METRIC=N", callback=_numbers, help=f"{text} Repeatable."
    )


@click.command("check")
@click.option("--baseline", required=True, type=_FILE, help="From `optbench baseline`.")
@click.option("--calc", metavar="SPEC", help="The calculator.  [default: the baseline's]")
@_rule("--tolerance", "tolerances", "By how much a metric may get worse.")
@_rule("--min", "minima", "The least that a metric may be.")
@_rule("--max", "maxima", "The most that a metric may be.")
@click.option("--junit", type=_FILE, help="Write JUnit XML here.")
@click.option("--summary", type=_FILE, help="Write a Markdown summary here.")
@click.option("--new-baseline", type=_FILE, help="If the check passes, write its run here.")
@click.option("--optimizer", metavar="NAME", help="Instead of the baseline's.")
@flags.optimizer_options
@click.option("--steps", type=click.IntRange(0), metavar="N", help="Instead of the baseline's.")
@click.option("--fmax", type=float, metavar="EV_PER_A", help="Instead of the baseline's.")
@flags.oracle("Instead of the baseline's, for the conformers that moved.")
@flags.device
@flags.workers
@flags.batch_atoms
@flags.timeout
@flags.no_cache
def command(junit: Path | None, summary: Path | None, **given: Any) -> None:
    """Relax a baseline's conformers again, and fail if the results are worse.

    Exits 0 if it passes, 1 if a metric regressed or broke a limit, and 3 if the run is incomplete.
    """
    from optbench.gate import results
    from optbench.gate.baseline_file import read_baseline, to_baseline
    from optbench.gate.rerun import as_next_baseline, rerun
    from optbench.gate.rules import Rules, compare
    from optbench.gate.trust import calculator_for, protocol_for
    from optbench.report.output import write_text
    from optbench.workers.resources import Resources

    def write(xml: str, markdown: str) -> None:
        for path, text in ((junit, xml), (summary, markdown)):
            if path is not None:
                write_text(text, path)

    def write_unfinished(problem: str) -> None:
        write(results.unfinished_junit(problem), results.summary_heading(problem) + "\n")

    if given["baseline"].resolve() in [path.resolve() for path in (junit, summary) if path]:
        raise InputError("--junit and --summary would overwrite the baseline. Name other files.")
    write_unfinished("The check did not finish.")  # so that an earlier pass never stands for it
    try:
        rules = Rules(given["tolerances"], given["minima"], given["maxima"])
        baseline = read_baseline(given["baseline"])
        protocol = protocol_for(
            baseline.protocol,
            optimizer=given["optimizer"],
            options=given["optimizer_options"],
            steps=given["steps"],
            fmax=given["fmax"],
        )
        calculator = calculator_for(baseline.calculator.spec, given["calc"])
        resources = Resources(
            device=given["device"],
            workers=given["workers"],
            batch_atoms=given["batch_atoms"],
            timeout=given["timeout"],
            use_cache=not given["no_cache"],
        )
        run = rerun(baseline, calculator, protocol, resources, given["oracle"])
    except OptbenchError as error:
        write_unfinished(f"The check did not finish: {error}")
        raise

    comparison = compare(baseline, run, rules)
    results.print_result(comparison)
    write(results.to_junit(comparison), results.to_summary(comparison))
    if comparison.status != "passed":
        sys.exit(EXIT_REGRESSED if comparison.status == "failed" else EXIT_INCOMPLETE)
    if given["new_baseline"] is not None:
        write_text(to_baseline(as_next_baseline(baseline, run)), given["new_baseline"])
        click.echo(f"Wrote {given['new_baseline']}.", err=True)
