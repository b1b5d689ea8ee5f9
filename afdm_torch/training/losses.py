"""Losses. Each is called as `loss(detection, frames)`, as one of your own would be."""

from __future__ import annotations

import operator
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, huber_loss

from afdm_torch.core.errors import InputError, check_field, check_number
from afdm_torch.evaluation.snr import snr_points
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.link.observation import Frames, Observation
from afdm_torch.phy.antennas import SINGLE
from afdm_torch.phy.samples import mean_energy
from afdm_torch.receivers.base import Detection

Loss = Callable[[Detection, Frames], Tensor]
# Above this, the error of an estimate counts linearly, so that rare lost frames do not rule.
_LARGE_MISMATCH_ERROR = 0.05


@dataclass(frozen=True)
class BitwiseCrossEntropy:
    r"""The cross-entropy of the LLRs, in nats for each bit, over every layer of the receiver.

    .. math::
        \ell = \ln(1 + e^{L}) - b L

    L is the LLR of the bit b. The last layer carries half of the weight, and the others share the
    rest by the square of their number. The settings are those of `Recipe`.

    Args:
        snr_emphasis: Weights each frame's loss by its SNR to this power, up to the middle of
            `snr_db`.
        imbalance_weight: Of the squared error of the receiver's imbalance estimates.
        snr_db: The range of Es/N0 in training, in dB.
        knee: Above this, a frame's loss grows as its square root.

    >>> from afdm_torch import Link, seeded_generator
    >>> frames = Link().sample(2, 10, seeded_generator(0))
    >>> BitwiseCrossEntropy()(Detection(torch.zeros(2, 128)), frames)  # ln 2
    tensor(0.6931)
    """

    snr_emphasis: float = 0.0
    imbalance_weight: float = 0.0
    snr_db: float | str | Sequence[float] = (8.0, 22.0)
    knee: float | None = None

    def __post_init__(self) -> None:
        check_loss_fields(self)

    def __call__(self, detection: Detection, frames: Frames) -> Tensor:
        layers, truth = [*detection.earlier, detection], frames.observation
        llrs = torch.stack([layer.llrs for layer in layers])
        losses = binary_cross_entropy_with_logits(
            llrs, frames.bits.to(llrs.dtype).expand_as(llrs), reduction="none"
        ).mean(-1)
        if self.knee is not None:
            losses = 2 * self.knee * ((1 + losses / self.knee).sqrt() - 1)
        total = _over_layers(losses)
        if self.imbalance_weight:
            total = total + self.imbalance_weight * _mismatch_errors(layers, truth)
        snrs = snr_points(self.snr_db)
        middle = 10 ** (-(snrs[0] + snrs[-1]) / 20)
        noise = truth.noise_variance[..., 0]
        noise = noise if truth.antennas == SINGLE else noise[..., 0]
        emphasis = noise.clamp_min(middle) ** -self.snr_emphasis
        return (total * emphasis).sum(-1) / emphasis.sum()


@dataclass(frozen=True)
class SymbolMSE:
    r"""The mean squared error of the equalised symbols, over every layer that reports them.

    .. math::
        \ell = \frac{1}{N} \sum_n |\hat{x}[n] - x[n]|^2

    >>> from afdm_torch import Link, seeded_generator
    >>> frames = Link().sample(2, 10, seeded_generator(0))
    >>> SymbolMSE()(Detection(torch.zeros(2, 128), symbols=frames.symbols / 2), frames)
    tensor(0.2500)
    """

    def __call__(self, detection: Detection, frames: Frames) -> Tensor:
        if detection.symbols is None or frames.symbols is None:
            raise InputError(
                "needs symbols, but the receiver gives LLRs only; implement its `receive` to "
                "return Detection(llrs, symbols)",
                "loss",
            )
        layers = [one.symbols for one in (*detection.earlier, detection) if one.symbols is not None]
        return _over_layers(mean_energy(torch.stack(layers) - frames.symbols).flatten(1).mean(1))


def check_loss_fields(settings: Any) -> None:
    """Those that `Recipe` and `BitwiseCrossEntropy` share."""
    check_field(settings, "snr_db", check_snrs)
    check_field(settings, "snr_emphasis", check_number, 0, 2)
    check_field(settings, "imbalance_weight", check_number, 0, 1e6)
    if settings.knee is not None:
        check_field(settings, "knee", check_number, 1e-9, 1e3)


def check_snrs(key: str, value: Any) -> list[float]:
    """`snr_points`, for a setting of any name."""
    try:
        return snr_points(value)
    except InputError as error:
        raise InputError(error.reason, key) from None


def _mismatch_errors(layers: Sequence[Detection], truth: Observation) -> Tensor | float:
    """Each frame's squared error of α and θ/2 at both ends, over the layers that estimate them."""
    errors = []
    for layer in layers:
        pairs = [(layer.tx, truth.tx), (layer.rx, truth.rx)]
        if ends := [_mismatch_error(found, true) for found, true in pairs if found and true]:
            ends = ends if truth.antennas == SINGLE else [end.mean(-1) for end in ends]
            errors.append(reduce(operator.add, ends).expand(layer.llrs.shape[:-1]))
    if not errors:
        lacking = "the receiver reports" if truth.tx or truth.rx else "the frames state"
        _warn_unused(f"{lacking} no imbalance")
        return 0.0
    if layers[-1].llrs.requires_grad and not any(one.requires_grad for one in errors):
        _warn_unused("the receiver's estimates depend on none of the weights that are trained")
    return _over_layers(torch.stack(errors))


def _mismatch_error(found: IQImbalance, true: IQImbalance) -> Tensor:
    (alpha, theta), (true_alpha, true_theta) = found.mismatch(), true.mismatch()
    gaps = torch.cat([alpha - true_alpha, (theta - true_theta) / 2], -1)
    return 2 * huber_loss(gaps, torch.zeros_like(gaps), "none", _LARGE_MISMATCH_ERROR).sum(-1)


def _warn_unused(reason: str) -> None:
    warnings.warn(f"imbalance_weight has no effect: {reason}", stacklevel=1)


def _over_layers(losses: Tensor) -> Tensor:
    """The last layer carries half of the weight; of the others, later ones carry more."""
    if len(losses) == 1:
        return losses[0]
    ramp = torch.arange(1, len(losses)).to(losses).square()
    return (losses[-1] + losses[:-1].movedim(0, -1) @ ramp / ramp.sum()) / 2
