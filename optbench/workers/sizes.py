"""An engine's time and memory estimates for each molecule, checked against the free memory."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from optbench.conformer import Geometry
from optbench.engines.base import GIB, EngineSpec
from optbench.engines.registry import traits
from optbench.errors import InputError
from optbench.wording import first_few
from optbench.workers.pool import Pool
from optbench.workers.sandbox import Job
from optbench.workers.stage import call
from optbench.workers.worker import engine_for


class Size(NamedTuple):
    """An engine's estimates for one molecule. `Engine` has a method of each name."""

    relative_cost: float
    memory_bytes: int
    least_memory_bytes: int


def checked_sizes(
    pool: Pool, spec: EngineSpec, geometries: Mapping[str, Geometry]
) -> dict[str, Size]:
    """Return each geometry's estimates by name. Raise `InputError` if any cannot fit in memory."""
    formulas = {
        name: (np.sort(each.numbers).tobytes(), each.charge, each.multiplicity)
        for name, each in geometries.items()
    }
    distinct = {formula: geometries[name] for name, formula in formulas.items()}
    job = Job(_sizes, (spec, list(distinct.values())), traits(spec.engine).timeout)
    by_formula = dict(zip(distinct, call(pool, job)[0], strict=True))
    sizes = {name: by_formula[formula] for name, formula in formulas.items()}
    available = pool.backend.most_memory()
    if too_large := [name for name, size in sizes.items() if size.least_memory_bytes > available]:
        too_large.sort(key=lambda name: -sizes[name].least_memory_bytes)
        largest = too_large[0]
        where, advice = "this machine has {} free", "use a machine with more memory"
        if pool.resources.scheduler:
            where, advice = "a worker's thread has at most {}", "give workers fewer threads"
        raise InputError(
            f"{first_few(too_large)} cannot fit in memory: {largest} has "
            f"{len(geometries[largest]):,} atoms, for which {spec.name} at "
            f"{spec.settings.get('level') or traits(spec.engine).level} needs at least "
            f"{in_gib(sizes[largest].least_memory_bytes)}, and {where.format(in_gib(available))}. "
            f"Take such molecules out of the set, choose a smaller basis set, or {advice}."
        )
    return sizes


def in_gib(n_bytes: int) -> str:
    """Return an amount of memory as text, such as "1.5 GiB"."""
    return f"{n_bytes / GIB:,.1f} GiB"


def _sizes(spec: EngineSpec, geometries: Sequence[Geometry]) -> Iterator[list[Size]]:
    engine = engine_for(spec)
    yield [
        Size(engine.relative_cost(each), engine.memory_bytes(each), engine.least_memory_bytes(each))
        for each in geometries
    ]
