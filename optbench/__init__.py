"""A benchmark for conformational optimization, scored with DFT.

The names here are the public Python interface; the modules behind them are not. Each command is a
function, with its flags as keywords, that raises `InputError` where the command exits with 2.
"""

import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

from optbench.version import VERSION as __version__

if TYPE_CHECKING:  # at run time each is imported on first use
    from optbench.accuracy.api import accuracy
    from optbench.ase_calculator import calculator
    from optbench.build.api import dataset_build
    from optbench.conformer import Geometry
    from optbench.datasets.options import ReadOptions
    from optbench.doctor import doctor
    from optbench.engines.base import Engine, Failure, Result
    from optbench.errors import InputError, MachineError
    from optbench.export.api import export
    from optbench.fetching import fetch
    from optbench.finetune.api import finetune
    from optbench.gate.api import baseline, check
    from optbench.inventory import list as list
    from optbench.report.api import report
    from optbench.report.dataframe import to_dataframe
    from optbench.scorecard.api import scorecard
    from optbench.tasks.api import run, score
    from optbench.tasks.stored import load_runs, run_metrics

# `list` is left out, so that `from optbench import *` does not hide Python's own.
__all__ = [
    "Engine", "Failure", "Geometry", "InputError", "MachineError", "ReadOptions", "Result",
    "__version__", "accuracy", "baseline", "calculator", "check", "dataset_build", "doctor",
    "export", "fetch", "finetune", "load_runs", "report", "run", "run_metrics", "score",
    "scorecard", "to_dataframe",
]  # fmt: skip
_EXPORTS = {
    "accuracy.api": "accuracy", "ase_calculator": "calculator", "build.api": "dataset_build",
    "conformer": "Geometry", "datasets.options": "ReadOptions", "doctor": "doctor",
    "engines.base": "Engine Failure Result", "errors": "InputError MachineError",
    "export.api": "export", "finetune.api": "finetune", "gate.api": "baseline check",
    "inventory": "list", "report.api": "report", "report.dataframe": "to_dataframe",
    "tasks.api": "run score", "tasks.stored": "load_runs run_metrics", "fetching": "fetch",
    "scorecard.api": "scorecard",
}  # fmt: skip
_HOMES = {name: home for home, names in _EXPORTS.items() for name in names.split()}


class _Package(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'optbench' has no attribute {name!r}")
        return getattr(importlib.import_module(f"optbench.{_HOMES[name]}"), name)

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the folder `report` must not put it in the place of the function `report`.
        if not (name in _HOMES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> Any:
        return [*_HOMES, "__version__"]


sys.modules[__name__].__class__ = _Package
