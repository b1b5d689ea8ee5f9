"""The tapped delay lines of 3GPP TR 38.901, in physical units."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from afdm_torch.errors import InputError, check_choice, check_integer, check_number
from afdm_torch.link.channels import (
    INTERPOLATION_REACH,
    MAX_DELAY,
    ChannelModel,
    Paths,
    tap_weights,
)
from afdm_torch.link.tdl_profiles import LINE_OF_SIGHT_DB, LINE_OF_SIGHT_DOPPLER, RAYLEIGH_TAPS
from afdm_torch.link.waveforms import MAX_SIZE
from afdm_torch.tensors import phasor

_SPEED_OF_LIGHT = 299_792_458.0
_RAYS_PER_TAP = 8


class TDLChannel(ChannelModel):
    """TDL-A to TDL-E at a sample rate of `size` subcarrier spacings.

    Each Rayleigh tap is a sum of rays with Gaussian gains and uniform angles, so its amplitude is
    Rayleigh and its autocorrelation J₀. Every delay grows by three samples, which makes the
    interpolation filter causal.

    >>> round(TDLChannel(64, speed_kmh=540, carrier_ghz=8).max_doppler, 2)
    0.27
    """

    def __init__(
        self,
        size: int = 64,
        model: str = "A",
        speed_kmh: float = 120.0,
        carrier_ghz: float = 4.0,
        subcarrier_spacing_khz: float = 15.0,
        delay_spread_ns: float = 100.0,
    ) -> None:
        self.size = check_integer("size", size, 1, MAX_SIZE)
        letter = str(model).upper().removeprefix("TDL")
        self.model = check_choice("model", letter, RAYLEIGH_TAPS)
        self.speed_kmh = check_number("speed_kmh", speed_kmh, 0, 1e5)
        self.carrier_ghz = check_number("carrier_ghz", carrier_ghz, 1e-3, 1e3)
        self.subcarrier_spacing_khz = check_number(
            "subcarrier_spacing_khz", subcarrier_spacing_khz, 1e-3, 1e5
        )
        self.delay_spread_ns = check_number("delay_spread_ns", delay_spread_ns, 0, 1e6)

        rays = [
            (delay, 10 ** (power_db / 10) / _RAYS_PER_TAP)
            for delay, power_db in RAYLEIGH_TAPS[self.model]
            for _ in range(_RAYS_PER_TAP)
        ]
        if self.model in LINE_OF_SIGHT_DB:
            rays.insert(0, (0.0, 10 ** (LINE_OF_SIGHT_DB[self.model] / 10)))
        delays, powers = torch.tensor(rays).unbind(-1)
        spacing_hz = self.subcarrier_spacing_khz * 1e3
        spread_samples = self.delay_spread_ns * 1e-9 * self.size * spacing_hz
        self._delays = delays * spread_samples + (INTERPOLATION_REACH - 1)
        self._powers = powers / powers.sum()
        self.max_delay = math.ceil(self._delays.max()) + INTERPOLATION_REACH - 1
        doppler_hz = self.speed_kmh / 3.6 * self.carrier_ghz * 1e9 / _SPEED_OF_LIGHT
        self.max_doppler = doppler_hz / spacing_hz

    def draw(self, frames: int, generator: torch.Generator) -> Paths:
        shape = (frames, len(self._powers))
        fading = torch.randn(shape, dtype=torch.complex64, generator=generator)
        direction = torch.cos(math.pi * torch.rand(shape, generator=generator))
        if self.model in LINE_OF_SIGHT_DB:
            fading[:, 0] = phasor(fading[:, 0].angle())
            # A positive shift lowers the frequency in the paper's sign.
            direction[:, 0] = -LINE_OF_SIGHT_DOPPLER
        gains = fading * self._powers.sqrt()
        return Paths(gains, self._delays.expand(shape), self.max_doppler * direction)

    def tap_powers(self) -> Tensor:
        return tap_weights(self._delays, self.max_delay).square() @ self._powers

    def _check_size(self, size: int) -> None:
        if size != self.size:
            raise InputError(f"is {self.size}, but the waveform's size is {size}", "size")
        if self.max_delay >= min(size, MAX_DELAY + 1):
            raise InputError(
                f"the echoes span {self.max_delay} samples with their interpolation; they must fit "
                f"in the frame of {size} and in {MAX_DELAY} taps",
                "delay_spread_ns",
            )
        if self.max_doppler > size / 2:
            raise InputError(f"the Doppler shift aliases in a frame of {size}", "speed_kmh")
