"""The options that say how to read a file, for every command that reads molecules."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import click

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
    "multiplicity": click.option(
        "--multiplicity",
        type=click.IntRange(1),
        metavar="N",
        help="2S + 1, of molecules that state none.  [default: 1]",
    ),
    "smiles_column": click.option(
        "--smiles-column", metavar="NAME", help="The heading of a table's SMILES."
    ),
    "encoding": click.option(
        "--encoding", metavar="NAME", help="Of a text file that is not Unicode, such as cp1251."
    ),
    "skip_invalid": click.option(
        "--skip-invalid", is_flag=True, help="Leave out records that cannot be read, and list them."
    ),
}


def read_flags(*left_out: str) -> Callable[[Any], Any]:
    """Return a decorator that adds these options, but for some."""

    def add(command: Any) -> Any:
        for name in reversed(_OPTIONS):
            command = command if name in left_out else _OPTIONS[name](command)
        return command

    return add
