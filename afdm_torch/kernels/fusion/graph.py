"""What a formula does to one frame, as a graph of real numbers, and the graph of its gradient."""

from __future__ import annotations

import operator
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any
from weakref import WeakValueDictionary


class Unfusable(Exception):
    """The formula, or its arguments, need plain torch."""


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """A real number for each of `length` samples or, at length 0, one for the frame."""

    kind: str
    operands: tuple[Node, ...]
    detail: Any
    length: int
    rank: int
    """Orders the factors of a product, the same way in every process."""

    def __add__(self, other: Node | float) -> Node:
        other = _as_node(other)
        if self is ZERO or other is ZERO:
            return other if self is ZERO else self
        return _folded("add", operator.add, self, other)

    def __mul__(self, other: Node | float) -> Node:
        other = _as_node(other)
        for factor, rest in ((self, other), (other, self)):
            if factor.kind == "number" and factor.detail in (0, 1, -1):
                return {0: ZERO, 1: rest}.get(factor.detail) or -rest
        factors = (self, other) if self.rank < other.rank else (other, self)
        return _folded("multiply", operator.mul, *factors)

    def __truediv__(self, other: Node | float) -> Node:
        other = _as_node(other)
        return self if other is ONE or self is ZERO else node("divide", self, other)

    def __neg__(self) -> Node:
        return self.operands[0] if self.kind == "negate" else _folded("negate", operator.neg, self)

    def __sub__(self, other: Node | float) -> Node:
        return self + -other

    def __rsub__(self, other: float) -> Node:
        return -self + other

    def __rtruediv__(self, other: float) -> Node:
        return number(other) / self

    __radd__, __rmul__ = __add__, __mul__


# Equal expressions are one node, so that they are computed once.
_known: WeakValueDictionary[tuple[Any, ...], Node] = WeakValueDictionary()


def node(kind: str, *operands: Node, detail: Any = None, length: int | None = None) -> Node:
    """By default it is as long as its longest operand."""
    length = max((one.length for one in operands), default=0) if length is None else length
    key = (kind, *map(id, operands), detail, length)
    if (found := _known.get(key)) is None:
        rank = zlib.crc32(f"{kind} {detail} {[one.rank for one in operands]}".encode())
        found = _known[key] = Node(kind, operands, detail, length, rank)
    return found


def number(value: float) -> Node:
    """A constant."""
    return node("number", detail=float(value))


ZERO, ONE = number(0), number(1)


def _as_node(value: Node | float) -> Node:
    return value if isinstance(value, Node) else number(value)


def _folded(kind: str, rule: Callable[..., float], *operands: Node) -> Node:
    if all(one.kind == "number" for one in operands):
        return number(rule(*(one.detail for one in operands)))
    return node(kind, *operands)


def choose(
    left: Node | float, relation: str, right: Node | float, then: Node | float, other: Node | float
) -> Node:
    """`then` where the relation, `<` or `==`, holds."""
    if then is other:
        return _as_node(then)
    return node("choose", *map(_as_node, (left, right, then, other)), detail=relation)


def detached(value: Node) -> Node:
    """The same value, without a gradient."""
    return value if value.kind in ("number", "detach") else node("detach", value)


def with_slope(value: Node, argument: Node, slope: Node) -> Node:
    """A function's value, with its derivative in closed form."""
    return node("function", value, argument, slope)


def total(value: Node, length: int) -> Node:
    """The sum over `length` samples."""
    return node("sum", value, length=0) if value.length else value * length


def spread(value: Node, length: int) -> Node:
    """A frame's value on each of `length` samples; a signal as it is."""
    return value if value.length else node("spread", value, length=length)


def window(signal: Node, offset: int, length: int, start: int = 0, stop: int | None = None) -> Node:
    """signal[n + offset] for n from `start` to `stop`, where there is one, and else 0."""
    start = max(start, 0, -offset)
    stop = min(length if stop is None else stop, length, signal.length - offset)
    if start >= stop or (signal.kind == "spread" and signal.operands[0] is ZERO):
        return ZERO
    if (offset, start, stop) == (0, 0, signal.length) and length == stop:
        return signal
    if signal.kind == "negate":
        return -window(signal.operands[0], offset, length, start, stop)
    if signal.kind == "window":
        earlier, first, last = signal.detail
        start, stop = max(start, first - offset), min(stop, last - offset)
        return window(signal.operands[0], offset + earlier, length, start, stop)
    return node("window", signal, detail=(offset, start, stop), length=length)


def computed_from(one: Node) -> tuple[Node, ...]:
    """The operands that a node's value needs."""
    return one.operands[:1] if one.kind == "function" else one.operands


def varies_with(one: Node) -> tuple[Node, ...]:
    """The operands that a node's gradient reaches."""
    if one.kind in ("detach", "function"):
        return one.operands[1:2]
    return one.operands[2:] if one.kind == "choose" else one.operands


def in_order(roots: Iterable[Node], operands: Callable[[Node], Iterable[Node]]) -> list[Node]:
    """The roots and all that `operands` leads to, each after its operands."""
    ordered, seen = [], set()
    pending: list[tuple[Node | None, Iterator[Node]]] = [(None, iter(roots))]
    while pending:
        parent, others = pending[-1]
        if (one := next(others, None)) is None:
            pending.pop()
            ordered += [parent] if parent else []
        elif one not in seen:
            seen.add(one)
            pending.append((one, iter(operands(one))))
    return ordered


def values_only(roots: Sequence[Node]) -> list[Node]:
    """The roots without the nodes that only guide gradients, so that equal values are one node."""
    bare: dict[Node, Node] = {}
    for one in in_order(roots, computed_from):
        operands = [bare[x] for x in computed_from(one)]
        if one.kind in ("detach", "function"):
            bare[one] = operands[0]
        elif one.kind == "multiply":  # A product and its negative are one value, too.
            left, right = (-x if x.kind == "negate" else x for x in operands)
            is_negated = (operands[0] is left) != (operands[1] is right)
            bare[one] = -(left * right) if is_negated else left * right
        else:
            bare[one] = node(one.kind, *operands, detail=one.detail, length=one.length)
    return [bare[one] for one in roots]


def gradients(upstream: Iterable[tuple[Node, Node]], sources: Iterable[Node]) -> list[Node]:
    """Reverse mode: from pairs of a result and its gradient, the gradients of the sources."""
    # By length, so that all that the samples add to a frame's value shares one sum.
    shares: dict[Node, dict[int, Node]] = defaultdict(lambda: defaultdict(lambda: ZERO))

    def gathered(one: Node) -> Node:
        parts = shares[one].items()
        terms = (part if length == one.length else total(part, length) for length, part in parts)
        return reduce(operator.add, terms, ZERO)

    for result, gradient in upstream:
        shares[result][gradient.length] += gradient
    for one in reversed(in_order(list(shares), varies_with)):
        if one.operands and (gradient := gathered(one)) is not ZERO:
            for operand, share in zip(varies_with(one), _shares(one, gradient), strict=True):
                shares[operand][operand.length or one.length] += share
    return [gathered(one) for one in sources]


def _shares(one: Node, gradient: Node) -> tuple[Node, ...]:
    """What a node's gradient adds to each operand that it varies with."""
    match one.kind, one.operands:
        case "add", _:
            return gradient, gradient
        case "negate", _:
            return (-gradient,)
        case "multiply", (left, right):
            return gradient * right, gradient * left
        case "divide", (_, divisor):
            return gradient / divisor, -(gradient * (one / divisor))
        case "function", (_, _, slope):
            return (gradient * slope,)
        case "choose", (left, right, _, _):
            test = (left, one.detail, right)
            return choose(*test, gradient, ZERO), choose(*test, ZERO, gradient)
        case "window", (signal,):
            offset, start, stop = one.detail
            signals = spread(gradient, one.length)
            return (window(signals, -offset, signal.length, start + offset, stop + offset),)
        case "sum" | "spread", _:
            return (gradient,)
    assert one.kind == "detach", one.kind
    return ()
