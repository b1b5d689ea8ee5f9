"""Finding a carrier that sweeps: it is a spectral line once its chirp is taken out."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from afdm_torch.core.accelerators import counting, frames_per_chunk
from afdm_torch.phy.samples import energy, mean_energy, phasor

# Rates are 4/N² apart, which loses 1 dB at most. At N = 256 they reach the whole band in a frame.
_RATES_EACH_WAY = 64
_CACHED_SAMPLES = 2**16
# A peak must be this many times the mean power of a bin, and the steady spectrum's peak.
_OVER_MEAN, _OVER_STEADY = 13.0, 1.3


def chirp(rates: Tensor, size: int) -> Tensor:
    """e^(jπ·rate·n²), with n counted from the frame's middle, for rates `[..., 1]`."""
    time = torch.arange(size, dtype=rates.dtype, device=rates.device) - (size - 1) / 2
    return phasor(math.pi * rates * time.square())


def strongest_sweep(samples: Tensor) -> Tensor:
    """Its rate in cycles per sample², `[..., 1]`; 0 unless it stands out beyond any steady line."""
    size = samples.shape[-1]
    reach = min(_RATES_EACH_WAY, size // 4)
    rates = (counting(2 * reach + 1, samples) - reach) * (4 / size**2)
    bank = pad(chirp(-rates[:, None], size), (0, size))
    padded = pad(samples, (0, size)).reshape(-1, 1, 2 * size)
    step = frames_per_chunk(bank, bank.numel(), _CACHED_SAMPLES)
    chunks = padded.split(step) if step else [padded]
    spectra = (torch.fft.fft(some * bank).flatten(0, 1) for some in chunks)
    peaks = torch.cat([energy(some).amax(-1) for some in spectra]).view(*samples.shape[:-1], -1)
    peak, place = peaks.max(-1, keepdim=True)
    steady = peaks[..., reach, None]
    needed = torch.maximum(_OVER_MEAN * size * mean_energy(samples), _OVER_STEADY * steady)
    return rates[place] * (peak > needed)
