"""The CPU kernel: banded LDLᴴ, Takahashi's recursion and their gradient, for 16 frames at once.

G = HᴴH + λI is cyclically banded. In the order 0, N−1, 1, N−2, … it is plainly banded with
half-width 2L, and `band[i, d]` holds G[i, i − d]. Entries are complex numbers or, for a widely
linear H, real 2×2 blocks. Arguments and results are flat rows of reals, one row for each frame.

With several antennas the streams alternate along the band, each with a λ of its own. `taps` has a
row for each receive antenna, stream and lag; `columns` says which unknown each of them meets.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from afdm_torch.kernels.simd.compiled import Array, entry_point, gather, inner, scatter
from afdm_torch.kernels.simd.lanes import (
    LANES,
    adjoint,
    as_column,
    as_matrix,
    direct_part,
    flush,
    hermitian,
    identity_like,
    image_part,
    load,
    mean_diagonal,
    store,
    zero_like,
)
from afdm_torch.kernels.simd.recursions import factorise, invert, substitute, sum_diagonal


@inner
def _read_taps(
    direct: Array, image: Array, is_mixer: bool, first: int, staging: Array, taps: Array
) -> None:
    """`image` is None, the image's taps, or the μ and υ of a mixer ahead of `direct`."""
    count, size = taps.shape[:2]
    if image is None:
        gather(direct, count * size * 2, first, 0, taps.ravel())
    elif is_mixer:
        gather(image, 4, first, 0, staging.ravel()[: 4 * LANES])
        mu, upsilon = load(staging, (0, 0)), load(staging, (0, 1))
        for lag in range(count):
            gather(direct, count * size * 2, first, lag * size * 2, staging[0][:size].ravel())
            for n in range(size):
                tap = load(staging, (0, n))
                store(taps, (lag, n), as_matrix(tap * mu, tap * upsilon))
    else:
        for lag in range(count):
            gather(direct, count * size * 2, first, lag * size * 2, staging[0][:size].ravel())
            gather(image, count * size * 2, first, lag * size * 2, staging[1][:size].ravel())
            for n in range(size):
                store(taps, (lag, n), as_matrix(load(staging, (0, n)), load(staging, (1, n))))


@inner
def _diagonal(values: Array, like: Any, band: Array) -> None:
    """Fill the band with each stream's value times the identity."""
    identity, streams = identity_like(like), values.shape[0]
    for stream in range(streams):
        for i in range(stream, band.shape[0], streams):
            store(band, (i, 0), load(values, (stream,)) * identity)
            for d in range(1, band.shape[1]):
                store(band, (i, d), zero_like(identity))


@inner
def _gram(
    taps: Array, regulariser: Array, first: int, columns: Array, shifts: Array, band: Array
) -> None:
    (size, count), streams = columns.shape, shifts.shape[0]
    gather(regulariser, streams, first, 0, shifts.ravel())
    _diagonal(shifts, load(taps, (0, 0)), band)
    for top in range(0, taps.shape[0], count):
        for n in range(size):
            for lag in range(count):
                i, left = columns[n, lag], adjoint(load(taps, (top + lag, n)))
                for other in range(count):
                    d = i - columns[n, other]
                    if d >= 0:
                        term = left * load(taps, (top + other, n))
                        store(band, (i, d), load(band, (i, d)) + term)


@inner
def _read_unknowns(
    rows: Array, span: int, first: int, index: int, places: Array, staging: Array, vector: Array
) -> None:
    """Bring one of each frame's `span` vectors into the band's order."""
    length = 2 * places.size
    gather(rows, span * length, first, index * length, staging[: places.size].ravel())
    for k in range(places.size):
        store(vector, (places[k],), load(staging, (k,)))


@inner
def _match(taps: Array, columns: Array, samples: Array, vector: Array) -> None:
    """Hᴴ times the samples, in the band's order."""
    size, count = columns.shape
    vector.fill(np.float32(0))
    for antenna in range(taps.shape[0] // count):
        for n in range(size):
            sample = load(samples, (antenna * size + n,))
            for lag in range(count):
                at, tap = (columns[n, lag],), load(taps, (antenna * count + lag, n))
                store(vector, at, load(vector, at) + adjoint(tap) * sample)


@entry_point
def solve(
    start: int,
    stop: int,
    matched: bool,
    order: tuple[Array, Array],
    inputs: tuple[Array, Array, Array],
    image: Array,
    is_mixer: bool,
    outputs: tuple[Array, Array],
    work: tuple[Array, Array, Array],
    vectors: Array,
    scalars: Array,
) -> None:
    """For frames start … stop, write G⁻¹ times each right-hand side, and each stream's trace."""
    (columns, places), (direct, regulariser, sides) = order, inputs
    solutions, traces = outputs
    taps, band, row = work
    size, width, streams = band.shape[0], band.shape[1] - 1, scalars.shape[1]
    span = solutions.size * streams // (2 * size * regulariser.size)
    samples, vector, length = vectors[0], vectors[1], sides.size * 2 * size // solutions.size
    for first in range(start, stop, LANES):
        _read_taps(direct, image, is_mixer, first, vectors, taps)
        _gram(taps, regulariser, first, columns, scalars[0], band)
        factorise(band, row, size, width)
        for index in range(span):
            if matched:
                gather(sides, span * length, first, index * length, samples[: length // 2].ravel())
                _match(taps, columns, samples, vector)
            else:
                _read_unknowns(sides, span, first, index, places, samples, vector)
            substitute(band, vector)
            for k in range(size):
                store(samples, (k,), load(vector, (places[k],)))
            scatter(solutions, span * 2 * size, first, index * 2 * size, samples[:size].ravel())
        invert(band, row, size, width)
        sum_diagonal(band, streams, scalars[0])
        scatter(traces, streams, first, 0, scalars[0].ravel())


@entry_point
def sum_diagonals(
    start: int,
    stop: int,
    matched: bool,
    order: tuple[Array, Array],
    inputs: tuple[Array, Array],
    image: Array,
    is_mixer: bool,
    outputs: tuple[Array],
    work: tuple[Array, Array, Array],
    vectors: Array,
    scalars: Array,
) -> None:
    """Sum each stream's block of G⁻¹ along its cyclic diagonals, over a triangle with the main one.

    Takahashi's recursion runs past the band here, and keeps only the last few columns.
    """
    (columns, places), (direct, regulariser) = order, inputs
    taps, band, row = work
    size, width, length = band.shape[0], band.shape[1] - 1, columns.shape[0]
    unknown = np.argsort(places)
    stream = unknown // length
    recent = np.empty_like(band)
    slots = np.empty(width + 1, np.intp)
    sums = vectors[0][:size]
    for first in range(start, stop, LANES):
        _read_taps(direct, image, is_mixer, first, vectors, taps)
        _gram(taps, regulariser, first, columns, scalars[0], band)
        factorise(band, row, size, width)
        sums.fill(np.float32(0))
        for j in range(size - 1, -1, -1):
            reach = min(size - 1 - j, width)
            for d in range(reach + 1):
                slots[d] = (j + d) % (width + 1)
                store(row, (0, d), load(band, (j + d, d)))
            for i in range(size - 1, j - 1, -1):
                entry = load(row, (0, 0)) if i == j else zero_like(load(row, (0, 0)))
                for d in range(1, reach + 1):
                    entry -= load(recent, (i, slots[d])) * load(row, (0, d))
                entry = hermitian(entry) if i == j else flush(entry)
                store(recent, (i, slots[0]), entry)
                if i - j <= reach:
                    store(recent, (j, slots[i - j]), adjoint(entry))
                if stream[i] == stream[j]:
                    lag = unknown[i] - unknown[j]
                    at = (stream[j] * length + (lag + length if lag < 0 else lag),)
                    store(sums, at, load(sums, at) + direct_part(entry))
        scatter(outputs[0], 2 * size, first, 0, sums.ravel())


@inner
def _add_solution_gradient(taps: Array, columns: Array, vectors: Array, gradient: Array) -> None:
    """With x = G⁻¹Hᴴr and z = G⁻¹·∂x, add (r − Hx)zᴴ − (Hz)xᴴ to ∂H.

    `vectors` holds r, x and z; r is overwritten with its own gradient, Hz.
    """
    like, (size, count) = load(taps, (0, 0)), columns.shape
    for antenna in range(taps.shape[0] // count):
        top = antenna * count
        for n in range(size):
            residual = load(vectors, (0, antenna * size + n))
            echo = zero_like(residual)
            for lag in range(count):
                residual -= load(taps, (top + lag, n)) * load(vectors, (1, columns[n, lag]))
                echo += load(taps, (top + lag, n)) * load(vectors, (2, columns[n, lag]))
            for lag in range(count):
                x = adjoint(as_column(load(vectors, (1, columns[n, lag])), like))
                z = adjoint(as_column(load(vectors, (2, columns[n, lag])), like))
                term = as_column(residual, like) * z - as_column(echo, like) * x
                store(gradient, (top + lag, n), load(gradient, (top + lag, n)) + term)
            store(vectors, (0, antenna * size + n), echo)


@inner
def _subtract_overlaps(vectors: Array, size: int, totals: Array) -> None:
    """Subtract Re⟨z, x⟩ over each stream from its total."""
    streams = totals.shape[0]
    for stream in range(streams):
        overlap = zero_like(load(totals, (0,)))
        for i in range(stream, size, streams):
            overlap += mean_diagonal(adjoint(load(vectors, (2, i))) * load(vectors, (1, i)))
        store(totals, (stream,), load(totals, (stream,)) - overlap)


@inner
def _add_trace_gradient(
    taps: Array, columns: Array, slopes: Array, weight: Any, gradient: Array
) -> None:
    """Add weight·H·dG⁻¹/dλ to ∂H."""
    size, count = columns.shape
    for top in range(0, taps.shape[0], count):
        for n in range(size):
            for lag in range(count):
                j = columns[n, lag]
                term = zero_like(load(taps, (0, 0)))
                for other in range(count):
                    i = columns[n, other]
                    at = (i, i - j) if i >= j else (j, j - i)
                    slope = load(slopes, at) if i >= j else adjoint(load(slopes, at))
                    term += load(taps, (top + other, n)) * slope
                store(gradient, (top + lag, n), load(gradient, (top + lag, n)) + weight * term)


@inner
def _write_taps(
    gradient: Array, image: Array, first: int, samples: Array, to_direct: Array, to_image: Array
) -> None:
    """Write the gradient of the direct taps, and of any image's."""
    count, size = gradient.shape[:2]
    samples = samples[:size]
    for lag in range(count):
        for n in range(size):
            store(samples, (n,), direct_part(load(gradient, (lag, n))))
        scatter(to_direct, count * size * 2, first, lag * size * 2, samples.ravel())
        if image is not None:
            for n in range(size):
                store(samples, (n,), image_part(load(gradient, (lag, n))))
            scatter(to_image, count * size * 2, first, lag * size * 2, samples.ravel())


@inner
def _write_factors(
    gradient: Array,
    given: tuple[Array, Array],
    first: int,
    staging: Array,
    outputs: tuple[Array, Array],
) -> None:
    """Write the gradient of a channel, and of the mixer ahead of it."""
    count, size = gradient.shape[:2]
    samples, mixer = staging[0], staging[1:].ravel()[: 4 * LANES]
    gather(given[1], 4, first, 0, mixer)
    mu, upsilon = adjoint(load(staging, (1, 0))), adjoint(load(staging, (1, 1)))
    to_mu = to_upsilon = zero_like(mu)
    for lag in range(count):
        gather(given[0], count * size * 2, first, lag * size * 2, samples.ravel())
        for n in range(size):
            tap, both = adjoint(load(samples, (n,))), load(gradient, (lag, n))
            own, mirrored = direct_part(both), image_part(both)
            to_mu, to_upsilon = to_mu + tap * own, to_upsilon + tap * mirrored
            store(samples, (n,), mu * own + upsilon * mirrored)
        scatter(outputs[0], count * size * 2, first, lag * size * 2, samples.ravel())
    store(staging, (1, 0), to_mu)
    store(staging, (1, 1), to_upsilon)
    scatter(outputs[1], 4, first, 0, mixer)


@entry_point
def differentiate(
    start: int,
    stop: int,
    matched: bool,
    order: tuple[Array, Array],
    inputs: tuple[Array, Array, Array, Array, Array, Array, Array],
    image: Array,
    is_mixer: bool,
    outputs: tuple[Array, Array, Array, Array],
    work: tuple[Array, Array, Array, Array, Array, Array],
    vectors: Array,
    scalars: Array,
) -> None:
    """The gradient of `solve`: one more solve, and the recursions again with d/dλ carried along.

    The traces' gradient is a weight times a direction W over the streams. It needs the band of
    G⁻¹·W·G⁻¹, which is −dG⁻¹/dλ along W.
    """
    columns, places = order
    direct, regulariser, sides, solutions, from_solutions, weights, directions = inputs
    to_direct, to_image, to_regulariser, to_sides = outputs
    taps, band, row, gradient, slopes, row_slopes = work
    size, width, streams = band.shape[0], band.shape[1] - 1, scalars.shape[1]
    span = solutions.size * streams // (2 * size * regulariser.size)
    samples, values, totals = vectors[0], scalars[0], scalars[1]
    length = sides.size * 2 * size // solutions.size
    for first in range(start, stop, LANES):
        _read_taps(direct, image, is_mixer, first, vectors, taps)
        _gram(taps, regulariser, first, columns, values, band)
        gather(directions, streams, first, 0, values.ravel())
        _diagonal(values, load(taps, (0, 0)), slopes)
        factorise((band, slopes), (row, row_slopes), size, width)

        gradient.fill(np.float32(0))
        totals.fill(np.float32(0))
        for index in range(span):
            _read_unknowns(solutions, span, first, index, places, samples, vectors[1])
            _read_unknowns(from_solutions, span, first, index, places, samples, vectors[2])
            substitute(band, vectors[2])
            _subtract_overlaps(vectors, size, totals)
            if matched:
                gather(sides, span * length, first, index * length, samples[: length // 2].ravel())
            else:
                samples.fill(np.float32(0))
            _add_solution_gradient(taps, columns, vectors, gradient)
            for k in range(0 if matched else size):
                store(samples, (k,), load(vectors, (2, places[k])))
            scatter(to_sides, span * length, first, index * length, samples[: length // 2].ravel())

        invert((band, slopes), (row, row_slopes), size, width)
        gather(weights, 1, first, 0, values[0])
        weight = load(values, (0,))
        sum_diagonal(slopes, streams, values)
        for stream in range(streams):
            store(totals, (stream,), load(totals, (stream,)) + weight * load(values, (stream,)))
        scatter(to_regulariser, streams, first, 0, totals.ravel())
        # A 2×2 block counts half of its trace.
        weight = weight + weight if image is None else weight
        _add_trace_gradient(taps, columns, slopes, weight, gradient)
        if image is None:  # noqa: SIM114 (numba prunes a test for None only if it stands alone)
            _write_taps(gradient, image, first, samples, to_direct, to_image)
        elif not is_mixer:
            _write_taps(gradient, image, first, samples, to_direct, to_image)
        else:
            _write_factors(gradient, (direct, image), first, vectors, (to_direct, to_image))
