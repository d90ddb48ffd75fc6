"""The dihedrals that a scan holds: those that were stated, checked against its frames.

A file whose frames fit its atoms counted from 1 is read that way, with a warning. A statement is
refused if the frames scan another dihedral or a second one. Where nothing is stated and no dihedral
lies on a grid, as in a restrained scan, the guess is the heaviest atoms about the bond that turns
three times as far as any other.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

from optbench.chem.kinds import TermNames
from optbench.conformer import Conformer
from optbench.datasets.group_keys import (
    TORSIONNET_ATOMS,
    Dihedral,
    Dihedrals,
    dihedrals_of,
    either_way,
    shifted,
    stated_angles,
    written,
)
from optbench.datasets.scans import LEAST_TURN, Found, ScanFrames
from optbench.errors import RecordError
from optbench.notices import Notice, notice

_STILL = 1.0  # degrees, within which a dihedral does not vary


class UnsettledError(RecordError):
    """The frames do not show which dihedral was scanned, or contradict the stated dihedral."""


@dataclass
class Choice:
    """A scan's dihedrals, with the notices of how they were chosen."""

    dihedrals: Dihedrals
    bond: str = ""  # the kind of the first dihedral's bond
    notices: list[Notice] = field(default_factory=list)

    @property
    def doubts(self) -> list[Notice]:
        """The notices that are warnings if the dihedrals are held."""
        return [each for each in self.notices if each.is_warning]

    def doubt(self, case: str, other: Sequence[Dihedral] = (), **values: object) -> None:
        """Add a doubt about these dihedrals, which may name `other` ones."""
        values |= {"held": quoted(self.dihedrals), "other": quoted(other)}
        self.notices.append(notice("dihedral-in-doubt", case=case, **values))


def quoted(dihedrals: Sequence[Dihedral]) -> str:
    """Return dihedrals as a message shows them."""
    return " and ".join(f'"{written([each])}"' for each in dihedrals)


def _as_flags(dihedrals: Sequence[Dihedral]) -> str:
    return " ".join(f"--dihedral {quoted([each])}" for each in dihedrals)


def choose_dihedrals(scan: Sequence[Conformer], given: Dihedrals) -> Choice:
    """Return the dihedrals that the frames state, or else those `given`, or else those they show.

    Raise a `RecordError` if a statement is wrong, or the frames do not settle the matter.
    """
    claims = {frozenset(map(either_way, own)): own for own in map(dihedrals_of, scan) if own}
    if len(claims) > 1:
        both = ", against ".join(map(quoted, list(claims.values())[:2]))
        raise RecordError(f"its frames state different dihedrals, {both}; give each its own `scan`")
    check, stated = _Check(scan), next(iter(claims.values()), ())
    try:
        choice = check.stated(stated) if stated else None
    except RecordError:
        if not given:
            raise
        choice = None
    if given and (choice is None or choice.doubts):
        choice = check.given(given)
        if stated and stated != given:
            choice.notices.append(notice("dihedral-chosen", case="replaced", other=quoted(stated)))
    choice = choice or check.guessed()
    if given and {*map(either_way, given)} != {*map(either_way, choice.dihedrals)}:
        choice.doubt("flag-unused")
    choice.dihedrals = check.varying_first(choice.dihedrals)
    check.doubt_what_is_not_held(choice, is_confirmed=bool(given or claims))
    choice.bond = check.kind_of_bond(choice.dihedrals[0])
    return choice


class _Check:
    """Checks dihedrals against the geometries of a scan's frames."""

    def __init__(self, scan: Sequence[Conformer]) -> None:
        self._scan, self._angles = scan, stated_angles(scan)
        self._frames = ScanFrames([frame.start for frame in scan])
        self._found = self._frames.find(self._angles)

    def guessed(self) -> Choice:
        """Return the dihedrals that the frames show."""
        if self._found is None:
            raise UnsettledError(
                "it states no dihedral, and its frames do not plainly scan one; give its four "
                'atoms, counted from 0, as in --dihedral "0 1 2 3" or the key dihedral="0 1 2 3"'
            )
        choice, atoms = Choice(self._found.dihedrals), quoted(self._found.dihedrals)
        if self._found.is_sure:
            choice.notices.append(notice("dihedral-chosen", case="found", held=atoms))
        else:
            choice.doubt("guessed")
        return choice

    def stated(self, dihedrals: Dihedrals) -> Choice:
        """Return a file's dihedrals, renumbered if the frames show that they count otherwise."""
        is_torsionnet = any(key.lower() == TORSIONNET_ATOMS for key in self._scan[0].keys)
        try:
            choice = self._checked(dihedrals)
        except RecordError:
            if not (other := self._renumbered(dihedrals, (-1, 1) if is_torsionnet else (-1,))):
                raise
            choice = self._checked(other)
            choice.doubt("renumbered", dihedrals, first=int(other < dihedrals))
        if more := self._frames.further(choice.dihedrals):
            raise UnsettledError(
                f"{quoted(more)} lies on a grid too, besides its dihedral "
                f"{quoted(choice.dihedrals)}; to hold them all, give "
                f"{_as_flags([*choice.dihedrals, *more])}"
            )
        if choice.dihedrals == dihedrals and (other := self._rival(dihedrals, 1 / 2)):
            if self._rival(dihedrals, 1):
                raise UnsettledError(
                    f"its frames fit {quoted(other)} as well as {quoted(dihedrals)}, so its file "
                    "may count atoms from 1; name the right one with --dihedral"
                )
            choice.doubt("rival", other)
        return choice

    def given(self, dihedrals: Dihedrals) -> Choice:
        """Return the dihedrals of --dihedral, unless the frames rule them out."""
        try:
            choice = self._checked(dihedrals)
        except RecordError as error:
            other = self._renumbered(dihedrals, (-1,))
            fix = f"--dihedral counts atoms from 0, so give {_as_flags(other)}" if other else None
            raise RecordError(f"{error}; {fix or 'correct --dihedral'}") from None
        if more := self._frames.further(dihedrals):
            choice.doubt("second", more)
        elif other := self._rival(dihedrals, 1):
            choice.doubt("rival-turns-further", other)
        return choice

    def _checked(self, dihedrals: Dihedrals) -> Choice:
        """Return dihedrals as they stand, or raise a `RecordError` if they are not the scanned."""
        frames, found, choice = self._frames, self._found, Choice(dihedrals)
        for each in dihedrals:
            self._check_shape(each)
        if len(self._scan) < 2:
            return choice
        turn = max(frames.spacing(each).turn for each in dihedrals)
        axes = [frames.axis(each) for each in dihedrals]
        is_found = found and any(frames.axis(each) in axes for each in found.dihedrals)
        if any(self._is_driven(each) for each in dihedrals) and turn > _STILL:
            return choice
        if found and is_found:
            if found.is_sure:
                choice.doubt("other-ends", found.dihedrals)
        elif turn < _STILL or (found and (found.is_sure or turn < LEAST_TURN)):
            raise UnsettledError(
                f"its dihedral {quoted(dihedrals)} is not the scanned one: it varies by "
                f"{turn:.0f}°"
                + (f", and its frames scan {quoted(found.dihedrals)}" if found else "")
            )
        elif found:
            choice.doubt("turns-less", found.dihedrals)
        elif turn < LEAST_TURN:
            choice.doubt("hardly-turns", turn=turn)
        return choice

    def _is_driven(self, dihedral: Dihedral) -> bool:
        """Return whether a dihedral's own values show that it was scanned."""
        spacing, found = self._frames.spacing(dihedral), self._found
        if self._has_stated_angles(dihedral):
            return spacing.turn > _STILL
        if spacing.is_exact or not spacing.is_on_grid():
            return spacing.is_exact
        # A dihedral that follows the scanned one closely lies near a grid too.
        others = [self._frames.spacing(each) for each in (found.dihedrals if found else ())]
        has_angles = found is not None and found.is_sure and self._angles is not None
        return not has_angles and all(
            not other.is_exact and other.turn < 2 * spacing.turn for other in others
        )

    def _check_shape(self, dihedral: Dihedral) -> None:
        frames, atoms = self._frames, quoted([dihedral])
        if min(dihedral) < 0 or max(dihedral) >= len(frames.numbers):
            raise RecordError(
                f"its dihedral {atoms} is not among its atoms, 0 to {len(frames.numbers) - 1}"
            )
        # A program may constrain any four atoms, but only the frames can show that it did.
        is_alone = frames.spacing(dihedral).is_exact and not (self._found and self._found.is_sure)
        if frames.axis(dihedral) is None and not (is_alone or self._has_stated_angles(dihedral)):
            a, b = next(pair for pair in itertools.pairwise(dihedral) if not frames.is_bond(pair))
            raise RecordError(
                f"its dihedral {atoms} is not bonded: there is no bond between atoms "
                f"{a} ({frames.symbol(a)}) and {b} ({frames.symbol(b)})"
            )
        if frames.is_straight(dihedral):
            raise RecordError(
                f"three atoms of its dihedral {atoms} lie on a line, so it has no value; across a "
                "triple bond, name the two ends of the line and an atom beyond each"
            )

    def _renumbered(self, dihedrals: Dihedrals, shifts: Sequence[int]) -> Dihedrals | None:
        """Return the dihedrals with their atoms counted otherwise, if the frames scan those."""
        for other in (shifted(dihedrals, by) for by in shifts):
            try:
                if not self._checked(other).doubts and self._is_shown(other):
                    return other
            except RecordError:
                continue
        return None

    def _is_shown(self, dihedrals: Dihedrals) -> bool:
        axes = map(self._frames.axis, (self._found or Found((), False)).dihedrals)
        return any(map(self._is_driven, dihedrals)) or self._frames.axis(dihedrals[0]) in axes

    def _rival(self, dihedrals: Dihedrals, share: float) -> Dihedrals | None:
        """Return the dihedrals as if counted from 1, if those turn over `share` times as far."""
        spacing, other = self._frames.spacing, shifted(dihedrals, -1)
        if any(spacing(each).is_driven or self._has_stated_angles(each) for each in dihedrals):
            return None
        try:
            self._checked(other)
        except RecordError:
            return None
        ours, theirs = spacing(dihedrals[0]), spacing(other[0])
        is_as_even = theirs.is_on_grid() or not ours.is_on_grid()
        return other if is_as_even and theirs.steady_turn > share * ours.steady_turn else None

    def _has_stated_angles(self, dihedral: Dihedral) -> bool:
        columns = () if self._angles is None else self._angles.T
        return any(self._frames.miss(dihedral, column) < _STILL for column in columns)

    def varying_first(self, dihedrals: Dihedrals) -> Dihedrals:
        """Return dihedrals with any that are frozen at one value last."""
        return tuple(sorted(dihedrals, key=lambda each: self._frames.spacing(each).turn < _STILL))

    def kind_of_bond(self, dihedral: Dihedral) -> str:
        """Return the name of what a dihedral turns about, such as "amide C–N" or "improper N"."""
        frames = self._frames
        axis = sorted(frames.axis(dihedral) or dihedral[1:3])
        if len(axis) == 1:
            return f"improper {frames.symbol(axis[0])}"
        if not frames.is_bond((axis[0], axis[1])):
            return "···".join(sorted(map(frames.symbol, axis)))
        return TermNames(self._scan[0].start).of(dihedral)

    def doubt_what_is_not_held(self, choice: Choice, *, is_confirmed: bool) -> None:
        """Add a doubt for each coordinate that the scan's program held, and optbench would not.

        Raise `UnsettledError` if the frames are no scan of these dihedrals alone.
        """
        dihedrals = choice.dihedrals
        if not self._frames.further(dihedrals) and (other := self._frames.turning_alone(dihedrals)):
            raise UnsettledError(
                f"in some of its frames {quoted([other])} turns while {quoted(dihedrals)} rests; "
                "give each scan its own `scan`, or hold them all with "
                f"{_as_flags([*dihedrals, other])}"
            )
        if others := self._scan[0].keys.get("other_constraints"):
            choice.doubt("constraints", constraints=others)
        elif atoms := self._frames.other_coordinate(dihedrals):
            kind = "bond" if len(atoms) == 2 else "angle"
            if not (is_confirmed or (self._found and self._found.is_sure)):
                raise UnsettledError(
                    f"its {kind} {quoted([atoms])} lies on a grid, and only dihedrals can be held; "
                    "use --task energies"
                )
            choice.doubt("coordinate", [atoms], kind=kind)
        if self._angles is not None and self._angles.shape[1] > len(dihedrals):
            choice.doubt("angles", n=self._angles.shape[1])
