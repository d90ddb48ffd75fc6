"""`optbench baseline`."""

from __future__ import annotations

from pathlib import Path

import click


@click.command("baseline")
@click.argument("folders", nargs=-1, metavar="[DIR]...", type=click.Path(path_type=Path))
@click.option(
    "--output",
    required=True,
    type=click.Path(dir_okay=False, path_type=Path),
    help="The baseline to write, as JSON.",
)
@click.option("--calc", metavar="NAME", help="Which run, if there are several: a name or an id.")
def command(folders: tuple[Path, ...], output: Path, calc: str | None) -> None:
    """Write a scored run to one file, for `optbench check`.

    DIR is the --out folder of a run, by default `runs`.
    """
    from optbench.gate.baseline_file import choose_run, to_baseline
    from optbench.report.escaping import plain
    from optbench.report.output import write_text
    from optbench.report.summary import counted
    from optbench.store.stored_runs import load_runs

    run = choose_run(load_runs(*folders), calc)
    write_text(to_baseline(run), output)
    what = f"{run.calculator.name} on {counted(len(run.outcomes), 'scored conformer')}"
    click.echo(plain(f"Wrote {output}: {what} of {run.data.name}."), err=True)
