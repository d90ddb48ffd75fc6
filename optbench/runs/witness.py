"""What a plug-in computes, by which it is recognised."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from optbench.conformer import Floats, Geometry
from optbench.engines.base import EngineSpec, Result
from optbench.workers.probe import SAME_FORCES
from optbench.workers.worker import engine_for

_WATER = Geometry(np.array([8, 1, 1]), np.array([[0, 0, 0], [1.02, 0, 0], [-0.3, 0.88, 0.1]]))


def witness(spec: EngineSpec) -> Iterator[tuple[Floats, float]]:
    """Yield an engine's forces on water, and by how much they may differ next time."""
    first, second = (engine_for(spec).compute([_WATER])[0] for _ in range(2))
    if isinstance(first, Result) and isinstance(second, Result):
        assert first.forces is not None and second.forces is not None
        noise = float(np.abs(first.forces - second.forces).max())
        yield first.forces, max(SAME_FORCES, 10 * noise)
