"""Which results of optbench 0.4 and earlier were wrong for their level's name."""

from __future__ import annotations

import functools
from collections.abc import Iterable

from optbench.levels import coverage, qm9_basis
from optbench.levels.disputed import DISPUTED, missing_term, wrong_in_psi4

# The cache never recorded these libraries' releases, so no earlier result of these can be trusted.
_WRONG_DISPERSION = {
    "wb97x-d4": "dftd4 3.7",
    **dict.fromkeys(("b97-2-d3bj", "b3p86-d3bj", "revtpss-d3bj"), "dftd3 1.1 and 1.2"),
}


def correction(level: str, numbers: Iterable[int]) -> str | None:
    """Return what optbench 0.4 and earlier did wrong at a level for these elements, if anything.

    `level` is a canonical name of that time. The answer is a clause to follow "optbench 0.4 and
    earlier ".
    """
    if whole := _of_level(level):
        return whole
    by_element = _of_elements(level)
    concerned = by_element.keys() & map(int, numbers) if by_element else None
    return by_element[max(concerned)] if concerned else None


@functools.cache
def _of_level(level: str) -> str | None:
    """Return the error that affected every molecule at a level, or None."""
    functional, slash, basis = level.partition("/")
    if not slash:
        return None
    if term := "its D3 dispersion" if functional == "cf22d" else missing_term(functional):
        return f"computed {functional} without {term}"
    if doubt := DISPUTED.get(functional):
        return f"computed {functional} although programs disagree on {doubt}"
    if library := _WRONG_DISPERSION.get(functional):
        return f"allowed {library}, whose parameters for {functional} are wrong"
    if wrong_in_psi4(functional):
        return f"computed {functional} differently in its two engines"
    if functional.startswith("tau-hcth,"):
        return "took the hybrid's exchange for that of tau-hcth"
    if basis == qm9_basis.NAME:
        return f"gave {basis} the wrong exponents and Cartesian f functions"
    if "/sf/" in basis:
        return f"used {basis} without the relativistic Hamiltonian that it is made for"
    if not coverage.elements(basis, *coverage.ACCEPTED, *coverage.FAULTS):
        return f"gave {basis} {coverage.FAULTS['unconfirmed']}"
    return None


@functools.cache
def _of_elements(level: str) -> dict[int, str]:
    """Return the errors that affected only molecules with certain elements, by atomic number."""
    basis = level.partition("/")[2]
    clauses = [
        (coverage.elements(basis, coverage.PSI4_DIFFERS), "gave {} other shells in Psi4"),
        (coverage.refitted(level), "fitted the density of {} with a set that cannot describe it"),
        *(
            (coverage.elements(basis, k), f"gave {{}} {text}")
            for k, text in coverage.FAULTS.items()
        ),
    ]
    if basis == "ma-def2-svp":
        clauses.append((frozenset([1]), "left out the p shell of {}"))
    if not any(numbers for numbers, _ in clauses):
        return {}
    from ase.data import chemical_symbols  # slow to import, and most levels need no correction

    return {
        number: clause.format(f"{chemical_symbols[number]} in {basis}")
        for numbers, clause in clauses
        for number in numbers
    }
