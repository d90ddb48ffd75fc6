"""The options with which the user supplies what a file does not state, such as its units."""

from __future__ import annotations

import dataclasses
import io
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

from optbench.errors import InputError, check_positive
from optbench.levels import find_level, is_reference_only
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL, KJ_PER_MOL

ENERGY_UNITS = {"hartree": HARTREE, "ev": 1.0, "kcal/mol": KCAL_PER_MOL, "kj/mol": KJ_PER_MOL}
STATED_ENERGY_UNITS = ENERGY_UNITS | {  # a file may state more units than the flag takes
    "mev": 1e-3, "meh": HARTREE / 1000, "a.u.": HARTREE, "ry": HARTREE / 2, "cm-1": 1.239841974e-4,
    "cal/mol": KCAL_PER_MOL / 1000, "j/mol": KJ_PER_MOL / 1000,
}  # fmt: skip
LENGTH_UNITS = {"angstrom": 1.0, "bohr": BOHR}
IGNORE = "ignore"  # in place of an energy unit: leave the file's energies and forces unread
OWN_LEVEL = "own"  # in place of a level: the one on each calculator's card

_SPELLINGS = {
    "ha": "hartree", "eh": "hartree", "hartrees": "hartree", "kcal": "kcal/mol", "kj": "kj/mol",
    "a": "angstrom", "å": "angstrom", "ang": "angstrom", "angstroms": "angstrom", "a0": "bohr",
    "mha": "meh", "mhartree": "meh", "millihartree": "meh", "au": "a.u.", "a.u": "a.u.",
    "rydberg": "ry", "1/cm": "cm-1", "cm^-1": "cm-1", "cm⁻¹": "cm-1", "cm−1": "cm-1",
}  # fmt: skip


def unit_name(text: object) -> str:
    """Return a unit in the spelling of the tables above, if it is one of theirs."""
    name = re.sub(r"(?<=[lj])[ _/·]?mol(\^?[-−]1|⁻¹)?$", "/mol", str(text).strip().lower())
    return _SPELLINGS.get(name, name)


def _option(text: str, metavar: str | None, default: Any = None) -> Any:
    """Return a field whose help serves the command's flag and the function's keyword alike."""
    return dataclasses.field(default=default, metadata={"help": text, "metavar": metavar})


class StructureKeywords(TypedDict, total=False):
    """The fields of `ReadOptions` that say how to read a file's molecules, as keywords."""

    length_unit: str | None
    charge: int | None
    smiles_column: str | None
    encoding: str | None
    multiplicity: int | None
    skip_invalid: bool


class LabelKeywords(StructureKeywords, total=False):
    """The keywords of `StructureKeywords`, and the unit of the file's energies."""

    energy_unit: str | None


class ReadKeywords(LabelKeywords, total=False):
    """Every field of `ReadOptions`, as keywords."""

    level: str | None


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `run` that say how to read a set. None leaves the matter to the file."""

    # A new field, with its line in one of the classes above, becomes a flag and a keyword of every
    # command that reads molecules.
    energy_unit: str | None = _option(
        "Read the file's energies as hartree, ev, kcal/mol or kj/mol, or skip them with ignore.",
        "UNIT",
    )
    length_unit: str | None = _option("Read the file's coordinates as angstrom or bohr.", "UNIT")
    level: str | None = _option(
        "Score at this level of theory, with the set's references there if it has any. `run` also "
        "takes own, for the level on each calculator's card. For a file that states no level, this "
        "names it; the default is wb97x-d/def2-svp. With --task energies or torsions, DFT "
        "calculators run at this level.",
        "LEVEL",
    )
    charge: int | None = _option(
        "Give the total charge, for molecules whose file gives none. The default is 0.", "N"
    )
    smiles_column: str | None = _option("Read a table's SMILES from this column.", "NAME")
    encoding: str | None = _option(
        "Read a text file that is not Unicode in this encoding, such as cp1251.", "NAME"
    )
    multiplicity: int | None = _option(
        "Give the spin multiplicity 2S + 1, for molecules whose file gives none. The default is 1.",
        "N",
    )
    skip_invalid: bool = _option(
        "Leave out the records that cannot be read, and list them.", None, default=False
    )

    def with_flags(self, flags: Mapping[str, Any]) -> ReadOptions:
        """Return a copy of these options, overridden by the flags that are about reading."""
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
        if self.level is not None and self.level.strip().lower() == OWN_LEVEL:
            raise InputError("Only `optbench run` takes --level own. Name the level.")
        if self.level is not None and is_reference_only(self.level):
            object.__setattr__(self, "level", self.level.strip().lower())
        elif self.level is not None:
            object.__setattr__(self, "level", find_level(self.level).name)
        try:
            io.TextIOWrapper(io.BytesIO(), self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(
                f"Unknown --encoding {self.encoding!r}. Use a name such as utf-8 or cp1251."
            ) from None


class SetRequest(NamedTuple):
    """The set that a command names, and how to read it."""

    text: str
    trajectories: Path | None
    limit: int | None
    options: ReadOptions
    dihedrals: tuple[tuple[int, ...], ...] = ()  # from --dihedral
