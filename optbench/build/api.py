"""The public function `dataset_build`, which checks its arguments and starts a build."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Any, Unpack

from optbench.build.building import build
from optbench.conformer import Skipped
from optbench.datasets.keywords import spell_out
from optbench.datasets.load import read_inputs
from optbench.datasets.options import ReadOptions, StructureKeywords
from optbench.engines.registry import oracle_spec
from optbench.errors import check_positive
from optbench.files import Name
from optbench.geomopt.evaluations import Recipe
from optbench.levels import DEFAULT_LEVEL, find_level
from optbench.progress import say
from optbench.workers.resources import Resources


@spell_out(StructureKeywords)
def dataset_build(
    source: Name,
    output: Name,
    *,
    level: str = DEFAULT_LEVEL,
    engine: str | None = None,
    conformers: int = Recipe.conformers,
    seed: int = Recipe.seed,
    steps: int = Recipe.steps,
    frequencies: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    timeout: float | None = None,
    limit: int | None = None,
    **keywords: Unpack[StructureKeywords],
) -> dict[str, Any]:
    """Relax molecules into a reference set, and return its metadata (docs/building.md). It resumes.

    >>> optbench.dataset_build("molecules.smi", "mine.db", level="gfn2-xtb")["failed"]
    {}

    Args:
        source: A file of SMILES or of 3D structures, or a folder of such files.
        output: The set, an ASE database ending in .db.
        level: The level of theory.
        engine: "pyscf", "psi4" or "xtb". By default, the first that computes the level.
        conformers: The most starts for each SMILES.
        seed: For ETKDG.
        steps: The step limit of the first two passes; the third has half.
        frequencies: Compute each reference's frequencies, the strictest test for a saddle point.
        workers, scheduler, timeout, limit: As for `run`.
    """
    reading = ReadOptions().with_flags(keywords)
    resources = Resources(device="cpu", workers=workers, scheduler=scheduler, timeout=timeout)
    check_positive(conformers=conformers, steps=steps, limit=limit)
    oracle = oracle_spec(engine or find_level(level).engines[0], level)
    recipe = Recipe(oracle, conformers, seed, steps, frequencies)
    skipped: list[Skipped] = []
    inputs = list(read_inputs(Path(source), reading, say, skipped, limit))
    record = build(inputs, Path(output), recipe, resources, skipped)
    return record | {"skipped": [asdict(each) for each in skipped]}
