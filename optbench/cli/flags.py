"""Options that several commands share."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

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


def _key_values(ctx: click.Context, param: click.Parameter, texts: list[str]) -> dict[str, Any]:
    values = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not (key and equals):
            raise click.BadParameter(f"write {text!r} as KEY=VALUE.")
        try:
            values[key] = json.loads(value.lower() if value in ("True", "False") else value)
        except ValueError:
            values[key] = value
    return values


def oracle(text: str, *, or_none: bool = False) -> Callable[[Any], Any]:
    """Return `--oracle`, with a command's own help."""
    names = [*ORACLES, *(["none"] if or_none else [])]
    return click.option("--oracle", type=click.Choice(names, case_sensitive=False), help=text)


def output(text: str, *, required: bool = True) -> Callable[[Any], Any]:
    """Return `--output`, with a command's own help."""
    return click.option("--output", required=required, type=FILE, help=text)


def count(flag: str, text: str, default: int | None = None, least: int = 1) -> Callable[[Any], Any]:
    """Return an option that takes a whole number."""
    kind = click.IntRange(least)
    return click.option(flag, default=default, show_default=True, type=kind, metavar="N", help=text)


folder = click.argument("folder", default="runs", metavar="[DIR]")
folders = click.argument("folders", nargs=-1, metavar="[DIR]...")
optimizer_options = click.option(
    "--optimizer-option",
    "optimizer_options",
    multiple=True,
    metavar="KEY=VALUE",
    callback=_key_values,
    help="An argument of the optimizer. May be repeated.",
)
limit = count("--limit", "Take only the first N conformers.")
device = click.option(
    "--device",
    default="auto",
    show_default=True,
    metavar="DEVICE",
    help="For networks and plug-ins: auto, cpu, mps, cuda[:N], or several as cuda:0,cuda:1.",
)
workers = count(
    "--workers",
    "Single-threaded workers, on the CPU and on each GPU.  [default: as cores and memory allow; "
    "up to 2 on a GPU]",
)
scheduler = click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="Work on a Dask cluster: its address, its scheduler file, or a queue config (.toml).",
)
batch_atoms = count(
    "--batch-atoms", "Atoms in a worker's batch.  [default: by architecture and device]"
)
timeout = click.option(
    "--timeout",
    type=Positive(),
    metavar="SECONDS",
    help="Longest wait for one energy or force call.  [default: 6 h for DFT, else 10 min]",
)
no_cache = click.option("--no-cache", is_flag=True, help="Neither read nor write cached DFT.")
shard = click.option("--shard", metavar="K/N", help="Do part K of N, for a job array.")
strain = click.option(
    "--strain",
    type=click.Choice(["estimate", "relax"], case_sensitive=False),
    help="Find how far each end lies above its own DFT minimum, and which bonds are to blame. "
    "It needs no references.",
)
