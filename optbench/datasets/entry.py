"""A record as its file has it, before units are applied and its chemistry is checked."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from optbench.conformer import Floats, Ints, KeyValue, Skipped
from optbench.datasets.options import ReadOptions
from optbench.errors import RecordError, shown


@dataclass(frozen=True)
class SmilesEntry:
    """A molecule without coordinates."""

    id: str
    molecule: str
    smiles: str
    keys: Mapping[str, KeyValue] = field(default_factory=dict)
    multiplicity: int | None = None  # where it is not that of the SMILES's radicals


@dataclass(frozen=True)
class Header:
    """What a file says of all its records."""

    level: str | None = None
    engine: str | None = None
    energy_unit: str | None = None
    length_unit: str | None = None
    force_unit: str | None = None  # such as "hartree/bohr"; else energy over length
    formation: bool | None = None
    atom_energies: Mapping[int, float] = field(default_factory=dict)  # in its energy unit
    minima: bool | None = None  # whether its format is one of minima
    rows: int | None = None  # if it says how many there are
    saddle_points: frozenset[str] = frozenset()  # the ids whose references are no minima
    uncorrected: bool = False  # optbench wrote it before `levels.corrections` applied


@dataclass(eq=False)
class Entry:
    """One record. `values` holds its named values, of which `take` removes those with a meaning."""

    place: str  # such as "row 3"
    numbers: Ints | None = None  # None: only a SMILES
    positions: Floats | None = None
    values: dict[str, Any] = field(default_factory=dict)
    title: str = ""
    named_by_file: bool = False  # in a folder, its file's name says more than its title
    header: Header = field(default_factory=Header)
    length_unit: str | None = None  # as the record states it
    usual_energy_unit: str | None = None  # by the convention of the format
    mol: Any = None  # the file's own bond table, as an unsanitized RDKit molecule
    drawn: bool = False  # the file calls its coordinates 2D
    problem: str | None = None  # why it could not be read
    singlets: int = 0  # atoms of the table whose two radical electrons are paired
    from_open_babel: bool = False
    charges_unmarked: bool = False  # its format has no sure place for formal charges
    charge_hint: tuple[str, int] | None = None  # a sum over its atoms, and what it is of
    unread: tuple[str, ...] = ()  # names of its values that the reader left behind
    own_id: str | None = None  # names the conformer alone; its molecule then goes by its SMILES

    def take(self, *names: str) -> Any:
        """Remove the values of these names, in any case, and return the first that is not empty."""
        found = self.take_all(*names)
        return found[0][1] if found else None

    def take_all(self, *names: str) -> list[tuple[str, Any]]:
        """Remove the values of these names, and return those that are not empty, in this order."""
        keys = [key for key in self.values if key.lower() in names]
        if len(keys) > 1:  # of two spellings of a name, the later comes first
            keys.reverse()
            keys.sort(key=lambda key: names.index(key.lower()))
        return [
            (key, value)
            for key in keys
            if (value := self.values.pop(key)) is not None
            and not (isinstance(value, str) and not value.strip())
        ]

    def keys(self) -> dict[str, KeyValue]:
        """Return the remaining values that are single and finite."""
        return {
            key: value
            for key, value in self.values.items()
            if isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))
        }


@dataclass
class Counted:
    """Something that is true of several records."""

    headline: str
    example: str
    records: int = 0


@dataclass
class Reading:
    """One pass over a set: the user's options, and a way to tell them things."""

    options: ReadOptions = field(default_factory=ReadOptions)
    on_note: Callable[[str], None] | None = None  # hears notes and warnings as they arise
    skipped: list[Skipped] = field(default_factory=list)
    counted: dict[str, Counted] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)  # the options that had an effect
    records: int = 0  # that the readers have yielded
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    levels: set[str] = field(default_factory=set)  # that the records' files state
    saddle_points: set[str] = field(default_factory=set)  # the ids that the files mark
    correction: str | None = None  # why some records' references were left out as wrong
    geometries_only: bool = False  # the set's references belong to another level
    relative: bool = False  # energies are taken as they stand, whatever their zero
    met_relative: bool = False  # a record had an energy that only a relative one can be
    _said: set[str] = field(default_factory=set)
    _pending: dict[str, Counted] = field(default_factory=dict)

    def note(self, topic: str, message: str) -> None:
        """Say something, once for each topic."""
        self._say(topic, message, self.notes)

    def warn(self, topic: str, message: str) -> None:
        """Say something that qualifies every figure computed on the set, once for each topic."""
        self._say(topic, message, self.warnings)

    def _say(self, topic: str, message: str, kept: list[str]) -> None:
        if topic not in self._said:
            self._said.add(topic)
            kept.append(message)
            if self.on_note:
                self.on_note(message)

    def count(self, topic: str, headline: str, entry: Entry, detail: str) -> None:
        """Count the record in hand under a topic, if it is then kept."""
        self._pending[topic] = Counted(headline, f"{entry.place}: {detail}")

    def keep(self) -> None:
        """End a record that was sound."""
        for topic, first in self._pending.items():
            self.counted.setdefault(topic, first).records += 1
        self.drop()

    def drop(self) -> None:
        """End a record that was wrong."""
        self._pending.clear()

    def say_counts(self, total: int) -> None:
        """Say of how many records each topic is true."""
        for topic, each in self.counted.items():
            share = f"{each.records:,} of {total:,} record{'s' * (total > 1)}"
            self.note(f"counted {topic}", f"{each.headline}: {share}, such as {each.example}.")


def to_float(text: str) -> float:
    """Read a number as Python, Fortran, Mathematica or a decimal comma writes it."""
    if "_" in text:
        raise ValueError(text)
    try:
        return float(text)
    except ValueError:
        text = text.lower().replace("−", "-").replace(",", ".")
        return float(text.replace("*^", "e").replace("d", "e"))


def number(value: Any, what: str) -> float:
    """Return the one finite number that a value is or holds."""
    with contextlib.suppress(ValueError, TypeError, OverflowError):
        single = value[0] if isinstance(value, list) and len(value) == 1 else value
        if isinstance(single, np.ndarray):
            single = single.item()
        result = to_float(single) if isinstance(single, str) else float(single)
        if math.isfinite(result):
            return result
    raise RecordError(f"its {what} is {shown(value)}, not a finite number")


def whole(value: Any, what: str) -> int:
    """Return the one whole number that a value is or holds."""
    result = number(value, what)
    if abs(result - round(result)) > 0.01:
        raise RecordError(f"its {what} is {shown(value)}, not a whole number")
    return round(result)


def vectors(value: Any, atoms: int, what: str) -> Floats:
    """Return three finite numbers for each atom."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "fiu" or array.squeeze().shape not in ((atoms, 3), (3 * atoms,)):
            raise ValueError
    except ValueError:
        raise RecordError(f"its {what} are not three numbers for each of {atoms} atoms") from None
    if not np.abs(array).max() < 1e9:
        raise RecordError(f"its {what} hold NaN, infinity or a huge number")
    return np.array(array, dtype=np.float64).reshape(atoms, 3)
