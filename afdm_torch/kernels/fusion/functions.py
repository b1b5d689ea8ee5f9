"""Elementary functions in single precision, as series: LLVM would call libm lane by lane.

Each is within a few units in the last place of 1 or of its value, whichever is larger.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

from afdm_torch.kernels.fusion.graph import Node, choose, node, number, with_slope

# Split so that the leading parts times a whole number are exact (Cody and Waite).
_LN2 = (0.693359375, math.log(2) - 0.693359375)
_PI = (3.140625, 9.675025939941406e-4, math.pi - 3.140625 - 9.675025939941406e-4)


def absolute(x: Node) -> Node:
    sign = choose(x, "<", 0, -1, choose(0, "<", x, 1, 0))
    return with_slope(choose(x, "<", 0, -x, x), x, sign)


def maximum(x: Node, y: Node) -> Node:
    """NaN if either is."""
    larger = choose(x, "<", y, y, x)
    return larger if y.kind == "number" else choose(y, "==", y, larger, y)


def minimum(x: Node, y: Node) -> Node:
    smaller = choose(y, "<", x, y, x)
    return smaller if y.kind == "number" else choose(y, "==", y, smaller, y)


def sqrt(x: Node) -> Node:
    root = node("sqrt", x)
    return with_slope(root, x, 0.5 / root)


def exp(x: Node) -> Node:
    power = node("round", x * math.log2(math.e))
    series = _series(_reduced(x, power, _LN2), [1 / math.factorial(k) for k in range(8)])
    value = choose(x, "<", -87, 0, choose(88, "<", x, math.inf, series * node("two_to", power)))
    return with_slope(value, x, value)


def log(x: Node) -> Node:
    power = node("exponent", x * math.sqrt(2))
    mantissa = x * node("two_to", -power)
    ratio = (mantissa - 1) / (mantissa + 1)
    value = ratio * _series(ratio * ratio, [2 / k for k in range(1, 10, 2)]) + power * math.log(2)
    value = choose(x, "<", 2.0**-126, choose(x, "<", 0, math.nan, -math.inf), value)
    return with_slope(choose(2.0**126, "<", x, math.inf, value), x, 1 / x)


def sin(x: Node) -> Node:
    sine, cosine = _sine_and_cosine(x)
    return with_slope(sine, x, cosine)


def cos(x: Node) -> Node:
    sine, cosine = _sine_and_cosine(x)
    return with_slope(cosine, x, -sine)


def sigmoid(x: Node) -> Node:
    value = 1 / (1 + exp(-x))
    return with_slope(value, x, value * (1 - value))


def tanh(x: Node) -> Node:
    value = 1 - 2 / (1 + exp(2 * x))
    return with_slope(value, x, 1 - value * value)


def asinh(x: Node) -> Node:
    root = sqrt(x * x + 1)
    size = log(absolute(x) + root)
    return with_slope(choose(x, "<", 0, -size, size), x, 1 / root)


def _sine_and_cosine(x: Node) -> tuple[Node, Node]:
    half_turns = node("round", x / math.pi)
    sign = choose(half_turns, "==", 2 * node("round", half_turns * 0.5), 1, -1)
    rest = _reduced(x, half_turns, _PI)
    sine, cosine = (
        _series(rest * rest, [(-1) ** k / math.factorial(2 * k + odd) for k in range(7)])
        for odd in (1, 0)
    )
    return sign * rest * sine, sign * cosine


def _reduced(x: Node, multiple: Node, parts: Sequence[float]) -> Node:
    return reduce(lambda rest, part: rest + multiple * -part, parts, x)


def _series(x: Node, coefficients: Sequence[float]) -> Node:
    return reduce(lambda higher, term: higher * x + term, reversed(coefficients), number(0))
