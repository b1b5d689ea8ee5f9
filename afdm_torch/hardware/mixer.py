"""The IQ mixer: its imbalance, its settings in a link, and its unknowns in a receiver."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from afdm_torch.core.accelerators import numbers
from afdm_torch.core.errors import InputError, check_field, check_number
from afdm_torch.core.tensors import computed_once
from afdm_torch.hardware.device import Device
from afdm_torch.hardware.impairment import Stage
from afdm_torch.hardware.piece import Linearisation, Piece
from afdm_torch.kernels.fusion.decorator import fused, fused_by_frame
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.samples import (
    correlation,
    delayed,
    energy,
    mean_energy,
)

MAX_FILTER_TAPS = 16
# Keeps what the 16 taps of `IQImbalance.inverse` leave out near −90 dB.
_MAX_ZERO_RADIUS = 0.5
# The prior's standard deviations, on which trained weights rely.
_IMAGE_SPREADS, _ECHO_SPREADS = (0.15, 0.03), (0.08, 0.03)
_LARGEST_IMAGE, _LARGEST_ECHO = 0.7, 0.22
_SWEEPS, _EXACT_SWEEPS = 3, 14
_MISMATCH_LIMITS = {"amplitude_db": 60, "phase_deg": 360, "alpha": 1e3}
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
    r"""The IQ imbalance of a direct-conversion mixer, a widely linear distortion.

    .. math::
        z \mapsto \mu z + \upsilon z^*

    With more than one tap, μ and υ are causal filters and the imbalance is frequency-selective.

    Args:
        direct: μ, `[..., taps]`.
        image: υ, `[..., taps]`.

    >>> mixer = IQImbalance.from_mismatch(torch.tensor([0.259]), torch.tensor([3.0]).deg2rad())
    >>> round(mixer.image_rejection_db().item(), 1)
    11.7
    """

    direct: Tensor
    image: Tensor

    @classmethod
    def from_mismatch(cls, alpha: Tensor, theta: Tensor) -> IQImbalance:
        r"""Build from the amplitude mismatch α and the phase mismatch θ in radians, `[..., 1]`.

        .. math::
            \mu = \cos\frac{\theta}{2} + j \alpha \sin\frac{\theta}{2}, \quad
            \upsilon = \alpha \cos\frac{\theta}{2} - j \sin\frac{\theta}{2}
        """
        half = theta / 2
        cosine, sine = torch.cos(half), torch.sin(half)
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
        return self._taps(slice(1)) if self.memory else self

    def inverse(self, taps: int = 16) -> IQImbalance:
        """Return the imbalance that undoes this one (Liu et al., eq. 24).

        The inverse of a filter never ends; its first `taps` taps are returned.
        """
        undo = _inverse_narrowband(self.narrowband())
        if not self.memory:
            return undo
        echoes = self._taps(slice(1, None)).then(undo)
        inverse = undo
        for count in range(1, taps):
            reach = min(count, self.memory)
            recent = IQImbalance(
                inverse.direct[..., -reach:].flip(-1), inverse.image[..., -reach:].flip(-1)
            )
            terms = _tap_by_tap(recent, echoes._taps(slice(reach)))
            inverse = IQImbalance(
                torch.cat([inverse.direct, -terms.direct.sum(-1, keepdim=True)], -1),
                torch.cat([inverse.image, -terms.image.sum(-1, keepdim=True)], -1),
            )
        return inverse

    def mismatch(self) -> tuple[Tensor, Tensor]:
        """α and θ in radians of the first tap, `[..., 1]` each, whatever gain precedes it."""
        ratio = self.image[..., :1] / self.direct[..., :1].conj()
        # The Q branch relative to the I branch, with the nominal quarter turn taken out.
        branches = (1 - ratio) / (1 + ratio)
        gain = branches.abs()
        return (1 - gain) / (1 + gain), branches.angle()

    def image_rejection_db(self) -> Tensor:
        r"""The image rejection ratio (IRR) for a white signal, in dB, `[...]`.

        .. math::
            \mathrm{IRR} = 10 \log_{10} \frac{\sum_l |\mu_l|^2}{\sum_l |\upsilon_l|^2}
        """
        return 10 * torch.log10(energy(self.direct).sum(-1) / energy(self.image).sum(-1))

    def then(self, other: IQImbalance) -> IQImbalance:
        """The one mixer that acts as this one followed by `other`. Their memories add up."""
        if not self.memory or not other.memory:
            return _tap_by_tap(self, other)
        terms = [
            (_tap_by_tap(self, other._taps(slice(lag, lag + 1))), (lag, other.memory - lag))
            for lag in range(other.memory + 1)
        ]
        direct = torch.stack([pad(term.direct, delay) for term, delay in terms]).sum(0)
        return IQImbalance(direct, torch.stack([pad(one.image, to) for one, to in terms]).sum(0))

    def _taps(self, lags: slice) -> IQImbalance:
        return IQImbalance(self.direct[..., lags], self.image[..., lags])


def _tap_by_tap(first: IQImbalance, second: IQImbalance) -> IQImbalance:
    return IQImbalance(
        second.direct * first.direct + second.image * first.image.conj(),
        second.direct * first.image + second.image * first.direct.conj(),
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


@dataclass(frozen=True)
class Mixer:
    """The settings of one end's IQ imbalance.

    Unequal branch filters make it frequency-selective. The first three settings may each list a
    value for every antenna.

    Args:
        amplitude_db: The amplitude mismatch in dB, by the `convention` of its `Radios`.
        phase_deg: The phase mismatch θ in degrees, within ±85°.
        alpha: The amplitude mismatch α itself, which overrides `amplitude_db`.
        i_filter: The real impulse response of the I branch, of up to 16 taps.
        q_filter: That of the Q branch.
        filter_spread: A half-width for each tap. In every frame, each branch's tap moves by a
            uniform draw within it.

    >>> round(Mixer(amplitude_db=1).alpha_at(torch.ones(1), "paper").item(), 3)
    0.259
    """

    amplitude_db: Any = 0.0
    phase_deg: Any = 0.0
    alpha: Any = None
    i_filter: Sequence[float] = (1.0,)
    q_filter: Sequence[float] = (1.0,)
    filter_spread: Sequence[float] = ()

    def __post_init__(self) -> None:
        for key, limit in _MISMATCH_LIMITS.items():
            if key != "alpha" or self.alpha is not None:
                check_field(self, key, _check_mismatch, limit)
        check_field(self, "i_filter", _branch_filter)
        check_field(self, "q_filter", _branch_filter)
        check_field(self, "filter_spread", self._checked_spread)
        if (largest := np.abs(self.phase_deg).max()) > 85:
            raise InputError(
                f"{largest:g}° cannot be inverted, as I and Q coincide at ±90°; stay within ±85°",
                "phase_deg",
            )

    @property
    def memory(self) -> int:
        """How many earlier samples reach the output."""
        return max(len(self.i_filter), len(self.q_filter), len(self.filter_spread)) - 1

    def of_antennas(self, count: int | None = None) -> list[Mixer]:
        """The mixer of each of `count` antennas; by default of as many as its settings list."""
        lists = {
            key: one for key in _MISMATCH_LIMITS if isinstance(one := getattr(self, key), list)
        }
        count = count or max(map(len, lists.values()), default=1)
        for key, values in lists.items():
            if len(values) != count:
                raise InputError(f"must be one number, or one for each antenna: {count}", key)
        if not lists:
            return [self] * count
        return [replace(self, **{key: one[k] for key, one in lists.items()}) for k in range(count)]

    def alpha_at(self, share: Tensor, convention: str) -> Tensor:
        """α at each `share` of the amplitude mismatch, by a `convention` of `Radios`."""
        if self.alpha is not None:
            return share * self.alpha
        return alpha_from_db(share * self.amplitude_db, convention)

    def imbalance_at(
        self, shares: Tensor, convention: str, filter_shares: Tensor | None = None
    ) -> IQImbalance:
        """The mixer at the given shares `[..., 2]` of its amplitude and its phase mismatch.

        `filter_shares`, `[2, ..., taps]`, are those of the spread for each branch.
        """
        amplitude, phase = shares.split(1, -1)
        flat = IQImbalance.from_mismatch(
            self.alpha_at(amplitude, convention), phase * math.radians(self.phase_deg)
        )
        i_taps, q_taps, spread = (
            shares.new_tensor([*taps, *[0] * (self.memory + 1 - len(taps))])
            for taps in (self.i_filter, self.q_filter, self.filter_spread)
        )
        if filter_shares is not None:
            i_taps, q_taps = i_taps + spread * filter_shares[0], q_taps + spread * filter_shares[1]
        return flat.then(IQImbalance((i_taps + q_taps) / 2, (i_taps - q_taps) / 2))

    def _checked_spread(self, key: str, spread: Sequence[float]) -> list[float]:
        if not isinstance(spread, Sequence) or len(spread) > MAX_FILTER_TAPS:
            raise InputError(f"must list up to {MAX_FILTER_TAPS} half-widths, got {spread!r}", key)
        spread = [check_number(key, width, 0, 100) for width in spread]
        for taps in (self.i_filter, self.q_filter) if spread else ():
            # No zero lies outside the radius while the first tap outweighs the others there.
            (first, width), *others = itertools.zip_longest(taps, spread, fillvalue=0.0)
            reach = sum(
                (abs(tap) + w) / _MAX_ZERO_RADIUS**lag for lag, (tap, w) in enumerate(others, 1)
            )
            if abs(first) - width < max(reach, 0.01):
                raise InputError(f"{spread} allows filters that a short one cannot invert", key)
        return spread


def _check_mismatch(key: str, value: Any, limit: float) -> float | list[float]:
    if isinstance(value, Sequence) and not isinstance(value, str) and len(value):
        return [check_number(key, one, -limit, limit) for one in value]
    return check_number(key, value, -limit, limit)


def _branch_filter(key: str, taps: Sequence[float]) -> list[float]:
    if not isinstance(taps, Sequence) or not 1 <= len(taps) <= MAX_FILTER_TAPS:
        raise InputError(f"must list 1 to {MAX_FILTER_TAPS} taps, got {taps!r}", key)
    checked = [check_number(key, tap, -100, 100) for tap in taps]
    if abs(checked[0]) < 0.01 or np.abs(np.roots(checked)).max(initial=0) > _MAX_ZERO_RADIUS:
        raise InputError(
            f"{checked} cannot be inverted by a short causal filter: its first tap must lead, "
            f"with every zero inside radius {_MAX_ZERO_RADIUS}",
            key,
        )
    return checked


@dataclass(frozen=True)
class MixerPiece(Piece):
    """A mixer at either end. Each of `sweeps` takes one more round of echoes out."""

    imbalance: IQImbalance
    sweeps: int = _EXACT_SWEEPS

    def __call__(self, samples: Tensor) -> Tensor:
        return self.imbalance(samples)

    @fused
    def linearise(self, belief: Gaussian) -> Linearisation:
        direct, image = self.imbalance.direct, self.imbalance.image
        power = (energy(direct) + energy(image)).sum(-1, keepdim=True)
        output = Gaussian(self.imbalance(belief.mean), belief.variance * power)
        return Linearisation(output, direct.split(1, -1), image.split(1, -1))

    @fused
    def undo(self, stream: Tensor) -> Tensor:
        entered = plain = self._inverse(stream)
        if self.imbalance.memory:
            echoes = self.imbalance._taps(slice(1, None)).then(self._inverse)
            for _ in range(self.sweeps):
                entered = plain - pad(echoes(entered[..., :-1]), (1, 0))
        return entered

    def refer_to_input(self, changes: Tensor, output: Tensor | None = None) -> Tensor:
        inverse = self._inverse
        return IQImbalance(inverse.direct[..., None], inverse.image[..., None])(changes)

    @computed_once
    def _inverse(self) -> IQImbalance:
        return self.imbalance.narrowband().inverse()


class UnknownMixer(Device):
    """z + υz*, and with `has_filters` two real echoes each of z and of z*.

    It is the first device of its `stage`, which is that behind it.
    """

    def __init__(self, stage: Stage, has_filters: bool) -> None:
        super().__init__()
        self.stage, self.memory = stage, len(_ECHO_SPREADS) * has_filters
        self.unknowns = len(_IMAGE_SPREADS) + 2 * self.memory

    def at(self, values: Tensor, size: int) -> MixerPiece:
        return MixerPiece(_imbalance_at(values), _SWEEPS)

    def sensitivities(self, piece: Piece, entering: Tensor) -> Tensor:
        assert isinstance(piece, MixerPiece)
        return _sensitivities(piece, entering, self.stage == Stage.AFTER_RX_MIXER)

    def first_guess(self, mean: Tensor, spread: Tensor, leaving: Tensor, is_proper: bool) -> Tensor:
        if not is_proper:
            return mean
        spreads = numbers(_IMAGE_SPREADS, mean)
        image = torch.view_as_real(circularity(leaving)).squeeze(-2) / 2
        # Its error has a variance near 1/(2N) on each axis, fading included.
        variance = (spreads * spread[..., :2]).square()
        weight = variance / (variance + 0.5 / leaving.shape[-1])
        return torch.cat([torch.lerp(mean[..., :2], image / spreads, weight), mean[..., 2:]], -1)


@fused_by_frame
def _imbalance_at(values: Tensor) -> IQImbalance:
    flat = values[..., :2] * numbers(_IMAGE_SPREADS, values)
    flat = flat.clamp(-_LARGEST_IMAGE, _LARGEST_IMAGE)
    image = torch.complex(flat[..., :1], flat[..., 1:].clamp(-0.4, 0.4))
    direct = torch.ones_like(image)
    if values.shape[-1] == 2:
        return IQImbalance(direct, image)
    echoes = values[..., 2:] * numbers(_ECHO_SPREADS * 2, values)
    own, mirrored = echoes.clamp(-_LARGEST_ECHO, _LARGEST_ECHO).to(image.dtype).split(2, -1)
    # The branches' filters come behind the mismatch.
    filters = IQImbalance(torch.cat([direct, own], -1), pad(mirrored, (1, 0)))
    return IQImbalance(direct, image).then(filters)


@fused
def _sensitivities(piece: MixerPiece, entering: Tensor, in_receiver: bool) -> Tensor:
    def referred(changes: Tensor) -> Tensor:
        return piece.refer_to_input(changes) if in_receiver else changes

    axes = numbers((_IMAGE_SPREADS[0], 1j * _IMAGE_SPREADS[1]), entering)[:, None]
    flat = referred(entering.conj_physical()[..., None, :] * axes)
    if not piece.imbalance.memory:
        return flat
    mixed = piece.imbalance.narrowband()(entering)[..., None, :]
    # A real echo commutes with the mixer.
    sources = entering[..., None, :] if in_receiver else mixed, referred(mixed.conj_physical())
    echoes = [
        delayed(source, lag) * spread
        for source in sources
        for lag, spread in enumerate(_ECHO_SPREADS, 1)
    ]
    return torch.cat([flat, *echoes], -2)
