"""SIMD vectors for numba, and the decorator that compiles the kernels.

A `SimdVector` has 8 lanes of float64 or 16 of float32. It mixes with scalars under `+ - * /`, and
LLVM maps it to whatever registers the processor has. No chemistry is done here.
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

VECTOR_BYTES = 64
F64_WIDTH, F32_WIDTH = VECTOR_BYTES // 8, VECTOR_BYTES // 4
_SOURCE_HASH = zlib.crc32(
    b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py"))))
)
_INDEX = ir.IntType(32)
intrinsic: Callable[[Any], Any] = numba.extending.intrinsic  # callers omit the first argument


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function at its first call, and cache the code on disk if a folder is writable.

    A kernel checks no index and allocates nothing: its caller passes in every array.
    """
    # numba looks only at a kernel's own file, and would keep stale code of those that it calls.
    function.__qualname__ += f"_{_SOURCE_HASH:08x}"
    options: Any = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
    options["fastmath"] = {"contract", "reassoc"}
    compiled = numba.njit(**options)(function)
    with contextlib.suppress(RuntimeError):  # no folder can be written
        compiled._cache = KernelCache(function)
    return compiled


def zeros(shape: tuple[int, ...], dtype: type) -> Any:
    """Return an array of zeros that is aligned to a cache line."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + VECTOR_BYTES, np.uint8)
    return raw[-raw.ctypes.data % VECTOR_BYTES :][:size].view(dtype).reshape(shape)


def padded(count: int, multiple: int) -> int:
    """Return a count rounded up to a multiple."""
    return -(-count // multiple) * multiple


class SimdVector(types.Type):
    """The numba type of one SIMD vector."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, 8 * VECTOR_BYTES // dtype.bitwidth
        super().__init__(f"SimdVector({dtype})")


@register_model(SimdVector)
class _VectorDataModel(models.PrimitiveModel):
    """Tells numba to represent a `SimdVector` as an LLVM vector."""

    def __init__(self, manager: Any, kind: SimdVector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _as_vector(context: Any, builder: Any, value: Any, given: Any, kind: SimdVector) -> Any:
    """Return a vector unchanged, or a scalar broadcast to every lane."""
    if isinstance(given, SimdVector):
        return value
    empty = context.get_value_type(kind)(ir.Undefined)
    first = builder.insert_element(
        empty, context.cast(builder, value, given, kind.dtype), _INDEX(0)
    )
    return builder.shuffle_vector(first, empty, ir.VectorType(_INDEX, kind.count)(None))


def _elementwise(emit: Callable[..., Any], kind: Any, result: Any, *given: Any) -> Any:
    """Return the signature and the code of an operation on vectors and numbers."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair, kind) for pair in pairs))

    return result(*given), codegen


def _define_operator(operation: Any, instruction: str) -> None:
    """Overload an arithmetic operator for vectors with an LLVM instruction."""

    def result(a: Any, b: Any) -> Any:
        return next((kind for kind in (a, b) if isinstance(kind, SimdVector)), None)

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        a, b = (_as_vector(context, builder, *pair, signature.return_type) for pair in pairs)
        return getattr(builder, instruction)(a, b, flags=["contract"])

    type_callable(operation)(lambda _: result)
    for pair in ((SimdVector, SimdVector), (SimdVector, types.Number), (types.Number, SimdVector)):
        lower_builtin(operation, *pair)(codegen)


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _code)
    _define_operator(getattr(operator, f"i{_name}"), _code)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Return a pointer to the vector at a tuple of indices, or to the array's nth vector."""
    kind, index = signature.args[:2]
    array = context.make_array(kind)(context, builder, values[0])
    vector_type = SimdVector(kind.dtype)
    pointer = context.get_value_type(vector_type).as_pointer()
    if isinstance(index, types.Integer):
        nth = context.cast(builder, values[1], index, types.intp)
        return builder.gep(builder.bitcast(array.data, pointer), [nth])
    parts = zip(cgutils.unpack_tuple(builder, values[1]), index, strict=True)
    at = [context.cast(builder, *part, types.intp) for part in parts]
    return builder.bitcast(cgutils.get_item_pointer(context, builder, kind, array, at), pointer)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return the vector that starts at a tuple of indices, or the array's nth vector."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return (SimdVector(array.dtype)(array, index), codegen) if array.layout == "C" else None


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector, or a number in every lane, where `load` would read it."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = _as_vector(context, builder, values[2], value, SimdVector(array.dtype))
        builder.store(vector, _address(context, builder, signature, values), align=4)

    return (types.void(array, index, value), codegen) if array.layout == "C" else None


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask the processor to bring a vector into its second-level cache, without waiting for it."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, values), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(2), _INDEX(1)])

    return (types.void(array, index), codegen) if array.layout == "C" else None


@intrinsic
def gather(_: Any, table: Any, rows: Any, column: Any) -> Any:
    """Return table[row, column] for the whole number in each lane of `rows`."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, gathered = context.make_array(table)(context, builder, values[0]), values[1]
        integers = builder.fptosi(values[1], ir.VectorType(_INDEX, rows.count))
        for lane in map(_INDEX, range(rows.count)):
            at = [builder.zext(builder.extract_element(integers, lane), cgutils.intp_t), values[2]]
            entry = builder.load(cgutils.get_item_pointer(context, builder, table, array, at))
            gathered = builder.insert_element(gathered, entry, lane)
        return gathered

    return rows(table, rows, types.intp), codegen


def _llvm_intrinsic(name: str, kind: SimdVector) -> Any:
    """Return the emitter of one of LLVM's own functions of a vector."""

    def emit(builder: Any, a: Any) -> Any:
        full = f"llvm.{name}.v{kind.count}f{kind.dtype.bitwidth}"
        signature = ir.FunctionType(a.type, [a.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, full), [a])

    return _elementwise(emit, kind, kind, kind)


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    """Return the square roots."""
    return _llvm_intrinsic("sqrt", a)


@intrinsic
def rint(_: Any, a: Any) -> Any:
    """Return the nearest whole numbers."""
    return _llvm_intrinsic("rint", a)


@intrinsic
def broadcast(_: Any, array: Any, value: Any) -> Any:
    """Return a vector with a scalar in every lane, in the precision of an array."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_vector(context, builder, values[1], value, signature.return_type)

    return SimdVector(array.dtype)(array, value), codegen


@intrinsic
def where_below(_: Any, a: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in the lanes where a < limit, and `otherwise` in the rest."""

    def emit(builder: Any, a: Any, limit: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, limit), then, otherwise)

    return _elementwise(emit, a, a, a, limit, then, otherwise)


@intrinsic
def any_below(_: Any, a: Any, limit: Any) -> Any:
    """Return whether a < limit in some lane."""

    def emit(builder: Any, left: Any, right: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", left, right), ir.IntType(a.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return _elementwise(emit, a, types.boolean, a, limit)


@intrinsic
def sum_lanes(_: Any, a: Any) -> Any:
    """Return the sum over the lanes."""

    def emit(builder: Any, vector: Any) -> Any:
        parts = [builder.extract_element(vector, _INDEX(lane)) for lane in range(a.count)]
        while len(parts) > 1:
            parts = [*parts[2:], builder.fadd(*parts[:2])]
        return parts[0]

    return _elementwise(emit, a, a.dtype, a)


@intrinsic
def exp2(_: Any, a: Any) -> Any:
    """Return 2ᵃ in float32, for whole numbers from -126 to 127."""

    def emit(builder: Any, power: Any) -> Any:
        integers = ir.VectorType(_INDEX, F32_WIDTH)
        biased = builder.add(builder.fptosi(power, integers), integers([127] * F32_WIDTH))
        return builder.bitcast(builder.shl(biased, integers([23] * F32_WIDTH)), power.type)

    return _elementwise(emit, a, a, a) if a.count == F32_WIDTH else None
