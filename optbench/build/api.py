"""The public function `dataset_build`, which checks its arguments and starts a build."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Any, Unpack

from optbench.build.building import Addition, build
from optbench.conformer import Skipped
from optbench.datasets.added_levels import ADDED_TO, level_file
from optbench.datasets.formats.ase_db import our_metadata
from optbench.datasets.keywords import spell_out
from optbench.datasets.load import load_set, read_inputs
from optbench.datasets.options import ReadOptions, StructureKeywords
from optbench.engines.registry import oracle_spec
from optbench.errors import InputError, check_positive
from optbench.files import Name, sha256_of
from optbench.geomopt.evaluations import Recipe
from optbench.levels import DEFAULT_LEVEL, find_level
from optbench.progress import tell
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
    """Relax molecules into a reference set, and return its metadata. It resumes.

    docs/reference/building.md lists the metadata's keys.

    >>> optbench.dataset_build("molecules.smi", "mine.db", level="gfn2-xtb")["failed"]
    {}

    Args:
        source: A file of SMILES or of 3D structures, or a folder of such files.
        output: The set, an ASE database ending in .db. If `source` is that set itself, or one of
            its added levels, it gets references at a further level, relaxed from the source's.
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
    if _is_level_of(Path(source), Path(output)):
        return _add_level(Path(output), Path(source), recipe, resources, limit)
    skipped: list[Skipped] = []
    inputs = list(read_inputs(Path(source), reading, tell, skipped, limit))
    record = build(inputs, Path(output), recipe, resources, skipped)
    return record | {"skipped": [asdict(each) for each in skipped]}


def _is_level_of(source: Path, output: Path) -> bool:
    """Return whether `output` is a built set, and `source` is that set or a level added to it."""
    if "build" not in our_metadata(output) or not source.exists():
        return False
    return source.samefile(output) or our_metadata(source).get(ADDED_TO) == sha256_of(output)


def _add_level(
    path: Path, source: Path, recipe: Recipe, resources: Resources, limit: int | None
) -> dict[str, Any]:
    """Relax the references in `source` at a further level of a set, whose file stays as it is."""
    own, known, level = our_metadata(path), our_metadata(source), recipe.oracle.settings["level"]
    for file, record in ((path, own), (source, known)):
        if record.get("level") == level:
            raise InputError(f"{file} is at {level} already. Give the --level to add to it.")
        if record.get("unfinished"):
            raise InputError(f"{file} is unfinished. Run the command that began it again, first.")
    if ADDED_TO in own:
        raise InputError(f"{path} is one level of another set. Give that set as --output.")
    conformers = load_set(str(source), limit=limit).conformers
    origin = known["level"] if ADDED_TO in known else None
    addition = Addition(sha256_of(path), origin, is_partial=len(conformers) < known["n"])
    return build(conformers, level_file(path, level), recipe, resources, addition=addition)
