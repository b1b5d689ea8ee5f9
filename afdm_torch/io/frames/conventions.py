"""The conventions in which scripts differ from a file of frames, each as a change to a trial."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from afdm_torch.channels.models import Paths
from afdm_torch.channels.taps import Taps
from afdm_torch.io.frames.chirp_search import likely_chirp_rates
from afdm_torch.io.frames.labellings import other_labellings
from afdm_torch.io.frames.matrices import response_of
from afdm_torch.io.frames.trial import Trial
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.samples import phasor
from afdm_torch.phy.waveform import Waveform
from afdm_torch.phy.waveforms import AFDM, OCDM, OFDM, OTFS

Alternatives = Iterator[tuple[str, Trial]]
"""Each completes the sentence "the samples fit if …". The simplest come first."""
Convention = Callable[[Trial], Alternatives]

_LONGEST_PREFIX = 32


def conventions(frame_format: FrameFormat, bits: Tensor | None) -> list[Convention]:
    """Every kind of difference. Without `bits`, the file has no labels to differ in."""
    labels = [] if bits is None else [partial(_labels, bits, frame_format)]
    return [_conjugates, *labels, _doppler, _delays, _domains, _waveforms, _chirp_rates]


def scales(trial: Trial) -> Alternatives:
    """The two ways to make the gain 1: the stated noise is the signal's, or the samples'."""
    gain, channel = trial.gain, trial.channel
    yield f"they are divided by {gain:.3g}", replace(trial, samples=trial.samples / gain)
    scaled = (
        replace(channel, gains=channel.gains * gain)
        if isinstance(channel, Paths)
        else channel * gain
    )
    yield f"the channel is multiplied by {gain:.3g}", replace(trial, channel=scaled)


def _labels(bits: Tensor, frame_format: FrameFormat, trial: Trial) -> Alternatives:
    for words, symbols in other_labellings(bits, frame_format):
        yield f"{words} (give sent_symbols in place of bits)", replace(trial, symbols=symbols)


def _conjugates(trial: Trial) -> Alternatives:
    hint, samples = "(MATLAB's ' conjugates, and .' does not)", trial.samples.conj_physical()
    yield f"they are conjugated {hint}", replace(trial, samples=samples)
    channel, name = trial.channel, "the channel"
    if isinstance(channel, Paths):
        channel, name = replace(channel, gains=channel.gains.conj_physical()), "path_gains"
    else:
        channel = channel.conj_physical()
    yield f"{name} is conjugated {hint}", replace(trial, channel=channel)
    yield f"they and {name} are conjugated {hint}", replace(trial, samples=samples, channel=channel)


def _doppler(trial: Trial) -> Alternatives:
    paths, size = trial.channel, trial.waveform.size
    if not isinstance(paths, Paths) or not paths.doppler.any():
        return
    prefix = trial.samples.shape[1] - size
    starts = dict.fromkeys([0, prefix, *range(min(size // 2, _LONGEST_PREFIX) + 1), size // 4])
    factors = {1: "", -1: "path_doppler has the other sign"}
    if paths.doppler.abs().max() <= 0.5:
        factors[size] = "path_doppler is multiplied by N"
        factors[-size] = "path_doppler is multiplied by −N"
    for start, lag, factor in itertools.product(starts, (0, 1), factors):
        words, doppler = [factors[factor]], paths.doppler * factor
        if start or lag:
            origin = f"{start} − delay" if start and lag else str(start or "−delay")
            time = "n" + f" + {start}" * bool(start) + " − delay" * lag
            words.append(
                f"the Doppler phase runs with {time}, not n (multiply path_gains by "
                f"exp(−j2π·path_doppler·({origin})/N))"
            )
        turn = phasor(-2 * math.pi * doppler * (start - lag * paths.delays) / size)
        if any(words):
            changed = Paths(paths.gains * turn, paths.delays, doppler)
            yield " and ".join(filter(None, words)), replace(trial, channel=changed)


def _delays(trial: Trial) -> Alternatives:
    if isinstance(paths := trial.channel, Paths) and paths.delays.min() > 0:
        earlier = replace(paths, delays=paths.delays - 1)
        yield "path_delays count from 1 (subtract 1)", replace(trial, channel=earlier)


def _domains(trial: Trial) -> Alternatives:
    waveform, size = trial.waveform, trial.waveform.size
    readings = [("", trial)]
    if trial.samples.shape[1] == size:
        in_time = replace(trial, samples=waveform.modulate(trial.samples))
        readings.append(("they are demodulated already (name them received_symbols)", in_time))
        yield readings[-1]
    # A matrix that is misread takes most delays.
    if isinstance(trial.channel, Paths) or trial.taps <= size // 2:
        return
    matrix = Taps.from_response(trial.response, waveform).matrix()
    for words, response in (
        ("the channel's matrix is transposed", response_of(matrix.mT, waveform)),
        (
            "the channel acts on symbols (name it effective_channel)",
            response_of(matrix, waveform, on_symbols=True),
        ),
    ):
        for first, reading in readings:
            changed = replace(reading, channel=response, taps=response.shape[1])
            yield " and ".join(filter(None, (first, words))), changed


def _waveforms(trial: Trial) -> Alternatives:
    size, symbols = trial.waveform.size, trial.symbols
    divisors = [count for count in range(2, size) if size % count == 0]
    others: list[Waveform] = [AFDM(size), OFDM(size), OCDM(size)]
    others += [OTFS(size, count) for count in divisors]
    for waveform in [trial.waveform, *others]:
        stated = trial.waveform.describe()
        changes = [
            f"{'waveform' if key == 'name' else key} = {value}"
            for key, value in waveform.describe().items()
            if stated.get(key) != value
        ]
        orders = {"": symbols}
        if isinstance(waveform, OTFS):
            words = "the grid is sent with the Doppler index running fastest (transpose it)"
            orders[words] = symbols.unflatten(-1, (waveform.delay_bins, -1)).mT.flatten(-2)
        elif isinstance(waveform, OFDM):
            words = "the symbols are centred on the carrier (apply ifftshift)"
            orders[words] = torch.fft.ifftshift(symbols, -1)
        for order, ordered in orders.items():
            if words := " and ".join(filter(None, (*changes, order))):
                yield words, replace(trial, waveform=waveform, symbols=ordered)


def _chirp_rates(trial: Trial) -> Alternatives:
    if not isinstance(stated := trial.waveform, AFDM):
        return
    for c1, c2 in likely_chirp_rates(trial, stated):
        words = [f"c2 ≈ {c2:.12g}"] if c2 != stated.c2 else []
        if c1 != stated.c1:
            steps = 2 * stated.size * c1
            is_usual = abs(steps - round(steps)) < 1e-9
            words.insert(0, f"c1 = {round(steps)}/(2N)" if is_usual else f"c1 ≈ {c1:.12g}")
        yield " and ".join(words), replace(trial, waveform=AFDM(stated.size, c1, c2))
