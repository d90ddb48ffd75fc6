"""How to keep a plug-in from remembering one molecule while it relaxes the next.

ASE's `reset()` promises nothing: GFN-FF keeps its bonds through it. So each way to renew a
calculator is tried on a molecule, and then on a copy with the atoms of each element permuted. A
calculator that keeps state takes the copy for an isomer, but the copy's true forces are known.
"""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

import numpy as np
from rdkit import Chem

from optbench.chem.molecule import mapped_smiles, to_mol
from optbench.conformer import Floats, Geometry, Ints
from optbench.engines.base import Renewal, Result
from optbench.engines.guard import Wrapper
from optbench.errors import InputError

SAME_FORCES = 3e-4  # eV/Å; above float32 rounding on another processor
_CHEAP_SECONDS = 0.3  # the most that renewal as a mere precaution may add to each conformer


@dataclass(frozen=True, eq=False)
class Isolation:
    """How a calculator must be renewed between molecules, and the evidence from its trial."""

    renewal: Renewal
    forgets: bool  # `reset()` alone passed
    tolerance: float  # eV/Å by which its forces may differ from one call to the next
    twin: Geometry  # the renumbered molecule
    twin_forces: Floats | None  # after `reset()`, to set against a new process's


def forces_on(engine: Wrapper, geometry: Geometry) -> Floats | None:
    """Return the forces, or None for a failure."""
    (answer,) = engine.compute([geometry])
    return answer.forces if isinstance(answer, Result) else None


def agree(first: Floats | None, second: Floats | None, tolerance: float) -> bool:
    """Whether two sets of forces are the same, or are both missing."""
    if first is None or second is None:
        return first is second
    return first.shape == second.shape and bool(np.abs(first - second).max() <= tolerance)


def isolate(engine: Wrapper, geometry: Geometry) -> Isolation | None:
    """Find how to clear an unused engine's state. Return None if the geometry gives a failure."""
    if (first := forces_on(engine, geometry)) is None:
        return None
    before = time.perf_counter()
    forces_on(engine, geometry.moved_to(geometry.positions * 1.0001))
    again = forces_on(engine, geometry)
    usual = (time.perf_counter() - before) / 2
    tolerance = max(SAME_FORCES, 0 if again is None else 10 * float(np.abs(again - first).max()))
    twin, order = renumbered(geometry)
    found: dict[Renewal, Floats | None] = {}
    cheap: set[Renewal] = set()

    def passes(how: Renewal) -> bool:
        if how not in found:
            before = time.perf_counter()
            try:
                engine.renew(how)
                found[how] = forces_on(engine, twin)
            except (TypeError, InputError):  # no copy can be made, or no second calculator
                found[how] = None
            if time.perf_counter() - before < _CHEAP_SECONDS + 2 * usual:
                cheap.add(how)
        return agree(found[how], first[order], tolerance)

    forgets = passes("reset")
    renewal: Renewal
    if forgets and engine.batch_atoms:  # its molecules share calls, so it can keep nothing of each
        renewal = "reset"
    else:
        renewal = "copy" if passes("copy") else "factory" if passes("factory") else "process"
        renewal = "reset" if forgets and renewal not in cheap else renewal
    return Isolation(renewal, forgets, tolerance, twin, found["reset"])


def renumbered(geometry: Geometry) -> tuple[Geometry, Ints]:
    """Return the molecule with each element's atoms permuted cyclically, and their old indices."""
    order = np.arange(len(geometry))
    for number in np.unique(geometry.numbers):
        alike = np.flatnonzero(geometry.numbers == number)
        order[alike] = np.roll(alike, 1)
    twin = geometry.moved_to(geometry.positions[order])
    if (mol := to_mol(geometry)) is not None:
        twin = replace(twin, mapped_smiles=mapped_smiles(Chem.RenumberAtoms(mol, order.tolist())))
    return twin, order
