"""SIMD values for numba: one number for each of 16 frames, held in vector registers.

A value is a real number, a complex number or a real 2×2 matrix, and may carry a derivative. All
share the operators below, so one recursion serves the complex solve, the widely
linear solve and their derivatives. The array that a value is loaded from decides its kind:

    [..., LANES] real      [..., 2, LANES] complex      [..., 2, 2, LANES] matrix

A pair of arrays (values, derivatives) gives a value with its derivative.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from afdm_torch.kernels.simd import algebra
from afdm_torch.kernels.simd.algebra import Number, Vector

LANES = 16


class Lanes(types.Type):
    """The numba type of a value with 1, 2 or 4 real parts."""

    def __init__(self, dtype: Any, parts: int, dual: bool) -> None:
        self.dtype, self.parts, self.dual = dtype, parts, dual
        super().__init__(f"Lanes({dtype}, {parts}, {dual})")


def _vector_type(dtype: Any) -> ir.VectorType:
    return ir.VectorType(ir.FloatType() if dtype == types.float32 else ir.DoubleType(), LANES)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        layout = ir.ArrayType(_vector_type(kind.dtype), kind.parts * (1 + kind.dual))
        super().__init__(manager, kind, layout)


def _unpack(builder: Any, value: Any, kind: Lanes) -> Number:
    count = value.type.count
    vectors = [Vector(builder, builder.extract_value(value, part)) for part in range(count)]
    return Number(vectors[: kind.parts], vectors[kind.parts :])


def _emitter(rule: Callable[..., Number]) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = rule(*map(partial(_unpack, builder), arguments, signature.args))
        return cgutils.pack_array(builder, [part.value for part in number.value + number.slope])

    return emit


def _unary(rule: Callable[[Number], Number], parts: int | None = None) -> Any:
    @intrinsic
    def compiled(typing: Any, operand: Any) -> Any:
        return Lanes(operand.dtype, parts or operand.parts, operand.dual)(operand), _emitter(rule)

    return compiled


def _binary(rule: Callable[[Number, Number], Number], parts: int | None = None) -> Any:
    @intrinsic
    def compiled(typing: Any, left: Any, right: Any) -> Any:
        kind = Lanes(left.dtype, parts or right.parts, left.dual or right.dual)
        return kind(left, right), _emitter(rule)

    return compiled


def _overload(symbols: tuple[Any, ...], compiled: Any) -> None:
    def implementation(left, right):  # type: ignore[no-untyped-def]
        if isinstance(left, Lanes) and isinstance(right, Lanes):
            return lambda left, right: compiled(left, right)
        return None

    for symbol in symbols:
        overload(symbol, jit_options={"forceinline": True})(implementation)


_overload((operator.add, operator.iadd), _binary(algebra.add))
_overload((operator.sub, operator.isub), _binary(algebra.subtract))
_overload((operator.mul,), _binary(algebra.multiply))
adjoint = _unary(algebra.adjoint)
quarter_turn = _unary(algebra.quarter_turn)
hermitian = _unary(algebra.hermitian)
inverse = _unary(algebra.inverse)
flush = _unary(algebra.flush)
zero_like = _unary(algebra.zero_like)
identity_like = _unary(algebra.identity_like)
mean_diagonal = _unary(algebra.mean_diagonal, parts=1)
as_matrix = _binary(algebra.as_matrix, parts=4)
direct_part = _unary(algebra.direct_part, parts=2)
image_part = _unary(algebra.image_part, parts=2)
as_column = _binary(algebra.as_column)


@intrinsic
def add_conjugate_product(typing: Any, total: Any, left: Any, right: Any) -> Any:
    """See `algebra`."""
    return total(total, left, right), _emitter(algebra.add_conjugate_product)


@intrinsic
def widened(typing: Any, number: Any) -> Any:
    """A single-precision value in double precision."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts, wide = _unpack(builder, arguments[0], number).value, _vector_type(types.float64)
        return cgutils.pack_array(builder, [builder.fpext(part.value, wide) for part in parts])

    return Lanes(types.float64, number.parts, False)(number), emit


def _stored_kind(source: Any, index: Any) -> Lanes:
    dual = isinstance(source, types.BaseTuple)
    array = source[0] if dual else source
    return Lanes(array.dtype, 2 ** (array.ndim - len(index) - 1), dual)


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Where each part of `source[index]` lies, derivatives last."""
    source, index = signature.args[:2]
    kind = _stored_kind(source, index)
    positions = [
        context.cast(builder, position, position_type, types.intp)
        for position, position_type in zip(
            cgutils.unpack_tuple(builder, arguments[1]), index, strict=True
        )
    ]
    addresses = []
    for value in cgutils.unpack_tuple(builder, arguments[0]) if kind.dual else arguments[:1]:
        array = context.make_array(source[0] if kind.dual else source)(context, builder, value)
        offset = cgutils.intp_t(0)
        for position, extent in zip(
            positions, cgutils.unpack_tuple(builder, array.shape), strict=False
        ):
            offset = builder.add(builder.mul(offset, extent), position)
        vectors = builder.bitcast(array.data, _vector_type(kind.dtype).as_pointer())
        first = builder.gep(vectors, [builder.mul(offset, cgutils.intp_t(kind.parts))])
        addresses += [builder.gep(first, [cgutils.intp_t(part)]) for part in range(kind.parts)]
    return addresses


@intrinsic
def load(typing: Any, source: Any, index: Any) -> Any:
    """Read `source[index]` from a C-contiguous array, or from a pair of them."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _addresses(context, builder, signature, arguments)
        return cgutils.pack_array(builder, [builder.load(at, align=4) for at in addresses])

    return _stored_kind(source, index)(source, index), emit


@intrinsic
def splat(typing: Any, table: Any, index: Any) -> Any:
    """One complex number of a flat array of reals, in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(table)(context, builder, arguments[0]).data
        first = builder.gep(data, [builder.add(arguments[1], arguments[1])])
        empty = ir.Constant(_vector_type(table.dtype), None)
        everywhere = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
        parts = []
        for part in range(2):
            value = builder.load(builder.gep(first, [cgutils.intp_t(part)]))
            single = builder.insert_element(empty, value, cgutils.int32_t(0))
            parts.append(builder.shuffle_vector(single, empty, everywhere))
        return cgutils.pack_array(builder, parts)

    return Lanes(table.dtype, 2, False)(table, types.intp), emit


@intrinsic
def store(typing: Any, target: Any, index: Any, value: Any) -> Any:
    """Write `target[index]`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for part, address in enumerate(_addresses(context, builder, signature, arguments)):
            builder.store(builder.extract_value(arguments[2], part), address, align=4)

    return (
        (types.void(target, index, value), emit) if value == _stored_kind(target, index) else None
    )


@intrinsic
def transpose_tile(
    typing: Any, source: Any, start: Any, stride: Any, target: Any, goal: Any, goal_stride: Any
) -> Any:
    """Transpose a LANES × LANES tile between flat arrays, given its start and row stride."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def row_addresses(kind: Any, value: Any, first: Any, step: Any) -> list[Any]:
            data = context.make_array(kind)(context, builder, value).data
            offsets = (builder.add(first, builder.mul(step, step.type(k))) for k in range(LANES))
            vector = _vector_type(kind.dtype).as_pointer()
            return [builder.bitcast(builder.gep(data, [offset]), vector) for offset in offsets]

        half = LANES // 2
        zips = [
            ir.Constant(
                ir.VectorType(ir.IntType(32), LANES),
                [offset + lane // 2 + LANES * (lane % 2) for lane in range(LANES)],
            )
            for offset in (0, half)
        ]
        rows = [builder.load(at, align=4) for at in row_addresses(source, *arguments[:3])]
        # log2(LANES) perfect shuffles make a transposition.
        for _ in range(LANES.bit_length() - 1):
            rows = [
                builder.shuffle_vector(rows[k], rows[k + half], order)
                for k in range(half)
                for order in zips
            ]
        for row, address in zip(rows, row_addresses(target, *arguments[3:]), strict=True):
            builder.store(row, address, align=4)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), emit
