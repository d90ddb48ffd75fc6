"""Messages between two Pythons whose versions, and whose versions of NumPy, may differ.

Geometries and answers go as tuples of built-in types, which are the quickest to pickle, and which
name no class of the plug-in's.
"""

from __future__ import annotations

import io
import pickle
from multiprocessing.connection import Connection
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from optbench.conformer import Floats, Geometry
from optbench.engines.base import Failure, PluginFailure, Result

_PROTOCOL = 5  # the newest that Python 3.9 reads


class _Pickler(pickle.Pickler):
    """A pickler for arrays and paths, whose usual pickles name modules that have since moved."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return np.array, (value.tolist(), value.dtype.str)
        if isinstance(value, np.generic):
            return type(value.item()), (value.item(),)
        if isinstance(value, PurePath):
            return _path, (str(value),)
        return NotImplemented


def _path(text: str) -> Path:
    return Path(text)


def send(connection: Connection, message: object) -> None:
    """Send a message, which the other side reads with `Connection.recv`."""
    file = io.BytesIO()
    _Pickler(file, _PROTOCOL).dump(message)
    connection.send_bytes(file.getvalue())


def packed_geometry(geometry: Geometry) -> tuple[Any, ...]:
    """Return a geometry as built-in types."""
    arrays = np.asarray(geometry.numbers, np.int64).tobytes(), _bytes(geometry.positions)
    state = geometry.charge, geometry.multiplicity
    return *arrays, *state, geometry.mapped_smiles, geometry.bond_problem


def unpacked_geometry(numbers: bytes, positions: bytes, *others: Any) -> Geometry:
    """Return the geometry that `packed_geometry` was given."""
    return Geometry(np.frombuffer(numbers, np.int64).copy(), _vectors(positions), *others)


def packed_answer(answer: Result | Failure) -> tuple[Any, ...]:
    """Return a checked answer as built-in types."""
    if isinstance(answer, Result):
        forces = None if answer.forces is None else _bytes(answer.forces)
        return "result", answer.energy, forces, answer.notes
    kind = "raised" if isinstance(answer, PluginFailure) else "failure"
    return kind, str(answer.reason), str(answer.log)


def unpacked_answer(kind: str, *values: Any) -> Result | Failure:
    """Return the answer that `packed_answer` was given."""
    if kind != "result":
        return (PluginFailure if kind == "raised" else Failure)(*values)
    energy, forces, notes = values
    return Result(energy, None if forces is None else _vectors(forces), notes)


def _bytes(vectors: Floats) -> bytes:
    return np.asarray(vectors, np.float64).tobytes()


def _vectors(content: bytes) -> Floats:
    return np.frombuffer(content, np.float64).reshape(-1, 3).copy()
