"""Kohn-Sham DFT by the Psi4 program. This file stays light, so that looking for Psi4 is quick."""

from __future__ import annotations

from dataclasses import replace

from optbench.engines import dft
from optbench.engines.base import Engine, EngineSpec, Hardware
from optbench.engines.psi4.program import missing

# Psi4 1.4 rescaled its radial grid, which moves each bromine's energy by 0.37 kcal/mol.
TRAITS = replace(
    dft.TRAITS, missing=missing, bromine_shift_kcal=0.4, program="psi4", stand_in="pyscf"
)


def create(spec: EngineSpec, hardware: Hardware) -> Engine:
    """Make the `psi4` engine."""
    from optbench.engines.psi4.engine import Psi4Engine

    return Psi4Engine(spec, hardware)
