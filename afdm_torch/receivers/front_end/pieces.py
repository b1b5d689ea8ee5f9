"""How each piece of hardware acts, once its settings are known or guessed.

A transmitter's piece works on a stream, which is a frame with its prefix. A receiver's piece can
also be undone.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from afdm_torch.core.tensors import constant
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.hardware.state import Hardware, curve_place
from afdm_torch.kernels.fusion.decorator import fused
from afdm_torch.phy.samples import energy, interpolate, magnitude, phasor


@dataclass(frozen=True)
class Signal:
    """A Gaussian belief about a stream."""

    mean: Tensor
    variance: Tensor
    """`[..., 1]`."""


@dataclass(frozen=True)
class Slope:
    """A widely linear map that changes with time: for each lag, `[..., length or 1]`.

    Streams of different lengths end together.
    """

    direct: tuple[Tensor, ...]
    image: tuple[Tensor, ...] | None = None

    def after(self, first: Slope) -> Slope:
        """This map behind another."""
        assert first.image is not None
        length = self.direct[0].shape[-1] if self.direct[0].shape[-1] > 1 else None
        direct: dict[int, Tensor] = {}
        image: dict[int, Tensor] = {}
        for lag, tap in enumerate(self.direct):
            for earlier, pair in enumerate(zip(first.direct, first.image, strict=True)):
                inner, mirrored = (_delayed(part, lag, length) for part in pair)
                terms = [(direct, tap, inner), (image, tap, mirrored)]
                if self.image is not None:
                    other = self.image[lag]
                    terms += [(direct, other, mirrored.conj()), (image, other, inner.conj())]
                for sums, left, right in terms:
                    before = sums.get(lag + earlier)
                    sums[lag + earlier] = (
                        left * right if before is None else before.addcmul(left, right)
                    )
        return Slope(tuple(direct.values()), tuple(image.values()))


@dataclass(frozen=True)
class Linearised:
    """What a piece makes of a belief."""

    signal: Signal
    slope: Slope
    distortion: Tensor | float
    """The power of what the slope leaves out."""


class TxPiece(Protocol):
    """A piece ahead of the channel."""

    def linearise(self, signal: Signal) -> Linearised:
        """The best widely linear fit over the belief."""
        ...


class RxPiece(Protocol):
    """A piece behind the noise."""

    def __call__(self, samples: Tensor) -> Tensor:
        """Act on a frame."""
        ...

    def undo(self, stream: Tensor) -> Tensor:
        """What entered, given what left."""
        ...

    def pull(self, changes: Tensor) -> Tensor:
        """Small changes of the output, `[..., K, N]`, as changes of the input."""
        ...


@dataclass(frozen=True)
class MixerPiece:
    """A mixer at either end. Each of `sweeps` takes one more round of echoes out."""

    imbalance: IQImbalance
    sweeps: int

    def __call__(self, samples: Tensor) -> Tensor:
        return self.imbalance(samples)

    @fused
    def linearise(self, signal: Signal) -> Linearised:
        direct, image = self.imbalance.direct, self.imbalance.image
        power = (energy(direct) + energy(image)).sum(-1, keepdim=True)
        output = Signal(self.imbalance(signal.mean), signal.variance * power)
        return Linearised(output, Slope(direct.split(1, -1), image.split(1, -1)), 0.0)

    @fused
    def undo(self, stream: Tensor) -> Tensor:
        entered = plain = self._inverse(stream)
        if self.imbalance.memory:
            later = IQImbalance(self.imbalance.direct[..., 1:], self.imbalance.image[..., 1:])
            echoes = later.then(self._inverse)
            for _ in range(self.sweeps):
                entered = plain - pad(echoes(entered[..., :-1]), (1, 0))
        return entered

    @fused
    def pull(self, changes: Tensor) -> Tensor:
        inverse = self._inverse
        return IQImbalance(inverse.direct[..., None], inverse.image[..., None])(changes)

    @cached_property
    def _inverse(self) -> IQImbalance:
        return self.imbalance.narrowband().inverse()


@dataclass(frozen=True)
class AmplifierPiece:
    """An amplifier with the gain curve of `Hardware`."""

    curve: Tensor

    def linearise(self, signal: Signal) -> Linearised:
        # The fit depends on a sample's amplitude alone, so it is made at the curve's knots.
        with torch.no_grad():
            smoothing, slope, image, distortion = self._fit_at_knots(signal.variance)
        place = curve_place(magnitude(signal.mean))
        mean = signal.mean * interpolate(self.curve + smoothing, place)
        with torch.no_grad():
            # The slopes need no more than the nearest knot.
            knot = nearest(place, slope.shape[-1])
            slope, image, distortion = (
                part.gather(-1, knot) for part in (slope, image, distortion)
            )
            image, distortion = _turned(image, signal.mean), distortion.mean(-1, keepdim=True)
        return Linearised(Signal(mean, signal.variance), Slope((slope,), (image,)), distortion)

    def _fit_at_knots(self, variance: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Regress the output on the input, over points spread around each knot's amplitude."""
        spread = variance.clamp_min(1e-4).sqrt()
        knots = _knots(spread.dtype, spread.device)
        places = _places_around(knots, spread)
        gains = interpolate(self.curve, places.flatten(-2)).unflatten(-1, places.shape[-2:])
        return _regression(knots, spread, gains, self.curve)


def _around(knots: Tensor, spread: Tensor) -> Tensor:
    """`[..., points, knots]`."""
    points, *_ = _quadrature(spread.dtype.to_complex(), spread.device)
    return knots + spread[..., None] * points[:, None]


@fused
def _places_around(knots: Tensor, spread: Tensor) -> Tensor:
    return curve_place(magnitude(_around(knots, spread)))


@fused
def _regression(
    knots: Tensor, spread: Tensor, gains: Tensor, curve: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    _, weights, readings = _quadrature(gains.dtype, gains.device)
    outputs = _around(knots, spread) * gains
    mean, slope, image = (readings @ outputs).unbind(-2)
    centred = (energy(outputs - mean[..., None, :]) * weights[:, None]).sum(-2)
    distortion = (centred - energy(slope) - energy(image)).clamp_min(0)
    return mean / knots - curve, slope / spread, image / spread, distortion


@fused
def _turned(image: Tensor, samples: Tensor) -> Tensor:
    """An image's slope that was found on the real axis, at the phase of the samples."""
    return image * (samples * magnitude(samples).reciprocal()).square()


@dataclass(frozen=True)
class OscillatorPiece:
    """A phase for each sample of the frame."""

    angle: Tensor

    def __call__(self, samples: Tensor) -> Tensor:
        return samples * self._back.conj()

    def undo(self, stream: Tensor) -> Tensor:
        return stream[..., -self.angle.shape[-1] :] * self._back

    def pull(self, changes: Tensor) -> Tensor:
        return changes * self._back[..., None, :]

    @cached_property
    def _back(self) -> Tensor:
        return phasor(-self.angle)


@dataclass(frozen=True)
class OffsetPiece:
    """A DC offset, `[..., 1]`."""

    level: Tensor

    def __call__(self, samples: Tensor) -> Tensor:
        return samples + self.level

    def undo(self, stream: Tensor) -> Tensor:
        return stream - self.level

    def pull(self, changes: Tensor) -> Tensor:
        return changes


def nearest(place: Tensor, knots: int) -> Tensor:
    """The knot that is closest to each place from 0 to 1, or beyond."""
    return (place * (knots - 1) + 0.5).long().clamp(0, knots - 1)


def delayed(samples: Tensor, lag: int) -> Tensor:
    """With silence before the first sample."""
    return pad(samples, (lag, -lag)) if lag < samples.shape[-1] else torch.zeros_like(samples)


def _delayed(tap: Tensor, lag: int, length: int | None) -> Tensor:
    """The last `length` values of a tap, as they were `lag` samples earlier."""
    if tap.shape[-1] == 1:
        return tap
    end = tap.shape[-1] - lag
    length = length or tap.shape[-1]
    return tap[..., end - length : end] if end >= length else delayed(tap, lag)[..., -length:]


@constant
def _knots(dtype: torch.dtype, device: torch.device) -> Tensor:
    return Hardware.curve_amplitudes().to(device, dtype)


@constant
def _quadrature(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    """Two rings of points that stand for CN(0, 1), by Gauss–Laguerre in the power.

    `readings` turn outputs at the points into their mean and their two regression coefficients.
    """
    root = math.sqrt(2)
    turns = torch.arange(5, dtype=torch.float64) * (2 * math.pi / 5)
    rings = [math.sqrt(2 - root) * phasor(turns), math.sqrt(2 + root) * phasor(turns + math.pi)]
    points = torch.cat(rings)
    weights = torch.tensor([2 + root, 2 - root], dtype=torch.float64).repeat_interleave(5) / 20
    readings = weights * torch.stack([torch.ones_like(points), points.conj(), points])
    return points.to(device, dtype), weights.to(device, dtype.to_real()), readings.to(device, dtype)
