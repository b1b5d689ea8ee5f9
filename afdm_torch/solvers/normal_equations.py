"""The CPU kernel of `least_squares`, for 16 frames at once.

The target is one more column, so one triangle of products holds the matrix and the right-hand
side. It is summed in single precision, and solved in double as a band of full width.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from afdm_torch.kernels.simd.compiled import Array, entry_point, gather, inner, scatter
from afdm_torch.kernels.simd.fft import butterflies
from afdm_torch.kernels.simd.lanes import (
    LANES,
    add_conjugate_product,
    adjoint,
    load,
    mean_diagonal,
    splat,
    store,
    widened,
    zero_like,
)
from afdm_torch.kernels.simd.recursions import factorise, invert, substitute

BLOCK = 3
"""Products are summed in squares of this side, which just fit in the registers."""
SPAN = 64
"""Samples that are summed at a time, so that all columns stay in the cache."""


@inner
def _add_row(sums: Any, left: Any, right: Any) -> Any:
    return (
        add_conjugate_product(sums[0], left, right[0]),
        add_conjugate_product(sums[1], left, right[1]),
        add_conjugate_product(sums[2], left, right[2]),
    )


@inner
def _deposit(products: Array, i: int, j: int, sums: Any) -> None:
    for k in range(BLOCK):
        store(products, (i, j + k), load(products, (i, j + k)) + sums[k])


@inner
def _add_products(tile: Array, count: int, start: int, stop: int, products: Array) -> None:
    """products[i, j] += Σ tile[i]*·tile[j] over the samples start … stop, for j ≤ i < count."""
    zero = zero_like(load(tile, (0, 0)))
    for i in range(0, count - BLOCK + 1, BLOCK):
        for j in range(0, i + 1, BLOCK):
            top = middle = bottom = (zero, zero, zero)
            for n in range(start, stop):
                right = load(tile, (j, n)), load(tile, (j + 1, n)), load(tile, (j + 2, n))
                top = _add_row(top, load(tile, (i, n)), right)
                middle = _add_row(middle, load(tile, (i + 1, n)), right)
                bottom = _add_row(bottom, load(tile, (i + 2, n)), right)
            for row, sums in enumerate((top, middle, bottom)):
                _deposit(products, i + row, j, sums)
    for i in range(count - count % BLOCK, count):
        for j in range(0, i + 1, BLOCK):
            sums = (zero, zero, zero)
            for n in range(start, stop):
                right = load(tile, (j, n)), load(tile, (j + 1, n)), load(tile, (j + 2, n))
                sums = _add_row(sums, load(tile, (i, n)), right)
            _deposit(products, i, j, sums)


@inner
def _solve(
    products: Array,
    loading: float,
    first: int,
    outputs: tuple[Array, Array],
    double: tuple[Array, Array, Array, Array],
) -> None:
    """Write the coefficients and their variances for the 16 frames from `first`."""
    band, row, vector, diagonal = double
    count = band.shape[0]
    for i in range(count):
        for d in range(i + 1):
            store(band, (i, d), widened(load(products, (i, i - d))))
        store(vector, (i,), adjoint(widened(load(products, (count, i)))))
        for lane in range(LANES):
            band[i, 0, 0, lane] += 1 + loading * band[i, 0, 0, lane]
    factorise(band, row, count, count - 1)
    substitute(band, vector)
    scatter(outputs[0], 2 * count, first, 0, vector.ravel())
    invert(band, row, count, count - 1)
    for i in range(count):
        store(diagonal, (i,), mean_diagonal(load(band, (i, 0))))
    scatter(outputs[1], count, first, 0, diagonal.ravel())


@entry_point
def fit_columns(
    start: int,
    stop: int,
    loading: float,
    inputs: tuple[Array, Array, Array],
    outputs: tuple[Array, Array],
    single: tuple[Array, Array, Array],
    double: tuple[Array, Array, Array, Array],
) -> None:
    """Fit frames start … stop, whose columns are given."""
    columns, target, weights = inputs
    products, tile, scales = single
    count = double[0].shape[0]
    size = weights.size * count // outputs[1].size
    tile.fill(np.float32(0))
    for first in range(start, stop, LANES):
        products.fill(np.float32(0))
        for offset in range(0, size, SPAN):
            length = min(SPAN, size - offset)
            gather(weights, size, first, offset, scales.ravel()[: length * LANES])
            for k in range(count + 1):
                lanes = tile[k].ravel()[: 2 * length * LANES]
                if k < count:
                    gather(columns, 2 * count * size, first, 2 * (k * size + offset), lanes)
                else:
                    gather(target, 2 * size, first, 2 * offset, lanes)
                for n in range(length):
                    store(tile, (k, n), load(scales, (n,)) * load(tile, (k, n)))
            _add_products(tile, count + 1, np.intp(0), length, products)
        _solve(products, loading, first, outputs, double)


@entry_point
def fit_echoes(
    start: int,
    stop: int,
    loading: float,
    inputs: tuple[Array, ...],
    outputs: tuple[Array, Array],
    single: tuple[Array, Array, Array, Array],
    double: tuple[Array, Array, Array, Array],
) -> None:
    """Fit frames start … stop, whose columns are the FFTs of `factors` times a delayed stream.

    Sums of products ignore the order of the bins, so the columns never leave their lanes.
    """
    stream, samples, weights, factors, lags, roots, places = inputs
    products, tile, scales, signals = single
    count, size, length = lags.size, places.size, signals.shape[1]
    tile[count + 1 :].fill(np.float32(0))
    for first in range(start, stop, LANES):
        gather(stream, 2 * length, first, 0, signals[0].ravel())
        gather(samples, 2 * size, first, 0, signals[1][:size].ravel())
        gather(weights, size, first, 0, scales.ravel())
        for k in range(count + 1):
            source, offset = (0, length - size - lags[k]) if k < count else (1, 0)
            for n in range(size):
                store(
                    tile, (k, n), load(signals, (source, offset + n)) * splat(factors, k * size + n)
                )
            butterflies(roots, tile[k][:size])
            for n in range(size):  # Bit reversal is its own inverse.
                store(tile, (k, n), load(scales, (places[n],)) * load(tile, (k, n)))
        products.fill(np.float32(0))
        for offset in range(0, size, SPAN):
            _add_products(tile, count + 1, offset, min(offset + SPAN, size), products)
        _solve(products, loading, first, outputs, double)


@entry_point
def solve_shifted(
    start: int,
    stop: int,
    arrays: tuple[Array, Array, Array, Array],
    work: tuple[Array, Array, Array, Array],
) -> None:
    """For frames start … stop, write the solution of a real system."""
    gram, shift, side, solution = arrays
    matrix, band, row, vector = work
    count = band.shape[0]
    for first in range(start, stop, LANES):
        gather(gram, count * count, first, 0, matrix.ravel())
        gather(shift, count, first, 0, vector.ravel())
        for i in range(count):
            store(band, (i, 0), load(matrix, (i, i)) + load(vector, (i,)))
            for d in range(1, i + 1):
                store(band, (i, d), load(matrix, (i, i - d)))
        factorise(band, row, count, count - 1)
        gather(side, count, first, 0, vector.ravel())
        substitute(band, vector)
        scatter(solution, count, first, 0, vector.ravel())
