"""The formulas' arguments: their checks, and the paths and mixers that are averaged over."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from afdm_torch.channels.models import AWGNChannel, DoublySelectiveChannel, Paths
from afdm_torch.core.errors import InputError, check_number
from afdm_torch.core.seeding import seeded_generator
from afdm_torch.core.tensors import cast, map_tensors
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.link.link import MAX_SNR_DB, MIN_SNR_DB, Link

DRAWS = 2**15
SNRs = float | Sequence[float] | Tensor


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


def noise_variance_at(snr_db: SNRs) -> Tensor:
    """σ² in float64, in the shape of `snr_db`."""
    try:
        snrs = torch.as_tensor(snr_db, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            f"must be a number, a list or a tensor, got {snr_db!r}", "snr_db"
        ) from None
    if not snrs.numel():
        raise InputError("is empty", "snr_db")
    for extreme in snrs.detach().aminmax():
        check_number("snr_db", extreme.item(), MIN_SNR_DB, MAX_SNR_DB)
    return 10 ** (-snrs / 10)


def checked_variance(noise_variance: float | Tensor, like: Tensor) -> Tensor:
    """A positive variance in the precision of `like`, and on its device."""
    variance = torch.as_tensor(noise_variance, dtype=like.real.dtype, device=like.device)
    if not (variance.isfinite() & (variance > 0)).all():
        raise InputError("must be positive and finite", "noise_variance")
    return variance


def check_mixers(**mixers: IQImbalance) -> None:
    """The paper's mixers have no memory."""
    for end, mixer in mixers.items():
        if not isinstance(mixer, IQImbalance):
            raise InputError(f"must be an IQImbalance, got a {type(mixer).__name__}", end)
        if not mixer.direct.ndim:
            raise InputError("needs a last dimension for its one tap", end)
        if mixer.memory:
            raise InputError("the formulas do not cover a frequency-selective imbalance", end)


def check_paths(paths: Paths, size: int) -> None:
    """The paper's paths are delayed by whole samples."""
    if not isinstance(paths, Paths):
        raise InputError(f"must be a Paths, got a {type(paths).__name__}", "paths")
    delays = paths.delays
    if not delays.ndim or not delays.numel() or delays.shape[-1:] != paths.doppler.shape[-1:]:
        raise InputError("must hold one delay and one Doppler shift for each path", "paths")
    if delays.is_floating_point() or delays.min() < 0 or delays.max() >= size:
        raise InputError(f"delays must be integers from 0 to {size - 1}", "paths")


def check_plain_frames(link: Link) -> None:
    """Every formula takes frames full of uncoded data, and perfect channel knowledge."""
    if not isinstance(link, Link):
        raise InputError(f"must be a Link, got a {type(link).__name__}", "link")
    if link.antennas.rx > 1:
        raise InputError("the formulas are for one antenna at each end")
    if link.csi is not None:
        raise InputError("the formulas take the channel as known, so they do not cover csi=noisy")
    if link.frame_format.pilots is not None:
        raise InputError("the formulas take the channel as known, so they do not cover pilots")
    if link.code is not None:
        raise InputError("the formulas are for uncoded bits, so they do not cover a code")
