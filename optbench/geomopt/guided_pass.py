"""The first pass of a DFT relaxation: guided steps, with rough gradients until near the end."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from optbench.geomopt.convergence import converged, has_levelled_off, is_flat
from optbench.geomopt.evaluations import HESSIAN, PASSES, ROUGH, Evaluation
from optbench.geomopt.guided import GuidedStepper, GuideError, Proposal, create_guide
from optbench.geomopt.replay import OptimizationError, ReplayingOracle, Work

EXACT = PASSES[0]
PATIENCE = 8  # steps in a row that may fail to lower the energy
_WORTH_ROUGH = 5e-3  # eV: gradients are rough until a step should gain less


# A stopping rule takes a path's energies and the gain predicted after each, and may return True.
StoppingRule = Callable[[Sequence[float], Sequence[float]], bool]


def follow_guide(
    evaluator: ReplayingOracle,
    path: list[Evaluation],
    limit: int,
    stopping_rule: StoppingRule | None = None,
) -> Work[Proposal | None]:
    """Append guided steps to `path` until it converges. Raise `GuideError` if the guide fails.

    If `stopping_rule` ends the path sooner, return the predicted minimum. Stored evaluations are
    replayed whichever optimizer chose them, and the rule is applied after each, as for new steps.
    """
    try:
        return (yield from _follow(evaluator, path, limit, stopping_rule))
    except GuideError:
        while evaluator.rough_is_stored():  # geomeTRIC can replay only exact ones
            purpose = evaluator.stored_purpose() or ROUGH
            yield from _extend(path, evaluator.compute(purpose, path[-1].positions, {}))
        raise


def _follow(
    evaluator: ReplayingOracle,
    path: list[Evaluation],
    limit: int,
    stopping_rule: StoppingRule | None,
) -> Work[Proposal | None]:
    stepper, gains = None, list[float]()
    while True:
        last, purpose = path[-1], evaluator.stored_purpose()
        stored = purpose in (EXACT, ROUGH)
        may_end = last.is_frame and not stored
        if may_end and (purpose == HESSIAN or _needs_no_step(path)):
            return None
        if len(gains) < len(path):  # a rough call that failed adds nothing
            stepper = stepper or GuidedStepper(evaluator.start, create_guide())
            stepper.tell(last.positions, last.energy, last.forces, last.is_rough)
            proposal = stepper.propose()  # after stored calls too: each proposal teaches it
            gains.append(proposal.gain)
        if may_end and converged(last.positions, last.forces, proposal.positions):
            return None
        if stopping_rule and stopping_rule([call.energy for call in path], gains):
            return proposal
        if purpose == PASSES[1] or (len(path) > limit and not stored):
            raise OptimizationError.after(len(path) - 1)
        if _stalled(path):
            raise GuideError("its steps no longer lower the energy")
        if purpose is None or not stored:
            rough = last.purpose != EXACT and proposal.gain > _WORTH_ROUGH and len(path) < limit
            purpose = ROUGH if rough and evaluator.has_rough() else EXACT
        yield from _extend(path, evaluator.compute(purpose, proposal.positions, {}))


def _needs_no_step(path: Sequence[Evaluation]) -> bool:
    """Return whether the last frame is converged, however long the next step would be."""
    *earlier, last = path
    change = last.energy - earlier[-1].energy if earlier and earlier[-1].is_frame else math.inf
    return is_flat(last.positions, last.forces) or has_levelled_off(
        last.positions, last.forces, change
    )


def _extend(path: list[Evaluation], work: Work[Evaluation]) -> Work[None]:
    call = yield from work
    if call.failure is None:
        path.append(call)


def _stalled(path: Sequence[Evaluation]) -> bool:
    """Return whether the last `PATIENCE` steps gave no new lowest rough or exact energy."""
    kinds = ([call for call in path if call.is_rough == rough] for rough in (False, True))
    lowest = [min(calls, key=lambda call: call.energy) for calls in kinds if calls]
    return not any(call in lowest for call in path[-PATIENCE:])
