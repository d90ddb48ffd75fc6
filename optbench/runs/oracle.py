"""Choosing the oracle, and describing it for the store and for workers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from optbench.conformer import SetInfo
from optbench.engines import registry
from optbench.engines.base import EngineSpec
from optbench.errors import InputError, MachineError
from optbench.levels import find_level
from optbench.levels.libraries import require_library
from optbench.notices import notice
from optbench.progress import tell
from optbench.records import OracleInfo
from optbench.units import KCAL_PER_MOL
from optbench.workers.pool import Pool
from optbench.workers.sandbox import Job
from optbench.workers.stage import call
from optbench.workers.worker import engine_for


def choose_oracle(data: SetInfo, asked: str | None, *, here: bool = True) -> str | None:
    """Return the engine that scores a set: the oracle asked for, or else the set's own.

    Unless it is to run `here`, what this machine has installed plays no part.
    """
    if asked == "none":
        return None
    engine = asked or data.engine or find_level(data.level).engines[0]
    registry.oracle_spec(engine, data.level)
    stand_in = registry.traits(engine).stand_in
    if here and asked is None and stand_in and registry.missing(engine):
        tell(notice("oracle-replaced", engine=engine, stand_in=stand_in))
        engine = stand_in
    if here and (advice := registry.missing(engine)):
        raise InputError(f"The oracle {engine} is not installed. {advice}")
    if here:
        require_library(data.level)
    return engine


def oracle_info(engine: str, level: str, pool: Pool) -> OracleInfo:
    """Describe an oracle for the store. If its release matters, a worker is asked for it."""
    declared, release = registry.traits(engine), None
    if declared.program:
        spec = registry.oracle_spec(engine, level)
        try:
            release = call(pool, Job(_versions, (spec,), declared.timeout))[0][declared.program]
        except MachineError as error:
            raise MachineError(f"The oracle {engine} does not run: {error}.", error.log) from error
    return OracleInfo(engine, level, declared.error_kcal * KCAL_PER_MOL, release)


def _versions(spec: EngineSpec) -> Iterator[dict[str, str]]:
    yield engine_for(spec).versions()


def pinned_spec(oracle: OracleInfo) -> EngineSpec:
    """Return the oracle's spec, which a worker with another release of it refuses."""
    program = registry.traits(oracle.engine).program
    parts = {program: [oracle.release]} if program and oracle.release else {}
    return replace(registry.oracle_spec(oracle.engine, oracle.level), parts=parts)
