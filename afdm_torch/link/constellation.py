"""Gray constellations with exact soft demapping."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from afdm_torch.errors import InputError, check_choice
from afdm_torch.tensors import constant

BITS_PER_SYMBOL = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}


@dataclass(frozen=True)
class Gaussian:
    """A Gaussian belief about symbols, or an unbiased estimate of them with its error variance."""

    mean: Tensor
    """`[..., N]`."""
    variance: Tensor
    """E|error|², `[..., N]`, or `[..., 1]` when the frame shares one."""


class Constellation:
    """Unit-energy Gray QAM with the labels of 3GPP TS 38.211; BPSK is real, ±1.

    Square QAM is one Gray PAM on each axis, even bits on the real one and odd bits on the
    imaginary one, so working axis by axis is exact.

    >>> Constellation("QPSK").map(torch.tensor([0, 1, 1, 1])) * 2**0.5
    tensor([ 1.0000-1.0000j, -1.0000-1.0000j])
    """

    def __init__(self, name: str = "qpsk") -> None:
        self.name = check_choice("modulation", name, BITS_PER_SYMBOL)
        self.bits_per_symbol = BITS_PER_SYMBOL[self.name]
        self._axes = min(self.bits_per_symbol, 2)
        self._axis_bits = self.bits_per_symbol // self._axes

    def __repr__(self) -> str:
        return f"Constellation({self.name!r})"

    def points(self, dtype: torch.dtype = torch.complex64) -> Tensor:
        """Every point, in the order of its label read as a binary number."""
        return self.map(binary_labels(self.bits_per_symbol).flatten(), dtype)

    def map(self, bits: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        """Map `[..., N·bits_per_symbol]` bits to `[..., N]` symbols."""
        if bits.shape[-1] % self.bits_per_symbol:
            raise InputError(f"{bits.shape[-1]} bits are no whole number of {self.name} symbols")
        signs = 1 - 2 * bits.to(dtype.to_real())
        return self._from_axes(_amplitudes(self._by_axis(signs), self._axes))

    def llrs(self, estimate: Gaussian) -> Tensor:
        """Return ln P(1)/P(0) for each bit, `[..., N·bits_per_symbol]`."""
        return self._axis_llrs(self._to_axes(estimate.mean), estimate.variance[..., None] / 2)

    def denoise(self, estimate: Gaussian) -> Gaussian:
        """Return the posterior mean and variance of each symbol."""
        values, variance = self._to_axes(estimate.mean), estimate.variance[..., None] / 2
        return self._join(*self._axis_posterior(values, variance))

    def soft_symbols(self, llrs: Tensor) -> Gaussian:
        """Return the mean and variance of symbols whose bits are independent with these LLRs."""
        labels, levels = _pam(self._axis_bits, self._axes, llrs.dtype, llrs.device)
        logits = torch.einsum("kb,...ba->k...a", labels, self._by_axis(llrs))
        return self._join(*_moments(logits, levels))

    def _axis_llrs(self, values: Tensor, variance: Tensor) -> Tensor:
        """LLRs from real estimates `[..., N, axes]` and their variances."""
        if self._axis_bits == 1:
            return (values * (-2 / math.sqrt(self._axes) / variance)).flatten(-2)
        logits = self._logits(values, variance).unflatten(0, (2,) * self._axis_bits)
        llrs = []
        for bit in range(self._axis_bits):
            zero, one = logits.movedim(bit, 0).flatten(1, self._axis_bits - 1).logsumexp(1)
            llrs.append(one - zero)
        return torch.stack(llrs, -2).flatten(-3)

    def _axis_posterior(self, values: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Posterior means and variances from real estimates `[..., N, axes]`."""
        if self._axis_bits == 1:
            level, one = 1 / math.sqrt(self._axes), values.new_ones(())
            # tanh, by way of the sigmoid, which torch computes several times faster.
            sign = torch.add(-one, torch.sigmoid(values * (2 * level / variance)), alpha=2)
            return level * sign, torch.addcmul(one / self._axes, sign, sign, value=-1 / self._axes)
        _, levels = _pam(self._axis_bits, self._axes, values.dtype, values.device)
        return _moments(self._logits(values, variance), levels)

    def _logits(self, values: Tensor, variance: Tensor) -> Tensor:
        # Levels lead, since torch reduces a short last dimension slowly.
        _, levels = _pam(self._axis_bits, self._axes, values.dtype, values.device)
        return (values - levels.view(-1, *[1] * values.ndim)).square() * (-0.5 / variance)

    def _by_axis(self, bits: Tensor) -> Tensor:
        return bits.unflatten(-1, (-1, self._axis_bits, self._axes))

    def _to_axes(self, symbols: Tensor) -> Tensor:
        parts = torch.view_as_real(symbols.resolve_conj())
        return parts if self._axes == 2 else parts[..., :1]

    def _from_axes(self, values: Tensor) -> Tensor:
        if self._axes == 1:
            return values[..., 0].to(values.dtype.to_complex())
        return torch.view_as_complex(values.contiguous())

    def _join(self, mean: Tensor, variance: Tensor) -> Gaussian:
        total = variance[..., 0] if self._axes == 1 else variance[..., 0] + variance[..., 1]
        return Gaussian(self._from_axes(mean), total)


def binary_labels(width: int) -> Tensor:
    """All bit patterns in counting order, `[2**width, width]`."""
    return (torch.arange(2**width)[:, None] >> torch.arange(width - 1, -1, -1)) & 1


def _amplitudes(signs: Tensor, axes: int) -> Tensor:
    """The nested formula of TS 38.211, section 5.1, on signs `[..., bits, axes]`."""
    bits = signs.shape[-2]
    amplitude = signs[..., -1, :]
    for depth in range(1, bits):
        amplitude = signs[..., -1 - depth, :] * (2**depth - amplitude)
    return amplitude * math.sqrt(3 / (axes * (4**bits - 1)))


@constant
def _pam(bits: int, axes: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    labels = binary_labels(bits).to(device, dtype)
    return labels, _amplitudes(1 - 2 * labels[..., None], axes)[:, 0]


def _moments(logits: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    levels = levels.view(-1, *[1] * (logits.ndim - 1))
    # Weights further down would be denormal numbers, which are slow and change nothing.
    weights = (logits - logits.detach().amax(0)).clamp_min(-60).exp()
    weights = weights / weights.sum(0)
    mean = (weights * levels).sum(0)
    return mean, (weights * (levels - mean).square()).sum(0)
