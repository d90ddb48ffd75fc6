"""How a calculator's answers are compared with a set's labels. `optbench accuracy` shares this."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TypeGuard

import numpy as np

from optbench.conformer import Conformer
from optbench.engines.base import EnergyZero, EngineSpec, Result
from optbench.engines.registry import traits
from optbench.errors import InputError
from optbench.levels import Level, find_level, stored_level
from optbench.notices import Notice, notice

_FAR_OFF_KCAL = 500.0  # several bond energies


def is_labelled(item: object) -> TypeGuard[Conformer]:
    """Return whether a record has an energy or forces."""
    return isinstance(item, Conformer) and (item.energy is not None or item.forces is not None)


def no_labels_error(name: str) -> InputError:
    """Return the error for a set in which no record is labelled."""
    return InputError(
        f"{name} has no energies or forces to compare with. If it has some without a unit, "
        "give --energy-unit; `optbench dataset build` computes them."
    )


def comparable_zero(
    spec: EngineSpec, zero: EnergyZero, level: Level, set_name: str, has_forces: bool
) -> tuple[EnergyZero | None, Notice | None]:
    """Return the zero of a calculator's energies, or else why a set's cannot be compared with them.

    It raises an `InputError` if that leaves nothing to compare.
    """
    case, own, declared = None, spec.level, traits(spec.engine)
    if declared.level and declared.computes_level(spec.settings) and spec.energy_zero is None:
        own = find_level(spec.settings.get("level", declared.level)).name
        case = None if own == level.name else "computed"
    elif zero == "own":
        case = "plug-in" if declared.outside_code else "own"
    elif own not in (None, level.name):
        case = "trained"
    elif zero == "formation" and not level.atom_energies_hartree:
        case = "formation"
    if case is None:
        return zero, None
    why = notice("energies-left-out", case=case, label=spec.name, own=own, level=level.name)
    if not has_forces:
        raise InputError(f"{set_name} has no forces to compare. {why}")
    return None, why


def energy_error(conformer: Conformer, energy: float, zero: EnergyZero, level: str) -> float | None:
    """Return the error in eV, or None if an element has no reference for formation energies."""
    assert conformer.energy is not None
    numbers = conformer.start.numbers.tolist()
    shift = stored_level(level).reference_energy(numbers) if zero == "formation" else 0.0
    return None if shift is None else energy + shift - conformer.energy


def force_error_sum(conformer: Conformer, answer: Result) -> float | None:
    """Return the sum of the absolute errors of all force components in eV/Å, if both have any."""
    if conformer.forces is None or answer.forces is None:
        return None
    return float(np.minimum(np.abs(answer.forces - conformer.forces), 1e300).sum())


def is_worse_than_no_forces(conformer: Conformer, error_sum: float | None) -> bool:
    """Return whether a conformer's summed force error exceeds that of forces of zero."""
    return conformer.forces is not None and bool((error_sum or 0) > abs(conformer.forces).sum())


def far_off(label: str, energy_mae_kcal: float | None, worse: int, n: int) -> Iterator[Notice]:
    """Warn of errors that suggest a wrong zero, unit or sign. `worse` counts among `n` forces."""
    if (energy_mae_kcal or 0) > _FAR_OFF_KCAL:
        yield notice("labels-far-off", case="energies", label=label)
    if 4 * worse > n:
        yield notice("labels-far-off", case="forces", label=label, worse=worse, n=n)
