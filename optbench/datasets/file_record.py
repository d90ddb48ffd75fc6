"""The types that readers share: a file's raw record, and the state of one pass over a set.

A raw record has had no units applied and no chemistry checked. The functions at the end parse its
values.
"""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from optbench.conformer import Floats, Ints, KeyValue, Skipped
from optbench.datasets.options import ReadOptions
from optbench.errors import RecordError, shown
from optbench.notices import Notice, notice

_MOST_UNUSED = 10_000

_Topic = tuple[str, str | None, object]  # a notice's code, and its values `case` and `per`


@dataclass(frozen=True)
class SmilesRecord:
    """A molecule that a file gives only as a SMILES, without coordinates."""

    id: str
    molecule: str
    smiles: str
    keys: Mapping[str, KeyValue] = field(default_factory=dict)
    multiplicity: int | None = None  # where it is not that of the SMILES's radicals


@dataclass(frozen=True)
class Header:
    """The metadata that apply to all the records of a file. None means that it does not say."""

    level: str | None = None
    engine: str | None = None
    energy_unit: str | None = None
    length_unit: str | None = None
    force_unit: str | None = None  # such as "hartree/bohr"; else energy over length
    formation: bool | None = None  # whether its energies are formation energies, or else totals
    atom_energies: Mapping[int, float] = field(default_factory=dict)  # in its energy unit
    minima: bool | None = None  # whether files of its format hold relaxed geometries
    rows: int | None = None  # the number of records
    saddle_points: frozenset[str] = frozenset()  # the ids whose references are no minima
    uncorrected: bool = False  # optbench 0.4 or earlier wrote it; see `levels.corrections`


@dataclass(eq=False)
class FileRecord:
    """One molecule as its file has it: a row, a frame or a MOL block.

    `values` holds its named values. Code that interprets a value removes it with `take`, and what
    remains becomes the conformer's extra keys. `unused.account_for` names the rest.
    """

    place: str  # where it is in its file, such as "row 3"
    numbers: Ints | None = None  # atomic numbers (atoms,), or None if it is only a SMILES
    positions: Floats | None = None  # (atoms, 3), in the file's unit
    values: dict[str, Any] = field(default_factory=dict)
    title: str = ""
    comment: str = ""  # the whole comment line of an XYZ frame
    free_text: str = ""  # the part of the comment that nothing was read from
    named_by_file: bool = False  # in a folder, its file's name says more than its title
    header: Header = field(default_factory=Header)
    length_unit: str | None = None  # as the record states it
    usual_energy_unit: str | None = None  # by the convention of the format
    mol: Any = None  # the file's own bond table, as an unsanitized RDKit molecule
    marked_2d: bool = False  # the file calls its coordinates 2D
    computed: bool = False  # a program's output has these coordinates, so they are no drawing
    problem: str | None = None  # why it could not be read
    headless: bool = False  # it is a failed job, so its header is empty
    singlets: int = 0  # atoms of the table whose two radical electrons are paired
    from_open_babel: bool = False
    charges_unmarked: bool = False  # its format has no sure place for formal charges
    charge_hint: tuple[str, int] | None = None  # a description and the sum of its atoms' charges
    unread: tuple[str, ...] = ()  # the names of values that the reader did not read
    shared: tuple[str, ...] = ()  # the names of values that its molecule's conformers all have
    own_id: str | None = None  # the conformer's id; its molecule is then named by its SMILES

    def put(self, name: str, value: Any) -> None:
        """Set a named value. A different value that it replaces counts as unread."""
        if name in self.values and str(self.values[name]) != str(value):
            self.unread += (f"the first of two {name} values",)
        self.values[name] = value

    def take(self, *names: str) -> Any:
        """Remove the values of these names, in any case, and return the first that is not empty.

        Any further value that differs from the first counts as unread.
        """
        if not (found := self.take_all(*names)):
            return None
        (_, first), *others = found
        self.unread += tuple(key for key, value in others if str(value) != str(first))
        return first

    @contextlib.contextmanager
    def parsing(self) -> Iterator[None]:
        """Keep a `RecordError` as the record's `problem`, so that its file can be read on."""
        try:
            yield
        except RecordError as error:
            self.problem = str(error)

    def discard(self, *names: str) -> None:
        """Remove the values of these names, in any case, and leave them unread."""
        self.unread += tuple(key for key, _ in self.take_all(*names))

    def take_all(self, *names: str) -> list[tuple[str, Any]]:
        """Remove the values of these names, and return those that are not empty, in this order."""
        keys = [key for key in self.values if key.lower() in names]
        if len(keys) > 1:  # of two spellings of a name, the later comes first
            keys.reverse()
            keys.sort(key=lambda key: names.index(key.lower()))
        return [(key, value) for key in keys if not is_blank(value := self.values.pop(key))]

    def keys(self) -> dict[str, KeyValue]:
        """Return the remaining values that are single and finite."""
        return {
            key: value
            for key, value in self.values.items()
            if isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))
        }


@dataclass
class ReadingState:
    """The state of one pass over a set: its options, and the notices so far."""

    options: ReadOptions = field(default_factory=ReadOptions)
    on_notice: Callable[[Notice], None] | None = None  # is called with each new notice
    skipped: list[Skipped] = field(default_factory=list)
    counted: dict[_Topic, dict[str, Any]] = field(default_factory=dict)  # the values so far
    used: set[str] = field(default_factory=set)  # the options that had an effect
    records: int = 0  # how many the readers have yielded
    levels: set[str] = field(default_factory=set)  # the levels of theory that the files state
    # By each program whose outputs were read: the first one's name and numerical settings.
    programs: dict[str, tuple[str, frozenset[str]]] = field(default_factory=dict)
    saddle_points: set[str] = field(default_factory=set)  # the ids that the files mark
    correction: str | None = None  # why some records' references were left out as wrong
    geometries_only: bool = False  # the set's references belong to another level
    relative: bool = False  # energies are taken as they stand, whatever their zero
    frames: bool = False  # each record needs an energy, on any zero, to compare within its group
    energies_file: Path | None = None  # where a layout keeps its energies apart from its frames
    saw_relative_energy: bool = False  # a record's energy was zero or positive
    unused: dict[str, str] = field(default_factory=dict)  # each unused name, and its first place
    remarks: set[str] = field(default_factory=set)  # the comments among those, without digits
    _told: dict[_Topic, Notice] = field(default_factory=dict)
    _pending: dict[_Topic, dict[str, Any]] = field(default_factory=dict)

    @property
    def notes(self) -> list[Notice]:
        """The notices that say how the set was read."""
        return [each for each in self._told.values() if not each.is_warning]

    @property
    def warnings(self) -> list[Notice]:
        """The notices that qualify every figure on the set, and are stored with a run."""
        return [each for each in self._told.values() if each.is_warning]

    def anew(self) -> ReadingState:
        """Return the state for another pass that reads in the same way, with notices of its own."""
        return ReadingState(self.options, frames=self.frames, energies_file=self.energies_file)

    def notice(self, code: str, /, **values: Any) -> Notice:
        """Tell a notice, once for each of its cases and for each value of `per`."""
        if (topic := (code, values.get("case"), values.get("per"))) not in self._told:
            self._told[topic] = notice(code, **values)
            if self.on_notice:
                self.on_notice(self._told[topic])
        return self._told[topic]

    def pass_over(self, place: str, *names: str) -> None:
        """Add to the names of what the files state and nothing uses, which share one note."""
        for name in names:
            if len(self.unused) < _MOST_UNUSED:
                self.unused.setdefault(name, place)

    def count(self, code: str, record: FileRecord, /, **values: Any) -> None:
        """Count a record towards a notice that `tell_counts` tells, with the first as example."""
        topic = code, values.get("case"), values.get("per")
        self._pending[topic] = {"place": record.place, "n": 0, **values}

    def end_record(self, *, is_valid: bool) -> None:
        """Add the current record to its counts, unless it is invalid."""
        for topic, values in self._pending.items() if is_valid else ():
            self.counted.setdefault(topic, values)["n"] += 1
        self._pending.clear()

    def tell_counts(self, total: int) -> None:
        """Tell each counted notice, with how many of the `total` records it applies to."""
        for (code, _, _), values in self.counted.items():
            self.notice(code, total=total, **values)


def is_blank(value: Any) -> bool:
    """Return whether a named value is absent, or only white space."""
    return value is None or (isinstance(value, str) and not value.strip())


def to_float(text: str) -> float:
    """Read a number as Python, Fortran, Mathematica or a decimal comma writes it."""
    if "_" in text:
        raise ValueError(text)
    try:
        return float(text)
    except ValueError:
        text = text.lower().replace("−", "-").replace(",", ".")
        return float(text.replace("*^", "e").replace("d", "e"))


def has_ambiguous_comma(value: Any) -> bool:
    """Return whether a value is text such as 1,234, whose comma may mark decimals or thousands."""
    return isinstance(value, str) and bool(re.fullmatch(r"\s*[-+−]?[1-9]\d{0,2},\d{3}\s*", value))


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
    """Return the one whole number that a value is or holds. `what` names it in the error."""
    result = number(value, what)
    if abs(result - round(result)) > 0.01:
        raise RecordError(f"its {what} is {shown(value)}, not a whole number")
    return round(result)


def vectors(value: Any, atoms: int, what: str) -> Floats:
    """Return a value as a finite array (atoms, 3). `what` names it in the error."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "fiu" or array.squeeze().shape not in ((atoms, 3), (3 * atoms,)):
            raise ValueError
    except ValueError:
        raise RecordError(f"its {what} are not three numbers for each of {atoms} atoms") from None
    if not np.abs(array).max() < 1e9:
        raise RecordError(f"its {what} hold NaN, infinity or a huge number")
    return np.array(array, dtype=np.float64).reshape(atoms, 3)
