"""A benchmark for conformational optimization, scored with DFT.

The names here are the public Python interface; the modules behind them are not. Each is imported
on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

from optbench.version import VERSION as __version__

if TYPE_CHECKING:
    from optbench.ase_calculator import calculator
    from optbench.conformer import Geometry
    from optbench.datasets.load import ReadOptions
    from optbench.engines.base import Engine, Failure, Result
    from optbench.errors import InputError, MachineError
    from optbench.metrics.scores import run_metrics
    from optbench.runs.api import run
    from optbench.store.stored_runs import load_runs

__all__ = [
    "Engine", "Failure", "Geometry", "InputError", "MachineError", "ReadOptions", "Result",
    "__version__", "calculator", "load_runs", "run", "run_metrics",
]  # fmt: skip

_HOMES = {
    "Engine": "engines.base",
    "Failure": "engines.base",
    "Geometry": "conformer",
    "InputError": "errors",
    "MachineError": "errors",
    "ReadOptions": "datasets.load",
    "Result": "engines.base",
    "calculator": "ase_calculator",
    "load_runs": "store.stored_runs",
    "run": "runs.api",
    "run_metrics": "metrics.scores",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'optbench' has no attribute {name!r}")
    return getattr(importlib.import_module(f"optbench.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
