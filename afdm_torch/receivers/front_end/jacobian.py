"""The sensitivities to all unknowns, and their inner products."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from afdm_torch.hardware.device import Modulated
from afdm_torch.kernels.fusion.decorator import fused
from afdm_torch.phy.samples import energy, scale


class Jacobian:
    """Sensitivities `[frames, count, N]`, and any `Modulated` ones, which come in at `place`."""

    def __init__(self, columns: Tensor, modulated: Modulated | None = None, place: int = 0) -> None:
        self._columns, self._modulated, self._place = columns, modulated, place
        self._rows, self._size = _reals(columns), columns.shape[-1]

    def weighted(self, weights: Tensor) -> Jacobian:
        """With each sample times its weight, `[frames, N]`."""
        modulated = self._modulated
        modulated = modulated and replace(modulated, carrier=scale(modulated.carrier, weights))
        return Jacobian(scale(self._columns, weights[:, None]), modulated, self._place)

    def gram(self) -> Tensor:
        """The mean of Re(a*·b) for each pair, `[frames, count, count]`."""
        own = _own_products(self._rows, self._size)
        if self._modulated is None:
            return own
        shapes, carrier = self._modulated.shapes, self._modulated.carrier
        crossed = self._on_shapes(self._columns)
        shaped = (energy(carrier) @ self._modulated.pairs).unflatten(-1, (len(shapes), -1))
        upper, lower = self._joined(own, crossed), self._joined(crossed.mT, shaped)
        return torch.cat([upper[:, : self._place], lower, upper[:, self._place :]], -2)

    def project(self, signals: Tensor) -> Tensor:
        """The same means with each of `[frames, K, N]` signals, `[frames, K, count]`."""
        own = _products(_reals(signals), self._rows, self._size)
        return own if self._modulated is None else self._joined(own, self._on_shapes(signals))

    def _on_shapes(self, signals: Tensor) -> Tensor:
        assert self._modulated is not None
        return _in_phase(signals, self._modulated.carrier) @ self._modulated.shapes.mT

    def _joined(self, own: Tensor, shaped: Tensor) -> Tensor:
        return torch.cat([own[..., : self._place], shaped, own[..., self._place :]], -1)


@fused
def _products(left: Tensor, right: Tensor, size: int) -> Tensor:
    return left @ right.mT / size


@fused
def _own_products(rows: Tensor, size: int) -> Tensor:
    """With one argument, a kernel sees that half of the products repeat."""
    return _products(rows, rows, size)


@fused
def _in_phase(signals: Tensor, carrier: Tensor) -> Tensor:
    weights = carrier[..., None, :] * (1 / carrier.shape[-1])
    return torch.addcmul(signals.real * weights.real, signals.imag, weights.imag)


def _reals(values: Tensor) -> Tensor:
    return torch.view_as_real(values).flatten(-2)
