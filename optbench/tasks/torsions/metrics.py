"""What the relaxation of a frame adds to the errors of its energy, under `relaxation`'s names."""

from __future__ import annotations

from operator import attrgetter

from optbench.records import Relaxation
from optbench.tasks.declarations import Declarations
from optbench.tasks.relaxation import metrics as relaxation

#: A frame has this part if its relaxation reached a terminal geometry.
DECLARED = Declarations(Relaxation)

RMSD = DECLARED.share(
    relaxation.RMSD, lambda r: None if r.bonds_changed or r.stereo_changed else r.rmsd
)
PCT_CONVERGED = DECLARED.share(relaxation.PCT_CONVERGED, lambda r: r.converged)
STEPS = DECLARED.share(relaxation.STEPS, lambda r: r.steps)
FORCE_CALLS = DECLARED.share(relaxation.FORCE_CALLS, lambda r: r.force_calls)

DECLARED.share(relaxation.N_BONDS_CHANGED, lambda r: r.bonds_changed)
DECLARED.share(relaxation.N_STEREO_CHANGED, lambda r: r.stereo_changed)
N_NOT_MOVED = DECLARED.share(relaxation.N_NOT_MOVED, lambda r: r.steps == 0)

DECLARED.share(relaxation.EACH_RMSD, lambda r: r.rmsd)
DECLARED.share(relaxation.EACH_STEPS, lambda r: r.steps)
for _figure in relaxation.DECLARED.figures:
    if _figure.name in ("converged", "force_calls", "bonds_changed", "stereo_changed"):
        DECLARED.share(_figure, attrgetter(_figure.name))
