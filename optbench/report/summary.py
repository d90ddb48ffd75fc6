"""Runs arranged for reading: grouped by what they can be compared on, named apart, and ranked."""

from __future__ import annotations

import functools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from optbench.conformer import Conformer, Floats, Ints
from optbench.datasets.set_warnings import LEVEL_ASSUMED, has_warning
from optbench.errors import InputError
from optbench.metrics import by_kind, scores
from optbench.metrics.comparison import Difference, paired_difference
from optbench.metrics.intervals import Interval, interval, molecules_of, terms_of
from optbench.metrics.scores import METRICS, Verdict
from optbench.records import Protocol, Run

NO_VALUE = "(none)"  # of a key that a conformer lacks


class Sample:
    """Some conformers' verdicts, and their metrics, each computed when first asked for."""

    def __init__(self, verdicts: Sequence[Verdict]) -> None:
        # In order of id, so that two samples of the same conformers pair up.
        self.verdicts = sorted(verdicts, key=lambda verdict: verdict.outcome.conformer.id)
        self.value = functools.cache(lambda name: scores.value(name, self.verdicts))
        self.terms: Callable[[str], Floats] = functools.cache(
            lambda name: terms_of(name, self.verdicts)
        )

    @functools.cached_property
    def counts(self) -> dict[str, int]:
        """The counts of `metrics.counts`."""
        return scores.counts(self.verdicts)

    @functools.cached_property
    def molecules(self) -> Ints:
        """Each conformer's molecule, as a number."""
        return molecules_of(self.verdicts)

    def interval(self, name: str) -> Interval | None:
        """Return a metric's 95 % interval."""
        return interval(name, self.terms(name), self.molecules)

    def less(self, other: Sample, name: str) -> Difference | None:
        """Return the paired difference in a mean or a share, from a sample of the same ids."""
        share = METRICS[name].statistic == "share"
        return paired_difference(self.terms(name), other.terms(name), self.molecules, share=share)


class Entry(Sample):
    """One run in a report."""

    def __init__(self, run: Run, label: str) -> None:
        self.run = run
        self.label = label  # unique in its group
        self.in_set_order = scores.judge_run(run)
        super().__init__(self.in_set_order)

    @functools.cached_property
    def counts(self) -> dict[str, int]:
        """The counts of `metrics.run_counts`."""
        return scores.run_counts(self.run, self.verdicts)

    @functools.cached_property
    def at_steps(self) -> dict[int, Sample]:
        """The run as it stood at each step that was scored on the way."""
        steps = sorted(self.run.protocol.score_at) if self.run.oracle else []
        return {step: Sample(scores.judge_run(self.run, step)) for step in steps}

    @functools.cached_property
    def strain_groups(self) -> list[by_kind.StrainGroup]:
        """Where its strain is."""
        return by_kind.strain_groups(self.in_set_order)

    @functools.cached_property
    def error_groups(self) -> list[by_kind.ErrorGroup]:
        """How it moves each kind of bond, angle and torsion from the set's minima."""
        return by_kind.error_groups(self.in_set_order)

    @property
    def failures(self) -> list[Verdict]:
        """The conformers that diverged, or that a fault keeps unscored."""
        return [verdict for verdict in self.in_set_order if verdict.reason is not None]

    def split_by(self, key: str) -> dict[str, Sample]:
        """Return a sample for each value of one of the set's keys, numbers in numeric order."""
        parts = defaultdict(list)
        for verdict in self.verdicts:
            parts[str(_keys(verdict.outcome.conformer).get(key, NO_VALUE))].append(verdict)
        return {name: Sample(parts[name]) for name in sorted(parts, key=_numbers_first)}


@dataclass(frozen=True)
class Group:
    """Runs on the same conformers of the same set at the same level, the best first."""

    title: str
    setup: str  # the protocol and oracle, as far as the runs share them
    entries: list[Entry]

    @property
    def minima(self) -> bool:
        """Whether the set's geometries are its minima."""
        return self.entries[0].run.minima

    @property
    def has_references(self) -> bool:
        """Whether any conformer has an E_opt."""
        return any(e.counts["n_without_reference"] < e.counts["n"] for e in self.entries)

    @property
    def has_strain(self) -> bool:
        """Whether any run was asked for its strain."""
        return any(entry.run.strain for entry in self.entries)


@dataclass(frozen=True)
class Report:
    """All that any format shows."""

    groups: list[Group]
    by: str | None = None
    published: bool = False

    @property
    def entries(self) -> list[Entry]:
        """Every run, group by group."""
        return [entry for group in self.groups for entry in group.entries]

    @property
    def warnings(self) -> list[str]:
        """What a reader must know before comparing rows."""
        if len(self.groups) < 2:
            return []
        return [
            "These runs are on different sets, levels or subsets. Each group is ranked apart: "
            "do not compare figures across groups."
        ]


def summarize(runs: Sequence[Run], *, by: str | None = None, published: bool = False) -> Report:
    """Arrange runs for a report."""
    if by is not None:
        known = {key for run in runs for o in run.outcomes for key in _keys(o.conformer)}
        if by not in known:
            raise InputError(
                f"No conformer has the key {by!r}. Give --by one of: {', '.join(sorted(known))}."
            )
    alike = defaultdict(list)
    for run in runs:
        ids = frozenset(_as_read(outcome.conformer) for outcome in run.outcomes)
        alike[run.data.sha256, run.data.level, ids].append(run)
    firsts = [members[0] for members in alike.values()]
    titles = _told_apart(
        list(map(_title, alike.values())),
        [[f"set {run.data.sha256[:8]}" for run in firsts]],
    )
    groups = [_group(title, members) for title, members in zip(titles, alike.values(), strict=True)]
    return Report(groups, by, published)


def _title(runs: Sequence[Run]) -> str:
    data, size = runs[0].data, counted(len(runs[0].outcomes), "conformer")
    assumed = any(has_warning(run.set_warnings, LEVEL_ASSUMED) for run in runs)
    return f"{data.name}, {size}, {data.level}{' (assumed)' if assumed else ''}"


def _as_read(conformer: Conformer) -> tuple[object, ...]:
    """Return what tells two readings of one file apart, such as before and after a correction."""
    lowest = None if conformer.is_minimum else conformer.optimal_energy  # else perhaps the oracle's
    return conformer.id, *conformer.start.species[:3], round(lowest or 0, 4)


def counted(number: int, noun: str) -> str:
    """Return a count in words, such as "2,000 conformers"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _group(title: str, runs: Sequence[Run]) -> Group:
    """Name each run by its calculator and by whatever sets it apart, and rank them."""
    settings = [_settings(run.protocol) for run in runs]
    modes = {run.strain for run in runs if run.strain}
    if len(modes) > 1:
        for run, own in zip(runs, settings, strict=True):
            own += [f"strain by {run.strain}"] if run.strain else []
    usual = _settings(Protocol())
    shared = [word for word in settings[0] if all(word in other for other in settings)]
    names = [
        ", ".join([run.calculator.name, *(word for word in own if word not in shared + usual)])
        for run, own in zip(runs, settings, strict=True)
    ]
    oracles = [f"scored by {run.oracle.title}" if run.oracle else "unscored" for run in runs]
    labels = _told_apart(
        names,
        [
            [(run.calculator.sha256 or run.calculator.fingerprint)[:8] for run in runs],
            oracles,
            [f"run {run.id[-8:]}" for run in runs],
        ],
    )
    entries = [Entry(run, label) for run, label in zip(runs, labels, strict=True)]
    shared += oracles[:1] if len(set(oracles)) == 1 else []
    shared += [f"strain by {mode}" for mode in modes if len(modes) == 1]
    rmsds = dict(zip(labels, _rmsd_on_equal_terms(entries), strict=True))
    return Group(title, ", ".join(shared), sorted(entries, key=lambda e: _rank(e, rmsds[e.label])))


def _settings(protocol: Protocol) -> list[str]:
    return [
        protocol.optimizer,
        counted(protocol.steps, "step"),
        f"fmax {protocol.fmax:.3g} eV/Å",
        *(f"{key}={value}" for key, value in sorted(protocol.options.items())),
    ]


def _told_apart(names: Sequence[str], facets: Sequence[Sequence[str]]) -> list[str]:
    """Add to names that are alike each facet in which they differ, and at last a number."""
    names = list(names)
    for facet in [*facets, [f"no. {place + 1}" for place in range(len(names))]]:
        kinds = Counter(name for name, _ in set(zip(names, facet, strict=True)))
        names = [
            f"{name}, {word}" if kinds[name] > 1 else name
            for name, word in zip(names, facet, strict=True)
        ]
    return names


def _rank(entry: Entry, rmsd: float) -> list[float]:
    """Order by each metric where the earlier ones tie or are null; on minima, by RMSD.

    A run whose forces are wrong comes after all others, whatever its figures.
    """
    key = [float(entry.run.force_problem is not None)]
    usual = ["pct_success", "pct_div", "pct_T", "energy_drop_kcal"]
    if entry.value("pct_success") is None:
        usual = ["pct_settled", "pct_div", "strain_kcal", "energy_drop_kcal"]
    for name in () if entry.run.minima else usual:
        value = entry.value(name)
        sign = -1 if METRICS[name].higher_is_better else 1
        key.append(math.inf if value is None else sign * value)
    return [*key, rmsd, entry.counts["n_failed"]]


def _rmsd_on_equal_terms(entries: Sequence[Entry]) -> list[float]:
    """Return each run's mean RMSD, with the largest of any run for each conformer that it lacks.

    No run can then gain a rank by failing on the hard conformers.
    """
    terms = np.array([entry.terms("rmsd_mean") for entry in entries])
    worst = np.fmax.reduce(terms)
    filled = np.where(np.isnan(terms), worst, terms)[:, ~np.isnan(worst)]
    return [
        math.inf if entry.value("rmsd_mean") is None else float(row.mean())
        for entry, row in zip(entries, filled, strict=True)
    ]


def _keys(conformer: Conformer) -> dict[str, object]:
    return {"molecule": conformer.molecule, **conformer.keys}


def _numbers_first(text: str) -> tuple[float, str]:
    try:
        number = float(text)
    except ValueError:
        return math.inf, text
    return (math.inf if math.isnan(number) else number), text
