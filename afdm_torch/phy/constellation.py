"""Constellations, with exact soft demapping."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from afdm_torch.core.accelerators import resident
from afdm_torch.core.errors import InputError, check_choice, check_flag, match_choice
from afdm_torch.core.tensors import FullPrecisionModule, complex_type, real_type
from afdm_torch.kernels.fusion.decorator import fused
from afdm_torch.phy.demappers import Grid, Table, binary_labels
from afdm_torch.phy.samples import energy, phasor

BITS_PER_SYMBOL = {"bpsk": 1, "qpsk": 2, "8psk": 3, "16qam": 4, "64qam": 6, "256qam": 8}
MAX_POINTS = 1024
# The place of each label on the circle: neighbours differ in one bit.
_GRAY_8PSK = (0, 1, 3, 2, 7, 6, 4, 5)


@dataclass(frozen=True)
class Gaussian:
    """A Gaussian belief about symbols, or an unbiased estimate of them with its error variance.

    Args:
        mean: Complex, `[..., N]`.
        variance: The error's mean power, `[..., N]`, or `[..., 1]` when the frame shares one.

    >>> Constellation("bpsk").llrs(Gaussian(torch.tensor([-1 + 0j]), torch.tensor([0.5])))
    tensor([8.])
    """

    mean: Tensor
    variance: Tensor


class Constellation(FullPrecisionModule):
    r"""Points of unit mean energy, by name or of your own, with an exact soft demapper.

    Named QAM is Gray, with the labels of 3GPP TS 38.211; BPSK is real, ±1. For an estimate of
    variance σ², the LLR of bit i is

    .. math::
        \ln \frac{\sum_{x : b_i = 1} e^{-|\hat{x} - x|^2 / \sigma^2}}
        {\sum_{x : b_i = 0} e^{-|\hat{x} - x|^2 / \sigma^2}}

    Args:
        name: `bpsk`, `qpsk`, `8psk`, `16qam`, `64qam` or `256qam`; or a name for `points`.
        points: Any 2^m complex numbers or (I, Q) pairs. Each is labelled by its index, first bit
            highest, and all are scaled together to unit energy.
        trainable: Whether the points learn. Those given as a `Parameter` always can.

    >>> Constellation("QPSK").map(torch.tensor([0, 1, 1, 1])) * 2**0.5
    tensor([ 1.0000-1.0000j, -1.0000-1.0000j])
    >>> Constellation(points=[3, -3j]).map(torch.tensor([1, 0])).imag
    tensor([-1.,  0.])
    """

    name: str
    """As given; `custom` for points without a name of their own."""
    bits_per_symbol: int
    """m, for 2^m points."""
    axes: int
    """1 if the points are real, else 2."""
    coordinates: Tensor | None
    """The points before scaling; None for named square QAM."""

    def __init__(
        self,
        name: str = "qpsk",
        points: Tensor | Sequence[Any] | None = None,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        if points is None:
            self.name = check_choice("modulation", name, BITS_PER_SYMBOL)
            self.bits_per_symbol = BITS_PER_SYMBOL[self.name]
            self.axes = min(self.bits_per_symbol, 2)
            table = None
            if self.name == "8psk":
                table = phasor(torch.tensor(_GRAY_8PSK, dtype=torch.float64) * math.pi / 4)
        else:
            self.name = "custom" if match_choice(name, BITS_PER_SYMBOL) else str(name)
            table = _checked_points(points)
            self.bits_per_symbol = len(table).bit_length() - 1
            self.axes = 2 if table.requires_grad or _as_complex(table).imag.any() else 1
        if check_flag("trainable", trainable) and not isinstance(table, nn.Parameter):
            start = Constellation(name).points(torch.complex128) if table is None else table
            pairs = torch.view_as_real(_as_complex(start.detach()).resolve_conj())
            table, self.axes = nn.Parameter(pairs.to(torch.get_default_dtype(), copy=True)), 2
        self.coordinates = table

    def __repr__(self) -> str:
        return f"Constellation({self.name!r})"

    @property
    def is_square(self) -> bool:
        """Whether this is named square QAM or BPSK, which take a fast path."""
        return self.coordinates is None

    def is_proper(self) -> bool:
        """Whether E[x²] is about 0, so that what impropriety a frame has is the radio's."""
        if self.coordinates is None or self.coordinates.is_meta:
            return self.axes == 2
        return abs(self.points().detach().square().mean().item()) < 0.02

    def describe(self) -> dict[str, Any]:
        """The name and, where that does not say it all, the points."""
        points = self.points(torch.complex128).detach()
        if self.name in BITS_PER_SYMBOL and points.allclose(
            Constellation(self.name).points(points.dtype)
        ):
            return {"modulation": self.name}
        pairs = torch.view_as_real(points).round(decimals=6)
        return {"modulation": self.name, "points": pairs.tolist()}

    def points(self, dtype: torch.dtype = torch.complex64) -> Tensor:
        """Every point, in the order of its label read as a binary number."""
        return self.map(binary_labels(self.bits_per_symbol).flatten(), dtype)

    def map(self, bits: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        """Map `[..., N·bits_per_symbol]` bits to `[..., N]` symbols."""
        if bits.shape[-1] % self.bits_per_symbol:
            raise InputError(f"{bits.shape[-1]} bits are no whole number of {self.name} symbols")
        return _from_axes(self.demapper().map(bits, real_type(dtype)))

    def llrs(self, estimate: Gaussian) -> Tensor:
        """The LLRs, ln P(1)/P(0), `[..., N·bits_per_symbol]`, of an estimate `[..., N]`."""
        return self.demapper(estimate.mean).llrs(*_to_axes(estimate, self.axes))

    def denoise(self, estimate: Gaussian) -> Gaussian:
        """The posterior mean and variance of each symbol, given an unbiased estimate `[..., N]`."""
        return _posterior(self.demapper(estimate.mean), estimate)

    def soft_symbols(self, llrs: Tensor) -> Gaussian:
        """Each symbol's mean and variance, from independent LLRs `[..., N·bits_per_symbol]`."""
        return _join(*self.demapper(llrs).moments(llrs))

    def demapper(self, like: Tensor | None = None) -> Grid | Table:
        """Soft decisions on real coordinates `[..., N, axes]`, each with a variance of its own.

        With `like`, any table of points is ready on that tensor's device.
        """
        if self.coordinates is None:
            return Grid(self.axes, self.bits_per_symbol // self.axes)
        points = self.coordinates
        if like is not None and not like.is_cpu:
            points = resident(points, like.device, like.real.dtype)
        points = _as_complex(points)
        points = points * energy(points).mean().rsqrt()
        return Table(torch.view_as_real(points)[:, : self.axes])


@fused
def _posterior(demapper: Grid | Table, estimate: Gaussian) -> Gaussian:
    return _join(*demapper.posterior(*_to_axes(estimate, demapper.axes)))


def _to_axes(estimate: Gaussian, axes: int) -> tuple[Tensor, Tensor]:
    parts = torch.view_as_real(estimate.mean.resolve_conj())
    return parts if axes == 2 else parts[..., :1], estimate.variance[..., None] / 2


def _from_axes(values: Tensor) -> Tensor:
    if values.shape[-1] == 1:
        return values[..., 0].to(complex_type(values.dtype))
    return torch.view_as_complex(values.contiguous())


@fused
def _join(mean: Tensor, variance: Tensor) -> Gaussian:
    total = variance[..., 0] if mean.shape[-1] == 1 else variance[..., 0] + variance[..., 1]
    return Gaussian(_from_axes(mean), total)


def _as_complex(points: Tensor) -> Tensor:
    if points.ndim == 2:
        return torch.complex(points[:, 0], points[:, 1])
    return points.to(complex_type(points.dtype))


def _checked_points(points: Tensor | Sequence[Any]) -> Tensor:
    if not isinstance(points, Tensor) or not points.requires_grad:
        try:
            # YAML has no complex numbers, so text such as 1-1j counts.
            listed = np.array(points.tolist() if isinstance(points, Tensor) else points, object)
            values = np.vectorize(lambda one: complex(str(one).replace(" ", "")), [complex])(listed)
        except (TypeError, ValueError):
            raise InputError("must be complex numbers or (I, Q) pairs", "points") from None
        points = torch.from_numpy(values if values.imag.any() else values.real.copy())
    is_pairs = points.shape[1:] == (2,) and not points.is_complex()
    if points.ndim != 1 and not is_pairs:
        raise InputError(
            f"must be complex numbers or (I, Q) pairs, got the shape {list(points.shape)}", "points"
        )
    if not 2 <= len(points) <= MAX_POINTS or len(points).bit_count() != 1:
        raise InputError(
            f"must be 2, 4, 8, … or {MAX_POINTS:,} in number, got {len(points)}", "points"
        )
    pairs = torch.view_as_real(_as_complex(points.detach()).resolve_conj())
    if not pairs.isfinite().all() or len(pairs.unique(dim=0)) < len(pairs):
        raise InputError("must be finite and differ from each other", "points")
    return points
