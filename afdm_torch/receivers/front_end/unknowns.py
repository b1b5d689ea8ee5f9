"""What a blind receiver does not know of each piece of hardware.

A piece's unknowns are real numbers, each with a standard normal prior, `[..., count]`. It says
which piece they make, and how its output changes with each of them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from afdm_torch.core.tensors import constant
from afdm_torch.hardware.mixer import IQImbalance, circularity
from afdm_torch.hardware.state import Hardware, curve_place
from afdm_torch.kernels.fusion.decorator import fused, fused_by_frame
from afdm_torch.phy.samples import interpolate, magnitude, mean_energy
from afdm_torch.receivers.base import Detection
from afdm_torch.receivers.front_end.jacobian import Modulated, products_of
from afdm_torch.receivers.front_end.pieces import (
    AmplifierPiece,
    MixerPiece,
    OffsetPiece,
    OscillatorPiece,
    delayed,
    nearest,
)

# The priors' standard deviations. Trained weights rely on them, and on the shapes below.
_IMAGE_SPREADS = (0.15, 0.03)
_ECHO_SPREADS = (0.08, 0.03)
_DC_SPREAD, _OFFSET_SPREAD, _LINEWIDTH = 0.08, 0.06, 0.01
_GAIN_SHAPES, _PHASE_SPREADS, _PHASE_TERMS = 4, (0.03, 0.05, 0.02), 24
_LARGEST_IMAGE, _LARGEST_ECHO, _SWEEPS = 0.7, 0.22, 3


class Unknowns:
    """The unknowns of one piece."""

    groups: ClassVar[dict[str, int]]
    """How many there are of each kind, in order. Each kind is steered as one."""

    def piece(self, values: Tensor, size: int) -> Any:
        """The piece that has these values, for frames of `size`."""
        raise NotImplementedError

    def sensitivities(self, piece: Any, entering: Tensor) -> Any:
        """For each unknown, the change per unit, `[..., count, length]`.

        It is that of the output for a transmitter's piece, and of the input for a receiver's.
        The receiver's first piece may return it `Modulated`.
        """
        raise NotImplementedError

    def first_guess(
        self, values: Tensor, leaving: Tensor, is_proper: bool, spread: Tensor
    ) -> Tensor:
        """What a receiver's piece shows of itself in its output alone: by default nothing.

        `values` and `spread` are the prior.
        """
        return values

    def report(self, values: Tensor, detection: Detection) -> Detection:
        """Add the estimate to a detection, whose `hardware` is set."""
        raise NotImplementedError


@dataclass(frozen=True)
class UnknownMixer(Unknowns):
    """z + υz*, and with `has_filters` two real echoes each of z and of z*."""

    end: str
    has_filters: bool

    @property
    def groups(self) -> dict[str, int]:  # type: ignore[override]
        return {f"{self.end}_image": 2} | ({f"{self.end}_filters": 4} if self.has_filters else {})

    def piece(self, values: Tensor, size: int) -> MixerPiece:
        return MixerPiece(self._imbalance(values), _SWEEPS)

    @fused_by_frame
    def _imbalance(self, values: Tensor) -> IQImbalance:
        flat = (values[..., :2] * values.new_tensor(_IMAGE_SPREADS)).clamp(
            -_LARGEST_IMAGE, _LARGEST_IMAGE
        )
        image = torch.complex(flat[..., :1], flat[..., 1:].clamp(-0.4, 0.4))
        direct = torch.ones_like(image)
        if not self.has_filters:
            return IQImbalance(direct, image)
        echoes = values[..., 2:] * values.new_tensor(_ECHO_SPREADS * 2)
        own, mirrored = echoes.clamp(-_LARGEST_ECHO, _LARGEST_ECHO).to(image.dtype).split(2, -1)
        # The branches' filters come behind the mismatch.
        filters = IQImbalance(torch.cat([direct, own], -1), pad(mirrored, (1, 0)))
        return IQImbalance(direct, image).then(filters)

    @fused
    def sensitivities(self, piece: MixerPiece, entering: Tensor) -> Tensor:
        mirrored = entering.conj_physical()[..., None, :]
        turned = [
            mirrored * entering.new_tensor([_IMAGE_SPREADS[0], 1j * _IMAGE_SPREADS[1]])[:, None]
        ]
        sources = [entering[..., None, :]]
        if self.has_filters:
            mixed = piece.imbalance.narrowband()(entering)[..., None, :]
            sources = [mixed if self.end == "tx" else sources[0], mixed.conj_physical()]
        if self.end == "rx":
            turned, sources[1:] = [piece.pull(turned[0])], map(piece.pull, sources[1:])
        if not self.has_filters:
            return turned[0]
        # A real echo commutes with the mixer.
        echoes = [
            delayed(source, lag) * spread
            for source in sources
            for lag, spread in enumerate(_ECHO_SPREADS, 1)
        ]
        return torch.cat([*turned, *echoes], -2)

    def first_guess(
        self, values: Tensor, leaving: Tensor, is_proper: bool, spread: Tensor
    ) -> Tensor:
        if not is_proper:
            return values
        spreads = values.new_tensor(_IMAGE_SPREADS)
        image = torch.view_as_real(circularity(leaving)).squeeze(-2) / 2
        # Its error has a variance near 1/(2N) on each axis, fading included.
        variance = (spreads * spread[..., :2]).square()
        trust = variance / (variance + 0.5 / leaving.shape[-1])
        return torch.cat([torch.lerp(values[..., :2], image / spreads, trust), values[..., 2:]], -1)

    def report(self, values: Tensor, detection: Detection) -> Detection:
        found: dict[str, Any] = {self.end: self.piece(values, 0).imbalance}
        return replace(detection, **found)


class UnknownAmplifier(Unknowns):
    """The mean gain curve of a family of amplifiers, the ways in which they differ, and AM/PM."""

    groups: ClassVar[dict[str, int]] = {"gain": _GAIN_SHAPES, "am_pm": len(_PHASE_SPREADS)}

    def piece(self, values: Tensor, size: int) -> AmplifierPiece:
        mean, shapes = _curves(values.dtype.to_complex(), values.device)
        return AmplifierPiece(mean + values.to(mean.dtype) @ shapes)

    def sensitivities(self, piece: AmplifierPiece, entering: Tensor) -> Tensor:
        fine = _fine_shapes(entering.dtype, entering.device)
        places = nearest(curve_place(magnitude(entering)), fine.shape[-1])[..., None, :]
        rows = (*entering.shape[:-1], len(fine), -1)
        return fine.expand(rows).gather(-1, places.expand(rows)) * entering[..., None, :]

    def report(self, values: Tensor, detection: Detection) -> Detection:
        return _with_hardware(detection, gain_curve=self.piece(values, 0).curve)


class UnknownOscillator(Unknowns):
    """A carrier offset, and the first Karhunen–Loève terms of a phase that walks from 0."""

    groups: ClassVar[dict[str, int]] = {"offset": 1, "phase": _PHASE_TERMS}

    def piece(self, values: Tensor, size: int) -> OscillatorPiece:
        return OscillatorPiece(values @ _phase_shapes(size, values.dtype, values.device))

    def sensitivities(self, piece: OscillatorPiece, entering: Tensor) -> Modulated:
        kind = entering.shape[-1], entering.dtype.to_real(), entering.device
        return Modulated(1j * entering, _phase_shapes(*kind), _phase_pairs(*kind))

    def report(self, values: Tensor, detection: Detection) -> Detection:
        assert detection.hardware is not None
        shapes = _phase_shapes(detection.hardware.phase.shape[-1], values.dtype, values.device)
        offset = _OFFSET_SPREAD * values[..., :1]
        return _with_hardware(detection, phase=values[..., 1:] @ shapes[1:], carrier_offset=offset)


class UnknownOffset(Unknowns):
    """A DC offset."""

    groups: ClassVar[dict[str, int]] = {"dc": 2}

    def piece(self, values: Tensor, size: int) -> OffsetPiece:
        return OffsetPiece(_DC_SPREAD * torch.complex(values[..., :1], values[..., 1:]))

    def sensitivities(self, piece: OffsetPiece, entering: Tensor) -> Tensor:
        axes = entering.new_tensor([[_DC_SPREAD], [1j * _DC_SPREAD]])
        return axes.expand(*entering.shape[:-1], 2, entering.shape[-1])

    def first_guess(
        self, values: Tensor, leaving: Tensor, is_proper: bool, spread: Tensor
    ) -> Tensor:
        variance = (_DC_SPREAD * spread).square()
        trust = variance / (variance + mean_energy(leaving) / (2 * leaving.shape[-1]))
        return torch.lerp(values, torch.view_as_real(leaving.mean(-1)) / _DC_SPREAD, trust)

    def report(self, values: Tensor, detection: Detection) -> Detection:
        return _with_hardware(detection, dc=self.piece(values, 0).level)


def _with_hardware(detection: Detection, **found: Tensor) -> Detection:
    assert detection.hardware is not None
    return replace(detection, hardware=replace(detection.hardware, **found))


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


@constant
def _phase_shapes(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`[1 + terms, N]`."""
    time = torch.arange(size, dtype=torch.float64) / size
    rates = (torch.arange(_PHASE_TERMS, dtype=torch.float64)[:, None] + 0.5) * math.pi
    walk = math.sqrt(4 * math.pi * _LINEWIDTH) * torch.sin(rates * time) / rates
    return torch.cat([-2 * math.pi * _OFFSET_SPREAD * time[None], walk]).to(device, dtype)


@constant
def _phase_pairs(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return products_of(_phase_shapes(size, dtype, device))
