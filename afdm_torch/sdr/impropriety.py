"""Telling an improper signal from an imbalance.

To second order the two are the same, so these tests look for what a mixer cannot do: squeeze the
signal almost onto a line, or leave it lopsided once the squeeze is undone.
"""

from __future__ import annotations

import numpy as np

from afdm_torch.sdr.jackknife import BEYOND_DOUBT, Estimate, jackknife
from afdm_torch.sdr.moments import Moments, circularity, image_ratio, power

# 6 dB of image rejection. The paper's harshest radio in Fig. 1, α = 0.41, has ρ = 0.71.
_LINE_LIKE = 0.8
# BPSK reaches this at about −5 dB SNR. Clipping one branch harder than the other does too.
_LOPSIDED, _LOPSIDED_IF_CLIPPED = 0.03, 0.1


def why_improper(
    moments: Moments, rho: Estimate, bands: list[Estimate], clipped: bool
) -> str | None:
    """Return the evidence that the signal itself is improper, if there is any."""
    energy = power(moments.products)
    line_like = np.abs(circularity(moments.products)) > _LINE_LIKE
    if abs(rho.value) > _LINE_LIKE or energy[line_like].sum() > energy.sum() / 2:
        return "its samples lie along a line, as those of BPSK, AM or a real-valued signal do"
    if not rho.differs_from(0):
        return None
    shares = power(moments.band_products.sum(0))
    shares /= shares.sum()
    line_like_part = sum(
        share * band.value
        for share, band in zip(shares, bands, strict=True)
        if abs(band.value) > _LINE_LIKE and band.differs_from(rho.value, BEYOND_DOUBT)
    )
    if abs(line_like_part) > abs(rho.value) / 4:
        return "part of its spectrum mirrors itself, as that of AM at the centre frequency does"
    if lopsidedness(moments) > (_LOPSIDED_IF_CLIPPED if clipped else _LOPSIDED):
        return "no imbalance explains the shape of its samples, as with BPSK or AM in noise"
    return None


def lopsidedness(moments: Moments) -> float:
    """A lower bound on |E[u³u*]| / E[|u|⁴] of the compensated signal u; 0 if chance explains it.

    It vanishes for any signal that looks the same after a quarter turn: noise, OFDM, QAM, FM.
    """
    estimate = jackknife(_fourth_order_circularity, moments.products)
    return estimate.size_range()[0] if estimate.differs_from(0, BEYOND_DOUBT) else 0.0


def _fourth_order_circularity(products: np.ndarray) -> np.ndarray:
    ratio = image_ratio(circularity(products))
    # u = z − ratio·z* = a·I + b·Q; below are u² and |u|² in terms of (I², IQ, Q²).
    a, b = 1 - ratio, 1j * (1 + ratio)
    square = np.stack([a * a, 2 * a * b, b * b], -1)
    size = np.stack([a * a.conj(), 2 * a * b.conj(), b * b.conj()], -1).real
    weighted = np.einsum("nij,nj->ni", products[:, 3:, 3:], size)
    return (square * weighted).sum(-1) / np.maximum((size * weighted).sum(-1), 1e-300)
