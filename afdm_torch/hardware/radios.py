"""The mixers at both ends of a link, which draw an `IQImbalance` for each frame."""

from __future__ import annotations

import itertools
import math
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from afdm_torch.core.errors import (
    InputError,
    check_choice,
    check_field,
    check_flag,
    under_key,
)
from afdm_torch.core.seeding import uniform
from afdm_torch.core.tensors import map_tensors, tensors_in
from afdm_torch.hardware.course import Course
from afdm_torch.hardware.mixer import CONVENTIONS, IQImbalance, Mixer
from afdm_torch.phy.antennas import SINGLE, Counts

_MAX_ALPHA = 0.99


@dataclass(frozen=True)
class Radios:
    """The mixers at both ends of a link. The default is no IQ imbalance.

    Args:
        tx: The transmitter's.
        rx: The receiver's.
        convention: What `amplitude_db` means. It is 10·log10(1 + α) for `paper`, and
            20·log10((1 + α)/(1 − α)) for `datasheet`.
        per_frame: Whether each mismatch is the half-width of a uniform draw for each frame.

    >>> print(Radios.paper().summary())
    image rejection: Tx 11.7 dB, Rx 11.7 dB
    """

    tx: Mixer = field(default_factory=Mixer)
    rx: Mixer = field(default_factory=Mixer)
    convention: str = "paper"
    per_frame: bool = False

    def __post_init__(self) -> None:
        check_field(self, "convention", check_choice, CONVENTIONS)
        check_flag("per_frame", self.per_frame)
        for end, mixer in (("tx", self.tx), ("rx", self.rx)):
            if not isinstance(mixer, Mixer):
                raise InputError(f"must be a Mixer, got {mixer!r}", end)
            with under_key(end):
                shares, each = self._extremes()[:, 0], mixer.of_antennas()
            alpha = max(one.alpha_at(shares, self.convention).abs().max().item() for one in each)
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
        return self._draw(frames, generator, None)

    def _draw(
        self, frames: int, generator: torch.Generator, course: Course | None
    ) -> tuple[IQImbalance, IQImbalance]:
        ends, mixers = self._extreme_ends, (self.tx, self.rx)
        if self.per_frame or any(mixer.filter_spread for mixer in mixers):

            def shares(count: int) -> Tensor:
                def draw(rows: int, source: torch.Generator) -> Tensor:
                    return 2 * uniform(2, rows, count, generator=source).double().movedim(1, 0) - 1

                drawn = (
                    course.follow(draw, frames, generator) if course else draw(frames, generator)
                )
                return drawn.movedim(0, 1)

            mismatch = shares(2) if self.per_frame else self._extremes().expand(2, 1, 2)
            tx, rx = (
                mixer.imbalance_at(
                    share,
                    self.convention,
                    shares(mixer.memory + 1) if mixer.filter_spread else None,
                )
                for mixer, share in zip(mixers, mismatch, strict=True)
            )
            ends = tx, rx
        return map_tensors(lambda taps: taps.expand(frames, -1), ends)

    def of_antennas(self, antennas: Counts) -> list[Radios]:
        """One pair for each receive antenna, given the counts (Tx, Rx).

        The first of them hold the transmit antennas' mixers.
        """
        ends = []
        for end, count in zip(("tx", "rx"), antennas, strict=True):
            with under_key(end):
                ends.append(getattr(self, end).of_antennas(count))
        return [
            self if tx is self.tx and rx is self.rx else replace(self, tx=tx, rx=rx)
            for tx, rx in zip(itertools.cycle(ends[0]), ends[1])
        ]

    def summary(self) -> str:
        """One line with the image rejection ratio (IRR) at both ends."""

        def in_words(mixer: Mixer) -> str:
            imbalance = mixer.imbalance_at(self._extremes(), self.convention)
            worst = imbalance.image_rejection_db().min().item()
            return f"{worst:.1f} dB" if math.isfinite(worst) else "infinite"

        tx, rx = (" and ".join(map(in_words, end.of_antennas())) for end in (self.tx, self.rx))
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
        ends = (*self.tx.of_antennas(1), *self.rx.of_antennas(1))
        with torch.inference_mode(False):
            tx, rx = (end.imbalance_at(self._extremes(), self.convention) for end in ends)
            return tx, rx


def draw_mixers(
    radios: Radios,
    antennas: Counts,
    frames: int,
    generator: torch.Generator,
    course: Course | None = None,
) -> tuple[IQImbalance, IQImbalance]:
    """`Radios.draw` for each antenna, `[frames, antennas, taps]`. One pair has no such axis."""
    drawn = [
        one._draw(frames, generator, course) if course else one.draw(frames, generator)
        for one in radios.of_antennas(antennas)
    ]
    if antennas == SINGLE:
        return drawn[0]
    tx, rx = (
        IQImbalance(
            *(torch.stack(taps[:count], 1) for taps in zip(*map(tensors_in, end), strict=True))
        )
        for end, count in zip(zip(*drawn, strict=True), antennas, strict=True)
    )
    return tx, rx
