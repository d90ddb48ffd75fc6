"""The functions that workers run for a build."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from optbench.conformer import Geometry
from optbench.engines.base import EngineSpec, Failure
from optbench.engines.registry import traits
from optbench.geomopt.evaluations import START, Evaluation, Recipe, Termination
from optbench.workers.worker import engine_for


@dataclass(frozen=True)
class Energy:
    """A total energy in eV. With a `failure`, it is a placeholder."""

    energy: float
    failure: str | None = None
    log: str = ""


def embed(smiles: str, recipe: Recipe) -> Iterator[list[Geometry]]:
    """Yield the starts of one molecule."""
    from optbench.build.starts import embed_starts

    yield embed_starts(smiles, recipe.conformers, recipe.seed)


def label(start: Geometry, recipe: Recipe) -> Iterator[Evaluation]:
    """Yield the energy and forces of a start whose relaxation begins elsewhere."""
    (answer,) = engine_for(recipe.oracle).compute([start])
    yield Evaluation.of(0, START, start.positions, answer)


def energies(geometries: Mapping[str, Geometry], level: EngineSpec) -> Iterator[tuple[str, Energy]]:
    """Yield each geometry's key and energy, with a more robust SCF if the first one fails."""
    robust = replace(level, settings={**level.settings, **traits(level.engine).hard_cases["scf"]})
    engine = engine_for(level)
    for key, geometry in geometries.items():
        (answer,) = engine.compute([geometry], forces=False)
        if isinstance(answer, Failure):
            del engine  # frees its memory first
            (answer,) = engine_for(robust).compute([geometry], forces=False)
            engine = engine_for(level)
        if isinstance(answer, Failure):
            yield key, Energy(0.0, answer.reason, answer.log)
        else:
            yield key, Energy(answer.energy)


def relax(
    start: Geometry, recipe: Recipe, earlier: Sequence[Evaluation]
) -> Iterator[Evaluation | Termination | None]:
    """Yield each engine call that follows the `earlier` ones, and last how the relaxation ended."""
    from optbench.geomopt.relaxation import ReferenceRelaxation

    yield from ReferenceRelaxation(start, recipe, engine_for, earlier)
