"""The first half of the transformation of three-centre integrals from AOs to orbitals.

    (μi|P) = Σ_ν C_νi (μν|P)

It is the largest stage of exchange. The rows ν of one μ are scattered through the integrals, so
BLAS would need them copied twice. The kernel here reads them in place.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from optbench.engines.dft import simd
from optbench.engines.dft.ao_pairs import Partners
from optbench.engines.dft.simd import broadcast, kernel, load, prefetch, store

_TILE = 6  # orbitals at a time, whose sums fill the 16 registers of AVX2


def half_transform(
    orbitals: Any, integrals: Any, partners: Partners, out: Any, zeros: slice = slice(0, 0)
) -> Any:
    """Write (μi|P) to `out`, (n_ao, n_occ, n_columns), and return it.

    `n_columns` is a whole number of SIMD vectors. The columns `zeros` of the integrals are known to
    be zero. All three arrays have the same precision.
    """
    (n_ao, n_occ), width = orbitals.shape, simd.VECTOR_BYTES // out.itemsize
    padded = np.zeros((n_ao, simd.padded(n_occ, _TILE)), out.dtype)
    padded[:, :n_occ] = orbitals
    columns = np.arange(0, out.shape[2], width)
    columns = columns[(columns < zeros.start) | (columns + width > zeros.stop)]
    tiles = np.empty((padded.shape[1] // _TILE, n_ao, _TILE), out.dtype)
    panel = simd.zeros((n_ao, width), out.dtype.type)
    out[:, :, zeros] = 0
    _half_transform(padded, integrals, tuple(partners), columns, tiles, panel, out)
    return out


@kernel
def _half_transform(
    orbitals: Any, integrals: Any, partners: Any, columns: Any, tiles: Any, panel: Any, out: Any
) -> None:
    """Do the work of `half_transform`, for the SIMD vectors that start at `columns`."""
    starts, aos, rows = partners
    n_occ = out.shape[1]
    for mu in range(len(out)):
        first, count = starts[mu], starts[mu + 1] - starts[mu]
        own_aos, own_rows = aos[first : first + count], rows[first : first + count]
        for tile in range(len(tiles)):
            for k in range(count):
                coefficients = orbitals[own_aos[k], _TILE * tile :]
                for j in range(_TILE):
                    tiles[tile, k, j] = coefficients[j]
        share = -(-count // len(tiles))
        for position in range(len(columns)):
            column, ahead = columns[position], columns[min(position + 1, len(columns) - 1)]
            for k in range(count):
                store(panel, k, load(integrals, (own_rows[k], column)))
            for tile in range(len(tiles)):
                # The next panel comes from memory a few rows at a time, during the arithmetic.
                for row in own_rows[tile * share : (tile + 1) * share]:
                    prefetch(integrals, (row, ahead))
                a = b = c = d = e = f = broadcast(panel, 0.0)
                weights = tiles[tile]
                for k in range(count):
                    vector = load(panel, k)
                    a += weights[k, 0] * vector
                    b += weights[k, 1] * vector
                    c += weights[k, 2] * vector
                    d += weights[k, 3] * vector
                    e += weights[k, 4] * vector
                    f += weights[k, 5] * vector
                i = _TILE * tile
                for summed in (a, b, c, d, e, f):
                    if i < n_occ:
                        store(out, (mu, i, column), summed)
                        prefetch(out, (mu, i, ahead))
                    i += 1


@kernel
def diagonal_products(orbitals: Any, half: Any, out: Any) -> None:
    """Add (ii|P) = Σ_μ C_μi (μi|P) to `out`, (n_occ, n_aux), summing float32 terms in float64."""
    for mu in range(len(half)):
        for i in range(len(out)):
            weight = np.float64(orbitals[mu, i])
            for column in range(out.shape[1]):
                out[i, column] += weight * half[mu, i, column]
