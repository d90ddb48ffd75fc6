"""The forecast of a build's time, from one timed call of each engine on a middling molecule."""

from __future__ import annotations

from collections.abc import Mapping, MutableMapping

from optbench.conformer import Geometry
from optbench.engines.base import EngineSpec
from optbench.engines.registry import traits
from optbench.errors import MachineError
from optbench.files import digest
from optbench.geomopt.guided import GUIDE
from optbench.notices import notice
from optbench.progress import tell
from optbench.runs.forecast import describe_time, time_call
from optbench.workers.pool import Pool
from optbench.workers.probe import fit_pool
from optbench.workers.sandbox import Job
from optbench.workers.sizes import checked_sizes
from optbench.workers.stage import call

# In units of the timed gradient, whose SCF has no neighbour to start from. They include the test
# for a saddle point, and no saving from mirror images.
GRADIENTS_FOR_A_MINIMUM, GRADIENTS_FOR_A_FRAME = 8.0, 3.0
_GUIDE_STEPS = 60  # calls of the guide in a relaxation, besides the six for each atom of a Hessian


def state_cost(
    pool: Pool,
    timings: MutableMapping[str, float],
    geometry_level: EngineSpec,
    energy_level: EngineSpec | None,
    geometries: Mapping[str, Geometry],
    relaxations: Mapping[str, int],
    gradients_each: float,
) -> None:
    """Tell the time of some relaxations of each molecule, with an energy each at `energy_level`.

    Raise `InputError` if a molecule cannot fit in memory. `timings` keeps the timed calls, so that
    a build which resumes does not repeat them.
    """
    geometries = {name: each for name, each in geometries.items() if relaxations.get(name)}
    if not geometries:
        return
    counts = {name: float(relaxations[name]) for name in geometries}
    guide_calls = {
        name: n * (6 * len(geometries[name]) + _GUIDE_STEPS) for name, n in counts.items()
    }
    parts = [(GUIDE, True, guide_calls)]
    if geometry_level.settings["level"] != GUIDE.settings["level"]:
        parts.append(
            (geometry_level, True, {name: n * gradients_each for name, n in counts.items()})
        )
    if energy_level:
        parts.append((energy_level, False, counts))
    all_sizes = [checked_sizes(pool, spec, geometries) for spec, _, _ in parts]
    seconds = 0.0
    for (spec, forces, calls), sizes in zip(parts, all_sizes, strict=True):
        middle = sorted(sizes, key=sizes.__getitem__)[len(sizes) // 2]
        timed = _seconds(pool, timings, spec, geometries[middle], forces)
        if timed is None:
            tell(notice("build-cost", case="unknown", n=int(sum(counts.values())), name=middle))
            return
        cost = sum(calls[name] * size.relative_cost for name, size in sizes.items())
        seconds += timed * cost / sizes[middle].relative_cost
    tell(
        notice(
            "build-cost",
            case="two levels" if energy_level else "one level",
            n=int(sum(counts.values())),
            geometry_level=geometry_level.settings["level"],
            level=energy_level and energy_level.settings["level"],
            seconds=seconds,
            name=None,
            time=describe_time(seconds, pool, len(geometries)),
        )
    )


def _seconds(
    pool: Pool, timings: MutableMapping[str, float], spec: EngineSpec, at: Geometry, forces: bool
) -> float | None:
    """Return the time of one call, or None if the call fails."""
    key = digest([spec.engine, dict(spec.settings), at.numbers.tolist(), forces])
    if key not in timings:
        fit_pool(pool, spec, at)
        try:
            for seconds in call(
                pool, Job(time_call, (spec, at, forces), traits(spec.engine).timeout)
            ):
                timings[key] = seconds
        except MachineError:  # the build will meet the same fault, and report it
            return None
    return timings.get(key)
