"""Parsing FUNCTIONAL[-DISPERSION]/BASIS. This module loads PySCF's tables, so import it late."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

from optbench.errors import InputError, shown
from optbench.levels import coverage
from optbench.levels.basis_sets import FittingSet, find_basis
from optbench.levels.functionals import B3LYP_RPA, B3LYP_VWN5, Functional, find_functional
from optbench.levels.spelling import UnknownPart, WithdrawnLevel, WithdrawnPart, key_of

_QM1B = "b3lyp/sto-3g"


@dataclass(frozen=True)
class Method:
    """The ingredients of a level of theory."""

    level: str  # its canonical name
    functional: Functional
    basis: str
    fitting_basis: str | None  # None: exact four-centre integrals
    cartesian: bool = False

    @property
    def fitting(self) -> FittingSet:
        """The fitting set of a method that has one."""
        assert self.fitting_basis
        generated = coverage.refitted(self.level) | coverage.elements(self.basis, coverage.EXTENDED)
        return FittingSet(self.fitting_basis, self.basis, generated)


@functools.cache
def method_of(text: str) -> Method:
    """Return the method that a text spells."""
    first, slash, second = (part.strip().lower() for part in text.partition("/"))
    if key_of(first).endswith("3c"):
        raise InputError(
            f"{shown(first)} is a composite method, with a basis set and corrections of its own, "
            "and optbench offers none of the -3c methods. Choose a level such as "
            "r2scan-d4/def2-tzvp, which gives other energies."
        )
    try:
        if not (first and slash and second):
            raise UnknownPart("write it as FUNCTIONAL[-DISPERSION]/BASIS, like b3lyp-d3bj/dzvp.")
        functional, basis = find_functional(first), find_basis(second)
    except WithdrawnPart as error:
        raise WithdrawnLevel(f"Cannot compute the level {shown(text)}: {error}") from None
    except UnknownPart as error:
        raise InputError(f"Unknown level of theory {shown(text)}: {error}") from None
    if basis.name == "sto-3g" and functional.name in ("b3lyp", "b3lyp5"):
        # This one level has QM1B's B3LYP, with VWN5 correlation, and its exact integrals.
        if key_of(first) == "b3lyp" or functional.libxc == B3LYP_VWN5:
            return Method(_QM1B, Functional("b3lyp", B3LYP_VWN5), basis.name, None)
        assert functional.libxc == B3LYP_RPA
        functional = replace(functional, name="b3lyp-rpa")
    level = f"{functional.name}/{basis.name}"
    return Method(level, functional, basis.name, basis.fitting, basis.cartesian)
