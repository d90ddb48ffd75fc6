"""How much memory a DFT calculation takes."""

from __future__ import annotations

import functools

from pyscf import gto

from optbench.conformer import Geometry
from optbench.engines.dft.shells import size_of
from optbench.levels.basis_sets import Basis, FittingSet, shells_of
from optbench.levels.methods import Method

MIB = 2**20
LIBRARIES = 350 * MIB  # Python with NumPy, PySCF and the rest loaded
_PAIRS_PER_FUNCTION = 140  # above what drug-like molecules have in def2-SVP
_CROWDING = 1.4  # a larger basis has more partners for each function, and wider ones


def tuned_bytes(geometry: Geometry, method: Method, pairs: int | None = None) -> int:
    """Return the tuned path's peak, given the count of overlapping pairs or guessing it."""
    functions, fitting = _count(geometry, method.basis), _count(geometry, method.fitting)
    occupied = (int(geometry.numbers.sum()) - geometry.charge) // 2
    if pairs is None:
        crowding = max(1.0, functions / max(1, _count(geometry, "def2-svp"))) ** _CROWDING
        pairs = functions * min(functions // 2 + 3, int(_PAIRS_PER_FUNCTION * crowding))
    integrals = 7 * pairs * fitting  # in float32, with the s functions' and the model's once more
    orbitals = (8 * functions + 16 * occupied) * occupied * fitting
    metrics = 56 * fitting**2
    grid = 2 * MIB * len(geometry)
    return LIBRARIES + integrals + orbitals + metrics + grid


def stock_bytes(geometry: Geometry, method: Method) -> int:
    """Return what stock PySCF needs to keep its integrals in memory. It can work with less."""
    pairs = _count(geometry, method.basis) ** 2 // 2
    if method.fitting_basis is None:
        return 2 * LIBRARIES + min(4 * pairs**2, 2048 * MIB)
    return 2 * LIBRARIES + 20 * pairs * _count(geometry, method.fitting)


def psi4_bytes(geometry: Geometry, method: Method) -> int:
    """Return what Psi4 needs to keep its integrals in memory. Beyond 8 GiB it uses the disk."""
    if method.fitting_basis is None:
        return 1024 * MIB + stock_bytes(geometry, method)
    tensors = 24 * _count(geometry, method.basis) ** 2 * _count(geometry, method.fitting)
    return min(1536 * MIB + tensors, 8192 * MIB)


def _count(geometry: Geometry, basis: str | FittingSet) -> int:
    return sum(_functions(basis, int(number)) for number in geometry.numbers)


@functools.cache
def _functions(basis: str | FittingSet, number: int) -> int:
    """Return how many functions an element has, or 0 if the basis lacks it."""
    symbol = gto.elements.ELEMENTS[number]
    if isinstance(basis, FittingSet):
        shells, cartesian = basis.shells(symbol), False
    else:
        shells, cartesian = shells_of(basis, symbol), Basis(basis).cartesian
    return sum(size_of(shell[0], cartesian) * (len(shell[-1]) - 1) for shell in shells)


def has_basis(method: Method, symbol: str) -> bool:
    """Return whether a method's basis sets cover an element."""
    if not shells_of(method.basis, symbol):
        return False
    return not method.fitting_basis or bool(method.fitting.shells(symbol))
