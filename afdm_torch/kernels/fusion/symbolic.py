"""A stand-in for a tensor, which records what torch code does to one frame.

Short dimensions are written out, as an array of nodes. The frames and the samples are not: they
have size 1 in that array, and a mark in `shape`. Whatever would mix frames is `Unfusable`, as is
any operation that is missing here.
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partialmethod, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from afdm_torch.kernels.fusion import functions, graph
from afdm_torch.kernels.fusion.graph import ZERO, Node, Unfusable, choose

FRAMES: Any = object()
"""The size of the frames' dimension, which a kernel does not know."""
MOST_ENTRIES = 512


class Samples(int):
    """The size of a dimension that a kernel loops over."""


def written_out(shape: Sequence[Any]) -> tuple[int, ...]:
    """The shape of the array of nodes."""
    return tuple(size if type(size) is int else 1 for size in shape)


def _each(rule: Callable[..., Node], *arrays: Any) -> np.ndarray:
    return np.asarray(np.frompyfunc(rule, len(arrays), 1)(*arrays), object)


class Symbolic:
    """Has the methods of `Tensor` that fused formulas use, and serves `torch.*` through them."""

    device, is_meta, is_cpu = torch.device("cpu"), False, True

    def __init__(self, shape: Sequence[Any], parts: Sequence[Any], is_whole: bool = False) -> None:
        self.shape, self.ndim = tuple(shape), len(shape)
        self.is_whole = is_whole
        """Whether torch would have integers or truth values here."""
        marks = [type(size) for size in shape if type(size) is not int]
        if len(set(marks)) < len(marks) or math.prod(written_out(shape)) > MOST_ENTRIES:
            raise Unfusable(f"the shape {shape}")
        arrays = [np.broadcast_to(np.asarray(part, object), written_out(shape)) for part in parts]
        self.parts = [x if torch.is_grad_enabled() else _each(graph.detached, x) for x in arrays]
        """The real part and, if it is complex, the imaginary one."""

    @classmethod
    def of(cls, value: Any) -> Symbolic:
        """A number or a small tensor as a constant."""
        if isinstance(value, Symbolic):
            return value
        if isinstance(value, Tensor):
            is_double = value.ndim and value.dtype in (torch.float64, torch.complex128)
            if value.requires_grad or is_double or value.numel() > MOST_ENTRIES:
                raise Unfusable("a tensor that is no argument")
            value = value.numpy(force=True)
        array = np.asarray(value)
        parts = (array.real, array.imag) if array.dtype.kind == "c" else (array,)
        return cls(array.shape, [_each(graph.number, x) for x in parts], array.dtype.kind in "biu")

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, arguments: tuple[Any, ...], keywords: Any = None
    ) -> Any:
        name, (first, *others) = function.__name__, arguments
        if name in ("cat", "stack"):
            return getattr(cls, name)([*map(cls.of, first)], *others, **keywords or {})
        return getattr(cls.of(first), name)(*others, **keywords or {})

    def __bool__(self) -> bool:
        raise Unfusable("a branch on a value")

    def __iter__(self) -> Iterator[Symbolic]:
        return iter(self.unbind(0))

    def __len__(self) -> int:
        return self.shape[0]  # A TypeError, for the frames.

    # Kinds of number.

    @property
    def dtype(self) -> torch.dtype:
        real = torch.int64 if self.is_whole else torch.float32
        return torch.complex64 if self.is_complex() else real

    def is_complex(self) -> bool:
        return len(self.parts) == 2

    def is_floating_point(self) -> bool:
        return self.dtype == torch.float32

    def to(self, like: Any) -> Symbolic:
        dtype = getattr(like, "dtype", like)
        if dtype not in (torch.float32, torch.complex64) or self.is_complex() > dtype.is_complex:
            raise Unfusable(f"a cast to {dtype}")
        return Symbolic(self.shape, self._pair() if dtype.is_complex else self.parts)

    @property
    def real(self) -> Symbolic:
        return Symbolic(self.shape, self.parts[:1])

    @property
    def imag(self) -> Symbolic:
        return Symbolic(self.shape, [self.parts[1]])

    def complex(self, imag: Any) -> Symbolic:
        imag = Symbolic.of(imag)
        return Symbolic(_broadcast(self, imag), [*self.parts, *imag.parts])

    def conj(self) -> Symbolic:
        return Symbolic(self.shape, [self.parts[0], -self.parts[1]]) if self.is_complex() else self

    def view_as_real(self) -> Symbolic:
        return Symbolic((*self.shape, 2), [np.stack(self.parts, -1)])

    def view_as_complex(self) -> Symbolic:
        return Symbolic.complex(*self.unbind(-1))

    def detach(self) -> Symbolic:
        return self._map(lambda part: _each(graph.detached, part))

    def contiguous(self) -> Symbolic:
        return self

    conj_physical, resolve_conj = conj, contiguous

    def new_tensor(self, values: Any) -> Symbolic:
        return Symbolic.of(values).to(self)

    def expand_as(self, other: Symbolic) -> Symbolic:
        return self._map(lambda part: part, _broadcast(self, other))

    def new_ones(self, shape: Sequence[Any]) -> Symbolic:
        return Symbolic(shape, [graph.ONE]).to(self)

    def ones_like(self) -> Symbolic:
        return self.new_ones(self.shape)

    def zeros_like(self) -> Symbolic:
        return Symbolic(self.shape, [ZERO]).to(self)

    # Arithmetic.

    def add(self, other: Any, alpha: float = 1) -> Symbolic:
        other = Symbolic.of(other) * alpha if alpha != 1 else Symbolic.of(other)
        pairs = itertools.zip_longest(self.parts, other.parts, fillvalue=ZERO)
        parts = [_each(operator.add, *pair) for pair in pairs]
        return Symbolic(_broadcast(self, other), parts, self.is_whole and other.is_whole)

    def addcmul(self, left: Any, right: Any, value: float = 1) -> Symbolic:
        left, right = Symbolic.of(left), Symbolic.of(right)
        left = left * value if value != 1 else left
        (x, y), (a, b), (c, d) = (one._pair() for one in (self, left, right))
        parts = [x + a * c + _each(operator.neg, b) * d, y + a * d + b * c]
        count = max(len(one.parts) for one in (self, left, right))
        is_whole = self.is_whole and left.is_whole and right.is_whole
        return Symbolic(_broadcast(self, left, right), parts[:count], is_whole)

    def mul(self, other: Any) -> Symbolic:
        return Symbolic.of(0).addcmul(self, other)

    def div(self, other: Any) -> Symbolic:
        other = Symbolic.of(other)
        (divisor,) = other.parts
        return Symbolic(_broadcast(self, other), [part / divisor for part in self.parts])

    def sub(self, other: Any) -> Symbolic:
        return self + -Symbolic.of(other)

    def __neg__(self) -> Symbolic:
        return self._map(operator.neg)

    def __rsub__(self, other: Any) -> Symbolic:
        return -self + other

    def __rtruediv__(self, other: Any) -> Symbolic:
        return Symbolic.of(other) / self

    __add__ = __radd__ = add
    __mul__ = __rmul__ = mul
    __sub__, __truediv__ = sub, div

    def square(self) -> Symbolic:
        return self * self

    def reciprocal(self) -> Symbolic:
        return 1 / self

    def lerp(self, end: Any, share: Any) -> Symbolic:
        # From the nearer end, as torch does, so that a small end is not lost in a large start.
        share = Symbolic.of(share)
        is_near, gap = share.abs() < 0.5, end - self
        return is_near.where(self, end).addcmul(is_near.where(share, share - 1), gap)

    def matmul(self, other: Any) -> Symbolic:
        other = Symbolic.of(other)
        if other.ndim == 1:
            return (self * other).sum(-1)
        if self.shape[-1] != other.shape[-2] or self.ndim == 1:
            raise Unfusable("these matrices")
        if self.shape[-2] is FRAMES and other.ndim == 2:
            return (self[..., None, :] @ other)[..., 0, :]
        if isinstance(self.shape[-1], Samples):
            return (self[..., None] * other[..., None, :, :]).sum(-2)
        pairs = zip(self.split(1, -1), other.split(1, -2), strict=True)
        return reduce(lambda so_far, pair: so_far.addcmul(*pair), pairs, Symbolic.of(0))

    __matmul__ = matmul

    def _real(self, rule: Callable[..., Node], *others: Any, is_whole: bool = False) -> Symbolic:
        operands = [self, *map(Symbolic.of, others)]
        if any(one.is_complex() for one in operands):
            raise Unfusable("a real function of complex numbers")
        part = _each(rule, *(one.parts[0] for one in operands))
        return Symbolic(_broadcast(*operands), [part], is_whole)

    abs = partialmethod(_real, functions.absolute)
    asinh = partialmethod(_real, functions.asinh)
    cos = partialmethod(_real, functions.cos)
    exp = partialmethod(_real, functions.exp)
    log = partialmethod(_real, functions.log)
    sigmoid = partialmethod(_real, functions.sigmoid)
    sin = partialmethod(_real, functions.sin)
    sqrt = partialmethod(_real, functions.sqrt)
    tanh = partialmethod(_real, functions.tanh)
    clamp_min = maximum = partialmethod(_real, functions.maximum)
    clamp_max = minimum = partialmethod(_real, functions.minimum)
    __lt__ = partialmethod(_real, lambda x, y: choose(x, "<", y, 1, 0), is_whole=True)
    __gt__ = partialmethod(_real, lambda x, y: choose(y, "<", x, 1, 0), is_whole=True)
    __eq__ = partialmethod(_real, lambda x, y: choose(x, "==", y, 1, 0), is_whole=True)
    __hash__ = object.__hash__

    def clamp(self, low: Any, high: Any) -> Symbolic:
        return self.clamp_min(low).clamp_max(high)

    def where(self, then: Any, other: Any) -> Symbolic:
        """With this as the condition, as in `torch.where`."""
        return self._real(lambda holds, x, y: choose(0, "<", holds, x, y), then, other)

    def rsqrt(self) -> Symbolic:
        return 1 / self.sqrt()

    # Reductions.

    def sum(self, dim: int | tuple[int, ...], keepdim: bool = False) -> Symbolic:
        if isinstance(dim, tuple):
            # The samples last, so that they share one sum.
            order = sorted(dim, key=lambda one: isinstance(self.shape[one], Samples))
            kept = reduce(lambda rest, one: rest.sum(one, keepdim=True), order, self)
            ends = sorted((one % self.ndim for one in dim), reverse=True)
            return kept if keepdim else reduce(Symbolic.squeeze, ends, kept)
        if not isinstance(length := self.shape[dim], Samples):
            kept = reduce(operator.add, self.split(1, dim))
        else:
            sums = [_each(lambda one: graph.total(one, int(length)), part) for part in self.parts]
            kept = Symbolic(self._resized(dim, 1), sums, self.is_whole)
        return kept if keepdim else kept.squeeze(dim)

    def mean(self, dim: int, keepdim: bool = False) -> Symbolic:
        return self.sum(dim, keepdim) / self.shape[dim]

    def amax(self, dim: int) -> Symbolic:
        return reduce(lambda larger, one: larger.maximum(one), self.unbind(dim))

    def logsumexp(self, dim: int) -> Symbolic:
        peak = self.detach().amax(dim)
        return reduce(operator.add, ((one - peak).exp() for one in self.unbind(dim))).log() + peak

    # Shapes.

    def __getitem__(self, index: Any) -> Symbolic:
        index = index if isinstance(index, tuple) else (index,)
        named = sum(one is not None and one is not ... for one in index)
        result, dim = self, 0
        for one in index:
            if one is ...:
                dim += self.ndim - named
            elif one is None:
                shape = (*result.shape[:dim], 1, *result.shape[dim:])
                result, dim = result._reshaped(shape), dim + 1
            elif isinstance(one, slice):
                result, dim = result._sliced(dim, one), dim + 1
            else:
                place = range(result.shape[dim])[one]
                result = result._sliced(dim, slice(place, place + 1)).squeeze(dim)
        return result

    def split(self, sizes: int | Sequence[int], dim: int) -> tuple[Symbolic, ...]:
        if type(size := self.shape[dim]) is not int:
            raise Unfusable("a split of the frames or the samples")
        if isinstance(sizes, int):
            sizes = [sizes] * -(-size // sizes)
        edges = itertools.accumulate(sizes, initial=0)
        return tuple(self._sliced(dim, slice(*ends)) for ends in itertools.pairwise(edges))

    def unbind(self, dim: int) -> tuple[Symbolic, ...]:
        return tuple(one.squeeze(dim) for one in self.split(1, dim))

    def squeeze(self, dim: int) -> Symbolic:
        return self._reshaped(self._resized(dim)) if self.shape[dim] == 1 else self

    def flatten(self, first: int, last: int = -1) -> Symbolic:
        first, last = first % self.ndim, last % self.ndim + 1
        if any(type(size) is not int for size in self.shape[first:last]):
            raise Unfusable("a merge of the frames or the samples")
        merged = math.prod(self.shape[first:last])
        return self._reshaped((*self.shape[:first], merged, *self.shape[last:]))

    def unflatten(self, dim: int, sizes: Sequence[int]) -> Symbolic:
        if type(self.shape[dim]) is not int:
            raise Unfusable("a split of the frames or the samples")
        return self._reshaped(self._resized(dim, *np.empty(self.shape[dim]).reshape(sizes).shape))

    def movedim(self, source: int, target: int) -> Symbolic:
        shape = list(self._resized(source))
        shape.insert(target % self.ndim, self.shape[source])
        return self._map(lambda part: np.moveaxis(part, source, target), shape)

    @property
    def mT(self) -> Symbolic:
        return self.movedim(-1, -2)

    def diag_embed(self) -> Symbolic:
        return self[..., None] * np.eye(self.shape[-1], dtype=int)

    def pad(self, widths: Sequence[int], mode: str = "constant", value: Any = None) -> Symbolic:
        if mode != "constant" or value:
            raise Unfusable("padding other than 0")
        result = self
        for dim, before, after in zip(itertools.count(-1, -1), widths[::2], widths[1::2]):
            if isinstance(size := result.shape[dim], Samples):
                result = result._window(dim, -before, size + before + after)
            else:
                zeros = [Symbolic(result._resized(dim, n), [ZERO]) for n in (before, after)]
                result = Symbolic.cat([zeros[0], result, zeros[1]], dim)
        return result

    @staticmethod
    def cat(items: Sequence[Symbolic], dim: int) -> Symbolic:
        items = [one for one in items if one.shape[dim] != 0] or items[:1]
        sizes = [one.shape[dim] for one in items]
        if len({one._resized(dim) for one in items}) > 1:
            raise Unfusable("unequal shapes")
        if any(isinstance(size, Samples) for size in sizes):
            starts = zip(items, itertools.accumulate(sizes, initial=0), strict=False)
            return reduce(operator.add, (one._window(dim, -at, sum(sizes)) for one, at in starts))
        count = max(len(one.parts) for one in items)
        parts = [np.concatenate([one._pair()[k] for one in items], dim) for k in range(count)]
        return Symbolic(items[0]._resized(dim, sum(sizes)), parts, all(x.is_whole for x in items))

    @staticmethod
    def stack(items: Sequence[Symbolic], dim: int) -> Symbolic:
        return Symbolic.cat([one[..., None].movedim(-1, dim) for one in items], dim)

    def _pair(self) -> list[np.ndarray]:
        return self.parts if self.is_complex() else [*self.parts, np.full_like(self.parts[0], ZERO)]

    def _map(self, rule: Callable[[Any], Any], shape: Sequence[Any] | None = None) -> Symbolic:
        shape = self.shape if shape is None else shape
        return Symbolic(shape, [rule(part) for part in self.parts], self.is_whole)

    def _resized(self, dim: int, *sizes: Any) -> tuple[Any, ...]:
        dim = range(self.ndim)[dim]
        return (*self.shape[:dim], *sizes, *self.shape[dim + 1 :])

    def _reshaped(self, shape: Sequence[Any]) -> Symbolic:
        return self._map(lambda part: part.reshape(written_out(shape)), shape)

    def _sliced(self, dim: int, chosen: slice) -> Symbolic:
        if chosen == slice(None):
            return self
        places = range(self.shape[dim])[chosen]
        if not isinstance(self.shape[dim], Samples) or not places:
            shape = self._resized(dim, len(places))
            return self._map(lambda part: part.take(np.array(places, int), dim), shape)
        if places.step != 1:
            raise Unfusable("a stride along the samples")
        sliced = self._window(dim, places.start, len(places))
        return sliced.sum(dim, keepdim=True) if len(places) == 1 else sliced

    def _window(self, dim: int, offset: int, length: int) -> Symbolic:
        if not isinstance(size := self.shape[dim], Samples) and size != 1:
            raise Unfusable("samples that are written out")

        def moved(one: Node) -> Node:
            return graph.window(graph.spread(one, int(size)), offset, length)

        return self._map(lambda part: _each(moved, part), self._resized(dim, Samples(length)))


def _broadcast(*operands: Symbolic) -> tuple[Any, ...]:
    shape = []
    for sizes in itertools.zip_longest(*(one.shape[::-1] for one in operands), fillvalue=1):
        others = {(type(size), size) for size in sizes if size != 1}
        if len(others) > 1:
            raise Unfusable(f"the sizes {sizes}")
        shape.append(others.pop()[1] if others else 1)
    return tuple(shape[::-1])
