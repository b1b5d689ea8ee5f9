"""Small dense systems, one for each frame, as estimators meet them."""

from __future__ import annotations

import torch
from torch import Tensor

from afdm_torch.fusion.decorator import FEWEST_FRAMES, may_fuse
from afdm_torch.tensors import scale

# A share of the diagonal, added to it, that outweighs the rounding of the products.
_LOADING = 1e-6


def solve_shifted(gram: Tensor, shift: Tensor, side: Tensor) -> Tensor:
    """Solve (gram + diag shift)·x = side, for a real Gram matrix and a positive shift."""
    given = (gram, shift, side)
    is_batch = side.ndim == 2 and len(side) >= FEWEST_FRAMES
    is_plain = gram.shape[:-1] == shift.shape == side.shape and not gram.requires_grad
    if is_batch and is_plain and {x.dtype for x in given} == {torch.float32} and may_fuse(given):
        from afdm_torch.solvers.cpu import ShiftedSolve

        return ShiftedSolve.apply(*given)
    return torch.linalg.solve_ex(gram + torch.diag_embed(shift), side).result


def posterior(columns: Tensor, target: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of c ~ CN(0, 1), `[frames, K]`, if target = Σ c·columns + noise.

    `columns` are `[frames, K, N]`, and `weights` are 1 over the noise's deviation, `[frames, N]`.
    """
    given = (columns, target, weights)
    is_single = [one.dtype for one in given] == [torch.complex64, torch.complex64, torch.float32]
    needs_gradient = torch.is_grad_enabled() and any(one.requires_grad for one in given)
    if is_single and len(columns) >= FEWEST_FRAMES and not needs_gradient and may_fuse(given):
        from afdm_torch.solvers.cpu import fit_coefficients

        return fit_coefficients(columns, target, weights, _LOADING)
    columns, target = scale(columns, weights[..., None, :]), scale(target, weights)
    # Single precision would lose the prior's I beside the weight of the data.
    gram = (columns.conj_physical() @ columns.mT).to(torch.complex128)
    diagonal = 1 + _LOADING * gram.diagonal(0, -2, -1).real.detach()
    covariance = torch.linalg.inv_ex(gram + torch.diag_embed(diagonal)).inverse
    matched = (columns * target.conj_physical()[..., None, :]).sum(-1).conj()
    mean = (covariance @ matched.to(covariance)[..., None])[..., 0]
    return mean.to(columns.dtype), covariance.diagonal(0, -2, -1).real.to(weights.dtype)
