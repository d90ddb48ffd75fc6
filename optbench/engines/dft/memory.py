"""Estimates of what a DFT calculation needs: its peak memory in bytes, and its relative time."""

from __future__ import annotations

import functools
import itertools

import numpy as np
from pyscf import gto
from scipy.spatial.distance import cdist

from optbench.conformer import Geometry, Ints
from optbench.engines.dft import shells
from optbench.engines.dft.ao_pairs import count_between
from optbench.levels.basis_sets import Basis, FittingSet, shells_of
from optbench.levels.methods import Method
from optbench.units import BOHR

MIB = 2**20
LIBRARIES = 350 * MIB  # Python with NumPy, PySCF and the rest loaded
_DISTANCES = np.arange(0.0, 40.0, 1.0)  # Bohr
_MOST_ON_DISK = 16 * 1024 * MIB  # of integrals; stock PySCF would take hours over more


def needs_double_precision(fitting: FittingSet, numbers: Ints) -> bool:
    """Return whether a fitting set is so nearly dependent that all its integrals need float64."""
    return fitting.name.startswith("aug-") or not fitting.generated.isdisjoint(numbers.tolist())


def fast_scf_bytes(geometry: Geometry, method: Method) -> int:
    """Return the fast SCF's peak memory for a gradient."""
    n_ao, n_aux = _n_functions(geometry, method.basis), _n_functions(geometry, method.fitting)
    n_occ = (int(geometry.numbers.sum()) - geometry.charge) // 2
    n_pairs = _n_pairs(geometry, method.basis)
    # Bytes for each integral: in float32, some or all again in float64, and the model's copy.
    size = 14 if needs_double_precision(method.fitting, geometry.numbers) else 7
    n_spins = 1 if geometry.multiplicity == 1 else 2
    orbitals = ((size + 2 * n_spins - 2) * n_ao + 16 * n_spins * n_occ) * n_occ * n_aux
    matrices = 56 * n_aux**2 + 300 * n_spins * n_ao**2
    return LIBRARIES + size * n_pairs * n_aux + orbitals + matrices + 2 * MIB * len(geometry)


def stock_bytes(geometry: Geometry, method: Method) -> int:
    """Return the bytes that stock PySCF needs for in-core integrals. It can work with less."""
    pairs = _n_functions(geometry, method.basis) ** 2 // 2
    if method.fitting_basis is None:
        return 2 * LIBRARIES + min(4 * pairs**2, 2048 * MIB)
    return 2 * LIBRARIES + 20 * pairs * _n_functions(geometry, method.fitting)


def on_disk_bytes(geometry: Geometry, method: Method) -> int:
    """Return the bytes that PySCF or Psi4 needs when the integrals are on disk."""
    n_aux = _n_functions(geometry, method.fitting) if method.fitting_basis else 0
    return LIBRARIES + 24 * n_aux**2 + 400 * _n_functions(geometry, method.basis) ** 2


def is_too_large_for_disk(geometry: Geometry, method: Method) -> bool:
    """Return whether stock PySCF would write too many integrals to be of use as a fallback."""
    n_ao, n_aux = _n_functions(geometry, method.basis), _n_functions(geometry, method.fitting)
    return 8 * n_ao**2 * n_aux > _MOST_ON_DISK  # half the pairs, for each of two ranges


def relative_cost(geometry: Geometry, method: Method) -> float:
    """Return a number that is roughly proportional to the time of an energy."""
    return float(_n_functions(geometry, method.basis)) ** 2.3


def psi4_bytes(geometry: Geometry, method: Method) -> int:
    """Return the bytes that Psi4 needs for in-core integrals. Beyond 8 GiB it uses the disk."""
    if method.fitting_basis is None:
        return 1024 * MIB + stock_bytes(geometry, method)
    tensors = (
        24 * _n_functions(geometry, method.basis) ** 2 * _n_functions(geometry, method.fitting)
    )
    return min(1536 * MIB + tensors, 8192 * MIB)


def _n_pairs(geometry: Geometry, basis: str) -> int:
    """Estimate how many AO pairs survive screening, from the distances between the atoms."""
    numbers, positions = geometry.numbers, np.nan_to_num(geometry.positions) / BOHR
    elements = [int(z) for z in np.unique(numbers) if _n_element_functions(basis, int(z))]
    total = 5.0 * _n_functions(geometry, basis)  # a shell with itself is stored whole
    for first, second in itertools.product(elements, repeat=2):
        distances = cdist(positions[numbers == first], positions[numbers == second])
        counts = _pairs_by_distance(basis, min(first, second), max(first, second))
        total += np.interp(distances, _DISTANCES, counts).sum()
    return int(total / 2)


@functools.cache
def _pairs_by_distance(basis: str, *numbers: int) -> list[int]:
    """Return how many AO pairs join two atoms at each of `_DISTANCES`."""
    symbols = [gto.elements.ELEMENTS[number] for number in numbers]
    diatomic = gto.M(
        atom=[(symbol, (0, 0, place)) for place, symbol in enumerate(symbols)],
        basis={symbol: shells_of(basis, symbol) for symbol in symbols},
        cart=Basis(basis).cartesian,
        spin=None,
        verbose=0,
    )
    pair_basis = shells.shells_of(diatomic)
    return [count_between(pair_basis, distance) for distance in _DISTANCES]


def _n_functions(geometry: Geometry, basis: str | FittingSet) -> int:
    return sum(_n_element_functions(basis, int(number)) for number in geometry.numbers)


@functools.cache
def _n_element_functions(basis: str | FittingSet, number: int) -> int:
    """Return how many functions an element has, or 0 if the basis lacks it."""
    symbol = gto.elements.ELEMENTS[number]
    if isinstance(basis, FittingSet):
        own, cartesian = basis.shells(symbol), False
    else:
        own, cartesian = shells_of(basis, symbol), Basis(basis).cartesian
    return sum(shells.shell_size(shell[0], cartesian) * (len(shell[-1]) - 1) for shell in own)


def has_basis(method: Method, symbol: str) -> bool:
    """Return whether a method's basis sets cover an element."""
    if not shells_of(method.basis, symbol):
        return False
    return not method.fitting_basis or bool(method.fitting.shells(symbol))
