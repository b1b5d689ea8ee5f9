"""Other people's signals. Each setting is a number or a range [low, high].

Levels are in dB from the unit power of the wanted signal, while the interferer is on.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from afdm_torch.core.errors import check_field
from afdm_torch.core.seeding import normal, uniform
from afdm_torch.hardware.course import Course
from afdm_torch.hardware.impairment import Impairment, Setting, Stage, check_setting
from afdm_torch.phy.samples import phasor


class Interference(Impairment):
    """A signal that adds to the wanted one, ahead of the Rx mixer.

    A subclass has a `level_db` and implements `signal`. All antennas receive the same one.

    >>> class Steady(Interference):
    ...     level_db = -20
    ...
    ...     def signal(self, settings, length, generator):
    ...         return torch.ones(len(settings), length) + 0j
    >>> Steady().draw(1, 2, torch.Generator()).abs()
    tensor([[0.1000, 0.1000]])
    """

    stage, is_unmodelled, drawn_for = Stage.BEFORE_RX_MIXER, True, "frame"

    def signal(self, settings: Tensor, length: int, generator: torch.Generator) -> Tensor:
        """Draw it at unit power, `[frames, length]`. `setting` reads a range from `settings`."""
        raise NotImplementedError(f"{type(self).__name__} must implement signal")

    def draw(self, frames: int, length: int, generator: torch.Generator) -> Tensor:
        return self._at_level(super().draw(frames, length, generator), length, generator)

    def draw_in_sequences(
        self, course: Course, frames: int, length: int, generator: torch.Generator
    ) -> Any:
        """Only the settings can last. The signal is new in each frame."""
        if not self.lasts:
            return self.draw(frames, length, generator)
        settings = course.follow(
            lambda rows, source: Impairment.draw(self, rows, length, source), frames, generator
        )
        return self._at_level(settings, length, generator)

    def _at_level(self, settings: Tensor, length: int, generator: torch.Generator) -> Tensor:
        level = 10 ** (self.setting("level_db", settings) / 20)
        return level * self.signal(settings, length, generator)

    def forward(self, samples: Tensor, drawn: Tensor, size: int) -> Tensor:
        return samples + drawn[..., -samples.shape[-1] :]


@dataclass(frozen=True, repr=False)
class ImpulsiveNoise(Interference):
    """Bernoulli–Gaussian impulsive noise. Each setting is a number or a range.

    Args:
        rate: The share of the samples that it hits.
        level_db: The power of a hit over the wanted signal's unit power, in dB.

    >>> drawn = ImpulsiveNoise(0.1).draw(100, 1000, torch.Generator())
    >>> round((drawn != 0).float().mean().item(), 2)
    0.1
    """

    rate: Setting = 0.02
    level_db: Setting = 3.0

    def __post_init__(self) -> None:
        check_field(self, "rate", check_setting, 0, 1)
        check_field(self, "level_db", check_level)

    def signal(self, settings: Tensor, length: int, generator: torch.Generator) -> Tensor:
        is_hit = uniform(len(settings), length, generator=generator) < self.setting(
            "rate", settings
        )
        return is_hit * _gaussian(len(settings), length, generator)


@dataclass(frozen=True, repr=False)
class NoiseBurst(Interference):
    """A burst of Gaussian noise, anywhere within the frame and its prefix.

    Args:
        duration: In samples. A number or a range.
        level_db: Its power while on, over the wanted signal's, in dB. A number or a range.

    >>> NoiseBurst(duration=12).draw(2, 64, torch.Generator()).count_nonzero(-1)
    tensor([12, 12])
    """

    duration: Setting = 12
    level_db: Setting = 0.0

    def __post_init__(self) -> None:
        check_field(self, "duration", check_setting, 1, 1e6)
        check_field(self, "level_db", check_level)

    def signal(self, settings: Tensor, length: int, generator: torch.Generator) -> Tensor:
        place = uniform(len(settings), 1, generator=generator)
        duration = (0 * place + self.setting("duration", settings)).round().clamp_max(length)
        time = torch.arange(length) - (place * (length - duration + 1)).floor()
        return ((time >= 0) & (time < duration)) * _gaussian(len(settings), length, generator)


@dataclass(frozen=True, repr=False)
class NarrowbandInterference(Interference):
    """An interfering carrier, which is steady unless it is modulated, keyed or swept.

    Each setting is a number or a range.

    Args:
        level_db: Its power while on, over the wanted signal's unit power, in dB.
        frequency: In cycles per sample.
        bandwidth: It is modulated by Gaussian noise over this share of the band.
        keying: It is on or off at random, in chips of this many samples.
        sweep: Its frequency rises by this much in each sample, and wraps round the band.

    >>> tone = NarrowbandInterference(0, frequency=0.25).draw(1, 8, torch.Generator())
    >>> torch.fft.fft(tone).abs().argmax().item()
    2
    """

    level_db: Setting = -10.0
    frequency: Setting = (-0.5, 0.5)
    bandwidth: Setting = 0.0
    keying: Setting = 0.0
    sweep: Setting = 0.0

    def __post_init__(self) -> None:
        check_field(self, "level_db", check_level)
        check_field(self, "frequency", check_setting, -0.5, 0.5)
        check_field(self, "bandwidth", check_setting, 0, 1)
        check_field(self, "keying", check_setting, 0, 1e6)
        check_field(self, "sweep", check_setting, -0.5, 0.5)

    def signal(self, settings: Tensor, length: int, generator: torch.Generator) -> Tensor:
        frames, time = len(settings), torch.arange(length, dtype=torch.float64)
        frequency, bandwidth, keying, sweep = (
            self.setting(name, settings) + torch.zeros(frames, 1, dtype=torch.float64)
            for name in ("frequency", "bandwidth", "keying", "sweep")
        )
        start, delay = uniform(2, frames, 1, generator=generator)
        turns = (start + frequency * time + sweep / 2 * time.square()) % 1
        signal = phasor(2 * math.pi * turns).to(torch.complex64)
        if self.bandwidth:
            # On a finer grid than the frame's, so that it does not repeat with the frame.
            passed = torch.fft.fftfreq(4 * length, dtype=torch.float64).abs() <= bandwidth / 2
            spectrum = passed * _gaussian(frames, 4 * length, generator)
            envelope = torch.fft.ifft(spectrum, norm="forward")[:, :length]
            signal = signal * envelope * passed.sum(-1, keepdim=True).float().rsqrt()
        if self.keying:
            is_on = uniform(frames, length + 1, generator=generator) < 0.5
            signal = signal * is_on.gather(-1, (time / keying.clamp_min(1) + delay).long())
        return signal


@dataclass(frozen=True, repr=False)
class Spur(NarrowbandInterference):
    """A `NarrowbandInterference` that keeps its settings through a sequence, but not its phase.

    Args:
        level_db: Its power while on, over the wanted signal's unit power, in dB.
        frequency: In cycles per sample.
        bandwidth: It is modulated by Gaussian noise over this share of the band.
        keying: It is on or off at random, in chips of this many samples.
        sweep: Its frequency rises by this much in each sample, and wraps round the band.

    >>> Spur(-15).lasts
    True
    """

    lasts = True


def check_level(key: str, level_db: Setting) -> Setting:
    """The level of an interferer."""
    return check_setting(key, level_db, -200, 60)


def _gaussian(frames: int, length: int, generator: torch.Generator) -> Tensor:
    return torch.view_as_complex(normal(frames, length, 2, generator=generator)) * math.sqrt(0.5)
