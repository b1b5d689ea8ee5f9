"""LDLᴴ and Takahashi's recursion on a band in lanes, where `band[i, d]` holds G[i, i − d]."""

from __future__ import annotations

from afdm_torch.kernels.simd.compiled import Array, inner
from afdm_torch.kernels.simd.lanes import (
    adjoint,
    flush,
    hermitian,
    inverse,
    load,
    mean_diagonal,
    store,
    zero_like,
)


@inner
def factorise(band: Array, row: Array, size: int, width: int) -> None:
    """Overwrite G with L, and its diagonal with D⁻¹. `row` holds one row of L·D."""
    for i in range(size):
        reach = min(i, width)
        pivot = load(band, (i, 0))
        for d in range(reach, 0, -1):
            entry = load(band, (i, d))
            for e in range(reach, d, -1):
                entry -= load(row, (0, e)) * adjoint(load(band, (i - d, e - d)))
            # What couples the frame's two halves dies away, and denormal numbers are slow.
            factor = flush(entry * load(band, (i - d, 0)))
            store(row, (0, d), entry)
            store(band, (i, d), factor)
            pivot -= entry * adjoint(factor)
        store(band, (i, 0), inverse(hermitian(pivot)))


@inner
def substitute(band: Array, vector: Array) -> None:
    """Overwrite a vector with G⁻¹ times it."""
    size, width = band.shape[0], band.shape[1] - 1
    for i in range(size):
        entry = load(vector, (i,))
        for d in range(min(i, width), 0, -1):
            entry -= load(band, (i, d)) * load(vector, (i - d,))
        store(vector, (i,), entry)
    for i in range(size - 1, -1, -1):
        entry = load(band, (i, 0)) * load(vector, (i,))
        for d in range(min(size - 1 - i, width), 0, -1):
            entry -= adjoint(load(band, (i + d, d))) * load(vector, (i + d,))
        store(vector, (i,), entry)


@inner
def invert(band: Array, row: Array, size: int, width: int) -> None:
    """Overwrite the factors with the band of G⁻¹ (Takahashi)."""
    for j in range(size - 1, -1, -1):
        reach = min(size - 1 - j, width)
        for d in range(1, reach + 1):
            store(row, (0, d), load(band, (j + d, d)))
        diagonal = load(band, (j, 0))
        for d in range(1, reach + 1):
            entry = zero_like(diagonal)
            for e in range(1, d + 1):
                entry -= load(band, (j + d, d - e)) * load(row, (0, e))
            for e in range(d + 1, reach + 1):
                entry -= adjoint(load(band, (j + e, e - d))) * load(row, (0, e))
            store(band, (j + d, d), flush(entry))
            diagonal -= adjoint(entry) * load(row, (0, d))
        # Any skew part that rounding leaves would grow exponentially down the band.
        store(band, (j, 0), hermitian(diagonal))


@inner
def sum_diagonal(band: Array, streams: int, traces: Array) -> None:
    """Sum the diagonal into `traces`, for each of the streams whose entries alternate on it."""
    for stream in range(streams):
        total = partial = zero_like(load(traces, (0,)))
        for j in range(band.shape[0] // streams - 1, -1, -1):
            partial += mean_diagonal(load(band, (j * streams + stream, 0)))
            # Summing in stages keeps long frames accurate in single precision.
            if j % 64 == 0:
                total += partial
                partial = zero_like(partial)
        store(traces, (stream,), total)
