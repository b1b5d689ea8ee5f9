"""The chirp rates of AFDM that best explain a few frames."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from afdm_torch.channels.taps import Taps
from afdm_torch.io.frames.trial import Trial
from afdm_torch.phy.samples import energy, phasor
from afdm_torch.phy.waveforms import AFDM

_LONGEST_SEARCH = 2**20
_MOST_C1_STEPS = 32
_REFINEMENTS = 3


def likely_chirp_rates(trial: Trial, stated: AFDM) -> Iterator[tuple[float, float]]:
    """Pairs of c1 and c2: with another c2, with another c1, and with both changed."""
    size, c1, c2 = stated.size, float(stated.c1), float(stated.c2)
    matched = Taps.from_response(trial.response, stated).adjoint(trial.arrived)

    def by_symbol(rate: float) -> Tensor:
        return (AFDM(size, rate, 0).demodulate(matched) * trial.symbols.conj()).sum(0)

    yield c1, _refined_c2(trial, c1, _strongest_chirp(by_symbol(c1)))
    by_sample = (matched * AFDM(size, 0, c2).modulate(trial.symbols).conj()).sum(0)
    # Whatever c2 is, the right c1 makes the frames agree on each symbol's phase.
    usual = [step / (2 * size) for step in range(-_MOST_C1_STEPS, _MOST_C1_STEPS + 1)]
    agreeing = max(sorted(usual, key=abs), key=lambda rate: float(energy(by_symbol(rate)).sum()))
    for rate in (agreeing, _strongest_chirp(by_sample)):
        # Less than a turn over the frame could as well be the oscillator's.
        if abs(math.remainder(rate - c1, 1)) * size**2 > 1:
            yield rate, c2
            yield rate, _refined_c2(trial, rate, _strongest_chirp(by_symbol(rate)))


def _strongest_chirp(values: Tensor) -> float:
    """The c that best matches `values[n]` with e^(j2πcn²): a tone, over the times n²."""
    size = len(values)
    squares = torch.arange(size).square()
    # Long frames are searched in coarser steps, and then closely around 0, where c2 usually is.
    length = min(8 * size**2, _LONGEST_SEARCH // (2 * size) * 2 * size)
    spectrum = torch.fft.fft(values.new_zeros(length).index_add(0, squares % length, values))
    peak = math.remainder(int(spectrum.abs().argmax()) / length, 1)
    near = torch.linspace(-1, 1, 33, dtype=torch.float64) / size**2
    rates = torch.cat([peak + near / 8, 2 * near])
    match = phasor(-2 * math.pi * rates[:, None] * squares) @ values
    return _rounded(float(rates[match.abs().argmax()]), size)


def _refined_c2(trial: Trial, c1: float, c2: float) -> float:
    """Gauss–Newton steps, beside a free gain for each frame."""
    size = trial.waveform.size
    rate_of_turn = 2j * math.pi * torch.arange(size, dtype=torch.float64).square()
    for _ in range(_REFINEMENTS):
        guess = replace(trial, waveform=AFDM(size, c1, c2))
        signal = guess.expected
        slope = replace(
            guess, symbols=trial.symbols * rate_of_turn, tx=None, hardware=None
        ).expected
        power = energy(signal).sum(-1, keepdim=True).clamp_min(1e-300)
        slope = slope - signal * (signal.conj() * slope).sum(-1, keepdim=True) / power
        slope = slope * (signal.conj() * trial.arrived).sum(-1, keepdim=True) / power
        step = (slope.conj() * trial.arrived).real.sum() / energy(slope).sum().clamp_min(1e-300)
        c2 = math.remainder(c2 + float(step), 1)
    return _rounded(c2, size)


def _rounded(rate: float, size: int) -> float:
    """To the digits that move the last symbol by a degree or so."""
    return round(rate, math.ceil(math.log10(300 * size**2))) + 0.0
