"""The one interface behind every calculator and oracle. Units are eV and Å."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal

import numpy as np

from optbench.conformer import Floats, Geometry, Ints
from optbench.errors import InputError

GIB = 2**30
BUDGET_CYCLES = 30  # SCF iterations for a geometry with broken bonds
FORCE_REVISION = 2  # stored beside forces; optbench 0.5 and earlier gave revision 1
EnergyZero = Literal["total", "formation", "own"]
# How a calculator is made to forget one molecule before the next: by its `reset()`, as a copy of an
# unused one, by a new call of its factory, or in a new process. `isolation` chooses.
Renewal = Literal["reset", "copy", "factory", "process"]


@dataclass(frozen=True, eq=False)
class Result:
    """The energy of one geometry and, if they were asked for, its forces (atoms, 3)."""

    energy: float
    forces: Floats | None = None
    #: Notes for the user on how the result was found. They are fixed sentences, so can be counted.
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Failure:
    """An engine cannot treat this geometry, and would not on another machine either."""

    reason: str
    log: str = ""  # the engine's own output


class PluginFailure(Failure):
    """A plug-in raised an exception. That may not recur, so the next run tries again."""


@dataclass(frozen=True)
class EngineSpec:
    """Plain data from which any process can make an engine."""

    name: str
    engine: str  # a key of `registry.MODULES`
    settings: Mapping[str, Any] = field(default_factory=dict)
    text: str = ""  # as given to --calc
    file: Path | None = None  # the checkpoint, or the plug-in's source
    sha256: str | None = None  # of that file
    factory: str | None = None  # of a plug-in: "module:name", or a name in `file`
    elements: tuple[str, ...] | None = None  # None: whatever the engine takes
    neutral_singlets_only: bool = False
    energy_zero: EnergyZero | None = None  # None: what the engine says
    level: str | None = field(default=None, compare=False)  # that it was trained at
    closed_shells_only: bool = False
    # The preflight finds these two, and every worker then keeps to them.
    renewal: Renewal | None = field(default=None, compare=False)
    parts: Mapping[str, list[str]] = field(default_factory=dict, compare=False)  # `workers.parts`
    python: Path | None = None  # a plug-in's own interpreter
    options: Mapping[str, Any] = field(default_factory=dict)  # the settings from --calc-option
    live: Any = None  # a `live.LiveModel`, with which the spec cannot leave the caller's process


@dataclass(frozen=True)
class Hardware:
    """The share of the machine that one engine may use."""

    device: str = "cpu"
    threads: int = 1
    memory_bytes: int = 8 * GIB
    placed: bool = False  # `device` was chosen for this engine, whose worker sees no other GPU
    sharers: int = 1  # workers on that GPU

    def batch_share(self, atoms: int) -> int:
        """Return one worker's share, in atoms, of a batch that would fill the GPU."""
        return -(-atoms // self.sharers)


@dataclass(frozen=True)
class Traits:
    """What an engine can do and what it costs, known without loading it.

    An engine's module holds these as `TRAITS`, beside `create(spec, hardware) -> Engine`.
    """

    missing: Callable[[Mapping[str, Any]], str | None] = lambda settings: None  # how to install it
    uses_device: Callable[[EngineSpec], bool] = lambda spec: False
    timeout: float = 600.0  # seconds for one call
    slow_to_load: bool = False  # it holds weights, and ignores its share of memory
    needs_bonds: bool = False
    outside_code: bool = False  # a plug-in: it may read bonds, raise anything, or be edited
    expensive_forces: bool = False  # they cost much more than an energy
    worth_caching: bool = False  # its results go in the oracle cache
    trainable: bool = False  # by `finetune`
    # The rest describe an engine that computes a level of theory.
    level: str | None = None  # its level, unless its settings name another
    # It is false for settings, such as a solvent, that make the engine another method.
    computes_level: Callable[[Mapping[str, Any]], bool] = lambda settings: True
    error_kcal: float = 0.0  # against other programs' references; see docs/methods/oracle.md
    bromine_shift_kcal: float = 0.0  # by how much its releases differ, for each atom
    program: str | None = None  # the entry of `versions` whose change moves its energies
    stand_in: str | None = None  # the engine that scores its sets where it is not installed
    # Whether its forces of revision 1 may be wrong at these atomic numbers and positions.
    had_wrong_forces: Callable[[Ints, Floats], bool] = lambda numbers, positions: False
    # Settings for an `scf` that fails, for `careful` steps after that, and for `frequencies`.
    hard_cases: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)


def from_pip(*packages: str) -> Callable[[Mapping[str, Any]], str | None]:
    """Return a `Traits.missing` that accepts any of the packages, and recommends the last."""
    return lambda _: None if any(map(find_spec, packages)) else f"Run `pip install {packages[-1]}`."


class Engine(ABC):
    """Energies and forces for a batch of geometries. See docs/reference/plugins.md."""

    #: Atoms that one call should hold, over all its geometries. 0: batches gain nothing.
    batch_atoms: int = 0
    #: "total": a DFT total; "formation": minus the per-element references; "own": neither.
    energy_zero: EnergyZero = "own"
    #: Whether `rough` is cheaper than `compute`.
    has_rough: bool = False

    @abstractmethod
    def compute(
        self, geometries: Sequence[Geometry], *, forces: bool = True
    ) -> list[Result | Failure]:
        """Return one answer per geometry, in order. A fault of the machine is a `MachineError`."""

    def rough(self, geometry: Geometry) -> Result | Failure:
        """Return a cheaper energy and forces, whose smooth error still lets them guide a step."""
        return self.compute([geometry])[0]

    def compute_with_budget(self, geometry: Geometry, forces: bool) -> Result | Failure:
        """Return the answer for a geometry with broken bonds, whose SCF might take hours.

        A DFT engine allows `BUDGET_CYCLES` iterations of its first solver, and then fails.
        """
        return self.compute([geometry], forces=forces)[0]

    def reset(self) -> None:  # noqa: B027 (most engines keep nothing)
        """Forget earlier calls, such as a density kept as the next guess."""

    def versions(self) -> dict[str, str]:
        """Return the versions of the programs and libraries that decide the results."""
        return {}

    def memory_bytes(self, geometry: Geometry) -> int:
        """Return the memory that a worker wants for this geometry at full speed."""
        return GIB // 2

    def least_memory_bytes(self, geometry: Geometry) -> int:
        """Return the memory below which this geometry cannot be computed even slowly."""
        return 0

    def relative_cost(self, geometry: Geometry) -> float:
        """Return a number that is roughly proportional to the time of one energy."""
        return float(len(geometry))


class SerialEngine(Engine):
    """An engine that takes its geometries one at a time."""

    @abstractmethod
    def compute_one(self, geometry: Geometry, forces: bool) -> Result | Failure:
        """Return the answer for one geometry."""

    def compute(
        self, geometries: Sequence[Geometry], *, forces: bool = True
    ) -> list[Result | Failure]:
        return [self.compute_one(geometry, forces) for geometry in geometries]


def geometry_problem(geometry: Geometry, closest: float) -> str | None:
    """Describe non-finite positions or two atoms within `closest` Å, or else return None."""
    positions = geometry.positions
    if not np.isfinite(positions).all():
        return "non-finite positions"
    with np.errstate(over="ignore"):
        distances = np.linalg.norm(positions[:, None] - positions, axis=-1)
    for first, second in np.argwhere(np.triu(distances < closest, 1))[:1]:
        return f"atoms {first + 1} and {second + 1} overlap ({distances[first, second]:.2f} Å)"
    return None


def first_batch(geometries: Iterable[Geometry], atoms: int) -> int:
    """Return how many leading geometries fit in a batch of `atoms` atoms, and at least 1."""
    totals = itertools.accumulate(map(len, geometries))
    return max(1, sum(1 for _ in itertools.takewhile(lambda total: total <= atoms, totals)))


def settings_of(spec: EngineSpec, **defaults: Any) -> dict[str, Any]:
    """Return a spec's settings over the defaults, refusing unknown keys and wrong types."""
    for key, value in spec.settings.items():
        if key not in defaults:
            known = ", ".join(defaults) or "none"
            raise InputError(f"{spec.name}: unknown setting `{key}`. Its settings: {known}.")
        kind = type(defaults[key])
        if not isinstance(value, (int, float) if kind is float else kind):
            raise InputError(f"{spec.name}: give `{key}` a value like {defaults[key]!r}.")
    return defaults | dict(spec.settings)
