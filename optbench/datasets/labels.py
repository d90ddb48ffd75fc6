"""Conversion of a record's labels to total energies in eV and forces in eV/Å."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from optbench.conformer import Ints
from optbench.datasets.file_record import (
    FileRecord,
    Header,
    ReadingState,
    has_ambiguous_comma,
    number,
    vectors,
)
from optbench.datasets.options import (
    ENERGY_UNITS,
    IGNORE,
    LENGTH_UNITS,
    STATED_ENERGY_UNITS,
    ReadOptions,
    unit_name,
)
from optbench.datasets.unused import ENERGY_LIKE
from optbench.errors import InputError, RecordError, shown
from optbench.levels import KRYPTON, Level
from optbench.levels.corrections import correction
from optbench.units import HARTREE

# Names that carry their unit, as in `energy_hartree`.
_NAMED_UNITS = {f"energy_{name.replace('/', '_')}": name for name in ENERGY_UNITS}
_NAMED_UNITS |= {f"energy ({name})": name for name in ENERGY_UNITS}
_ENERGY_KEYS = ("energy", "initial_energy", "total_energy", "ref_energy")
_FORCE_KEYS = ("forces", "force", "ref_forces")


def _agreed_unit(stated: Any, chosen: str | None, known: dict[str, float], flag: str) -> str | None:
    """Return the unit that the flag or the file names, or refuse the record if they disagree."""
    name = None if stated is None else unit_name(stated)
    if name in known and chosen is not None and known[chosen] != known[name]:
        raise RecordError(f"the file states the unit {name}, against {flag} {chosen}")
    if name is not None and name not in known and chosen is None:
        raise RecordError(f"its unit {shown(stated)} is unknown; give {flag}")
    return chosen or name


def length_unit(record: FileRecord, options: ReadOptions) -> tuple[float, bool]:
    """Return a record's unit of length in Å, and whether anyone stated it."""
    stated = record.length_unit or record.header.length_unit
    name = _agreed_unit(stated, options.length_unit, LENGTH_UNITS, "--length-unit")
    return LENGTH_UNITS[name or "angstrom"], name is not None


def labels_of(
    record: FileRecord, numbers: Ints, level: Level, reading: ReadingState
) -> dict[str, Any]:
    """Return the fields of a `Conformer` that hold the record's references."""
    stated = record.take("energy_unit", "energy_units") or record.header.energy_unit
    shared = [name for name in record.shared if name in record.values]
    energy, named = record.take(*_ENERGY_KEYS), None
    if energy is None:
        for key in [key for key in record.values if key.lower() in _NAMED_UNITS][:1]:
            energy, named = record.values.pop(key), _NAMED_UNITS[key.lower()]
    if energy is None and reading.frames and reading.options.energy_unit != IGNORE:
        energy, named = _relative_energy(record)
    if named and stated and unit_name(stated) != named:
        record.unread += ("energy_unit",)
    stated = named or stated
    energies = {"energy": energy, "optimal_energy": record.take("optimal_energy")}
    energies = {name: value for name, value in energies.items() if value is not None}
    if reading.frames:
        record.discard(*_FORCE_KEYS)
    forces = record.take(*_FORCE_KEYS)
    length, length_known = length_unit(record, reading.options)
    labels: dict[str, Any] = {}
    optimum = record.take("optimal_positions")
    if record.header.level:
        reading.levels.add(record.header.level)
    if fault := level_fault(record.header, numbers):
        if reading.options.energy_unit != IGNORE:
            raise RecordError(f"{fault}, or add --energy-unit ignore to use only its starts")
        reading.correction = reading.correction or f"{record.place}: {fault}"
        return labels
    own_level = record.header.level in (None, level.name) and not reading.geometries_only
    if optimum is not None and own_level:
        labels["optimal_positions"] = length * vectors(optimum, len(numbers), "optimal positions")
    elif optimum is not None and not reading.geometries_only:
        record.unread += ("optimal_positions",)
    if reading.options.energy_unit == IGNORE or (not energies and forces is None):
        return labels
    if (unit := _energy_unit(record, stated, reading)) is None:
        return labels
    if taken := [name for name in shared if name not in record.values]:
        raise RecordError(
            f"its {shown(taken[0])} is one value for all the molecule's conformers; set it on each "
            "conformer and clear it on the molecule, or add --energy-unit ignore"
        )
    for name, value in energies.items():
        stored = unit * number(value, name.replace("_", " "))
        if has_ambiguous_comma(value):
            read = number(value, name)
            reading.notice("decimal-comma", text=shown(value), place=record.place, value=read)
        labels[name] = stored + _offset_to_total(record, stored, unit, numbers, level, reading)
    if forces is not None:
        force_unit = _force_unit(record.header.force_unit) or unit / length
        labels["forces"] = force_unit * vectors(forces, len(numbers), "forces")
        stated_length = length_known or record.header.force_unit
        if unit == HARTREE and not stated_length and record.usual_energy_unit != "hartree":
            reading.notice("unit-assumed", case="length")
    return labels


def discard_labels(record: FileRecord, with_forces: bool) -> None:
    """Leave a record's own energy unread, with its unit, zero and level."""
    if record.take_all(*_ENERGY_KEYS, *_NAMED_UNITS):
        record.unread += ("the energy in the structure's own file",)
    header, unit = record.header, record.take("energy_unit", "energy_units")
    if with_forces or unit or header.energy_unit or record.usual_energy_unit:
        record.discard(*_FORCE_KEYS, "optimal_energy")  # they are in the unit of that energy
    record.usual_energy_unit = None
    record.header = Header(
        length_unit=header.length_unit, minima=header.minima, saddle_points=header.saddle_points
    )


def _relative_energy(record: FileRecord) -> tuple[Any, str | None]:
    """Return an energy that is named as a relative one and its unit, or refuse the record."""
    for name in ("energy", *_NAMED_UNITS):
        spellings = (f"{prefix}{name}" for prefix in ("relative_", "relative ", "rel_"))
        if (energy := record.take(*spellings)) is not None:
            return energy, _NAMED_UNITS.get(name)
    alike = [shown(key) for key in record.values if ENERGY_LIKE.search(key)][:3]
    hint = f" (it has {', '.join(alike)})" if alike else ""
    table = ", or in one energies.csv at the top of the set's folder" * record.named_by_file
    raise RecordError(f"it has no energy{hint}; give it one under the name `energy`{table}")


def level_fault(header: Header, numbers: Ints) -> str | None:
    """Return why a record that an earlier optbench computed is wrong, and the fix, if it is."""
    clause = header.uncorrected and correction(str(header.level), numbers.tolist())
    if not clause:
        return None
    return (
        f"its results at {header.level} are wrong, because optbench 0.4 and earlier {clause}; "
        "give this file to `optbench dataset build` with --level and a new --output"
    )


def _energy_unit(record: FileRecord, stated: Any, reading: ReadingState) -> float | None:
    name = _agreed_unit(stated, reading.options.energy_unit, STATED_ENERGY_UNITS, "--energy-unit")
    reading.used.add("energy_unit")
    if name is None and record.usual_energy_unit is None and reading.frames:
        raise InputError(
            f"The energies have no unit, as in {record.place}. Give --energy-unit: "
            f"{', '.join(ENERGY_UNITS)}."
        )
    if name is None and record.usual_energy_unit is None:
        reading.notice("energies-unused", case="unit", place=record.place)
        return None
    if name is None and record.usual_energy_unit == "ev":
        reading.notice("unit-assumed", case="energy")
    return STATED_ENERGY_UNITS[str(name or record.usual_energy_unit)]


def _force_unit(stated: str | None) -> float | None:
    if stated is None:
        return None
    energy, _, length = map(unit_name, stated.rpartition("/"))
    if energy not in ENERGY_UNITS or length not in LENGTH_UNITS:
        raise RecordError(f"the unit of its forces, {shown(stated)}, is unknown")
    return ENERGY_UNITS[energy] / LENGTH_UNITS[length]


def _offset_to_total(
    record: FileRecord,
    energy: float,
    unit: float,
    numbers: Ints,
    level: Level,
    reading: ReadingState,
) -> float:
    """Return what to add to a stored energy (eV) to make it a total energy.

    That is 0 for a total, and the sum of the per-element references for a formation energy. If the
    file does not say which it holds, the size of the energy decides.
    """
    header, elements = record.header, numbers.tolist()
    if header.formation is False or reading.frames:
        return 0.0
    stated = header.formation or header.atom_energies or record.usual_energy_unit == "hartree"
    if reading.relative and not stated:
        return 0.0
    # A molecule's total and formation energies are both negative. Of relative energies, at least
    # one is not: that of the conformer which is their zero.
    if energy >= 0 and len(elements) > 1 and not stated:
        reading.saw_relative_energy = True
        raise RecordError(
            f"its energy of {energy / HARTREE:.4f} Hartree is not negative, so it is not a total "
            "or a formation energy; store totals, or add --energy-unit ignore"
        )
    try:
        reference: float | None = unit * sum(header.atom_energies[z] for z in elements)
    except KeyError:
        reference = level.reference_energy(elements)
    if reference is None:
        rough = rough_total(elements)
        if header.formation or (energy > rough / 4 and not level.valence_only):
            raise RecordError(
                f"its energy of {energy / HARTREE:.4f} Hartree is not a total at {level.name}, and "
                "not all its elements have a reference for formation energies; store totals, or "
                "check --energy-unit and --level"
            )
        return 0.0
    if not header.formation and abs(energy - reference) < abs(energy):
        return 0.0
    if not stated:
        reading.notice("zero-assumed", level=level.name)
    return reference


def rough_total(elements: Iterable[int]) -> float:
    """Estimate a total energy in eV as -0.5 Z^2.4 Hartree an atom, but for core potentials."""
    return -0.5 * HARTREE * float(sum(z**2.4 for z in elements if z <= KRYPTON))
