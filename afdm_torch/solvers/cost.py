"""The real operations of the banded solve."""

from __future__ import annotations

from torch import Tensor

from afdm_torch.channels.taps import AnyTaps, MixedTaps, has_antennas
from afdm_torch.solvers.ordering import Band


def solve_flops(taps: AnyTaps, result: tuple[Tensor, Tensor]) -> float:
    """HᴴH, Hᴴr, LDLᴴ, two substitutions, and Takahashi's recursion for the error."""
    band, multiply_add = _sizes(taps)
    vectors = band.receivers * band.taps + 2 * band.half_width
    return result[0].numel() * (multiply_add * _factorisation(band) + 8 * vectors)


def symbol_error_flops(taps: AnyTaps, result: Tensor) -> float:
    """One factorisation, and two substitutions for each symbol, or each of its real axes."""
    band, multiply_add = _sizes(taps)
    probes = band.unknowns * 2 * band.half_width
    return result.numel() * multiply_add * (_factorisation(band) + probes)


def _sizes(taps: AnyTaps) -> tuple[Band, int]:
    """With the operations of a multiply-add of two entries: with an image, real 2×2 blocks."""
    is_mixed = isinstance(taps, MixedTaps)
    channel = taps.channel if isinstance(taps, MixedTaps) else taps
    band = Band(*(1, 1, *channel.direct.shape[-2 - 2 * has_antennas(taps) :])[-4:])
    return band, 16 if is_mixed or channel.image is not None else 8


def _factorisation(band: Band) -> float:
    """The multiply-adds for each unknown."""
    width, reach = band.half_width, band.streams * band.taps
    gram = band.receivers * band.taps * (reach + 1) / 2
    return gram + width * (width + 3) / 2 + width * (width + 1)
