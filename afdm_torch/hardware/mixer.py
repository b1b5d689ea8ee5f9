"""The IQ imbalance of one mixer, as a map on samples."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from afdm_torch.kernels.fusion.decorator import fused, fused_by_frame
from afdm_torch.phy.samples import correlation, energy, mean_energy

CONVENTIONS = ("paper", "datasheet")


def alpha_from_db(amplitude_db: Tensor, convention: str) -> Tensor:
    """α from the paper's 10·log10(1 + α) or a data sheet's 20·log10((1 + α)/(1 − α))."""
    if convention == "paper":
        return 10 ** (amplitude_db / 10) - 1
    ratio = 10 ** (amplitude_db / 20)
    return (ratio - 1) / (ratio + 1)


def db_from_alpha(alpha: Tensor, convention: str) -> Tensor:
    """The inverse of `alpha_from_db`."""
    if convention == "paper":
        return 10 * torch.log10(1 + alpha)
    return 20 * torch.log10((1 + alpha) / (1 - alpha))


@dataclass(frozen=True)
class IQImbalance:
    """The widely linear distortion z ↦ μz + υz* of a direct-conversion mixer.

    With more than one tap, μ and υ are causal filters and the imbalance is frequency-selective.

    >>> mixer = IQImbalance.from_mismatch(torch.tensor([0.259]), torch.tensor([3.0]).deg2rad())
    >>> round(mixer.image_rejection_db().item(), 1)
    11.7
    """

    direct: Tensor
    """μ, `[..., taps]`."""
    image: Tensor
    """υ, `[..., taps]`."""

    @classmethod
    def from_mismatch(cls, alpha: Tensor, theta: Tensor) -> IQImbalance:
        """Build from the amplitude mismatch α and the phase mismatch θ in radians, `[..., 1]`."""
        cosine, sine = torch.cos(theta / 2), torch.sin(theta / 2)
        return cls(cosine + 1j * alpha * sine, alpha * cosine - 1j * sine)

    @classmethod
    def ideal(cls, like: Tensor) -> IQImbalance:
        """The mixer that changes nothing, for the complex samples `like`, `[..., N]`."""
        direct = torch.ones_like(like[..., :1])
        return cls(direct, torch.zeros_like(direct))

    @property
    def memory(self) -> int:
        """How many earlier samples reach the output."""
        return self.direct.shape[-1] - 1

    @fused
    def __call__(self, samples: Tensor) -> Tensor:
        """Distort `[..., N]` samples, with silence before the first."""
        mirrored = samples.conj_physical()
        first = self.narrowband()
        output = torch.addcmul(first.direct * samples, first.image, mirrored)
        for lag in range(1, min(self.memory + 1, samples.shape[-1])):
            echo = self.direct[..., lag, None] * samples + self.image[..., lag, None] * mirrored
            output = output + pad(echo[..., :-lag], (lag, 0))
        return output

    def undo(self, samples: Tensor) -> Tensor:
        """What entered, given the `[..., N]` samples that left."""
        return self.inverse()(samples) if self.memory else _undo_narrowband(self, samples)

    def narrowband(self) -> IQImbalance:
        """The first tap alone: the best memoryless fit for a white signal."""
        return IQImbalance(self.direct[..., :1], self.image[..., :1]) if self.memory else self

    def inverse(self, taps: int = 16) -> IQImbalance:
        """Return the imbalance that undoes this one (Liu et al., eq. 24).

        The inverse of a filter never ends; its first `taps` taps are returned.
        """
        undo = _inverse_narrowband(self.narrowband())
        if not self.memory:
            return undo
        echoes = IQImbalance(self.direct[..., 1:], self.image[..., 1:]).then(undo)
        inverse = undo
        for count in range(1, taps):
            reach = min(count, self.memory)
            recent = IQImbalance(
                inverse.direct[..., -reach:].flip(-1), inverse.image[..., -reach:].flip(-1)
            )
            terms = recent.then(IQImbalance(echoes.direct[..., :reach], echoes.image[..., :reach]))
            inverse = IQImbalance(
                torch.cat([inverse.direct, -terms.direct.sum(-1, keepdim=True)], -1),
                torch.cat([inverse.image, -terms.image.sum(-1, keepdim=True)], -1),
            )
        return inverse

    def mismatch(self) -> tuple[Tensor, Tensor]:
        """Return α and θ of the first tap, `[..., 1]` each, whatever gain precedes the mixer."""
        ratio = self.image[..., :1] / self.direct[..., :1].conj()
        # The Q branch relative to the I branch, with the nominal quarter turn taken out.
        branches = (1 - ratio) / (1 + ratio)
        gain = branches.abs()
        return (1 - gain) / (1 + gain), branches.angle()

    def image_rejection_db(self) -> Tensor:
        """Wanted power over image power for a white signal, `[...]`."""
        return 10 * torch.log10(energy(self.direct).sum(-1) / energy(self.image).sum(-1))

    def then(self, other: IQImbalance) -> IQImbalance:
        """Compose tap by tap: this map first."""
        return IQImbalance(
            other.direct * self.direct + other.image * self.image.conj(),
            other.direct * self.image + other.image * self.direct.conj(),
        )


@fused_by_frame
def _inverse_narrowband(mixer: IQImbalance) -> IQImbalance:
    determinant = energy(mixer.direct) - energy(mixer.image)
    return IQImbalance(mixer.direct.conj() / determinant, -mixer.image / determinant)


@fused
def _undo_narrowband(mixer: IQImbalance, samples: Tensor) -> Tensor:
    return mixer.inverse()(samples)


@fused
def circularity(samples: Tensor) -> Tensor:
    """E[r²]/E[|r|²] over the frame, `[..., 1]`: 0 for a proper signal."""
    return correlation(samples.conj(), samples) / mean_energy(samples).clamp_min(1e-30)
