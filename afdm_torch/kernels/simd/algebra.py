"""The arithmetic of `lanes` values, written as formulas that emit LLVM vector instructions.

A complex number is [re, im]. A matrix is [m00, m01, m10, m11] and acts on (re, im).

No instruction has fast-math flags, and multiply-adds are spelled out: left to itself, LLVM rounds
differently depending on what the process compiled before, and runs would not repeat exactly.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba.core import cgutils


@dataclass(frozen=True)
class Vector:
    """One vector register, whose operators append instructions."""

    builder: Any
    value: Any

    def __add__(self, other: Vector) -> Vector:
        return self._emit("fadd", other)

    def __sub__(self, other: Vector) -> Vector:
        return self._emit("fsub", other)

    def __mul__(self, other: Vector) -> Vector:
        return self._emit("fmul", other)

    def __truediv__(self, other: Vector) -> Vector:
        return self._emit("fdiv", other)

    def __neg__(self) -> Vector:
        return Vector(self.builder, self.builder.fneg(self.value))

    def times_plus(self, factor: Vector, addend: Vector) -> Vector:
        """self·factor + addend, fused where the processor can."""
        kind = self.value.type
        name = f"llvm.fmuladd.v{kind.count}{kind.element.intrinsic_name}"
        signature = ir.FunctionType(kind, [kind] * 3)
        fused = cgutils.get_or_insert_function(self.builder.module, signature, name)
        operands = [self.value, factor.value, addend.value]
        return Vector(self.builder, self.builder.call(fused, operands))

    def full(self, number: float) -> Vector:
        """A constant of the same type."""
        kind = self.value.type
        return Vector(self.builder, ir.Constant(kind, [number] * kind.count))

    def flushed(self) -> Vector:
        """Zero where the square would be denormal."""
        single = self.value.type.element == ir.FloatType()
        tiny = self.full(2.0**-63 if single else 2.0**-511)
        small = self.builder.and_(
            self.builder.fcmp_ordered("<", self.value, tiny.value),
            self.builder.fcmp_ordered(">", self.value, (-tiny).value),
        )
        return Vector(self.builder, self.builder.select(small, self.full(0).value, self.value))

    def _emit(self, instruction: str, other: Vector) -> Vector:
        emit = getattr(self.builder, instruction)
        return Vector(self.builder, emit(self.value, other.value))


Parts = list[Vector]


@dataclass(frozen=True)
class Number:
    """A value and its derivative, which is empty when none is carried."""

    value: Parts
    slope: Parts

    def linear(self, rule: Callable[[Parts], Parts]) -> Number:
        """Apply a linear map to both."""
        return Number(rule(self.value), rule(self.slope) if self.slope else [])


def _sum(left: Parts, right: Parts) -> Parts:
    return [a + b for a, b in zip(left, right, strict=True)] if left and right else left or right


def _product(a: Parts, b: Parts) -> Parts:
    if not a or not b:
        return []
    if len(a) == 1:
        return [a[0] * part for part in b]
    if len(a) == 2:
        return [a[0].times_plus(b[0], -a[1] * b[1]), a[0].times_plus(b[1], a[1] * b[0])]
    columns = len(b) // 2
    return [
        a[i].times_plus(b[j], a[i + 1] * b[j + columns]) for i in (0, 2) for j in range(columns)
    ]


def add(left: Number, right: Number) -> Number:
    return Number(_sum(left.value, right.value), _sum(left.slope, right.slope))


def subtract(left: Number, right: Number) -> Number:
    return add(left, right.linear(lambda parts: [-part for part in parts]))


def multiply(left: Number, right: Number) -> Number:
    slope = _sum(_product(left.slope, right.value), _product(left.value, right.slope))
    return Number(_product(left.value, right.value), slope)


def add_conjugate_product(total: Number, left: Number, right: Number) -> Number:
    """total + left*·right for complex numbers, in four multiply-adds."""
    (x, y), (a, b), (c, d) = total.value, left.value, right.value
    return Number([b.times_plus(d, a.times_plus(c, x)), (-b).times_plus(c, a.times_plus(d, y))], [])


def adjoint(number: Number) -> Number:
    def rule(m: Parts) -> Parts:
        return [m[0], m[2], m[1], m[3]] if len(m) == 4 else [m[0], *(-part for part in m[1:])]

    return number.linear(rule)


def quarter_turn(number: Number) -> Number:
    """j times a complex number."""
    return number.linear(lambda m: [-m[1], m[0]])


def hermitian(number: Number) -> Number:
    """The self-adjoint part."""

    def rule(m: Parts) -> Parts:
        if len(m) < 4:
            return [m[0], m[0].full(0)][: len(m)]
        shared = (m[1] + m[2]) * m[0].full(0.5)
        return [m[0], shared, shared, m[3]]

    return number.linear(rule)


def inverse(pivot: Number) -> Number:
    """Invert a self-adjoint value."""
    m, one = pivot.value, pivot.value[0].full(1)
    if len(m) < 4:
        value = [one / m[0], one.full(0)][: len(m)]
    else:
        scale = one / (m[0] * m[3] - m[1] * m[1])
        value = [m[3] * scale, -m[1] * scale, -m[1] * scale, m[0] * scale]
    return Number(value, [-part for part in _product(_product(value, pivot.slope), value)])


def flush(number: Number) -> Number:
    return number.linear(lambda parts: [part.flushed() for part in parts])


def zero_like(number: Number) -> Number:
    return number.linear(lambda parts: [part.full(0) for part in parts])


def identity_like(number: Number) -> Number:
    zero = zero_like(number)
    ones = [part.full(index in (0, 3)) for index, part in enumerate(number.value)]
    return Number(ones, zero.slope)


def mean_diagonal(number: Number) -> Number:
    """The real part of a complex number, or half the trace of a matrix."""
    return number.linear(lambda m: [m[0] if len(m) == 2 else (m[0] + m[3]) * m[0].full(0.5)])


def as_matrix(direct: Number, image: Number) -> Number:
    """The matrix of z ↦ direct·z + image·z*."""
    p, q = direct.value, image.value
    return Number([p[0] + q[0], q[1] - p[1], p[1] + q[1], p[0] - q[0]], [])


def direct_part(gradient: Number) -> Number:
    """Pull a gradient back through `as_matrix` to its first argument."""
    return gradient.linear(lambda m: m if len(m) == 2 else [m[0] + m[3], m[2] - m[1]])


def image_part(gradient: Number) -> Number:
    """Pull a gradient back through `as_matrix` to its second argument."""
    return gradient.linear(lambda m: [m[0] - m[3], m[1] + m[2]])


def as_column(vector: Number, like: Number) -> Number:
    """A complex number as the kind `like`, so that a·adjoint(b) is the outer product."""
    re, im = vector.value
    return vector if len(like.value) == 2 else Number([re, re.full(0), im, re.full(0)], [])
