"""How a task declares what it measures, each thing once.

Tables, JSON, CSV, intervals, paired comparisons and the gate's rules all follow from a declaration.

    DECLARED = Declarations(Drift)
    TFD = DECLARED.metric("tfd_mean", "mean", lambda d: d.tfd, Column("TFD", "mean", 3))
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, Literal, NamedTuple, TypeVar

from optbench.stats.intervals import Statistic
from optbench.tasks.assessment import Assessment, Part

Value = TypeVar("Value")
#: What the gate does with a conformer's term while the oracle's energy stays within noise of the
#: baseline's: derive it from the baseline's energy, or keep the baseline's term.
WithinNoise = Literal["derive", "keep"]


class Column(NamedTuple):
    """How a number is shown."""

    heading: str
    unit: str
    places: int
    has_interval: bool = True  # a share that counts what was covered estimates nothing


@dataclass(frozen=True, eq=False)
class Metric:
    """A statistic of one term for each conformer. A term of None is outside the denominator.

    The terms of a "share" are true or false, and its value is in percent.
    """

    name: str
    statistic: Statistic
    term: Callable[[Assessment], float | None]
    column: Column
    is_unproven: Callable[[Assessment], bool | None]  # the term failed, or is only a bound
    higher_is_better: bool = False
    tolerance: float | None = None  # by how much the gate lets it get worse; None: no default rule
    needs_oracle: bool = False
    within_noise: WithinNoise | None = None
    is_cost: bool = False  # it says what the run cost, not how good it was
    is_repeatable: bool = True  # it is the same on another machine, so a baseline can hold it
    is_compared: bool = True  # JSON has its paired differences
    ranks_on_equal_terms: bool = False  # in a ranking, a missing term counts as any run's worst
    is_per_atom: bool = False  # each term weighs as much as its conformer has atoms

    @property
    def sign(self) -> int:
        """1 if a higher value is better, else -1."""
        return 1 if self.higher_is_better else -1

    @property
    def scale(self) -> float:
        """What turns a term into the metric's unit."""
        return 100.0 if self.statistic == "share" else 1.0


class Rule(NamedTuple):
    """The gate's rule that no conformer newly enters a count."""

    sentence: str  # says what happened, with {} for a number of conformers
    label: str | None = None  # is added to the figures of a conformer in that state
    always_listed: bool = False  # the gate shows the rule even where no conformer is tested
    waived_by: tuple[str, ...] = ()  # metrics whose --tolerance says how many may be counted


@dataclass(frozen=True, eq=False)
class Count:
    """A number of conformers that a reader should know. Its test gives None where it is unknown."""

    name: str
    test: Callable[[Assessment], bool | None]
    rule: Rule | None


@dataclass(frozen=True, eq=False)
class Figure:
    """A value of one conformer, for JSON and exports."""

    name: str
    value: Callable[[Assessment], Any]
    column: Column | None  # on the page's table of conformers
    is_cost: bool
    is_exported: bool


#: By how much the gate lets each metric get worse, and how many conformers may newly be counted.
Tolerances = dict[Metric | Count, float]
Shared = TypeVar("Shared", Metric, Count, Figure)


class _OfParts:
    """A function of an assessment, with one definition for each kind of part that gives it."""

    __slots__ = ("definitions",)

    def __init__(self, kind: type, function: Callable[[Any], Any]) -> None:
        self.definitions = [(kind, function)]

    def __call__(self, assessment: Assessment) -> Any:
        for kind, function in self.definitions:
            if (part := assessment.parts.get(kind)) is not None:
                return function(part)
        return None


class Declarations(Generic[Part]):
    """A task's metrics, counts and figures, each a function of the task's part of an assessment.

    For a run that lacks the task, every term and figure is None.
    """

    def __init__(self, part: type[Part]) -> None:
        self._part = part
        self.metrics: list[Metric] = []
        self.counts: list[Count] = []
        self.figures: list[Figure] = []

    def _of_part(self, function: Callable[[Part], Value]) -> Callable[[Assessment], Value | None]:
        return _OfParts(self._part, function)

    def tolerances(self) -> Tolerances:
        """Return the gate's default rules, as they were declared."""
        rules: Tolerances = {m: m.tolerance for m in self.metrics if m.tolerance is not None}
        return rules | {count: 0.0 for count in self.counts if count.rule}

    def share(self, declared: Shared, function: Callable[[Part], Any]) -> Shared:
        """Give this task another task's metric, count or figure, under the same name."""
        if isinstance(declared, Metric):
            self.metrics.append(declared)
            of_parts: object = declared.term
        elif isinstance(declared, Count):
            self.counts.append(declared)
            of_parts = declared.test
        else:
            self.figures.append(declared)
            of_parts = declared.value
        assert isinstance(of_parts, _OfParts)
        of_parts.definitions.append((self._part, function))
        return declared

    def metric(
        self,
        name: str,
        statistic: Statistic,
        term: Callable[[Part], float | None],
        column: Column,
        is_unproven: Callable[[Part], bool] = lambda part: False,
        **options: Any,
    ) -> Metric:
        """Declare a metric. `Metric` explains the arguments, and lists the options."""
        terms = self._of_part(term), column, self._of_part(is_unproven)
        self.metrics.append(Metric(name, statistic, *terms, **options))
        return self.metrics[-1]

    def count(
        self, name: str, test: Callable[[Part], bool | None], rule: Rule | None = None
    ) -> Count:
        """Declare a count of conformers, with the gate's rule on it if it has one."""
        self.counts.append(Count(name, self._of_part(test), rule))
        return self.counts[-1]

    def figure(
        self,
        name: str,
        value: Callable[[Part], Any],
        column: Column | None = None,
        *,
        is_cost: bool = False,
        is_exported: bool = True,
    ) -> Figure:
        """Declare a value of each conformer."""
        self.figures.append(Figure(name, self._of_part(value), column, is_cost, is_exported))
        return self.figures[-1]
