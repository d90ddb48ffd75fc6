"""Show where a gradient's time goes, and what share of the core's peak the matrix work reaches.

    python -m benchmarks.speed.oracle_profile [--row N] [--level LEVEL] [--data DIR]

The peak is that of a large float32 matrix product. An operation in float64 counts as two.
"""

from __future__ import annotations

import argparse
import contextlib
import time
import timeit
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.oracle_rows import published
from optbench.chem.embedding import embed_one
from optbench.engines.dft import exchange, half_transform, vv10
from optbench.engines.dft.aux_shells import AuxShells
from optbench.engines.dft.density_fitting import DensityFitting
from optbench.engines.dft.exchange_matrix import ExchangeMatrix
from optbench.engines.dft.xc_forms import MatrixForm, OrbitalForm
from optbench.engines.dft.xc_grid import XcGrid
from optbench.engines.dft.xc_quadrature import XcQuadrature
from optbench.engines.registry import create, oracle_spec
from optbench.levels import DEFAULT_LEVEL
from tests.reference import DATA


def transform_flops(_c: Any, _i: Any, partners: Any, columns: Any, *rest: Any) -> float:
    return 2.0 * len(partners[1]) * rest[-1].shape[1] * len(columns) * 16


def matrix_flops(_: Any, ao: Any, *rest: Any) -> float:
    return 2.0 * ao.shape[1] ** 2 * ao.shape[2] * (2 if len(ao) > 4 else 1)


def orbital_flops(form: Any, ao: Any, *rest: Any) -> float:
    return 8.0 * ao[0].size * form._orbitals.shape[1] * (2 if len(ao) > 4 else 1)


def fit_flops(rows: Any, *_: Any, **__: Any) -> float:
    return rows.size * rows.shape[1] * rows.itemsize / 4


def syrk_flops(model: Any) -> float:
    return float(sum(half.size * len(half) for half in model._halves))


def occupied_flops(model: Any) -> float:
    return float(sum(4 * half.size * half.shape[1] for half in model._halves))


GRID, MODEL = "products of AOs on the grid", "the model's exchange matrix"
STAGES = (  # name, owner, function, and its number of operations; none contains another
    (GRID, MatrixForm, "density", matrix_flops),
    (GRID, MatrixForm, "accumulate", matrix_flops),
    (GRID, OrbitalForm, "density", orbital_flops),
    (GRID, OrbitalForm, "accumulate", orbital_flops),
    ("the half transformation", half_transform, "_half_transform", transform_flops),
    ("fitting orbital products", exchange, "_times_triangle", fit_flops),
    (MODEL, ExchangeMatrix, "matrices", syrk_flops),
    (MODEL, ExchangeMatrix, "applied", occupied_flops),
    ("three-centre integrals and their metric", DensityFitting, "__init__", None),
    ("their derivatives", AuxShells, "_contract_derivatives", None),
    ("AO values", XcGrid, "ao_values", None),
    ("the functional", XcQuadrature, "_point_terms", None),
    ("VV10's pair sums", vv10, "_pair_sums", None),
)


def peak_flops() -> float:
    """Return the float32 operations a second of a large matrix product."""
    matrix = np.ones((2048, 2048), np.float32)
    return 2 * 2048**3 / min(timeit.repeat(lambda: matrix @ matrix, number=1, repeat=5))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--row", type=int, default=4)
    parser.add_argument("--level", default=DEFAULT_LEVEL)
    parser.add_argument("--data", type=Path, default=DATA, help="the reference data's folder")
    options = parser.parse_args()
    engine = create(oracle_spec("pyscf", options.level))
    engine.compute([embed_one("O", 1)])  # compiles the kernels
    seconds: Counter[str] = Counter()
    flops: Counter[str] = Counter()

    def counted(name: str, function: Callable[..., Any], count: Any) -> Callable[..., Any]:
        def wrapper(*arguments: Any, **keywords: Any) -> Any:
            flops[name] += count(*arguments, **keywords) if count else 0
            began = time.perf_counter()
            found = function(*arguments, **keywords)
            seconds[name] += time.perf_counter() - began
            return found

        return wrapper

    with contextlib.ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        for name, owner, function, count in STAGES:
            wrapper = counted(name, getattr(owner, function), count)
            stack.enter_context(mock.patch.object(owner, function, wrapper))
        geometry, peak = published(options.data, options.row)[0], peak_flops()
        total = timeit.timeit(lambda: engine.compute([geometry]), number=1)
    print(f"{total:.1f} s; the peak is {peak / 1e9:.0f} GFLOP/s.")
    print("| stage | of the time | of the peak |\n|---|--:|--:|")
    for name, spent in [*seconds.most_common(), ("the rest", total - seconds.total())]:
        share = f"{100 * flops[name] / spent / peak:.0f} %" if flops[name] else ""
        print(f"| {name} | {100 * spent / total:.0f} % | {share} |")


if __name__ == "__main__":
    main()
