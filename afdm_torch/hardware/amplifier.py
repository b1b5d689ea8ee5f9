"""Power amplifiers without memory: models, their Bussgang fit, and their unknowns."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from afdm_torch.core.errors import check_field
from afdm_torch.core.tensors import complex_type, constant
from afdm_torch.hardware.device import Device
from afdm_torch.hardware.impairment import Impairment, Setting, Stage, check_setting
from afdm_torch.hardware.piece import Linearisation, Piece, quadrature
from afdm_torch.hardware.state import Hardware, curve_place
from afdm_torch.kernels.fusion.decorator import fused
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.samples import (
    energy,
    interpolate,
    magnitude,
    phasor,
)

# Trained weights rely on this prior, and on the shapes in `_curves`.
_GAIN_SHAPES, _PHASE_SPREADS = 4, (0.03, 0.05, 0.02)


class Amplifier(Impairment):
    r"""A memoryless power amplifier (PA) behind the Tx mixer, with any AM/AM and AM/PM.

    .. math::
        z \mapsto g(|z|) z

    A subclass implements `forward`. A genie can be told about any such curve.

    >>> class Cubic(Amplifier):
    ...     def forward(self, samples, drawn, size):
    ...         return samples * (1 - 0.1 * samples.abs() ** 2)
    >>> Cubic()(torch.tensor([2 + 0j]), torch.zeros(0), 1).real
    tensor([1.2000])
    """

    stage = Stage.AFTER_TX_MIXER
    lasts = True

    def reveal(self, hardware: Hardware, drawn: Tensor, size: int) -> Hardware:
        amplitudes = Hardware.curve_amplitudes().to(hardware.phase)
        output = self(hardware.gain_curve * amplitudes, drawn, len(amplitudes))
        return replace(hardware, gain_curve=output / amplitudes)


@dataclass(frozen=True, repr=False)
class RappAmplifier(Amplifier):
    r"""Rapp's AM/AM model of a PA that saturates at the amplitude A.

    .. math::
        z \mapsto \frac{z}{(1 + (|z| / A)^{2p})^{1 / (2p)}}

    Args:
        backoff_db: The input back-off (IBO), A² over unit power, in dB. A number or a range.
        smoothness: p, from 1 to 10. A number or a range.

    >>> import torch
    >>> RappAmplifier(backoff_db=0)(torch.tensor([100 + 0j]), torch.zeros(0), 1).abs().round()
    tensor([1.])
    """

    backoff_db: Setting = 8.0
    smoothness: Setting = 3.0

    def __post_init__(self) -> None:
        check_field(self, "backoff_db", check_setting, -10, 100)
        check_field(self, "smoothness", check_setting, 1, 10)

    def forward(self, samples: Tensor, drawn: Tensor, size: int) -> Tensor:
        drive = energy(samples) * 10 ** (-self.setting("backoff_db", drawn) / 10)
        smoothness = self.setting("smoothness", drawn)
        return samples * (1 + drive**smoothness) ** (-0.5 / smoothness)


@dataclass(frozen=True, repr=False)
class AMPM(Amplifier):
    r"""A PA's AM/PM conversion by Saleh's law: the phase φ at unit power, and twice that at most.

    .. math::
        z \mapsto z \exp\left( j \frac{2 \varphi |z|^2}{1 + |z|^2} \right)

    Args:
        phase_deg: φ, in degrees. A number or a range.

    >>> import torch
    >>> AMPM(10)(torch.tensor([1 + 0j]), torch.zeros(0), 1).angle().rad2deg().round()
    tensor([10.])
    """

    phase_deg: Setting = 5.0

    def __post_init__(self) -> None:
        check_field(self, "phase_deg", check_setting, -90, 90)

    def forward(self, samples: Tensor, drawn: Tensor, size: int) -> Tensor:
        power = energy(samples)
        return samples * phasor(
            self.setting("phase_deg", drawn) * math.radians(2) * power / (1 + power)
        )


@dataclass(frozen=True)
class AmplifierPiece(Piece):
    """An amplifier with the gain curve of `Hardware`."""

    curve: Tensor

    def __call__(self, samples: Tensor) -> Tensor:
        return samples * interpolate(self.curve, curve_place(magnitude(samples)))

    def linearise(self, belief: Gaussian) -> Linearisation:
        # The fit depends on a sample's amplitude alone, so it is made at the curve's knots.
        with torch.no_grad():
            smoothing, slope, image, distortion = self._fit_at_knots(belief.variance)
        place = curve_place(magnitude(belief.mean))
        mean = belief.mean * interpolate(self.curve + smoothing, place)
        with torch.no_grad():
            # The slopes need no more than the nearest knot.
            knot = _nearest(place, slope.shape[-1])
            slope, image, distortion = (
                part.gather(-1, knot) for part in (slope, image, distortion)
            )
            image, distortion = _turned(image, belief.mean), distortion.mean(-1, keepdim=True)
        return Linearisation(Gaussian(mean, belief.variance), (slope,), (image,), distortion)

    def _fit_at_knots(self, variance: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Regress the output on the input, over points spread around each knot's amplitude."""
        spread = variance.clamp_min(1e-4).sqrt()
        knots = _knots(spread.dtype, spread.device)
        places = _places_around(knots, spread)
        gains = interpolate(self.curve, places.flatten(-2)).unflatten(-1, places.shape[-2:])
        return _regression(knots, spread, gains, self.curve)


def _around(knots: Tensor, spread: Tensor) -> Tensor:
    """`[..., points, knots]`."""
    points, *_ = quadrature(complex_type(spread.dtype), spread.device)
    return knots + spread[..., None] * points[:, None]


@fused
def _places_around(knots: Tensor, spread: Tensor) -> Tensor:
    return curve_place(magnitude(_around(knots, spread)))


@fused
def _regression(
    knots: Tensor, spread: Tensor, gains: Tensor, curve: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    _, weights, readings = quadrature(gains.dtype, gains.device)
    outputs = _around(knots, spread) * gains
    mean, slope, image = (readings @ outputs).unbind(-2)
    centred = (energy(outputs - mean[..., None, :]) * weights[:, None]).sum(-2)
    distortion = (centred - energy(slope) - energy(image)).clamp_min(0)
    return mean / knots - curve, slope / spread, image / spread, distortion


@fused
def _turned(image: Tensor, samples: Tensor) -> Tensor:
    """An image's slope that was found on the real axis, at the phase of the samples."""
    return image * (samples * magnitude(samples).reciprocal()).square()


def _nearest(place: Tensor, knots: int) -> Tensor:
    """The knot that is closest to each place from 0 to 1, or beyond."""
    return (place * (knots - 1) + 0.5).long().clamp(0, knots - 1)


@constant
def _knots(dtype: torch.dtype, device: torch.device) -> Tensor:
    return Hardware.curve_amplitudes().to(device, dtype)


class UnknownAmplifier(Device):
    """The mean gain curve of a family of amplifiers, the ways in which they differ, and AM/PM."""

    stage, unknowns = Stage.AFTER_TX_MIXER, _GAIN_SHAPES + len(_PHASE_SPREADS)

    def at(self, values: Tensor, size: int) -> AmplifierPiece:
        mean, shapes = _curves(complex_type(values.dtype), values.device)
        return AmplifierPiece(mean + values.to(mean.dtype) @ shapes)

    def sensitivities(self, piece: Piece, entering: Tensor) -> Tensor:
        fine = _fine_shapes(entering.dtype, entering.device)
        places = _nearest(curve_place(magnitude(entering)), fine.shape[-1])[..., None, :]
        rows = (*entering.shape[:-1], len(fine), -1)
        return fine.expand(rows).gather(-1, places.expand(rows)) * entering[..., None, :]

    def reveal(self, hardware: Hardware, drawn: Tensor, size: int) -> Hardware:
        return replace(hardware, gain_curve=self.at(drawn, size).curve)


@constant
def _curves(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The mean curve, and one shape for each unknown."""
    amplitudes = Hardware.curve_amplitudes()
    grid = torch.cartesian_prod(
        torch.tensor([2.0, 3, 4, 5, 6, 7, 9, 12, 60], dtype=torch.float64),
        torch.tensor([1.0, 2, 3, 6], dtype=torch.float64),
        torch.tensor([0.97, 1, 1.03], dtype=torch.float64),
    )
    backoff_db, smoothness, gain = grid[..., None].unbind(1)
    family = gain * (1 + (amplitudes.square() / 10 ** (backoff_db / 10)) ** smoothness) ** (
        -0.5 / smoothness
    )
    mean = family.mean(0)
    # Principal components, weighted by the power that a broad signal has near each knot.
    weights = (
        amplitudes**3 * (-amplitudes.square() / 1.3).exp() * torch.gradient(amplitudes)[0]
    ).sqrt()
    members = torch.linalg.svd((family - mean) * weights, full_matrices=False).U[:, :_GAIN_SHAPES]
    gains = members.mT @ (family - mean) / math.sqrt(len(family))
    gains = gains * (gains * weights).gather(-1, (gains * weights).abs().argmax(-1, True)).sign()
    bend = 4 * amplitudes.square() / (2 + amplitudes.square()) - 1.8
    turns = torch.stack([torch.ones_like(bend), bend, bend.square() - 0.6])
    phases = 1j * mean * turns * turns.new_tensor(_PHASE_SPREADS)[:, None]
    return mean.to(device, dtype), torch.cat([gains, phases]).to(device, dtype)


@constant
def _fine_shapes(dtype: torch.dtype, device: torch.device) -> Tensor:
    """The shapes on a grid so fine that the nearest point serves."""
    _, shapes = _curves(torch.complex128, torch.device("cpu"))
    place = torch.linspace(0, 1, 513, dtype=torch.float64).expand(len(shapes), -1)
    return interpolate(shapes, place).to(device, dtype)
