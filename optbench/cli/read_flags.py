"""The options that say how to read a file, for every command that reads molecules."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import click

from optbench.datasets.options import ReadOptions

Command = Callable[..., Any]

_OPTIONS = {
    "level": click.option(
        "--level",
        metavar="LEVEL",
        help="The level of theory of a file that states none.  [default: wb97x-d/def2-svp]",
    ),
    "energy_unit": click.option(
        "--energy-unit",
        metavar="UNIT",
        help="Of the file's energies: hartree, ev, kcal/mol, kj/mol, or ignore.",
    ),
    "length_unit": click.option(
        "--length-unit", metavar="UNIT", help="Of the file's coordinates: angstrom or bohr."
    ),
    "charge": click.option(
        "--charge", type=int, metavar="N", help="Of molecules that state none.  [default: 0]"
    ),
    "smiles_column": click.option(
        "--smiles-column", metavar="NAME", help="The heading of a table's SMILES."
    ),
    "encoding": click.option(
        "--encoding", metavar="NAME", help="Of a text file that is not Unicode, such as cp1251."
    ),
}


def _with_options(command: Command, names: list[str]) -> Command:
    @functools.wraps(command)
    def wrapper(*args: Any, **arguments: Any) -> Any:
        reading = ReadOptions(**{name: arguments.pop(name) for name in names})
        return command(*args, reading=reading, **arguments)

    for name in reversed(names):
        _OPTIONS[name](wrapper)
    return wrapper


def read_options(command: Command) -> Command:
    """Add all the options, and hand them to the command as `reading`."""
    return _with_options(command, list(_OPTIONS))


def input_options(command: Command) -> Command:
    """Do the same for a command that reads no energies, and has a `--level` of its own."""
    return _with_options(command, [n for n in _OPTIONS if n not in ("level", "energy_unit")])
