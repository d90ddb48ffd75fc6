"""What a baseline's `terminal` also holds of a relaxation from a minimum."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated

import msgspec

from optbench.records import Outcome
from optbench.store.atom_lines import rounded
from optbench.store.schema import Body, required
from optbench.tasks.minima.metrics import totals_of

# The number of terms, and the sums of their errors, of their sizes and of their squares.
_Sums = tuple[
    Annotated[float, msgspec.Meta(ge=1)], float, float, Annotated[float, msgspec.Meta(ge=0)]
]


def drift_keys(outcome: Outcome) -> Body:
    """Return the calculator's own energy, the TFD, and the errors of bonds, angles and torsions."""
    relaxation = outcome.relaxation
    assert relaxation is not None
    return {
        "own_energy": relaxation.energy,
        "tfd": rounded(relaxation.tfd),
        "deviations": {  # without the last bits, which depend on the order of the sums
            term: [float(f"{value:.12g}") for value in sums]
            for term, sums in totals_of(relaxation).items()
        },
    }


def with_drift(outcome: Outcome, terminal: Body) -> Outcome:
    """Return an outcome as one from a minimum, with what `drift_keys` wrote."""
    assert outcome.relaxation is not None
    failed = outcome.relaxation.positions is None
    relaxation = replace(
        outcome.relaxation,
        energy=required(terminal, "own_energy", float | None if failed else float),
        tfd=required(terminal, "tfd", float | None),
        deviations=required(terminal, "deviations", dict[str, _Sums]),
    )
    conformer = replace(outcome.conformer, is_minimum=True)
    return replace(outcome, conformer=conformer, relaxation=relaxation)
