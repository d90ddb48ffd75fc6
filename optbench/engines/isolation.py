"""How to keep a plug-in from remembering one molecule while it relaxes the next.

ASE's `reset()` promises nothing: GFN-FF keeps its bonds through it. So each way to renew a
calculator is tried on a molecule, and then on a copy with the atoms of each element permuted. A
calculator that keeps state takes the copy for an isomer, but the copy's true forces are known.
A second copy has its elements in another order, which shows a calculator that keeps those.

The ways are a copy of the unused calculator, a new call of the factory, and a new process, in that
order. `reset()` is used instead if it passes the trial and the others are slow, and for a batched
engine that passes. A batched engine that fails gets one molecule at a time.
"""

from __future__ import annotations

import contextlib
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
WATER = Geometry(
    np.array([8, 1, 1]),
    np.array([[0.0, 0.0, 0.0], [0.96, 0.0, 0.0], [-0.24, 0.93, 0.0]]),
    mapped_smiles="[O:1]([H:2])[H:3]",
)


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
    found: dict[Renewal, tuple[Geometry, Floats | None]] = {}
    passed: set[Renewal] = set()
    cheap: set[Renewal] = set()

    def passes(how: Renewal) -> bool:
        if how not in found:
            before, found[how] = time.perf_counter(), (twin, None)
            with contextlib.suppress(TypeError, InputError):  # no copy, or no second calculator
                engine.renew(how)
                found[how] = twin, forces_on(engine, twin)
                if time.perf_counter() - before < _CHEAP_SECONDS + 2 * usual:
                    cheap.add(how)
                if agree(found[how][1], first[order], tolerance):
                    if stale := _with_stale_elements(engine, how, geometry, first, tolerance):
                        found[how] = stale
                    else:
                        passed.add(how)
        return how in passed

    forgets = passes("reset")
    renewal: Renewal
    if forgets and engine.batch_atoms:  # its molecules share calls, so it can keep nothing of each
        renewal = "reset"
    else:
        renewal = "copy" if passes("copy") else "factory" if passes("factory") else "process"
        renewal = "reset" if forgets and renewal not in cheap else renewal
    return Isolation(renewal, forgets, tolerance, *found["reset"])


def _with_stale_elements(
    engine: Wrapper, how: Renewal, geometry: Geometry, forces: Floats | None, tolerance: float
) -> tuple[Geometry, Floats | None] | None:
    """Return a reordered molecule and its forces, if the engine gives it the earlier elements."""
    if len(geometry) < 3 or len(set(geometry.numbers)) < 2:  # its order would show nothing
        geometry, forces = WATER, forces_on(engine, WATER)
    if forces is None:
        return None
    order = np.roll(np.arange(len(geometry)), 1)
    twin = _reordered(geometry, order)
    engine.renew(how)
    if agree(found := forces_on(engine, twin), forces[order], tolerance):
        return None
    # A model that merely depends on the order still notices other elements in the same places.
    is_stale = agree(forces_on(engine, twin.moved_to(geometry.positions)), forces, tolerance)
    return (twin, found) if is_stale else None


def renumbered(geometry: Geometry) -> tuple[Geometry, Ints]:
    """Return the molecule with each element's atoms permuted cyclically, and their old indices."""
    order = np.arange(len(geometry))
    for number in np.unique(geometry.numbers):
        alike = np.flatnonzero(geometry.numbers == number)
        order[alike] = np.roll(alike, 1)
    return _reordered(geometry, order), order


def _reordered(geometry: Geometry, order: Ints) -> Geometry:
    twin = replace(geometry, numbers=geometry.numbers[order], positions=geometry.positions[order])
    if (mol := to_mol(geometry)) is not None:
        twin = replace(twin, mapped_smiles=mapped_smiles(Chem.RenumberAtoms(mol, order.tolist())))
    return twin
