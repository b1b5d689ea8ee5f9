"""Pre-distorters for a Tx mixer with an amplifier behind it: one that learns, one that is told."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from afdm_torch.core.errors import check_integer, check_number
from afdm_torch.core.tensors import cast, map_tensors
from afdm_torch.hardware.amplifier import RappAmplifier
from afdm_torch.hardware.mixer import Mixer
from afdm_torch.hardware.radios import Radios
from afdm_torch.link.transmitter import Predistorter
from afdm_torch.phy.samples import energy, interpolate, magnitude, phasor

# The inverse of an amplifier has no end at saturation, so it aims for this share of it at most.
_CEILING = 0.99


class LearnedPredistorter(Predistorter):
    r"""Trainable DPD: a complex gain that depends on the amplitude, then an image.

    .. math::
        v = g(|s|) s, \quad u = v + \kappa v^*

    It starts as the identity.

    Args:
        knots: The evenly spaced amplitudes between which ln g is linear.
        reach: The last of them, where unit power is 1. The first is 0.

    >>> LearnedPredistorter()(torch.tensor([1 + 2j]), torch.zeros(0), 1).detach()
    tensor([1.+2.j])
    """

    def __init__(self, knots: int = 13, reach: float = 3.0) -> None:
        super().__init__()
        self.reach = check_number("reach", reach, 0.1, 100)
        self.log_gain = nn.Parameter(torch.zeros(2, check_integer("knots", knots, 2, 1024)))
        self.image = nn.Parameter(torch.zeros(2))

    def forward(self, samples: Tensor, drawn: Tensor, size: int) -> Tensor:
        place = magnitude(samples) / self.reach
        level, angle = (interpolate(row.to(place.dtype), place) for row in self.log_gain)
        shaped = samples * phasor(angle) * level.exp()
        return shaped + torch.view_as_complex(self.image) * shaped.conj()


class InversePredistorter(Predistorter):
    """Analytical DPD: the inverse of a narrowband mixer and a `RappAmplifier`, told their settings.

    What leaves the antenna is the wanted signal, clipped just under saturation. Its gain is that
    at which a Gaussian signal has the power that it would have without the pre-distorter.

    Args:
        amplitude_db: The Tx mixer's amplitude mismatch, in dB.
        phase_deg: Its phase mismatch, in degrees.
        backoff_db: The PA's input back-off (IBO), in dB.
        smoothness: Rapp's p.
        alpha: The mismatch α itself, which overrides `amplitude_db`.
        convention: What `amplitude_db` means, as for `Radios`.

    >>> dpd, pa, nothing = InversePredistorter(), RappAmplifier(), torch.zeros(0)
    >>> radiated = pa(dpd(torch.tensor([1, 2 + 0j]), nothing, 2), nothing, 2)
    >>> (radiated.real / dpd.gain).round(decimals=3)
    tensor([1., 2.])
    """

    def __init__(
        self,
        amplitude_db: float = 0.0,
        phase_deg: float = 0.0,
        backoff_db: float = 8.0,
        smoothness: float = 3.0,
        alpha: float | None = None,
        convention: str = "paper",
    ) -> None:
        super().__init__()
        self.backoff_db = check_number("backoff_db", backoff_db, -10, 100)
        self.smoothness = check_number("smoothness", smoothness, 1, 10)
        radios = Radios(Mixer(amplitude_db, phase_deg, alpha), convention=convention)
        mixer = map_tensors(lambda taps: taps[0], radios.draw(1, torch.Generator())[0])
        self._inverse, self._saturation = mixer.inverse(), 10 ** (self.backoff_db / 10)
        shares = (torch.arange(1024, dtype=torch.float64) + 0.5) / 1024
        gaussian = (-shares.log()).sqrt()[:, None] * phasor(math.pi * shares[16::32])
        amplifier = RappAmplifier(self.backoff_db, self.smoothness)
        power = energy(amplifier(mixer(gaussian), torch.zeros(0), 1)).mean().item()
        # Clipping a Gaussian signal of power g² at power C leaves g²·(1 − e^(−C/g²)).
        squared, ceiling = power, _CEILING**2 * self._saturation
        for _ in range(100):
            squared = min(power / -math.expm1(-ceiling / squared), 100.0)
        self.gain = math.sqrt(squared)

    def forward(self, samples: Tensor, drawn: Tensor, size: int) -> Tensor:
        wanted = energy(samples) * self.gain**2 / self._saturation
        clipping = (wanted / _CEILING**2).clamp_min(1).rsqrt()
        expansion = (1 - wanted.clamp_max(_CEILING**2) ** self.smoothness) ** (
            -0.5 / self.smoothness
        )
        inverse = cast(self._inverse, wanted.dtype, samples.device)
        return inverse(samples * (self.gain * clipping * expansion))
