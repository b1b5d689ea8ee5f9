"""Measures beside the error rates: the shipped ones, and how any becomes a column."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping

import torch
from torch import Tensor
from torch.nn.functional import pad

from afdm_torch.core.errors import InputError, check_choice, match_choice
from afdm_torch.evaluation.tally import Sums
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.link.observation import Frames
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.samples import energy
from afdm_torch.receivers.base import Detection

Ratio = tuple[Tensor, Tensor]
Metric = Callable[[Detection, Frames, FrameFormat], Tensor | Ratio | None]
"""Returns a value for each frame, or a numerator and a denominator; None if it does not apply."""
Metrics = str | Metric | Iterable[str | Metric] | Mapping[str, Metric]

_INVERSE_TAPS = 16


def evm_db(detection: Detection, frames: Frames, frame_format: FrameFormat) -> Ratio | None:
    """The error of the equalised data symbols over the energy of the sent ones."""
    if detection.symbols is None or frames.symbols is None:
        return None
    return _error_and_energy(*map(frame_format.bare, (detection.symbols, frames.symbols)))


def ser(detection: Detection, frames: Frames, frame_format: FrameFormat) -> Tensor:
    """The share of data symbols with a wrong bit, ahead of any decoder."""
    wrong = (detection.llrs > 0) != frames.bits
    return (
        wrong.unflatten(-1, (-1, frame_format.constellation.bits_per_symbol))
        .any(-1)
        .cpu()
        .double()
        .mean(-1)
    )


def throughput(detection: Detection, frames: Frames, frame_format: FrameFormat) -> Tensor:
    """The message bits of the words that arrive whole, per sample with prefix and preamble."""
    code, sent, found = frame_format.code, frames.bits, detection.llrs > 0
    if code is not None and frames.message is not None:
        bits_per_symbol = frame_format.constellation.bits_per_symbol
        sent, found = frames.message, code.decode(detection.llrs, bits_per_symbol)
    wrong = (found != sent).sum(-1)
    word = torch.arange(len(wrong), device=wrong.device) // (code.frames_per_word if code else 1)
    is_whole = torch.zeros_like(wrong).index_add(0, word, wrong)[word] == 0
    share = 1 if frames.places is None else (~frames.places.is_preamble).double().mean().item()
    samples = (frame_format.size + frame_format.prefix_length) / max(share, 1e-9)
    return is_whole.cpu().double() * sent.shape[-1] / samples


def channel_nmse_db(detection: Detection, frames: Frames, _: FrameFormat) -> Ratio | None:
    """The error of the estimated taps over the energy of the true ones."""
    true = frames.channel or frames.observation.channel
    if detection.channel is None or true is None:
        return None
    return _error_and_energy(detection.channel.direct.flatten(-2), true.direct.flatten(-2))


def tx_nmse_db(detection: Detection, frames: Frames, _: FrameFormat) -> Ratio | None:
    """The error of the estimated υ/μ* of the Tx mixer over the energy of the true one."""
    return _imbalance_error(detection.tx, frames.observation.tx)


def rx_nmse_db(detection: Detection, frames: Frames, _: FrameFormat) -> Ratio | None:
    """The same for the Rx mixer."""
    return _imbalance_error(detection.rx, frames.observation.rx)


def tx_image_rejection_db(detection: Detection, frames: Frames, _: FrameFormat) -> Ratio | None:
    """Wanted power over image power, once the estimate has undone the Tx mixer."""
    return _rejection_left(detection.tx, frames.observation.tx)


def rx_image_rejection_db(detection: Detection, frames: Frames, _: FrameFormat) -> Ratio | None:
    """The same for the Rx mixer."""
    return _rejection_left(detection.rx, frames.observation.rx)


SHIPPED: dict[str, Metric] = {
    "evm": evm_db,
    "ser": ser,
    "throughput": throughput,
    "channel_nmse": channel_nmse_db,
    "tx_nmse": tx_nmse_db,
    "rx_nmse": rx_nmse_db,
    "tx_image_rejection": tx_image_rejection_db,
    "rx_image_rejection": rx_image_rejection_db,
}


def metrics_by_column(metrics: Metrics, taken: Iterable[str]) -> dict[str, Metric]:
    """Shipped names and functions, under the names of their columns, which must not be `taken`."""
    if isinstance(metrics, Mapping):
        named = list(metrics.items())
    else:
        is_list = isinstance(metrics, Iterable) and not isinstance(metrics, str)
        functions = map(_function, metrics if is_list else [metrics])  # type: ignore[arg-type]
        named = [(getattr(one, "__name__", repr(one)), one) for one in functions]
    columns: dict[str, Metric] = {}
    for column, function in named:
        if not callable(function):
            raise InputError(f"{column} must be a function, got {function!r}", "metrics")
        if not isinstance(column, str) or not column.isidentifier():
            raise InputError(
                f"{column} is no name for a column; give one, as in {{'my_metric': function}}",
                "metrics",
            )
        if match_choice(column, [*taken, *columns]):
            raise InputError(f"there is a column {column} already", "metrics")
        columns[column] = function
    return columns


def frame_values(
    column: str, metric: Metric, detection: Detection, frames: Frames, frame_format: FrameFormat
) -> Tensor | None:
    """A metric's checked numerators and denominators, `[2, frames]`."""
    values, count = metric(detection, frames, frame_format), len(frames.bits)
    if values is None:
        return None
    parts = (
        values if isinstance(values, tuple) and len(values) == 2 else (values, torch.ones(count))
    )
    for part in parts:
        if not isinstance(part, Tensor) or part.shape != (count,) or part.is_complex():
            is_tensor = isinstance(part, Tensor)
            found = f"{part.dtype} {list(part.shape)}" if is_tensor else type(part).__name__
            raise InputError(
                f"{column} must return one real number for each frame, [{count}], got {found}",
                "metrics",
            )
        if not part.isfinite().all():
            raise InputError(f"{column} returned NaN or infinity", "metrics")
    stacked = torch.stack([part.cpu().double() for part in parts])
    return stacked if frames.places is None else stacked * frames.places.is_counted.cpu()


def metric_sums(values: Tensor | None, frames: int) -> Sums:
    """The sums of what `frame_values` gave."""
    if values is None:
        return Sums(frames)
    numerator, denominator = values.sum(-1).tolist()
    return Sums(frames, {"numerator": numerator, "denominator": denominator})


def metric_value(column: str, sums: Sums) -> float | None:
    """The cell of a column, in decibels if its name ends in `_db`; None where it is not finite."""
    if not sums.totals.get("denominator"):
        return None
    ratio = sums.totals["numerator"] / sums.totals["denominator"]
    if not column.endswith("_db"):
        return ratio
    return 10 * math.log10(ratio) if ratio > 0 else None


def _function(entry: str | Metric) -> Metric:
    if callable(entry):
        return entry
    return SHIPPED[check_choice("metrics", str(entry).removesuffix("_db"), SHIPPED)]


def _error_and_energy(estimate: Tensor, true: Tensor) -> Ratio:
    """Of each frame. Along the last axis, the shorter of the two goes on with zeros."""
    length = max(estimate.shape[-1], true.shape[-1])
    estimate, true = (pad(one, (0, length - one.shape[-1])) for one in (estimate, true))
    return _frame_energy(estimate - true), _frame_energy(true)


def _imbalance_error(estimate: IQImbalance | None, true: IQImbalance | None) -> Ratio | None:
    if estimate is None or true is None:
        return None
    return _error_and_energy(*(one.image / one.direct[..., :1].conj() for one in (estimate, true)))


def _rejection_left(estimate: IQImbalance | None, true: IQImbalance | None) -> Ratio | None:
    if estimate is None or true is None:
        return None
    undo = estimate.inverse(_INVERSE_TAPS)
    impulse = pad(torch.ones_like(true.direct[..., :1]), (0, true.memory + undo.memory))
    # The responses to 1 and to j are μ + υ and j(μ − υ).
    total, difference = undo(true(impulse)), -1j * undo(true(1j * impulse))
    return _frame_energy(total + difference), _frame_energy(total - difference)


def _frame_energy(values: Tensor) -> Tensor:
    """Of a flat batch, over any antennas too."""
    return energy(values).flatten(min(1, values.ndim - 1)).sum(-1)
