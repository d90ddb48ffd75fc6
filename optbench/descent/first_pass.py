"""The first pass of a DFT relaxation: guided steps, with rough gradients until near the end."""

from __future__ import annotations

from collections.abc import Sequence

from optbench.descent.calls import HESSIAN, PASSES, ROUGH, Call
from optbench.descent.convergence import converged, is_flat
from optbench.descent.guided import GuidedStepper, GuideError, create_guide
from optbench.descent.replay import Caller, GaveUp, Work

EXACT = PASSES[0]
PATIENCE = 8  # steps in a row that may fail to lower the energy
_WORTH_ROUGH = 5e-3  # eV: gradients are rough until a step should gain less


def follow_guide(caller: Caller, path: list[Call], limit: int) -> Work[None]:
    """Extend a path of the start alone to a converged frame, or raise `GuideError` on the way.

    Stored calls are all taken as they are, whichever optimizer chose them.
    """
    while (purpose := caller.stored_purpose()) in (EXACT, ROUGH):
        yield from _extend(path, caller.compute(purpose, path[-1].positions, {}))
    last = path[-1]
    if purpose == HESSIAN or (last.is_frame and is_flat(last.positions, last.forces)):
        return
    if purpose == PASSES[1]:
        raise GaveUp.after(len(path) - 1)

    stepper, told = GuidedStepper(caller.start, create_guide()), 0
    while True:
        for last in path[told:]:
            stepper.tell(last.positions, last.energy, last.forces, last.is_rough)
            proposal = stepper.propose()  # after stored calls too: each proposal teaches it
            caller.proposals.append(proposal)
            yield None
        told = len(path)
        if last.is_frame and converged(last.positions, last.forces, proposal.positions):
            return
        if len(path) > limit:
            raise GaveUp.after(limit)
        if _stalled(path):
            raise GuideError("its steps no longer lower the energy")
        rough = last.purpose != EXACT and proposal.gain > _WORTH_ROUGH and len(path) < limit
        purpose = ROUGH if rough and caller.has_rough() else EXACT
        caller.guided = True
        try:
            yield from _extend(path, caller.compute(purpose, proposal.positions, {}))
        finally:
            caller.guided = False


def _extend(path: list[Call], work: Work[Call]) -> Work[None]:
    call = yield from work
    if call.failure is None:
        path.append(call)


def _stalled(path: Sequence[Call]) -> bool:
    """Return whether none of the last steps is the lowest of its kind, rough or exact."""
    kinds = ([call for call in path if call.is_rough == rough] for rough in (False, True))
    lowest = [min(calls, key=lambda call: call.energy) for calls in kinds if calls]
    return not any(call in lowest for call in path[-PATIENCE:])
