"""The CPU kernel: banded LDLᴴ, Takahashi's recursion and their gradient, for 16 frames at once.

G = HᴴH + λI is cyclically banded. In the order 0, N−1, 1, N−2, … it is plainly banded with
half-width 2L, and `band[i, d]` holds G[i, i − d]. Entries are complex numbers or, for a widely
linear H, real 2×2 blocks. Arguments and results are flat rows of reals, one row for each frame.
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
from afdm_torch.kernels.simd.recursions import factorise, invert, substitute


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
            gather(direct, count * size * 2, first, lag * size * 2, staging[0].ravel())
            for n in range(size):
                tap = load(staging, (0, n))
                store(taps, (lag, n), as_matrix(tap * mu, tap * upsilon))
    else:
        for lag in range(count):
            gather(direct, count * size * 2, first, lag * size * 2, staging[0].ravel())
            gather(image, count * size * 2, first, lag * size * 2, staging[1].ravel())
            for n in range(size):
                store(taps, (lag, n), as_matrix(load(staging, (0, n)), load(staging, (1, n))))


@inner
def _gram(taps: Array, shift: Any, columns: Array, band: Array) -> None:
    identity = identity_like(load(taps, (0, 0)))
    for i in range(band.shape[0]):
        store(band, (i, 0), shift * identity)
        for d in range(1, band.shape[1]):
            store(band, (i, d), zero_like(identity))
    for n in range(taps.shape[1]):
        for lag in range(taps.shape[0]):
            i, left = columns[n, lag], adjoint(load(taps, (lag, n)))
            for other in range(taps.shape[0]):
                d = i - columns[n, other]
                if d >= 0:
                    store(band, (i, d), load(band, (i, d)) + left * load(taps, (other, n)))


@inner
def _project(taps: Array, columns: Array, samples: Array, vector: Array, matched: bool) -> None:
    """Reorder samples into the band's order, through Hᴴ if `matched`."""
    for n in range(taps.shape[1]):
        sample = load(samples, (n,))
        store(vector, (columns[n, 0],), zero_like(sample) if matched else sample)
    for n in range(taps.shape[1] if matched else 0):
        for lag in range(taps.shape[0]):
            at = (columns[n, lag],)
            store(
                vector, at, load(vector, at) + adjoint(load(taps, (lag, n))) * load(samples, (n,))
            )


@entry_point
def solve(
    start: int,
    stop: int,
    matched: bool,
    columns: Array,
    inputs: tuple[Array, Array, Array],
    image: Array,
    is_mixer: bool,
    outputs: tuple[Array, Array],
    work: tuple[Array, Array, Array],
    vectors: Array,
    scalars: Array,
) -> None:
    """For frames start … stop, write G⁻¹ times each right-hand side, and tr G⁻¹."""
    direct, regulariser, sides = inputs
    solutions, traces = outputs
    taps, band, row = work
    size, width = band.shape[0], band.shape[1] - 1
    span = sides.size // regulariser.size
    samples, vector = vectors[0], vectors[1]
    for first in range(start, stop, LANES):
        _read_taps(direct, image, is_mixer, first, vectors, taps)
        gather(regulariser, 1, first, 0, scalars[0])
        _gram(taps, load(scalars, (0,)), columns, band)
        factorise(band, row, size, width)
        for offset in range(0, span, 2 * size):
            gather(sides, span, first, offset, samples.ravel())
            _project(taps, columns, samples, vector, matched)
            substitute(band, vector)
            for n in range(size):
                store(samples, (n,), load(vector, (columns[n, 0],)))
            scatter(solutions, span, first, offset, samples.ravel())
        invert(band, row, size, width, scalars)
        scatter(traces, 1, first, 0, scalars[0])


@entry_point
def sum_diagonals(
    start: int,
    stop: int,
    matched: bool,
    columns: Array,
    inputs: tuple[Array, Array],
    image: Array,
    is_mixer: bool,
    outputs: tuple[Array],
    work: tuple[Array, Array, Array],
    vectors: Array,
    scalars: Array,
) -> None:
    """Sum G⁻¹ along its cyclic diagonals, over one triangle with the main diagonal.

    Takahashi's recursion runs past the band here, and keeps only the last few columns.
    """
    direct, regulariser = inputs
    taps, band, row = work
    size, width = band.shape[0], band.shape[1] - 1
    sample = np.argsort(columns[:, 0])
    recent = np.empty_like(band)
    slots = np.empty(width + 1, np.intp)
    sums = vectors[0]
    for first in range(start, stop, LANES):
        _read_taps(direct, image, is_mixer, first, vectors, taps)
        gather(regulariser, 1, first, 0, scalars[0])
        _gram(taps, load(scalars, (0,)), columns, band)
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
                lag = sample[i] - sample[j]
                at = (lag + size if lag < 0 else lag,)
                store(sums, at, load(sums, at) + direct_part(entry))
        scatter(outputs[0], 2 * size, first, 0, sums.ravel())


@inner
def _add_solution_gradient(
    taps: Array, columns: Array, vectors: Array, matched: bool, gradient: Array
) -> Any:
    """With x = G⁻¹Hᴴr and z = G⁻¹·∂x, add (r − Hx)zᴴ − (Hz)xᴴ to ∂H and return Re⟨z, x⟩.

    `vectors` holds r, x and z; r is overwritten with its own gradient.
    """
    like = load(taps, (0, 0))
    overlap = zero_like(mean_diagonal(like))
    for n in range(taps.shape[1]):
        at = columns[n, 0]
        overlap += mean_diagonal(adjoint(load(vectors, (2, at))) * load(vectors, (1, at)))
        echo = zero_like(load(vectors, (0, n)))
        residual = load(vectors, (0, n)) if matched else echo
        for lag in range(taps.shape[0]):
            residual -= load(taps, (lag, n)) * load(vectors, (1, columns[n, lag]))
            echo += load(taps, (lag, n)) * load(vectors, (2, columns[n, lag]))
        for lag in range(taps.shape[0]):
            x = adjoint(as_column(load(vectors, (1, columns[n, lag])), like))
            z = adjoint(as_column(load(vectors, (2, columns[n, lag])), like))
            term = as_column(residual, like) * z - as_column(echo, like) * x
            store(gradient, (lag, n), load(gradient, (lag, n)) + term)
        store(vectors, (0, n), echo if matched else load(vectors, (2, at)))
    return overlap


@inner
def _add_trace_gradient(
    taps: Array, columns: Array, slopes: Array, weight: Any, gradient: Array
) -> None:
    """Add weight·H·dG⁻¹/dλ to ∂H."""
    for n in range(taps.shape[1]):
        for lag in range(taps.shape[0]):
            j = columns[n, lag]
            term = zero_like(load(taps, (0, 0)))
            for other in range(taps.shape[0]):
                i = columns[n, other]
                slope = load(slopes, (i, i - j)) if i >= j else adjoint(load(slopes, (j, j - i)))
                term += load(taps, (other, n)) * slope
            store(gradient, (lag, n), load(gradient, (lag, n)) + weight * term)


@inner
def _write_taps(
    gradient: Array, image: Array, first: int, samples: Array, to_direct: Array, to_image: Array
) -> None:
    """Write the gradient of the direct taps, and of any image's."""
    count, size = gradient.shape[:2]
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
    columns: Array,
    inputs: tuple[Array, Array, Array, Array, Array, Array],
    image: Array,
    is_mixer: bool,
    outputs: tuple[Array, Array, Array, Array],
    work: tuple[Array, Array, Array, Array, Array, Array],
    vectors: Array,
    scalars: Array,
) -> None:
    """The gradient of `solve`: one more solve, and the recursions again with d/dλ carried along.

    The trace's gradient needs the band of G⁻², which is −dG⁻¹/dλ.
    """
    direct, regulariser, sides, solutions, from_solutions, from_traces = inputs
    to_direct, to_image, to_regulariser, to_sides = outputs
    taps, band, row, gradient, slopes, row_slopes = work
    size, width = band.shape[0], band.shape[1] - 1
    span = sides.size // regulariser.size
    samples = vectors[0]
    for first in range(start, stop, LANES):
        _read_taps(direct, image, is_mixer, first, vectors, taps)
        gather(regulariser, 1, first, 0, scalars[0])
        _gram(taps, load(scalars, (0,)), columns, band)
        gradient.fill(np.float32(0))
        slopes.fill(np.float32(0))
        for i in range(size):
            store(slopes, (i, 0), identity_like(load(taps, (0, 0))))
        factorise((band, slopes), (row, row_slopes), size, width)

        overlap = zero_like(load(scalars, (0,)))
        for offset in range(0, span, 2 * size):
            gather(solutions, span, first, offset, samples.ravel())
            _project(taps, columns, samples, vectors[1], False)
            gather(from_solutions, span, first, offset, samples.ravel())
            _project(taps, columns, samples, vectors[2], False)
            substitute(band, vectors[2])
            gather(sides, span, first, offset, samples.ravel())
            overlap += _add_solution_gradient(taps, columns, vectors, matched, gradient)
            scatter(to_sides, span, first, offset, samples.ravel())

        invert((band, slopes), (row, row_slopes), size, width, (scalars[:1], scalars[1:]))
        gather(from_traces, 1, first, 0, scalars[0])
        weight = load(scalars, (0,))
        store(scalars, (0,), weight * load(scalars, (1,)) - overlap)
        scatter(to_regulariser, 1, first, 0, scalars[0])
        # A 2×2 block counts half of its trace.
        weight = weight + weight if image is None else weight
        _add_trace_gradient(taps, columns, slopes, weight, gradient)
        if image is None:  # noqa: SIM114 (numba prunes a test for None only if it stands alone)
            _write_taps(gradient, image, first, samples, to_direct, to_image)
        elif not is_mixer:
            _write_taps(gradient, image, first, samples, to_direct, to_image)
        else:
            _write_factors(gradient, (direct, image), first, vectors, (to_direct, to_image))
