"""Why copies of the burst are missing from a recording, in words for people."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from afdm_torch.io.formats.recording import Recording
from afdm_torch.sdr.bursts.burst import Burst, payload_seeds
from afdm_torch.sdr.bursts.layout import CHIRP
from afdm_torch.sdr.bursts.stream import Stream, as_recording
from afdm_torch.sdr.bursts.synchronisation import Failure, Fault, Synchroniser, Timing

_LISTED_GAPS = 3
# Window lengths in chirps. Together they reach from about 0.4 to 12 times the assumed rate.
_SCALES = (1, 4)
_TONES_PER_SCALE, _LAGS_PER_WINDOW, _WINDOWS_AROUND = 3, 8, 4
_LOWEST_BIN, _CLEAR_TONE = 6, 30.0
_FEWEST_SAMPLES_PER_SYMBOL = 0.9
_RATE_ERRORS = np.linspace(-0.005, 0.005, 21)
_ROUGH_RATE, _FINE_RATE = 0.01, 0.001


class _Tone(NamedTuple):
    strength: float
    slope: float
    """In cycles per sample squared."""
    samples: np.ndarray


def about_gaps(failures: list[Failure]) -> str | None:
    """Where copies break off."""
    gaps = [one for one in failures if one.fault in (Fault.LOST, Fault.JUMP)]
    if not gaps:
        return None
    places = []
    for gap in gaps[:_LISTED_GAPS]:
        what = "the burst breaks off"
        if gap.fault is Fault.JUMP:
            count = max(1, round(abs(gap.jump)))
            what = f"about {count} {'missing' if gap.jump < 0 else 'too many'}"
        places.append(f"{what} between samples {gap.first:,} and {gap.last:,}")
    copies = "1 copy is" if len(gaps) == 1 else f"{len(gaps):,} copies are"
    return (
        f"dropped samples: {copies} left out ({'; '.join(places)}). A radio overflowed or ran "
        "dry; lower the sample rate, or record to a faster disk"
    )


def about_absence(
    burst: Burst, recording: Recording, failures: list[Failure], rate: float, max_offset: float
) -> str:
    """Why a recording that is read rightly holds no whole copy."""
    faults, lasts = {one.fault for one in failures}, recording.samples / rate
    duration = burst.layout.length / burst.symbol_rate
    if gaps := about_gaps(failures):
        return f"no whole copy, because of {gaps}"
    if Fault.FOREIGN in faults:
        return (
            "a preamble is there, but not this burst's markers: it is another burst, or the "
            f"carrier offset is beyond max_offset={max_offset:g} Hz. For a payload, both ends need "
            "the same frames, waveform, modulation, code and channel"
        )
    if Fault.CUT in faults or lasts < duration:
        return (
            f"no whole copy: the recording lasts {lasts * 1e3:.4g} ms and cuts the burst of "
            f"{duration * 1e3:.4g} ms short; loop the burst, and record at least twice that"
        )
    return (
        f"no burst in {recording.samples:,} samples ({lasts:.3g} s); check that the transmitter "
        "was playing, and the frequency, the gains and the file's format"
    )


def about_misreading(
    burst: Burst, recording: Recording, swap_iq: bool, rate: float, max_offset: float
) -> str | None:
    """What to change, if the burst appears at another rate or with I and Q swapped.

    A chirp times its delayed conjugate is a tone. The tone's frequency gives the chirp's slope, and
    so the rate; swapping I and Q turns its sign. `max_offset` is in cycles per symbol.
    """
    spacing = rate / burst.symbol_rate
    if (rough := _reading(Stream(recording, swap_iq), burst, spacing, max_offset)) is None:
        return None
    found, is_swapped = rough
    # Echoes blur the chirp's slope, but the markers of a whole copy give the rate to a few ppm.
    seeds = payload_seeds(burst)
    results = Synchroniser(burst.layout, found, max_offset, burst.max_doppler, seeds).search(
        Stream(recording, swap_iq != is_swapped)
    )
    timing = next((one for one in results if isinstance(one, Timing)), None)
    found, resolution = (timing.spacing, _FINE_RATE) if timing else (found, _ROUGH_RATE)
    faults = []
    if is_swapped:
        setting = "false" if swap_iq else "true"
        faults.append(f"I and Q are swapped, or the spectrum is mirrored; pass swap_iq={setting}")
    if abs(found / spacing - 1) > resolution:
        faults.append(
            f"wrong sample rate: the burst appears at about {found * burst.symbol_rate / 1e6:.4g} "
            f"MS/s, not {rate / 1e6:g}; pass the recording's exact rate as sample_rate, and check "
            f"that the burst was played at {burst.sample_rate / 1e6:g} MS/s"
        )
    return ". Also, ".join(faults) or None


def _reading(
    stream: Stream, burst: Burst, spacing: float, max_offset: float
) -> tuple[float, bool] | None:
    """The spacing, and any swap, under which a strong chirp leads to the first marker."""
    for tone in _tones(stream, spacing):
        guess, is_swapped = 1 / math.sqrt(CHIRP * abs(tone.slope)), tone.slope < 0
        if guess < _FEWEST_SAMPLES_PER_SYMBOL:
            continue
        piece, trials = as_recording(tone.samples), []
        for trial in guess * (1 + _RATE_ERRORS):
            synchroniser = Synchroniser(burst.layout, trial, max_offset, 0, payload_seeds(burst))
            matches = synchroniser.detector.search(Stream(piece, is_swapped))
            trials += [(match, trial, synchroniser) for match in matches]
        if trials:
            match, trial, synchroniser = max(trials, key=lambda one: one[0].score)
            if synchroniser.has_first_marker(Stream(piece, is_swapped), match):
                return float(trial), is_swapped
    return None


def _tones(stream: Stream, spacing: float) -> list[_Tone]:
    """The strongest tones of each scale, with the samples around them."""
    import scipy.fft

    shortest = scipy.fft.next_fast_len(round(CHIRP * spacing))
    longest = shortest * max(_SCALES)
    kept: dict[int, list[_Tone]] = {shortest * scale: [] for scale in _SCALES}
    for start in range(0, stream.length, 4 * longest):
        stream.release(start - _WINDOWS_AROUND * longest)
        block = stream.centred(start, start + 5 * longest)
        block /= np.abs(block.view(np.float32)).max() or 1
        for width, tones in kept.items():
            strength, slope, place = _strongest_tone(block, width)
            if strength > _CLEAR_TONE:
                reach = _WINDOWS_AROUND * width
                samples = stream.take(start + place - reach, start + place + width + reach)
                tones.append(_Tone(strength, slope, samples))
                tones.sort(key=lambda tone: -tone.strength)
                del tones[_TONES_PER_SCALE:]
    return sorted(
        (tone for tones in kept.values() for tone in tones), key=lambda one: -one.strength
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
