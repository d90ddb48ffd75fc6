"""The public function `dataset_build`, which checks its arguments and starts a build."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Unpack

from optbench.arguments import checks_types
from optbench.build.building import Addition, build
from optbench.build.task_sets import TaskRequest, build_for_task
from optbench.conformer import Skipped
from optbench.datasets.added_levels import ADDED_TO, level_file
from optbench.datasets.formats.ase_db import our_metadata
from optbench.datasets.keywords import spell_out
from optbench.datasets.load import load_set, read_inputs
from optbench.datasets.options import ReadOptions, StructureKeywords
from optbench.engines.base import EngineSpec
from optbench.engines.registry import oracle_spec
from optbench.errors import InputError, check_positive
from optbench.files import Name, several, sha256_of
from optbench.geomopt.evaluations import Recipe
from optbench.levels import DEFAULT_LEVEL, find_level
from optbench.levels.libraries import require_library
from optbench.notices import notice
from optbench.progress import tell
from optbench.workers.resources import Resources

TASKS = ("minima", "torsions")


@checks_types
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
    task: str | None = None,
    geometry_level: str | None = None,
    scan: str | Sequence[str] = (),
    scan_step: float | None = None,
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
        conformers: The most starts for each SMILES, or the most minima of each molecule.
        seed: For ETKDG.
        steps: The step limit of the first two passes; the third has half.
        frequencies: Compute each reference's frequencies, the strictest test for a saddle point.
        workers, scheduler, timeout, limit: As for `run`.
        task: "minima" searches for each molecule's lowest conformers, and "torsions" scans its
            rotatable bonds. By default, the set holds strained starts and their minima.
        geometry_level: With a `task`, relax at this cheaper level, and take only the energies at
            `level`.
        scan: One SMARTS or several, each for the two atoms of a bond or the four of a dihedral to
            scan. By default, each rotatable bond is scanned.
        scan_step: The angle between a scan's frames, in degrees. By default, it is 15.
    """
    reading = ReadOptions().with_flags(keywords)
    resources = Resources(device="cpu", workers=workers, scheduler=scheduler, timeout=timeout)
    check_positive(conformers=conformers, steps=steps, limit=limit)
    oracle = oracle_spec(engine or find_level(level).engines[0], level)
    recipe = Recipe(oracle, conformers, seed, steps, frequencies)
    _check_task(task, recipe, geometry_level, several(scan), scan_step)
    if geometry_level is not None:
        recipe = replace(recipe, oracle=_geometry_oracle(geometry_level, oracle))
    for spec in () if scheduler else (oracle, recipe.oracle):
        require_library(spec.settings["level"])
    if _is_level_of(Path(source), Path(output)):
        if task or "task" in our_metadata(Path(output)):
            raise InputError(
                f"{output} is both the input and --output, and a level cannot be added to minima "
                "or scans in place. Choose another --output."
            )
        return _add_level(Path(output), Path(source), recipe, resources, limit)
    skipped: list[Skipped] = []
    if task == "torsions":
        from optbench.build import scanning

        request = scanning.request(oracle, several(scan), scan_step)
        inputs = scanning.read(Path(source), reading, skipped, limit)
    else:
        inputs = list(read_inputs(Path(source), reading, tell, skipped, limit))
        if frames := [each.id for each in inputs if "dihedral" in each.keys]:
            tell(notice("dihedral-not-held", ids=frames))
    if task == "minima":
        from optbench.build.conformers import minima_rows

        request = TaskRequest(task, oracle, minima_rows)
    if task is None:
        record = build(inputs, Path(output), recipe, resources, skipped)
    else:
        record = build_for_task(inputs, Path(output), recipe, request, resources, skipped)
    return record | {"skipped": [asdict(each) for each in skipped]}


def _check_task(
    task: str | None,
    recipe: Recipe,
    geometry_level: str | None,
    scan: Sequence[str],
    scan_step: float | None,
) -> None:
    """Refuse an unknown task, and the options that a task has no use for."""
    if task not in (None, *TASKS):
        raise InputError(f"A set can be built for --task {' or '.join(TASKS)}, and not {task!r}.")
    if task is None and geometry_level is not None:
        raise InputError(
            "--geometry-level needs --task minima or --task torsions, as a plain set's references "
            "must be minima at --level. Give a task, or drop --geometry-level."
        )
    if task != "torsions" and (scan or scan_step is not None):
        raise InputError("--scan and --scan-step describe torsion scans. Add --task torsions.")
    if task == "torsions" and recipe.frequencies:
        raise InputError("A scan's frames are no minima, so they have no --frequencies. Drop it.")
    if task == "torsions" and recipe.conformers != Recipe.conformers:
        raise InputError(
            "A scan starts from a SMILES's lowest conformer, or from each 3D structure that is "
            "given. Drop --conformers."
        )


def _geometry_oracle(level: str, oracle: EngineSpec) -> EngineSpec:
    """Return the engine at the geometry level: that of the energies, if it can compute both."""
    engines = find_level(level).engines
    return oracle_spec(oracle.engine if oracle.engine in engines else engines[0], level)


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
