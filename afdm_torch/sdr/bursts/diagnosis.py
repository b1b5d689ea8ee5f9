"""Looking for the burst at another sample rate, or with I and Q swapped.

A chirp times its delayed conjugate is a tone. The tone's frequency gives the chirp's slope, and so
the rate; swapping I and Q turns its sign.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from afdm_torch.io.formats.recording import Recording
from afdm_torch.sdr.bursts.burst import Burst
from afdm_torch.sdr.bursts.layout import CHIRP
from afdm_torch.sdr.bursts.stream import Stream, as_recording
from afdm_torch.sdr.bursts.synchronisation import CERTAIN, Synchroniser, Timing

# Window lengths in chirps. Together they reach from about 0.4 to 12 times the assumed rate.
_SCALES = (1, 4)
_CLUES_PER_SCALE, _LAGS_PER_WINDOW, _WINDOWS_AROUND = 3, 8, 4
_LOWEST_BIN, _CLEAR_TONE = 6, 30.0
_FEWEST_SAMPLES_PER_SYMBOL = 0.9
_RATE_ERRORS = np.linspace(-0.005, 0.005, 21)
_ROUGH_RATE, _FINE_RATE = 0.01, 0.001


class Mistake(NamedTuple):
    """How a recording must be read for the burst to appear."""

    spacing: float | None
    """Samples per symbol, if they are not the assumed ones."""
    is_swapped: bool


class _Clue(NamedTuple):
    strength: float
    slope: float
    """In cycles per sample squared."""
    samples: np.ndarray


def find_mistake(
    recording: Recording, swap_iq: bool, burst: Burst, spacing: float, max_offset: float
) -> Mistake | None:
    """What is wrong with reading a recording so, if the burst appears under another reading."""
    if (rough := _reading(Stream(recording, swap_iq), burst, spacing, max_offset)) is None:
        return None
    found, is_swapped = rough
    # Echoes blur the chirp's slope, but the markers of a whole copy give the rate to a few ppm.
    results = Synchroniser(burst.layout, found, max_offset, burst.max_doppler).search(
        Stream(recording, swap_iq != is_swapped)
    )
    timing = next((one for one in results if isinstance(one, Timing)), None)
    found, resolution = (timing.spacing, _FINE_RATE) if timing else (found, _ROUGH_RATE)
    is_wrong = abs(found / spacing - 1) > resolution
    return Mistake(found if is_wrong else None, is_swapped) if is_wrong or is_swapped else None


def _reading(
    stream: Stream, burst: Burst, spacing: float, max_offset: float
) -> tuple[float, bool] | None:
    """The spacing, and any swap, under which a strong chirp leads to the first marker."""
    for clue in _clues(stream, spacing):
        guess, is_swapped = 1 / math.sqrt(CHIRP * abs(clue.slope)), clue.slope < 0
        if guess < _FEWEST_SAMPLES_PER_SYMBOL:
            continue
        piece, trials = as_recording(clue.samples), []
        for trial in guess * (1 + _RATE_ERRORS):
            synchroniser = Synchroniser(burst.layout, trial, max_offset, 0)
            matches = synchroniser.detector.search(Stream(piece, is_swapped))
            trials += [(match, trial, synchroniser) for match in matches]
        if trials:
            match, trial, synchroniser = max(trials, key=lambda one: one[0].score)
            if synchroniser.first_marker(Stream(piece, is_swapped), match).strength > CERTAIN:
                return float(trial), is_swapped
    return None


def _clues(stream: Stream, spacing: float) -> list[_Clue]:
    """The strongest tones of each scale, with the samples around them."""
    import scipy.fft

    shortest = scipy.fft.next_fast_len(round(CHIRP * spacing))
    longest = shortest * max(_SCALES)
    kept: dict[int, list[_Clue]] = {shortest * scale: [] for scale in _SCALES}
    for start in range(0, stream.length, 4 * longest):
        stream.release(start - _WINDOWS_AROUND * longest)
        block = stream.centred(start, start + 5 * longest)
        block /= np.abs(block.view(np.float32)).max() or 1
        for width, clues in kept.items():
            strength, slope, place = _strongest_tone(block, width)
            if strength > max(
                _CLEAR_TONE, clues[-1].strength if clues[_CLUES_PER_SCALE - 1 :] else 0
            ):
                reach = _WINDOWS_AROUND * width
                samples = stream.take(start + place - reach, start + place + width + reach)
                clues.append(_Clue(strength, slope, samples))
                clues.sort(key=lambda clue: -clue.strength)
                del clues[_CLUES_PER_SCALE:]
    return sorted(
        (clue for clues in kept.values() for clue in clues), key=lambda one: -one.strength
    )


def _strongest_tone(block: np.ndarray, width: int) -> tuple[float, float, int]:
    """Its power over the mean, the slope that it stands for, and its window's first sample."""
    import scipy.fft
    import scipy.signal

    lag, hop = width // _LAGS_PER_WINDOW, width // 2
    windows = sliding_window_view(block[lag:] * block[:-lag].conj(), width)[::hop]
    power = np.abs(scipy.fft.fft(windows)) ** 2
    # Any steady tone gives a product at 0 Hz.
    power[:, :_LOWEST_BIN] = power[:, 1 - _LOWEST_BIN :] = 0
    power /= power.mean(-1, keepdims=True) + 1e-12
    row, peak = np.unravel_index(power.argmax(), power.shape)
    if power[row, peak] < _CLEAR_TONE:
        return 0.0, 0.0, 0
    frequencies = (peak + np.linspace(-1, 1, 65)) / width
    zoomed = scipy.signal.zoom_fft(windows[row], frequencies[[0, -1]], 65, fs=1, endpoint=True)
    frequency = (frequencies[np.abs(zoomed).argmax()] + 0.5) % 1 - 0.5
    return float(power[row, peak]), float(frequency / lag), int(row * hop)
