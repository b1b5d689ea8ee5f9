"""Sums of pairwise error probabilities: the paper's ABEP, and true bounds on the BER."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from afdm_torch.analysis.conditions import Conditions, SNRs, conditions_of, noise_variance_at
from afdm_torch.analysis.events import (
    Events,
    coordinate_count,
    event_count,
    events_of_weight,
    threshold_events,
)
from afdm_torch.analysis.pairwise import CRAIG_NODES, conditional_pep, exact_pep, paper_pep
from afdm_torch.analysis.signal_model import path_signals
from afdm_torch.channels.models import Paths
from afdm_torch.core.errors import InputError, check_integer
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.link.link import Link
from afdm_torch.phy.samples import energy

MAX_TERMS = 2**19
_MAX_ENTRIES = 2**28
_ENTRIES_PER_CHUNK = 2**18

# From path signals [K, P, N], K cases and noise variances [S] to probabilities [K, S].
PEP = Callable[[Tensor, Conditions, Tensor], Tensor]


def abep(
    link: Link,
    snr_db: SNRs,
    *,
    max_weight: int | None = None,
    paths: Paths | None = None,
    tx: IQImbalance | None = None,
    rx: IQImbalance | None = None,
) -> Tensor:
    r"""The paper's average bit error probability (ABEP; eq. 23), for frames of B bits.

    .. math::
        \mathrm{ABEP} = \frac{1}{B 2^B} \sum_x \sum_{x'} \mathrm{PEP}(x \to x') \, d(x, x')

    d counts the bits that differ. The PEP is `paper_pep` with Ψ = Ψ₁ + Ψ₂ and the variance of
    eq. 16. That treats `h*` as h and the noise as proper, so this is an estimate, not a bound.

    Args:
        link: One whose channel is a `DoublySelectiveChannel`.
        snr_db: Es/N0 in dB, as a number, a list or a tensor.
        max_weight: As for `union_bound`.
        paths: As for `union_bound`.
        tx: As for `union_bound`.
        rx: Replaces the link's Rx mixer, like `tx`.

    Returns:
        The BER, in the shape of `snr_db`.

    >>> from afdm_torch import OFDM, DoublySelectiveChannel
    >>> channel = DoublySelectiveChannel(1, max_delay=0, delays=[0], doppler_shifts=[0])
    >>> f"{abep(Link(OFDM(4), 'bpsk', channel), 30):.0e}"
    '7e-04'
    """
    conditions = conditions_of(link, paths, tx, rx)
    if not conditions.fades:
        raise InputError("eq. 22 averages over Rayleigh gains, so it does not cover AWGN")
    events = _union_events(link, conditions, max_weight)
    return _sum_over(events, _printed_pep, link, conditions, snr_db)


def union_bound(
    link: Link,
    snr_db: SNRs,
    *,
    max_weight: int | None = None,
    paths: Paths | None = None,
    tx: IQImbalance | None = None,
) -> Tensor:
    """An upper bound on the BER of true ML: eq. 23, as in `abep`, with exact PEPs.

    Eq. 24 removes the Rx mixer without loss, so the bound does not depend on it. Gains are averaged
    exactly; delays, Doppler shifts and mixers that the link draws are averaged over a seeded
    sample.

    Args:
        link: One whose channel is a `DoublySelectiveChannel` or an `AWGNChannel`.
        snr_db: Es/N0 in dB, as a number, a list or a tensor.
        max_weight: Keeps the events with at most that many wrong real coordinates, which for BPSK
            and QPSK are bits. Long frames need it, and it turns the bound into an approximation.
        paths: Replace the link's, `[P]`, and may carry gradients. A leading dimension lists cases
            to average over.
        tx: Replaces the link's Tx mixer, `[1]`, in the same way.

    Returns:
        The BER, in the shape of `snr_db`.

    >>> from afdm_torch import AFDM, AWGNChannel, Radios
    >>> link = Link(AFDM(4), channel=AWGNChannel(), radios=Radios())
    >>> f"{union_bound(link, 13):.1e}"  # Q(√(Es/N0)) is 4.0e-06
    '4.0e-06'
    """
    conditions = conditions_of(link, paths, tx)
    events = _union_events(link, conditions, max_weight)
    return _sum_over(events, _true_pep, link, conditions, snr_db)


def matched_filter_bound(
    link: Link, snr_db: SNRs, *, paths: Paths | None = None, tx: IQImbalance | None = None
) -> Tensor:
    """The matched-filter bound: the BER of a receiver that is told all real coordinates but one.

    For BPSK and QPSK it is the mean exact PEP of one wrong bit, which no receiver can beat. Larger
    QAM is decided by the nearest level, which bitwise decisions beat slightly at low SNR.

    Args:
        link: As for `union_bound`.
        snr_db: Es/N0 in dB, as a number, a list or a tensor.
        paths: As for `union_bound`.
        tx: As for `union_bound`.

    Returns:
        The BER, in the shape of `snr_db`.

    >>> from afdm_torch import AWGNChannel, Radios
    >>> f"{matched_filter_bound(Link(channel=AWGNChannel(), radios=Radios()), 9.8):.2e}"
    '1.00e-03'
    """
    conditions = conditions_of(link, paths, tx)
    events = threshold_events(link.frame_format)
    if not _fits([len(events)], link, conditions):
        raise _too_large(link, conditions, "lower the size or the number of paths")
    return _sum_over([events], _true_pep, link, conditions, snr_db)


def sum_fits(link: Link, conditions: Conditions, max_weight: int | None) -> bool:
    """Whether `abep` and `union_bound` accept this `max_weight`."""
    counts = (event_count(link.frame_format, weight) for weight in _weights(link, max_weight))
    return _fits(counts, link, conditions)


def _weights(link: Link, max_weight: int | None) -> range:
    highest = coordinate_count(link.frame_format)
    if max_weight is not None:
        highest = min(highest, check_integer("max_weight", max_weight, 1, 10**6))
    return range(1, highest + 1)


def _union_events(link: Link, conditions: Conditions, max_weight: int | None) -> list[Events]:
    if not sum_fits(link, conditions, max_weight):
        advice = "lower the size or the number of paths"
        if sum_fits(link, conditions, 1):
            advice = "a low max_weight, such as 1 or 2, approximates it"
        raise _too_large(link, conditions, advice)
    return [events_of_weight(link.frame_format, weight) for weight in _weights(link, max_weight)]


def _fits(event_counts: Iterable[int], link: Link, conditions: Conditions) -> bool:
    paths = conditions.paths.delays.shape[-1]
    room = min(MAX_TERMS, _MAX_ENTRIES // (paths * (link.frame_format.size + paths**2)))
    for count in event_counts:
        room -= count * _cases_per_event(count, conditions)
        if room < 0:
            return False
    return True


def _too_large(link: Link, conditions: Conditions, advice: str) -> InputError:
    return InputError(
        f"the sum over error events is too large for N = {link.frame_format.size}, "
        f"{link.frame_format.constellation.name} and P = {conditions.paths.delays.shape[-1]}; "
        f"{advice}"
    )


def _cases_per_event(event_count: int, conditions: Conditions) -> int:
    """Events share out a sample among them, which keeps the mean and bounds the work."""
    return -(-len(conditions) // event_count) if conditions.sampled else len(conditions)


def _sum_over(
    groups: list[Events], pep: PEP, link: Link, conditions: Conditions, snr_db: SNRs
) -> Tensor:
    waveform, device = link.frame_format.waveform, conditions.paths.delays.device
    variance = noise_variance_at(snr_db).to(device)
    entries = waveform.size * conditions.paths.delays.shape[-1] + variance.numel() * CRAIG_NODES
    total = torch.zeros_like(variance.flatten())
    for events in groups:
        repeats, patterns = _cases_per_event(len(events), conditions), len(events.patterns)
        for terms in torch.arange(len(events) * repeats).split(_ENTRIES_PER_CHUNK // entries + 1):
            event = terms // repeats
            place, pattern = event // patterns, event % patterns
            cases = conditions[terms % len(conditions)]
            differences = events.differences(place, pattern, waveform.size).to(device)
            signals = path_signals(waveform, differences, cases.paths, cases.tx)
            shares = events.shares[pattern].to(device) / repeats
            total = total + shares @ pep(signals, cases, variance.flatten())
    return total.reshape(variance.shape)


def _true_pep(signals: Tensor, cases: Conditions, variance: Tensor) -> Tensor:
    # A is unitary, so distances between samples are those between symbols.
    difference = signals.mT[:, None]
    if cases.fades:
        return exact_pep(difference, variance)
    return conditional_pep(difference, cases.paths.gains[:, None], variance)


def _printed_pep(signals: Tensor, cases: Conditions, variance: Tensor) -> Tensor:
    rx = cases.rx
    summed = rx.direct[..., None] * signals + rx.image[..., None] * signals.conj()
    return paper_pep(summed.mT[:, None], (energy(rx.direct) + energy(rx.image)) * variance)
