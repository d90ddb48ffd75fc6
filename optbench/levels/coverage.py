"""For which elements each basis set has been checked, and the verdict of that check.

The verdicts are in `basis_table`. A fitting set is the auxiliary basis for density fitting.
"""

from __future__ import annotations

import functools

from optbench.levels.basis_table import VERDICTS

KRYPTON = 36  # the last atomic number for which the def2 basis sets have no core potential
#: The usual fitting set serves.
STANDARD = "standard"
#: The usual fitting set is inadequate, and one is generated.
REFITTED = "refitted"
#: As `REFITTED`, but only for functionals with exact exchange.
REFITTED_FOR_HYBRIDS = "refitted-for-hybrids"
#: The usual fitting set lacks the element, and one is generated.
EXTENDED = "extended"
ACCEPTED = (STANDARD, REFITTED, REFITTED_FOR_HYBRIDS, EXTENDED)
#: Why an element is refused, by verdict.
FAULTS = {
    "unconfirmed": "shells that no second library confirms",
    "incomplete": "shells that cannot hold all the electrons, and no core potential to match",
    "convention": "shells that programs make Cartesian or spherical in different ways",
    "unfitted": "shells that no fitting set serves",
}
#: A second verdict, on whether Psi4's own library has the same shells for the element.
PSI4_AGREES, PSI4_DIFFERS = "psi4", "not-psi4"
# QM1B's level fits nothing. VQM24's energies contain the error of cc-pVDZ-JKFIT in the exchange
# among the 3d electrons of Ga to Kr, so its level keeps that set.
_AS_PUBLISHED = ("b3lyp/sto-3g", "wb97x-d3/cc-pvdz")


@functools.cache
def elements(basis: str, *verdicts: str) -> frozenset[int]:
    """Return the atomic numbers that have any of some verdicts in a basis set."""
    found: set[int] = set()
    for entry in VERDICTS.get(basis, "").split():
        verdict, _, ranges = entry.partition(":")
        for span in ranges.split(",") if verdict in verdicts else []:
            first, _, last = span.partition("-")
            found.update(range(int(first), int(last or first) + 1))
    return frozenset(found)


def refitted(level: str) -> frozenset[int]:
    """Return the elements whose usual fitting set a level replaces, given its canonical name."""
    if level in _AS_PUBLISHED:
        return frozenset()
    functional, _, basis = level.partition("/")
    if elements(basis, REFITTED_FOR_HYBRIDS):
        from optbench.levels.functionals import has_exact_exchange  # this loads PySCF

        if has_exact_exchange(functional):
            return elements(basis, REFITTED, REFITTED_FOR_HYBRIDS)
    return elements(basis, REFITTED)


def fault(basis: str, number: int) -> str | None:
    """Return what is wrong with the shells that a basis set has for an element, if anything."""
    return next((text for kind, text in FAULTS.items() if number in elements(basis, kind)), None)
