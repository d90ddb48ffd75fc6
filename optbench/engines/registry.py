"""Which engines exist, which can work on this machine, and how to make one."""

from __future__ import annotations

import importlib
from dataclasses import replace
from typing import TYPE_CHECKING

from optbench.engines.base import EngineSpec, Hardware, Traits
from optbench.engines.specs import level_on_own_card, resolve
from optbench.errors import InputError
from optbench.levels import find_level, is_reference_only

if TYPE_CHECKING:
    from optbench.engines.guard import Guarded

__all__ = ["MODULES", "at_level", "create", "missing", "oracle_spec", "resolve", "traits"]

MODULES = {
    "mmff": "optbench.engines.mmff",
    "uff": "optbench.engines.uff",
    "xtb": "optbench.engines.xtb",
    "neural": "optbench.engines.neural",
    "pyscf": "optbench.engines.dft",
    "psi4": "optbench.engines.psi4",
    "ase": "optbench.engines.plugins",
}


def traits(engine: str) -> Traits:
    """Return an engine's traits, without creating the engine."""
    declared: Traits = importlib.import_module(MODULES[engine]).TRAITS
    return declared


def create(spec: EngineSpec, hardware: Hardware | None = None) -> Guarded:
    """Make an engine that obeys its card and never returns a non-finite number."""
    from optbench.engines.guard import Guarded

    if advice := traits(spec.engine).missing(spec.settings):
        raise InputError(f"{spec.name} cannot run here. {advice}")
    module = importlib.import_module(MODULES[spec.engine])
    hardware = hardware or Hardware()
    engine = Guarded(module.create(spec, hardware), spec)
    engine.batch_atoms = hardware.batch_share(engine.batch_atoms)
    return engine


def missing(engine: str) -> str | None:
    """Return how to install an engine, or None if the engine is installed."""
    return traits(engine).missing({})


def at_level(spec: EngineSpec, level: str) -> EngineSpec:
    """Return a DFT calculator at a set's level, unless --level or the user's card names its own."""
    usual = traits(spec.engine).level
    if usual in (None, level) or level_on_own_card(spec) or spec.level or is_reference_only(level):
        return spec
    try:
        engines = find_level(level).engines
    except InputError:  # a set of relative energies may name any method
        return spec
    if spec.engine not in engines:
        return spec
    return replace(spec, settings={**spec.settings, "level": level})


def oracle_spec(engine: str, level: str) -> EngineSpec:
    """Return the spec of an engine at a level of theory."""
    found = find_level(level)
    if engine not in found.engines:
        raise InputError(
            f"{engine} cannot compute the level {found.name}. Use {' or '.join(found.engines)}."
        )
    return EngineSpec(engine, engine, {"level": found.name}, text=engine)
