"""Runs arranged for reading: grouped by what they can be compared on, named apart, and ranked."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from optbench.conformer import Conformer
from optbench.errors import InputError
from optbench.levels import is_computable
from optbench.notices import Notice, codes_of, notice
from optbench.records import Protocol, Run
from optbench.report.notes import notices_of
from optbench.tasks.registry import main_task, views_of
from optbench.tasks.stored import summary_of
from optbench.tasks.summary import Group, RunSummary, keys_of
from optbench.wording import counted


@dataclass(frozen=True)
class Report:
    """All that any format shows."""

    groups: list[Group]
    by: str | None = None
    published: bool = False
    #: Runs from the same starts, each at its calculator's own level. They are in `groups` too.
    own_levels: Sequence[Group] = ()
    verbose: bool = False  # the terminal shows all that the other formats do

    @property
    def runs(self) -> list[RunSummary]:
        """Every run, group by group."""
        return [summary for group in self.groups for summary in group.runs]

    @property
    def notices(self) -> list[Notice]:
        """What a reader must know before comparing the rows of different groups."""
        together = [len(group.runs) for group in self.own_levels]
        if len(self.groups) < 2 or together == [len(self.runs)]:
            return []  # the table of own levels says how its rows compare
        return [notice("groups-differ")]

    @property
    def all_notices(self) -> list[Notice]:
        """The notices of the whole report, and then those of each group."""
        return self.notices + [each for group in self.groups for each in group.notices]

    @property
    def warnings(self) -> list[Notice]:
        """All that a reader must know before using the report's figures."""
        return [each for each in self.all_notices if each.is_warning]


def summarize(
    runs: Sequence[Run], *, by: str | None = None, published: bool = False, verbose: bool = False
) -> Report:
    """Arrange runs for a report."""
    if by is not None:
        known = {key for run in runs for o in run.outcomes for key in keys_of(o.conformer)}
        if by not in known:
            raise InputError(
                f"No conformer has the key {by!r}. Give --by one of: {', '.join(sorted(known))}."
            )
    alike = defaultdict(list)
    for run in runs:
        ids = frozenset(_as_read(outcome.conformer) for outcome in run.outcomes)
        alike[run.task, run.data.sha256, run.data.level, ids].append(run)
    hashes = [f"set {members[0].data.sha256[:8]}" for members in alike.values()]
    titles = told_apart(list(map(_title, alike.values())), [hashes])
    groups = [_group(title, members) for title, members in zip(titles, alike.values(), strict=True)]
    return Report(groups, by, published, list(_at_own_levels(list(alike.values()))), verbose)


def _at_own_levels(groups: Sequence[Sequence[Run]]) -> Iterator[Group]:
    """Group the runs from the same starts that are each at their own level, if those differ."""
    same_starts: dict[object, list[Run]] = defaultdict(list)
    for runs in groups if len({runs[0].data.level for runs in groups}) > 1 else ():
        if main_task(runs[0].task).has_other_levels:
            starts = (outcome.conformer.start for outcome in runs[0].outcomes)
            key = frozenset((*each.species[:3], each.positions.tobytes()) for each in starts)
            same_starts[runs[0].task, key] += filter(_is_at_own_level, runs)
    for runs in same_starts.values():
        trained = any(run.calculator.level == run.data.level for run in runs)
        if trained and len({run.data.level for run in runs}) > 1:
            size = counted(len(runs[0].outcomes), "conformer")
            yield _group(f"{runs[0].data.name}, {size}, each model at its own level", runs)


def _is_at_own_level(run: Run) -> bool:
    level = run.calculator.level
    return level in (None, run.data.level) or not is_computable(str(level))


def _title(runs: Sequence[Run]) -> str:
    data, size = runs[0].data, counted(len(runs[0].outcomes), "conformer")
    assumed = any("level-assumed" in codes_of(run.set_warnings) for run in runs)
    return f"{data.name}, {size}, {data.level}{' (assumed)' if assumed else ''}"


def _as_read(conformer: Conformer) -> tuple[object, ...]:
    """Return what tells two readings of one file apart, such as before and after a correction."""
    lowest = None if conformer.is_minimum else conformer.optimal_energy  # else perhaps the oracle's
    held = conformer.keys.get("dihedral")
    return conformer.id, *conformer.start.species[:3], round(lowest or 0, 4), held


def _group(title: str, runs: Sequence[Run]) -> Group:
    """Name each run by its calculator and by whatever sets it apart, and rank them."""
    main, usual = main_task(runs[0].task), _settings(Protocol())
    settings = [_settings(run.protocol) if main.uses_optimizer else [] for run in runs]
    shared = [word for word in settings[0] if all(word in other for other in settings)]
    if Protocol.optimizer not in shared and any(Protocol.optimizer in own for own in settings):
        shared.insert(0, f"{Protocol.optimizer} unless another is named")
    oracles = [f"scored by {run.oracle.title}" if run.oracle else "unscored" for run in runs]
    shared += oracles[:1] if main.uses_oracle and len(set(oracles)) == 1 else []
    for task in dict.fromkeys(task for run in runs for task in run.added):
        words = [_added(task, run.added[task]) if task in run.added else None for run in runs]
        if len(distinct := set(filter(None, words))) == 1:
            shared += distinct
        for own, word in zip(settings, words, strict=True):
            own += [word] if word else []
    names = [
        ", ".join([run.calculator.name, *(word for word in own if word not in shared + usual)])
        for run, own in zip(runs, settings, strict=True)
    ]
    hashes = [run.calculator.short_hash for run in runs]
    levels, ids = [run.calculator.level or "" for run in runs], [run.id[-8:] for run in runs]
    scored_at = [f"at {run.data.level}" for run in runs]
    labels = told_apart(names, [levels, hashes, scored_at, oracles, [f"run {id}" for id in ids]])
    group = Group(title, ", ".join(shared), list(map(summary_of, runs, labels)))
    views = views_of(group.tasks)
    for view in views:
        group.headline = view.headline(group, group.headline)
    for view in views:
        group.ranking = view.ranking(group, group.ranking)
        group.compared = view.compared(group, group.compared)
    group.rank()
    group.notices = notices_of(group)
    return group


def _added(task: str, option: object) -> str:
    return f"with {task}" if option is True else f"{task} by {option}"


def _settings(protocol: Protocol) -> list[str]:
    return [
        protocol.optimizer,
        counted(protocol.steps, "step"),
        f"fmax {protocol.fmax:.3g} eV/Å",
        *(f"{key}={value}" for key, value in sorted(protocol.options.items())),
    ]


def told_apart(names: Sequence[str], facets: Sequence[Sequence[str]]) -> list[str]:
    """Add to names that are alike each facet in which they differ, and at last a number."""
    names = list(names)
    for facet in [*facets, [f"no. {place + 1}" for place in range(len(names))]]:
        kinds = Counter(name for name, _ in set(zip(names, facet, strict=True)))
        names = [
            f"{name}, {word}" if word and kinds[name] > 1 else name
            for name, word in zip(names, facet, strict=True)
        ]
    return names
