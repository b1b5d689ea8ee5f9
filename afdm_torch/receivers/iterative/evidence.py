"""What an iteration of the joint loop says of its guess of the radios.

The mismatch of a frame is four numbers, `[..., 4]`: α and −θ/2 at the Tx, then at the Rx. Each
pair is, to first order, the real and imaginary part of that mixer's υ.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from afdm_torch.channels.taps import AnyTaps, Taps
from afdm_torch.core.tensors import computed_once
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.kernels.fusion.decorator import fused
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.samples import correlation, scale
from afdm_torch.phy.waveform import Waveform
from afdm_torch.receivers.iterative.vamp import LinearStep
from afdm_torch.solvers.least_squares import explained_power, solve_definite


@dataclass(frozen=True)
class Guess:
    """What a receiver that estimates both mixers currently takes them to be.

    Args:
        mismatch: α and −θ/2 at the Tx, then at the Rx, `[..., 4]`.
        noise: The thermal noise plus what the error in `mismatch` adds, `[..., 1]`.
        memory: Whatever the rule wants back in the next iteration.

    >>> Guess(torch.zeros(8, 4), noise=torch.full((8, 1), 0.1)).memory is None
    True
    """

    mismatch: Tensor
    noise: Tensor
    memory: Tensor | None = None


@dataclass(frozen=True)
class Update:
    """The next guess of both mixers, and how far to trust this iteration.

    Args:
        guess: For the next iteration.
        damping: The old prior's share in the next one.
        estimate_scale: Multiplies the variance that the linear step reports.
        prior_scale: Multiplies the variance of the next prior.

    >>> Update(Guess(torch.zeros(8, 4), torch.ones(8, 1)), damping=0.2).prior_scale
    1.0
    """

    guess: Guess
    damping: float | Tensor
    estimate_scale: float | Tensor = 1.0
    prior_scale: float | Tensor = 1.0


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """One iteration's results, and the frame averages that say how the guess of the mixers is off.

    With several antennas, each receive antenna is shown as a link of its own, `[..., Rx, ·]`.

    Args:
        waveform: The link's.
        guess: What the iteration took the mixers to be.
        samples: With the guessed Rx mixer undone.
        thermal_noise: Its variance.
        channel_error: The power of the channel estimate's error.
        channel_power: The channel's power gain.
        channel: As known or estimated, with a suppressor's weights.
        tx: The guessed Tx mixer.
        taps: The channel behind it.
        prior: What the linear step started from.
        step: Its result.
        posterior: The constellation's soft decisions.
        misfit: The estimate's distance from the constellation over its claimed variance.
        decided: The soft decisions as samples.
        weighted_gap: The estimate less the decisions as samples, if each symbol has its own
            variance.

    >>> def residual_power(evidence: Evidence) -> Tensor:
    ...     return evidence.fit[..., 4, 4:]
    """

    waveform: Waveform
    guess: Guess
    samples: Tensor
    thermal_noise: Tensor
    channel_error: Tensor
    channel_power: Tensor
    channel: Taps
    tx: IQImbalance
    taps: AnyTaps
    prior: Gaussian
    step: LinearStep
    posterior: Gaussian
    misfit: Tensor
    decided: Tensor
    weighted_gap: Tensor | None

    @computed_once
    def fit(self) -> Tensor:
        """Mean products of the four sensitivities and the residual, `[..., 5, 5]`."""
        return products(self.channel, self.tx, self.decided, self.guess.mismatch, self.samples)

    @property
    def unexplained(self) -> Tensor:
        """What the linear step leaves of the samples."""
        return self.step.residual - self.taps(self.step.correction.samples)

    def gauss_newton(self, spreads: Tensor) -> tuple[Tensor, Tensor]:
        """The step in the mismatch that best explains the residual, and the power that remains.

        `spreads` are the four standard deviations of a zero-mean Gaussian prior.
        """
        prior_precision = self.guess.noise / (2 * self.samples.shape[-1] * spreads.square())
        return self.newton_step(prior_precision, 1e-4 * self.channel_power)

    def newton_step(self, prior_precision: Tensor, loading: Tensor) -> tuple[Tensor, Tensor]:
        """`gauss_newton`, with the prior's precision in units of `fit`, and Levenberg's λ."""
        gram, gradient, residual = self.fit[..., :4, :4], self.fit[..., :4, 4], self.fit[..., 4, 4:]
        hessian = gram + torch.diag_embed(prior_precision + loading)
        step = solve_definite(hessian, gradient - prior_precision * self.guess.mismatch)
        return step, (residual - explained_power(gram, gradient, step)).clamp_min(0)

    def whitened_scores(self) -> Tensor:
        """The likelihood's slopes in the mismatch, `[..., 4]`, with the data integrated out.

        They are weighted by what each direction of the channel is worth, which the plain
        residual is not, and are scaled to be steps.
        """
        step, gap = self.step, self.weighted_gap
        if gap is None:  # The estimate is at hand as samples, which saves a transform.
            assert step.prior_samples is not None
            update = scale(step.correction.samples, (1 - step.correction.error).reciprocal())
            gap = step.prior_samples - self.decided + update
        signals, errors = (
            torch.stack(ends, -2)
            for ends in ((self.decided, self.samples), (gap, self.unexplained))
        )
        tx, rx = _projections(signals, self.guess.mismatch[..., ::2, None], errors).unbind(-2)
        error = step.correction.error.mean(-1, keepdim=True)
        return torch.cat([tx, rx / (error * (self.channel_power + self.guess.noise))], -1)


@fused
def products(
    channel: Taps,
    tx: IQImbalance,
    decided: Tensor,
    mismatch: Tensor,
    samples: Tensor,
    of_pairs: bool = False,
) -> Tensor:
    """`Evidence.fit`. With `of_pairs`, the last axis of the batch holds streams, which add up."""
    # Every column is a mix of what the decisions and their image become in the channel.
    echo, image = channel(decided), channel(decided.conj_physical())
    own = torch.addcmul(tx.direct * echo, tx.image, image)
    swapped = torch.addcmul(tx.direct * image, tx.image, echo)
    turned = torch.addcmul(1j * tx.direct * image, -1j * tx.image, echo)
    predicted = own.sum(-2, keepdim=True).expand_as(own) if of_pairs else own
    rx_amplitude, rx_phase = tangents(predicted, mismatch[..., 2:3])
    tx_amplitude = _amplitude_tangent(own, swapped, mismatch[..., :1])
    rows = torch.stack([tx_amplitude, turned, rx_amplitude, rx_phase, samples - predicted], -2)
    return (rows.conj_physical() @ rows.mT).real / rows.shape[-1]


def tangents(samples: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor]:
    """M⁻¹·∂M of a mixer M applied to the samples, for α and for −θ/2, while θ is small."""
    mirrored = samples.conj_physical()
    return _amplitude_tangent(samples, mirrored, alpha), 1j * mirrored


def _amplitude_tangent(samples: Tensor, mirrored: Tensor, alpha: Tensor) -> Tensor:
    return scale(mirrored - scale(samples, alpha), (1 - alpha.square()).reciprocal())


def _projections(samples: Tensor, alpha: Tensor, error: Tensor) -> Tensor:
    """Re⟨tangent, error⟩ per sample for both `tangents`, `[..., 2]`."""
    image, direct = correlation(samples.conj(), error), correlation(samples, error)
    return torch.cat([(image.real - alpha * direct.real) / (1 - alpha.square()), image.imag], -1)
