"""Whether one or two molecules dominate a mean."""

from __future__ import annotations

import numpy as np

from optbench.conformer import Floats, Ints
from optbench.stats.intervals import mean_interval

_ONE_IN = 5  # at most one molecule in so many may count as influential


def influential_molecules(terms: Floats, molecules: Ints) -> list[int]:
    """Return the one or two molecules that put a mean outside the interval of all the others.

    Removing the first molecule moves the mean most, and removing the second moves it furthest in
    the same direction. The list is empty if no molecule dominates, or if there are too few.
    """
    known = ~np.isnan(terms)
    terms, molecules = terms[known], molecules[known]
    if not (most := min(2, len(np.unique(molecules)) // _ONE_IN)):
        return []
    mean, found, direction = terms.mean(), [], 0.0
    for _ in range(most):
        sizes = np.bincount(molecules)
        shifts = np.bincount(molecules, terms - terms.mean()) / (len(terms) - sizes)
        direction = direction or np.sign(shifts[np.abs(shifts).argmax()])
        found.append(int((direction * shifts).argmax()))
        others = molecules != found[-1]
        terms, molecules = terms[others], molecules[others]
        ends = mean_interval(terms, molecules)
        if ends and not np.isclose(mean, np.clip(mean, *ends), rtol=1e-9, atol=0):
            return found
    return []
