"""Bitwise cross-entropy over every layer, with an optional term on the imbalance estimates."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from afdm_torch.link.observation import Frames
from afdm_torch.receivers.base import Detection
from afdm_torch.receivers.joint import mismatch_of
from afdm_torch.training.recipe import Recipe

# Above this, the error of an estimate counts linearly, so that rare lost frames do not rule.
_LARGE_MISMATCH_ERROR = 0.05


def training_loss(detection: Detection, frames: Frames, recipe: Recipe) -> Tensor:
    """The last layer carries half of the weight; of the others, later ones carry more."""
    layers = [*detection.earlier, detection]
    llrs = torch.stack([layer.llrs for layer in layers])
    losses = binary_cross_entropy_with_logits(
        llrs, frames.bits.to(llrs.dtype).expand_as(llrs), reduction="none"
    ).mean(-1)
    truth = frames.observation
    if recipe.imbalance_weight and truth.tx is not None and truth.rx is not None:
        found = [mismatch_of(one.tx, one.rx) for one in layers if one.tx and one.rx]
        if len(found) == len(layers):
            estimates = torch.stack(found)
            target = mismatch_of(truth.tx, truth.rx).expand_as(losses[..., None] + estimates)
            errors = smooth_l1_loss(
                estimates.expand_as(target), target, reduction="none", beta=_LARGE_MISMATCH_ERROR
            )
            losses = losses + recipe.imbalance_weight * 2 * _LARGE_MISMATCH_ERROR * errors.sum(-1)
    middle = 10 ** (-sum(recipe._snr_range()) / 20)
    emphasis = truth.noise_variance[..., 0].clamp_min(middle) ** -recipe.snr_emphasis
    by_layer = (losses * emphasis).sum(-1) / emphasis.sum()
    if len(layers) == 1:
        return by_layer[0]
    ramp = torch.arange(1, len(layers)).to(by_layer).square()
    return (by_layer[-1] + (by_layer[:-1] * ramp).sum() / ramp.sum()) / 2
