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
from afdm_torch.io.frames.contents import response_of
from afdm_torch.io.frames.trial import Trial
from afdm_torch.phy.constellation import Constellation
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.samples import energy, phasor
from afdm_torch.phy.waveform import Waveform
from afdm_torch.phy.waveforms import AFDM, OCDM, OFDM, OTFS

Alternatives = Iterator[tuple[str, Trial]]
"""Each completes the sentence "the samples fit if …". The simplest come first."""
Convention = Callable[[Trial], Alternatives]

_LONGEST_PREFIX = 32
_LONGEST_SEARCH = 2**20
_MOST_C1_STEPS = 32
_REFINEMENTS = 3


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


def _joined(*phrases: str) -> str:
    return " and ".join(filter(None, phrases))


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
            yield _joined(*words), replace(trial, channel=changed)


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
            yield _joined(first, words), changed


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
            if words := _joined(*changes, order):
                yield words, replace(trial, waveform=waveform, symbols=ordered)


def _labels(bits: Tensor, frame_format: FrameFormat, trial: Trial) -> Alternatives:
    """How other programs map bits to symbols."""
    width = frame_format.constellation.bits_per_symbol
    by_symbol = bits.long().unflatten(-1, (-1, width))
    orders = {
        "": by_symbol,
        "in reverse order within each symbol": by_symbol.flip(-1),
        "ordered with every symbol's first bit ahead of every second": (
            bits.long().unflatten(-1, (width, -1)).mT
        ),
        "inverted": 1 - by_symbol,
    }
    weights = 2 ** torch.arange(width - 1, -1, -1)
    pairs = itertools.product(orders.items(), _tables(frame_format.constellation).items())
    for (order, ordered), (table, points) in sorted(
        pairs, key=lambda pair: bool(pair[0][0]) + 2 * bool(pair[1][0])
    ):
        if order or table:
            words = f"the bits are {_joined(order, table)} (give sent_symbols in place of bits)"
            yield words, replace(trial, symbols=points[(ordered * weights).sum(-1)])


def _tables(constellation: Constellation) -> dict[str, Tensor]:
    """The point of each label."""
    width, own = constellation.bits_per_symbol, constellation.points(torch.complex128)
    count, tables = len(own), {"": own}
    for option, gray in (("", True), (", 'bin'", False)):
        if width % 2 == 0:
            side = math.isqrt(count)
            levels = (2 * _places(side, gray) - side + 1) * math.sqrt(1.5 / (count - 1))
            grid = (levels[:, None] - 1j * levels).flatten()
            tables[f"labelled as by MATLAB's qammod(x, {count}{option})"] = grid
            if gray:
                tables["labelled as in IEEE 802.11"] = grid.conj_physical()
        for offset, turn in (("0", 0), (f"pi/{count}", 0.5)):
            circle = phasor(2 * math.pi * (_places(count, gray) + turn) / count)
            order = option or ", 'gray'"
            tables[f"labelled as by MATLAB's pskmod(x, {count}, {offset}{order})"] = circle
    return tables | {"mapped to the conjugate points": own.conj_physical()}


def _places(count: int, gray: bool) -> Tensor:
    """Where each label lies along a line or a circle."""
    places = torch.arange(count)
    return ((places ^ (places >> 1)).argsort() if gray else places).double()


def _chirp_rates(trial: Trial) -> Alternatives:
    if not isinstance(stated := trial.waveform, AFDM):
        return
    for c1, c2 in _likely_chirp_rates(trial, stated):
        words = [f"c2 ≈ {c2:.12g}"] if c2 != stated.c2 else []
        if c1 != stated.c1:
            steps = 2 * stated.size * c1
            is_usual = abs(steps - round(steps)) < 1e-9
            words.insert(0, f"c1 = {round(steps)}/(2N)" if is_usual else f"c1 ≈ {c1:.12g}")
        yield " and ".join(words), replace(trial, waveform=AFDM(stated.size, c1, c2))


def _likely_chirp_rates(trial: Trial, stated: AFDM) -> Iterator[tuple[float, float]]:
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
        derivative = replace(
            guess, symbols=trial.symbols * rate_of_turn, tx=None, hardware=None
        ).expected
        power = energy(signal).sum(-1, keepdim=True).clamp_min(1e-300)
        derivative = (
            derivative - signal * (signal.conj() * derivative).sum(-1, keepdim=True) / power
        )
        derivative = derivative * (signal.conj() * trial.arrived).sum(-1, keepdim=True) / power
        step = (derivative.conj() * trial.arrived).real.sum() / energy(derivative).sum().clamp_min(
            1e-300
        )
        c2 = math.remainder(c2 + float(step), 1)
    return _rounded(c2, size)


def _rounded(rate: float, size: int) -> float:
    """To the digits that move the last symbol by a degree or so."""
    return round(rate, math.ceil(math.log10(300 * size**2))) + 0.0
