"""A single-precision FFT between two multiplications, for sizes that are powers of 2.

On short frames a library's FFT spends more on its plan and on the passes around it than on work.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from afdm_torch.kernels.fallback import suits_backward_kernel
from afdm_torch.kernels.simd.compiled import (
    Array,
    entry_point,
    flat,
    gather,
    inner,
    scatter,
    workspace,
)
from afdm_torch.kernels.simd.lanes import LANES, load, quarter_turn, splat, store
from afdm_torch.kernels.threads import share_frames

# Samples below which waking another thread costs more than it saves.
_SAMPLES_PER_THREAD = 2**17


class KernelFFT(torch.autograd.Function):
    """after·F(before·values) with the unitary F or its inverse. The factors get no gradient."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, before: Tensor, after: Tensor, inverse: bool) -> Tensor:
        ctx.save_for_backward(before, after)
        ctx.inverse = inverse
        return transform(values, before, after, inverse)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        before, after = (one.conj_physical() for one in ctx.saved_tensors)
        if not suits_backward_kernel(gradient):
            plain = torch.fft.fft if ctx.inverse else torch.fft.ifft
            return plain(gradient * after, norm="ortho") * before, None, None, None
        return transform(gradient, after, before, not ctx.inverse), None, None, None


def transform(values: Tensor, before: Tensor, after: Tensor, inverse: bool) -> Tensor:
    """`KernelFFT` without a gradient."""
    size, result = values.shape[-1], values.new_empty(values.shape)
    shared = (*tables(size, inverse), *map(flat, (before, after, values, result)))

    def run_range(start: int, stop: int) -> None:
        _transform(start, stop, *shared, workspace((2, size, 2), torch.float32))

    samples = values.numel()
    share_frames(run_range, samples // size, samples // _SAMPLES_PER_THREAD, LANES)
    return result


@lru_cache(maxsize=64)
def tables(size: int, inverse: bool) -> tuple[np.ndarray, np.ndarray]:
    """The roots of unity, and where the butterflies leave each bin."""
    bins, bits = np.arange(size), size.bit_length() - 1
    roots = np.exp(-2j * np.pi * bins / size).astype(np.complex64).view(np.float32)
    places = sum(((bins >> bit) & 1) << (bits - 1 - bit) for bit in range(bits))
    # The inverse transform is the forward one read backwards.
    return roots, np.asarray(places)[-bins if inverse else bins]


@inner
def butterflies(roots: Array, lanes: Array) -> None:
    """Decimate in frequency, two stages at a time, which leaves the bins in bit-reversed order."""
    size = span = lanes.shape[0]
    while span >= 4:
        step, stride = span // 4, size // span
        for k in range(step):
            once = splat(roots, k * stride)
            twice, thrice = splat(roots, 2 * k * stride), splat(roots, 3 * k * stride)
            for n in range(k, size, span):
                a, b = load(lanes, (n,)), load(lanes, (n + step,))
                c, d = load(lanes, (n + 2 * step,)), load(lanes, (n + 3 * step,))
                even, odd, straight, turned = a + c, b + d, a - c, quarter_turn(b - d)
                store(lanes, (n,), even + odd)
                store(lanes, (n + step,), (even - odd) * twice)
                store(lanes, (n + 2 * step,), (straight - turned) * once)
                store(lanes, (n + 3 * step,), (straight + turned) * thrice)
        span = step
    for n in range(0, size if span == 2 else 0, 2):
        a, b = load(lanes, (n,)), load(lanes, (n + 1,))
        store(lanes, (n,), a + b)
        store(lanes, (n + 1,), a - b)


@entry_point
def _transform(
    start: int,
    stop: int,
    roots: Array,
    places: Array,
    before: Array,
    after: Array,
    values: Array,
    result: Array,
    work: Array,
) -> None:
    size, samples, bins = places.size, work[0], work[1]
    scaled = np.empty_like(after)
    for k in range(2 * size):
        scaled[k] = after[k] / np.sqrt(size)
    for first in range(start, stop, LANES):
        gather(values, 2 * size, first, 0, samples.ravel())
        for n in range(size):
            store(samples, (n,), load(samples, (n,)) * splat(before, n))
        butterflies(roots, samples)
        for k in range(size):
            store(bins, (k,), load(samples, (places[k],)) * splat(scaled, k))
        scatter(result, 2 * size, first, 0, bins.ravel())
