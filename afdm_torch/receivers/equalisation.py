"""The linear steps that receivers are assembled from."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from afdm_torch.channels.taps import AnyTaps, Taps, has_antennas
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.kernels.fusion.decorator import fused
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.samples import energy, scale
from afdm_torch.phy.waveform import Waveform
from afdm_torch.solvers.mmse import mmse_solve, symbol_errors

# Keep LLRs finite on a dead channel and on a noiseless one.
_MIN_GAIN, _MIN_ERROR = 1e-6, 1e-14


@dataclass(frozen=True)
class Equalised:
    """A biased MMSE estimate in the time domain.

    Args:
        samples: The estimate, `[..., N]`.
        error: Its mean squared error over the prior's variance, for the frame or for each symbol.

    >>> shrunk = Equalised(torch.tensor([0.9 + 0j]), error=torch.tensor([0.1]))
    >>> shrunk.samples / (1 - shrunk.error)
    tensor([1.+0.j])
    """

    samples: Tensor
    error: Tensor


def equalise(
    waveform: Waveform,
    taps: AnyTaps,
    samples: Tensor,
    regulariser: Tensor,
    per_symbol: bool | None = None,
) -> Equalised:
    """Liu et al.'s eq. 29 ahead of the transform. By default only OFDM has an error per symbol."""
    estimate, error = mmse_solve(taps, samples, regulariser)
    if not waveform.spreads_symbols if per_symbol is None else per_symbol:
        error = symbol_errors(taps, regulariser, waveform)
    return Equalised(estimate, error.clamp(_MIN_ERROR, 1 - _MIN_GAIN))


def unbias(waveform: Waveform, equalised: Equalised) -> Gaussian:
    """Demodulate, and undo the shrinkage of MMSE."""
    return _unshrunk(waveform.demodulate(equalised.samples), equalised.error)


@fused
def _unshrunk(symbols: Tensor, error: Tensor) -> Gaussian:
    boost = 1 / (1 - error)
    return Gaussian(scale(symbols, boost), error * boost)


def undo_tx(waveform: Waveform, equalised: Equalised, tx: IQImbalance | None) -> Gaussian:
    """Liu et al.'s eq. 30 in the time domain, then `unbias` with the noise that it adds."""
    if tx is None:
        return unbias(waveform, equalised)
    inverse, samples, error = tx.inverse(), equalised.samples, equalised.error
    if inverse.memory:
        samples = inverse(waveform.add_prefix(samples, inverse.memory))[..., inverse.memory :]
    else:
        samples = inverse(samples)
    mirrored = waveform.mirror(error), waveform.mirror((1 - error) * error)
    return _unshrunk_behind(waveform.demodulate(samples), error, *mirrored, tx, inverse)


@fused
def _unshrunk_behind(
    symbols: Tensor,
    error: Tensor,
    mirrored_error: Tensor,
    mirrored_noise: Tensor,
    tx: IQImbalance,
    inverse: IQImbalance,
) -> Gaussian:
    gain = 1 - error
    variance = _mixed(inverse, gain * error, mirrored_noise)
    if gain.shape[-1] > 1:
        # A symbol and its image are shrunk unequally, so the image does not quite cancel.
        excess = mirrored_error - error
        first = inverse.narrowband()
        variance = variance + energy(first.direct * tx.image[..., :1]) * excess.square()
        gain = gain - (first.image * tx.image[..., :1].conj()).real * excess
    # A faded subcarrier's gain can turn negative beside a strong image.
    boost = 1 / torch.where(gain.abs() < _MIN_GAIN, _MIN_GAIN, gain)
    return Gaussian(scale(symbols, boost), variance * boost.square())


def mix_powers(waveform: Waveform, mixer: IQImbalance, powers: Tensor) -> Tensor:
    """The power on each symbol behind a mixer, from uncorrelated symbols with these powers."""
    return _mixed(mixer, powers, waveform.mirror(powers))


def _mixed(mixer: IQImbalance, powers: Tensor, mirrored: Tensor) -> Tensor:
    direct, image = (energy(taps).sum(-1, keepdim=True) for taps in (mixer.direct, mixer.image))
    return direct * powers + image * mirrored


def without_pilots(frame_format: FrameFormat, taps: AnyTaps, samples: Tensor) -> Tensor:
    """Subtract what the pilots put into the samples."""
    if frame_format.pilots is None:
        return samples
    pilots = frame_format.waveform.modulate(frame_format.pilots.symbols_like(samples))
    return samples - taps(torch.atleast_2d(pilots) if has_antennas(taps) else pilots)


def behind(channel: Taps, tx: IQImbalance | None, waveform: Waveform) -> Taps:
    """The channel with the Tx mixer ahead of it, if there is one."""
    return channel if tx is None else channel.after(tx, waveform)


def noise_floor(noise: Tensor, channel: AnyTaps) -> Tensor:
    """The noise variance, no less than 80 dB under the signal: iterations amplify rounding."""
    return torch.maximum(noise, 1e-8 * channel.power().detach()).clamp_min(1e-18)
