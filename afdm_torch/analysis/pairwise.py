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
    r"""The pairwise error probability (PEP) for known gains (eq. 19), exact in proper white noise.

    .. math::
        \mathrm{PEP} = Q\left( \sqrt{\frac{\| \Delta h \|^2}{2 \sigma^2}} \right)

    Args:
        difference: Δ = Ψ(x) − Ψ(x′), `[..., N, P]`.
        gains: h, `[..., P]`.
        noise_variance: σ², which broadcasts with `[...]`.

    Returns:
        The PEP, `[...]`.

    >>> conditional_pep(torch.tensor([[2.0]]), torch.ones(1), noise_variance=2.0).round(decimals=3)
    tensor(0.1590)
    """
    _check_difference(difference)
    if gains.shape[-1:] != difference.shape[-1:]:
        raise InputError(f"must be [..., {difference.shape[-1]}], got {list(gains.shape)}", "gains")
    distance = torch.linalg.vector_norm((difference * gains[..., None, :]).sum(-1), dim=-1)
    return gaussian_tail(distance / (2 * checked_variance(noise_variance, distance)).sqrt())


def paper_pep(difference: Tensor, noise_variance: float | Tensor) -> Tensor:
    r"""The paper's approximate PEP in Rayleigh fading (eq. 22), with η the eigenvalues of ΔᴴΔ.

    .. math::
        \mathrm{PEP} \approx \frac{1}{12} \prod_i \frac{1}{1 + \eta_i / (4 P \sigma^2)}
        + \frac{1}{4} \prod_i \frac{1}{1 + \eta_i / (3 P \sigma^2)}

    It averages Q(x) ≈ e^(−x²/2)/12 + e^(−2x²/3)/4 over gains CN(0, 1/P).

    Args:
        difference: Δ, `[..., N, P]`. The paper takes it from Ψ₁ + Ψ₂.
        noise_variance: σ², which broadcasts with `[...]`. The paper takes it from eq. 16.

    Returns:
        The PEP, `[...]`.

    >>> f"{paper_pep(torch.tensor([[2.0 + 0j]]), noise_variance=1e-3):.2e}"  # exact: 2.50e-04
    '2.71e-04'
    """
    snrs = _branch_snrs(difference, noise_variance)
    return (1 + snrs / 4).prod(-1).reciprocal() / 12 + (1 + snrs / 3).prod(-1).reciprocal() / 4


def exact_pep(difference: Tensor, noise_variance: float | Tensor) -> Tensor:
    r"""The exact PEP in Rayleigh fading: eq. 19 averaged over gains CN(0, 1/P) by Craig's formula.

    With η the eigenvalues of ΔᴴΔ,

    .. math::
        \mathrm{PEP} = \frac{1}{\pi} \int_0^{\pi / 2}
        \prod_i \frac{1}{1 + \eta_i / (4 P \sigma^2 \sin^2 \varphi)} \, d\varphi

    Args:
        difference: Δ, `[..., N, P]`. For true ML, which works behind eq. 24, it comes from Ψ₁ with
            an ideal Rx mixer.
        noise_variance: σ², which broadcasts with `[...]`.

    Returns:
        The PEP, `[...]`.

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
