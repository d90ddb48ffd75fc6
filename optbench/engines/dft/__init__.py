"""Kohn-Sham DFT on PySCF. This file stays light, so that its traits are quick to find."""

from __future__ import annotations

from optbench.engines.base import Engine, EngineSpec, Hardware, Traits, from_pip
from optbench.levels import DEFAULT_LEVEL

TRAITS = Traits(
    from_pip("pyscf"),
    timeout=6 * 3600.0,
    expensive_forces=True,
    worth_caching=True,
    level=DEFAULT_LEVEL,
    error_kcal=0.1,
    hard_cases={
        "scf": {"second_order": True},
        "careful": {"second_order": True, "grid": [99, 590]},
    },
)


def create(spec: EngineSpec, hardware: Hardware) -> Engine:
    """Make the `pyscf` engine."""
    from optbench.engines.dft.engine import PyscfEngine

    return PyscfEngine(spec, hardware)
