"""The analytical curves that the key `theory` draws beside the error rates."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from omegaconf import DictConfig
from torch import Tensor

from afdm_torch import analysis
from afdm_torch.analysis.bounds import sum_fits
from afdm_torch.analysis.conditions import check_plain_frames, conditions_of
from afdm_torch.cli.receivers import entries_of
from afdm_torch.core.errors import InputError, check_choice, under_key
from afdm_torch.link.link import MAX_SNR_DB, MIN_SNR_DB, Link
from afdm_torch.link.source import FrameSource, Simulation

Labelled = tuple[str, Tensor]


def theory_curves(
    config: DictConfig, source: FrameSource, snrs: list[float]
) -> dict[str, dict[str, tuple[list[float], list[float]]]]:
    """For `ber` and `bler`, {legend label: (Es/N0, rate)} of the names in `config.theory`."""
    names = dict.fromkeys(
        check_choice("theory", name, CURVES) for name in entries_of(config.theory)
    )
    if not isinstance(source, Simulation):
        raise InputError("the formulas need a simulated link, not a data file", "theory")
    if len(snrs) == 1:
        # A line through one point would not show.
        snrs = sorted({max(snrs[0] - 0.5, MIN_SNR_DB), snrs[0], min(snrs[0] + 0.5, MAX_SNR_DB)})
    curves: dict[str, dict[str, tuple[list[float], list[float]]]] = {"ber": {}, "bler": {}}
    for name in names:
        with under_key("theory", name):
            if name != "outage":
                check_plain_frames(source.link)
            label, rates = CURVES[name](source.link, snrs)
        curves["bler" if name == "outage" else "ber"][label] = (snrs, rates.tolist())
    return curves


def _event_sum(
    formula: Callable[..., Tensor], title: str, cut_title: str, link: Link, snrs: list[float]
) -> Labelled:
    conditions = conditions_of(link)
    weight = next((weight for weight in (None, 2) if sum_fits(link, conditions, weight)), 1)
    if weight is not None:
        title = f"{cut_title}, events of weight ≤ {weight} (approximation)"
    return title + _sampling_note(link), formula(link, snrs, max_weight=weight)


def _matched_filter(link: Link, snrs: list[float]) -> Labelled:
    title = "matched-filter bound"
    if link.frame_format.constellation.bits_per_symbol > 2:
        title += " (nearest-level decisions)"
    return title + _sampling_note(link), analysis.matched_filter_bound(link, snrs)


def _uncompensated(link: Link, snrs: list[float]) -> Labelled:
    title = "uncompensated (Gaussian approximation)"
    return title + _sampling_note(link), analysis.uncompensated_ber(link, snrs)


def _outage(link: Link, snrs: list[float]) -> Labelled:
    title = "outage probability (Gaussian symbols, ideal radios)"
    return title, analysis.outage_probability(link, snrs)


def _reference(
    formula: Callable[..., Tensor], channel: str, link: Link, snrs: list[float]
) -> Labelled:
    return f"{channel}, ideal radios (exact)", formula(link.frame_format.constellation.name, snrs)


def _sampling_note(link: Link) -> str:
    return ", sampled" if conditions_of(link).sampled else ""


CURVES: dict[str, Callable[[Link, list[float]], Labelled]] = {
    "abep": partial(_event_sum, analysis.abep, "ABEP of eq. 23 (approximation)", "ABEP of eq. 23"),
    "union_bound": partial(_event_sum, analysis.union_bound, "union bound on true ML", "union sum"),
    "matched_filter": _matched_filter,
    "uncompensated": _uncompensated,
    "outage": _outage,
    "awgn": partial(_reference, analysis.awgn_ber, "AWGN"),
    "rayleigh": partial(_reference, analysis.rayleigh_ber, "flat Rayleigh"),
}
