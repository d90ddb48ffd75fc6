"""The named values that put a frame in a group: `molecule`, `scan` and `dihedral`.

Programs state a scan in their own ways. Each of those is rewritten here as these keys.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from optbench.conformer import Conformer
from optbench.datasets.file_record import number
from optbench.errors import InputError, RecordError, shown

if TYPE_CHECKING:
    from optbench.datasets.file_record import FileRecord

Dihedral = tuple[int, ...]  # four atoms, counted from 0
Dihedrals = tuple[Dihedral, ...]

TORSIONNET_ATOMS = "torsion_atoms_fragment"  # TorsionNet's tag, which counts from 1
_OTHER_ATOM_KEYS = ("dihedrals", "dihedral_atoms", "torsion", "torsion_atoms", "torsion_indices")
_ANGLE_KEYS = ("dihedral_angle", "torsion_angle", "torsion", "scan_angle", "angle")
_NUMBER = r"[-+]?[0-9]{1,6}(?:\.[0-9]*)?"
# geomeTRIC: "Scan Cycle 1/11 ; Dihedral 2-4-1-5 = 130.00, Distance 1-2 = 1.40 ; Iteration 5 ..."
_GEOMETRIC = re.compile(rf"\b([A-Z][A-Za-z-]+) ([0-9]{{1,6}}(?:-[0-9]{{1,6}})*) = ({_NUMBER})")
# torsiondrive: "Dihedral (-120, 30) Energy -14.55"
_TORSIONDRIVE = re.compile(rf"\bdihedral [(\[]((?: ?{_NUMBER},?){{1,9}}+)[)\]]", re.I)
_STEP = re.compile(r"\bScan (?:Cycle|Step) +([0-9]{1,6})\b")  # geomeTRIC's and ORCA's


def spell_group_keys(record: FileRecord) -> None:
    """Give a record's group keys their one spelling, as text."""
    for key in ("molecule", "scan"):
        if (name := record.take(key)) is not None:
            record.values[key] = " ".join(str(name).split())
    if record.numbers is None:
        return
    size, values = len(record.numbers), record.values
    stated = record.take("dihedral", "dihedral_indices")
    with contextlib.suppress(RecordError):  # one number is the angle, and not the atoms
        values["dihedral_angle"], stated = number(stated, "dihedral"), None
    from_comment = _read_comment(record)
    dihedrals = from_comment if stated is None else parse_dihedrals(stated, size)
    for key, value in values.items():
        if not dihedrals and key.lower() == TORSIONNET_ATOMS:
            dihedrals = parse_dihedrals(value, size)
            dihedrals = shifted(dihedrals, -1) if min(map(min, dihedrals)) else dihedrals
        elif not dihedrals and key.lower() in _OTHER_ATOM_KEYS:
            with contextlib.suppress(RecordError):  # such as torsion=anti
                dihedrals = parse_dihedrals(value, size)
    if dihedrals:
        values["dihedral"] = written(dihedrals)


def _read_comment(record: FileRecord) -> Dihedrals:
    """Keep what a scan program's comment says of a frame, and return the dihedrals it names."""
    comment, values = record.comment[:2000], record.values
    dihedrals: list[Dihedral] = []
    angles, others = [], []
    if step := _STEP.search(comment):
        values["scan_step"] = int(step[1])
    for kind, atoms, value in _GEOMETRIC.findall(comment) if step else ():
        values.pop(atoms, None)  # which looked like a key=value pair
        if kind in ("Dihedral", "Out-of-Plane"):
            assert record.numbers is not None
            dihedrals += shifted(parse_dihedrals(atoms, len(record.numbers)), -1)
            angles.append(value)
        else:
            others.append(f"{kind} {atoms}")
    if grid_point := _TORSIONDRIVE.search(comment):
        angles = re.findall(_NUMBER, grid_point[1])
    if step or grid_point:
        record.free_text = ""
    if angles:
        values["dihedral_angle"] = float(angles[0]) if len(angles) == 1 else "; ".join(angles)
    if others:
        values["other_constraints"] = ", ".join(others)
    return tuple(dihedrals)


def parse_dihedrals(value: object, size: int | None = None) -> Dihedrals:
    """Return the dihedrals that a list or a text names, in a molecule of `size` atoms.

    The number `size` itself is allowed, as the atoms may turn out to be counted from 1.
    """
    text = str(value.tolist() if isinstance(value, np.ndarray) else value)
    words = [word for word in re.split(r"[][()\s,;]+|(?<=\d)[-–]", text) if word]
    atoms = [int(float(word)) for word in words if re.fullmatch(r"[0-9]{1,6}(\.0*)?", word)]
    dihedrals = [tuple(atoms[first : first + 4]) for first in range(0, len(atoms), 4)]
    is_sound = atoms and len(atoms) == len(words) and all(len(set(d)) == 4 for d in dihedrals)
    if not is_sound or (size is not None and max(atoms) - (min(atoms) > 0) >= size):
        span = "counted from 0" if size is None else f"from 0 to {size - 1}"
        raise RecordError(
            f"its dihedral is {shown(text)}, and must be four different atoms {span}, as in "
            'dihedral="0 1 2 3"'
        )
    return tuple({either_way(each): each for each in dihedrals}.values())


def given_dihedrals(value: str | Sequence[Any]) -> Dihedrals:
    """Return the dihedrals of --dihedral: one text or list of four atoms, or several."""
    try:
        parts = [value] if isinstance(value, str) else list(value)
        is_flat = all(np.ndim(part) == 0 and not isinstance(part, str) for part in parts)
        texts = [" ".join(map(str, parts))] if is_flat and parts else parts
        return tuple({either_way(d): d for text in texts for d in parse_dihedrals(text)}.values())
    except (RecordError, TypeError):
        raise InputError(
            f'--dihedral takes four different atoms, counted from 0, as in --dihedral "0 1 2 3", '
            f"and not {shown(str(value))}."
        ) from None


def either_way(dihedral: Dihedral) -> Dihedral:
    """Return the same atoms for a dihedral and its reverse, which have one value."""
    return min(dihedral, dihedral[::-1])


def wrapped(degrees: np.ndarray) -> np.ndarray:
    """Return differences of angles the short way round, from -180° to 180°."""
    return (degrees + 180) % 360 - 180


def shifted(dihedrals: Iterable[Dihedral], by: int) -> Dihedrals:
    """Return dihedrals with a number added to each atom's."""
    return tuple(tuple(atom + by for atom in each) for each in dihedrals)


def holding_order(dihedrals: Dihedrals) -> Dihedrals | None:
    """Order and orient dihedrals so that the last atom of each is in no earlier one, if possible.

    Each can then be set by moving its last atom, without upsetting those that are set already.
    """
    if not dihedrals:
        return ()
    for last in reversed(dihedrals):
        others = tuple(each for each in dihedrals if each != last)
        for way in (last, last[::-1]):
            if not any(way[3] in each for each in others):
                earlier = holding_order(others)
                return None if earlier is None else (*earlier, way)
    return None


def written(dihedrals: Iterable[Dihedral]) -> str:
    """Return dihedrals as a conformer's key holds them, as in "0 1 2 3; 1 2 3 11"."""
    return "; ".join(" ".join(map(str, each)) for each in dihedrals)


def dihedrals_of(conformer: Conformer) -> Dihedrals:
    """Return the dihedrals of a frame that was read as one of a scan, as far as they are known."""
    text = str(conformer.keys.get("dihedral", ""))
    return tuple(tuple(map(int, each.split())) for each in text.split(";") if each)


def stated_angles(frames: Sequence[Conformer]) -> np.ndarray | None:
    """Return the angles (frames, dihedrals) in degrees, if every frame states as many."""
    for name in _ANGLE_KEYS:
        key = next((key for key in frames[0].keys if key.lower() == name), None)
        with contextlib.suppress(KeyError, RecordError, ValueError):
            texts = (str(frame.keys[key or name]).split(";") for frame in frames)
            return np.array([[number(text.strip(" °"), name) for text in own] for own in texts])
    return None


def group_of(conformer: Conformer) -> tuple[bool, str]:
    """Return whether a frame belongs to a scan, and the name of that scan or of its molecule."""
    scan = conformer.keys.get("scan")
    return (False, conformer.molecule) if scan is None else (True, str(scan))
