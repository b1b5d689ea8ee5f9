"""Embedded pilots: where they lie, and what a receiver may assume about the channel."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from afdm_torch.core.errors import InputError, check_number
from afdm_torch.phy.waveform import Waveform, guarded_doppler_bins


class ChannelStatistics(Protocol):
    """What pilots are laid out for. Any `ChannelModel` has it."""

    max_delay: int
    max_doppler: float

    def tap_powers(self) -> Tensor: ...


@dataclass(frozen=True, eq=False)
class PilotLayout:
    """The pilots of one frame, with the channel statistics that they were sized for."""

    symbols: Tensor
    """The frame with its data zeroed, `[N]`."""
    data_positions: Tensor
    tap_powers: Tensor
    max_doppler: float
    energy: float
    """Of all pilots together, in data symbols."""

    def check_doppler(self, shifts: Tensor) -> None:
        """Refuse paths that are faster than the guards and the estimator allow for."""
        if (fastest := shifts.abs().max().item()) > self.max_doppler + 1e-4:
            raise InputError(
                f"a path has a Doppler shift of {fastest:g}, but the pilots are laid out for "
                f"max_doppler = {self.max_doppler:g}"
            )


@dataclass(frozen=True)
class Pilots:
    """Send guarded pilots in each frame, and tell no receiver the channel.

    `energy_db` is the energy of all pilots over that of one data symbol. By default they get
    the energy of the symbols that pilots and guards displace, so a frame's energy stays N.
    """

    energy_db: float | None = None

    def __post_init__(self) -> None:
        if self.energy_db is not None:
            check_number("energy_db", self.energy_db, -20, 60)

    def layout(self, waveform: Waveform, channel: ChannelStatistics) -> PilotLayout:
        pilots, reserved = waveform.pilot_pattern(
            channel.max_delay, guarded_doppler_bins(channel.max_doppler)
        )
        name = f"{type(waveform).__name__}.pilot_pattern"
        is_pilot, is_data = torch.zeros(2, waveform.size, dtype=torch.bool)
        try:
            is_pilot[pilots], is_data[:], is_data[reserved] = True, True, False
        except IndexError as error:
            raise InputError(f"{name} must return positions in the frame: {error}") from None
        if not is_pilot.any() or (is_pilot & is_data).any():
            raise InputError(
                f"{name} must return some pilots, and list them again with their guards; "
                f"of {is_pilot.sum()} pilots, {(is_pilot & is_data).sum()} lie on data"
            )
        powers = channel.tap_powers()
        if powers.shape != (channel.max_delay + 1,) or not (powers >= 0).all() or not powers.any():
            raise InputError(
                f"{type(channel).__name__}.tap_powers must give each of {channel.max_delay + 1} "
                f"taps a power, got {powers.tolist()}"
            )
        if not is_data.any():
            raise InputError(
                f"pilots and guards need {len(reserved)} symbols, which leaves no data in a frame "
                f"of {waveform.size}; raise waveform.size"
            )
        displaced = float((~is_data).sum())
        energy = displaced if self.energy_db is None else 10 ** (self.energy_db / 10)
        symbols = torch.zeros(waveform.size, dtype=torch.complex128)
        symbols[is_pilot] = (energy / int(is_pilot.sum())) ** 0.5
        return PilotLayout(symbols, is_data.nonzero()[:, 0], powers, channel.max_doppler, energy)
