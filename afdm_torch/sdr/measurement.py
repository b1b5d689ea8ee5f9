"""A radio's Rx imbalance, measured blindly from the circularity of what it recorded."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from afdm_torch.hardware.mixer import IQImbalance, alpha_from_db, db_from_alpha
from afdm_torch.io.formats.recording import Recording
from afdm_torch.sdr.jackknife import STRICT_CONFIDENCE, Estimate, jackknife
from afdm_torch.sdr.moments import Moments, circularity, gather_moments, image_ratio, power

HIGHEST_REJECTION_DB = 120.0
_HARMFUL_CLIPPING = 1e-3
_SLIGHTLY_LOPSIDED = 0.005
_SUSPECT_REJECTION_DB = 20
# Times the variance without repeats, and a variance that still shows 60 dB of rejection.
_MANY_REPEATS, _HARMLESS_REPEATS = 2.0, 1e-6
# 6 dB of image rejection. The paper's harshest radio in Fig. 1, α = 0.41, has ρ = 0.71.
_LINE_LIKE = 0.8
# BPSK reaches this at about −5 dB SNR. Clipping one branch harder than the other does too.
_LOPSIDED, _LOPSIDED_IF_CLIPPED = 0.03, 0.1


@dataclass(frozen=True)
class Rejection:
    """Image rejection in dB with its confidence interval, which is open if no image shows."""

    db: float
    low_db: float
    high_db: float | None

    @classmethod
    def from_circularity(cls, rho: Estimate) -> Rejection:
        """Convert an estimate of ρ."""
        least, greatest = rho.size_range()
        ratios = image_ratio(np.array([abs(rho.value), greatest, least]))
        floor = 10 ** (-HIGHEST_REJECTION_DB / 20)
        db, low, high = (20 * np.log10(1 / np.maximum(ratios, floor))).tolist()
        return cls(db, low, high if least else None)


@dataclass(frozen=True)
class Band:
    """The image rejection between two frequencies, in cycles per sample, and at their mirror."""

    start: float
    stop: float
    rejection: Rejection


@dataclass(frozen=True)
class Mismatch:
    """The gain and phase of I against Q, each with the half-width of its confidence interval."""

    gain_db: float
    """20·log10((1 + α)/(1 − α)), as data sheets give it."""
    gain_uncertainty_db: float
    phase_deg: float
    phase_uncertainty_deg: float
    rejection: Rejection

    @property
    def alpha(self) -> float:
        """The amplitude mismatch α."""
        return float(alpha_from_db(torch.tensor(self.gain_db, dtype=torch.float64), "datasheet"))

    @property
    def paper_gain_db(self) -> float:
        """10·log10(1 + α), as the paper gives it."""
        return float(db_from_alpha(torch.tensor(self.alpha, dtype=torch.float64), "paper"))

    def mixer(self) -> IQImbalance:
        """Return the measured radio as the link's model."""
        values = torch.tensor([[self.alpha], [math.radians(self.phase_deg)]], dtype=torch.float64)
        return IQImbalance.from_mismatch(values[0], values[1])


@dataclass(frozen=True)
class Measurement:
    """What a recording says of its radio. Levels are relative to the format's full scale."""

    recording: Recording
    moments: Moments
    mismatch: Mismatch | None
    """None if the signal is too improper to tell."""
    improper_because: str | None
    clipped_fraction: float
    warnings: list[str]

    @property
    def significant(self) -> bool:
        """Whether the imbalance is more than chance explains."""
        return self.mismatch is not None and self.mismatch.rejection.high_db is not None

    @property
    def signal_power(self) -> float:
        """The mean of |z|² without the DC offset."""
        return float(power(self.moments.products).sum() / self.recording.samples)


def measure(recording: Recording) -> Measurement:
    """Measure the imbalance, taking the signal ahead of the mixer to be proper."""
    moments = gather_moments(recording)
    rho = _estimate(moments, circularity)
    outliers = _outlying_bands(moments, rho)
    clipped_fraction = moments.peaks.clipped_fraction(recording.encoding)
    clipped = clipped_fraction > _HARMFUL_CLIPPING
    improper_because = _why_improper(moments, rho, outliers, clipped)

    if improper_because and recording.misfit:
        improper_because = f"it is probably in the {recording.misfit}"

    warnings = list(recording.warnings)
    if clipped:
        warnings.append(
            "Clipping hides part of an imbalance, beyond the stated uncertainty. "
            "Lower the radio's gain, or check the format."
        )
    if not improper_because:
        if _repeats(moments) > _MANY_REPEATS and moments.repeats_variance > _HARMLESS_REPEATS:
            warnings.append(
                "The signal repeats itself, and repeats add no precision. For more, record noise, "
                "or tune a little off the carrier."
            )
        if not clipped and rho.differs_from(0) and _lopsidedness(moments) > _SLIGHTLY_LOPSIDED:
            warnings.append(
                "The signal is slightly improper, or noise joined it after the mixer: "
                "the error may exceed the stated uncertainty."
            )
        if (Rejection.from_circularity(rho).high_db or math.inf) < _SUSPECT_REJECTION_DB:
            warnings.append(
                "Few working radios are this poor. A noise-like improper signal looks the same, "
                "so confirm it on a recording of noise."
            )
        if len(outliers) > 2 and sum(share for share, _ in outliers) > 1 / 5:
            warnings.append(
                "The image varies with frequency. These figures are its average over the "
                "signal's spectrum, and only that average can be corrected."
            )
    if recording.misfit:
        warnings = [f"Probably the {recording.misfit}."]
    return Measurement(
        recording,
        moments,
        None if improper_because else _mismatch(moments, rho),
        improper_because,
        clipped_fraction,
        warnings,
    )


def rejection_by_band(moments: Moments) -> list[Band]:
    """Split the spectrum as finely as leaves the image visible under most of the power."""
    bins = moments.band_products.shape[1]
    edges = np.clip((np.arange(bins + 1) - 0.5) / (2 * bins - 2), 0, 0.5).tolist()
    for count in (bins, 16, 8, 4):
        bands, visible = [], 0.0
        for members in np.array_split(np.arange(bins), min(count, bins)):
            sums = moments.band_products[:, members].sum(1)
            rejection = Rejection.from_circularity(_estimate(moments, circularity, sums))
            bands.append(Band(edges[members[0]], edges[members[-1] + 1], rejection))
            visible += power(sums).sum() * (rejection.high_db is not None)
        if visible > 0.75 * power(moments.band_products).sum():
            break
    return bands


def _repeats(moments: Moments) -> float:
    """How many times the variance that the blocks show a looped waveform makes it."""
    shown = np.trace(jackknife(circularity, moments.products).covariance)
    return float(1 + moments.repeats_variance / shown)


def _estimate(
    moments: Moments, statistic: Callable[[np.ndarray], np.ndarray], sums: np.ndarray | None = None
) -> Estimate:
    """Of the whole signal, or of a band's `sums`."""
    return jackknife(statistic, moments.products if sums is None else sums).widened(
        _repeats(moments)
    )


def _mismatch(moments: Moments, rho: Estimate) -> Mismatch:
    estimate = _estimate(moments, _gain_and_phase)
    gain_margin, phase_margin = estimate.margins().tolist()
    gain, phase = estimate.value.real, estimate.value.imag
    db_per_unit = 40 / math.log(10)
    return Mismatch(
        gain * db_per_unit,
        gain_margin * db_per_unit,
        math.degrees(2 * phase),
        math.degrees(2 * phase_margin),
        Rejection.from_circularity(rho),
    )


def _gain_and_phase(products: np.ndarray) -> np.ndarray:
    """artanh(α) + jθ/2: on this scale both parts scatter alike."""
    # Leaving a block out can leave a line, whose gain is infinite.
    ratio = torch.from_numpy(image_ratio(circularity(products) * (1 - 1e-12)))[:, None]
    alpha, theta = IQImbalance(torch.ones_like(ratio), ratio).mismatch()
    return torch.complex(alpha.atanh(), theta / 2)[:, 0].numpy()


def _outlying_bands(moments: Moments, rho: Estimate) -> list[tuple[float, complex]]:
    """The share of the power and the circularity of each band that disagrees with the whole."""
    powers, repeats = power(moments.band_products.sum(0)), _repeats(moments)
    bands = [jackknife(circularity, sums) for sums in moments.band_products.swapaxes(0, 1)]
    return [
        (share, band.value)
        for share, band in zip(powers / powers.sum(), bands, strict=True)
        # A loop does not make a line of a band by chance, but a modulating tone does.
        if band.widened(1 if abs(band.value) > _LINE_LIKE else repeats).differs_from(
            rho.value, STRICT_CONFIDENCE
        )
    ]


def _why_improper(
    moments: Moments, rho: Estimate, outliers: list[tuple[float, complex]], clipped: bool
) -> str | None:
    """Return the evidence that the signal itself is improper, if there is any.

    To second order that looks like an imbalance, so these tests look for what a mixer cannot do:
    squeeze the signal almost onto a line, or leave it lopsided once the squeeze is undone.
    """
    energy = power(moments.products)
    line_like = np.abs(circularity(moments.products)) > _LINE_LIKE
    if abs(rho.value) > _LINE_LIKE or energy[line_like].sum() > energy.sum() / 2:
        return "its samples lie along a line, as those of BPSK, AM or a real-valued signal do"
    if not jackknife(circularity, moments.products).differs_from(0):
        return None
    line_like_part = sum(share * value for share, value in outliers if abs(value) > _LINE_LIKE)
    if abs(line_like_part) > abs(rho.value) / 4:
        return "part of its spectrum mirrors itself, as that of AM at the centre frequency does"
    if _lopsidedness(moments) > (_LOPSIDED_IF_CLIPPED if clipped else _LOPSIDED):
        return "no imbalance explains the shape of its samples, as with BPSK or AM in noise"
    return None


def _lopsidedness(moments: Moments) -> float:
    """A lower bound on |E[u³u*]| / E[|u|⁴] of the compensated signal u; 0 if chance explains it.

    It vanishes for any signal that looks the same after a quarter turn: noise, OFDM, QAM, FM.
    """
    estimate = _estimate(moments, _fourth_order_circularity)
    return estimate.size_range()[0] if estimate.differs_from(0, STRICT_CONFIDENCE) else 0.0


def _fourth_order_circularity(products: np.ndarray) -> np.ndarray:
    ratio = image_ratio(circularity(products))
    # u = z − ratio·z* = a·I + b·Q; below are u² and |u|² in terms of (I², IQ, Q²).
    a, b = 1 - ratio, 1j * (1 + ratio)
    square = np.stack([a * a, 2 * a * b, b * b], -1)
    size = np.stack([a * a.conj(), 2 * a * b.conj(), b * b.conj()], -1).real
    weighted = np.einsum("nij,nj->ni", products[:, 3:, 3:], size)
    return (square * weighted).sum(-1) / np.maximum((size * weighted).sum(-1), 1e-300)
