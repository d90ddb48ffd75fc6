"""Plug-ins: the user's own factory, which returns an ASE calculator or a batched `Engine`."""

from __future__ import annotations

import copy
import traceback
from collections.abc import Callable, Sequence
from typing import Any

from optbench.chem.atoms import to_atoms
from optbench.conformer import Geometry
from optbench.engines.base import (
    GIB,
    Engine,
    EngineSpec,
    Failure,
    Hardware,
    PluginFailure,
    Renewal,
    Result,
    SerialEngine,
    Traits,
)
from optbench.engines.copying import Template
from optbench.engines.factories import is_machine_fault, make, uses_device
from optbench.engines.guard import Wrapper, checked
from optbench.engines.importing import describe, package_versions
from optbench.engines.interpreter import HostedEngine
from optbench.errors import MachineError


class AseEngine(SerialEngine):
    """An engine that wraps an ASE calculator."""

    def __init__(self, calculator: Any) -> None:
        self._calculator = calculator
        self._species: object = None

    def compute_one(self, geometry: Geometry, forces: bool) -> Result | Failure:
        # ASE does not count `atoms.info`, where charge and spin are, as a change of system.
        if geometry.species != self._species and hasattr(self._calculator, "reset"):
            self._calculator.reset()
        self._species = geometry.species
        atoms = to_atoms(geometry)
        atoms.calc = self._calculator
        # Forces first: a calculator that works on demand then finds the energy done too.
        found = copy.copy(self._calculator.get_forces(atoms)) if forces else None
        return Result(self._calculator.get_potential_energy(atoms), found)

    def reset(self) -> None:
        self._species = None

    def memory_bytes(self, geometry: Geometry) -> int:
        return 2 * GIB


class Plugin(Wrapper):
    """An engine that turns a plug-in's exception into the failure of one geometry.

    A batch that raises is halved until the geometry at fault is found.
    """

    def __init__(self, factory: Callable[[], Any]) -> None:
        self._factory = factory
        self._original = factory()
        super().__init__(_as_engine(self._original))
        package = type(self._original).__module__.partition(".")[0]
        self._versions = package_versions([package])
        self._template: Template | None = None
        self._used = False

    def renew(self, how: Renewal | None) -> None:
        if how in (None, "copy") and self._template is None:
            self._template = Template(self._original)  # while nothing has used it
        if how == "copy":
            assert self._template is not None
            self._inner = _as_engine(self._template.copy())
            return
        if how == "factory" and self._used:
            self._original, self._used = self._factory(), False
        self._inner = _as_engine(self._original)
        self._inner.reset()

    def compute(
        self, geometries: Sequence[Geometry], *, forces: bool = True
    ) -> list[Result | Failure]:
        self._used = True
        try:
            answers = list(self._inner.compute(geometries, forces=forces))
            if len(answers) != len(geometries):
                raise ValueError(f"{len(answers)} answers for {len(geometries)} geometries")
            return answers
        except (Exception, SystemExit) as error:
            reason, log = describe(error), traceback.format_exc()
            machine = is_machine_fault(error)
        self._inner.reset()
        if len(geometries) > 1:
            half = len(geometries) // 2
            parts = geometries[:half], geometries[half:]
            return [  # `checked` copies the forces, whose array the next call may use again
                checked(answer, part[place], forces)
                for part in parts
                for place, answer in enumerate(self.compute(part, forces=forces))
            ]
        if machine:
            raise MachineError(reason, log)
        return [PluginFailure(f"the calculator raised {reason}", log)]

    def versions(self) -> dict[str, str]:
        return self._versions | self._inner.versions()


def _as_engine(made: Any) -> Engine:
    return made if isinstance(made, Engine) else AseEngine(made)


TRAITS = Traits(uses_device=uses_device, outside_code=True, slow_to_load=True)


def create(spec: EngineSpec, hardware: Hardware) -> Wrapper:
    """Call the factory with the card's settings, under the card's own interpreter if it has one."""
    if spec.python:
        return HostedEngine(spec, hardware)
    return Plugin(lambda: make(spec, hardware))
