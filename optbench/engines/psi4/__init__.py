"""Kohn-Sham DFT by the Psi4 program. This file stays light, so that looking for Psi4 is quick."""

from __future__ import annotations

import os
import shutil
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from optbench.engines import dft
from optbench.engines.base import Engine, EngineSpec, Hardware


def wanted_program(program: str = "") -> str:
    """Return the Psi4 to look for: a card's `program`, else $OPTBENCH_PSI4, else `psi4`."""
    return program or os.environ.get("OPTBENCH_PSI4") or "psi4"


def find_psi4(program: str = "") -> str | None:
    """Return the absolute path of the Psi4 program, or None if there is none."""
    found = shutil.which(os.path.expanduser(wanted_program(program)))  # noqa: PTH111 (keeps "./")
    return str(Path(found).absolute()) if found else None


def _missing(settings: Mapping[str, Any]) -> str | None:
    program = str(settings.get("program", ""))
    if find_psi4(program):
        return None
    return (
        f"There is no program `{wanted_program(program)}`. Install Psi4 (`apt-get install psi4 "
        "libopenblas0-openmp`, or `conda install psi4 -c conda-forge`) and put it on PATH or in "
        "OPTBENCH_PSI4, or use pyscf."
    )


# Psi4 1.4 rescaled its radial grid, which moves each bromine's energy by 0.37 kcal/mol.
TRAITS = replace(
    dft.TRAITS, missing=_missing, bromine_shift_kcal=0.4, program="psi4", stand_in="pyscf"
)


def create(spec: EngineSpec, hardware: Hardware) -> Engine:
    """Make the `psi4` engine."""
    from optbench.engines.psi4.engine import Psi4Engine

    return Psi4Engine(spec, hardware)
