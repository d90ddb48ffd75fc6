"""Reading a set as groups of frames, whose energies are compared within each group.

A group is the frames of one `scan`, or else the conformers of one `molecule`. Frames that name
neither are grouped by their bonds and stereochemistry.
"""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from optbench.chem.bond_orders import formula
from optbench.chem.connectivity import connectivity
from optbench.chem.kinds import TermNames
from optbench.conformer import Conformer, ConformerSet, KeyValue, SetInfo, Skipped
from optbench.datasets.file_record import Header, ReadingState
from optbench.datasets.group_keys import Dihedral, dihedral_of, group_of, written
from optbench.datasets.load import set_hash
from optbench.datasets.minima import molecule_names
from optbench.datasets.options import IGNORE, ReadOptions
from optbench.datasets.readers import records_in
from optbench.datasets.scans import dihedral_problem, scanned_dihedral
from optbench.datasets.set_checks import check_length
from optbench.datasets.sources import Source, find_source
from optbench.datasets.stream import Stream, first_record, has_nabla2dft_layout
from optbench.errors import InputError, RecordError, shown
from optbench.files import digest
from optbench.levels import DEFAULT_LEVEL, UNSTATED, Level, is_reference_only, stored_level
from optbench.units import KCAL_PER_MOL
from optbench.wording import counted, first_few

_WIDEST_KCAL = 500.0  # no conformers or scan span more
_NARROWEST_KCAL = 0.05  # nor do all the groups of a set span less
_MOST_PROBLEMS = 8
_LOOK_AHEAD = 1000  # records searched after those that --limit keeps


def load_frames(
    text: str, task: str, limit: int | None, options: ReadOptions, *, all_scans: bool = False
) -> ConformerSet:
    """Read and check the first `limit` frames of a set, for the task of this name.

    A frame of a scan gets the keys `scan` and, where they are known, `dihedral` and `bond`. With
    `all_scans`, every group must be a scan with a dihedral.
    """
    if options.energy_unit == IGNORE:
        raise InputError(f"--task {task} needs the set's energies. Drop --energy-unit ignore.")
    reading = ReadingState(options, frames=True)
    source = find_source(text, reading)
    if source.has_smiles_lists:
        raise InputError(
            f"{source.name} holds SMILES, and --task {task} needs geometries with their energies. "
            "Give it such a file, or a set such as behara or folmsbee."
        )
    first = first_record(source, reading)
    check_length(source, first.header, limit)
    level = _reference_level(source, first.header, options)
    level = level or (DEFAULT_LEVEL if has_nabla2dft_layout(first) else UNSTATED)
    frames = cast(list[Conformer], list(Stream(source, reading, Level(level, ())).read(limit)))
    if len(frames) == limit:
        _warn_of_limit(frames, source, reading)
    groups = _checked(_grouped(frames, all_scans), source, reading, all_scans)
    _review(groups, source, reading)
    by_id = {frame.id: frame for group in groups for frame in group}
    info = SetInfo(source.name, digest([set_hash(source, None, options), task]), level)
    return ConformerSet(
        replace(info, level_assumed=level == UNSTATED),
        tuple(by_id[frame.id] for frame in frames if frame.id in by_id),
        tuple(reading.notes),
        tuple(reading.skipped),
        tuple(reading.warnings),
    )


def _reference_level(source: Source, header: Header, options: ReadOptions) -> str | None:
    """Return the method of the set's energies, which need not be one that optbench computes."""
    on_card = source.card and source.card.get("level", str)
    claims = {"its card": on_card, "its files": header.level, "--level": options.level}
    names = {origin: _spelled(name) for origin, name in claims.items() if name}
    if len(set(names.values())) > 1:
        told = ", and ".join(f"{name} by {origin}" for origin, name in names.items())
        fix = "Drop --level, or add a DFT calculator to run at it: --calc pyscf."
        raise InputError(
            f"The energies of {source.name} are at {told}. "
            + (fix if options.level else "Correct the card.")
        )
    return next(iter(names.values()), None)


def _spelled(name: str) -> str:
    try:
        return name.strip().lower() if is_reference_only(name) else stored_level(name).name
    except InputError:
        return name.strip()


def _grouped(frames: Sequence[Conformer], all_scans: bool) -> list[list[Conformer]]:
    """Name each frame's molecule and any scan, and return the groups."""
    by_scan: dict[object, list[Conformer]] = defaultdict(list)
    for frame in frames:
        if "molecule" not in frame.keys:
            by_scan[frame.keys.get("scan", (frame.id,))].append(frame)
    stated = {str(frame.keys["molecule"]) for frame in frames if "molecule" in frame.keys}
    # A scan is of the molecule of its first frame, even if it turns a double bond.
    names = molecule_names([own[0] for own in by_scan.values()], stated)
    found = {f.id: name for own, name in zip(by_scan.values(), names, strict=True) for f in own}

    groups: dict[tuple[str, str, str], list[Conformer]] = defaultdict(list)
    for frame in frames:
        keys = dict(frame.keys)
        molecule = str(keys.pop("molecule", None) or found[frame.id])
        scan, dihedral = str(keys.get("scan", "")), str(keys.get("dihedral", ""))
        group = groups[molecule, scan, "" if scan else dihedral]
        group.append(replace(frame, molecule=molecule, keys=keys))
    scans = Counter(scan for _, scan, _ in groups)
    for (molecule, scan, dihedral), group in groups.items():
        if scan or dihedral or all_scans:
            parts = molecule, scan or dihedral.replace(" ", "-")
            name = scan if scan and scans[scan] == 1 else " ".join(filter(None, parts))
            group[:] = [replace(frame, keys={**frame.keys, "scan": name}) for frame in group]
    return list(groups.values())


def _title(group: Sequence[Conformer]) -> str:
    is_scan, name = group_of(group[0])
    return f"{'scan' if is_scan else 'molecule'} {shown(name)[1:-1]}"


def _checked(
    groups: list[list[Conformer]], source: Source, reading: ReadingState, all_scans: bool
) -> list[list[Conformer]]:
    """Return the sound groups. Any other is an error, or is skipped if the options say so."""
    sound, wrong = [], []
    for group in groups:
        try:
            _check_species(group)
            group = _with_one_lewis_structure(group)
            is_scan = group_of(group[0])[0]
            sound.append(_with_dihedral(group, reading, all_scans) if is_scan else group)
        except RecordError as error:
            wrong.append((group, str(error)))
    if wrong and not (reading.options.skip_invalid and sound):
        lines = [f"{_title(group)}: {why}." for group, why in wrong[:_MOST_PROBLEMS]]
        end = ["With --skip-invalid, wrong groups are listed and left out."] * bool(sound)
        count = counted(len(wrong), "wrong group")
        raise InputError("\n  ".join([f"{source.path} has {count}:", *lines, *end]))
    for group, why in wrong:
        reading.skipped += [Skipped(f"{frame.id} of {_title(group)}", why) for frame in group]
        reading.note(f"skipped {_title(group)}", f"Skipped {_title(group)}: {why}.")
    return sound


def _check_species(group: Sequence[Conformer]) -> None:
    """Refuse a group whose energies have no common zero."""
    first = group[0]
    atoms = np.sort(first.start.numbers)
    for frame in group[1:]:
        one, other = first.start, frame.start
        if not np.array_equal(atoms, np.sort(other.numbers)):
            theirs = formula(other.numbers)
            what = f"formulas: {first.id} is {formula(atoms)}, and {frame.id} is {theirs}"
        elif one.charge != other.charge:
            what = f"charges: {first.id} has {one.charge}, and {frame.id} has {other.charge}"
        else:
            continue
        raise RecordError(f"it mixes {what}; give each its own `molecule` or `scan`")


def _with_one_lewis_structure(group: list[Conformer]) -> list[Conformer]:
    """Give frames with the same bonds one resonance form, as MMFF's zero depends on the form."""
    if len({frame.start.mapped_smiles for frame in group}) == 1:
        return group
    forms: dict[tuple[bytes, bytes, int], str | None] = {}
    unified = []
    for frame in group:
        if (start := frame.start).mapped_smiles is not None:
            graph = start.numbers.tobytes(), connectivity(start).tobytes(), start.multiplicity
            start = replace(start, mapped_smiles=forms.setdefault(graph, start.mapped_smiles))
        unified.append(replace(frame, start=start))
    return unified


def _with_dihedral(scan: list[Conformer], reading: ReadingState, needed: bool) -> list[Conformer]:
    """Return a scan's frames with their dihedral, stated or found, and the kind of its bond."""
    starts = [frame.start for frame in scan]
    stated = {min(atoms, atoms[::-1]): atoms for atoms in filter(None, map(dihedral_of, scan))}
    if len(stated) > 1:
        both = " and ".join(f'"{written(atoms)}"' for atoms in list(stated.values())[:2])
        raise RecordError(f"its frames state different dihedrals, {both}; give each its own `scan`")
    if any(not np.array_equal(starts[0].numbers, start.numbers) for start in starts):
        raise RecordError("its frames have their atoms in different orders; write them in one")
    atoms: Dihedral | None = next(iter(stated.values()), None) or scanned_dihedral(starts)
    if atoms is None:
        why = "it states no dihedral, and its frames do not plainly scan one"
        if needed:
            raise RecordError(f'{why}; name its four atoms, from 0, as in dihedral="0 1 2 3"')
        reading.note("no dihedral", f"A scan has no angles to draw, as {_title(scan)}: {why}.")
        return scan
    if problem := dihedral_problem(starts, atoms):
        raise RecordError(problem)
    if not stated:
        reading.note(
            "found dihedral",
            f'A scan that states no dihedral got it from its frames, as {_title(scan)} got "'
            f'{written(atoms)}".',
        )
    keys: dict[str, KeyValue] = {"dihedral": written(atoms), "bond": TermNames(starts[0]).of(atoms)}
    return [replace(frame, keys={**frame.keys, **keys}) for frame in scan]


def _review(groups: list[list[Conformer]], source: Source, reading: ReadingState) -> None:
    """Name the groups of one, and those whose energies suggest another unit or a failed job."""
    alone = [_title(group) for group in groups if len(group) == 1]
    if len(alone) == len(groups):
        raise InputError(
            f"Each group of {source.name} has only one frame ({first_few(alone)}), so there are no "
            "relative energies. Give several conformers of each molecule, or a scan; frames that "
            "differ in their bonds need a shared `molecule`."
        )
    if alone:
        reading.note("alone", f"A group of one frame has no relative energy: {first_few(alone)}.")
    spans = {
        _title(group): np.ptp([cast(float, frame.energy) for frame in group]) / KCAL_PER_MOL
        for group in groups
    }
    if wide := [title for title, span in spans.items() if span > _WIDEST_KCAL]:
        reading.warn(
            "wide",
            f"The reference energies span over {_WIDEST_KCAL:g} kcal/mol within {first_few(wide)}. "
            "Check --energy-unit, and that no failed calculation left a zero among totals.",
        )
    elif max(spans.values()) < _NARROWEST_KCAL:
        reading.warn(
            "narrow",
            f"The reference energies of each group span under {_NARROWEST_KCAL:g} kcal/mol. Check "
            "--energy-unit.",
        )


def _warn_of_limit(frames: Sequence[Conformer], source: Source, reading: ReadingState) -> None:
    """Warn if a record after those that were read may belong to one of their groups."""

    def key(keys: dict[str, KeyValue], numbers: np.ndarray) -> tuple[str, ...]:
        named = (
            str(value)
            for name, value in sorted(keys.items())
            if name.lower() in ("molecule", "scan")
        )
        return formula(numbers), *named

    kept = {key(dict(frame.keys), frame.start.numbers): frame for frame in frames}
    silent, done = reading.anew(), len(frames) + len(reading.skipped)
    records = (record for file in source.files for record in records_in(file, silent))
    try:
        for record in itertools.islice(records, done, done + _LOOK_AHEAD):
            if record.numbers is not None and (
                frame := kept.get(key(record.keys(), record.numbers))
            ):
                reading.warn(
                    "limit",
                    f"--limit leaves out frames of the group of {frame.id}. A group's lowest frame "
                    "is its zero, so its errors may differ from the whole set's. Choose a limit "
                    "that ends with a group, or drop it.",
                )
                return
    except InputError:  # damage beyond the limit stops no run
        return
