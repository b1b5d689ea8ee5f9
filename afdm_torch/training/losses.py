"""Losses. Each is called as `loss(detection, frames)`, as one of your own would be."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from afdm_torch.core.errors import InputError, check_number
from afdm_torch.evaluation.snr import snr_points
from afdm_torch.link.observation import Frames
from afdm_torch.phy.samples import mean_energy
from afdm_torch.receivers.base import Detection
from afdm_torch.receivers.iterative.joint import mismatch_of

Loss = Callable[[Detection, Frames], Tensor]
# Above this, the error of an estimate counts linearly, so that rare lost frames do not rule.
_LARGE_MISMATCH_ERROR = 0.05


@dataclass(frozen=True)
class BitwiseCrossEntropy:
    """The cross-entropy of the LLRs, in nats for each bit, over every layer of the receiver.

    The settings are those of `Recipe`.
    """

    snr_emphasis: float = 0.0
    imbalance_weight: float = 0.0
    snr_db: float | str | Sequence[float] = (8.0, 22.0)
    knee: float | None = None

    def __post_init__(self) -> None:
        vars(self).update(
            snr_emphasis=check_number("snr_emphasis", self.snr_emphasis, 0, 2),
            imbalance_weight=check_number("imbalance_weight", self.imbalance_weight, 0, 1e6),
            snr_db=snr_points(self.snr_db),
            knee=None if self.knee is None else check_number("knee", self.knee, 1e-9, 1e3),
        )

    def __call__(self, detection: Detection, frames: Frames) -> Tensor:
        layers, truth = [*detection.earlier, detection], frames.observation
        llrs = torch.stack([layer.llrs for layer in layers])
        losses = binary_cross_entropy_with_logits(
            llrs, frames.bits.to(llrs.dtype).expand_as(llrs), reduction="none"
        ).mean(-1)
        if self.knee is not None:
            losses = 2 * self.knee * ((1 + losses / self.knee).sqrt() - 1)
        if self.imbalance_weight and truth.tx is not None and truth.rx is not None:
            found = [mismatch_of(one.tx, one.rx) for one in layers if one.tx and one.rx]
            if len(found) == len(layers):
                estimates = torch.stack([one.expand(*losses.shape[1:], 4) for one in found])
                target = mismatch_of(truth.tx, truth.rx).expand_as(estimates)
                errors = smooth_l1_loss(
                    estimates, target, reduction="none", beta=_LARGE_MISMATCH_ERROR
                )
                losses = losses + self.imbalance_weight * 2 * _LARGE_MISMATCH_ERROR * errors.sum(-1)
        snrs = snr_points(self.snr_db)
        middle = 10 ** (-(snrs[0] + snrs[-1]) / 20)
        emphasis = truth.noise_variance[..., 0].clamp_min(middle) ** -self.snr_emphasis
        return _over_layers((losses * emphasis).sum(-1) / emphasis.sum())


@dataclass(frozen=True)
class SymbolMSE:
    """The mean squared error of the equalised symbols, over every layer that reports them."""

    def __call__(self, detection: Detection, frames: Frames) -> Tensor:
        if detection.symbols is None or frames.symbols is None:
            raise InputError(
                "needs symbols, but the receiver gives LLRs only; implement its `receive` to "
                "return Detection(llrs, symbols)",
                "loss",
            )
        layers = [one.symbols for one in (*detection.earlier, detection) if one.symbols is not None]
        return _over_layers(mean_energy(torch.stack(layers) - frames.symbols).flatten(1).mean(1))


def _over_layers(losses: Tensor) -> Tensor:
    """The last layer carries half of the weight; of the others, later ones carry more."""
    if len(losses) == 1:
        return losses[0]
    ramp = torch.arange(1, len(losses)).to(losses).square()
    return (losses[-1] + (losses[:-1] * ramp).sum() / ramp.sum()) / 2
