"""The MMSE solve on taps: picks the precision and the path, and takes any batch shape."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

from afdm_torch.channels.taps import AnyTaps, MixedTaps, has_antennas
from afdm_torch.core.errors import InputError
from afdm_torch.core.tensors import cast
from afdm_torch.kernels.fallback import failed, falling_back, is_transformed, suits_backward_kernel
from afdm_torch.phy.waveform import Waveform
from afdm_torch.phy.waveforms import OFDM
from afdm_torch.solvers.blocked import blocked_solve
from afdm_torch.solvers.ordering import Band

# Wider bands leave the kernel's cache, and LAPACK's blocks win.
_KERNEL_MAX_HALF_WIDTH = 128
# The smallest λ, over the channel's power, at which each precision still factorises soundly.
_SINGLE_LIMIT, _DOUBLE_LIMIT = 2e-5, 1e-13
_PROBE_SAMPLES = 2**20


def mmse_solve(taps: AnyTaps, samples: Tensor, regulariser: Tensor) -> tuple[Tensor, Tensor]:
    """Return (HᴴH + λI)⁻¹Hᴴr, `[..., N]`, and the mean of λ·diag (HᴴH + λI)⁻¹, `[..., 1]`.

    With λ = `regulariser`, `[..., 1]`, the noise variance, these are the MMSE estimate of white
    unit-power samples and its mean squared error. Taps with an image give the widely linear
    estimate. The cost is O(N·L²), and both results are differentiable; higher derivatives and
    `torch.func` take a slower path.

    With `AntennaTaps`, the samples are `[..., Rx, N]`. The estimate, λ and the error have an axis
    for the streams ahead of their last, so each stream may have a λ of its own.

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
    if type(waveform).modulate is OFDM.modulate and system.uses_kernel and not needs_gradient:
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
        self.is_transformed = is_transformed()
        is_narrow = self.band.half_width <= _KERNEL_MAX_HALF_WIDTH
        self._suits_kernel = channel.direct.is_cpu and is_narrow and not self.is_transformed
        with torch.no_grad():
            power = taps.power()
        self.batch = np.broadcast_shapes(power.shape[:-axes], regulariser.shape[:-axes], batch)
        self.precision = self.working = torch.promote_types(power.dtype, dtype.to_real())
        # Values can be read neither on the meta device nor under `vmap`.
        unreadable = regulariser.is_meta or self.is_transformed
        if unreadable or (regulariser < _SINGLE_LIMIT * power).any():
            self.working = torch.float64
            regulariser = torch.maximum(regulariser, _DOUBLE_LIMIT * power.detach())
        if self._streams:
            regulariser = regulariser.expand(*self.batch, *self._streams, 1)[..., 0]
        self.shift = self.flat(regulariser.clamp_min(1e-18), 1)
        self.direct = self.flat(channel.direct, 2 * axes)
        self.image = None if channel.image is None else self.flat(channel.image, 2 * axes)
        if mixer is not None:
            both = torch.cat(torch.broadcast_tensors(mixer.direct, mixer.image), -1)
            self.image = self.flat(both, 1).to(self.direct.dtype)

    @property
    def uses_kernel(self) -> bool:
        return self._suits_kernel and "numba" not in failed

    def flat(self, tensor: Tensor, kept: int) -> Tensor:
        tensor, tail = cast(tensor, self.working), tensor.shape[-kept:]
        if len(self.batch) == 1 and tensor.shape[:-kept] == self.batch:
            return tensor
        return tensor.expand(*self.batch, *tail).reshape(-1, *tail)

    def shaped(self, tensor: Tensor) -> Tensor:
        return cast(tensor, self.precision).reshape(*self.batch, *self._streams, -1)

    def solve(self, sides: Tensor, matched: bool) -> tuple[Tensor, Tensor]:
        given = (self.direct, self.image, self.shift, sides, matched)
        if self.uses_kernel:
            solve = _KernelSolve.apply
            if torch.compiler.is_compiling():  # it cannot follow numba
                solve = torch.compiler.disable(solve)
            with falling_back("numba"):
                return solve(*given)
        return blocked_solve(*given, self.is_transformed)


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
    frames, streams, size = len(system.direct), system.band.streams, system.band.unknowns
    positions = torch.arange(size, device=system.direct.device)
    # With an image, the real and the imaginary axis differ, and their mean is wanted.
    axes = (1,) if system.image is None else (1, 1j)
    pieces = []
    for chosen in positions.split(max(1, _PROBE_SAMPLES // (frames * size))):
        symbols = (chosen[:, None] == positions).to(system.direct.dtype).unflatten(1, (streams, -1))
        pulses = waveform.modulate(symbols).flatten(1)
        probes = torch.cat([axis * pulses for axis in axes])
        solutions, _ = system.solve(probes.expand(frames, -1, -1), matched=False)
        pieces.append(
            (probes.conj() * solutions).real.sum(-1).unflatten(1, (len(axes), -1)).mean(1)
        )
    return torch.cat(pieces, -1).unflatten(1, (streams, -1))
