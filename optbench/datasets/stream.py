"""One pass over a set's records: each is named and checked, and the wrong ones are listed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from optbench.chem import bond_orders
from optbench.chem.embedding import embed_one
from optbench.conformer import Conformer, Skipped
from optbench.datasets import chemistry
from optbench.datasets.entry import Entry, Header, Reading, SmilesEntry
from optbench.datasets.labels import labels_of
from optbench.datasets.names import Identity, Register, identity_of
from optbench.datasets.options import IGNORE
from optbench.datasets.sources import Source, entries, stem
from optbench.errors import InputError, RecordError, shown
from optbench.levels import DEFAULT_LEVEL, Level, find_level, stored_level

MAX_SKIPPED = 100_000
_SEED = 2024
_MOST_PROBLEMS = 8
_LOOK_AHEAD = 2000  # records read after the first wrong one, for more
_HOW_TO_SKIP = "With --skip-invalid, wrong records are listed and left out."
_IDLE = {
    "energy_unit": "has no energies or forces that were read",
    "length_unit": "has no coordinates",
    "smiles_column": "is not a table",
    "encoding": "is not text, or marks its own encoding",
}


def first_entry(source: Source, reading: Reading) -> Entry:
    """Return a set's first record, which has what its file says of them all."""
    return next(entries(source.files[0], Reading(reading.options)))


def stated_level(source: Source, header: Header) -> str | None:
    """Return the level that a set's card or its own metadata names."""
    name = source.card and source.card.get("level", str)
    return stored_level(name).name if name else header.level


def is_published(first: Entry) -> bool:
    """Whether a record has energies in ∇²DFT's layout, which implies that set's level."""
    return first.usual_energy_unit == "hartree" and bool(
        first.values.keys() & {"energy", "initial_energy"}
    )


def provenance(
    source: Source, reading: Reading, first: Entry | None = None
) -> tuple[Level, str | None]:
    """Return the set's level and the engine that made its references, given any first record."""
    first = first or first_entry(source, reading)
    card, chosen, published = source.card, reading.options.level, is_published(first)
    on_card = card.get("level", str) if card else None
    claims = {"its card": on_card, "its metadata": first.header.level, "--level": chosen}
    levels = {who: stored_level(name) for who, name in claims.items() if name}
    engine = (card.get("engine", str) if card else None) or first.header.engine
    if chosen and reading.options.energy_unit == IGNORE:
        return find_level(chosen), None
    if len({level.name for level in levels.values()}) > 1:
        told = ", and ".join(f"{level.name} by {who}" for who, level in levels.items())
        raise InputError(
            f"The level of {source.name} is {told}. To use its geometries as starts at another "
            "level, add --energy-unit ignore, or make new references with "
            "`optbench dataset build`."
        )
    level = next(iter(levels.values()), find_level(DEFAULT_LEVEL))
    if engine is not None and engine not in level.engines:
        raise InputError(
            f"{source.name} names the engine {shown(engine)}, but {level.name} is computed by "
            f"{' or '.join(level.engines)}."
        )
    return level, engine or ("psi4" if published and level.name == DEFAULT_LEVEL else None)


def _marked_as_saddle(entry: Entry) -> bool:
    """Whether a record has the key that `dataset build --frequencies` gives a saddle point."""
    # An export repeats the key on starts and terminals, of which it says nothing.
    role = entry.values.get("role") if "optbench_export" in entry.values else "reference"
    return entry.values.get("saddle_point") is True and role == "reference"


@dataclass
class Stream:
    """The records of a set, as conformers."""

    source: Source
    reading: Reading
    level: Level
    with_bonds: bool = True
    embed: bool = True  # give a SMILES coordinates
    distinct: bool = True  # tell ids apart, which takes memory for each

    def read(self, limit: int | None = None) -> Iterator[Conformer | SmilesEntry]:
        """Yield the first records. Skip a wrong one if asked to, or raise `InputError` soon."""
        self._register = Register(self.source.path, self.reading)
        problems: list[str] = []
        count, patience, end = 0, _LOOK_AHEAD, _HOW_TO_SKIP
        try:
            for file, number, entry in self._entries() if limit != 0 else ():
                try:
                    item = self._item(file, number, entry)
                    self.reading.keep()
                except RecordError as error:
                    self.reading.drop()
                    if self.reading.options.skip_invalid:
                        self._skip(Skipped(entry.place, str(error)))
                        continue
                    problems.append(f"{entry.place}: {error}.")
                if not problems:
                    yield item
                elif len(problems) == _MOST_PROBLEMS or (patience := patience - 1) == 0:
                    end = f"The records after these were not checked. {_HOW_TO_SKIP}"
                    break
                if (count := count + 1) == limit:
                    break
        except InputError as error:
            if not problems:
                raise
            end = str(error)
        if len(problems) == 1:
            raise InputError(f"{self.source.path}, {problems[0]} {end}")
        if problems:
            raise InputError(
                "\n  ".join([f"{self.source.path} has wrong records:", *problems, end])
            )
        self._finish(count)

    def _skip(self, record: Skipped) -> None:
        skipped = self.reading.skipped
        skipped.append(record)
        if len(skipped) > MAX_SKIPPED:
            raise InputError(
                f"{self.source.path} has over {MAX_SKIPPED:,} wrong records, the limit for "
                f"--skip-invalid. The first is {skipped[0].place}: {skipped[0].reason}."
            )

    def _finish(self, count: int) -> None:
        reading, path = self.reading, self.source.path
        lines = [f"\n  {each.place}: {each.reason}." for each in reading.skipped]
        if lines and not count:
            raise InputError(f"{path} has only wrong records:{''.join(lines[:_MOST_PROBLEMS])}")
        conflict = reading.counted.get("charge against table")
        if conflict and "charge" not in reading.used:
            raise InputError(
                f"{path}, {conflict.example}. The two conflict: drop --charge, or add "
                "--multiplicity if the flag is right."
            )
        reading.say_counts(count)
        for option, why in _IDLE.items():
            if (
                getattr(reading.options, option) not in (None, IGNORE)
                and option not in reading.used
            ):
                flag = "--" + option.replace("_", "-")
                reading.note(flag, f"{flag} had no effect on {path}, which {why}.")
        if lines:
            total = count + len(lines)
            reading.note("skipped", f"Skipped {len(lines):,} of {total:,} records:{''.join(lines)}")

    def _entries(self) -> Iterator[tuple[Path, int, Entry]]:
        for file in self.source.files:
            for number, entry in enumerate(entries(file, self.reading), 1):
                if self.source.is_folder:
                    entry.place = f"{file.name}, {entry.place}"
                yield file, number, entry

    def _item(self, file: Path, number: int, entry: Entry) -> Conformer | SmilesEntry:
        who = identity_of(entry)
        if who.id:
            entry.place += f" ({shown(who.id)[1:-1]})"
        if entry.problem:
            raise RecordError(entry.problem)
        mixed = entry.header.level not in (None, self.level.name)
        if mixed and self.reading.options.energy_unit != IGNORE:
            raise RecordError(f"its level is {entry.header.level}, and the set's {self.level.name}")
        if entry.numbers is None:
            return self._from_smiles(entry, who)
        start, smiles = chemistry.geometry_of(entry, self.reading, self.with_bonds)
        if entry.own_id:
            who = replace(who, molecule=smiles or bond_orders.formula(start.numbers))
        elif self.source.is_folder and not who.fixed and (entry.named_by_file or not who.id):
            who = Identity(stem(file) + (f"_{number}" if number > 1 else ""), stem(file))
        elif not who.id:
            formula = bond_orders.formula(start.numbers)
            who = Identity(f"{formula}_{number}", smiles or formula)
        labels = labels_of(entry, start.numbers, self.level, self.reading)
        if self.distinct:
            who = self._register.distinct(who, entry, start, smiles)
        if who.id in entry.header.saddle_points or _marked_as_saddle(entry):
            self.reading.saddle_points.add(who.id)
        if start.bond_problem:
            self.reading.note(
                "bonds", f"MMFF alone needs bond orders. For {entry.place}, {start.bond_problem}."
            )
        return Conformer(who.id, who.molecule, start, smiles, keys=entry.keys(), **labels)

    def _from_smiles(self, entry: Entry, who: Identity) -> Conformer | SmilesEntry:
        smiles = chemistry.take_smiles(entry)
        if smiles is None:
            raise RecordError("it has no SMILES")
        multiplicity = chemistry.molecule_of(entry, self.reading, smiles)
        who = Identity(who.id or smiles, who.molecule or smiles, fixed=True)
        if self.distinct:
            self._register.distinct(who, entry)
        if not self.embed:
            return SmilesEntry(who.id, who.molecule, smiles, entry.keys(), multiplicity)
        self.reading.note(
            "embedded",
            "Each SMILES was given one ETKDG conformer. `optbench dataset build` makes several, "
            "with the references that pct needs.",
        )
        start = embed_one(smiles, _SEED)
        start = replace(start, multiplicity=multiplicity or start.multiplicity)
        return Conformer(who.id, who.molecule, start, smiles, keys=entry.keys())
