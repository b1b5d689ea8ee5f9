"""The inverse of a receiver's curve, by maximum likelihood from each frame."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from afdm_torch.core.accelerators import numbers

# Shapes atanh(ρu)/ρ − u of u = y/peak, from a gentle bend to a sharp knee.
_SHARPNESS = (0.75, 0.96, 0.996, 0.9997)
_SPREADS = (1.0, 0.4, 0.3, 0.2)
_AT_THE_RAIL = 0.9995


@dataclass(frozen=True)
class Curve:
    """x = y + Σ coefficients·shapes(y), alike on I and Q, which lie in a row, `[..., 2N]`."""

    coefficients: Tensor
    """`[..., 1, K]`."""
    shapes: Tensor
    """`[..., K, 2N]`."""
    slopes: Tensor
    drive: Tensor
    """u, from −1 to 1."""
    clipped: Tensor
    """1 where a branch stands at the frame's peak, if others do too; else 0."""

    @classmethod
    def straight(cls, received: Tensor) -> Curve:
        """The start of a fit to `[..., N]` complex samples."""
        branches = torch.cat([received.real, received.imag], -1)
        peak = branches.abs().amax(-1, keepdim=True).clamp_min(1e-20)
        drive = branches / peak
        sharpness, spreads = (numbers(one, drive)[:, None] for one in (_SHARPNESS, _SPREADS))
        bent = sharpness * drive[..., None, :]
        shapes = (bent.atanh() - bent) * (spreads / sharpness * peak[..., None])
        slopes = spreads * bent.square() / (1 - bent.square())
        at_peak = drive.abs() > _AT_THE_RAIL
        clipped = at_peak & (at_peak.sum(-1, keepdim=True) > 1)
        return cls(torch.zeros_like(shapes[..., :1]).mT, shapes, slopes, drive, clipped.to(drive))

    def expansion(self) -> Tensor:
        """x − y."""
        return (self.coefficients @ self.shapes)[..., 0, :]

    def refitted(
        self, errors: Tensor, precisions: Tensor, inliers: Tensor, firmness: Tensor
    ) -> Curve:
        """One Newton step, given x less its prediction, with each one's precision.

        The likelihood of y has the term Σ ln dx/dy. Without it, the fit would shrink the noise
        and the undecided signal; with it, it works before there are any decisions. `inliers`
        weight that term, and `firmness`, `[..., 1]`, is the precision of the coefficients' prior.
        """
        steepness = (1 + self.coefficients @ self.slopes).clamp_min(0.5)
        relative, weighted = self.slopes / steepness, self.shapes * precisions[..., None, :]
        counted = relative * (inliers * (1 - self.clipped))[..., None, :]
        gradient = counted.sum(-1, keepdim=True) - weighted @ errors[..., None]
        hessian = weighted @ self.shapes.mT + counted @ relative.mT
        ridge = torch.diag_embed(firmness + 1e-4 * hessian.diagonal(0, -2, -1))
        pull = firmness[..., None] * self.coefficients.mT
        step = torch.linalg.solve_ex(hessian + ridge, gradient - pull).result
        return replace(self, coefficients=(self.coefficients + step.mT).clamp(-6, 6))
