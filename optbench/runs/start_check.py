"""The check, before any long work, that the oracle reproduces a set's stored energies."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from optbench.conformer import Conformer, SetInfo
from optbench.engines.registry import traits
from optbench.errors import InputError
from optbench.levels import find_level
from optbench.log import Log
from optbench.records import OracleInfo, Score
from optbench.units import HARTREE, KCAL_PER_MOL, KJ_PER_MOL

START_TOLERANCE = 0.3 * KCAL_PER_MOL
_BROMINE = 35
_TRIES = 3  # starts on which the oracle may fail before the set is refused


def largest_grid_shift(conformer: Conformer, data: SetInfo, oracle: OracleInfo) -> float:
    """Return by how much, in eV, the oracle's grid may shift all of a conformer's energies.

    Psi4 1.4 rescaled its radial grid, so a set's stored energies and the oracle's may differ by a
    constant for each bromine. The start's energy reveals that constant, which is taken off scores.
    """
    makers = [data.engine] if data.engine else find_level(data.level).engines
    each = max(traits(name).bromine_shift_kcal for name in (oracle.engine, *makers))
    bromines = 0 if conformer.energy is None else int((conformer.start.numbers == _BROMINE).sum())
    return each * KCAL_PER_MOL * bromines


def check_cheapest_start(
    conformers: Iterable[Conformer],
    data: SetInfo,
    oracle: OracleInfo,
    score_start: Callable[[Conformer], Score],
    log: Log,
) -> None:
    """Stop unless the oracle reproduces the smallest start, without bromine if there is one."""
    shifts = {c: largest_grid_shift(c, data, oracle) for c in conformers if c.energy is not None}
    failure = None
    for conformer in sorted(shifts, key=lambda c: (shifts[c], int(c.start.numbers.sum())))[:_TRIES]:
        score = score_start(conformer)
        if score.energy is not None:
            check_start(conformer, score.energy, oracle, shifts[conformer])
            off = (score.energy - (conformer.energy or 0)) / KCAL_PER_MOL
            log.write(f"The start of {conformer.id} is {off:+.3f} kcal/mol off")
            return
        failure = score.failure
    if failure:
        raise InputError(
            f"{oracle.engine} cannot compute this set's own starts at {oracle.level}: {failure}. "
            "Check their charge and spin, and --level."
        )


def check_start(conformer: Conformer, computed: float, oracle: OracleInfo, shift: float) -> None:
    """Stop unless the oracle reproduces a conformer's stored starting energy.

    `shift` is the `largest_grid_shift`, which is allowed on top of the usual tolerance.
    """
    stored = conformer.energy
    assert stored is not None
    if abs(computed - stored) > START_TOLERANCE + shift:
        raise InputError(
            f"The oracle does not reproduce this set's energies. For {conformer.id} the set gives "
            f"a total of {stored / HARTREE:.6f} Hartree and {oracle.engine} at {oracle.level} "
            f"gives {computed / HARTREE:.6f}: {abs(computed - stored) / KCAL_PER_MOL:,.2f} "
            f"kcal/mol apart, where {(START_TOLERANCE + shift) / KCAL_PER_MOL:.1f} is allowed. "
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
