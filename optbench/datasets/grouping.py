"""Putting frames into groups, where their `molecule` and `scan` do not decide the groups.

Frames that name neither are grouped by their bonds and stereochemistry. A scan is one group even if
it turns a double bond, and two scans of one molecule are two groups.

One molecule's frames are several scans if they state different dihedrals, have different titles or
file names, number their steps from 1 again, or turn about one bond and then another.
"""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from optbench.chem.bond_orders import formula
from optbench.chem.connectivity import connectivity
from optbench.chem.matching import molecule_numbers
from optbench.chem.stereo import stereo_changed
from optbench.conformer import Conformer
from optbench.datasets.file_record import ReadingState
from optbench.datasets.group_keys import (
    Dihedrals,
    dihedrals_of,
    either_way,
    group_of,
    stated_angles,
)
from optbench.datasets.minima import molecule_names
from optbench.datasets.scans import Found, ScanFrames
from optbench.errors import shown

Frames = list[Conformer]
Item = TypeVar("Item")

_CODES = {False: "frames-regrouped", True: "grouping-in-doubt"}  # by whether it is in doubt
_FEWEST = 3  # frames in a scan that nothing but its name sets apart


@dataclass
class _Part:
    """The frames of one scan, or some conformers of one molecule."""

    frames: Frames
    is_scan: bool


def title(group: Sequence[Conformer]) -> str:
    """Return what a message calls a group."""
    is_scan, name = group_of(group[0])
    return f"{'scan' if is_scan else 'molecule'} {shown(name)[1:-1]}"


def hyphenated(dihedrals: Dihedrals) -> str:
    """Return dihedrals as they stand in the name of a scan that has none of its own."""
    return " ".join("-".join(map(str, each)) for each in dihedrals)


def grouped(
    frames: Sequence[Conformer], reading: ReadingState, *, all_scans: bool, given: Dihedrals
) -> list[Frames]:
    """Return the groups, in which each frame has its molecule's name and its scan's.

    `given` holds the dihedrals of the scans that state none.
    """
    bonds = _BondKeys()

    def kinship(frame: Conformer) -> Hashable:
        if "scan" in frame.keys:
            return frame.keys.get("molecule"), frame.keys["scan"]
        dihedrals = frozenset(map(either_way, dihedrals_of(frame)))
        return frame.keys.get("molecule") or bonds.of(frame), dihedrals

    places = {frame.id: place for place, frame in enumerate(frames)}
    parts = [
        part for kin in _split(frames, kinship) for part in _parts(kin, reading, all_scans, given)
    ]
    parts.sort(key=lambda part: places[part.frames[0].id])
    groups = _named(parts)
    _review_structures(frames, groups, bonds, reading)
    return groups


def _split(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    found = defaultdict(list)
    for item in items:
        found[key(item)].append(item)
    return list(found.values())


class _BondKeys:
    """Keys that frames share if they have the same bonds and state, in one order of atoms."""

    def __init__(self) -> None:
        self._known: dict[Hashable, Hashable] = {}

    def of(self, frame: Conformer) -> Hashable:
        start = frame.start
        key = start.species if start.mapped_smiles else frame.id
        if key not in self._known:
            self._known[key] = (*start.species[:3], connectivity(start).tobytes())
        return self._known[key]


def _own_name(frame: Conformer) -> str:
    """Return the title of a frame or the name of its file, if it has either."""
    is_derived = frame.molecule in (frame.smiles, formula(frame.start.numbers))
    return "" if is_derived else frame.molecule


def _files_of(frames: Frames) -> dict[Conformer, str]:
    """Return the file of each frame of a subfolder, where ids number the frames of their files."""
    files = {frame: frame.id.rpartition("_")[0] for frame in frames if "/" in frame.id}
    numbered = (
        frame.id == f"{files[frame]}_{number}"
        for own in _split(files, files.get)
        for number, frame in enumerate(own, 1)
    )
    return files if all(numbered) else {}


def _found_in(frames: Frames) -> Found | None:
    starts = [frame.start for frame in frames]
    if len({start.numbers.tobytes() for start in starts}) > 1:
        return None
    return ScanFrames(starts).find(stated_angles(frames))


def _parts(
    kin: Frames, reading: ReadingState, all_scans: bool, given: Dihedrals
) -> Iterator[_Part]:
    """Yield the scans among frames with the same group keys, or else the frames as conformers."""
    keys, known = kin[0].keys, dihedrals_of(kin[0]) or given
    if "scan" in keys:
        yield _Part(kin, True)
    elif all_scans or known or "scan_step" in keys or _is_plainly_a_scan(kin):
        isomers = [kin] if "molecule" in keys else _stereoisomers(kin, known)
        for scan in (scan for own in isomers for scan in _scans(own, reading, known)):
            yield _Part(scan, True)
    elif "molecule" in keys:
        yield _Part(kin, False)
    else:
        yield from (_Part([frame], False) for frame in kin)


def _is_plainly_a_scan(kin: Frames) -> bool:
    """Return whether frames lie on a grid that they state, or one that joins stereoisomers."""
    if len(kin) < _FEWEST:
        return False
    starts, has_angles = [frame.start for frame in kin], stated_angles(kin) is not None
    count = 1 if has_angles or "molecule" in kin[0].keys else len(set(molecule_numbers(starts)))
    if not (has_angles or count > 1) or not (found := _found_in(kin)):
        return False
    is_even = ScanFrames(starts).spacing(found.dihedrals[0]).is_on_grid()
    if has_angles:
        return is_even or "dihedral_angle" in kin[0].keys
    return is_even and len(_stereoisomers(kin)) < count


def _stereoisomers(frames: Frames, known: Dihedrals = ()) -> list[Frames]:
    """Split frames with the same bonds by any stereochemistry that their scan does not change."""
    numbers = dict(zip(frames, molecule_numbers(frame.start for frame in frames), strict=True))
    firsts = [own[0] for own in _split(frames, numbers.__getitem__)]
    if len(firsts) == 1:
        return [frames]
    found = _found_in(frames)
    scanned = [*known, *(found.dihedrals if found else ())]
    joined = [
        next(f.id for f in firsts if not stereo_changed(f.start, own.start.positions, scanned))
        for own in firsts
    ]
    return _split(frames, lambda frame: joined[numbers[frame]])


def _scans(frames: Frames, reading: ReadingState, known: Dihedrals) -> list[Frames]:
    """Split one molecule's frames where their names, steps or geometries show several scans."""
    restarts = itertools.accumulate(frame.keys.get("scan_step") == 1 for frame in frames)
    by_step = dict(zip(frames, restarts, strict=True))
    signs: dict[str, Callable[[Conformer], Hashable]]
    signs = {"steps": by_step.__getitem__, "names": _own_name, "files": _files_of(frames).get}
    for sign, key in signs.items():
        scans = _split(frames, key)
        if len(scans) > 1 and min(map(len, scans)) >= _FEWEST:
            found = None if len(known) > 1 or any(by_step.values()) else _found_in(frames)
            if found and len(found.dihedrals) > 1:
                return [frames]  # these are the rows of one grid
            reading.notice("scans-split", case=sign, ids=[scan[0].id for scan in scans])
            return [part for scan in scans for part in _scans(scan, reading, known)]
    starts = [frame.start for frame in frames]
    is_alike = len({start.numbers.tobytes() for start in starts}) == 1
    runs = ScanFrames(starts).runs() if is_alike and not known else []
    if runs:
        reading.notice("grouping-in-doubt", case="bonds", ids=[frames[run[0]].id for run in runs])
    return [frames[run.start : run.stop] for run in runs] or [frames]


def _named(parts: list[_Part]) -> list[Frames]:
    """Give each frame the names of its molecule and scan, and join each molecule's conformers."""
    firsts = [part.frames[0] for part in parts]
    stated = {str(first.keys["molecule"]) for first in firsts if "molecule" in first.keys}
    # A scan is of the molecule of its first frame, even if it turns a double bond.
    found = molecule_names([first for first in firsts if "molecule" not in first.keys], stated)
    scans = Counter(str(first.keys["scan"]) for first in firsts if "scan" in first.keys)
    taken: Counter[str] = Counter()
    groups: dict[tuple[str, str | None], Frames] = defaultdict(list)
    for part, first in zip(parts, firsts, strict=True):
        molecule, scan = str(first.keys.get("molecule") or next(found)), None
        if "scan" in first.keys:
            scan = str(first.keys["scan"])
            scan = scan if scans[scan] == 1 else f"{molecule} {scan}"
        elif part.is_scan:
            names = {_own_name(frame) for frame in part.frames}
            own = names.pop() if len(names) == 1 and "molecule" not in first.keys else ""
            scan = f"{own or molecule} {hyphenated(dihedrals_of(first))}".strip()
            taken[scan] += 1
            scan += f" ({count})" if (count := taken[scan] + scans[scan]) > 1 else ""
        for frame in part.frames:
            keys = {key: value for key, value in frame.keys.items() if key != "molecule"}
            keys |= {"scan": scan} if scan is not None else {}
            groups[molecule, scan].append(replace(frame, molecule=molecule, keys=keys))
    return list(groups.values())


def _review_structures(
    frames: Sequence[Conformer], groups: list[Frames], bonds: _BondKeys, reading: ReadingState
) -> None:
    """Say where grouping by structure has split frames that look alike, or merged named ones."""
    unnamed = [frame for frame in frames if not frame.keys.keys() & {"molecule", "scan"}]
    placed = {frame.id: frame for group in groups for frame in group}

    def tell_split(own: Frames, kind: Callable[[Conformer], Hashable], how: str) -> None:
        firsts = [one[0] for one in _split(own, kind)]
        ids = [one[0].id for one in _split(firsts, lambda frame: placed[frame.id].molecule)]
        if len(ids) < 2:
            return
        # Isomers that have names of their own, or other bonds, are most often meant to be apart.
        is_named_apart = len({_own_name(frame) for frame in firsts}) == len(firsts)
        is_scan, has_same_bonds = "scan" in placed[own[0].id].keys, len({*map(bonds.of, own)}) == 1
        is_doubtful = not is_named_apart and (is_scan or has_same_bonds)
        reading.notice(_CODES[is_doubtful], case="split", per=how, ids=ids)

    for own in _split(unnamed, bonds.of):
        tell_split(own, lambda frame: placed[frame.id].molecule, "stereochemistry")
    for own in _split(unnamed, lambda frame: frame.start.species[:3]):
        tell_split(own, bonds.of, "bonds")
    for own in _split(unnamed, lambda frame: group_of(placed[frame.id])):
        counts = Counter(map(_own_name, own))
        if len(counts) > 1:
            is_doubtful = min(counts.values()) > 1  # else the names are those of conformers
            group, names = title([placed[own[0].id]]), [name for name in counts if name]
            reading.notice(_CODES[is_doubtful], case="merged", group=group, names=names)
