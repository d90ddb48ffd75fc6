"""Whether one or two molecules dominate a mean."""

from __future__ import annotations

import numpy as np

from optbench.conformer import Floats, Ints
from optbench.stats.intervals import mean_interval

_ONE_IN = 5  # molecules at most may be said to dominate the others


def influential_molecules(terms: Floats, molecules: Ints) -> list[int]:
    """Return the one or two molecules that put a mean outside the interval of all the others.

    The first is the one whose removal moves the mean most, and the second moves it furthest on in
    the same direction. The list is empty if there are none such, or too few molecules to tell.
    """
    known = ~np.isnan(terms)
    terms, molecules = terms[known], molecules[known]
    if not (most := min(2, len(np.unique(molecules)) // _ONE_IN)):
        return []
    mean, ruling, direction = terms.mean(), [], 0.0
    for _ in range(most):
        sizes = np.bincount(molecules)
        shifts = np.bincount(molecules, terms - terms.mean()) / (len(terms) - sizes)
        direction = direction or np.sign(shifts[np.abs(shifts).argmax()])
        ruling.append(int((direction * shifts).argmax()))
        others = molecules != ruling[-1]
        terms, molecules = terms[others], molecules[others]
        ends = mean_interval(terms, molecules)
        if ends and not np.isclose(mean, np.clip(mean, *ends), rtol=1e-9, atol=0):
            return ruling
    return []
