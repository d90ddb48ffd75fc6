"""Options that several commands share."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from optbench.cli.help_pages import Decorator
from optbench.datasets.options import ReadOptions
from optbench.levels import ORACLES

FILE = click.Path(dir_okay=False, path_type=Path)


class Positive(click.ParamType):
    """A finite number above zero."""

    name = "number"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        number: float = click.FLOAT.convert(value, param, ctx)
        if not (math.isfinite(number) and number > 0):
            self.fail(f"{value} is not a number above 0.", param, ctx)
        return number


class WholeNumber(click.ParamType):
    """A whole number that has a lower bound."""

    name = "integer"

    def __init__(self, least: int) -> None:
        self._least = least

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        number: int = click.INT.convert(value, param, ctx)
        if number < self._least:
            self.fail(f"{value} is not a whole number of {self._least} or more.", param, ctx)
        return number


def _key_lists(ctx: click.Context, param: click.Parameter, texts: list[str]) -> dict[str, Any]:
    values: dict[str, list[Any]] = {}
    for text in texts:
        from optbench.engines.options import parse_option

        key, value = parse_option(text)
        if not (key and "=" in text):
            raise click.BadParameter(f"write {text!r} as KEY=VALUE.")
        values.setdefault(key, []).append(value)
    return values


def _key_values(ctx: click.Context, param: click.Parameter, texts: list[str]) -> dict[str, Any]:
    return {key: values[-1] for key, values in _key_lists(ctx, param, texts).items()}


def calc_options(text: str = "Give the calculator this setting. It may be repeated.") -> Decorator:
    """Return `--calc-option`, with a command's own help."""
    return click.option(
        "--calc-option",
        "calc_options",
        multiple=True,
        metavar="KEY=VALUE",
        callback=_key_lists,
        help=text,
    )


def oracle(text: str, *, or_none: bool = False) -> Decorator:
    """Return `--oracle`, with a command's own help."""
    names = [*ORACLES, *(["none"] if or_none else [])]
    return click.option("--oracle", type=click.Choice(names, case_sensitive=False), help=text)


def output(text: str, *, required: bool = True) -> Decorator:
    """Return `--output`, with a command's own help."""
    return click.option("--output", required=required, type=FILE, help=text)


def output_format(names: Iterable[str]) -> Decorator:
    """Return `--format`, for a command that also has `--output`."""
    text = "Write this format. The default follows the suffix of --output, or is table."
    return click.option("--format", type=click.Choice([*names], case_sensitive=False), help=text)


def count(flag: str, text: str, default: int | None = None, least: int = 1) -> Decorator:
    """Return an option that takes a whole number."""
    kind = WholeNumber(least)
    return click.option(flag, default=default, show_default=True, type=kind, metavar="N", help=text)


def reading(*left_out: str) -> list[Decorator]:
    """Return an option for each field of `ReadOptions`, but for some."""
    options = []
    for field in (field for field in fields(ReadOptions) if field.name not in left_out):
        flag, text, metavar = "--" + field.name.replace("_", "-"), *field.metadata.values()
        if metavar is None:
            options.append(click.option(flag, is_flag=True, help=text))
        else:
            kind = int if metavar == "N" else str
            options.append(click.option(flag, type=kind, metavar=metavar, help=text))
    return options


folder = click.argument("folder", default="runs", metavar="[DIR]")
folders = click.argument("folders", nargs=-1, metavar="[DIR]...")
table_or_json = click.option(
    "--format",
    type=click.Choice(["table", "json"], case_sensitive=False),
    default="table",
    show_default=True,
    help="Print the result in this format.",
)
swept_calc_options = calc_options(
    "Give every calculator this setting, which a factory gets as a keyword. Several values of one "
    "key give one run each."
)
optimizer_options = click.option(
    "--optimizer-option",
    "optimizer_options",
    multiple=True,
    metavar="KEY=VALUE",
    callback=_key_values,
    help="Pass this argument to every optimizer. It may be repeated.",
)
verbose = click.option(
    "--verbose",
    is_flag=True,
    help="Also show the cost, the paired differences, the failed conformers and every detail.",
)
limit = count("--limit", "Take only the first N conformers of the set.")
device = click.option(
    "--device",
    default="auto",
    show_default=True,
    metavar="DEVICE",
    help="Run networks and plug-ins here: auto, cpu, mps, cuda[:N], or several as cuda:0,cuda:1.",
)
workers = count(
    "--workers",
    "Start this many single-threaded workers, on the CPU and on each GPU. By default, there are as "
    "many as cores and memory allow, and on a GPU as many as keep it busy.",
)
scheduler = click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="Work on a Dask cluster, given by its address, its scheduler file or a queue config.",
)
batch_atoms = count(
    "--batch-atoms",
    "Put this many atoms in a network's batch. The default depends on its architecture and device.",
)
timeout = click.option(
    "--timeout",
    type=Positive(),
    metavar="SECONDS",
    help="Wait at most this long for one energy or force call. The default is 6 hours for DFT, and "
    "10 minutes for anything else.",
)
no_cache = click.option(
    "--no-cache", is_flag=True, help="Neither read nor write the cache of DFT results."
)
shard = click.option(
    "--shard", metavar="K/N", help="Do only part K of N, as one job of a job array."
)
strain = click.option(
    "--strain",
    type=click.Choice(["estimate", "relax"], case_sensitive=False),
    help="Also find how far each terminal geometry lies above its own DFT minimum, and which "
    "bonds, angles and torsions are wrong. This needs no references.",
)
