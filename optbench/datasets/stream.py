"""One pass over a set's records: each is named and checked, and the wrong ones are listed."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from optbench.chem import bond_orders
from optbench.chem.embedding import embed
from optbench.conformer import Conformer, Skipped
from optbench.datasets import chemistry
from optbench.datasets.entry import Entry, Reading, SmilesEntry, whole
from optbench.datasets.labels import labels_of
from optbench.datasets.options import IGNORE
from optbench.datasets.sources import Source, entries, stem
from optbench.errors import InputError, RecordError, shown
from optbench.levels import DEFAULT_LEVEL, Level, find_level

_CONTROL = re.compile("\x1b\\[[0-9;]*m|[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_SEED = 2024
_MOST_PROBLEMS = 8
_LOOK_AHEAD = 2000  # records read after the first wrong one, for more


@dataclass(frozen=True)
class Identity:
    """Who a record says that it is. `fixed` ids are never numbered to tell them apart."""

    id: str = ""
    molecule: str = ""
    fixed: bool = False


def identity_of(entry: Entry) -> Identity:
    """Return "MOLECULE_CONFORMATIONID" in ∇²DFT's layout, or else the record's name."""
    values = entry.values
    for key in ("moses_id", "conformation_id"):
        if isinstance(values.get(key), float | list):
            values[key] = whole(values[key], key)
    stated = entry.take("name")
    if stated is None and not entry.title and "moses_id" not in values:
        stated = entry.take("id", "title")
    name = _CONTROL.sub("", " ".join(str(entry.title if stated is None else stated).split()))
    molecule = name or str(values.get("moses_id", ""))
    if molecule and "conformation_id" in values and "optbench_export" not in values:
        return Identity(f"{molecule}_{values['conformation_id']}", molecule, fixed=True)
    return Identity(molecule, molecule)


def provenance(source: Source, reading: Reading) -> tuple[Level, str | None]:
    """Return the set's level, and the engine that made its references."""
    first = next(entries(source.files[0], Reading(reading.options)))
    card, chosen = source.card, reading.options.level
    published = first.usual_energy_unit == "hartree" and bool(
        first.values.keys() & {"energy", "initial_energy"}
    )
    on_card = card.get("level", str) if card else None
    claims = {"its card": on_card, "its metadata": first.header.level, "--level": chosen}
    levels = {who: find_level(name) for who, name in claims.items() if name}
    engine = (card.get("engine", str) if card else None) or first.header.engine
    if chosen and reading.options.energy_unit == IGNORE:
        return find_level(chosen), None
    if len({level.name for level in levels.values()}) > 1:
        told = ", and ".join(f"{level.name} by {who}" for who, level in levels.items())
        raise InputError(
            f"The level of {source.name} is {told}. To use its geometries at another level, add "
            "--energy-unit ignore, or make new references with `optbench dataset build`."
        )
    level = next(iter(levels.values()), find_level(DEFAULT_LEVEL))
    if engine is not None and engine not in level.engines:
        raise InputError(
            f"{source.name} names the engine {shown(engine)}, but {level.name} is computed by "
            f"{' or '.join(level.engines)}."
        )
    return level, engine or ("psi4" if published and level.name == DEFAULT_LEVEL else None)


@dataclass
class Stream:
    """The records of a set, as conformers."""

    source: Source
    reading: Reading
    level: Level
    with_bonds: bool = True
    embed: bool = True  # give a SMILES coordinates
    distinct: bool = True  # tell ids apart, which takes memory for each
    # By id: where it was first seen, its SMILES or formula, and how often it has come.
    _seen: dict[str, tuple[str, str, int]] = field(default_factory=dict)

    def read(self, limit: int | None = None) -> Iterator[Conformer | SmilesEntry]:
        """Yield the first records, and raise `InputError` soon after a wrong one."""
        problems: list[str] = []
        patience = _LOOK_AHEAD
        try:
            for file, number, entry in itertools.islice(self._entries(), limit):
                try:
                    item = self._item(file, number, entry)
                except RecordError as error:
                    if self.reading.options.skip_invalid:
                        self.reading.skipped.append(Skipped(entry.place, str(error)))
                        continue
                    problems.append(f"{entry.place}: {error}.")
                if not problems:
                    yield item
                elif len(problems) == _MOST_PROBLEMS or (patience := patience - 1) == 0:
                    problems.append("The records after these were not checked.")
                    break
        except InputError as error:
            if not problems:
                raise
            problems.append(str(error))
        if len(problems) == 1:
            raise InputError(f"{self.source.path}, {problems[0]}")
        if problems:
            raise InputError("\n  ".join([f"{self.source.path} has wrong records:", *problems]))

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
        if self.source.is_folder and not who.fixed and (entry.named_by_file or not who.id):
            who = Identity(stem(file) + (f"_{number}" if number > 1 else ""), stem(file))
        elif not who.id:
            formula = bond_orders.formula(start.numbers)
            who = Identity(f"{formula}_{number}", smiles or formula)
        labels = labels_of(entry, start.numbers, self.level, self.reading)
        conformer = Conformer(who.id, who.molecule, start, smiles, keys=entry.keys(), **labels)
        if start.bond_problem:
            self.reading.note(
                "bonds", f"MMFF alone needs bond orders. For {entry.place}, {start.bond_problem}."
            )
        if not self.distinct:
            return conformer
        kind = "" if who.fixed else smiles or bond_orders.formula(start.numbers)
        return replace(conformer, id=self._distinct(who, entry, kind))

    def _from_smiles(self, entry: Entry, who: Identity) -> Conformer | SmilesEntry:
        smiles = chemistry.take_smiles(entry)
        if smiles is None:
            raise RecordError("it has no SMILES")
        structure = chemistry.structure_of(entry, smiles)
        who = Identity(who.id or smiles, who.molecule or smiles, fixed=True)
        if self.distinct:
            self._distinct(who, entry, "")
        if not self.embed:
            return SmilesEntry(who.id, who.molecule, smiles, entry.keys())
        self.reading.note(
            "embedded",
            "Each SMILES was given one ETKDG conformer. `optbench dataset build` makes several, "
            "with the references that pct needs.",
        )
        for start in embed(structure, _SEED):
            return Conformer(who.id, who.molecule, start, smiles, keys=entry.keys())
        raise RecordError(
            "ETKDG found no geometry; check its stereochemistry, or give 3D coordinates"
        )

    def _distinct(self, who: Identity, entry: Entry, kind: str) -> str:
        """Return the id, numbered if an earlier conformer of the same molecule has it."""
        if who.id not in self._seen:
            self._seen[who.id] = entry.place, kind, 1
            return who.id
        place, first_kind, count = self._seen[who.id]
        if "iteration" in entry.values and who.fixed:
            raise InputError(
                f"{self.source.path} has duplicate ids ({place} and {entry.place}) and an "
                "`iteration` key: it holds trajectories. Give it as --trajectories, and the file "
                "of starts as --data."
            )
        if who.fixed or not bond_orders.same_molecule(kind, first_kind):
            raise RecordError(f"duplicate id, first used in {place}; rename or remove one")
        self._seen[who.id] = place, kind, count + 1
        numbered = f"{who.id}_{count + 1}"
        self.reading.note(
            "numbered",
            f"Duplicate ids on conformers of one molecule were numbered: {entry.place} repeats "
            f"{place}, and is now {numbered}.",
        )
        return self._distinct(Identity(numbered, who.molecule, fixed=True), entry, kind)
