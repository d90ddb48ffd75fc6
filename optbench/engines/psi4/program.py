"""Finding the Psi4 program."""

from __future__ import annotations

import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any


def wanted_program(program: str = "") -> str:
    """Return the Psi4 to look for: a card's `program`, else $OPTBENCH_PSI4, else `psi4`."""
    return program or os.environ.get("OPTBENCH_PSI4") or "psi4"


def find_psi4(program: str = "") -> str | None:
    """Return the absolute path of the Psi4 program, or None if there is none."""
    found = shutil.which(os.path.expanduser(wanted_program(program)))  # noqa: PTH111 (keeps "./")
    return str(Path(found).absolute()) if found else None


def missing(settings: Mapping[str, Any]) -> str | None:
    """Return how to install Psi4, or None if the program is found."""
    program = str(settings.get("program", ""))
    if find_psi4(program):
        return None
    return (
        f"There is no program `{wanted_program(program)}`. Install Psi4 (`apt-get install psi4 "
        "libopenblas0-openmp`, or `conda install psi4 -c conda-forge`) and put it on PATH or in "
        "OPTBENCH_PSI4, or use pyscf."
    )
