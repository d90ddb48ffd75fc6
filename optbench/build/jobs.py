"""The functions that workers run for a build."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from optbench.conformer import Geometry
from optbench.geomopt.evaluations import START, Evaluation, Recipe, Termination
from optbench.workers.worker import engine_for


def embed(smiles: str, recipe: Recipe) -> Iterator[list[Geometry]]:
    """Yield the starts of one molecule."""
    from optbench.build.starts import embed_starts

    yield embed_starts(smiles, recipe.conformers, recipe.seed)


def label(start: Geometry, recipe: Recipe) -> Iterator[Evaluation]:
    """Yield the energy and forces of a start whose relaxation begins elsewhere."""
    (answer,) = engine_for(recipe.oracle).compute([start])
    yield Evaluation.of(0, START, start.positions, answer)


def relax(
    start: Geometry, recipe: Recipe, earlier: Sequence[Evaluation]
) -> Iterator[Evaluation | Termination | None]:
    """Yield each engine call that follows the `earlier` ones, and last how the relaxation ended."""
    from optbench.geomopt.relaxation import ReferenceRelaxation

    yield from ReferenceRelaxation(start, recipe, engine_for, earlier)
