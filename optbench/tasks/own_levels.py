"""What --level applies to: the set, each DFT calculator, or with `own` each calculator's card."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from optbench.conformer import ConformerSet
from optbench.datasets.options import ReadOptions, SetRequest
from optbench.engines.base import EngineSpec
from optbench.engines.specs import level_on_own_card
from optbench.errors import InputError
from optbench.levels import DFT_ENGINES, is_computable, is_reference_only
from optbench.notices import codes_of, notice
from optbench.progress import tell
from optbench.runs.pipeline import GivenCalculator
from optbench.tasks.base import Task


def assign_level(
    task: Task, calculators: list[GivenCalculator], options: ReadOptions
) -> tuple[list[GivenCalculator], ReadOptions]:
    """Give --level to the DFT calculators of a task with no oracle. Else it describes the set."""
    level = options.level
    dft = [c for c in calculators if isinstance(c, EngineSpec) and c.engine in DFT_ENGINES]
    if task.uses_oracle or level is None or is_reference_only(level) or not dft:
        return calculators, options
    others = [each for each in dft if level_on_own_card(each) not in (None, level)]
    cards = ", ".join(f"{each.text} states {level_on_own_card(each)}" for each in others)
    if len(others) == len(dft):
        raise InputError(f"--level is {level}, but {cards}. Drop --level, or change the card.")
    if others:
        tell(notice("card-keeps-level", level=level, cards=cards))
    pinned = [
        replace(each, settings={**each.settings, "level": level}, level=level)
        if isinstance(each, EngineSpec) and each in dft and each not in others
        else each
        for each in calculators
    ]
    return pinned, replace(options, level=None)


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
    if "level-assumed" in codes_of(first.warnings):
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
    tell(notice("level-not-computable", level=calculator.level, label=calculator.name))
    return None
