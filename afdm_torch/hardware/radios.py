"""Models of the two mixers, which draw an `IQImbalance` for each frame."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from afdm_torch.core.errors import InputError, check_choice, check_flag, check_number, under_key
from afdm_torch.core.seeding import uniform
from afdm_torch.core.tensors import map_tensors
from afdm_torch.hardware.mixer import CONVENTIONS, IQImbalance, alpha_from_db

MAX_FILTER_TAPS = 16
_MAX_ALPHA = 0.99
# Keeps what the 16 taps of `IQImbalance.inverse` leave out near −90 dB.
_MAX_ZERO_RADIUS = 0.5


@dataclass(frozen=True)
class Mixer:
    """One end's imbalance. `alpha` gives α directly and overrides `amplitude_db`.

    `i_filter` and `q_filter` are the real impulse responses of the two branches; unequal ones
    make the imbalance frequency-selective. `filter_spread` lists a half-width for each tap: in
    every frame, each branch's tap moves by a uniform draw within it.
    """

    amplitude_db: float = 0.0
    phase_deg: float = 0.0
    alpha: float | None = None
    i_filter: Sequence[float] = (1.0,)
    q_filter: Sequence[float] = (1.0,)
    filter_spread: Sequence[float] = ()

    def __post_init__(self) -> None:
        checked = {
            "amplitude_db": check_number("amplitude_db", self.amplitude_db, -60, 60),
            "phase_deg": check_number("phase_deg", self.phase_deg, -360, 360),
            "alpha": None if self.alpha is None else check_number("alpha", self.alpha, -1e3, 1e3),
            "i_filter": _branch_filter("i_filter", self.i_filter),
            "q_filter": _branch_filter("q_filter", self.q_filter),
        }
        vars(self).update(checked)
        vars(self).update(filter_spread=self._checked_spread())
        if abs(self.phase_deg) > 85:
            raise InputError(
                f"{self.phase_deg:g}° cannot be inverted, as I and Q coincide at ±90°; "
                "stay within ±85°",
                "phase_deg",
            )

    @property
    def memory(self) -> int:
        """How many earlier samples reach the output."""
        return max(len(self.i_filter), len(self.q_filter), len(self.filter_spread)) - 1

    def alpha_at(self, share: Tensor, convention: str) -> Tensor:
        """α at a share of the amplitude mismatch."""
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

    def _checked_spread(self) -> list[float]:
        key, spread = "filter_spread", self.filter_spread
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


@dataclass(frozen=True)
class Radios:
    """The mixers at both ends. With `per_frame`, each value is the half-width of a uniform draw.

    The convention says what `amplitude_db` means: 10·log10(1 + α) for `paper`, and
    20·log10((1 + α)/(1 − α)) for `datasheet`.

    >>> print(Radios.paper().summary())
    image rejection: Tx 11.7 dB, Rx 11.7 dB
    """

    tx: Mixer = field(default_factory=Mixer)
    rx: Mixer = field(default_factory=Mixer)
    convention: str = "paper"
    per_frame: bool = False

    def __post_init__(self) -> None:
        vars(self)["convention"] = check_choice("convention", self.convention, CONVENTIONS)
        check_flag("per_frame", self.per_frame)
        for end, mixer in (("tx", self.tx), ("rx", self.rx)):
            if not isinstance(mixer, Mixer):
                raise InputError(f"must be a Mixer, got {mixer!r}", end)
            alpha = mixer.alpha_at(self._extremes()[:, 0], self.convention).abs().max().item()
            if alpha > _MAX_ALPHA:
                with under_key(end):
                    raise InputError(
                        f"|α| = {alpha:.3g} cannot be inverted, as a branch vanishes at |α| = 1; "
                        f"stay within {_MAX_ALPHA} (the convention is {self.convention})",
                        "amplitude_db" if mixer.alpha is None else "alpha",
                    )

    @classmethod
    def paper(cls) -> Radios:
        """The paper's 1 dB and 3° at both ends."""
        return cls(Mixer(1.0, 3.0), Mixer(1.0, 3.0))

    @classmethod
    def random(cls) -> Radios:
        """Up to ±1.5 dB and ±5° at each end, anew in every frame."""
        return cls(Mixer(1.5, 5.0), Mixer(1.5, 5.0), per_frame=True)

    def draw(self, frames: int, generator: torch.Generator) -> tuple[IQImbalance, IQImbalance]:
        """Return the Tx and Rx imbalance of each frame, `[frames, taps]`, in double precision."""
        ends, mixers = self._extreme_ends, (self.tx, self.rx)
        if self.per_frame or any(mixer.filter_spread for mixer in mixers):

            def shares(*shape: int) -> Tensor:
                return 2 * uniform(*shape, generator=generator).double() - 1

            mismatch = shares(2, frames, 2) if self.per_frame else self._extremes().expand(2, 1, 2)
            tx, rx = (
                mixer.imbalance_at(
                    share,
                    self.convention,
                    shares(2, frames, mixer.memory + 1) if mixer.filter_spread else None,
                )
                for mixer, share in zip(mixers, mismatch, strict=True)
            )
            ends = tx, rx
        return map_tensors(lambda taps: taps.expand(frames, -1), ends)

    def summary(self) -> str:
        """One line with the image rejection at both ends."""
        tx, rx = (
            f"{worst:.1f} dB" if math.isfinite(worst) else "infinite"
            for worst in (end.image_rejection_db().min().item() for end in self._extreme_ends)
        )
        drawn = "; filters drawn for each frame" * bool(
            self.tx.filter_spread or self.rx.filter_spread
        )
        return f"image rejection{', worst frame' * self.per_frame}: Tx {tx}, Rx {rx}{drawn}"

    def describe(self) -> dict[str, Any]:
        """The settings, as plain values."""
        settings = asdict(self)
        for end in ("tx", "rx"):
            if not settings[end]["filter_spread"]:
                del settings[end]["filter_spread"]
        return settings

    def _extremes(self) -> Tensor:
        shares = [[1.0, 1.0], [-1.0, -1.0]] if self.per_frame else [[1.0, 1.0]]
        return torch.tensor(shares, dtype=torch.float64)

    @cached_property
    def _extreme_ends(self) -> tuple[IQImbalance, IQImbalance]:
        with torch.inference_mode(False):
            tx, rx = (
                end.imbalance_at(self._extremes(), self.convention) for end in (self.tx, self.rx)
            )
            return tx, rx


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
