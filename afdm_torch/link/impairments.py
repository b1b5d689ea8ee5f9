"""What else a cheap radio does to the signal. No receiver is told about any of these."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from enum import IntEnum
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from afdm_torch.errors import check_number
from afdm_torch.tensors import energy, phasor


class Stage(IntEnum):
    """Where an impairment acts, in the order that the signal meets them."""

    AFTER_TX_MIXER = 0
    BEFORE_RX_MIXER = 1
    AFTER_RX_MIXER = 2


@dataclass(frozen=True)
class Impairment:
    """A distortion of the samples, with its randomness drawn apart from applying it."""

    stage: ClassVar[Stage]

    def draw(self, frames: int, length: int, generator: torch.Generator) -> Tensor:
        """Draw what varies from frame to frame, for `length` samples with their prefix."""
        return torch.zeros(frames, 0)

    def __call__(self, samples: Tensor, drawn: Tensor, size: int) -> Tensor:
        """Distort samples whose last `size` are the frame."""
        raise NotImplementedError

    def describe(self) -> dict[str, Any]:
        """The settings, as plain values."""
        return {"name": type(self).__name__} | asdict(self)


@dataclass(frozen=True)
class RappAmplifier(Impairment):
    """z / (1 + (|z|/A)^(2p))^(1/2p), which saturates `backoff_db` above unit power.

    >>> RappAmplifier(backoff_db=0)(torch.tensor([100 + 0j]), torch.zeros(0), 1).abs().round()
    tensor([1.])
    """

    backoff_db: float = 8.0
    smoothness: float = 3.0
    stage = Stage.AFTER_TX_MIXER

    def __post_init__(self) -> None:
        check_number("backoff_db", self.backoff_db, -10, 100)
        check_number("smoothness", self.smoothness, 1, 10)

    def __call__(self, samples: Tensor, drawn: Tensor, size: int) -> Tensor:
        drive = energy(samples) * 10 ** (-self.backoff_db / 10)
        return samples * (1 + drive**self.smoothness) ** (-0.5 / self.smoothness)


@dataclass(frozen=True)
class CarrierOffset(Impairment):
    """A residual frequency offset in subcarrier spacings, with the sign of the Doppler shifts."""

    offset: float = 0.02
    stage = Stage.BEFORE_RX_MIXER

    def __post_init__(self) -> None:
        check_number("offset", self.offset, -100, 100)

    def __call__(self, samples: Tensor, drawn: Tensor, size: int) -> Tensor:
        time = torch.arange(size - samples.shape[-1], size, dtype=drawn.dtype, device=drawn.device)
        return samples * phasor(time * (-2 * math.pi * self.offset / size))


@dataclass(frozen=True)
class PhaseNoise(Impairment):
    """A free-running oscillator with a 3 dB `linewidth` in subcarrier spacings.

    The phase walks from 0 at the frame's first sample: a common phase is part of the channel.
    """

    linewidth: float = 0.001
    stage = Stage.BEFORE_RX_MIXER

    def __post_init__(self) -> None:
        check_number("linewidth", self.linewidth, 0, 100)

    def draw(self, frames: int, length: int, generator: torch.Generator) -> Tensor:
        return pad(torch.randn(frames, length - 1, generator=generator).cumsum(-1), (1, 0))

    def __call__(self, samples: Tensor, drawn: Tensor, size: int) -> Tensor:
        walk = drawn[..., -samples.shape[-1] :] - drawn[..., -size, None]
        return samples * phasor(walk * math.sqrt(2 * math.pi * self.linewidth / size))


@dataclass(frozen=True)
class DCOffset(Impairment):
    """The receiver's oscillator leakage, `level_db` from unit power, at a random phase."""

    level_db: float = -30.0
    stage = Stage.AFTER_RX_MIXER

    def __post_init__(self) -> None:
        check_number("level_db", self.level_db, -200, 40)

    def draw(self, frames: int, length: int, generator: torch.Generator) -> Tensor:
        return 2 * math.pi * torch.rand(frames, 1, generator=generator)

    def __call__(self, samples: Tensor, drawn: Tensor, size: int) -> Tensor:
        return samples + 10 ** (self.level_db / 20) * phasor(drawn)
