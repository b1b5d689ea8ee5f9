"""Tapped delay lines in physical units: any profile, and those of 3GPP TR 38.901."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from afdm_torch.channels.models import (
    INTERPOLATION_REACH,
    MAX_DELAY,
    MAX_PATHS,
    ChannelModel,
    Paths,
    tap_weights,
)
from afdm_torch.channels.tdl_profiles import LINE_OF_SIGHT_DB, LINE_OF_SIGHT_DOPPLER, RAYLEIGH_TAPS
from afdm_torch.core.describing import plain
from afdm_torch.core.errors import InputError, check_choice, check_integer, check_number
from afdm_torch.core.seeding import uniform
from afdm_torch.phy.samples import phasor
from afdm_torch.phy.waveform import MAX_SIZE

_SPEED_OF_LIGHT = 299_792_458.0
_RAYS_PER_TAP = 8


class ProfileChannel(ChannelModel):
    """A power-delay profile in physical units, at a sample rate of N subcarrier spacings.

    Each Rayleigh tap is a sum of rays with Gaussian gains and uniform angles, so its amplitude is
    Rayleigh and its autocorrelation J₀. The powers are scaled to a sum of 1. Every delay grows by
    three samples, which makes the interpolation filter causal.

    Args:
        delays_ns: Each tap's delay, in ns.
        powers_db: Each tap's mean power, in dB.
        speed_kmh: The terminal's speed, in km/h.
        carrier_ghz: The carrier frequency, in GHz.
        subcarrier_spacing_khz: The subcarrier spacing, in kHz.
        line_of_sight_db: The power of a further, steady ray without delay, in dB.
        size: N. A link supplies a missing one; outside a link it is 64.

    >>> ProfileChannel([0, 2000], [0, -3]).fitted_to(256).max_delay
    14
    """

    _DELAY_KEY = "delays_ns"

    def __init__(
        self,
        delays_ns: Sequence[float],
        powers_db: Sequence[float],
        speed_kmh: float = 120.0,
        carrier_ghz: float = 4.0,
        subcarrier_spacing_khz: float = 15.0,
        line_of_sight_db: float | None = None,
        size: int | None = None,
    ) -> None:
        self.delays_ns = _per_tap("delays_ns", delays_ns, 0, 1e8)
        self.powers_db = _per_tap("powers_db", powers_db, -200, 200)
        if len(self.powers_db) != len(self.delays_ns):
            raise InputError(f"must list {len(self.delays_ns)} values, like delays_ns", "powers_db")
        self.speed_kmh = check_number("speed_kmh", speed_kmh, 0, 1e5)
        self.carrier_ghz = check_number("carrier_ghz", carrier_ghz, 1e-3, 1e3)
        self.subcarrier_spacing_khz = check_number(
            "subcarrier_spacing_khz", subcarrier_spacing_khz, 1e-3, 1e5
        )
        self.line_of_sight_db = line_of_sight_db
        rays = [
            (delay, 10 ** (power_db / 10) / _RAYS_PER_TAP)
            for delay, power_db in zip(self.delays_ns, self.powers_db, strict=True)
            for _ in range(_RAYS_PER_TAP)
        ]
        if line_of_sight_db is not None:
            level_db = check_number("line_of_sight_db", line_of_sight_db, -200, 200)
            rays.insert(0, (0.0, 10 ** (level_db / 10)))
        self._ray_delays_ns = torch.tensor([delay for delay, _ in rays], dtype=torch.float64)
        powers = torch.tensor([power for _, power in rays], dtype=torch.float32)
        self._powers = powers / powers.sum()
        doppler_hz = self.speed_kmh / 3.6 * self.carrier_ghz * 1e9 / _SPEED_OF_LIGHT
        self.max_doppler = doppler_hz / (self.subcarrier_spacing_khz * 1e3)
        self._follows_link = size is None
        self.size = 64 if size is None else check_integer("size", size, 1, MAX_SIZE)

    @property
    def max_delay(self) -> int:  # type: ignore[override]
        """The last tap, in samples."""
        return math.ceil(self._delays().max()) + INTERPOLATION_REACH - 1

    @property
    def steady_paths(self) -> int:  # type: ignore[override]
        """1 with a line of sight."""
        return int(self.line_of_sight_db is not None)

    def draw(self, frames: int, generator: torch.Generator) -> Paths:
        shape = (frames, len(self._powers))
        fading = torch.randn(shape, dtype=torch.complex64, generator=generator)
        direction = torch.cos(math.pi * uniform(*shape, generator=generator))
        if self.line_of_sight_db is not None:
            fading[:, 0] = phasor(fading[:, 0].angle())
            # A positive shift lowers the frequency in the paper's sign.
            direction[:, 0] = -LINE_OF_SIGHT_DOPPLER
        gains = fading * self._powers.sqrt()
        return Paths(gains, self._delays().expand(shape), self.max_doppler * direction)

    def tap_powers(self) -> Tensor:
        return tap_weights(self._delays(), self.max_delay).square() @ self._powers

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"max_delay": self.max_delay}

    def fitted_to(self, size: int) -> ProfileChannel:
        if size != self.size and not self._follows_link:
            raise InputError(f"is {self.size}, but the waveform's size is {size}", "size")
        fitted = self if size == self.size else copy.copy(self)
        fitted.size = size
        if fitted.max_delay >= min(size, MAX_DELAY + 1):
            raise InputError(
                f"the echoes span {fitted.max_delay} samples with their interpolation; they must "
                f"fit in the frame of {size} and in {MAX_DELAY} taps",
                self._DELAY_KEY,
            )
        if self.max_doppler > size / 2:
            raise InputError(f"the Doppler shift aliases in a frame of {size}", "speed_kmh")
        return fitted

    def _delays(self) -> Tensor:
        samples_per_ns = 1e-6 * self.size * self.subcarrier_spacing_khz
        return (self._ray_delays_ns * samples_per_ns + (INTERPOLATION_REACH - 1)).float()


class TDLChannel(ProfileChannel):
    """The tapped delay lines TDL-A to TDL-E of 3GPP TR 38.901.

    Args:
        size: N. A link supplies a missing one; outside a link it is 64.
        model: The profile, `A` to `E`.
        speed_kmh: The terminal's speed, in km/h.
        carrier_ghz: The carrier frequency, in GHz.
        subcarrier_spacing_khz: The subcarrier spacing, in kHz.
        delay_spread_ns: The RMS delay spread that the profile is scaled to, in ns.

    >>> round(TDLChannel(speed_kmh=540, carrier_ghz=8).max_doppler, 2)
    0.27
    """

    _DELAY_KEY = "delay_spread_ns"

    def __init__(
        self,
        size: int | None = None,
        model: str = "A",
        speed_kmh: float = 120.0,
        carrier_ghz: float = 4.0,
        subcarrier_spacing_khz: float = 15.0,
        delay_spread_ns: float = 100.0,
    ) -> None:
        self.model = check_choice("model", str(model).upper().removeprefix("TDL"), RAYLEIGH_TAPS)
        self.delay_spread_ns = check_number("delay_spread_ns", delay_spread_ns, 0, 1e6)
        delays, powers_db = zip(*RAYLEIGH_TAPS[self.model], strict=True)
        super().__init__(
            [delay * self.delay_spread_ns for delay in delays],
            powers_db,
            speed_kmh,
            carrier_ghz,
            subcarrier_spacing_khz,
            LINE_OF_SIGHT_DB.get(self.model),
            size,
        )

    def describe(self) -> dict[str, Any]:
        profile = ("delays_ns", "powers_db", "line_of_sight_db")
        return {key: value for key, value in super().describe().items() if key not in profile}


def _per_tap(key: str, values: Sequence[float], low: float, high: float) -> list[float]:
    listed = plain(values)
    if not isinstance(listed, list) or not 1 <= len(listed) <= MAX_PATHS:
        raise InputError(f"must list 1 to {MAX_PATHS} numbers, got {values!r}", key)
    return [check_number(key, value, low, high) for value in listed]
