"""The base class that gives another library's optimizer the interface of ASE's."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from optbench.conformer import Floats


def largest_force(forces: Floats) -> float:
    """Return the length of the largest force on an atom, which ASE compares with `fmax`."""
    return float(np.linalg.norm(forces, axis=1).max())


class OptimizerAdapter(ABC):
    """Takes a library's steps, and stops by ASE's rule instead of the library's own.

    Each step costs one force call, so `--fmax` and `--steps` mean the same for every optimizer.
    """

    def __init__(self, atoms: Any, logfile: None = None) -> None:
        self.atoms = atoms
        self._observers: list[Callable[[], None]] = []

    @abstractmethod
    def next_positions(self, positions: Floats, energy: float, forces: Floats) -> Floats | None:
        """Return the next positions from the latest frame, or None if no step can be taken."""

    def attach(self, observer: Callable[[], None]) -> None:
        """Have a function called at the start and after each step."""
        self._observers.append(observer)

    def run(self, fmax: float, steps: int) -> bool:
        """Take up to `steps` steps, and return whether every force fell below `fmax`."""
        atoms = self.atoms
        for step in range(steps + 1):
            forces = atoms.get_forces()
            for observer in self._observers:
                observer()
            if largest_force(forces) < fmax:
                return True
            if step == steps or len(atoms) == 1:
                break
            following = self.next_positions(
                atoms.get_positions(), atoms.get_potential_energy(), forces
            )
            if following is None:
                break
            atoms.set_positions(following)
        return False
