"""Stored results of a level of theory that optbench 0.4 and earlier computed wrongly.

Jobs and runs record `LEVEL_REVISION`. Where a level was corrected for a molecule's elements, its
results are filed under new keys, so the old ones are never found. The old run gets a warning.
"""

from __future__ import annotations

from collections.abc import Iterable

from optbench.conformer import Conformer
from optbench.engines.base import FORCE_REVISION
from optbench.engines.registry import traits
from optbench.levels import DEFAULT_LEVEL, DFT_ENGINES
from optbench.levels.corrections import correction
from optbench.notices import Notice, notice
from optbench.store.schema import Body

LEVEL_REVISION = 2


def revision_marks(level: str, numbers: Iterable[int]) -> list[str]:
    """Return what to add to a key: nothing, unless the level was corrected for these elements."""
    return [f"revision {LEVEL_REVISION}"] if correction(level, numbers) else []


def elements_of(conformers: Iterable[Conformer]) -> set[int]:
    """Return the atomic numbers that occur in some conformers."""
    return {z for conformer in conformers for z in conformer.start.numbers.tolist()}


def dft_level(job: Body) -> str | None:
    """Return the level that a job's calculator computes, if that calculator is DFT."""
    is_dft = job["calculator"]["engine"] in DFT_ENGINES
    return job["settings"].get("level", DEFAULT_LEVEL) if is_dft else None


def wrong_calculator(job: Body, elements: set[int]) -> str | None:
    """Return the corrected fault of a job's DFT calculator, or None."""
    level = dft_level(job)
    return correction(level, elements) if level and "level_revision" not in job else None


def wrong_forces(job: Body, conformers: Iterable[Conformer]) -> bool:
    """Return whether a job's DFT calculator gave forces on these conformers that were corrected."""
    if not dft_level(job) or job.get("force_revision", 1) >= FORCE_REVISION:
        return False
    had_wrong_forces = traits(job["calculator"]["engine"]).had_wrong_forces
    return any(
        had_wrong_forces(conformer.start.numbers, positions)
        for conformer in conformers
        for positions in (conformer.start.positions, conformer.optimal_positions)
        if positions is not None
    )


def wrong_references(job: Body, elements: set[int]) -> str | None:
    """Return the corrected fault of the DFT that built a job's set, or None."""
    suspect = job["data"]["engine"] and "level_revision" not in job
    return correction(job["data"]["level"], elements) if suspect else None


def wrong_scores(entry: Body, elements: set[int]) -> str | None:
    """Return the corrected fault of the DFT that scored a run, or None."""
    suspect = entry["oracle"] and "level_revision" not in entry
    return correction(entry["oracle"]["level"], elements) if suspect else None


def level_doubts(job: Body, entry: Body, elements: set[int]) -> tuple[Notice, ...]:
    """Return a notice for each part of a stored run that is wrong."""
    parts = {
        "references": wrong_references(job, elements),
        "geometries": wrong_calculator(job, elements),
        "scores": wrong_scores(entry, elements),
    }
    return tuple(notice("corrected-level", case=k, fault=v) for k, v in parts.items() if v)
