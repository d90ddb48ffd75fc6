"""The compiled step of L-BFGS for a batch (Nocedal and Wright, Numerical Optimization, 7.2).

A conformer keeps its last m steps s and changes of gradient y, with ρ = 1 / y·s. From the gradient
g and an initial inverse Hessian H₀, the two-loop recursion gives the direction -z:

    q = g;     newest to oldest:  a = ρ s·q,  q -= a y
    z = H₀ q;  oldest to newest:  z += (a - ρ y·z) s

An unconverged relaxation amplifies rounding. So no operation is fused or reordered, and the dot
products are BLAS's, as NumPy's are. In float64 the steps are then ASE's to the last bit.
"""

from __future__ import annotations

import contextlib
import math
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
import scipy.linalg.cython_blas  # noqa: F401 (the first dot product would load it, in a timed step)

from optbench.engines.dft.kernel_cache import KernelCache

# What became of a conformer in one call.
MOVED, CONVERGED, ENDED, NOT_FINITE = range(4)
# The columns of `counts`, and the rows of `vectors`.
SIZE, N_STEPS, N_PAIRS = range(3)
POSITIONS, GRADIENT, LAST_GRADIENT, LAST_STEP = range(4)
# PyTorch's fixed limits: on the gradient, on the curvature y·s, and on the promised gain -g·d.
_LEAST_GRADIENT, _LEAST_CURVATURE, _LEAST_GAIN = 1e-7, 1e-10, 1e-9
_SOURCE_HASH = zlib.crc32(Path(__file__).read_bytes())


def _compiled(function: Callable[..., Any]) -> Any:
    """Compile a function at its first call, and cache the code on disk if a folder is writable."""
    function.__qualname__ += f"_{_SOURCE_HASH:08x}"
    options: Any = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
    compiled = numba.njit(**options)(function)
    with contextlib.suppress(RuntimeError):
        compiled._cache = KernelCache(function)
    return compiled


@_compiled
def _longest(vector: Any) -> float:
    """Return the largest length among the atoms' parts of a flat vector."""
    most = 0.0
    for i in range(0, len(vector), 3):
        x, y, z = vector[i], vector[i + 1], vector[i + 2]
        most = max(most, x * x + y * y + z * z)
    return math.sqrt(most)


@_compiled
def _pair(history: Any, place: int, size: int) -> tuple[Any, Any]:
    """Return s and y at one place of a conformer's history."""
    first = 2 * place * size
    return history[first : first + size], history[first + size : first + 2 * size]


@_compiled
def _two_loops(z: Any, history: Any, rho: Any, n_pairs: int, scale: Any, weights: Any) -> None:
    """Turn the gradient in `z` into the inverse Hessian times the gradient. H₀ is `scale`."""
    size, memory = len(z), len(rho)
    oldest = max(0, n_pairs - memory)
    for pair in range(n_pairs - 1, oldest - 1, -1):
        place = pair % memory
        s, y = _pair(history, place, size)
        weights[place] = weight = rho[place] * np.dot(s, z)
        for i in range(size):
            z[i] -= weight * y[i]
    for i in range(size):
        z[i] *= scale
    for pair in range(oldest, n_pairs):
        place = pair % memory
        s, y = _pair(history, place, size)
        weight = weights[place] - rho[place] * np.dot(y, z)
        for i in range(size):
            z[i] += weight * s[i]


@_compiled
def step_batch(
    slots: Any,
    forces: Any,
    counts: Any,
    vectors: Any,
    history: Any,
    rho: Any,
    scales: Any,
    work: Any,
    settings: Any,
    outcomes: Any,
    largest_forces: Any,
) -> None:
    """Take one step for the conformers in `slots`, whose `forces` lie end to end.

    `lbfgs.LbfgsBatch` describes the arrays and the settings.
    """
    like_torch, fmax, most_steps, energy_unit, maxstep, factor = settings
    first, memory = 0, rho.shape[1]
    for k in range(len(slots)):
        slot = slots[k]
        size, n_steps = counts[slot, SIZE], counts[slot, N_STEPS]
        own = forces[first : first + size]
        first += size
        largest_forces[k] = _longest(own)
        if largest_forces[k] < fmax or n_steps >= most_steps:
            outcomes[k] = CONVERGED if largest_forces[k] < fmax else ENDED
            continue
        x, g = vectors[slot, POSITIONS, :size], vectors[slot, GRADIENT, :size]
        last_g, step = vectors[slot, LAST_GRADIENT, :size], vectors[slot, LAST_STEP, :size]
        z, largest, total = work[0, :size], 0.0, 0.0
        for i in range(size):
            g[i] = -own[i] / energy_unit
            largest, total = max(largest, abs(g[i])), total + abs(g[i])
            z[i], last_g[i] = g[i], g[i] - last_g[i]

        change = last_g  # y
        curvature = np.dot(change, step)
        if n_steps and (not like_torch or curvature > _LEAST_CURVATURE):
            place = counts[slot, N_PAIRS] % memory
            counts[slot, N_PAIRS] += 1
            s, y = _pair(history[slot], place, size)
            for i in range(size):
                s[i], y[i] = step[i], change[i]
            rho[slot, place] = 1 / curvature
            if like_torch:
                scales[slot] = curvature / np.dot(change, change)
        _two_loops(z, history[slot], rho[slot], counts[slot, N_PAIRS], scales[slot], work[1])

        if like_torch:
            if size == 3 or largest <= _LEAST_GRADIENT or np.dot(g, z) < _LEAST_GAIN:
                outcomes[k] = ENDED
                continue
            shortening = 1.0 if n_steps else min(1.0, 1 / total)
        else:
            longest = _longest(z)
            shortening = maxstep / longest if longest >= maxstep else 1.0
        has_moved, is_finite = False, True
        for i in range(size):
            before = x[i]
            step[i] = -z[i] * shortening * factor
            x[i] += step[i]
            if not like_torch:  # ASE remembers the step as it was rounded
                step[i] = x[i] - before
            last_g[i] = g[i]
            has_moved |= x[i] != before
            is_finite &= math.isfinite(x[i])
        counts[slot, N_STEPS] += 1
        outcomes[k] = MOVED if is_finite else NOT_FINITE
        if like_torch and not has_moved:  # it would never move again
            outcomes[k] = ENDED
