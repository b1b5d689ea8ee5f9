"""Channel models, which draw paths, and the impulse response that paths make."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from afdm_torch.channels.rays import sum_of_rays
from afdm_torch.core.describing import settings_of
from afdm_torch.core.errors import InputError, check_choice, check_integer, check_number
from afdm_torch.core.seeding import seeded_generator, uniform
from afdm_torch.phy.antennas import Counts
from afdm_torch.phy.samples import energy, phasor

MAX_DELAY = 512
MAX_PATHS = 256
_PROBE_TAPS, _POWER_TOLERANCE = 2**20, 0.1
INTERPOLATION_REACH = 4
"""A fractional delay spreads over the taps that lie closer to it than this."""


@dataclass(frozen=True)
class Paths:
    r"""One drawn multipath channel for each frame.

    .. math::
        h[l, n] = \sum_p g_p e^{-j 2 \pi \nu_p n / N} \delta[l - l_p]

    Args:
        gains: g, complex, `[..., P]`.
        delays: l, in samples, `[..., P]`. An integer dtype picks a tap; a floating one is
            interpolated.
        doppler: ν, in subcarrier spacings, `[..., P]`.
        fading: A further factor on each path at each sample, `[..., P, N]`. The prefix has the
            first.

    >>> echo = Paths(torch.tensor([1 + 0j]), delays=torch.tensor([1]), doppler=torch.zeros(1))
    >>> echo.response(size=2, max_delay=1).real.tolist()
    [[0.0, 0.0], [1.0, 1.0]]
    """

    gains: Tensor
    delays: Tensor
    doppler: Tensor
    fading: Tensor | None = None

    def response(self, size: int, max_delay: int, lead: int = 0) -> Tensor:
        """The impulse response h[l, n] for n = −lead … N − 1, `[..., max_delay + 1, lead + N]`.

        Args:
            size: N, the samples in a frame.
            max_delay: The last tap, in samples.
            lead: The samples to cover ahead of the frame.
        """
        delays = self.delays
        if not delays.is_meta:
            first, last = (end.item() for end in delays.detach().aminmax())
            if not 0 <= first <= last <= max_delay:
                raise InputError(
                    f"a path is delayed by {first if first < 0 else last:g} samples, outside the "
                    f"taps 0 to max_delay = {max_delay}"
                )
        if delays.shape == self.gains.shape and _is_shared(delays):
            delays = delays[0]
        rates = self.doppler * (-2 * math.pi / size)
        if self.fading is not None:
            time = torch.arange(-lead, size, device=rates.device)
            rays = self.fading[..., time.clamp_min(0)] * phasor(rates[..., None] * time)
            return (tap_weights(delays, max_delay) * self.gains[..., None, :]) @ rays
        return sum_of_rays(tap_weights(delays, max_delay), self.gains, rates, -lead, lead + size)


def _is_shared(values: Tensor) -> bool:
    """Whether all frames are one frame's values, expanded."""
    return values.ndim > 1 and values.stride(0) == 0 and not values.requires_grad


def tap_weights(delays: Tensor, max_delay: int) -> Tensor:
    """How each path spreads over the taps, `[..., max_delay + 1, P]`, with unit energy."""
    offset = torch.arange(max_delay + 1, device=delays.device)[:, None] - delays[..., None, :]
    if not delays.is_floating_point():
        return offset == 0
    window = torch.cos(math.pi / 2 * (offset / INTERPOLATION_REACH).clamp(-1, 1))
    weights = torch.sinc(offset) * window * (offset.abs() < INTERPOLATION_REACH)
    return weights / torch.linalg.vector_norm(weights, dim=-2, keepdim=True)


class ChannelModel:
    """A distribution over `Paths`, with unit mean power.

    A subclass sets `max_delay` and `max_doppler`, and implements `draw`. It may hold tensors.

    >>> DoublySelectiveChannel(paths=3).draw(5, torch.Generator()).gains.shape
    torch.Size([5, 3])
    """

    max_delay: int
    """The last tap, in samples."""
    max_doppler: float
    """In subcarrier spacings."""
    steady_paths = 0
    """How many of the first paths do not fade, as a line of sight. Antennas correlate the rest."""

    def draw(self, frames: int, generator: torch.Generator) -> Paths:
        """Draw one channel for each frame, `[frames, P]`, in single precision on the CPU."""
        raise NotImplementedError(f"{type(self).__name__} must implement draw")

    def tap_powers(self) -> Tensor:
        """The mean power of each tap, `[max_delay + 1]`: a channel estimator's prior."""
        return torch.full((self.max_delay + 1,), 1 / (self.max_delay + 1), dtype=torch.float32)

    def draw_between(
        self, antennas: Counts, frames: int, generator: torch.Generator
    ) -> Paths | None:
        """Paths `[frames, Rx, Tx, P]` of unit mean power for each pair, if it models antennas."""
        return None

    def for_training(self) -> ChannelModel:
        """What training, validation and calibration draw from, if tests have draws of their own."""
        return self

    def describe(self) -> dict[str, Any]:
        """The settings, as plain values: by default the public attributes."""
        return {"name": type(self).__name__} | settings_of(self)

    def fitted_to(self, size: int) -> ChannelModel:
        """This channel for a link's frames of `size` samples, or an error if it cannot be."""
        for key in ("max_delay", "max_doppler"):
            if not hasattr(self, key):
                raise InputError(f"is missing: {type(self).__name__} must set it", key)
        if check_integer("max_delay", self.max_delay, 0, MAX_DELAY) >= size:
            raise InputError(
                f"a delay of {self.max_delay} samples does not fit in a frame of {size}",
                "max_delay",
            )
        if check_number("max_doppler", self.max_doppler, 0, math.inf) > size / 2:
            raise InputError(
                f"{self.max_doppler:g} subcarrier spacings alias in a frame of {size}",
                "max_doppler",
            )
        return self


def checked_paths(channel: ChannelModel, frames: int, generator: torch.Generator) -> Paths:
    """Draw from a channel, and bring what it returns to the form that `Paths` describes."""
    paths, name = channel.draw(frames, generator), type(channel).__name__
    parts = {key: getattr(paths, key, None) for key in ("gains", "delays", "doppler")}
    if not isinstance(paths, Paths) or not all(map(torch.is_tensor, parts.values())):
        raise InputError(f"{name}.draw must return Paths of three tensors")
    shape = paths.gains.shape
    try:
        delays, doppler = paths.delays.expand(shape), paths.doppler.expand(shape)
    except RuntimeError:
        shape = torch.Size()
    if shape[:-1] != (frames,):
        found = ", ".join(f"{key} {list(getattr(paths, key).shape)}" for key in parts)
        raise InputError(f"{name}.draw must return [{frames}, P] of each, got {found}")
    gains = paths.gains.to(torch.promote_types(paths.gains.dtype, torch.complex64))
    doppler = doppler.to(torch.promote_types(doppler.dtype, torch.float32))
    return Paths(gains, delays, doppler, paths.fading)


@torch.no_grad()
def warn_unless_unit_power(channel: ChannelModel, size: int) -> None:
    """Measure a user's channel: the SNR that results state holds at unit mean power only."""
    if type(channel).__module__.startswith("afdm_torch."):
        return
    frames = min(max(_PROBE_TAPS // (size * (channel.max_delay + 1)), 8), 2048)
    paths = checked_paths(channel, frames, seeded_generator(0, "channel power"))
    powers = energy(paths.response(size, channel.max_delay)).sum(-2).mean(-1)
    if powers.is_meta:
        return
    mean, error = powers.mean().item(), powers.std().item() / math.sqrt(frames)
    if not abs(mean - 1) < max(_POWER_TOLERANCE, 4 * error):
        warnings.warn(
            f"{type(channel).__name__} has a mean power of {mean:.3g}, not 1, so the received SNR "
            f"is {10 * math.log10(mean or 1e-30):+.1f} dB from the stated one; scale its gains",
            stacklevel=4,
        )


class AWGNChannel(ChannelModel):
    """Additive white Gaussian noise alone, without fading.

    >>> AWGNChannel().draw(1, torch.Generator()).response(size=2, max_delay=0).real
    tensor([[[1., 1.]]])
    """

    max_delay = 0
    max_doppler = 0.0
    steady_paths = 1

    def draw(self, frames: int, generator: torch.Generator) -> Paths:
        still = torch.zeros(frames, 1)
        return Paths(torch.ones(frames, 1, dtype=torch.complex64), still.long(), still)


class DoublySelectiveChannel(ChannelModel):
    """P Rayleigh paths of equal power, each with its own delay and Doppler shift.

    Args:
        paths: P.
        max_delay: The last tap, in samples. Delays are uniform from 0 to this.
        max_doppler: The largest shift ν_max, in subcarrier spacings.
        doppler: How shifts are drawn. `jakes` is ν_max·cos φ, `uniform` is uniform in ±ν_max, and
            `integer` on the whole numbers in that range.
        delays: A fixed delay for each path, in samples.
        doppler_shifts: A fixed shift for each path, in subcarrier spacings.

    >>> DoublySelectiveChannel(paths=2, delays=[0, 2]).draw(1, torch.Generator()).delays
    tensor([[0, 2]])
    """

    def __init__(
        self,
        paths: int = 4,
        max_delay: int = 2,
        max_doppler: float = 2.0,
        doppler: str = "jakes",
        delays: Sequence[int] | None = None,
        doppler_shifts: Sequence[float] | None = None,
    ) -> None:
        self.paths = check_integer("paths", paths, 1, MAX_PATHS)
        self.max_delay = check_integer("max_delay", max_delay, 0, MAX_DELAY)
        self.max_doppler = check_number("max_doppler", max_doppler, 0, 1e3)
        self.doppler = check_choice("doppler", doppler, ("jakes", "uniform", "integer"))
        self.delays = [
            check_integer("delays", delay, 0, self.max_delay)
            for delay in self._per_path("delays", delays)
        ] or None
        self.doppler_shifts = [
            check_number("doppler_shifts", shift, -self.max_doppler, self.max_doppler)
            for shift in self._per_path("doppler_shifts", doppler_shifts)
        ] or None

    def draw(self, frames: int, generator: torch.Generator) -> Paths:
        shape = (frames, self.paths)
        gains = torch.randn(shape, dtype=torch.complex64, generator=generator)
        if self.delays is None:
            delays = torch.randint(self.max_delay + 1, shape, generator=generator)
        else:
            delays = torch.tensor(self.delays).expand(shape)
        return Paths(gains / math.sqrt(self.paths), delays, self._draw_doppler(shape, generator))

    def tap_powers(self) -> Tensor:
        if self.delays is None:
            return super().tap_powers()
        return torch.tensor(self.delays).bincount(minlength=self.max_delay + 1).float() / self.paths

    def _draw_doppler(self, shape: tuple[int, int], generator: torch.Generator) -> Tensor:
        if self.doppler_shifts is not None:
            return torch.tensor(self.doppler_shifts, dtype=torch.float32).expand(shape)
        if self.doppler == "integer":
            limit = math.floor(self.max_doppler)
            return torch.randint(-limit, limit + 1, shape, generator=generator).float()
        share = 2 * uniform(*shape, generator=generator) - 1
        return self.max_doppler * (torch.cos(math.pi * share) if self.doppler == "jakes" else share)

    def _per_path(self, key: str, values: Sequence[Any] | None) -> Sequence[Any]:
        if values is None:
            return []
        if not isinstance(values, Sequence) or len(values) != self.paths:
            raise InputError(
                f"must list one value for each of {self.paths} paths, got {values}", key
            )
        return values
