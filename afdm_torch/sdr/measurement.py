"""A radio's Rx imbalance, measured blindly from the circularity of what it recorded."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch

from afdm_torch.hardware.mixer import IQImbalance, alpha_from_db, db_from_alpha
from afdm_torch.io.formats.recording import Recording
from afdm_torch.sdr.impropriety import lopsidedness, why_improper
from afdm_torch.sdr.jackknife import BEYOND_DOUBT, Estimate, jackknife
from afdm_torch.sdr.moments import Moments, circularity, gather_moments, image_ratio, power

HIGHEST_REJECTION_DB = 120.0
_HARMFUL_CLIPPING = 1e-3
_SLIGHTLY_LOPSIDED = 0.005
_SUSPECT_REJECTION_DB = 20


@dataclass(frozen=True)
class Rejection:
    """Image rejection in dB with its confidence interval, which is open if no image is seen."""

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
    rho = jackknife(circularity, moments.products)
    bands = [jackknife(circularity, sums) for sums in moments.band_products.swapaxes(0, 1)]
    clipped_fraction = moments.peaks.clipped_fraction(recording.encoding)
    clipped = clipped_fraction > _HARMFUL_CLIPPING
    improper_because = why_improper(moments, rho, bands, clipped)

    warnings = list(recording.warnings)
    if clipped:
        warnings.append(
            "Clipping hides part of an imbalance, beyond the stated uncertainty. "
            "Lower the radio's gain, or check the format."
        )
    if not improper_because:
        if not clipped and rho.differs_from(0) and lopsidedness(moments) > _SLIGHTLY_LOPSIDED:
            warnings.append(
                "The signal is slightly improper, or noise joined it after the mixer: "
                "the error may exceed the stated uncertainty."
            )
        if (Rejection.from_circularity(rho).high_db or math.inf) < _SUSPECT_REJECTION_DB:
            warnings.append(
                "Few working radios are this poor. A noise-like improper signal looks the same, "
                "so confirm it on a recording of noise."
            )
        if _varies_with_frequency(moments, rho, bands):
            warnings.append(
                "The image varies with frequency. These figures are its average over the "
                "signal's spectrum, and only that average can be corrected."
            )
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
        bands, seen = [], 0.0
        for members in np.array_split(np.arange(bins), min(count, bins)):
            sums = moments.band_products[:, members].sum(1)
            rejection = Rejection.from_circularity(jackknife(circularity, sums))
            bands.append(Band(edges[members[0]], edges[members[-1] + 1], rejection))
            seen += power(sums).sum() * (rejection.high_db is not None)
        if seen > 0.75 * power(moments.band_products).sum():
            break
    return bands


def _mismatch(moments: Moments, rho: Estimate) -> Mismatch:
    estimate = jackknife(_gain_and_phase, moments.products)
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


def _varies_with_frequency(moments: Moments, rho: Estimate, bands: list[Estimate]) -> bool:
    """Whether bands that hold a fifth of the power disagree with the whole."""
    shares = power(moments.band_products.sum(0))
    disagrees = np.array([band.differs_from(rho.value, BEYOND_DOUBT) for band in bands])
    return bool(disagrees.sum() > 2 and shares[disagrees].sum() > shares.sum() / 5)
