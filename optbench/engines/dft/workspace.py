"""The large arrays of a calculation, kept for the next geometry."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from optbench.engines.dft import simd

_HEADROOM = 1.03  # more pairs of functions may overlap at the next geometry


class Workspace:
    """Reuses named buffers, as fresh pages of memory cost about as much as filling them."""

    def __init__(self) -> None:
        self._arrays: dict[str, Any] = {}

    def array(self, name: str, shape: tuple[int, ...], dtype: type) -> Any:
        """Return an uninitialized array in the memory of the last array with this name."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if len(self._arrays.get(name, ())) < size or name not in self._arrays:
            self._arrays.pop(name, None)
            self._arrays[name] = simd.zeros((int(_HEADROOM * size),), np.uint8)
        return self._arrays[name][:size].view(dtype).reshape(shape)

    def release(self) -> None:
        """Free all the buffers."""
        self._arrays.clear()
