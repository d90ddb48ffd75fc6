"""The sentences under a leaderboard: each task's own, and those that any run may need."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from optbench.levels import DFT_ENGINES, UNSTATED, is_computable, is_reference_only
from optbench.report.influence import influence_notes
from optbench.tasks.summary import Group, RunSummary
from optbench.wording import counted

_HARMLESS = ("optbench", "python", "device")  # among a run's versions


def notes_of(group: Group) -> list[str]:
    """Return all that qualifies a group's figures, short of a warning."""
    notes = [
        f"{summary.label}: {'; '.join(remarks)}."
        for summary in group.runs
        if (remarks := list(_remarks(summary)))
    ]
    notes += [*_level_notes(group), *_namesake_notes(group)]
    if skipped := max(len(summary.run.skipped) for summary in group.runs):
        notes.append(
            f"--skip-invalid left out {counted(skipped, 'record')} of the set, which no figure "
            "counts. The formats md, html and json list the reasons."
        )
    notes += [note for task in group.tasks for note in task.notes(group)]
    means = [*group.headline, *(mean for task in group.tasks for mean in task.leading_means())]
    return [*notes, *influence_notes(group, list(dict.fromkeys(means)))]


def _remarks(summary: RunSummary) -> Iterator[str]:
    versions = summary.run.versions.items()
    mixed = (f"{name} ({text})" for name, text in versions if "," in text and name not in _HARMLESS)
    if releases := " and ".join(mixed):
        yield f"made with several releases of {releases}, so a clean run may differ a little"
    for task in summary.tasks:
        yield from task.remarks(summary)


def _level_notes(group: Group) -> Iterator[str]:
    """Name the calculators that compute, or were trained at, another level than the set's."""
    data, trained = group.runs[0].run.data, defaultdict(list)
    for summary in group.runs:
        calculator = summary.run.calculator
        if calculator.level in (None, data.level):
            continue
        if calculator.engine in DFT_ENGINES:
            theirs = (
                "the set states no level for its energies"
                if data.level == UNSTATED
                else f"not at the set's {data.level}"
            )
            yield f"{summary.label} ran at {calculator.level}, and {theirs}."
        else:
            trained[str(calculator.level)].append(summary.label)
    # Beside coupled cluster every level has an error of its own, which is what is being measured.
    for level, labels in () if is_reference_only(data.level) else trained.items():
        known = is_computable(level)
        advice = (
            group.task.own_level_advice(group, level) if known else "optbench lacks that level."
        )
        yield (
            f"{', '.join(labels)}: trained at {level} and scored at {data.level}, so the "
            f"difference between the levels counts as error. {advice}".rstrip()
        )


def _namesake_notes(group: Group) -> Iterator[str]:
    """Say which is the newest, where one command has left several runs."""
    namesakes = defaultdict(list)
    for summary in sorted(group.runs, key=lambda summary: summary.run.created):
        run = summary.run
        namesakes[run.calculator.spec, run.calculator.level, str(run.protocol), run.oracle].append(
            summary
        )
    for (spec, *_), alike in namesakes.items():
        if len({summary.run.id for summary in alike}) > 1 and alike[-1].run.created:
            last = alike[-1].label
            yield f"{spec} has several runs that share nothing. The one begun last is {last}."
