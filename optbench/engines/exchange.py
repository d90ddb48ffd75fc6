"""Messages between two Pythons whose versions, and whose versions of NumPy, may differ."""

from __future__ import annotations

import io
import pickle
from multiprocessing.connection import Connection
from pathlib import Path, PurePath
from typing import Any

import numpy as np

_PROTOCOL = 5  # the newest that Python 3.9 reads


class _Pickler(pickle.Pickler):
    """A pickler for arrays and paths, whose usual pickles name modules that have since moved."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return _array, (value.tobytes(), value.dtype.str, value.shape)
        if isinstance(value, np.generic):
            return type(value.item()), (value.item(),)
        if isinstance(value, PurePath):
            return _path, (str(value),)
        return NotImplemented


def _array(content: bytes, dtype: str, shape: tuple[int, ...]) -> Any:
    return np.frombuffer(content, dtype).reshape(shape).copy()


def _path(text: str) -> Path:
    return Path(text)


def send(connection: Connection, message: object) -> None:
    """Send a message, which the other side reads with `Connection.recv`."""
    file = io.BytesIO()
    _Pickler(file, _PROTOCOL).dump(message)
    connection.send_bytes(file.getbuffer())
