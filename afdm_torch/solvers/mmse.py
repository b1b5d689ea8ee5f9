"""The MMSE solve on taps: picks the precision and the path, and takes any batch shape."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

from afdm_torch.channels.taps import AnyTaps, MixedTaps, has_antennas
from afdm_torch.core.accelerators import (
    frames_per_chunk,
    has_double,
    in_double,
    is_queued,
    without_autocast,
)
from afdm_torch.core.errors import InputError
from afdm_torch.core.tensors import cast, real_type, slice_frames
from afdm_torch.kernels.fallback import failed, falling_back, is_transformed, suits_backward_kernel
from afdm_torch.phy.waveform import Waveform
from afdm_torch.phy.waveforms import OFDM
from afdm_torch.solvers.blocked import blocked_solve
from afdm_torch.solvers.ordering import Band
from afdm_torch.solvers.reduction import entries_per_frame, reduced_solve

# Wider bands leave the kernel's cache, and LAPACK's blocks win.
_KERNEL_MAX_HALF_WIDTH = 128
# The smallest λ, over the channel's power, at which each precision still factorises soundly.
_SINGLE_LIMIT, _DOUBLE_LIMIT = 2e-5, 1e-13
_PROBE_SAMPLES = 2**20


def mmse_solve(taps: AnyTaps, samples: Tensor, regulariser: Tensor) -> tuple[Tensor, Tensor]:
    r"""The banded MMSE solve in the time domain, with a complexity of O(N·L²).

    .. math::
        \hat{s} = (H^H H + \lambda I)^{-1} H^H r, \quad
        e = \frac{\lambda}{N} \mathrm{tr} (H^H H + \lambda I)^{-1}

    With the noise variance for λ, these are the MMSE estimate of white unit-power samples and its
    mean squared error. Both are differentiable; higher derivatives and `torch.func` take a slower
    path.

    With `AntennaTaps`, the samples are `[..., Rx, N]`. The estimate, λ and the error have an axis
    for the streams ahead of their last, so each stream may have a λ of its own.

    Args:
        taps: H, `[..., L + 1, N]`. Taps with an image give the widely linear estimate.
        samples: r, `[..., N]`.
        regulariser: λ, `[..., 1]`.

    Returns:
        The estimate, `[..., N]`, and its error e, `[..., 1]`.

    >>> from afdm_torch import Taps
    >>> flat = Taps(torch.ones(1, 4, dtype=torch.complex64))
    >>> estimate, error = mmse_solve(flat, torch.full((4,), 2 + 0j), torch.tensor([1.0]))
    >>> estimate.real, error
    (tensor([1., 1., 1., 1.]), tensor([0.5000]))
    """
    if has_torch_function((regulariser,)):  # so that a counter of operations sees the whole solve
        return handle_torch_function(mmse_solve, (regulariser,), taps, samples, regulariser)
    axes = 1 + has_antennas(taps)
    system = _System(taps, regulariser, samples.shape[:-axes], samples.dtype)
    if has_antennas(taps) and samples.shape[-2:] != (system.band.receivers, system.size):
        raise InputError(f"these taps need samples [..., {system.band.receivers}, {system.size}]")
    solutions, traces = system.solve(system.flat(samples, axes).flatten(1)[:, None], matched=True)
    return system.shaped(solutions), system.shaped(traces * system.shift / system.size)


def symbol_errors(taps: AnyTaps, regulariser: Tensor, waveform: Waveform) -> Tensor:
    """The mean squared error of `mmse_solve` for each symbol, `[..., N]`, in O(N²·L)."""
    if has_torch_function((regulariser,)):
        return handle_torch_function(symbol_errors, (regulariser,), taps, regulariser, waveform)
    taps = taps.written_out() if isinstance(taps, MixedTaps) else taps
    system = _System(taps, regulariser, torch.Size(), taps.direct.dtype)
    needs_gradient = torch.is_grad_enabled() and (
        taps.direct.requires_grad or regulariser.requires_grad
    )
    if system.uses_kernel and type(waveform).modulate is OFDM.modulate and not needs_gradient:
        with falling_back("numba"):
            from afdm_torch.solvers.cpu import inverse_spectrum

            diagonal = inverse_spectrum(system.direct, system.image, system.shift)
            return system.shaped(diagonal * system.shift[..., None])
    return system.shaped(_probe_diagonal(system, waveform) * system.shift[..., None])


class _System:
    """HᴴH + λI with a flat batch, in a precision that can factorise it."""

    def __init__(
        self, taps: AnyTaps, regulariser: Tensor, batch: torch.Size, dtype: torch.dtype
    ) -> None:
        channel, mixer = (taps.channel, taps.tx) if isinstance(taps, MixedTaps) else (taps, None)
        axes = 1 + has_antennas(taps)
        self.band = Band(*(1, 1, *channel.direct.shape[-2 * axes :])[-4:])
        self.size, self._streams = self.band.size, (self.band.streams,) * (axes - 1)
        self.is_transformed = not torch.compiler.is_compiling() and is_transformed()
        self._is_narrow = self.band.half_width <= _KERNEL_MAX_HALF_WIDTH and not self.is_transformed
        self._is_queued = is_queued(channel.direct)
        with torch.no_grad():
            power = taps.power()
        shapes = power.shape[:-axes], regulariser.shape[:-axes], batch
        self.batch = (torch if self._is_queued else np).broadcast_shapes(*shapes)
        self.precision, self.device = (
            torch.promote_types(power.dtype, real_type(dtype)),
            power.device,
        )
        # Values cannot be read under `vmap`, and on a device only by waiting for it.
        unreadable = self.is_transformed or (self._is_queued and has_double(self.device))
        self._is_double = bool(unreadable or (regulariser < _SINGLE_LIMIT * power).any())
        if self._is_double:
            regulariser = torch.maximum(regulariser, _DOUBLE_LIMIT * power.detach())
            if not has_double(self.device):
                warnings.warn(
                    f"{self.device.type} has no double precision, which this SNR needs, so the CPU "
                    "solves these frames",
                    stacklevel=1,
                )
        if self._streams:
            regulariser = regulariser.expand(*self.batch, *self._streams, 1)[..., 0]
        self.shift = self.flat(regulariser.clamp_min(1e-18), 1)
        self.direct = self.flat(channel.direct, 2 * axes)
        self.image = None if channel.image is None else self.flat(channel.image, 2 * axes)
        if mixer is not None:
            both = torch.cat(torch.broadcast_tensors(mixer.direct, mixer.image), -1)
            self.image = self.flat(both, axes).flatten(1).to(self.direct.dtype)
            self.direct = self.direct.flatten(1, -2)  # One pair of antennas needs no axes.

    @property
    def uses_kernel(self) -> bool:
        return self._is_narrow and not is_queued(self.direct) and "numba" not in failed

    def flat(self, tensor: Tensor, kept: int) -> Tensor:
        tensor = in_double(tensor) if self._is_double else cast(tensor, self.precision)
        tail = tensor.shape[-kept:]
        if len(self.batch) == 1 and tensor.shape[:-kept] == self.batch:
            return tensor
        return tensor.expand(*self.batch, *tail).reshape(-1, *tail)

    def shaped(self, tensor: Tensor) -> Tensor:
        return cast(tensor, self.precision).to(self.device).reshape(*self.batch, *self._streams, -1)

    def solve(self, sides: Tensor, matched: bool) -> tuple[Tensor, Tensor]:
        given = (self.direct, self.image, self.shift, sides, matched)
        if self.uses_kernel:
            with falling_back("numba"):
                return _KernelSolve.apply(*given)
        with without_autocast():
            if is_queued(self.direct) and (self._is_narrow or torch.compiler.is_compiling()):
                return _in_memory(*given)
            return blocked_solve(*given, self.is_transformed)


def _in_memory(direct: Tensor, *others: Any) -> tuple[Tensor, Tensor]:
    """`reduced_solve`, on as many frames at a time as the device holds."""
    step = frames_per_chunk(direct, entries_per_frame(Band.of(direct)), _PROBE_SAMPLES)
    if step is None or step >= len(direct):
        return reduced_solve(direct, *others)
    parts: Any = (slice_frames((direct, *others), at, step) for at in range(0, len(direct), step))
    solutions, traces = map(torch.cat, zip(*(reduced_solve(*part) for part in parts), strict=True))
    return solutions, traces


class _KernelSolve(torch.autograd.Function):
    """`KernelSolve`, whose gradient is a kernel of its own that may fail to compile."""

    @staticmethod
    def forward(ctx: Any, *given: Any) -> tuple[Tensor, Tensor]:
        # numba takes a second to import, so it waits until there is work.
        from afdm_torch.solvers.cpu import KernelSolve

        return KernelSolve.forward(ctx, *given)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        from afdm_torch.solvers.cpu import KernelSolve

        if "numba" not in failed and suits_backward_kernel(*upstream):
            with falling_back("numba"):
                return KernelSolve.backward(ctx, *upstream)
        with torch.enable_grad():  # which makes it take the blocked path
            return KernelSolve.backward(ctx, *upstream)


def _probe_diagonal(system: _System, waveform: Waveform) -> Tensor:
    """diag A·G⁻¹·Aᴴ from one solve for each symbol, a few symbols at a time."""
    frames, streams, size = system.direct.shape[0], system.band.streams, system.band.unknowns
    positions = torch.arange(size, device=system.direct.device)
    # With an image, the real and the imaginary axis differ, and their mean is wanted.
    axes = (1,) if system.image is None else (1, 1j)
    pieces = []
    for chosen in positions.split(
        frames_per_chunk(positions, frames * size, _PROBE_SAMPLES) or size
    ):
        symbols = (chosen[:, None] == positions).to(system.direct.dtype).unflatten(1, (streams, -1))
        pulses = waveform.modulate(symbols).flatten(1)
        probes = torch.cat([axis * pulses for axis in axes])
        solutions, _ = system.solve(probes.expand(frames, -1, -1), matched=False)
        pieces.append(
            (probes.conj() * solutions).real.sum(-1).unflatten(1, (len(axes), -1)).mean(1)
        )
    return torch.cat(pieces, -1).unflatten(1, (streams, -1))
