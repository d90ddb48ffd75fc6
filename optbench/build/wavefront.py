"""The jobs that relax a scan's frames.

A new scan is made by wavefront propagation (Qiu et al., J. Chem. Phys. 152, 244116, 2020): whenever
a frame gets lower, both of its neighbours are relaxed again from it. Each of those relaxations
begins on the corrected guide, and costs no gradient if it leads to a minimum that is known already.
Where the molecule's symmetry allows, each minimum gives its mirror image at the opposite angle.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from optbench.chem import internal
from optbench.chem.connectivity import bonds_changed, connectivity
from optbench.chem.rmsd import superposed
from optbench.chem.stereo import mirror_order, stereo_changed
from optbench.conformer import Floats, Geometry
from optbench.datasets.group_keys import Dihedral, Dihedrals
from optbench.geomopt.evaluations import Evaluation, Recipe
from optbench.geomopt.guided import GuideError
from optbench.geomopt.held import HeldMinimum, HeldRelaxer
from optbench.geomopt.replay import OptimizationError, Work
from optbench.units import HARTREE, KCAL_PER_MOL
from optbench.workers.worker import engine_for

_LOWER = 1e-5 * HARTREE  # a frame that falls by less is not replaced, as in torsiondrive
_HOPELESS = 0.5 * KCAL_PER_MOL  # a relaxation that will end this far above the frame is dropped
_SAME_PLACE = 0.1  # Å: two geometries are one minimum if no atom differs by more


@dataclass(frozen=True)
class Lost:
    """Why a relaxation gave no frame."""

    finding: str  # "failed", "bonds_changed" or "stereo_changed"
    reason: str = ""


@dataclass(frozen=True, eq=False)
class ScanResult:
    """The frames of a scan and its lost relaxations, by their places in the scan.

    A place has both if a relaxation from another neighbour succeeded.
    """

    frames: dict[int, HeldMinimum]
    lost: dict[int, Lost]
    gradients: int


class _Trial(NamedTuple):
    """A relaxation to try at one place, from the geometry and Hessian of another."""

    place: int
    direction: int  # in which the front moves
    positions: Floats
    origin: HeldMinimum | None = None  # the neighbouring frame, unless it is a start of the scan
    hessian: Floats | None = None


def grid(count: int) -> list[float]:
    """Return the angles of a scan of `count` frames in degrees, from above -180 up to 180."""
    return [round(360 * (place - (count - 1) // 2) / count, 9) for place in range(count)]


def propagate(
    starts: Sequence[Geometry],
    dihedral: Dihedral,
    count: int,
    recipe: Recipe,
    earlier: Sequence[Evaluation],
) -> Iterator[Evaluation | ScanResult | None]:
    """Yield each gradient that follows the `earlier` ones, and last a scan of `count` frames."""
    molecule, angles = starts[0], np.radians(grid(count))
    relaxer = HeldRelaxer(molecule, [dihedral], recipe, engine_for, earlier)
    rotor = _Rotor(molecule, dihedral)
    frames: dict[int, HeldMinimum] = {}
    lost: dict[int, Lost] = {}
    minima: dict[int, list[HeldMinimum]] = defaultdict(list)  # all that were found at each place

    def known(place: int, positions: Floats) -> HeldMinimum | None:
        return next((each for each in minima[place] if rotor.fits(each.positions, positions)), None)

    trials = [
        _Trial(int(abs(internal.wrapped(angles - rotor.angle(at))).argmin()), 1, at)
        for at in (start.positions for start in reversed(starts))
    ]
    tried = set()
    while trials:
        place, direction, positions, origin, relaxer.hessian = trials.pop()
        if origin and origin is not frames[(place - direction) % count]:
            continue  # a lower frame has taken its place, and has trials of its own
        lowest = frames[place].energy if place in frames else math.inf
        work = relaxer.relax(
            rotor.turned_to(positions, angles[place]),
            f"frame {place}",
            functools.partial(known, place),
            lowest + _HOPELESS,
        )
        end = yield from _checked(work, molecule, (dihedral,))
        tried.add(place)
        opposite = int(abs(internal.wrapped(angles + angles[place])).argmin())
        if isinstance(end, Lost):
            lost[place] = end
            if rotor.mirror is not None:
                lost[opposite] = end
            # The front passes over a gap, so that one bad angle does not end it.
            if (beyond := (place + direction) % count) not in tried:
                trials.append(_Trial(beyond, direction, positions))
        elif end is not None and end not in minima[place]:
            minima[place].append(end)
            if end.energy < lowest - _LOWER:
                frames[place] = end
                for way in (-direction, direction):  # the last goes first, and keeps the orbitals
                    trials.append(
                        _Trial((place + way) % count, way, end.positions, end, relaxer.hessian)
                    )
            if image := rotor.mirrored(end):  # its trials would only mirror those of `end`
                minima[opposite].append(image)
                relaxer.learn(image.positions, image.energy, image.forces)
                if frames.get(place) is end and opposite != place:
                    frames[opposite] = image
    yield ScanResult(frames, lost, relaxer.n_gradients)


def relax_frames(
    frames: Sequence[Geometry], dihedrals: Dihedrals, recipe: Recipe, earlier: Sequence[Evaluation]
) -> Iterator[Evaluation | ScanResult | None]:
    """Yield each gradient that follows the `earlier` ones, and last the relaxed frames."""
    relaxer = HeldRelaxer(frames[0], dihedrals, recipe, engine_for, earlier)
    relaxed, lost = {}, {}
    for place, frame in enumerate(frames):
        end = yield from _checked(
            relaxer.relax(frame.positions, f"frame {place}"), frame, dihedrals
        )
        if isinstance(end, Lost):
            lost[place] = end
        elif end is not None:
            relaxed[place] = end
    yield ScanResult(relaxed, lost, relaxer.n_gradients)


def _checked(
    work: Work[HeldMinimum | None], start: Geometry, dihedrals: Dihedrals
) -> Work[HeldMinimum | Lost | None]:
    """Return the end of a relaxation, unless it fails or ends as another molecule."""
    try:
        end = yield from work
    except OptimizationError as error:
        return Lost("failed", str(error))
    except GuideError as error:
        return Lost("failed", f"GFN2-xTB, which guides the steps, fails: {error}")
    if end and bonds_changed(start, end.positions):
        return Lost("bonds_changed")
    if end and stereo_changed(start, end.positions, dihedrals):
        return Lost("stereo_changed")
    return end


class _Rotor:
    """A dihedral about a bond that is in no ring."""

    def __init__(self, molecule: Geometry, dihedral: Dihedral) -> None:
        self._numbers, self._atoms = molecule.numbers, np.array(dihedral)
        self._bonded = connectivity(molecule)
        _, b, c, _ = dihedral
        cut = self._bonded.copy()
        cut[b, c] = cut[c, b] = False
        parts = connected_components(cut)[1]
        self._turning = parts == parts[c]
        self.mirror = mirror_order(molecule, dihedral)

    def angle(self, positions: Floats) -> float:
        """Return the dihedral in radians."""
        return float(internal.torsions(positions, self._atoms[None])[0][0])

    def turned_to(self, positions: Floats, angle: float) -> Floats:
        """Return the positions with one side of the bond turned rigidly, to give this dihedral."""
        b, c = positions[self._atoms[1:3]]
        turn = Rotation.from_rotvec(
            (c - b) / np.linalg.norm(c - b) * (angle - self.angle(positions))
        )
        turned = positions.copy()
        turned[self._turning] = c + turn.apply(positions[self._turning] - c)
        return superposed(turned, positions)

    def mirrored(self, minimum: HeldMinimum) -> HeldMinimum | None:
        """Return a minimum's mirror image, if that is a frame of the same scan."""
        if self.mirror is None:
            return None
        a, b, c = minimum.positions[self._atoms[:3]]
        normal = np.cross(a - b, c - b)
        reflection = np.eye(3) - 2 * np.outer(normal, normal) / (normal @ normal)
        positions = b + (minimum.positions[self.mirror] - b) @ reflection
        return replace(
            minimum, positions=positions, forces=minimum.forces[self.mirror] @ reflection
        )

    def fits(self, minimum: Floats, positions: Floats) -> bool:
        """Return whether a minimum lies on some positions, once equivalent atoms are swapped."""
        atoms = self._atoms
        costs = cdist(positions, superposed(minimum, positions, atoms), "sqeuclidean")
        order = linear_sum_assignment(costs + 1e6 * (self._numbers[:, None] != self._numbers))[1]
        if (order[atoms] != atoms).any() or (self._bonded[order][:, order] != self._bonded).any():
            return False
        offsets = superposed(minimum[order], positions) - positions
        return bool(np.linalg.norm(offsets, axis=1).max() <= _SAME_PLACE)
