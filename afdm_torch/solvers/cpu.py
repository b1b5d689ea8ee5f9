"""Runs the kernel on torch tensors: workspace, threads and autograd."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from afdm_torch.kernels.simd.compiled import flat, workspace
from afdm_torch.kernels.simd.fft import tables
from afdm_torch.kernels.simd.lanes import LANES
from afdm_torch.kernels.threads import share_frames
from afdm_torch.solvers import kernel, normal_equations
from afdm_torch.solvers.blocked import blocked_solve, differentiable_gradients
from afdm_torch.solvers.ordering import Band, tap_columns, unknown_places

# Band entries below which waking another thread costs more than it saves.
_ENTRIES_PER_THREAD = 200_000


class KernelSolve(torch.autograd.Function):
    """G⁻¹Hᴴ·sides (or G⁻¹·sides unless `matched`) and tr G⁻¹, for flat batches on the CPU.

    `sides` are `[frames, K, antennas·N]`. The regulariser and the trace are `[frames, streams]`.
    `image` is None, taps like `direct`, or the μ and υ of a mixer ahead of it, `[frames, 2]`.
    """

    @staticmethod
    def forward(
        ctx: Any,
        direct: Tensor,
        image: Tensor | None,
        regulariser: Tensor,
        sides: Tensor,
        matched: bool,
    ) -> tuple[Tensor, Tensor]:
        solutions = sides.new_empty(*sides.shape[:2], Band.of(direct).unknowns)
        traces = regulariser.new_empty(regulariser.shape)
        inputs = (direct, regulariser, sides)
        _run(kernel.solve, matched, inputs, image, (solutions, traces), copies=1)
        ctx.save_for_backward(image, *inputs, solutions)
        ctx.matched = matched
        return solutions, traces

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        image, direct, regulariser, sides, solutions = ctx.saved_tensors
        if torch.is_grad_enabled():
            arguments = (direct, image, regulariser, sides, ctx.matched)
            return differentiable_gradients(partial(blocked_solve, plain=True), arguments, upstream)
        likes = (direct, regulariser if image is None else image, regulariser, sides)
        to_direct, to_image, to_regulariser, to_sides = gradients = [
            like.new_empty(like.shape) for like in likes
        ]
        # The recursions drop what is tiny, so their direction is of order 1.
        weights = upstream[1].abs().amax(-1, keepdim=True).clamp_min(1e-37)
        directions = upstream[1] / weights
        inputs = (direct, regulariser, sides, solutions, upstream[0], weights, directions)
        _run(kernel.differentiate, ctx.matched, inputs, image, gradients, copies=2)
        return to_direct, None if image is None else to_image, to_regulariser, to_sides, None


def inverse_spectrum(direct: Tensor, image: Tensor | None, regulariser: Tensor) -> Tensor:
    """diag F·G⁻¹·Fᴴ, `[frames, streams, N]`, in O(N²·L) and without a gradient."""
    sums = direct.new_empty(*regulariser.shape, direct.shape[-1])
    _run(kernel.sum_diagonals, False, (direct, regulariser), image, (sums,), copies=1)
    sums[..., 0] /= 2
    # The other triangle is the conjugate; a 2×2 block has been counted twice already.
    return torch.fft.fft(sums, norm="forward").real * (2 if image is None else 1)


class ShiftedSolve(torch.autograd.Function):
    """`least_squares.solve_shifted` on a flat batch. The Gram matrix gets no gradient."""

    @staticmethod
    def forward(ctx: Any, gram: Tensor, shift: Tensor, side: Tensor) -> Tensor:
        (frames, count), solution = side.shape, side.new_empty(side.shape)
        arrays = tuple(map(flat, (gram, shift, side, solution)))

        def run_range(start: int, stop: int) -> None:
            shapes = ((count, count), (count, count), (1, count), (count,))
            work = tuple(workspace(shape, side.dtype) for shape in shapes)
            normal_equations.solve_shifted(start, stop, arrays, work)

        share_frames(run_range, frames, gram.numel() // _ENTRIES_PER_THREAD, LANES)
        ctx.save_for_backward(gram, shift, solution)
        return solution

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        gram, shift, solution = ctx.saved_tensors
        to_side = ShiftedSolve.apply(gram, shift, upstream)
        return None, -to_side * solution, to_side


def fit_columns(
    columns: Tensor, target: Tensor, weights: Tensor, loading: float
) -> tuple[Tensor, Tensor]:
    """`least_squares.posterior` in single precision, without a gradient."""
    inputs, span = tuple(map(flat, (columns, target, weights))), normal_equations.SPAN
    return _fit(normal_equations.fit_columns, loading, inputs, columns.shape, span, (span,))


def fit_echoes(
    streams: Tensor, samples: Tensor, weights: Tensor, shapes: Tensor, chirp: Tensor, loading: float
) -> tuple[Tensor, Tensor]:
    """`least_squares.echo_posterior` likewise, for the FFT behind a chirp."""
    (frames, count, length), (taps, per_tap, size) = streams.shape, shapes.shape
    chirp = chirp * size**-0.5
    factors = torch.cat([shapes.flatten(0, 1).tile(count, 1) * chirp, chirp[None]])
    # The streams lie in a row, so an earlier one is a longer delay.
    lags = (length * np.arange(count)[::-1, None] + np.arange(taps)).repeat(per_tap)
    inputs = (*map(flat, (streams, samples, weights, factors)), lags, *tables(size, False))
    # Rows whose length is a power of 2 would all compete for the same cache sets.
    shape, row, signals = (frames, len(lags), size), size + 1, (2, count * length, 2)
    return _fit(normal_equations.fit_echoes, loading, inputs, shape, row, (size,), signals)


def _fit(
    function: Callable[..., None],
    loading: float,
    inputs: tuple[np.ndarray, ...],
    shape: Sequence[int],
    row: int,
    *more_work: tuple[int, ...],
) -> tuple[Tensor, Tensor]:
    """Fit columns of this `shape`, of which `row` samples each are in lanes at a time."""
    frames, count, size = shape
    padded = count + 1 + -(count + 1) % normal_equations.BLOCK
    mean = torch.empty(frames, count, dtype=torch.complex128, device="cpu")
    variance = torch.empty(frames, count, dtype=torch.float64, device="cpu")
    shared = (loading, inputs, (flat(mean), flat(variance)))

    def run_range(start: int, stop: int) -> None:
        single = ((padded, padded, 2), (padded, row, 2), *more_work)
        double = ((count, count, 2), (1, count, 2), (count, 2), (count,))
        function(
            start,
            stop,
            *shared,
            tuple(workspace(one, torch.float32) for one in single),
            tuple(workspace(one, torch.float64) for one in double),
        )

    share_frames(run_range, frames, frames * count * size // _ENTRIES_PER_THREAD, LANES)
    return mean.to(torch.complex64), variance.float()


def _run(
    function: Callable[..., None],
    matched: bool,
    inputs: Sequence[Tensor],
    image: Tensor | None,
    outputs: Sequence[Tensor],
    copies: int,
) -> None:
    frames, band = len(inputs[0]), Band.of(inputs[0])
    count, size, width = band.receivers * band.streams * band.taps, band.size, band.half_width + 1
    entry = (2,) if image is None else (2, 2)
    shared = (
        matched,
        (tap_columns(band).numpy(), unknown_places(band).numpy()),
        tuple(map(flat, inputs)),
        None if image is None else flat(image),
        image is not None and image.ndim == 2,
        tuple(map(flat, outputs)),
    )

    def lanes(*shape: int) -> np.ndarray:
        return workspace(shape, inputs[1].dtype)

    def run_range(start: int, stop: int) -> None:
        shapes = ((count, size), (band.unknowns, width), (1, width)) * copies
        work = tuple(lanes(*shape, *entry) for shape in shapes)
        vectors = lanes(3, max(band.receivers, band.streams) * size, 2)
        function(start, stop, *shared, work, vectors, lanes(2, band.streams))

    entries = frames * band.unknowns * width * len(entry) * copies
    share_frames(run_range, frames, entries // _ENTRIES_PER_THREAD, LANES)
