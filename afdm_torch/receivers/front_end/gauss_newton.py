r"""One Gauss–Newton step on the front end's unknowns θ, from the soft decisions' residual.

It is the M step of expectation–maximisation under a Gaussian prior of mean m and precision Λ, taken
as a single Newton step (Lange 1995, J. R. Stat. Soc. B 57(2)). With J the derivative of the
predicted samples in θ, e the residual and σ² its variance,

.. math::
    G = \frac{\mathrm{Re}\, J^H J}{N}, \quad g = \frac{\mathrm{Re}\, J^H e}{N}, \quad
    P = \frac{\sigma^2}{2N} \Lambda

.. math::
    \left( D^{1/2} G D^{1/2} + P \right) \Delta\theta = g - P (\theta - m), \quad
    D = \frac{1 - a \rho}{b}

Plain EM has D = 1, and converges slowly: the soft decisions follow a share ρ of any change in θ,
which is the Onsager coefficient, so the likelihood is flatter than G says. D takes that missing
information out (Louis 1982, J. R. Stat. Soc. B 44(2)). a and b are the knobs `absorption` and
`boost`.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from afdm_torch.channels.taps import Taps, convolve
from afdm_torch.kernels.fusion.decorator import fused
from afdm_torch.phy.samples import blend, mean_energy, scale
from afdm_torch.receivers.iterative.vamp import LinearStep
from afdm_torch.solvers.least_squares import solve_shifted

# Of the Gram matrix's diagonal. It keeps the step finite where two unknowns act alike.
_LOADING = 1e-4


@dataclass(frozen=True, kw_only=True)
class FrontEndFit:
    """One Gauss–Newton step on a front end's unknowns, and what it says of each branch.

    Args:
        step: The change in the unknowns, `[rows, count]`.
        strength: The power that a unit of each unknown puts into the samples.
        residual: The power of the soft decisions' residual before the step, `[rows, 1]`.
        remaining: That after it.
        unexplained: The power that the linear step leaves.
        gram: The mean products of the sensitivities, whose diagonal is `strength`.
        gradient: Their mean products with the residual.

    >>> def explained_share(fit: FrontEndFit) -> Tensor:
    ...     return 1 - fit.remaining / fit.residual
    """

    step: Tensor
    strength: Tensor
    residual: Tensor
    remaining: Tensor
    unexplained: Tensor
    gram: Tensor
    gradient: Tensor


def newton_step(
    gram: Tensor,
    gradient: Tensor,
    prior_precision: Tensor,
    deviation: Tensor,
    observed_share: Tensor,
    remembered: Tensor | None,
) -> Tensor:
    """Δθ, from G, g, the diagonal of P, θ − m, the diagonal of D, and what a memory adds to P."""
    loading, root = prior_precision + _LOADING * gram.diagonal(0, -2, -1), observed_share.sqrt()
    side = gradient - prior_precision * deviation
    if remembered is not None:
        side = side - (remembered @ deviation[..., None])[..., 0]
        gram = gram + remembered / (root[..., None] * root[..., None, :])
    return solve_shifted(gram, loading / root.square(), side / root) / root


@fused
def residuals(
    samples: Tensor,
    response: Tensor,
    radiated: Tensor,
    taps: Taps,
    step: LinearStep,
    linear_share: Tensor,
    gain_bias: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The predicted samples; e and the plain residual, stacked; and two powers."""
    predicted = convolve(response, radiated)
    residual = samples - predicted
    # What MMSE leaves is the residual weighted by what each direction of the channel is worth.
    unexplained = step.residual - taps(step.correction.samples)
    error = step.correction.error.mean(-1, keepdim=True)
    whitened = scale(unexplained, error.detach().clamp_min(0.05).reciprocal())
    # Unsure decisions lean towards the noise, which would pass for gain.
    target = blend(residual, whitened, linear_share.clamp_max(3)) - scale(predicted, gain_bias)
    signals = torch.stack([target, residual], -2)
    return predicted, signals, mean_energy(residual), mean_energy(unexplained) / error
