"""The facts of a run, as stored. Metrics are derived from these. Units are eV, Å and seconds."""

from __future__ import annotations

import importlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

from optbench.conformer import Conformer, Floats, SetInfo, Skipped, implied_task
from optbench.units import HARTREE

LIVE_PREFIX = "Python object "  # it begins the `spec` of a calculator that was given as an object


@dataclass(frozen=True)
class Protocol:
    """How starts are relaxed. The defaults are those of the nablaDFT optimization config."""

    optimizer: str = "LBFGS"
    steps: int = 500
    fmax: float = 1e-5 * HARTREE  # eV/Å
    options: Mapping[str, Any] = field(default_factory=dict)  # over the optimizer's defaults
    score_at: tuple[int, ...] = ()  # steps that are scored besides the last


NotConverged = Literal["descending", "stalled", "oscillating", "flown apart"]


@dataclass(frozen=True, eq=False)
class Relaxation:
    """Where a calculator took one start. Exactly one of `positions` and `failure` is set."""

    positions: Floats | None  # s_T
    steps: int
    force_calls: int
    converged: bool
    seconds: float
    failure: str | None = None
    # Positions at each step of `Protocol.score_at` that was reached before the last.
    snapshots: Mapping[int, Floats] = field(default_factory=dict)
    rmsd: float | None = None  # of s_T against s_opt
    rmsd_cut_short: bool = False  # the search over symmetries ended early: an upper bound
    bonds_changed: bool = False
    stereo_changed: bool = False  # a stereocentre or a double bond is inverted
    raised: bool = False  # `failure` is an error in outside code, which the next run tries again
    energy: float | None = None  # the calculator's own at s_T. Only ΔΔE uses it
    # From a minimum, if no bond changed: see `optbench.chem.kinds`.
    tfd: float | None = None
    deviations: Mapping[str, Sequence[float]] = field(default_factory=dict)
    # Why it did not converge, and the `fmax` above which it would have. Neither is set if it
    # converged, if the calculator failed on a whole molecule, or by optbench 0.4 or earlier.
    not_converged: NotConverged | None = None
    lowest_fmax: float | None = None


@dataclass(frozen=True, eq=False)
class Score:
    """The oracle's energy of one geometry. Exactly one of `energy` and `failure` is set."""

    energy: float | None  # total
    failure: str | None = None
    seconds: float = 0.0
    reused: bool = False  # taken from the cache or a baseline
    broken: bool = False  # the geometry's bonds changed, and DFT was skipped or cut short


@dataclass(frozen=True)
class StrainTerm:
    """The part of a strain that one bond, angle or torsion holds."""

    kind: str  # bond, angle or torsion
    atoms: tuple[int, ...]  # from 0. Of the dihedrals about one bond, that which holds the most
    elements: tuple[str, ...]
    group: str  # its chemical kind, such as "S–H"
    error: float  # its value at s_T minus that at the minimum, in Å or radians
    energy: float


@dataclass(frozen=True, eq=False)
class Strain:
    """E_T minus the energy of the minimum that the oracle reaches from s_T."""

    energy: float | None  # None: the oracle gave no gradient at s_T
    gradients: int
    converged: bool = False  # the minimum was reached
    lower_bound: bool = False  # it was neither reached nor foreseen
    terms: tuple[StrainTerm, ...] = ()  # the largest first
    failure: str | None = None  # why the relaxation could not go on
    bonds_changed: bool = False  # the oracle's descent ended as another molecule
    saddle_checked: bool = (
        True  # False: optbench 0.4 or earlier, which could stop on a saddle point
    )


STRAIN_MODES = ("estimate", "relax")


@dataclass(frozen=True, eq=False)
class Outcome:
    """All that a run knows of one conformer.

    A failed relaxation gets a failed `score` only when its turn comes in the random scoring order,
    so the outcomes that have a score are a fair sample of a partial run.
    """

    conformer: Conformer  # where the set has no E0, `energy` holds the oracle's once known
    relaxation: Relaxation | None = None
    score: Score | None = None
    # By step of `Protocol.score_at`. Steps from the last one onwards repeat `score`.
    step_scores: Mapping[int, Score] = field(default_factory=dict)
    fault: str | None = None  # the machine's fault that keeps it unfinished
    strain: Strain | None = None
    results: Mapping[str, Any] = field(default_factory=dict)  # of the tasks with no field, by name
    notes: tuple[str, ...] = ()  # what the engines noted of it, such as a large spin contamination

    @property
    def terminal_positions(self) -> Floats | None:
        """s_T, if the calculator has relaxed this conformer."""
        return self.relaxation.positions if self.relaxation else None

    def result(self, task: str) -> Any:
        """Return a task's result for this conformer, or None if it has none yet."""
        return vars(self).get(task, self.results.get(task))

    def with_result(self, task: str, result: Any) -> Outcome:
        """Return this outcome with a task's result, in the field of its name if there is one."""
        own = {task: result} if task in vars(self) else {"results": {**self.results, task: result}}
        return replace(self, **own)

    def at_step(self, step: int) -> Outcome:
        """Return this outcome as it stood at a step of `Protocol.score_at`."""
        relaxation, score = self.relaxation, self.step_scores.get(step)
        raised = score and relaxation and relaxation.raised and step not in relaxation.snapshots
        return replace(self, relaxation=relaxation if raised else None, score=score)

    @property
    def progress(self) -> tuple[int, ...]:
        """A key that is larger for the further advanced of two outcomes of one conformer."""
        lasting = self.relaxation is not None and not self.relaxation.raised
        known = self.strain, self.score, lasting or None, self.relaxation, self.fault
        return len(self.results), *(fact is not None for fact in known)


@dataclass(frozen=True)
class CalculatorInfo:
    """Which calculator a run used."""

    name: str  # as shown in reports
    spec: str  # as given to --calc, with any --calc-option
    engine: str  # mmff, uff, xtb, psi4, pyscf, neural or ase
    fingerprint: str  # changes with the weights, the code or the settings
    sha256: str | None = None  # of the checkpoint or the plug-in's file
    level: str | None = None  # that it was trained at, if its card says

    @property
    def is_live(self) -> bool:
        """Whether it was given as a Python object, so that its run cannot be resumed."""
        return self.spec.startswith(LIVE_PREFIX)

    @property
    def short_hash(self) -> str:
        """What tells it from another calculator of its name in a report."""
        return (self.sha256 or self.fingerprint)[:8]


@dataclass(frozen=True)
class OracleInfo:
    """Which oracle scored a run."""

    engine: str  # psi4, pyscf or xtb
    level: str
    error: float  # its stated error against the set's references
    release: str | None = None  # of a program whose releases give different energies

    @property
    def title(self) -> str:
        """The engine, with its release if that matters."""
        return f"{self.engine} {self.release}" if self.release else self.engine


class _ShownAsTable:
    """IPython and notebooks show a run, or a list of runs, as its report."""

    def _report(self, function: str) -> str:
        runs = self if isinstance(self, list) else [self]
        if not runs or not all(isinstance(run, Run) for run in runs):
            return ""
        # The report is built on these records, so it is looked up only when it is to be shown.
        return str(getattr(importlib.import_module("optbench.report.notebook"), function)(runs))

    def _repr_html_(self) -> str | None:
        return self._report("to_html") or None

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(self._report("to_text") or repr(self))


@dataclass(frozen=True, eq=False)
class Run(_ShownAsTable):
    """One calculator on one selection of a set, under one protocol and one oracle."""

    id: str
    calculator: CalculatorInfo
    data: SetInfo
    protocol: Protocol
    oracle: OracleInfo | None  # None: relaxed only
    outcomes: tuple[Outcome, ...]  # in the set's order
    versions: Mapping[str, str] = field(default_factory=dict)  # of optbench and its libraries
    created: str = ""  # ISO 8601, UTC
    precision: float | None = None  # set if scoring stopped on purpose at this many points
    missing_shards: tuple[str, ...] = ()  # such as "3/4"
    skipped: tuple[Skipped, ...] = ()  # records of the set that `--skip-invalid` left out
    doubts: tuple[str, ...] = ()  # notices of what is wrong with how it was stored
    strain: str | None = None  # one of `STRAIN_MODES`, if strain was asked for
    tuned_on: tuple[str, ...] = ()  # ids of conformers whose molecule `finetune` trained it on
    set_warnings: tuple[str, ...] = ()  # the `warnings` of its set, as it was read
    force_problem: str | None = None  # why its calculator failed the preflight test of its forces
    task: str = ""  # its main task. If none is given, its conformers decide
    options: Mapping[str, Any] = field(default_factory=dict)  # of the added tasks with no field
    # Whether its main task stores a result under its own name, in place of a relaxation's score.
    has_own_result: bool = False

    _repr_pretty_ = _ShownAsTable._repr_pretty_  # IPython prefers a class's own `__repr__`

    def __post_init__(self) -> None:
        if not self.task:
            object.__setattr__(self, "task", implied_task(o.conformer for o in self.outcomes))

    @property
    def minima(self) -> bool:
        """Whether its starts are the set's minima."""
        return any(outcome.conformer.is_minimum for outcome in self.outcomes[:1])

    @property
    def added(self) -> dict[str, Any]:
        """The option of each task that was added to the main one, by the task's name."""
        options = {**{name: getattr(self, name) for name in _OPTION_FIELDS}, **self.options}
        return {name: option for name, option in options.items() if option}

    def with_added(self, added: Mapping[str, Any]) -> Self:
        """Return this run with these added tasks in place of its own."""
        options = dict(added)
        fields = {name: options.pop(name, None) for name in _OPTION_FIELDS}
        return replace(self, **fields, options=options)

    def is_finished(self, outcome: Outcome) -> bool:
        """Return whether one of its conformers has the results of all its tasks."""
        if self.has_own_result or self.task in outcome.results:
            done = self.task in outcome.results
        elif self.oracle is None:
            done = outcome.relaxation is not None
        else:
            steps = len(self.protocol.score_at)
            done = outcome.score is not None and len(outcome.step_scores) == steps
        return done and all(outcome.result(task) is not None for task in self.added)

    @property
    def complete(self) -> bool:
        """Whether everything that was asked for is done."""
        asked = (o for o in self.outcomes if self.precision is None or o.score is not None)
        return not self.missing_shards and all(map(self.is_finished, asked))


class Runs(_ShownAsTable, list[Run]):
    """A list of runs."""


# The released fields that hold an added task's option, each under the name of its result's field.
_OPTION_FIELDS = Run.__annotations__.keys() & Outcome.__annotations__.keys()
