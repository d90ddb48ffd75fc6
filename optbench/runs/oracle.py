"""Choosing the oracle, and making sure that it agrees with the set."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from optbench.conformer import Conformer, SetInfo
from optbench.engines import registry
from optbench.engines.base import EngineSpec
from optbench.errors import InputError, MachineError
from optbench.levels import find_level
from optbench.progress import say
from optbench.records import OracleInfo
from optbench.units import HARTREE, KCAL_PER_MOL, KJ_PER_MOL
from optbench.workers.pool import Pool
from optbench.workers.sandbox import Job
from optbench.workers.stage import call
from optbench.workers.worker import engine_for

START_TOLERANCE = 0.3 * KCAL_PER_MOL
_BROMINE = 35


def choose_oracle(data: SetInfo, asked: str | None, *, here: bool = True) -> str | None:
    """Return the engine that scores a set: the one asked for, else the one that made it.

    Unless it is to run `here`, what this machine has installed plays no part.
    """
    if asked == "none":
        return None
    engine = asked or data.engine or find_level(data.level).engines[0]
    registry.oracle_spec(engine, data.level)
    stand_in = registry.traits(engine).stand_in
    if here and asked is None and stand_in and registry.missing(engine):
        say(f"{engine} made this set's references but is not installed: scoring with {stand_in}.")
        engine = stand_in
    if here and (advice := registry.missing(engine)):
        raise InputError(f"The oracle {engine} is not installed. {advice}")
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


def grid_doubt(conformer: Conformer, data: SetInfo, oracle: OracleInfo) -> float:
    """Return by how much the oracle's grid may shift all of a conformer's energies alike."""
    makers = [data.engine] if data.engine else find_level(data.level).engines
    each = max(registry.traits(name).bromine_shift_kcal for name in (oracle.engine, *makers))
    bromines = 0 if conformer.energy is None else int((conformer.start.numbers == _BROMINE).sum())
    return each * KCAL_PER_MOL * bromines


def check_start(conformer: Conformer, computed: float, oracle: OracleInfo, doubt: float) -> None:
    """Stop unless the oracle reproduces a conformer's stored starting energy."""
    stored = conformer.energy
    assert stored is not None
    if abs(computed - stored) > START_TOLERANCE + doubt:
        raise InputError(
            f"The oracle does not reproduce this set's energies. For {conformer.id} the set gives "
            f"a total of {stored / HARTREE:.6f} Hartree and {oracle.engine} at {oracle.level} "
            f"gives {computed / HARTREE:.6f}: {abs(computed - stored) / KCAL_PER_MOL:,.2f} "
            f"kcal/mol apart, where {(START_TOLERANCE + doubt) / KCAL_PER_MOL:.1f} is allowed. "
            + _likely_cause(conformer, computed, oracle)
        )


def _likely_cause(conformer: Conformer, computed: float, oracle: OracleInfo) -> str:
    assert conformer.energy is not None
    stored = conformer.energy
    atoms = find_level(oracle.level).reference_energy(conformer.start.numbers) or 0.0
    # The file's number may have been taken as a total or a formation energy, and may be either.
    pairs = [(stored - a, computed - b) for a in (0.0, atoms) for b in (0.0, atoms)]
    units = {"eV": 1.0, "Hartree": HARTREE, "kcal/mol": KCAL_PER_MOL, "kJ/mol": KJ_PER_MOL}
    for read_as, read_unit in units.items():
        for meant, meant_unit in units.items():
            close = (abs(a / read_unit * meant_unit - b) < 0.01 * abs(b) for a, b in pairs)
            if meant != read_as and any(close):
                return (
                    f"The likely cause is units: the energies look like {meant} but were read as "
                    f"{read_as}. See --energy-unit."
                )
    if abs(stored - computed) > 0.5 * abs(computed):
        return (
            "The likely cause is formation against total energy: the set's energies have other "
            "per-element references than those used to read it. Store totals, or put the "
            "references in its metadata."
        )
    return (
        "The likely cause is another level of theory (see --level), or else the wrong charge, "
        "spin or unit of length. `optbench dataset build` computes references that fit."
    )
