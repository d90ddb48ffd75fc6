"""Finding labels with unphysically large forces, which are neither trained nor evaluated on."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from optbench.conformer import Conformer, Floats
from optbench.progress import say

# In eV/Å, on one atom; about 10 Hartree/Bohr. A larger force comes from overlapping atoms, a wrong
# unit or a wrong SCF solution.
LARGEST_FORCE = 500.0


def outlier_reason(forces: Floats | None) -> str | None:
    """Return why a label's forces, (atoms, 3) in eV/Å, are implausible, or None."""
    if forces is None or (largest := np.linalg.norm(forces, axis=1).max()) <= LARGEST_FORCE:
        return None
    return f"it has an absurd force of {largest:,.0f} eV/Å"


def without_outliers(
    name: str, rows: Sequence[Conformer]
) -> tuple[tuple[Conformer, ...], list[str]]:
    """Return the rows whose forces are plausible, and a note on any others."""
    absurd = {row: reason for row in rows if (reason := outlier_reason(row.forces))}
    if not absurd:
        return tuple(rows), []
    example, reason = next(iter(absurd.items()))
    note = (
        f"Left out {len(absurd):,} of {len(rows):,} labels of {name} with a force above "
        f"{LARGEST_FORCE:g} eV/Å, such as one of {example.id}: {reason}. Check their geometries "
        "and the unit of their forces."
    )
    say(note)
    return tuple(row for row in rows if row not in absurd), [note]
