"""How far a geometry lies above the minimum that DFT reaches from it.

An estimate is the beginning of the relaxation that `dataset build` would make: the energy gained so
far, plus what the corrected guide says is left. A full relaxation goes on from the same calls.
Both end with a test for a saddle point. If they are on one, both go on to convergence.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from optbench.chem.connectivity import bonds_changed
from optbench.conformer import Geometry
from optbench.engines.base import Engine, EngineSpec, Failure, Result
from optbench.engines.guard import Wrapper
from optbench.engines.registry import traits
from optbench.geomopt.evaluations import END, PASSES, PROBE, START, Evaluation, Recipe, Termination
from optbench.geomopt.guided import Proposal
from optbench.geomopt.relaxation import ReferenceRelaxation
from optbench.records import Strain
from optbench.runs.broken_geometry import within_budget
from optbench.tasks.strain.diagnosis import strain_terms
from optbench.units import KCAL_PER_MOL

FEWEST_GRADIENTS, MOST_GRADIENTS = 3, 10  # of an estimate, before its test for a saddle point
MOST_PAST_SADDLE = 40  # of an estimate that has left one
MOST_LIMITED = 40  # of any descent from a geometry with changed bonds
_TRUSTED = 0.05  # of the strain: the most that is left to gain, or that the prediction last moved
_NEGLIGIBLE = 0.01 * KCAL_PER_MOL


class _WithBudget(Wrapper):
    """An engine whose every SCF has the budget for changed bonds."""

    def compute(
        self, geometries: Sequence[Geometry], *, forces: bool = True
    ) -> list[Result | Failure]:
        return [within_budget(self._inner, geometry, forces) for geometry in geometries]


def measure(
    start: Geometry,
    oracle: EngineSpec,
    engine_for: Callable[[EngineSpec], Engine],
    earlier: Sequence[Evaluation],
    estimate: bool,
    *,
    limited: bool = False,
) -> Iterator[Evaluation | Strain | None]:
    """Yield each call that follows the `earlier` ones, and last the strain.

    A `limited` descent is from a geometry with changed bonds. Each SCF then has a budget, and the
    descent ends at the first that fails, or after `MOST_LIMITED` gradients.
    """
    estimate = estimate and traits(oracle.engine).expensive_forces  # else the whole way is cheap
    stopping_rule = is_trusted if estimate else None
    relaxation = ReferenceRelaxation(
        start,
        Recipe(oracle),
        (lambda spec: _WithBudget(engine_for(spec))) if limited else engine_for,
        earlier,
        False,
        stopping_rule,
    )
    evaluator = relaxation.evaluator
    for item in relaxation:
        if isinstance(item, Termination):
            failure = item.failure or _why_no_minimum(item)
            predicted = None if failure else relaxation.predicted
            converged = failure is None and predicted is None
            yield _strain(start, evaluator.calls, failure, converged=converged, predicted=predicted)
            return
        yield item
        calls = evaluator.calls
        failure = calls[-1].failure if calls else None
        if limited and evaluator.next_purpose and (failure or len(calls) >= MOST_LIMITED):
            yield _strain(start, calls, failure)
            return
        if estimate and evaluator.next_purpose not in (None, PROBE):
            most = MOST_PAST_SADDLE if relaxation.saddles_left else MOST_GRADIENTS
            if len(evaluator.calls) >= most:
                yield _strain(start, evaluator.calls, None)
                return


def _why_no_minimum(termination: Termination) -> str | None:
    """Return why the end of an optimization may be no minimum."""
    if termination.saddle_test_failure:
        return f"the test for a saddle point failed: {termination.saddle_test_failure}"
    return "it ended on one saddle point after another" if termination.still_saddle else None


def is_trusted(energies: Sequence[float], gains: Sequence[float]) -> bool:
    """Return whether the last two steps predict the same minimum, and little is left to gain."""
    if len(energies) < FEWEST_GRADIENTS:
        return False
    before, now = (energies[step] - gains[step] for step in (-2, -1))
    allowed = _TRUSTED * (energies[0] - now) + _NEGLIGIBLE
    return gains[-1] <= allowed and abs(now - before) <= allowed


def _strain(
    start: Geometry,
    calls: Sequence[Evaluation],
    failure: str | None,
    *,
    converged: bool = False,
    predicted: Proposal | None = None,
) -> Strain:
    # The later passes have a grid of their own, and so other energies.
    path = [call for call in calls if call.is_frame and call.purpose in (START, PASSES[0], END)]
    if not path:
        return Strain(None, len(calls), failure=failure)
    if predicted:
        lowest = path[-1].energy - predicted.gain
        path.append(
            Evaluation(len(calls), END, predicted.positions, lowest, np.zeros_like(start.positions))
        )
    elif not converged:
        path = path[: 1 + int(np.argmin([call.energy for call in path]))]
    energy = max(0.0, path[0].energy - path[-1].energy)
    bound = not (converged or predicted)
    changed = bonds_changed(start, path[-1].positions)
    terms = () if changed else strain_terms(start, path, energy)
    return Strain(energy, len(calls), converged, bound, terms, failure, bonds_changed=changed)
