"""One pass over a set: each record is checked and becomes a conformer, or is listed as wrong."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from optbench.chem import bond_orders
from optbench.chem.embedding import embed_one
from optbench.conformer import Conformer, Skipped
from optbench.datasets import chemistry
from optbench.datasets.file_record import FileRecord, Header, ReadingState, SmilesRecord
from optbench.datasets.formats.stated_levels import spelled
from optbench.datasets.group_keys import spell_group_keys
from optbench.datasets.labels import labels_of
from optbench.datasets.names import Identity, IdRegistry, identity_of, pass_over_title
from optbench.datasets.options import IGNORE
from optbench.datasets.readers import stem
from optbench.datasets.sources import Source
from optbench.datasets.unused import account_for, note_unused
from optbench.errors import InputError, RecordError, shown
from optbench.levels import (
    DEFAULT_LEVEL,
    UNSTATED,
    Level,
    find_level,
    is_reference_only,
    stored_level,
)

MAX_SKIPPED = 100_000
_SEED = 2024
_MOST_PROBLEMS = 8
_LOOK_AHEAD = 2000  # records read after the first wrong one, for more
_HOW_TO_SKIP = "With --skip-invalid, wrong records are listed and left out."


def first_record(source: Source, reading: ReadingState) -> FileRecord:
    """Return a set's first record that is no failed job. Its header holds its file's metadata."""
    records = source.records(reading.anew())
    if not (first := next(records)).headless:
        return first
    return next((each for each in islice(records, _LOOK_AHEAD) if not each.headless), first)


def stated_level(source: Source, header: Header) -> str | None:
    """Return the level that a set's card or its own metadata names."""
    name = source.card.get("level", str) if source.card else None
    _refuse_reference_only(source, name, header.level)
    return stored_level(name).name if name else header.level


def _refuse_reference_only(source: Source, *levels: str | None) -> None:
    for name in filter(is_reference_only, filter(None, levels)):
        raise InputError(
            f"The level of {source.name} is {name}, which no oracle computes. Use --task energies "
            "or --task torsions, which need none."
        )


def has_nabla2dft_layout(first: FileRecord) -> bool:
    """Whether a record has energies in ∇²DFT's layout, which implies that set's level."""
    return first.usual_energy_unit == "hartree" and bool(
        first.values.keys() & {"energy", "initial_energy"}
    )


def provenance(
    source: Source, reading: ReadingState, first: FileRecord | None = None
) -> tuple[Level, str | None]:
    """Return the set's level of theory, and the engine that made its references if that is known.

    `first` is the set's first record, if it is at hand.
    """
    first = first or first_record(source, reading)
    card, chosen, published = source.card, reading.options.level, has_nabla2dft_layout(first)
    on_card = card.get("level", str) if card else None
    claims = {"its card": on_card, "its metadata": first.header.level, "--level": chosen}
    _refuse_reference_only(source, *claims.values())
    levels = {origin: stored_level(name) for origin, name in claims.items() if name}
    engine = (card.get("engine", str) if card else None) or first.header.engine
    if chosen and reading.options.energy_unit == IGNORE:
        return find_level(chosen), None
    if len({level.name for level in levels.values()}) > 1:
        told = ", and ".join(f"{level.name} by {origin}" for origin, level in levels.items())
        raise InputError(
            f"The level of {source.name} is {told}. To use its geometries as starts at another "
            "level, add --energy-unit ignore, or make references there with "
            "`optbench dataset build`."
        )
    level = next(iter(levels.values()), find_level(DEFAULT_LEVEL))
    if engine is not None and engine not in level.engines:
        raise InputError(
            f"{source.name} names the engine {shown(engine)}, but {level.name} is computed by "
            f"{' or '.join(level.engines)}."
        )
    return level, engine or ("psi4" if published and level.name == DEFAULT_LEVEL else None)


def _marked_as_saddle(record: FileRecord) -> bool:
    """Whether a record has the key that `dataset build --frequencies` gives a saddle point."""
    # An export repeats the key on starts and terminals, of which it says nothing.
    role = record.values.get("role") if "optbench_export" in record.values else "reference"
    return record.values.get("saddle_point") is True and role == "reference"


@dataclass
class Stream:
    """Reads a set's records one at a time, and turns each into a conformer."""

    source: Source
    reading: ReadingState
    level: Level
    with_bonds: bool = True  # find each molecule's bond orders
    embed: bool = True  # give a SMILES coordinates
    distinct: bool = True  # number or refuse duplicate ids, which takes memory for each id

    def read(self, limit: int | None = None) -> Iterator[Conformer | SmilesRecord]:
        """Yield up to `limit` conformers.

        A wrong record is skipped if the options say so. Otherwise nothing more is yielded, a few
        more records are checked, and one `InputError` lists all the problems found.
        """
        self._ids = IdRegistry(self.source.path, self.reading)
        self._level_name = None if self.level.name == UNSTATED else self.level.name
        problems: list[str] = []
        count, remaining, end = 0, _LOOK_AHEAD, _HOW_TO_SKIP
        try:
            for file, number, record in self._records() if limit != 0 else ():
                try:
                    item = self._conformer_of(file, number, record)
                    account_for(record, self.reading)
                    self.reading.end_record(is_valid=True)
                except RecordError as error:
                    self.reading.end_record(is_valid=False)
                    if self.reading.options.skip_invalid:
                        self._skip(Skipped(record.place, str(error)))
                        continue
                    problems.append(f"{record.place}: {error}.")
                if not problems:
                    yield item
                elif len(problems) == _MOST_PROBLEMS or (remaining := remaining - 1) == 0:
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

    def _skip(self, wrong: Skipped) -> None:
        skipped = self.reading.skipped
        skipped.append(wrong)
        if len(skipped) > MAX_SKIPPED:
            raise InputError(
                f"{self.source.path} has over {MAX_SKIPPED:,} wrong records, the limit for "
                f"--skip-invalid. The first is {skipped[0].place}: {skipped[0].reason}."
            )

    def _finish(self, count: int) -> None:
        """Tell the notices that need the whole pass, given the number of records that were kept."""
        reading, path = self.reading, self.source.path
        lines = [f"\n  {each.place}: {each.reason}." for each in reading.skipped]
        if lines and not count:
            raise InputError(f"{path} has only wrong records:{''.join(lines[:_MOST_PROBLEMS])}")
        conflict = reading.counted.get(("state-overruled", "table", None))
        if conflict and "charge" not in reading.used:
            raise InputError(
                f"{path}, {conflict['place']}: {conflict['conflict']}. The two conflict: drop "
                "--charge, or add --multiplicity if the flag is right."
            )
        reading.tell_counts(count)
        if not self.source.is_bundled:
            note_unused(path, reading)
        for option in ("energy_unit", "length_unit", "smiles_column", "encoding"):
            if option not in reading.used and getattr(reading.options, option) not in (
                None,
                IGNORE,
            ):
                reading.notice("option-unused", case=option, path=path)
        if lines:
            counts = {"n": len(lines), "total": count + len(lines)}
            reading.notice("records-skipped", case="records", lines="".join(lines), **counts)

    def _records(self) -> Iterator[tuple[Path, int, FileRecord]]:
        for file in self.source.files:
            for number, record in enumerate(self.source.records_in(file, self.reading), 1):
                if self.source.is_folder:
                    record.place = f"{file.name}, {record.place}"
                yield file, number, record

    def _conformer_of(
        self, file: Path, number: int, record: FileRecord
    ) -> Conformer | SmilesRecord:
        identity = identity_of(record)
        if identity.id:
            record.place += f" ({shown(identity.id)[1:-1]})"
        if record.problem:
            raise RecordError(record.problem)
        mixed = record.header.level not in (None, self.level.name)
        if mixed and self.reading.options.energy_unit != IGNORE:
            raise RecordError(
                f"its level is {record.header.level}, and the set's {self.level.name}"
            )
        if self.reading.frames:
            spell_group_keys(record)
        if record.numbers is None:
            return self._from_smiles(record, identity)
        start, smiles = chemistry.geometry_of(record, self.reading, self.with_bonds)
        if record.own_id:
            identity = replace(identity, molecule=smiles or bond_orders.formula(start.numbers))
        elif (
            self.source.is_folder
            and not identity.fixed
            and (record.named_by_file or not identity.id)
        ):
            pass_over_title(record, identity.id, file.name)
            identity = Identity(stem(file) + (f"_{number}" if number > 1 else ""), stem(file))
        elif not identity.id:
            formula = bond_orders.formula(start.numbers)
            identity = Identity(f"{formula}_{number}", smiles or formula)
        labels = labels_of(record, start.numbers, self.level, self.reading)
        if any(value is not None for value in labels.values()):
            self._compare_level(record)
        if self.distinct:
            identity = self._ids.distinct(identity, record, start, smiles)
        if identity.id in record.header.saddle_points or _marked_as_saddle(record):
            self.reading.saddle_points.add(identity.id)
        if start.bond_problem:
            self.reading.notice("no-bond-orders", place=record.place, problem=start.bond_problem)
        return Conformer(
            identity.id, identity.molecule, start, smiles, keys=record.keys(), **labels
        )

    def _compare_level(self, record: FileRecord) -> None:
        """Warn if a record's `level` is not the set's, or else not that of the first with one."""
        if isinstance(own := record.values.get("level"), str):
            usual = self._level_name = self._level_name or own
            if own != usual and spelled(own) != spelled(usual):
                values = {"place": record.place, "own": shown(own), "usual": shown(usual)}
                self.reading.notice("levels-mixed", case="record", **values)

    def _from_smiles(self, record: FileRecord, identity: Identity) -> Conformer | SmilesRecord:
        smiles = chemistry.take_smiles(record)
        if smiles is None:
            raise RecordError("it has no SMILES")
        multiplicity = chemistry.molecule_of(record, self.reading, smiles)
        identity = Identity(identity.id or smiles, identity.molecule or smiles, fixed=True)
        if self.distinct:
            self._ids.distinct(identity, record)
        if not self.embed:
            return SmilesRecord(identity.id, identity.molecule, smiles, record.keys(), multiplicity)
        self.reading.notice("smiles-embedded")
        start = embed_one(smiles, _SEED)
        start = replace(start, multiplicity=multiplicity or start.multiplicity)
        return Conformer(identity.id, identity.molecule, start, smiles, keys=record.keys())
