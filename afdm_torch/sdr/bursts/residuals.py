"""What is left of known symbols once a channel and a pair of cheap radios are fitted to them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from afdm_torch.sdr.bursts.pulse import ROLLOFF

# Symbols over which an oscillator's phase and a receiver's gain count as still.
_BLOCK = 16
_ENTRIES_PER_CHUNK, _TINY = 2**19, 1e-250
# Of a radio's distortion, the fit leaves about this much: of the signal, for the filters' tails
# and the transmitter's converter; of the images that it found; and of the rest that it found.
_FLOOR, _OF_IMAGES, _OF_REST = 5e-4, 0.05, 1.0
_DEVIATIONS, _TOLERANCE = 5.0, 1.15


class Residuals(NamedTuple):
    """One value for each stretch. Powers are per symbol, and allow for what a fit absorbs."""

    level: np.ndarray
    """The channel's power gain."""
    dc: np.ndarray
    linear: np.ndarray
    """What the channel and the mixers leave."""
    noise: np.ndarray
    """What is left once DC, carrier leak, amplifiers and phase noise are fitted too."""
    distortion: np.ndarray
    """How much of `noise` those flaws may account for."""
    from_gain: np.ndarray
    """How much of `noise` a moving gain explains."""
    freedom: np.ndarray
    """How many independent values `noise` rests on."""


def margin(*counts: float) -> float:
    """The ratio beyond which two powers differ, given how many values each rests on."""
    return _TOLERANCE * math.exp(_DEVIATIONS * math.sqrt(sum(1 / count for count in counts)))


def fit_stretches(
    sent: np.ndarray, received: np.ndarray, taps: int, offset: float, doppler: float
) -> Residuals:
    """Fit each row of `received` to that of `sent`. Frequencies are in cycles per symbol."""
    length = sent.shape[1] - taps + 1
    terms = max(1, min(2 + math.ceil(math.pi * doppler * length), length // (2 * taps)))
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, length), terms - 1).T
    basis /= np.sqrt(np.mean(basis**2, 1, keepdims=True))
    turn = np.exp(-2j * np.pi * offset * np.arange(length))
    step = max(1, _ENTRIES_PER_CHUNK // (length * taps * terms))
    parts = [
        _fit(sent[row : row + step], received[row : row + step, taps - 1 :], basis, turn)
        for row in range(0, len(sent), step)
    ]
    level, dc, linear, noise, distortion, *rest = map(np.concatenate, zip(*parts, strict=True))
    # In some stretches the fit finds little of a flaw that all of them have.
    return Residuals(level, dc, linear, noise, distortion.clip(np.median(distortion)), *rest)


def _fit(sent: np.ndarray, received: np.ndarray, basis: np.ndarray, turn: np.ndarray) -> Residuals:
    """The taps are Σ c[q, l]·basis[q, n], and `turn` undoes the carrier offset."""
    count, length = received.shape
    still = received * turn
    echoes = (basis[:, None] * sliding_window_view(sent, length, 1)[:, None]).reshape(
        count, -1, length
    )
    size = echoes.shape[1]

    def fitted(*others: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coefficients, the error and its power."""
        rows = [np.broadcast_to(one, still.shape)[:, None] for one in others]
        columns = np.concatenate([echoes, *rows], 1)
        gram = (adjoint := columns.conj()) @ columns.mT
        # Without an offset, images resemble each other and the echoes, which then go first.
        ridge = np.repeat([1e-7, 1e-3], [size, len(others)])
        gram += np.eye(len(ridge)) * (ridge * gram.real + _TINY)
        weights = np.linalg.solve(gram, adjoint @ still[..., None])
        error = still - (weights.mT @ columns)[:, 0]
        return weights[..., 0], error, _energy(error) / (length - len(ridge))

    def through_channel(symbols: np.ndarray) -> np.ndarray:
        response = weights[:, :size].reshape(count, len(basis), -1)
        return (response @ sliding_window_view(symbols, length, 1) * basis).sum(1)

    weights, error, plain = fitted()
    level = _energy(weights)
    for _ in range(2):  # The images pass through the channel, which they also blur.
        direct, tx_image = through_channel(sent), through_channel(sent.conj())
        rx_image = direct.conj() * turn**2
        images = [np.roll(one, lag, 1) for lag in (0, -1, 1) for one in (tx_image, rx_image)]
        images.append(tx_image.conj() * turn**2)
        weights, error, linear = fitted(*images)
    clean = still - error
    mixed = sent + weights[:, size, None] * sent.conj()
    flaws = [turn, np.ones(length), clean * np.abs(clean) ** 2]
    flaws += [through_channel(_compressed(mixed, order)) for order in (1, 2)]
    weights, error, _ = fitted(*images, *flaws)
    dc = weights[:, -len(flaws)] + weights[:, 1 - len(flaws)] * turn.conj().mean()

    starts = np.arange(0, length - _BLOCK // 2, _BLOCK)
    along = np.add.reduceat(clean.conj() * error, starts, 1)
    along /= np.sqrt(np.add.reduceat(np.abs(clean) ** 2, starts, 1)) + _TINY
    freedom = length - size - len(images) - len(flaws) - len(starts) / 2
    noise = (_energy(error) - _energy(along.imag)) / freedom
    explained = _OF_IMAGES * (plain - linear).clip(0) + _OF_REST * (linear - noise).clip(0)
    from_gain = (_energy(along.real) - noise * len(starts) / 2) / freedom
    return Residuals(
        level, dc, linear, noise, _FLOOR * level + explained, from_gain, np.full(count, freedom)
    )


def _compressed(symbols: np.ndarray, order: int) -> np.ndarray:
    """s·|s|^order of the pulse-shaped signal s, on which an amplifier acts, filtered again."""
    frequencies = np.abs(np.fft.fftfreq(2 * symbols.shape[1], 0.5))
    pulse = np.cos(np.pi / 2 * np.clip((frequencies - 0.5) / ROLLOFF + 0.5, 0, 1))
    shaped = np.fft.ifft(np.tile(np.fft.fft(symbols), 2) * pulse)
    return np.fft.ifft(np.fft.fft(shaped * np.abs(shaped) ** order) * pulse)[:, ::2]


def _energy(values: np.ndarray) -> np.ndarray:
    return np.vecdot(values, values).real
