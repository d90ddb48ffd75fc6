"""`--level own`: each calculator is scored at the level that it was trained at."""

from __future__ import annotations

from collections.abc import Sequence

from optbench.conformer import ConformerSet
from optbench.datasets.set_warnings import LEVEL_ASSUMED, has_warning
from optbench.engines.base import EngineSpec
from optbench.errors import InputError
from optbench.levels import is_computable
from optbench.progress import say
from optbench.runs.pipeline import GivenCalculator
from optbench.tasks.base import SetRequest, Task


def by_own_level(
    task: Task, request: SetRequest, calculators: Sequence[GivenCalculator]
) -> list[tuple[ConformerSet, list[GivenCalculator]]]:
    """Return the set at each level that is needed, with the calculators that are scored there."""
    from optbench.datasets.load import options_at

    if not task.has_other_levels:
        raise InputError(
            f"--task {task.name} compares with the set's own geometries or energies, which have "
            "one level. Drop --level own."
        )
    first = task.read_set(request)
    if has_warning(first.warnings, LEVEL_ASSUMED):
        raise InputError(
            f"{first.info.name} has energies and states no level, so --level own cannot tell whose "
            "they are. State the level in a card for the set, or add --energy-unit ignore."
        )
    sharing: dict[str, list[GivenCalculator]] = {}
    for calculator in calculators:
        sharing.setdefault(_level_of(calculator) or first.info.level, []).append(calculator)

    def read_at(level: str) -> ConformerSet:
        if level == first.info.level:
            return first
        options = options_at(request.text, request.options, level)
        return task.read_set(request._replace(trajectories=None, options=options))

    return [(read_at(level), own) for level, own in sharing.items()]


def _level_of(calculator: GivenCalculator) -> str | None:
    if not isinstance(calculator, EngineSpec) or calculator.level is None:
        return None
    if is_computable(calculator.level):
        return calculator.level
    say(f"optbench lacks {calculator.level}, so {calculator.name} is scored at the set's level.")
    return None
