"""Small dense systems, one for each frame, as estimators meet them."""

from __future__ import annotations

import torch
from torch import Tensor

from afdm_torch.core.accelerators import back_to, in_double, is_queued
from afdm_torch.kernels.fallback import falling_back
from afdm_torch.kernels.fusion.decorator import FEWEST_FRAMES, fused, may_fuse
from afdm_torch.phy.fourier import KERNEL_SIZES
from afdm_torch.phy.samples import scale
from afdm_torch.phy.waveform import Waveform
from afdm_torch.phy.waveforms import chirp_before_fft

# A share of the diagonal, added to it, that outweighs the rounding of the products.
_LOADING = 1e-6


def solve_shifted(gram: Tensor, shift: Tensor, side: Tensor) -> Tensor:
    """Solve (gram + diag shift)·x = side, for a real Gram matrix and a positive shift."""
    given = (gram, shift, side)
    is_batch = side.ndim == 2 and may_fuse(given) and len(side) >= FEWEST_FRAMES
    is_plain = gram.shape[:-1] == shift.shape == side.shape and not gram.requires_grad
    if is_batch and is_plain and {x.dtype for x in given} == {torch.float32}:
        with falling_back("numba"):
            from afdm_torch.solvers.cpu import ShiftedSolve

            return ShiftedSolve.apply(*given)
    return torch.linalg.solve_ex(gram + torch.diag_embed(shift), side).result


@fused
def explained_power(gram: Tensor, gradient: Tensor, step: Tensor) -> Tensor:
    """What a Gauss–Newton step takes off the residual's power: 2·gᵀΔ − ΔᵀGΔ, `[..., 1]`."""
    return (step * (2 * gradient - (gram * step[..., None, :]).sum(-1))).sum(-1, keepdim=True)


def posterior(columns: Tensor, target: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of c ~ CN(0, 1), `[frames, K]`, if target = Σ c·columns + noise.

    `columns` are `[frames, K, N]`, and `weights` are 1 over the noise's deviation, `[frames, N]`.
    """
    if _suit_a_kernel(columns.shape[-1], columns, target, weights):
        with falling_back("numba"):
            from afdm_torch.solvers.cpu import fit_columns

            return fit_columns(columns, target, weights, _LOADING)
    columns, target = scale(columns, weights[..., None, :]), scale(target, weights)
    # Single precision would lose the prior's I beside the weight of the data.
    gram = in_double(columns.conj_physical() @ columns.mT)
    diagonal = 1 + _LOADING * gram.diagonal(0, -2, -1).real.detach()
    covariance = torch.linalg.inv_ex(gram + torch.diag_embed(diagonal)).inverse
    matched = (columns * target.conj_physical()[..., None, :]).sum(-1).conj()
    mean = (covariance @ in_double(matched)[..., None])[..., 0]
    return back_to((mean, covariance.diagonal(0, -2, -1).real), weights)


def echo_posterior(
    waveform: Waveform, stream: Tensor, shapes: Tensor, samples: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """The `posterior` if the columns are the `echoes`, and they and `samples` are demodulated.

    `stream` is `[frames, length]`, or one for each transmit antenna, `[frames, Tx, length]`.
    """
    size, stream = waveform.size, stream[:, None] if stream.ndim == 2 else stream
    has_prefix = stream.shape[-1] >= size + len(shapes) - 1
    chirp = chirp_before_fft(waveform, samples) if size in KERNEL_SIZES and has_prefix else None
    if chirp is not None and _suit_a_kernel(size, stream, samples, weights, shapes, chirp):
        with falling_back("numba"):
            from afdm_torch.solvers.cpu import fit_echoes

            return fit_echoes(stream, samples, weights, shapes, chirp, _LOADING)
    columns = waveform.demodulate(echoes(stream, shapes).flatten(1, 2))
    return posterior(columns, waveform.demodulate(samples), weights)


@fused
def echoes(stream: Tensor, shapes: Tensor) -> Tensor:
    """A stream with its prefix, delayed by l and times shapes[l, q]: `[..., (L + 1)·Q, N]`."""
    size = shapes.shape[-1]
    start = stream.shape[-1] - size
    delayed = [stream[..., start - lag : start - lag + size] for lag in range(len(shapes))]
    return (torch.stack(delayed, -2)[..., None, :] * shapes).flatten(-3, -2)


def _suit_a_kernel(
    size: int, source: Tensor, target: Tensor, weights: Tensor, *rest: Tensor
) -> bool:
    given = (source, target, weights, *rest)
    if not may_fuse(given):
        return False
    # A kernel checks no bounds, whereas torch names a wrong shape.
    is_batch = target.shape == weights.shape == (len(source), size) and len(source) >= FEWEST_FRAMES
    is_single = source.dtype == target.dtype == torch.complex64 and weights.dtype == torch.float32
    needs_gradient = torch.is_grad_enabled() and any(one.requires_grad for one in given)
    return is_batch and is_single and not needs_gradient


def solve_definite(matrix: Tensor, side: Tensor) -> Tensor:
    """Solve a positive definite system of a few unknowns, in operations that can be fused."""
    if is_queued(side) and not torch.compiler.is_compiling():  # There, each step is a launch.
        return torch.linalg.solve_ex(matrix, side[..., None]).result[..., 0]
    rows = torch.cat([matrix, side[..., None]], -1)
    for _ in range(side.shape[-1]):
        # Gauss–Jordan: each step drops a column, and moves its row to the end.
        pivot = rows[..., :1, 1:] / rows[..., :1, :1]
        rows = torch.cat([rows[..., 1:, 1:] - rows[..., 1:, :1] * pivot, pivot], -2)
    return rows[..., 0]
