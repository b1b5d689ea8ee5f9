"""The classical suppressor: what is sparse in frequency or in time, and the receiver's curve."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from afdm_torch.channels.taps import Taps
from afdm_torch.core.accelerators import counting
from afdm_torch.core.errors import InputError, check_choice
from afdm_torch.phy.samples import energy, interpolate, mean_energy, robust_power, scale
from afdm_torch.receivers.suppression.base import Prediction, Suppression, Suppressor
from afdm_torch.receivers.suppression.curve import Curve
from afdm_torch.receivers.suppression.sweep import chirp, strongest_sweep

CONSTANTS = Path(__file__).with_name("constants.json")
"""Written by `scripts/tune_front_end.py`."""
PARTS = ("lines", "short_lines", "samples")
_HOP, _EXTENSION_STEPS = 16, 3
# Samples enter the transforms no stronger than this many times the background's power.
_LIMITER = 5.0
_STRONG, _SPUR = 12.0, 0.3
# The iterations that search for a sweep. It costs too much for all of them.
_SWEEP_SEARCHES = (1, 6)
# Of the curve's prior, and the weight of its slope in the likelihood. Both were chosen by BER.
_FIRMNESS, _STEEPNESS = 100.0, 1.3
# Unsure decisions follow the noise and leave hardly any residual, so a background is no less than
# this share of the claimed power.
_FLOOR = {"lines": 0.12, "short_lines": 0.35, "samples": 0.1}


@dataclass(frozen=True)
class Estimates:
    """What a frame's last iteration found."""

    curve: Curve
    lines: Tensor
    """The interference that is sparse in frequency, `[..., N]`."""
    extension: Tensor
    """Its steady part, continued from the frame's end round to its start."""
    hit: Tensor
    """The probability that an impulse hit each sample."""
    sweep: Tensor
    """The rate at which the lines' frequency rises, `[..., 1]`."""


class SparseSuppressor(Suppressor):
    """Bernoulli–Gaussian models in frequency and in time, and a fitted receiver curve.

    Spectral lines are sought over the whole frame, steady or along a sweep, and then in windows of
    32 samples. The odds that a bin or a sample is occupied follow from its power and its
    neighbours'. Lines and compression are subtracted; impulses and bursts raise their samples'
    noise; clipped branches give way to their prediction.

    Args:
        without: Parts to leave out, of `lines`, `short_lines`, `impulses` and `curve`.

    >>> from afdm_torch import VAMP, Link
    >>> VAMP(Link().frame_format, suppressor=SparseSuppressor(["curve"])).suppressor.without
    ['curve']
    """

    constants: Tensor

    def __init__(self, without: Sequence[str] = ()) -> None:
        super().__init__()
        if isinstance(without, str) or not isinstance(without, Sequence):
            raise InputError("must be a list", "without")
        choices = ("lines", "short_lines", "impulses", "curve")
        self.without = [check_choice("without", name, choices) for name in without]
        self.register_buffer("constants", torch.tensor(json.loads(CONSTANTS.read_text())))

    def forward(self, prediction: Prediction, state: Any) -> Suppression:
        residual, noise, axes = prediction.residual, prediction.noise.detach(), prediction.axes
        if state is None:
            zero = torch.zeros_like(residual)
            curve = Curve.straight(prediction.received.detach())
            state = Estimates(curve, zero, zero, zero.real, zero.real[..., :1])
        with torch.no_grad():
            curve, inliers, level = self._refitted(prediction, state)
            expansion = _from_branches(curve.expansion(), axes)
            variance = prediction.variance.mean(-1, keepdim=True)
            has_streams = prediction.channel.direct.ndim > residual.ndim + 1
            claimed = (
                variance[..., None] * _spectrogram(prediction.channel, has_streams)
                + noise[..., None]
            )
            context = [
                _log(level / noise),
                _log(level / (variance + noise)),
                torch.full_like(level, 1 / (1 + prediction.iteration)),
            ]
        expanded = residual + expansion
        limited = state.lines + scale(expanded - state.lines, inliers.sqrt())
        if prediction.iteration in _SWEEP_SEARCHES:
            state = replace(state, sweep=strongest_sweep(limited.detach()))
        lines, extension, occupied = self._lines(limited, state, claimed, context, prediction)
        short_lines, also_occupied = self._short_lines(limited - lines, claimed, context)
        found = replace(state, curve=curve, lines=lines + short_lines, extension=extension)
        return self._by_sample(
            prediction, found, expansion, occupied + also_occupied, level, context
        )

    def _refitted(self, prediction: Prediction, state: Estimates) -> tuple[Curve, Tensor, Tensor]:
        """The next curve, a weight that limits each sample's power, and the background's level."""
        curve, axes, variance = state.curve, prediction.axes, prediction.variance
        error = prediction.residual - state.lines + _from_branches(curve.expansion(), axes)
        background = _background(energy(error), variance, prediction.noise)
        inliers = (_LIMITER * background / energy(error).clamp_min(1e-30)).clamp_max(1)
        if "curve" not in self.without:
            shares = (inliers * (1 - state.hit)).tile(2)
            precisions = 2 * shares * energy(axes).flatten(-2) / background.tile(2)
            # Unsure decisions follow the curve, which would run off with them.
            power = mean_energy(prediction.samples).clamp_min(1e-30)
            firmness = 1 + _FIRMNESS * variance.mean(-1, keepdim=True) / power
            errors = _to_branches(error, axes)
            curve = curve.refitted(errors, precisions, _STEEPNESS * shares, firmness)
        return curve, inliers, background.mean(-1, keepdim=True)

    def _by_sample(
        self,
        prediction: Prediction,
        found: Estimates,
        expansion: Tensor,
        occupied: Tensor,
        level: Tensor,
        context: list[Tensor],
    ) -> Suppression:
        """Judge what the curve and the lines leave. `occupied` is the lines' share of the band."""
        variance, noise, axes = prediction.variance, prediction.noise.detach(), prediction.axes
        error, curve = prediction.residual + expansion - found.lines, found.curve
        powers, branches = energy(error), _to_branches(error, axes)
        background = _background(powers, variance, noise)
        ratios = powers / background
        near = _smoothed(ratios, 3)
        # Negative where a branch falls short of its prediction, as behind a limiter.
        outward = branches * curve.drive.sign()
        evidence = [ratios.clamp_max(_STRONG), _log(near), _log(_smoothed(ratios, 9)), found.hit]
        others = [
            _log(ratios),
            2 * _smoothed(_log(ratios), 21),
            _log(background / level),
            _log(variance / background),
            _log(1 + energy(found.lines) / background),
            _log(1 + energy(expansion) / background),
            _log(ratios.mean(-1, keepdim=True)),
            found.hit.mean(-1, keepdim=True) * 10,
            *curve.drive.pow(4).chunk(2, -1),
            *curve.clipped.chunk(2, -1),
            *(outward * background.tile(2).rsqrt()).asinh().chunk(2, -1),
        ]
        odds, free = self._log_odds("samples", evidence, [*others, *context])
        hit = odds.sigmoid() * ("impulses" not in self.without)
        clipped = curve.clipped * ("curve" not in self.without)
        # The noise is bounded by shares of the powers that were seen.
        sources = [
            hit * powers,
            hit * near * background,
            (background - variance - noise).clamp_min(0),
            occupied * (variance + noise),
            energy(expansion),
            sum(clipped.chunk(2, -1)) * background,
        ]
        shares = self._tuned()[3].to(noise).view(-1, *[1] * noise.ndim) + free[: len(sources)]
        excess = (torch.stack(sources) * (8 * torch.tanh(shares / 8)).exp()).sum(0)
        imputed = clipped * (outward < 0) + torch.cat([*free[len(sources) :]], -1).tanh()
        # What is left stands in for the bins that were taken, which would confirm any decision.
        boost = self._tuned()[2, 5].to(noise) * (1 - hit) * occupied / (1 - occupied).clamp_min(0.3)
        correction = found.lines - expansion - scale(error, boost)
        correction = correction + _from_branches(imputed * branches, axes)
        return Suppression(correction, noise + excess, replace(found, hit=hit))

    def _tuned(self) -> Tensor:
        """A row for each of `PARTS`: its log-odds' weights and prior, and a gain. Then shares."""
        return self.constants

    def _log_odds(
        self, part: str, evidence: list[Tensor], others: list[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """That each bin or sample is occupied; and changes to the samples' shares, here none."""
        constants = self._tuned()[PARTS.index(part)].to(evidence[0])
        odds = constants[4] + torch.tensordot(constants[:4], torch.stack(evidence), 1)
        return odds, odds.new_zeros(8, *[1] * odds.ndim).expand(-1, *odds.shape)

    def _over_background(self, part: str, powers: Tensor, crowding: float = 0) -> Tensor:
        """Bins' powers, which are given over the claimed ones, over the unoccupied bins'."""
        return powers / (robust_power(powers) + (_FLOOR[part] + crowding))

    def _gains(self, part: str, ratios: Tensor, more: Tensor, context: list[Tensor]) -> Tensor:
        """The Wiener gain of each bin, if it is occupied, times the probability that it is."""
        near, logs = _smoothed(ratios, 3, cyclic=True), _log(ratios)
        wide = 2 * _smoothed(logs, 31, cyclic=True)
        evidence = [ratios.clamp_max(_STRONG), _log(near), _log(more), wide]
        others = [logs, _log(_smoothed(ratios, 7, cyclic=True)), *context]
        odds, _ = self._log_odds(part, evidence, others)
        shrinkage = self._tuned()[PARTS.index(part), 5].to(ratios).exp()
        return odds.sigmoid() * (near / (near + shrinkage)) * (part not in self.without)

    def _lines(
        self,
        samples: Tensor,
        state: Estimates,
        claimed: Tensor,
        context: list[Tensor],
        prediction: Prediction,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Lines that last, their extension, and the share of the band that they take.

        A line between two bins would leak over the band, so the frame is extrapolated to twice its
        length, by Gerchberg and Papoulis's iteration.
        """
        size, extension = samples.shape[-1], state.extension
        # Between empty guards, the data's subcarriers would pass for lines.
        crowding, known = 1 / prediction.occupancy - 1, prediction.spurs
        swept = chirp(state.sweep, size)
        samples = samples * swept.conj()
        taper = torch.cos(math.pi * (counting(size, samples) + 0.5) / size).square()
        for step in range(_EXTENSION_STEPS):
            spectrum = torch.fft.fft(torch.cat([samples, extension], -1))
            if not step:
                profile, place = claimed.mean(-2), counting(2 * size, taper) / (2 * size)
                smearing = (3 * size * state.sweep.abs()).clamp_max(1)
                profile = profile.lerp(profile.mean(-1, keepdim=True), smearing)
                profile = torch.cat([profile, profile[..., :1]], -1)
                profile = size * interpolate(profile, place.expand_as(spectrum))
                ratios = self._over_background("lines", energy(spectrum) / profile, crowding)
                gains = self._gains("lines", ratios, _smoothed(ratios, 13, cyclic=True), context)
                if known is not None:  # The Wiener gain of a line that is known to be there.
                    known = _SPUR * size**2 * known * (state.sweep == 0)
                    gains = torch.maximum(gains, known / (known + profile))
            lines, extension = torch.fft.ifft(scale(spectrum, gains)).chunk(2, -1)
            extension = scale(extension, taper)
        return lines * swept, extension, gains.mean(-1, keepdim=True)

    def _short_lines(
        self, samples: Tensor, claimed: Tensor, context: list[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Lines that start, stop or sweep, and the share of the band that they take, by time."""
        size = samples.shape[-1]
        window = torch.sin(math.pi * (counting(2 * _HOP, samples) + 0.5) / (2 * _HOP))
        hops = pad(samples, (_HOP, _HOP + -size % _HOP)).unflatten(-1, (-1, _HOP))
        spectra = torch.fft.fft(scale(torch.cat([hops[..., :-1, :], hops[..., 1:, :]], -1), window))
        powers = energy(spectra) / (_HOP * claimed)
        ratios = self._over_background("short_lines", powers.flatten(-2)).view_as(powers)
        in_time = _smoothed(_smoothed(ratios.mT, 3).mT, 3, cyclic=True)
        gains = self._gains("short_lines", ratios, in_time, [one[..., None] for one in context])

        def overlapped(segments: Tensor) -> Tensor:
            return (segments[..., :-1, _HOP:] + segments[..., 1:, :_HOP]).flatten(-2)[..., :size]

        lines = overlapped(scale(torch.fft.ifft(scale(spectra, gains)), window))
        return lines, overlapped(gains.mean(-1, keepdim=True) * window.square())


def _background(powers: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
    """The power that each undisturbed sample's residual has: as claimed, scaled to the median."""
    claimed = variance + variance.mean(-1, keepdim=True) / 4 + noise
    return torch.maximum(
        claimed * robust_power(powers / claimed), noise / 2 + _FLOOR["samples"] * variance
    )


def _spectrogram(channel: Taps, has_streams: bool) -> Tensor:
    """|H(t, f)|² in each short window, over its mean and with a floor, `[..., windows, 32]`.

    The prediction's error has this shape. Its peaks would otherwise pass for interference.
    """
    count, size = channel.direct.shape[-2:]
    times = torch.arange(0, size + _HOP, _HOP, device=channel.direct.device).clamp_max(size - 1)
    taps = pad(channel.direct[..., times].mT, (0, -count % (2 * _HOP)))
    powers = energy(torch.fft.fft(taps.unflatten(-1, (-1, 2 * _HOP)).sum(-2)))
    powers = powers.sum(-3) if has_streams else powers
    return powers / powers.mean((-2, -1), keepdim=True).clamp_min(1e-30) + 0.25


def _to_branches(samples: Tensor, axes: Tensor) -> Tensor:
    """Along the converter's I and then its Q, `[..., 2N]`."""
    return ((samples[..., None, :] * axes.conj()).real / energy(axes)).flatten(-2)


def _from_branches(branches: Tensor, axes: Tensor) -> Tensor:
    return scale(axes, branches.unflatten(-1, (2, -1))).sum(-2)


def _smoothed(values: Tensor, width: int, cyclic: bool = False) -> Tensor:
    """The mean over an odd `width`. Unless they are `cyclic`, the first and last values repeat."""
    size = values.shape[-1]
    places = torch.arange(-(width // 2) - 1, size + width // 2, device=values.device)
    places = places % size if cyclic else places.clamp(0, size - 1)
    extended = values.gather(-1, places.expand(*values.shape[:-1], -1))
    if width == 3:
        return (extended[..., 1:-2] + extended[..., 2:-1] + extended[..., 3:]) / 3
    sums = extended.clamp_max(1e4).cumsum(-1)
    return (sums[..., width:] - sums[..., :-width]) / width


def _log(ratios: Tensor) -> Tensor:
    return ratios.clamp(1e-2, 1e5).log() / 2
