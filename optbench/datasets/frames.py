"""Reading a set as groups of frames, whose energies are compared within each group.

A group is the frames of one `scan`, or else the conformers of one `molecule`.
"""

from __future__ import annotations

import contextlib
import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from scipy.spatial.distance import pdist

from optbench.chem.bond_orders import formula
from optbench.chem.connectivity import connectivity
from optbench.conformer import Conformer, ConformerSet, KeyValue, SetInfo, Skipped
from optbench.datasets.file_record import Header, ReadingState
from optbench.datasets.group_keys import (
    Dihedrals,
    dihedrals_of,
    group_of,
    holding_order,
    written,
)
from optbench.datasets.grouping import grouped, hyphenated, title
from optbench.datasets.load import as_set, set_hash
from optbench.datasets.options import IGNORE, ReadOptions
from optbench.datasets.scan_dihedrals import Choice, UnsettledError, choose_dihedrals, quoted
from optbench.datasets.set_checks import check_exported_starts, check_length, warn_of_starts
from optbench.datasets.sources import Source, find_source
from optbench.datasets.stream import Stream, first_record, has_nabla2dft_layout
from optbench.errors import InputError, RecordError
from optbench.files import digest
from optbench.levels import DEFAULT_LEVEL, UNSTATED, Level, is_reference_only, stored_level
from optbench.notices import Notice, notice
from optbench.units import KCAL_PER_MOL
from optbench.wording import counted, first_few

_WIDEST_KCAL = 500.0  # no conformers or scan span more
_NARROWEST_KCAL = 0.05  # nor do all the groups of a set span less
_SAME_DISTANCE = 0.1  # Å
_MOST_PROBLEMS = 8
_LOOK_AHEAD = 1000  # records searched after those that --limit keeps


def load_frames(
    text: str,
    task: str,
    limit: int | None,
    options: ReadOptions,
    *,
    all_scans: bool = False,
    dihedrals: Dihedrals = (),
) -> ConformerSet:
    """Read and check the first `limit` frames of a set, for the task of this name.

    A frame of a scan gets the keys `scan` and, where they are known, `dihedral` and `bond`. With
    `all_scans`, every group must be a scan with dihedrals to hold. `dihedrals` are those of the
    scans that state none.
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
    check_exported_starts(source, first, reading)
    check_length(source, first.header, limit)
    level = _reference_level(source, first.header, options)
    level = level or (DEFAULT_LEVEL if has_nabla2dft_layout(first) else UNSTATED)
    frames = cast(list[Conformer], list(Stream(source, reading, Level(level, ())).read(limit)))
    if len(frames) == limit:
        _warn_of_limit(frames, source, reading)
    starts = warn_of_starts(frames, source, first, reading)
    try:
        groups = grouped(frames, reading, all_scans=all_scans, given=dihedrals)
        groups = checked_groups(groups, source, reading, all_scans, dihedrals)
        _review(groups, source, reading, are_starts=bool(starts))
    except InputError as error:
        raise InputError("\n".join(filter(None, [str(error), starts]))) from None
    by_id = {frame.id: frame for group in groups for frame in group}
    sha256 = digest([set_hash(source, None, options), task])
    info = SetInfo(source.name, sha256, level, level_assumed=level == UNSTATED)
    return as_set(info, [by_id[frame.id] for frame in frames if frame.id in by_id], reading)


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


def checked_groups(
    groups: list[list[Conformer]],
    source: Source,
    reading: ReadingState,
    held: bool,
    given: Dihedrals,
) -> list[list[Conformer]]:
    """Return the valid groups. An invalid group is an error, unless --skip-invalid is given."""
    sound, wrong, choices = [], [], {}
    for group in groups:
        try:
            _check_species(group)
            group = _with_one_lewis_structure(group)
            if group_of(group[0])[0]:
                choice = _dihedrals(group, given, held)
                group = _with_dihedrals(group, choice)
                choices[title(group)] = choice
            sound.append(group)
        except RecordError as error:
            wrong.append((group, str(error)))
    if wrong and not (reading.options.skip_invalid and sound):
        lines = [f"{title(group)}: {why}." for group, why in wrong[:_MOST_PROBLEMS]]
        end = ["With --skip-invalid, wrong groups are listed and left out."] * bool(sound)
        count = counted(len(wrong), "wrong group")
        atoms = ", with atoms counted from 0" if any(group_of(g[0])[0] for g, _ in wrong) else ""
        raise InputError("\n  ".join([f"{source.path} has {count}{atoms}:", *lines, *end]))
    for group, why in wrong:
        reading.skipped += [Skipped(f"{frame.id} of {title(group)}", why) for frame in group]
        reading.notice("records-skipped", case="group", per=title(group), why=why)
    _tell_of_dihedrals(choices, reading, held)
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


def _dihedrals(scan: list[Conformer], given: Dihedrals, held: bool) -> Choice:
    """Return a scan's dihedrals. They may stay unknown, unless they are to be `held`."""
    if len({frame.start.numbers.tobytes() for frame in scan}) > 1:
        raise RecordError("its frames have their atoms in different orders; write them in one")
    try:
        choice = choose_dihedrals(scan, given)
    except UnsettledError as error:
        if held:
            raise
        return Choice((), notices=[notice("dihedral-chosen", case="none", why=str(error))])
    if held and holding_order(choice.dihedrals) is None:
        raise RecordError(
            f"{quoted(choice.dihedrals)} cannot be held together, as the ends of each are atoms "
            "of another; give fewer with --dihedral, or use --task energies"
        )
    return choice


def _with_dihedrals(scan: list[Conformer], choice: Choice) -> list[Conformer]:
    """Return a scan's frames with their dihedrals, and the kind of the first one's bond."""
    keys: dict[str, KeyValue] = {}
    if choice.dihedrals:
        keys = {"dihedral": written(choice.dihedrals), "bond": choice.bond}
        name, stated = group_of(scan[0])[1], dihedrals_of(scan[0])
        if stated:  # it may have been named by what it stated
            keys["scan"] = name.replace(
                f" {hyphenated(stated)}", f" {hyphenated(choice.dihedrals)}"
            )
    return [
        replace(frame, keys={k: v for k, v in frame.keys.items() if k != "dihedral"} | keys)
        for frame in scan
    ]


def _tell_of_dihedrals(choices: dict[str, Choice], reading: ReadingState, held: bool) -> None:
    """Tell each kind of guess or correction once, with its first two scans in full."""
    told: dict[tuple[str, bool], list[Notice]] = defaultdict(list)
    for name, choice in choices.items():
        for each in choice.notices:
            told[each.values["case"], each.is_warning].append(each.of(name[0].upper() + name[1:]))
    for (topic, is_doubt), alike in told.items():
        code = "dihedral-in-doubt" if held and is_doubt else "dihedral-chosen"
        case, scans = "many" if alike[2:] else "few", " ".join(alike[:2])
        reading.notice(code, case=case, per=topic, scans=scans, more=len(alike[2:]))


def _review(
    groups: list[list[Conformer]], source: Source, reading: ReadingState, *, are_starts: bool
) -> None:
    """Name groups of a single frame, and groups whose energies suggest a wrong unit or zero."""
    alone = [title(group) for group in groups if len(group) == 1]
    if len(alone) == len(groups):
        raise InputError(
            f"Each group of {source.name} has only one frame ({first_few(alone)}), so there are no "
            "relative energies. Give several conformers of each molecule, or a scan; frames that "
            "differ in their bonds need a shared `molecule`."
        )
    if alone:
        reading.notice("group-of-one", groups=alone)
    if mixed := [title(group) for group in groups if _has_several_zeros(group)]:
        reading.notice("grouping-in-doubt", case="zeros", groups=mixed)
    spans = {
        title(group): np.ptp([cast(float, frame.energy) for frame in group]) / KCAL_PER_MOL
        for group in groups
    }
    if wide := [title for title, span in spans.items() if span > _WIDEST_KCAL]:
        reading.notice("energy-span", case="wide", limit=_WIDEST_KCAL, groups=wide)
    elif max(spans.values()) < _NARROWEST_KCAL and not are_starts:
        reading.notice("energy-span", case="narrow", limit=_NARROWEST_KCAL)


def _has_several_zeros(group: Sequence[Conformer]) -> bool:
    """Return whether frames that are no symmetry copies of each other have an energy of 0."""
    shapes = [np.sort(pdist(frame.start.positions)) for frame in group if frame.energy == 0]
    return any(abs(shape - shapes[0]).max() > _SAME_DISTANCE for shape in shapes[1:])


def _warn_of_limit(frames: Sequence[Conformer], source: Source, reading: ReadingState) -> None:
    """Warn if a record after those that were read may belong to one of their groups."""

    def key(keys: dict[str, KeyValue], numbers: np.ndarray) -> tuple[str, ...]:
        named = sorted(name for name in keys if name.lower() in ("molecule", "scan"))
        return formula(numbers), *(str(keys[name]) for name in named)

    kept = {key(dict(frame.keys), frame.start.numbers): frame for frame in frames}
    done = len(frames) + len(reading.skipped)
    with contextlib.suppress(InputError):  # damage beyond the limit stops no run
        for record in itertools.islice(source.records(reading.anew()), done, done + _LOOK_AHEAD):
            if record.numbers is not None and (
                frame := kept.get(key(record.keys(), record.numbers))
            ):
                reading.notice("limit-cuts-group", case="frames", id=frame.id)
                return
