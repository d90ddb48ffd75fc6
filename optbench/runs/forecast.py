"""The forecast of the DFT time and memory that a command still needs.

An engine gives each molecule a relative cost. The first few energies show how many seconds a unit
of that cost takes on these workers, and the stages say how much work they have left:

    time = median(seconds / cost of the energies so far) Σ cost of the work left / workers
"""

from __future__ import annotations

import statistics
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from optbench.conformer import Geometry
from optbench.engines.base import EngineSpec, Failure
from optbench.engines.registry import traits
from optbench.errors import MachineError
from optbench.progress import clock, say
from optbench.store.facts import Facts
from optbench.store.run_store import RunStore
from optbench.wording import counted
from optbench.workers.agreement import METHANE
from optbench.workers.pool import Pool
from optbench.workers.sandbox import Job
from optbench.workers.sizes import Size, checked_sizes, in_gib
from optbench.workers.stage import call
from optbench.workers.worker import engine_for

_REVISED = 1.3  # a forecast is given again if the measured speed has changed by this factor


class _Work(NamedTuple):
    """One kind of work for the oracle."""

    left: Callable[[str], Mapping[str, int]]  # given a job's id: how many, for each conformer
    energies_each: float  # the time of one, in units of the time of an energy


def describe_time(seconds: float, pool: Pool, jobs: int) -> str:
    """Return "about 0:12:30 on 2 workers", for some jobs that would take one worker `seconds`."""
    workers = max(1, min(pool.backend.capacity(), jobs))
    return f"about {clock(seconds / workers)} on {counted(workers, 'worker')}"


class Forecast:
    """Forecasts the oracle's work for the current run of a command and for those that follow."""

    def __init__(self, jobs: Sequence[str], unknown_jobs: int = 0) -> None:
        """Take the ids of the jobs in order, and how many follow whose ids are not yet known."""
        self._jobs = [*jobs, *["unknown"] * unknown_jobs]
        self._sizes: dict[str, Size] = {}
        self._unit_seconds: list[float] = []  # of each energy so far, for a relative cost of 1

    def begin_run(self, run: RunStore, *, may_stop_early: bool) -> None:
        """Turn to the command's next run, whose stages then say what they `expect`."""
        self._run, self._may_stop_early = run, may_stop_early
        del self._jobs[: self._jobs.index(run.job_id)]
        self._work: dict[str, _Work] = {}
        self._announced: float | None = None  # the seconds for a unit of cost that it went by
        self._next_look = 0  # the number of energies at which to look again

    def expect(
        self, name: str, left: Callable[[str], Mapping[str, int]], energies_each: float = 1.0
    ) -> None:
        """Add a kind of work, such as "single point". See `_Work` for the other arguments."""
        self._work[name] = _Work(left, energies_each)

    def lacking(self, facts: Facts[Any], job: str) -> list[str]:
        """Return the conformers for which a job lacks what the current one keeps in `facts`."""
        stored = self._run.store.keys(facts.kind, facts.scope.replace(self._run.job_id, job, 1))
        return [key for key in self._run.order if key not in stored]

    def check_memory(self, pool: Pool, oracle: EngineSpec) -> int:
        """Refuse a molecule that is too large, and return the bytes that every worker must have."""
        if not traits(oracle.engine).expensive_forces:
            return 0
        keys = dict.fromkeys(key for left in self._left().values() for key in left)
        if new := {key: self._run.conformers[key].start for key in keys if key not in self._sizes}:
            self._sizes |= checked_sizes(pool, oracle, new)
        return max((self._sizes[key].least_memory_bytes for key in keys), default=0)

    def add_energy(self, key: str, seconds: float, pool: Pool) -> None:
        """Take the time of an energy. Announce after a few, and look again whenever they double."""
        if key in self._sizes:
            self._unit_seconds.append(seconds / self._sizes[key].relative_cost)
            # Each worker's first energy includes loading its libraries.
            if len(self._unit_seconds) >= max(pool.backend.capacity() + 2, self._next_look):
                self._next_look = 2 * len(self._unit_seconds)
                self.announce(pool)

    def announce(self, pool: Pool, stored_seconds: Mapping[str, float] | None = None) -> None:
        """Announce the DFT that is left, from this command's timings or else from stored ones."""
        sizes, left = self._sizes, self._left()
        measured = self._unit_seconds or [
            seconds / sizes[key].relative_cost
            for key, seconds in (stored_seconds or {}).items()
            if key in sizes
        ]
        keys = dict.fromkeys(key for counts in left.values() for key in counts)
        if not (measured and keys and keys.keys() <= sizes.keys()):
            return
        unit = statistics.median(measured)
        if self._announced and 1 / _REVISED < unit / self._announced < _REVISED:
            return
        self._announced = unit
        cost = sum(
            self._work[name].energies_each * count * sizes[key].relative_cost
            for name, counts in left.items()
            for key, count in counts.items()
        )
        totals = {name: counts.total() for name, counts in left.items() if counts}
        work = " and ".join(counted(total, name) for name, total in totals.items())
        runs = f" in {len(self._jobs)} runs" if len(self._jobs) > 1 else ""
        early = ", unless --precision stops earlier" if self._may_stop_early else ""
        say(
            f"DFT left: {describe_time(unit * cost, pool, sum(totals.values()))}, for "
            f"{work}{runs}{early}. {_describe_memory({key: sizes[key] for key in keys}, pool)}"
        )

    def _left(self) -> dict[str, Counter[str]]:
        return {
            name: sum((Counter(work.left(job)) for job in self._jobs), Counter[str]())
            for name, work in self._work.items()
        }


def announce_calculator(
    pool: Pool, spec: EngineSpec, starts: Mapping[str, Geometry], *, forces: bool
) -> None:
    """Time a DFT calculator on one start, and say what one call for every start would take."""
    sizes = checked_sizes(pool, spec, starts)
    middle = sorted(sizes, key=sizes.__getitem__)[(len(sizes) - 1) // 2]
    try:
        job = Job(time_call, (spec, starts[middle], forces), traits(spec.engine).timeout)
        timed = call(pool, job, 1)
    except MachineError:  # the run will meet the same, and report it
        return
    if not timed:
        return
    cost = sum(size.relative_cost for size in sizes.values()) / sizes[middle].relative_cost
    say(
        f"{spec.name} takes {describe_time(timed[0] * cost, pool, len(starts))} for one "
        f"{'gradient' if forces else 'energy'} of each of {counted(len(starts), 'conformer')}. "
        f"{_describe_memory(sizes, pool)}"
    )


def time_call(spec: EngineSpec, geometry: Geometry, forces: bool) -> Iterator[float]:
    """Yield the seconds of one call, unless it fails. Methane first loads the engine's kernels."""
    engine = engine_for(spec)
    if not traits(spec.engine).program:  # which starts anew for every call
        engine.compute([METHANE], forces=forces)
    before = time.perf_counter()
    if not isinstance(engine.compute([geometry], forces=forces)[0], Failure):
        yield time.perf_counter() - before


def _describe_memory(sizes: Mapping[str, Size], pool: Pool) -> str:
    largest, share = max(sizes, key=lambda key: sizes[key].memory_bytes), pool.backend.share()
    text = (
        f"Memory: up to {in_gib(sizes[largest].memory_bytes)} a worker (for {largest}), of the "
        f"{in_gib(share)} that each has"
    )
    if slow := sum(size.memory_bytes > share for size in sizes.values()):
        return f"{text}; with too little, {counted(slow, 'conformer')} may take many times as long."
    return f"{text}."
