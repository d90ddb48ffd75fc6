"""Live models: calculators, engines and factories that are given as Python objects.

No hash can see all that such an object depends on, so its runs are never resumed.
"""

from __future__ import annotations

import contextlib
import inspect
import os
import pkgutil
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Union

from optbench.engines.base import Engine, EngineSpec
from optbench.engines.copying import Template
from optbench.engines.devices import accelerators
from optbench.engines.factories import call_factory
from optbench.engines.guard import Guarded
from optbench.engines.importing import describe
from optbench.engines.specs import resolve
from optbench.errors import InputError
from optbench.files import Name
from optbench.records import LIVE_PREFIX

if TYPE_CHECKING:
    from ase.calculators.calculator import BaseCalculator

#: A name or a path, an ASE calculator (which need not subclass ASE's), an engine, or a factory.
Model = Union[Name, "BaseCalculator", Engine, Callable[..., Any], EngineSpec]
_KINDS = "an ASE calculator, an optbench.Engine, or a function that returns either"


def spec_of(calc: Any) -> EngineSpec:
    """Return the spec of a live model, or of anything that --calc takes."""
    if isinstance(calc, EngineSpec):
        return calc
    if isinstance(calc, str) and calc.startswith("__main__:"):  # which no worker could import
        try:
            calc = pkgutil.resolve_name(calc)
        except (AttributeError, ValueError) as error:
            raise InputError(f"Cannot find {calc}: {describe(error)}. Check the name.") from None
    if isinstance(calc, str | os.PathLike):
        return resolve(os.fspath(calc))
    if _is_model(calc):
        name = type(calc).__name__
    elif callable(calc) and not _is_network(calc):
        name = getattr(getattr(calc, "func", calc), "__name__", "")
    else:
        raise InputError(f"`calc` must be a name, a path, {_KINDS}. {_advice(calc)}")
    spec = EngineSpec("", "ase", live=LiveModel(calc))
    return named(spec, name if name.isidentifier() else "model")


def named(spec: EngineSpec, name: str) -> EngineSpec:
    """Return a spec under the name that reports are to show."""
    if not (isinstance(name, str) and name.strip()):
        raise InputError(f'`name` must be text, such as "epoch 3", not {name!r}.')
    return replace(spec, name=name, text=LIVE_PREFIX + name if spec.live else spec.text)


class LiveModel:
    """The caller's model or factory, and the engine that stands for it while it is in use."""

    def __init__(self, given: Any) -> None:
        self._given = given
        self.is_factory = not _is_model(given)
        self.engine: Guarded | None = None

    @property
    def takes_device(self) -> bool:
        """Whether it is a factory with a `device` parameter."""
        return self._device_parameter() is not None

    @property
    def device(self) -> str:
        """Where its PyTorch parameters are, while it is in use."""
        return ", ".join(sorted(self._borrowed.devices)) or "unknown"

    @property
    def was_used(self) -> bool:
        """Whether it came with the results of an earlier calculation, while it is in use."""
        return self._borrowed.had_results(self._first)

    @contextlib.contextmanager
    def in_use(self, device: str = "auto") -> Iterator[None]:
        """Allow `engine_for`. Afterwards the model and the process are as they were."""
        from optbench.engines.caller_state import Borrowed, process_state_kept

        self._asked_device, self._first = device, self._given
        with process_state_kept(), Borrowed() as self._borrowed:
            self._borrowed.add(self._given)
            try:
                yield
            finally:
                self.engine = self._first = None

    def engine_for(self, spec: EngineSpec) -> Guarded:
        """Return the engine, with no state from earlier jobs."""
        from optbench.engines.plugins import Plugin

        if self.engine is None:
            self.engine = Guarded(Plugin(lambda: self._make(spec)), spec)
        self.engine.renew(spec.renewal)
        return self.engine

    def _make(self, spec: EngineSpec) -> Any:
        """Return the factory's product, or a copy that shares the model's weights, or the model."""
        from optbench.engines.caller_state import Borrowed

        if self.is_factory:
            made = self._call_factory(spec)
            # What the caller shares with later products, it shares with the first. To keep them all
            # for restoring would fill the memory.
            (Borrowed() if self.engine else self._borrowed).add(made)
            self._first = self._first if self.engine else made
            return made
        with contextlib.suppress(TypeError):
            return Template(self._given).copy()
        return self._given

    def _call_factory(self, spec: EngineSpec) -> Any:
        keywords = {**self._device_keyword(), **spec.settings}
        made = call_factory(spec, self._given, keywords, "`calc_options`, if there are any")
        if not _is_model(made):
            raise InputError(
                f"The factory of {spec.name} must return an ASE calculator or an optbench.Engine. "
                + _advice(made)
            )
        return made

    def _device_parameter(self) -> inspect.Parameter | None:
        with contextlib.suppress(TypeError, ValueError):
            if self.is_factory:
                return inspect.signature(self._given).parameters.get("device")
        return None

    def _device_keyword(self) -> Mapping[str, str]:
        """Return the `device` for a factory. Its own default stands unless the caller names one."""
        if (parameter := self._device_parameter()) is None:
            return {}
        if self._asked_device != "auto":
            return {"device": self._asked_device}
        is_required = parameter.default is parameter.empty
        return {"device": (*accelerators(), "cpu")[0]} if is_required else {}


def _is_model(given: Any) -> bool:
    if isinstance(given, type) or _is_atoms(given):
        return False
    methods = "get_forces", "get_potential_energy"
    return isinstance(given, Engine) or all(hasattr(given, name) for name in methods)


def _is_atoms(given: Any) -> bool:
    return "ase" in sys.modules and isinstance(given, sys.modules["ase"].Atoms)


def _is_network(given: Any) -> bool:
    return hasattr(type(given), "named_parameters")


def _advice(given: Any) -> str:
    if _is_network(given):
        return "A network has to be wrapped in a calculator: see docs/guide/training.md."
    if _is_atoms(given):
        return "Give `atoms.calc` in place of the Atoms."
    return f"This is of type {type(given).__name__}."
