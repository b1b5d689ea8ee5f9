"""Checks on the arguments that the formulas share."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from afdm_torch.channels.models import Paths
from afdm_torch.core.errors import InputError, check_number
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.link.link import MAX_SNR_DB, MIN_SNR_DB, Link
from afdm_torch.phy.waveform import Waveform

SNRs = float | Sequence[float] | Tensor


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


def check_symbols(waveform: Waveform, symbols: Tensor) -> None:
    """Symbols come in whole frames."""
    if symbols.shape[-1:] != (waveform.size,):
        raise InputError(f"must be [..., {waveform.size}], got {list(symbols.shape)}", "symbols")


def check_plain_frames(link: Link) -> None:
    """Every formula takes frames full of uncoded data, and perfect channel knowledge."""
    if not isinstance(link, Link):
        raise InputError(f"must be a Link, got a {type(link).__name__}", "link")
    if link.frame_format.pilots is not None:
        raise InputError("the formulas take the channel as known, so they do not cover pilots")
    if link.code is not None:
        raise InputError("the formulas are for uncoded bits, so they do not cover a code")
