"""NumPy's .npy arrays, read a row at a time. Pickled ones are parsed, and never executed."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from optbench.pickles import PickledCall, PickledName, first_list

_MOST_VALUES = 2**14  # in one row
_PLAIN_TYPE = re.compile(r"[fiuSUO][0-9]{1,6}")


class ForeignObject(Exception):
    """A pickle holds something other than arrays, numbers and text."""


def column(file: IO[bytes]) -> tuple[int, Iterator[Any]]:
    """Return the length of an array's first axis, and its rows. Damage is a `ValueError`."""
    major, _ = npy_format.read_magic(file)
    header = npy_format.read_array_header_1_0 if major == 1 else npy_format.read_array_header_2_0
    shape, fortran, dtype = header(file)
    if not shape or math.prod(shape[1:]) * dtype.itemsize > 8 * _MOST_VALUES:
        raise ValueError(f"its shape is {shape}, where a row for each conformer is expected")
    if dtype.kind == "O":
        return shape[0], _objects(file, shape)
    if dtype.kind not in "fiuSU" or (fortran and len(shape) > 1):
        raise ValueError(f"it holds {dtype}{' in Fortran order' if fortran else ''}")
    return shape[0], _plain(file, shape, dtype)


def _plain(file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype[Any]) -> Iterator[Any]:
    for _ in range(shape[0]):
        size = math.prod(shape[1:]) * dtype.itemsize
        if len(raw := file.read(size)) < size:
            raise ValueError("it ends early")
        yield np.frombuffer(raw, dtype).reshape(shape[1:]).tolist()


def _objects(file: IO[bytes], shape: tuple[int, ...]) -> Iterator[Any]:
    items, size = first_list(file), math.prod(shape[1:])
    for _ in range(shape[0]):
        row = list(itertools.islice(items, size))
        if len(row) < size:
            raise ValueError("it ends early")
        values = _to_plain_data(row, [_MOST_VALUES])
        yield np.reshape(values, shape[1:]).tolist() if shape[1:] else values[0]


def _to_plain_data(value: Any, budget: list[int]) -> Any:
    """Convert a parsed pickle to lists, numbers and text.

    A small pickle can refer to one list many times, so `budget[0]` counts down the values allowed.
    """
    budget[0] -= 1
    if budget[0] < 0:
        raise ValueError(f"a row has over {_MOST_VALUES:,} values")
    if isinstance(value, list | tuple):
        return [_to_plain_data(item, budget) for item in value]
    if isinstance(value, str | bytes | int | float | None):
        return value
    function = value.function if isinstance(value, PickledCall) else value
    name = function.path if isinstance(function, PickledName) else type(function).__name__
    if isinstance(value, PickledCall) and re.fullmatch(r"numpy\._?core\.\w+\.\w+", name):
        match name.rpartition(".")[2], value.arguments, value.state:
            case "scalar", (dtype, content), _:
                return _array((), dtype, False, content, budget)
            case "_reconstruct", _, (_, tuple(shape), dtype, fortran, content):
                return _array(shape, dtype, bool(fortran), content, budget)
            case "_frombuffer", (content, dtype, tuple(shape), order), _:
                return _array(shape, dtype, order == "F", content, budget)
    raise ForeignObject(name)


def _array(shape: Any, dtype: Any, fortran: bool, content: Any, budget: list[int]) -> Any:
    match dtype:
        case PickledCall(
            PickledName("numpy.dtype"), (str(code), *_), (_, "<" | ">" | "|" | "=" as order, *_)
        ):
            if not _PLAIN_TYPE.fullmatch(code):
                raise ValueError(f"it holds values of the type {code[:20]}")
        case _:
            raise ValueError("an array in it has no type")
    if isinstance(content, list):
        return np.reshape(_to_plain_data(content, budget), shape).tolist()
    match content:  # as protocol 2 writes bytes
        case PickledCall(PickledName("_codecs.encode"), (str(text), "latin1")):
            content = text.encode("latin1")
    if code[0] == "O" or not isinstance(content, bytes | bytearray):
        raise ValueError("an array in it has no values")
    values = np.frombuffer(content, order + code)
    budget[0] -= len(values)
    return values.reshape(shape, order="F" if fortran else "C").tolist()
