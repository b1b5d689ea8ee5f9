"""Whether a file's bits explain the rest of it: the mistakes that leave every shape right."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import torch
from torch import Tensor

from afdm_torch.core.errors import InputError, under_key
from afdm_torch.core.tensors import cast
from afdm_torch.io.frames.contents import Contents
from afdm_torch.io.frames.conventions import Convention, conventions, scales
from afdm_torch.io.frames.fields import Fields
from afdm_torch.io.frames.trial import Trial, residual_beyond_hardware
from afdm_torch.link.observation import Frames
from afdm_torch.phy.antennas import SINGLE
from afdm_torch.phy.coding import LDPC
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.samples import energy

_CHECKED_SAMPLES = 2**12
_DEVIATIONS = 5
# What hardware can account for: a loss of gain, and a share of the signal beyond what is fitted.
_GAIN_TOLERANCE, _DISTORTION = 0.25, 0.03
# Oscillators take more from some frames, which averages out.
_ONE_FRAMES_GAIN = 0.2
# Two powers within this ratio count as the same.
_POWER_TOLERANCE = 1.2
_MOST_CHANGES = 3
# With fewer samples, some convention fits by chance.
_FEWEST_SAMPLES = 32


def warn_of_mismatch(
    fields: Fields, contents: Contents, cleanest_first: Tensor, frame_format: FrameFormat
) -> None:
    """Send the bits through the file's channel, and hold the residual against the stated noise."""
    indices = cleanest_first[: max(2, _CHECKED_SAMPLES // frame_format.size)]
    part = cast(contents.part(indices, torch.device("cpu")), torch.float64)
    if part.channel is None:
        return
    if frame_format.antennas != SINGLE:
        if fault := _fault_of_antennas(
            contents.frames(indices, frame_format, torch.device("cpu")), frame_format
        ):
            warnings.warn(f"{fields.path}: {fault}", stacklevel=3)
        return
    noise = part.noise_variance
    if part.hardware is not None:
        noise = noise + part.hardware.converter_noise * energy(part.samples).mean(-1, keepdim=True)
    trial = Trial(
        part.samples,
        float(noise.mean()),
        frame_format.symbols(part.bits, torch.complex128),
        frame_format.waveform,
        part.channel,
        part.taps,
        part.tx,
        part.rx,
        part.hardware,
    )
    if fault := _fault(
        trial, conventions(frame_format, part.bits if fields.sent == "bits" else None)
    ):
        if fields.holds_unused("sent_symbols"):
            fault += ". sent_symbols is not used, as the file has bits"
        warnings.warn(f"{fields.path}: {fault}", stacklevel=3)


def _fault_of_antennas(frames: Frames, frame_format: FrameFormat) -> str | None:
    """Only the gain is checked, which a wrong axis, scale or convention all lower."""
    observation = frames.observation
    assert observation.channel is not None and frames.symbols is not None  # noqa: PT018
    expected = observation.channel(frame_format.waveform.modulate(frames.symbols))
    total = float(energy(expected).sum().clamp_min(1e-30))
    gain = float((expected.conj() * observation.samples).real.sum()) / total
    spread = _DEVIATIONS * math.sqrt(float(observation.noise_variance.mean()) / (2 * total))
    if abs(gain - 1) < _GAIN_TOLERANCE + spread:
        return None
    return (
        f"the samples hold {gain:.2g} times what the bits and the channel predict, so error rates "
        "will be wrong; check the order of the axes (Rx, then Tx), the 1/√Tx in the channel, the "
        "bit order and the waveform"
    )


def _fault(trial: Trial, kinds: list[Convention]) -> str | None:
    if not trial.power:
        return "the channel is zero in the frames checked"
    stated = _Fit(trial)
    is_enough = trial.expected.numel() >= _FEWEST_SAMPLES
    if is_enough and not stated.is_exact and (better := _best_fit(stated, kinds)) is not stated:
        return (
            f"the samples do not fit the rest of the file ({stated.in_words()}), so error rates "
            f"will be wrong. They fit if {', and '.join(better.changes)}"
        )
    if not stated.is_plausible:
        return (
            f"the samples do not fit the rest of the file ({stated.in_words()}), and no usual "
            "convention explains it; check the noise level, the bit order, the waveform, c1 and "
            "c2, the channel, the carrier offset and the scale"
        )
    if is_enough and stated.beyond_hardware * stated.margin**2 < trial.noise_variance:
        return (
            f"the samples hold {_db(trial.noise_variance, stated.beyond_hardware):.1f} dB less "
            "noise than is stated; noise_variance is E|w|², and snr_db is Es/N0"
        )
    return None


class _Fit:
    """How well a trial explains the samples, and the changes to the file that led to it."""

    def __init__(self, trial: Trial, changes: tuple[str, ...] = ()) -> None:
        self.trial, self.changes = trial, changes
        self._count = trial.expected.numel()
        self.margin = max(_POWER_TOLERANCE, 1 + _DEVIATIONS * math.sqrt(2 / self._count))
        """The ratio that two measured powers must exceed to differ."""

    def then(self, change: str, trial: Trial) -> _Fit:
        return _Fit(trial, (*self.changes, change))

    @cached_property
    def beyond_hardware(self) -> float:
        return residual_beyond_hardware(self.trial)

    @property
    def has_unit_gain(self) -> bool:
        trial = self.trial
        spread = _DEVIATIONS * math.sqrt(trial.noise_variance * trial.power / (2 * self._count))
        tolerance = _GAIN_TOLERANCE + _ONE_FRAMES_GAIN / len(trial.samples)
        return abs(trial.gain - 1) * trial.power < tolerance * trial.power + spread

    @property
    def is_exact(self) -> bool:
        """Whether the noise alone accounts for the residual."""
        return self.has_unit_gain and self.trial.residual < self.margin * self.trial.noise_variance

    @property
    def is_plausible(self) -> bool:
        """Whether the noise and hardware that is not described account for it."""
        allowed = self.margin * self.trial.noise_variance + _DISTORTION * self.trial.power
        return self.is_exact or (self.has_unit_gain and self.beyond_hardware < allowed)

    def beats(self, other: _Fit) -> bool:
        """Whether this fits, and better than hardware can make `other` fit."""
        return self.is_plausible and (
            not other.is_plausible
            or self.beyond_hardware * self.margin < other.beyond_hardware
            or (self.is_exact and self.trial.residual * self.margin < other.trial.residual)
        )

    def is_closer_than(self, other: _Fit) -> bool:
        """Whether the residual is lower by more than the best of many guesses would make it."""
        return self.trial.residual * (1 + _DEVIATIONS**2 / (2 * self._count)) < other.trial.residual

    def at_unit_gain(self) -> _Fit:
        trial = self.trial
        found = max(trial.gain, 0) ** 2 * trial.power * self._count
        if self.has_unit_gain or found <= _DEVIATIONS**2 * trial.residual:
            return self
        # A turning phase lowers the gain too, but leaves the power as it was.
        power = float(energy(trial.arrived).mean()) - self.beyond_hardware
        if trial.gain**2 * trial.power < power / 2:
            return self
        return min(
            (self.then(*alternative) for alternative in scales(self.trial)),
            key=lambda fit: round(abs(_db(fit.beyond_hardware, fit.trial.noise_variance))),
        )

    def in_words(self) -> str:
        error = float(energy(self.trial.arrived - self.trial.expected).mean())
        return (
            f"the residual is {_db(error, self.trial.noise_variance):+.1f} dB from the stated noise"
        )


def _best_fit(stated: _Fit, kinds: list[Convention]) -> _Fit:
    """Change one convention after another, each time the one that lowers the residual most."""
    best = current = stated
    kinds = list(kinds)
    for changes in range(_MOST_CHANGES + 1):
        if (scaled := current.at_unit_gain()).beats(best):
            best = scaled
        if best.is_exact or changes == _MOST_CHANGES:
            break
        closest, used = current, None
        for kind in kinds:
            for alternative in kind(current.trial):
                if (fit := current.then(*alternative)).is_closer_than(closest):
                    closest, used = fit, kind
        if used is None:
            break
        current = closest
        kinds.remove(used)
    if not best.is_plausible:
        other_mixers = replace(stated.trial, tx=None, rx=None)
        if (fit := stated.then("the IQ imbalance is not as stated", other_mixers)).beats(best):
            return fit
    return best


def _db(power: float, reference: float) -> float:
    return 10 * math.log10(max(power, 1e-30) / max(reference, 1e-30))


def check_codewords(
    path: Path, frames: Frames, frame_format: FrameFormat, code: LDPC | None
) -> None:
    """Refuse bits that another code, or another interleaver, made from the message."""
    if code is None or frames.message is None:
        return
    bits_per_symbol = frame_format.constellation.bits_per_symbol
    with under_key(str(path)):
        codewords = code.encode(frames.message, frame_format.bits_per_frame, bits_per_symbol)
    if not torch.equal(codewords, frames.bits):
        raise InputError(f"{path}: bits is not the interleaved 5G LDPC codeword of message")
