"""Pilots: where they lie, and what a receiver may assume about the channel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from afdm_torch.core.accelerators import resident
from afdm_torch.core.errors import InputError, check_number
from afdm_torch.core.tensors import device_of, real_type
from afdm_torch.phy.samples import energy
from afdm_torch.phy.waveform import Waveform, guarded_doppler_bins

# Times √N. On the paper's channel, it gives vamp the lowest BER for the whole frame's energy.
_SUPERIMPOSED_ENERGY = 6.5


class ChannelStatistics(Protocol):
    """What pilots are laid out for. Any `ChannelModel` has it."""

    max_delay: int
    max_doppler: float

    def tap_powers(self) -> Tensor: ...


@dataclass(frozen=True, eq=False)
class PilotLayout:
    """The pilots of one frame, with the channel statistics that they were sized for.

    Args:
        symbols: The frame with its data zeroed, `[N]`; for several transmit antennas, `[Tx, N]`.
        data_positions: The indices of the symbols that carry data.
        tap_powers: The channel's mean power at each delay, `[L + 1]`.
        max_doppler: Its largest Doppler shift, in subcarrier spacings.
        energy: Of all of an antenna's pilots together, in data symbols.

    >>> from afdm_torch import Link
    >>> Link(pilots=Pilots()).frame_format.pilots.is_superimposed
    False
    """

    symbols: Tensor
    data_positions: Tensor
    tap_powers: Tensor
    max_doppler: float
    energy: float
    is_superimposed: bool = field(init=False)
    """Whether any pilot shares its symbol with data."""

    def __post_init__(self) -> None:
        overlaps = bool(self.symbols[..., self.data_positions].any())
        object.__setattr__(self, "is_superimposed", overlaps)

    def symbols_like(self, like: Tensor) -> Tensor:
        """`symbols` on the device and in the precision of a tensor."""
        return resident(self.symbols, like.device, real_type(like.dtype))

    def check_doppler(self, shifts: Tensor) -> None:
        """Refuse paths that are faster than the guards and the estimator allow for."""
        if (fastest := shifts.abs().max().item()) > self.max_doppler + 1e-4:
            raise InputError(
                f"a path has a Doppler shift of {fastest:g}, but the pilots are laid out for "
                f"max_doppler = {self.max_doppler:g}"
            )


@dataclass(frozen=True)
class Pilots:
    """Guarded pilots in each frame. Receivers then get no CSI, and estimate the channel.

    Args:
        energy_db: The energy of all pilots over that of one data symbol, in dB. By default they get
            that of the symbols that pilots and guards displace, so a frame's energy stays N.

    >>> from afdm_torch import Link
    >>> Link(pilots=Pilots()).frame_format.data_symbols  # of 64
    23
    """

    energy_db: float | None = None

    def __post_init__(self) -> None:
        if self.energy_db is not None:
            check_number("energy_db", self.energy_db, -20, 60)

    def layout(
        self, waveform: Waveform, channel: ChannelStatistics, streams: int = 1
    ) -> PilotLayout:
        """Place the pilots for a channel's delays and Doppler, and for `streams` antennas.

        Each further stream sends the first one's pilots later, by the channel's length.
        """
        bins = guarded_doppler_bins(channel.max_doppler)
        is_pilot, is_data = _pattern(waveform, channel.max_delay, bins)
        shapes = is_pilot.to(torch.complex128)
        if streams > 1:
            shapes, is_data = _for_streams(waveform, channel.max_delay + 1, bins, streams)
        displaced = float((~is_data).sum())
        if not is_data.any():
            raise InputError(
                f"pilots and guards need all {waveform.size} symbols or more, which leaves no data "
                "in the frame; raise waveform.size"
            )
        return self._scaled(shapes, is_data, displaced, channel)

    def _scaled(
        self, shapes: Tensor, is_data: Tensor, usual_energy: float, channel: ChannelStatistics
    ) -> PilotLayout:
        powers = channel.tap_powers()
        if powers.shape != (channel.max_delay + 1,) or not (powers >= 0).all() or not powers.any():
            raise InputError(
                f"{type(channel).__name__}.tap_powers must give each of {channel.max_delay + 1} "
                f"taps a power, got {powers.tolist()}"
            )
        total = usual_energy if self.energy_db is None else 10 ** (self.energy_db / 10)
        symbols = shapes * (total / energy(shapes).sum(-1, keepdim=True)).sqrt()
        return PilotLayout(symbols, is_data.nonzero()[:, 0], powers, channel.max_doppler, total)


@dataclass(frozen=True)
class SuperimposedPilots(Pilots):
    """Pilots on top of the data, with no guards, so that all N symbols carry bits.

    Args:
        energy_db: The energy of all pilots over that of one data symbol, in dB. By default they get
            that of 6.5·√N data symbols.
        pattern: A real or complex value for each symbol, `[N]` or `[Tx, N]`, at any scale. By
            default the pilots are those of the waveform's `pilot_pattern`.

    >>> from afdm_torch import Link
    >>> Link(pilots=SuperimposedPilots()).frame_format.bits_per_frame
    128
    """

    pattern: Sequence[complex] | Sequence[Sequence[complex]] | Tensor | None = None

    def layout(
        self, waveform: Waveform, channel: ChannelStatistics, streams: int = 1
    ) -> PilotLayout:
        """As `Pilots.layout`. Each stream has a pattern of its own."""
        bins = guarded_doppler_bins(channel.max_doppler)
        if self.pattern is not None:
            shapes = _checked_pattern(self.pattern, (streams, waveform.size)[streams == 1 :])
        elif streams > 1:
            shapes, _ = _for_streams(waveform, channel.max_delay + 1, bins, streams)
        else:
            shapes = _pattern(waveform, channel.max_delay, bins, guarded=False)[0].to(
                torch.complex128
            )
        is_data = torch.ones(waveform.size, dtype=torch.bool)
        return self._scaled(shapes, is_data, _SUPERIMPOSED_ENERGY * waveform.size**0.5, channel)


def _checked_pattern(pattern: object, shape: tuple[int, ...]) -> Tensor:
    listed = pattern.tolist() if isinstance(pattern, Tensor) else pattern
    try:
        # YAML has no complex numbers, so they come as text.
        values = torch.from_numpy(np.array(listed, dtype=object).astype(np.complex128))
    except (TypeError, ValueError):
        raise InputError("must list numbers, such as [1, 0, -1j]", "pattern") from None
    if values.shape != shape:
        raise InputError(f"must have the shape {list(shape)}, got {list(values.shape)}", "pattern")
    if not values.isfinite().all() or not values.any(-1).all():
        raise InputError("must be finite, and give each antenna a pilot", "pattern")
    return values


def _pattern(
    waveform: Waveform, max_delay: int, doppler_bins: int, guarded: bool = True
) -> tuple[Tensor, Tensor]:
    """Which symbols are pilots, and which are data."""
    pilots, reserved = waveform.pilot_pattern(max_delay, doppler_bins)
    name = f"{type(waveform).__name__}.pilot_pattern"
    is_pilot, is_data = torch.zeros(2, waveform.size, dtype=torch.bool)
    try:
        is_pilot[pilots], is_data[:], is_data[reserved] = True, True, False
    except IndexError as error:
        raise InputError(f"{name} must return positions in the frame: {error}") from None
    if not is_pilot.any() or (guarded and (is_pilot & is_data).any()):
        raise InputError(
            f"{name} must return some pilots, and list them again with their guards; "
            f"of {is_pilot.sum()} pilots, {(is_pilot & is_data).sum()} lie on data"
        )
    return is_pilot, is_data


@torch.no_grad()
def _for_streams(
    waveform: Waveform, taps: int, doppler_bins: int, streams: int
) -> tuple[Tensor, Tensor]:
    """Each stream's pilots, `[streams, N]`, and which symbols are data in all of them."""

    def delayed(mask: Tensor) -> Tensor:
        samples = waveform.modulate(mask.to(device_of(waveform), torch.complex128))
        later = torch.stack([samples.roll(taps * stream) for stream in range(streams)])
        return waveform.demodulate(later).cpu()

    # Where a delay moves a symbol whole, as in AFDM and OTFS, the guards move with it.
    is_pilot, is_data = _pattern(waveform, taps - 1, doppler_bins)
    is_moved = energy(delayed(is_pilot)) > 0.99
    if is_moved.any(0).sum() == streams * is_pilot.sum():
        is_data = (energy(delayed(~is_data)) < 0.5).all(0) & ~is_moved.any(0)
    else:
        is_pilot, is_data = _pattern(waveform, streams * taps - 1, doppler_bins)
    return delayed(is_pilot) * ~is_data, is_data
