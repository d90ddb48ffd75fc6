"""What the user may say of a file that cannot say it itself."""

from __future__ import annotations

import io
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from optbench.errors import InputError, check_positive
from optbench.levels import find_level
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL, KJ_PER_MOL

ENERGY_UNITS = {"hartree": HARTREE, "ev": 1.0, "kcal/mol": KCAL_PER_MOL, "kj/mol": KJ_PER_MOL}
LENGTH_UNITS = {"angstrom": 1.0, "bohr": BOHR}
IGNORE = "ignore"  # in place of an energy unit: leave the file's energies and forces unread

_SPELLINGS = {
    "ha": "hartree", "eh": "hartree", "hartrees": "hartree", "kcal": "kcal/mol", "kj": "kj/mol",
    "a": "angstrom", "å": "angstrom", "ang": "angstrom", "angstroms": "angstrom", "a0": "bohr",
}  # fmt: skip


def unit_name(text: object) -> str:
    """Return a unit in the spelling of the tables above, if it is one of theirs."""
    name = str(text).strip().lower()
    return _SPELLINGS.get(name, name)


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `run` that have the same names. None leaves the matter to the file."""

    energy_unit: str | None = None
    length_unit: str | None = None
    level: str | None = None
    charge: int | None = None  # of records that state none
    smiles_column: str | None = None
    encoding: str | None = None
    multiplicity: int | None = None  # of records that state none
    skip_invalid: bool = False

    def with_flags(self, flags: Mapping[str, Any]) -> ReadOptions:
        """Return these options, with any among a command's flags over them."""
        given = {k: v for k in vars(self) if (v := flags.get(k)) is not None and v is not False}
        return replace(self, **given)

    def __post_init__(self) -> None:
        units = {"energy_unit": [*ENERGY_UNITS, IGNORE], "length_unit": [*LENGTH_UNITS]}
        for field, choices in units.items():
            if (value := getattr(self, field)) is None:
                continue
            if unit_name(value) not in choices:
                flag = "--" + field.replace("_", "-")
                raise InputError(f"Unknown {flag} {value!r}. Choose from: {', '.join(choices)}.")
            object.__setattr__(self, field, unit_name(value))
        for name in ("charge", "multiplicity"):
            if (
                not isinstance(value := getattr(self, name), numbers.Real | None)
                or (value or 0) % 1
            ):
                raise InputError(f"`{name}` must be a whole number, not {value!r}.")
        check_positive(multiplicity=self.multiplicity)
        if self.level is not None:
            object.__setattr__(self, "level", find_level(self.level).name)
        try:
            io.TextIOWrapper(io.BytesIO(), self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(
                f"Unknown --encoding {self.encoding!r}. Use a name such as utf-8 or cp1251."
            ) from None
