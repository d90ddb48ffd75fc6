"""Estimates of the peak memory of a DFT calculation, in bytes."""

from __future__ import annotations

import functools

from pyscf import gto

from optbench.conformer import Geometry
from optbench.engines.dft.shells import shell_size
from optbench.levels.basis_sets import Basis, FittingSet, shells_of
from optbench.levels.methods import Method

MIB = 2**20
LIBRARIES = 350 * MIB  # Python with NumPy, PySCF and the rest loaded
_PAIRS_PER_FUNCTION = 140  # above what drug-like molecules have in def2-SVP
_PAIR_GROWTH_EXPONENT = 1.4  # in a larger basis, each function overlaps more others


def fast_scf_bytes(geometry: Geometry, method: Method, n_pairs: int | None = None) -> int:
    """Return the fast SCF's peak memory. The number of AO pairs is estimated if it is not given."""
    n_ao, n_aux = _n_functions(geometry, method.basis), _n_functions(geometry, method.fitting)
    n_occ = (int(geometry.numbers.sum()) - geometry.charge) // 2
    if n_pairs is None:
        growth = (
            max(1.0, n_ao / max(1, _n_functions(geometry, "def2-svp"))) ** _PAIR_GROWTH_EXPONENT
        )
        n_pairs = n_ao * min(n_ao // 2 + 3, int(_PAIRS_PER_FUNCTION * growth))
    integrals = 7 * n_pairs * n_aux  # in float32, with the s functions' and the model's once more
    orbitals = (8 * n_ao + 16 * n_occ) * n_occ * n_aux
    metrics = 56 * n_aux**2
    grid = 2 * MIB * len(geometry)
    return LIBRARIES + integrals + orbitals + metrics + grid


def stock_bytes(geometry: Geometry, method: Method) -> int:
    """Return what stock PySCF needs to keep its integrals in memory. It can work with less."""
    pairs = _n_functions(geometry, method.basis) ** 2 // 2
    if method.fitting_basis is None:
        return 2 * LIBRARIES + min(4 * pairs**2, 2048 * MIB)
    return 2 * LIBRARIES + 20 * pairs * _n_functions(geometry, method.fitting)


def least_bytes(geometry: Geometry, method: Method) -> int:
    """Return what either program needs with its integrals on disk: the metric and its matrices."""
    n_aux = _n_functions(geometry, method.fitting) if method.fitting_basis else 0
    return LIBRARIES + 24 * n_aux**2 + 400 * _n_functions(geometry, method.basis) ** 2


def relative_cost(geometry: Geometry, method: Method) -> float:
    """Return a number that is roughly proportional to the time of an energy."""
    return float(_n_functions(geometry, method.basis)) ** 2.3


def psi4_bytes(geometry: Geometry, method: Method) -> int:
    """Return what Psi4 needs to keep its integrals in memory. Beyond 8 GiB it uses the disk."""
    if method.fitting_basis is None:
        return 1024 * MIB + stock_bytes(geometry, method)
    tensors = (
        24 * _n_functions(geometry, method.basis) ** 2 * _n_functions(geometry, method.fitting)
    )
    return min(1536 * MIB + tensors, 8192 * MIB)


def _n_functions(geometry: Geometry, basis: str | FittingSet) -> int:
    return sum(_n_element_functions(basis, int(number)) for number in geometry.numbers)


@functools.cache
def _n_element_functions(basis: str | FittingSet, number: int) -> int:
    """Return how many functions an element has, or 0 if the basis lacks it."""
    symbol = gto.elements.ELEMENTS[number]
    if isinstance(basis, FittingSet):
        shells, cartesian = basis.shells(symbol), False
    else:
        shells, cartesian = shells_of(basis, symbol), Basis(basis).cartesian
    return sum(shell_size(shell[0], cartesian) * (len(shell[-1]) - 1) for shell in shells)


def has_basis(method: Method, symbol: str) -> bool:
    """Return whether a method's basis sets cover an element."""
    if not shells_of(method.basis, symbol):
        return False
    return not method.fitting_basis or bool(method.fitting.shells(symbol))
