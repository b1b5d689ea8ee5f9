r"""A Kalman filter over a front end's lasting unknowns u, from frame to frame.

In units of their prior, they are taken to follow a first-order process:

.. math::
    u' = \sqrt{1 - q} \, u + \sqrt{q} \, n, \quad n \sim \mathcal{N}(0, I)

A detected frame has the log-likelihood bᵀu − uᵀAu/2, from its last Gauss–Newton step. The drift q
is unknown, and q = 1 is a jump. So the filter is run for several values, and their results are
merged by how likely each is (Ackerson and Fu 1970, IEEE Trans. Autom. Control 15(1)).
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from afdm_torch.core.accelerators import numbers
from afdm_torch.core.errors import check_number
from afdm_torch.core.rebuilding import Rebuildable

DRIFTS = (1e-6, 1e-4, 1e-3, 1e-2, 1e-1, 1.0)


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """What a frame says of the unknowns. Each tensor leads with the frames and their branches.

    Args:
        values: Where the loop left them, `[..., count]`.
        gram: Re JᴴJ, for the derivative J of the predicted samples, `[..., count, count]`.
        gradient: Re Jᴴe, for the residual e.
        residual: The power of e that a last step would leave, `[..., 1]`.
        noise: The thermal noise, plus the power of the channel's error.
        absorbed: The Onsager coefficient, which is 0 for sure decisions.
        misfit: The estimate's distance from the constellation over its claimed variance.

    >>> def is_lost(measured: Measurement) -> Tensor:
    ...     return measured.doubt > 1
    """

    values: Tensor
    gram: Tensor
    gradient: Tensor
    residual: Tensor
    noise: Tensor
    absorbed: Tensor
    misfit: Tensor

    @property
    def excess(self) -> Tensor:
        """The residual over what the noise leaves, of which unsure decisions absorb their share."""
        return self.residual / self.noise / (1 - self.absorbed).clamp_min(0.01)

    @property
    def doubt(self) -> Tensor:
        """Near 0 if the decisions are sure, or if noise explains why not. A lost frame has more."""
        return self.absorbed * (self.excess - 1).clamp_min(0)


@dataclass(frozen=True)
class Memory:
    """The state between two frames, for each branch of each sequence.

    Args:
        mean: Of the lasting unknowns, in units of their prior, `[..., count]`.
        covariance: Likewise, `[..., count, count]`.
        odds: The logarithm of each drift's probability, from the slowest to a jump.

    >>> def probability_of_a_jump(memory: Memory) -> Tensor:
    ...     return memory.odds[..., -1].exp()
    """

    mean: Tensor
    covariance: Tensor
    odds: Tensor


class KalmanTracker(nn.Module, Rebuildable):
    """The memory of a front-end receiver, which takes it as the argument `tracker`.

    `scripts/tune_tracker.py` chose the defaults.

    Args:
        trust: Multiplies the information of each frame.
        tolerance: The `doubt` of a frame at which the trust begins to fall.
        steepness: Beyond that, it falls with this power of the doubt.
        switching: The probability in each frame that the drift changes.

    >>> from afdm_torch import FrontEndEM, Link
    >>> FrontEndEM(Link().frame_format, tracker=KalmanTracker()).knowledge()
    'channel, remembers'
    """

    def __init__(
        self,
        trust: float = 1.0,
        tolerance: float = 0.3,
        steepness: float = 3.0,
        switching: float = 0.1,
    ) -> None:
        super().__init__()
        self.trust = check_number("trust", trust, 1e-6, 1e3)
        self.tolerance = check_number("tolerance", tolerance, 1e-6, 1e6)
        self.steepness = check_number("steepness", steepness, 0, 10)
        self.switching = check_number("switching", switching, 1e-12, 1)

    def judge(self, measured: Measurement, memory: Memory | None) -> tuple[Tensor, Tensor]:
        """Return the weight of a frame's Gram matrix, and each drift's log-odds ahead of it."""
        excess = 1 + measured.doubt / self.tolerance
        trust = self.trust * (1 - measured.absorbed).clamp_min(0.01) * excess**-self.steepness
        odds = 0 * trust * numbers(DRIFTS, trust) if memory is None else self._switched(memory.odds)
        variance = torch.maximum(measured.noise, measured.residual)
        return 2 * trust / variance, odds

    def forward(self, measured: Measurement, lasts: Tensor, memory: Memory | None) -> Memory:
        """Add a frame. `lasts` marks the unknowns that stay; the others are integrated out."""
        weight, odds = self.judge(measured, memory)
        matrix = weight[..., None] * measured.gram
        vector = (
            weight[..., None] * measured.gradient[..., None] + matrix @ measured.values[..., None]
        )
        matrix, vector = _marginal(matrix, vector, lasts)
        identity = torch.eye(matrix.shape[-1]).to(matrix)
        if memory is None:
            covariance = torch.linalg.inv(identity + matrix)
            return Memory((covariance @ vector)[..., 0], covariance, odds.log_softmax(-1))
        drifts = numbers(DRIFTS, matrix).view(-1, *[1] * matrix.ndim)
        mean, covariance = _drifted(memory, drifts)
        # From the prior's covariance C, the posterior's is (I + CA)⁻¹C.
        factors = torch.linalg.lu_factor(identity + covariance @ matrix)
        covariance, pull = torch.linalg.lu_solve(*factors, covariance), vector - matrix @ mean
        step = covariance @ pull
        fit = (mean * (vector + pull) + pull * step).sum((-2, -1))
        volume = factors[0].diagonal(0, -2, -1).abs().log().sum(-1)
        odds = (odds + (fit - volume).movedim(0, -1) / 2).log_softmax(-1)
        shares, means = odds.exp().movedim(-1, 0)[..., None, None], mean + step
        mean = (shares * means).sum(0)
        covariance = (shares * (covariance + (means - mean) @ (means - mean).mT)).sum(0)
        return Memory(mean[..., 0], (covariance + covariance.mT) / 2, odds)

    def predict(self, memory: Memory) -> tuple[Tensor, Tensor]:
        """The mean and the covariance of the lasting unknowns in the next frame."""
        logarithms = numbers(DRIFTS, memory.odds).log()
        drift = (memory.odds.exp() * logarithms).sum(-1).exp().clamp_max(1 - 1e-6)
        mean, covariance = _drifted(memory, drift[..., None, None])
        return mean[..., 0], covariance

    def _switched(self, odds: Tensor) -> Tensor:
        return ((1 - self.switching) * odds.exp() + self.switching / len(DRIFTS)).log()


def _drifted(memory: Memory, drift: Tensor) -> tuple[Tensor, Tensor]:
    identity = torch.eye(memory.mean.shape[-1]).to(drift)
    return (1 - drift).sqrt() * memory.mean[..., None], memory.covariance.lerp(identity, drift)


def _marginal(matrix: Tensor, vector: Tensor, lasts: Tensor) -> tuple[Tensor, Tensor]:
    """A and b of the unknowns that last: the Schur complement, under the others' prior."""
    kept, passing = lasts.nonzero()[:, 0], (~lasts).nonzero()[:, 0]
    rows = torch.cat([matrix, vector], -1)
    columns = torch.cat([kept, kept.new_full((1,), len(lasts))])
    own, others = rows.index_select(-2, kept), rows.index_select(-2, passing)
    block = others.index_select(-1, passing) + torch.eye(len(passing)).to(matrix)
    coupling = others.index_select(-1, columns)
    both = own.index_select(-1, columns) - coupling[..., :-1].mT @ torch.linalg.solve(
        block, coupling
    )
    return both[..., :-1], both[..., -1:]
