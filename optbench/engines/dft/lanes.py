"""Short vectors for numba's kernels, so that one line of arithmetic serves many numbers at once.

A value of `Lanes` is 8 numbers in float64 or 16 in float32. It mixes with plain numbers under
`+ - * /`, and LLVM maps it to whatever registers the processor has. No chemistry is done here.
"""

from __future__ import annotations

import contextlib
import operator
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba.extending
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from optbench.engines.dft.kernel_cache import KernelCache

BYTES = 64
DOUBLES, SINGLES = BYTES // 8, BYTES // 4
_SOURCES = zlib.crc32(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))))
_INDEX = ir.IntType(32)
intrinsic: Callable[[Any], Any] = numba.extending.intrinsic  # callers omit the first argument


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function at its first call, and keep the code on disk if there is a place for it.

    A kernel checks no index and allocates nothing: its caller brings every array.
    """
    # numba looks only at a kernel's own file, and would keep stale code of those that it calls.
    function.__qualname__ += f"_{_SOURCES:08x}"
    options: Any = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
    options["fastmath"] = {"contract", "reassoc"}
    compiled = numba.njit(**options)(function)
    with contextlib.suppress(RuntimeError):  # no folder can be written
        compiled._cache = KernelCache(function)
    return compiled


def zeros(shape: tuple[int, ...], dtype: type) -> Any:
    """Return an array of zeros that starts where a line of the processor's cache does."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + BYTES, np.uint8)
    return raw[-raw.ctypes.data % BYTES :][:size].view(dtype).reshape(shape)


def padded(count: int, multiple: int) -> int:
    """Return a count rounded up to a multiple."""
    return -(-count // multiple) * multiple


class Lanes(types.Type):
    """numba's type for one vector."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, 8 * BYTES // dtype.bitwidth
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _spread(context: Any, builder: Any, value: Any, given: Any, kind: Lanes) -> Any:
    """Return a vector as it is, and a number in every lane."""
    if isinstance(given, Lanes):
        return value
    empty = context.get_value_type(kind)(ir.Undefined)
    first = builder.insert_element(
        empty, context.cast(builder, value, given, kind.dtype), _INDEX(0)
    )
    return builder.shuffle_vector(first, empty, ir.VectorType(_INDEX, kind.count)(None))


def _lanewise(emit: Callable[..., Any], kind: Any, result: Any, *given: Any) -> Any:
    """Return the signature and the code of an operation on vectors and numbers."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, *pair, kind) for pair in pairs))

    return result(*given), code


def _define(operation: Any, instruction: str) -> None:
    def result(a: Any, b: Any) -> Any:
        return next((kind for kind in (a, b) if isinstance(kind, Lanes)), None)

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        a, b = (_spread(context, builder, *pair, signature.return_type) for pair in pairs)
        return getattr(builder, instruction)(a, b, flags=["contract"])

    type_callable(operation)(lambda _: result)
    for pair in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(operation, *pair)(code)


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _code)
    _define(getattr(operator, f"i{_name}"), _code)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Return where a vector lies: at a tuple of indices, or as the nth vector of the array."""
    kind, index = signature.args[:2]
    array, lanes = context.make_array(kind)(context, builder, values[0]), Lanes(kind.dtype)
    pointer = context.get_value_type(lanes).as_pointer()
    if isinstance(index, types.Integer):
        nth = context.cast(builder, values[1], index, types.intp)
        return builder.gep(builder.bitcast(array.data, pointer), [nth])
    parts = zip(cgutils.unpack_tuple(builder, values[1]), index, strict=True)
    at = [context.cast(builder, *part, types.intp) for part in parts]
    return builder.bitcast(cgutils.get_item_pointer(context, builder, kind, array, at), pointer)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return the vector that starts at a tuple of indices, or the array's nth vector."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return (Lanes(array.dtype)(array, index), code) if array.layout == "C" else None


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector, or a number in every lane, where `load` would read it."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = _spread(context, builder, values[2], value, Lanes(array.dtype))
        builder.store(vector, _address(context, builder, signature, values), align=4)

    return (types.void(array, index, value), code) if array.layout == "C" else None


@intrinsic
def gather(_: Any, table: Any, rows: Any, column: Any) -> Any:
    """Return table[row, column] for the whole number in each lane of `rows`."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, found = context.make_array(table)(context, builder, values[0]), values[1]
        whole = builder.fptosi(values[1], ir.VectorType(_INDEX, rows.count))
        for lane in map(_INDEX, range(rows.count)):
            at = [builder.zext(builder.extract_element(whole, lane), cgutils.intp_t), values[2]]
            entry = builder.load(cgutils.get_item_pointer(context, builder, table, array, at))
            found = builder.insert_element(found, entry, lane)
        return found

    return rows(table, rows, types.intp), code


def _llvm(name: str, kind: Lanes) -> Any:
    """Return the emitter of one of LLVM's own functions of a vector."""

    def emit(builder: Any, a: Any) -> Any:
        full = f"llvm.{name}.v{kind.count}f{kind.dtype.bitwidth}"
        signature = ir.FunctionType(a.type, [a.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, full), [a])

    return _lanewise(emit, kind, kind, kind)


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    """Return the square roots."""
    return _llvm("sqrt", a)


@intrinsic
def rounded(_: Any, a: Any) -> Any:
    """Return the nearest whole numbers."""
    return _llvm("rint", a)


@intrinsic
def filled(_: Any, array: Any, value: Any) -> Any:
    """Return a number in every lane, in the precision of an array."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _spread(context, builder, values[1], value, signature.return_type)

    return Lanes(array.dtype)(array, value), code


@intrinsic
def if_below(_: Any, a: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in the lanes where a < limit, and `otherwise` in the rest."""

    def emit(builder: Any, a: Any, limit: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, limit), then, otherwise)

    return _lanewise(emit, a, a, a, limit, then, otherwise)


@intrinsic
def any_below(_: Any, a: Any, limit: Any) -> Any:
    """Return whether a < limit in some lane."""

    def emit(builder: Any, left: Any, right: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", left, right), ir.IntType(a.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return _lanewise(emit, a, types.boolean, a, limit)


@intrinsic
def total(_: Any, a: Any) -> Any:
    """Return the sum over the lanes."""

    def emit(builder: Any, vector: Any) -> Any:
        parts = [builder.extract_element(vector, _INDEX(lane)) for lane in range(a.count)]
        while len(parts) > 1:
            parts = [*parts[2:], builder.fadd(*parts[:2])]
        return parts[0]

    return _lanewise(emit, a, a.dtype, a)


@intrinsic
def two_to_the(_: Any, a: Any) -> Any:
    """Return 2ᵃ in float32, for whole numbers from -126 to 127."""

    def emit(builder: Any, power: Any) -> Any:
        whole = ir.VectorType(_INDEX, SINGLES)
        biased = builder.add(builder.fptosi(power, whole), whole([127] * SINGLES))
        return builder.bitcast(builder.shl(biased, whole([23] * SINGLES)), power.type)

    return _lanewise(emit, a, a, a) if a.count == SINGLES else None
