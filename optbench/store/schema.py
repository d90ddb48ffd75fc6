"""Records as JSON, and back. A record's type annotations are its schema, which msgspec checks.

The store, the oracle cache and the baseline all go through `encode` and `decode`. A float array is
the base64 of its little-endian float64 values, and comes back with the shape (atoms, 3). A new
field needs a default, for old stores, and a new store version, for old readers.
"""

from __future__ import annotations

import base64
import binascii
import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar, get_args

import msgspec
import numpy as np

from optbench.conformer import Floats

Body = dict[str, Any]  # a JSON object
Record = TypeVar("Record")


def pack(array: Floats | None) -> str | None:
    """Return a float array as text, exactly."""
    return None if array is None else base64.b64encode(array.astype("<f8").tobytes()).decode()


def unpack(text: str, *shape: int) -> Floats:
    """Return the array that `pack` wrote, in the given shape."""
    return np.frombuffer(binascii.a2b_base64(text), "<f8").reshape(shape).copy()


def encode(record: object) -> Any:
    """Return a record as the lists, dictionaries, text and numbers of JSON."""
    return msgspec.to_builtins(record, enc_hook=_encode_array, str_keys=True)


def decode(kind: type[Record], body: object) -> Record:
    """Return a record of a type, or raise a `ValueError` that names the field which is wrong."""
    try:
        return msgspec.convert(body, kind, dec_hook=_decode_array, str_keys=True)
    except msgspec.ValidationError as error:
        raise ValueError(str(error)) from None


def decode_whole(kind: type[Record], body: object, **given: object) -> Record:
    """Decode a record from a file that people may edit, where no field falls back on its default.

    The fields that are `given` are not read from the body.
    """
    fields = {**decode(Body, body), **given}
    for field in dataclasses.fields(kind):  # type: ignore[arg-type]
        if field.name not in fields:
            raise ValueError(f"`{field.name}` is missing")
    return decode(kind, fields)


def required(body: Body, key: str, kind: Any) -> Any:
    """Return one value of a JSON object, or raise a `ValueError` if it is absent or wrong."""
    if key not in body:
        raise ValueError(f"`{key}` is missing")
    try:
        return decode(kind, body[key])
    except ValueError as error:
        raise ValueError(f"`{key}` is wrong: {error}") from None


def _encode_array(value: object) -> object:
    if isinstance(value, np.ndarray):
        return pack(value) if value.dtype.kind == "f" else value.tolist()
    if isinstance(value, np.generic):
        return value.item()
    return dict(value) if isinstance(value, Mapping) else str(value)


def _decode_array(kind: object, value: Any) -> object:
    if isinstance(value, np.ndarray):
        return value
    # From NumPy 2.5 on, `kind` is what `Ints` stands for, and is not equal to `Ints`.
    integers = np.dtype[np.int64] in get_args(kind)
    return np.array(value, dtype=np.int64) if integers else unpack(value, -1, 3)
