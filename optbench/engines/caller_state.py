"""Leaving the caller's process and model as they were, after scoring that model in the process."""

from __future__ import annotations

import contextlib
import functools
import gc
import os
import random
import sys
import sysconfig
import types
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator
from ase.calculators.singlepoint import SinglePointCalculator

_PLAIN = (str, bytes, int, float, type(None), np.ndarray, Atoms, types.FrameType, types.CodeType)


@contextlib.contextmanager
def process_state_kept() -> Iterator[None]:
    """Restore the random generators and PyTorch's settings afterwards. Autograd is on meanwhile."""
    with contextlib.ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state(legacy=False))
        stack.enter_context(np.errstate(all="warn", under="ignore"))  # as in a worker
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_default_dtype, torch.get_default_dtype())
            stack.callback(_set_threads, torch, torch.get_num_threads())
            stack.callback(torch.set_rng_state, torch.get_rng_state())
            if torch.cuda.is_initialized():
                stack.callback(torch.cuda.set_rng_state_all, torch.cuda.get_rng_state_all())
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.enable_grad())
            for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def _set_threads(torch: Any, threads: int) -> None:
    if torch.get_num_threads() != threads:
        torch.set_num_threads(threads)


class Borrowed(contextlib.ExitStack):
    """The networks and ASE calculators that a model uses. Closing it restores their state."""

    def __init__(self) -> None:
        super().__init__()
        self._networks: dict[int, Any] = {}
        self._with_results: set[int] = set()
        #: The devices that hold the networks' parameters.
        self.devices: set[str] = set()

    def add(self, model: Any) -> None:
        """Put the networks in evaluation mode, and set aside gradients and cached results."""
        torch, found = sys.modules.get("torch"), dict[int, Any]()
        for part in reachable(model):
            kind = type(part)
            if torch and issubclass(kind, torch.nn.Module) and id(part) not in found:
                found |= {id(network): network for network in part.modules()}
            if issubclass(kind, BaseCalculator) and not issubclass(kind, SinglePointCalculator):
                if vars(part).get("results"):
                    self._with_results.add(id(part))
                self.enter_context(_without_cache(part))
        networks = [network for key, network in found.items() if key not in self._networks]
        self._networks |= found
        # `train` sets a module's children too, so parents are restored first.
        networks.sort(key=lambda network: -sum(1 for _ in network.modules()))
        modes = [(network, getattr(network, "training", False)) for network in networks]
        self.callback(_set_modes, modes)
        for network in networks:
            for parameter in network.parameters(recurse=False):
                self.callback(_set_gradient, parameter, parameter.requires_grad, parameter.grad)
                parameter.grad = None  # `backward` would add to it in place
                self.devices.add(str(parameter.device))
        _set_modes([(network, False) for network in networks])

    def had_results(self, model: Any) -> bool:
        """Whether a calculator in a model had results when it was added."""
        return any(id(part) in self._with_results for part in reachable(model))


@contextlib.contextmanager
def _without_cache(calculator: Any) -> Iterator[None]:
    """Set aside an ASE calculator's results, which may be of earlier weights.

    If it is called meanwhile, it is left with none: it is then set up for another molecule, and its
    old atoms would keep it from noticing that.
    """
    own, unused = vars(calculator), dict[str, Any]()
    cache = {name: own[name] for name in ("atoms", "results") if name in own}
    own.update(dict.fromkeys(cache), results=unused)
    try:
        yield
    finally:
        was_called = own.get("results") is not unused or unused
        own.update({**dict.fromkeys(cache), "results": {}} if was_called else cache)


def _set_modes(modes: list[tuple[Any, bool]]) -> None:
    for network, training in modes:
        if getattr(network, "training", training) != training:  # a frozen module has no mode
            with contextlib.suppress(NotImplementedError):  # nor has an exported one
                network.train(training)


def _set_gradient(parameter: Any, requires_grad: bool, gradient: Any) -> None:
    if parameter.requires_grad != requires_grad:
        parameter.requires_grad_(requires_grad)
    parameter.grad = gradient if gradient is None else gradient.to(parameter)


def reachable(root: Any) -> Iterator[Any]:
    """Yield what an object holds at any depth, and the global variables that the user's code names.

    A calculator that is written in a notebook often takes its network from a global variable.
    """
    waiting, seen = [root], {id(root): root}
    while waiting:
        yield (holder := waiting.pop())
        for part in _held_by(holder):
            if id(part) not in seen and not issubclass(type(part), _PLAIN):
                seen[id(part)] = part
                waiting.append(part)


def _held_by(holder: Any) -> list[Any]:
    kind = type(holder)
    if issubclass(kind, types.ModuleType):
        return []
    if kind is weakref.ref:
        return [holder()]
    if kind in weakref.ProxyTypes:
        with contextlib.suppress(ReferenceError, AttributeError):
            return [holder.__repr__.__self__]
    if issubclass(kind, type):
        is_own = _is_users(str(getattr(holder, "__module__", "builtins")))
        return [*vars(holder).values(), *holder.__bases__] if is_own else []
    if kind is not types.FunctionType:
        return gc.get_referents(holder)
    held = [holder.__closure__, holder.__defaults__, holder.__kwdefaults__]
    if _is_users(str(holder.__globals__.get("__name__"))):
        names = set(_names_in(holder.__code__))
        held += [holder.__globals__.get(name) for name in names]
        modules = [each for each in held if type(each) is types.ModuleType]
        held += [vars(each).get(n) for each in modules if _is_users(each.__name__) for n in names]
    return held


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


@functools.cache
def _is_users(module: str) -> bool:
    """Return whether a module is a script, a notebook or other code that is not installed."""
    package = module.partition(".")[0]
    if package == "__main__":
        return True
    if package == "optbench" or package in sys.stdlib_module_names:
        return False
    file = str(getattr(sys.modules.get(package), "__file__", None))
    installed = (sysconfig.get_path("purelib"), sysconfig.get_path("platlib"))
    return not (file.startswith(installed) or f"-packages{os.sep}" in file)
