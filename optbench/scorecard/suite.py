"""Suites: the TOML files that list a scorecard's measures, each a set, a task and a metric."""

from __future__ import annotations

import functools
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from optbench import downloads
from optbench.cards import Card, named_card, read_card
from optbench.datasets import load, sources
from optbench.datasets.file_record import ReadingState
from optbench.datasets.options import ReadOptions
from optbench.errors import InputError
from optbench.files import digest
from optbench.records import Protocol
from optbench.stats.intervals import Statistic
from optbench.tasks import registry
from optbench.tasks.declarations import Metric

BUNDLED = ("quick", "full")
_SUITE_KEYS = {"version", "name", "revision", "extends", "paper", "measures"}
_MEASURE_KEYS = dict.fromkeys(["name", "data", "task", "metric", "statistic"], str)
#: The keywords of `run` that a measure may set, with their types.
_RUN_KEYS: dict[str, type | tuple[type, ...]] = {
    **{field.name: str for field in fields(ReadOptions)},
    **dict.fromkeys(["oracle", "optimizer", "strain"], str),
    **dict.fromkeys(["limit", "steps", "charge", "multiplicity"], int),
    **dict.fromkeys(["skip_invalid", "escape_saddles"], bool),
    "fmax": (float, int),
}


@dataclass(frozen=True, eq=False)
class Measure:
    """One column of a scorecard."""

    name: str
    data: str  # as for --data
    task: str  # the main one
    keywords: Mapping[str, Any]  # of `run`, but for those of `added`
    added: Mapping[str, Any]  # the option of the added task that gives the metric, if one does
    metric: Metric
    statistic: Statistic
    revision: int

    @property
    def run_key(self) -> str:
        """What the measures that one run serves have in common."""
        return digest([self.data, self.task, self.keywords, self.added.get("strain")])

    @property
    def set_name(self) -> str:
        """The set's name, without its folder."""
        return Path(self.data).name

    @functools.cached_property
    def identity(self) -> str:
        """A hash of all that decides the figures but the calculator. It needs no download."""
        card, options = sources.card_of(self.data), ReadOptions().with_flags(self.keywords)
        if card and downloads.parts_of(card):
            content: object = [downloads.checksum_of(card, p) for p in downloads.parts_of(card)]
        else:
            source = sources.find_source(self.data, ReadingState(options))
            content = load.set_hash(source, source.trajectories(), options)
        level = options.level or (card and card.get("level", str))
        usual = {key: getattr(Protocol, key) for key in ("optimizer", "steps", "fmax")}
        how = {**usual, **self.keywords, **self.added, **vars(options), "level": level}
        given = {k: value for k, value in how.items() if value is not None and value is not False}
        return digest([self.revision, content, self.task, self.metric.name, given])[:16]


@dataclass(frozen=True)
class Suite:
    """The measures of a scorecard, and the set that gives the paper's three figures, if any."""

    name: str
    measures: tuple[Measure, ...]
    paper: Measure | None = None
    is_bundled: bool = False

    def cards(self) -> list[Card]:
        """Return the cards of its sets, for those that have one."""
        sets = dict.fromkeys(each.data for each in (*self.measures, self.paper) if each)
        return [card for text in sets if (card := sources.card_of(text))]


def find_suite(text: str) -> Suite:
    """Return a bundled suite by its name, or the suite in a TOML file."""
    if text.lower() in BUNDLED:
        path = Path(__file__).with_name(f"{text.lower()}.toml")
        return replace(_read(path), is_bundled=True)
    if not os.path.isfile(path := Path(os.path.expanduser(text))):  # noqa: PTH111, PTH113
        raise InputError(
            f"There is no suite {text!r}. Give quick, full or the path of a TOML file."
        )
    suite = _read(path)
    if suite.name.lower() in BUNDLED:
        raise InputError(
            f"{path}: a bundled suite is called {suite.name}. Give yours a new `name`."
        )
    return suite


def _read(path: Path) -> Suite:
    card = read_card(path)
    _refuse_unknown(card, _SUITE_KEYS, "a suite")
    if (base := card.get("extends", str)) not in (None, *BUNDLED):
        raise InputError(f'{path}: `extends` must be "quick" or "full".')
    inherited = find_suite(base) if base else Suite("", ())
    revision = card.get("revision", int, inherited.measures[0].revision if base else 1)
    tables = card.get("measures", list, [])
    if not all(isinstance(table, dict) for table in tables) or not (tables or base):
        raise InputError(f"{path} lists no measures. Give each a table that starts [[measures]].")
    measures = list(inherited.measures)
    for number, table in enumerate(tables, 1):
        try:
            measures.append(_measure(Card("", path, table), revision))
        except InputError as error:
            problem = str(error).removeprefix(f"{path}: ")
            raise InputError(f"{path}, measure {number}: {problem}") from None
    names = [measure.name for measure in measures]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{path}: two measures are called {twice[0]!r}. Give each its own `name`.")
    paper = inherited.paper
    if "paper" in card.table:
        keys = {"data": card.get("paper", str), "task": "relaxation", "metric": "pct_T"}
        paper = _measure(Card("", path, keys), revision)
    return Suite(card.name, tuple(measures), paper)


def _refuse_unknown(card: Card, known: set[str], what: str) -> None:
    if unknown := sorted(card.table.keys() - known):
        raise InputError(
            f"{card.path}: {what} has no key `{unknown[0]}`. Its keys: {', '.join(sorted(known))}."
        )


def _set_text(card: Card, key: str) -> str:
    """Return a bundled set's name, or else a path, which is relative to the suite's file."""
    text: str = card.get(key, str)
    if named := named_card("trajectories", text):
        return named.name
    if not os.path.exists(path := str(card.file(key))):  # noqa: PTH110 (it never raises)
        raise InputError(
            f"{card.path}: there is no file, folder or set called {path!r}. A path is relative to "
            "the suite's file, and `optbench list` shows the sets."
        )
    return path


def _measure(card: Card, revision: int) -> Measure:
    kinds = {**_MEASURE_KEYS, **_RUN_KEYS}
    _refuse_unknown(card, set(kinds), "a measure")
    given = {key: card.get(key, kinds[key]) for key in card.table}
    if not (given.get("data") and given.get("metric")):
        raise InputError("it needs `data` and `metric`.")
    data = _set_text(card, "data")
    tasks = registry.possible_tasks(
        given.get("task") or sources.task_on_card(data) or registry.all_tasks()[0].name
    )
    main = [task for task in tasks if not task.is_added][-1].name
    offered = {
        metric.name: (metric, task)
        for task in reversed(tasks)
        for metric in task.declared.metrics
        if metric.is_repeatable and metric.statistic != "std"
    }
    if given["metric"] not in offered:
        raise InputError(
            f"the task {main} has no metric {given['metric']!r} to rank by. Set `task`, or choose "
            f"from: {', '.join(sorted(offered))}."
        )
    metric, task = offered[given["metric"]]
    statistic = given.get("statistic", metric.statistic)
    if statistic != metric.statistic and (statistic, metric.statistic) != ("median", "mean"):
        raise InputError('`statistic` can only make a "median" of a metric that is a mean.')
    keywords = {key: value for key, value in given.items() if key in _RUN_KEYS}
    added = {task.name: keywords.pop(task.name, task.choices[0])} if task.is_added else {}
    ReadOptions().with_flags(keywords)  # which refuses a wrong unit or level
    name = given.get("name", "").strip() or f"{Path(data).stem} {metric.column.heading}"
    return Measure(name, data, main, keywords, added, metric, statistic, revision)
