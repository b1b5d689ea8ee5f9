"""The delays, Doppler shifts and mixers that a formula is averaged over."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from afdm_torch.analysis.inputs import check_mixers, check_paths, check_plain_frames
from afdm_torch.channels.models import AWGNChannel, DoublySelectiveChannel, Paths
from afdm_torch.core.errors import InputError
from afdm_torch.core.seeding import seeded_generator
from afdm_torch.core.tensors import cast, map_tensors
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.link.link import Link

DRAWS = 2**15


@dataclass(frozen=True)
class Conditions:
    """Equally likely cases in float64, `[cases, ...]`. The gains are ones."""

    paths: Paths
    tx: IQImbalance
    rx: IQImbalance
    fades: bool
    """Whether the gains are CN(0, 1/P), which the formulas average over exactly."""

    def __len__(self) -> int:
        return len(self.paths.delays)

    @property
    def sampled(self) -> bool:
        """Whether the cases are a random sample, which error events may share out among them."""
        return len(self) >= DRAWS

    def __getitem__(self, cases: Tensor) -> Conditions:
        return map_tensors(lambda part: part[cases], self)


def conditions_of(
    link: Link,
    paths: Paths | None = None,
    tx: IQImbalance | None = None,
    rx: IQImbalance | None = None,
) -> Conditions:
    """One case if the link fixes everything, else `DRAWS` seeded ones. Arguments take priority."""
    check_plain_frames(link)
    if link.impairments:
        raise InputError("the formulas cover IQ imbalance only, not other impairments")
    # A subclass may draw its gains from another distribution.
    if type(link.channel) not in (AWGNChannel, DoublySelectiveChannel):
        raise InputError(
            "the formulas cover AWGN and Rayleigh paths of equal power (doubly_selective), "
            f"not a {type(link.channel).__name__}"
        )
    generator = seeded_generator(0, "analysis")
    drawn = (link.channel.draw(DRAWS, generator), *link.radios.draw(DRAWS, generator))
    drawn_paths, drawn_tx, drawn_rx = map_tensors(_without_repeats, drawn)
    paths = drawn_paths if paths is None else paths
    tx, rx = drawn_tx if tx is None else tx, drawn_rx if rx is None else rx
    check_mixers(tx=tx, rx=rx)
    check_paths(paths, link.frame_format.size)
    gains = torch.ones(paths.delays.shape[-1], dtype=torch.complex128)
    fades = isinstance(link.channel, DoublySelectiveChannel)
    conditions = Conditions(Paths(gains, paths.delays, paths.doppler), tx, rx, fades)

    leading = [part.shape[:-1] for part in (paths.delays, paths.doppler, tx.direct, rx.direct)]
    counts = {shape.numel() for shape in leading} - {1}
    if len(counts) > 1 or 0 in counts:
        raise InputError(
            "paths, tx and rx must each hold one case or the same number of cases, got "
            f"{sorted(counts)}; what the link draws at random has {DRAWS}"
        )
    cases = max(counts, default=1)
    return map_tensors(
        lambda part: part.reshape(-1, part.shape[-1]).expand(cases, -1),
        cast(conditions, torch.float64, link.device),
    )


def _without_repeats(drawn: Tensor) -> Tensor:
    return drawn[:1] if (drawn == drawn[:1]).all() else drawn
