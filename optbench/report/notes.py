"""The notices under a leaderboard: each run's, each view's, and those that any group may need."""

from __future__ import annotations

import shlex
from collections import defaultdict
from collections.abc import Iterator

from optbench.levels import DFT_ENGINES, UNSTATED, is_computable, is_reference_only
from optbench.notices import Notice, notice
from optbench.report.influence import influence_notices
from optbench.report.paired import against_the_best, verdict
from optbench.tasks.registry import views_of
from optbench.tasks.summary import Group

_HARMLESS = ("optbench", "python", "device", "processor", "gpu")  # among a run's versions


def notices_of(group: Group) -> list[Notice]:
    """Return a ranked group's notices, each once: the verdict, the warnings, and then the rest."""
    views = views_of(group.tasks)
    means = dict.fromkeys([*group.headline, *(m for view in views for m in view.leading_means)])
    found = [
        *(each for run in group.runs for each in run.notices if each.kind.about != "baseline"),
        *_mixed_releases(group),
        *_other_levels(group),
        *_several_runs(group),
        *(each for view in views for each in view.notices(group)),
        *influence_notices(group, list(means)),
    ]
    if skipped := max(len(summary.run.skipped) for summary in group.runs):
        found.append(notice("skipped-records", n=skipped))
    answer = [*verdict(group), *against_the_best(group)]
    return [*answer, *sorted(dict.fromkeys(found), key=lambda each: not each.is_warning)]


def _mixed_releases(group: Group) -> Iterator[Notice]:
    for summary in group.runs:
        versions = summary.run.versions.items()
        if mixed := [f"{k} ({text})" for k, text in versions if "," in text and k not in _HARMLESS]:
            libraries = " and ".join(mixed)
            yield notice("mixed-library-releases", label=summary.label, libraries=libraries)


def _other_levels(group: Group) -> Iterator[Notice]:
    """Name the calculators that compute, or were trained at, another level than the set's."""
    ours, trained = group.runs[0].run.data.level, defaultdict(list)
    for summary in group.runs:
        label, level = summary.label, summary.run.calculator.level
        if level is None or level == ours:
            continue
        if summary.run.calculator.engine in DFT_ENGINES:
            case = "unstated" if ours == UNSTATED else ""
            label = summary.run.calculator.name  # its label may hold the level already
            yield notice("dft-at-other-level", label=label, level=level, set_level=ours, case=case)
        # Beside coupled cluster every level has an error of its own, which is what is measured.
        elif not is_reference_only(ours):
            trained[level].append(label)
    task = group.task
    remedy = "starts" if task.has_other_levels else "references" if task.uses_oracle else "frames"
    for level, labels in trained.items():
        yield notice(
            "trained-at-other-level",
            labels=labels,
            level=level,
            set_level=ours,
            quoted=shlex.quote(level),
            case=remedy if is_computable(level) else "unknown",
        )


def _several_runs(group: Group) -> Iterator[Notice]:
    """Name the newest run, where one command has left several."""
    namesakes = defaultdict(list)
    for summary in sorted(group.runs, key=lambda summary: summary.run.created):
        run = summary.run
        key = run.calculator.spec, run.calculator.level, str(run.protocol), run.oracle
        namesakes[key].append(summary)
    for (spec, *_), alike in namesakes.items():
        if len({summary.run.id for summary in alike}) > 1 and alike[-1].run.created:
            yield notice("several-runs", spec=spec, label=alike[-1].label)
