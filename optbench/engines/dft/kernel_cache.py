"""The disk cache of compiled kernels, which survives damage and can be shared between machines.

numba's own cache numbers its files through an index that writers change without a lock. Two
processes can then take the same number, so that one loads code made for the other's processor or
argument types. Here each file is named by all that its code depends on, and starts with a checksum.
"""

from __future__ import annotations

import contextlib
import hashlib
import pickle
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_CHECKSUM_BYTES = 32


class KernelCache(FunctionCache):
    """Replaces numba's cache of one function. It raises `RuntimeError` if no folder is writable."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _CacheFiles(Path(self.cache_path), self._impl.filename_base)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # numba would first import all that it can compile, which takes half a second. Finished
        # kernels need none of it, as they call nothing in its runtime.
        return self._load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk only costs the next process a compilation
            super().save_overload(sig, data)


class _CacheFiles:
    """Keeps one file for each key, which holds the argument types, processor and CPU features."""

    def __init__(self, folder: Path, stem: str) -> None:
        self._folder, self._stem = folder, stem

    def load(self, key: Any) -> Any:
        """Return the stored code, or None if it is absent or damaged, so that it is compiled."""
        try:
            stored = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, code = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        return pickle.loads(code) if checksum == _digest(key, code) else None

    def save(self, key: Any, data: Any) -> None:
        """Store code in one step, so that no reader sees a part of it."""
        code, partial = dumps(data), self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            partial.write_bytes(_digest(key, code) + code)
            partial.replace(self._path(key))
        finally:
            partial.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        return self._folder / f"{self._stem}.{_digest(key).hex()[:24]}.nbc"


def _digest(key: Any, code: bytes = b"") -> bytes:
    described = repr((numba.__version__, llvmlite.__version__, key))
    return hashlib.sha256(described.encode() + code).digest()
