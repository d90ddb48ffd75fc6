"""Resolving any spelling of a basis set to its shells in PySCF or the Basis Set Exchange."""

from __future__ import annotations

import functools
import re
import warnings
from dataclasses import dataclass
from typing import Any

from pyscf import df, gto

from optbench.errors import shown
from optbench.levels import coverage, qm9_basis
from optbench.levels.spelling import UnknownPart, WithdrawnPart, key_of, nearest

UNIVERSAL_FITTING = "def2-svp-jkfit"  # Weigend's set for all of def2, under a name that is old
_USUAL_NAMES = ("def2-svp", "def2-tzvp", "def2-tzvpd", "def2-tzvpp", "def2-tzvppd")
_OTHER_NAMES = {"dgaussdzvp": "dzvp", "dgaussdzvp2": "dzvp2"}
_ONLY_IN_PYSCF = tuple(f"ma-def2-{size}" for size in ("svp", "tzvp", "tzvpp", "qzvp", "qzvpp"))
_POPLE = re.compile(r"6(311?\+{0,2}g)\[([23]?df?(?:,[23]?pd?)?)\]")  # PySCF puts these together
_RELATIVISTIC = re.compile(r"dk|x2c|zora|dyall|dhf|ano-r|sarc|[-/]sf")


@dataclass(frozen=True)
class Basis:
    """An orbital basis set."""

    name: str

    @property
    def cartesian(self) -> bool:
        """Whether the basis has Cartesian (6d) functions, as the 3-21G and 6-31G families do."""
        return bool(re.match(r"(3-21|6-31)\+*g", self.name)) and self.name != qm9_basis.NAME

    @property
    def fitting(self) -> str:
        """The name of the auxiliary basis for density fitting of Coulomb and exchange."""
        own = re.fullmatch(r"(aug-)?cc-pv[dtq5]z", self.name)
        return f"{self.name}-jkfit" if own else UNIVERSAL_FITTING


@dataclass(frozen=True)
class FittingSet:
    """An auxiliary basis for density fitting. Elements in `generated` get AutoAux shells."""

    name: str
    orbital_basis: str = ""
    generated: frozenset[int] = frozenset()

    def shells(self, symbol: str) -> list[Any]:
        """Return an element's fitting shells in PySCF's form."""
        return _fitting_shells(self, symbol)


@functools.cache
def _fitting_shells(fitting: FittingSet, symbol: str) -> list[Any]:
    if gto.charge(symbol) in fitting.generated:
        return generated_fitting(symbol, shells_of(fitting.orbital_basis, symbol))
    return shells_of(fitting.name, symbol)


def find_basis(text: str) -> Basis:
    """Return the basis set that a text spells, or raise `UnknownPart`."""
    # The Exchange is slow to load, and the usual names are not in doubt.
    name = text if text in _USUAL_NAMES else _names().get(_key(text))
    if name is None and (pople := _POPLE.fullmatch(_key(text))):
        name = f"6-{pople[1]}({pople[2]})"
    if name is None:
        raise UnknownPart(
            f"{shown(text)} is no orbital basis set of PySCF or the Basis Set Exchange."
            + nearest(text, _names().values())
        )
    if _RELATIVISTIC.search(name):
        refusal = WithdrawnPart if "/sf/" in name else UnknownPart
        raise refusal(
            f"{name} is made for a relativistic Hamiltonian, which neither engine uses. For heavy "
            "elements take a set with core potentials, such as def2-tzvp."
        )
    if not coverage.elements(name, *coverage.ACCEPTED):
        found = (text for kind, text in coverage.FAULTS.items() if coverage.elements(name, kind))
        checked = (n for n in coverage.VERDICTS if coverage.elements(n, *coverage.ACCEPTED))
        raise WithdrawnPart(
            f"{name} is not offered, because it has "
            f"{next(found, 'no shells up to xenon that a second library confirms')}."
            + nearest(name, checked)
        )
    return Basis(name)


@functools.cache
def shells_of(basis: str, symbol: str) -> list[Any]:
    """Return an element's shells in PySCF's form, or none if the basis lacks it."""
    if basis == qm9_basis.NAME:
        return qm9_basis.shells(symbol, shells_of("6-31g", symbol))
    if (basis, symbol) == ("ma-def2-svp", "H"):  # PySCF's file leaves out the p shell
        return shells_of("def2-svp", symbol)
    try:
        with warnings.catch_warnings(action="ignore"):  # advice on where else to look
            return list(gto.basis.load(basis, symbol))
    except (gto.basis.BasisNotFoundError, KeyError, FileNotFoundError):
        return []


def generated_fitting(symbol: str, shells: list[Any]) -> list[Any]:
    """Return fitting shells made for an element's orbital shells by AutoAux.

    Stoychev, Auer and Neese, J. Chem. Theory Comput. 13, 554 (2017).
    """
    atom = gto.M(atom=[(symbol, (0, 0, 0))], basis={symbol: shells}, spin=None, verbose=0)
    try:
        return list(df.autoaux(atom)[symbol])
    except ValueError:  # the method has no parameters for the highest angular momenta
        return []


@functools.cache
def core_potential(basis: str, symbol: str) -> list[Any]:
    """Return the core potential that goes with an element's shells, or an empty list."""
    if "def2" in basis:
        heavy = gto.charge(symbol) > coverage.KRYPTON
        return list(gto.basis.load_ecp("def2-svp", symbol)) if heavy else []
    if "scalar_ecp" not in _exchange_sets().get(basis, {}).get("function_types", ()):
        return []
    import basis_set_exchange

    try:
        text = basis_set_exchange.get_basis(basis, elements=[symbol], fmt="nwchem", header=False)
    except KeyError:
        return []
    _, found, potential = text.partition("\nECP\n")
    return list(gto.basis.parse_ecp(potential, symbol)) if found else []


def _key(text: str) -> str:
    """Return a key that all spellings of a basis set share.

    Brackets are kept, as they tell def2-SV(P) from def2-SVP. Pople's (d) and (d,p) become * and **.
    """
    key = key_of(text.replace("(", "[").replace(")", "]"))
    if re.fullmatch(r"\d+\+*g(s{1,2}|\[d(,p)?\])", key):
        stem, _, added = key.partition("g")
        key = f"{stem}g{'*' * (1 + (added in ('ss', '[d,p]')))}"
    return _OTHER_NAMES.get(key, key)


@functools.cache
def _exchange_sets() -> dict[str, Any]:
    """Return the Exchange's orbital basis sets, by name."""
    import basis_set_exchange

    entries = basis_set_exchange.get_metadata().values()
    named = {e["display_name"].lower(): e for e in entries if e["role"] == "orbital"}
    return {name: e for name, e in named.items() if not re.search(r"ecp|fit|sap_|paw", name)}


@functools.cache
def _names() -> dict[str, str]:
    names = sorted([*_exchange_sets(), *_ONLY_IN_PYSCF], key=lambda name: "*" in name)
    return {_key(name): name for name in names} | {name: name for name in _OTHER_NAMES.values()}
