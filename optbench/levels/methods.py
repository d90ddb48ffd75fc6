"""What FUNCTIONAL[-DISPERSION]/BASIS means. It loads PySCF's tables, so import it late."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

from optbench.errors import InputError, shown
from optbench.levels.basis_sets import find_basis
from optbench.levels.functionals import B3LYP_RPA, B3LYP_VWN5, Functional, find_functional
from optbench.levels.spelling import UnknownPart, key_of

_QM1B = "b3lyp/sto-3g"


@dataclass(frozen=True)
class Method:
    """The ingredients of a level of theory."""

    level: str  # its one spelling
    functional: Functional
    basis: str
    fitting_basis: str | None  # None: exact four-centre integrals
    cartesian: bool = False


@functools.cache
def method_of(text: str) -> Method:
    """Return the method that a text spells."""
    first, slash, second = (part.strip().lower() for part in text.partition("/"))
    try:
        if not (first and slash and second):
            raise UnknownPart("write it as FUNCTIONAL[-DISPERSION]/BASIS, like b3lyp-d3bj/dzvp.")
        functional, basis = find_functional(first), find_basis(second)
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
