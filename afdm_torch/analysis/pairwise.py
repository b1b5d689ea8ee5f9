"""The probability of preferring one frame to another, from their codeword difference."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from afdm_torch.analysis.conditions import checked_variance
from afdm_torch.core.errors import InputError
from afdm_torch.core.tensors import constant

CRAIG_NODES = 40


def gaussian_tail(values: Tensor) -> Tensor:
    """Q(x), accurate far into the tail."""
    return torch.special.erfc(values / math.sqrt(2)) / 2


def conditional_pep(difference: Tensor, gains: Tensor, noise_variance: float | Tensor) -> Tensor:
    """Eq. 19, the PEP for known gains h: Q(√(‖Δh‖²/(2σ²))). It is exact in proper white noise.

    `difference` is Δ = Ψ(x) − Ψ(x′), `[..., N, P]`, and `gains` is `[..., P]`.
    `noise_variance` broadcasts with `[...]`, the shape of the result.
    """
    _check_difference(difference)
    if gains.shape[-1:] != difference.shape[-1:]:
        raise InputError(f"must be [..., {difference.shape[-1]}], got {list(gains.shape)}", "gains")
    distance = torch.linalg.vector_norm((difference * gains[..., None, :]).sum(-1), dim=-1)
    return gaussian_tail(distance / (2 * checked_variance(noise_variance, distance)).sqrt())


def paper_pep(difference: Tensor, noise_variance: float | Tensor) -> Tensor:
    """Eq. 22: Π 1/(1 + η/(4Pσ²))/12 + Π 1/(1 + η/(3Pσ²))/4 over the eigenvalues η of ΔᴴΔ.

    It averages Q(x) ≈ e^(−x²/2)/12 + e^(−2x²/3)/4 over gains CN(0, 1/P), so it is an
    approximation. The paper takes Δ from Ψ₁ + Ψ₂ and σ² from eq. 16. Shapes are `exact_pep`'s.
    """
    snrs = _branch_snrs(difference, noise_variance)
    return (1 + snrs / 4).prod(-1).reciprocal() / 12 + (1 + snrs / 3).prod(-1).reciprocal() / 4


def exact_pep(difference: Tensor, noise_variance: float | Tensor) -> Tensor:
    """Eq. 19 averaged over gains CN(0, 1/P) by Craig's formula, with η the eigenvalues of ΔᴴΔ:

        PEP = (1/π) ∫ Π 1/(1 + η/(4Pσ²·sin²φ)) dφ, φ from 0 to π/2.

    For true ML, which works behind eq. 24, Δ comes from Ψ₁ with an ideal Rx mixer.
    `difference` is Δ, `[..., N, P]`; `noise_variance` broadcasts with `[...]`.

    >>> f"{exact_pep(torch.tensor([[2.0 + 0j]]), noise_variance=1e-3):.2e}"  # BPSK, flat fading
    '2.50e-04'
    """
    snrs = _branch_snrs(difference, noise_variance)
    cosecants, weights = (part.to(snrs) for part in _craig_rule())
    integrand = snrs.new_ones(())
    for branch in snrs.unbind(-1):
        integrand = integrand / (1 + branch[..., None] / 4 * cosecants)
    return integrand @ weights


def _branch_snrs(difference: Tensor, noise_variance: float | Tensor) -> Tensor:
    """η/(Pσ²), `[..., P]`."""
    _check_difference(difference)
    # In single precision, rounding would lend diversity to a rank-deficient difference.
    precise = difference.to(torch.complex128)
    eigenvalues = torch.linalg.eigvalsh(precise.mH @ precise).clamp_min(0)
    variance = checked_variance(noise_variance, eigenvalues)
    return eigenvalues / (difference.shape[-1] * variance[..., None])


def _check_difference(difference: Tensor) -> None:
    if difference.ndim < 2 or 0 in difference.shape[-2:]:
        raise InputError(f"must be [..., N, P], got {list(difference.shape)}", "difference")
    if not difference.detach().sum().isfinite():
        raise InputError("must be finite", "difference")


@constant
def _craig_rule() -> tuple[Tensor, Tensor]:
    """1/sin²φ at the nodes, and their weights with the 1/π."""
    nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(CRAIG_NODES))
    # φ = (π/2)·u³ crowds the nodes near 0, where the integrand is steep at low SNR.
    unit = (nodes + 1) / 2
    return (math.pi / 2 * unit**3).sin() ** -2, 0.75 * unit.square() * weights
