"""The optimizers that `--optimizer` names, and their settings under the protocol."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from optbench.conformer import Floats
from optbench.engines.importing import describe, load_object
from optbench.errors import InputError
from optbench.records import Protocol
from optbench.units import HARTREE

# The initial Hessian is 1 Hartree/Å², as in nablaDFT's config, not ASE's 70 eV/Å².
_QUASI_NEWTON = {"maxstep": 0.2, "alpha": HARTREE}
OPTIMIZERS: dict[str, tuple[str, dict[str, Any]]] = {
    "LBFGS": ("ase.optimize:LBFGS", _QUASI_NEWTON | {"memory": 100}),
    "LBFGSLineSearch": ("ase.optimize:LBFGSLineSearch", _QUASI_NEWTON | {"memory": 100}),
    "BFGS": ("ase.optimize:BFGS", _QUASI_NEWTON),
    "FIRE": ("ase.optimize:FIRE", {"maxstep": 0.2}),
    "Sella": ("sella:Sella", {"order": 0, "internal": True}),
    "geomeTRIC": ("optbench.geomopt.geometric_optimizer:GeomeTRIC", {}),
    "Berny": ("optbench.geomopt.berny_optimizer:Berny", {}),
    "TorchLBFGS": ("optbench.geomopt.torch_lbfgs:TorchLBFGS", {"lr": 1, "history_size": 100}),
}
# The module and the package of each optimizer that is an extra.
_EXTRAS = {"Sella": ("sella", "sella"), "Berny": ("berny", "pyberny")}
# The options that `lbfgs` has: the length of the history, and then any number.
_COMPILED = {
    "LBFGS": ("memory", "maxstep", "alpha", "damping"),
    "TorchLBFGS": ("history_size", "lr"),
}
COMPILED = "compiled"  # an option of those two; if it is false, the library's own code runs
_LONGEST_HISTORY = 1000  # `lbfgs` sets its memory aside at the start
_WATER = ((0, 0, 0.119262), (0, 0.763239, -0.477047), (0, -0.763239, -0.477047))  # Å, from G2
ESCAPE_SADDLES = "escape_saddles"  # an option that a task acts on, and that no optimizer is given
_FILE_OPTIONS = ("logfile", "trajectory", "restart")


def checked(protocol: Protocol) -> Protocol:
    """Return the protocol in canonical form, or raise `InputError` if it is invalid."""
    name = {name.lower(): name for name in OPTIMIZERS}.get(protocol.optimizer.lower())
    if name is None and ":" not in protocol.optimizer:
        raise InputError(
            f"Unknown optimizer {protocol.optimizer!r}. Choose from {', '.join(OPTIMIZERS)}, or "
            "give module:Class."
        )
    if name in _EXTRAS and not find_spec(_EXTRAS[name][0]):
        raise InputError(f"{name} is not installed. Run `pip install {_EXTRAS[name][1]}`.")
    if protocol.steps < 0 or not (math.isfinite(protocol.fmax) and protocol.fmax >= 0):
        raise InputError("--steps and --fmax must be finite and not negative.")
    for option in _FILE_OPTIONS:
        if option in protocol.options:
            raise InputError(
                f"The optimizer option `{option}` would give all conformers one file. Use "
                "--keep-trajectories and `optbench export` to see the paths."
            )
    if name in _COMPILED and not isinstance(protocol.options.get(COMPILED, True), bool):
        raise InputError(f"The optimizer option `{COMPILED}` is true or false.")
    if not all(1 <= step <= protocol.steps for step in protocol.score_at):
        raise InputError(f"--score-at takes steps from 1 to the step limit, {protocol.steps}.")
    return replace(
        protocol,
        optimizer=name or protocol.optimizer,
        fmax=float(protocol.fmax),
        score_at=tuple(sorted(set(protocol.score_at))),
    )


def settings(protocol: Protocol) -> dict[str, Any]:
    """Return the protocol's options over the optimizer's defaults."""
    _, defaults = OPTIMIZERS.get(protocol.optimizer, ("", {}))
    return defaults | dict(protocol.options)


def _arguments(protocol: Protocol) -> dict[str, Any]:
    """Return the keyword arguments of the optimizer's constructor."""
    ours = (ESCAPE_SADDLES, COMPILED) if protocol.optimizer in _COMPILED else (ESCAPE_SADDLES,)
    return {key: value for key, value in settings(protocol).items() if key not in ours}


def is_outside(protocol: Protocol) -> bool:
    """Whether the optimizer is the user's own code."""
    return protocol.optimizer not in OPTIMIZERS


def is_compiled(protocol: Protocol) -> bool:
    """Whether `lbfgs` takes the optimizer's steps, in place of ASE or PyTorch."""
    known, given = _COMPILED.get(protocol.optimizer), _arguments(protocol)
    return (
        known is not None
        and protocol.options.get(COMPILED, True)
        and all(key in known and isinstance(value, int | float) for key, value in given.items())
        and type(given[known[0]]) is int
        and 1 <= given[known[0]] <= _LONGEST_HISTORY
    )


def source_file(protocol: Protocol) -> Path | None:
    """Return the file of an optimizer named as file.py:Class."""
    where = protocol.optimizer.rpartition(":")[0]
    return Path(where) if where.endswith(".py") else None


def constructor(protocol: Protocol) -> Callable[[Any], Any]:
    """Return a function that makes the optimizer for some atoms, with its log turned off."""
    reference, _ = OPTIMIZERS.get(protocol.optimizer, (protocol.optimizer, {}))
    return functools.partial(load_object(reference), logfile=None, **_arguments(protocol))


def try_out(protocol: Protocol) -> Floats:
    """Take a few steps on water, to catch a wrong option early. Return the final positions."""
    if is_compiled(protocol) and not protocol.options:  # nothing can be wrong, and ASE loads slowly
        return np.array(_WATER)
    from ase import Atoms
    from ase.calculators.emt import EMT

    make = constructor(protocol)
    atoms = Atoms("OHH", _WATER, calculator=EMT())
    try:
        make(atoms).run(fmax=1e-3, steps=5 if is_outside(protocol) else 2)
    except Exception as error:
        raise InputError(
            f"The optimizer {protocol.optimizer} does not work with the options "
            f"{_arguments(protocol)}: {describe(error)}. It must follow ASE's optimizer interface."
        ) from error
    return np.array(atoms.positions)
