"""The molecules that a benchmark is made of. Energies are in eV and lengths in Å."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal, Union

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
if sys.version_info >= (3, 10):
    KeyValue = str | int | float | bool
else:  # in a plug-in's own interpreter
    KeyValue = Union[str, int, float, bool]


@dataclass(frozen=True, eq=False)
class Geometry:
    """All that an engine needs to know of one molecule."""

    numbers: Ints  # (atoms,)
    positions: Floats  # (atoms, 3)
    charge: int = 0
    multiplicity: int = 1
    mapped_smiles: str | None = None  # bond orders; see `optbench.chem.molecule`
    bond_problem: str | None = None  # why `mapped_smiles` is None

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def species(self) -> tuple[object, ...]:
        """Everything but the positions: equal for two geometries of one molecule."""
        return (self.numbers.tobytes(), self.charge, self.multiplicity, self.mapped_smiles)

    def moved_to(self, positions: Floats) -> Geometry:
        """Return the same molecule at other positions."""
        moved = object.__new__(type(self))  # as `dataclasses.replace` would, in a third of the time
        vars(moved).update(vars(self), positions=np.array(positions, dtype=np.float64))
        return moved


@dataclass(frozen=True, eq=False)
class Conformer:
    """A start s0 and its references. Energies are totals at the set's level, never formation."""

    id: str
    molecule: str  # shared by the conformers of one molecule
    start: Geometry
    smiles: str | None = None
    energy: float | None = None  # E0
    forces: Floats | None = None  # at s0
    optimal_energy: float | None = None  # E_opt
    optimal_positions: Floats | None = None  # s_opt
    keys: Mapping[str, KeyValue] = field(default_factory=dict)  # such as the split
    is_minimum: bool = False  # s0 is its own s_opt, and E0 its E_opt
    # What makes s_opt another molecule than s0. No figure is taken against such a reference.
    reference_changed: Literal["bonds", "stereochemistry"] | None = None


def implied_task(conformers: Iterable[Conformer]) -> str:
    """Return the main task of a run that names none, as those before store version 4 do."""
    return "minima" if any(conformer.is_minimum for conformer in conformers) else "relaxation"


@dataclass(frozen=True)
class SetInfo:
    """What a set is, apart from its conformers."""

    name: str
    sha256: str  # of the content of its files, whatever they are called
    level: str  # as `optbench.levels.find_level` spells it
    engine: str | None = None  # what made the references: psi4, pyscf or xtb
    # Nothing states a level, and there are no energies to tie it to one.
    level_assumed: bool = False


@dataclass(frozen=True)
class Skipped:
    """A record that could not be read, and was left out on request."""

    place: str  # such as "record 3 at line 40 (aspirin)"
    reason: str


@dataclass(frozen=True, eq=False)
class ConformerSet:
    """Conformers with distinct ids, in the order of their file."""

    info: SetInfo
    conformers: tuple[Conformer, ...]
    notes: tuple[str, ...] = ()  # what the user should hear about how it was read
    skipped: tuple[Skipped, ...] = ()
    # What qualifies every figure computed on it. A run stores these, and every output shows them.
    warnings: tuple[str, ...] = ()
