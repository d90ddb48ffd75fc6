"""Fresh copies of a plug-in's calculator, which share its weights to save time and memory."""

from __future__ import annotations

import copy
import gc
import types
from collections.abc import Iterator
from typing import Any

_LARGE_BYTES = 2**20
_NEVER_COPIED = (type, types.ModuleType, types.FunctionType, types.BuiltinFunctionType)


class Template:
    """An unused copy of a calculator, from which fresh copies are made."""

    def __init__(self, original: Any) -> None:
        self._shared = {id(part): part for part in _weights(original)}
        try:
            self._kept = copy.deepcopy(original, dict(self._shared))
        except Exception:  # such as a handle of a compiled library
            self._kept = None

    def copy(self) -> Any:
        """Return a new copy, or raise `TypeError` if the object allows none."""
        if self._kept is None:
            raise TypeError("it cannot be copied")
        return copy.deepcopy(self._kept, dict(self._shared))


def _weights(root: Any) -> Iterator[Any]:
    """Yield the networks and the large arrays that an object holds, at any depth."""
    waiting, seen = [root], {id(root)}
    while waiting:
        for part in gc.get_referents(waiting.pop()):
            if id(part) in seen or isinstance(part, _NEVER_COPIED):
                continue
            seen.add(id(part))
            if _is_weights(part):
                yield part
            else:
                waiting.append(part)


def _is_weights(part: Any) -> bool:
    kind = type(part)
    if hasattr(kind, "named_parameters"):  # a PyTorch module
        return True
    return hasattr(kind, "nbytes") and hasattr(kind, "shape") and part.nbytes >= _LARGE_BYTES
