"""A channel that plays a user's measured or ray-traced impulse responses."""

from __future__ import annotations

import copy
import hashlib
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from afdm_torch.channels.models import (
    INTERPOLATION_REACH,
    MAX_DELAY,
    ChannelModel,
    Paths,
    tap_weights,
)
from afdm_torch.core.errors import InputError, check_flag, check_kind, check_number, under_key
from afdm_torch.core.seeding import uniform
from afdm_torch.io.responses import ResponseFile
from afdm_torch.phy.antennas import SINGLE, Counts, in_words
from afdm_torch.phy.samples import energy

_SURVEYED_TAPS = 2**22


class DatasetChannel(ChannelModel):
    """Measured or ray-traced impulse responses: each frame gets one, from a random time on.

    Args:
        file: A `.npz` or `.mat` file of responses.
        training_share: Training, validation and calibration draw from this first share of them, and
            all else from the rest.
        normalise_each: Whether each response is scaled to unit mean power, instead of each part.
        sample_rate: In Hz. It is needed for delays in seconds.
        snapshot_spacing: The samples from one time step to the next.
        max_doppler: What pilots are laid out for, in subcarrier spacings; by default found from the
            file.
        frames_in: `columns` reads a file whose last axis counts the responses.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.savez(f"{folder}/taps.npz", channel=[[3, 4j], [5, 0]])
    ...     channel = DatasetChannel(f"{folder}/taps.npz").fitted_to(64)
    >>> channel.for_training().draw(1, torch.Generator()).gains
    tensor([[0.6000+0.0000j, 0.0000+0.8000j]])
    """

    def __init__(
        self,
        file: str | Path,
        training_share: float = 0.5,
        normalise_each: bool = False,
        sample_rate: float | None = None,
        snapshot_spacing: float | None = None,
        max_doppler: float | None = None,
        frames_in: str | None = None,
    ) -> None:
        self.training_share = check_number("training_share", training_share, 0, 1)
        self.normalise_each = check_flag("normalise_each", normalise_each)
        self._stated_doppler = max_doppler and check_number("max_doppler", max_doppler, 0, 1e3)
        if not isinstance(file, Path):
            check_kind("file", file, str, '"channels.npz"')
        with under_key("file"):
            opened = ResponseFile(Path(file).expanduser())
        self.snapshot_spacing = opened.setting("snapshot_spacing", snapshot_spacing) or 1.0
        found = opened.responses(sample_rate, frames_in)
        is_heard = found.gains.reshape(len(found.gains), -1).any(1)  # A tracer may find no path.
        gains, delays, doppler = (x[is_heard] for x in (found.gains, found.delays, found.doppler))
        if not len(gains):
            raise InputError(f"{file} holds nothing but zeros", "file")
        self._split = round(self.training_share * len(gains))
        self._gains = torch.from_numpy(self._normalised(gains).astype(np.complex64))
        self._doppler, self._per_sample = torch.from_numpy(doppler), found.is_doppler_per_sample
        # Interpolation reaches ahead of a fractional delay, as in `ProfileChannel`.
        reach = INTERPOLATION_REACH if np.abs(delays - delays.round()).max() > 1e-4 else 0
        if (last := np.floor(delays.max() + 1e-4) + max(2 * reach - 1, 0)) > MAX_DELAY:
            raise InputError(
                f"{file} needs {last + 1:,.0f} taps, and the limit is {MAX_DELAY + 1}; check its "
                "units, sample_rate and frames_in",
                "file",
            )
        self._delays = torch.from_numpy(delays + reach - 1 if reach else delays.round())
        self._delays = self._delays.float() if reach else self._delays.long()
        self.max_delay, self._is_for_training, self._size = int(last), False, 0
        parts = (self._gains, self._delays, self._doppler)
        self.digest = hashlib.sha256(b"".join(x.numpy().tobytes() for x in parts)).hexdigest()[:16]

    def fitted_to(self, size: int) -> DatasetChannel:
        steps = self._gains.shape[-1]
        if steps > 1 and (span := (steps - 1) * self.snapshot_spacing + 1) < size:
            raise InputError(
                f"the file's {steps} time steps span {span:g} samples, but a frame takes {size}",
                "snapshot_spacing",
            )
        fitted = copy.copy(self)
        fitted._size, fitted.max_doppler = size, self._fastest(size)
        if self._stated_doppler is not None:
            fitted.max_doppler = self._stated_doppler
        ChannelModel.fitted_to(fitted, size)
        return fitted

    def for_training(self) -> DatasetChannel:
        twin = copy.copy(self)
        twin._is_for_training = True
        return twin

    def draw(self, frames: int, generator: torch.Generator) -> Paths:
        """Draw `[frames, P]` paths. Of a file with several antennas, each is any one pair's."""
        rows = self._rows(frames, generator)
        rx, tx = (torch.randint(n, (frames,), generator=generator) for n in self._gains.shape[1:3])
        return self._paths((rows, rx, tx), generator)

    def draw_between(
        self, antennas: Counts, frames: int, generator: torch.Generator
    ) -> Paths | None:
        """The first of the file's antennas, if it has several."""
        held = self._gains.shape[2], self._gains.shape[1]
        if held == SINGLE:
            return None
        if antennas[0] > held[0] or antennas[1] > held[1]:
            raise InputError(f"the channel's file has only {in_words(held)}", "antennas")
        chosen = self._rows(frames, generator), slice(antennas[1]), slice(antennas[0])
        return self._paths(chosen, generator)

    def tap_powers(self) -> Tensor:
        """Of the whole file, as a receiver's designer would know them."""
        stride = 1 + self._delays.numel() * (self.max_delay + 1) // _SURVEYED_TAPS
        weights = tap_weights(self._delays[::stride], self.max_delay).float()
        powers = weights.square() @ energy(self._gains[::stride]).mean(-1, keepdim=True)
        return powers.flatten(0, 2).sum(0)[:, 0] / powers.sum()

    def _normalised(self, gains: np.ndarray) -> np.ndarray:
        gains = gains / np.abs(gains).max()
        powers = np.square(np.abs(gains)).sum(3).mean((1, 2, 3))
        if not self.normalise_each:
            parts = np.split(powers, [self._split])
            powers = np.concatenate([np.full(len(x), x.sum() / max(len(x), 1)) for x in parts])
        return gains / np.sqrt(powers).clip(1e-150)[:, None, None, None, None]

    def _shifts(self, size: int) -> Tensor:
        return (self._doppler * (size if self._per_sample else 1)).float()

    def _fastest(self, size: int) -> float:
        """Of the stated shifts, and of the time steps: as for Jakes, √2 times their RMS shift."""
        fastest = self._shifts(size).abs().max().item()
        if self._gains.shape[-1] == 1:
            return fastest
        change = energy(self._gains.diff()).mean() / energy(self._gains).mean()
        return fastest + math.sqrt(2 * change) / self.snapshot_spacing * size / (2 * math.pi)

    def _rows(self, frames: int, generator: torch.Generator) -> Tensor:
        bounds = (0, self._split) if self._is_for_training else (self._split, len(self._gains))
        if bounds[0] == bounds[1]:
            use = "training" if self._is_for_training else "tests"
            raise InputError(
                f"leaves none of {len(self._gains):,} responses for {use}", "channel.training_share"
            )
        return torch.randint(*bounds, (frames,), generator=generator)

    def _paths(self, chosen: tuple[Any, ...], generator: torch.Generator) -> Paths:
        if not self._size:
            raise InputError("a DatasetChannel draws once it is in a link, or fitted_to a size")
        shifts = self._doppler[chosen] * (self._size if self._per_sample else 1)
        delays, steps = self._delays[chosen], self._gains.shape[-1]
        if steps == 1:
            return Paths(self._gains[..., 0][chosen], delays, shifts.float())
        # Whole samples, so that a file with a step for each sample is played as it is.
        starts = math.floor((steps - 1) * self.snapshot_spacing) + 2 - self._size
        first = (uniform(len(delays), 1, generator=generator).double() * starts).floor()
        times = (first + torch.arange(self._size)) / self.snapshot_spacing
        places = torch.arange(self._gains[..., 0].numel()).view(self._delays.shape)[chosen]
        times = times.view(-1, *[1] * (places.ndim - 1), self._size)
        fading = _interpolated(self._gains.flatten(0, -2), places[..., None], times)
        return Paths(torch.ones_like(fading[..., 0]), delays, shifts.float(), fading)


def _interpolated(series: Tensor, rows: Tensor, times: Tensor) -> Tensor:
    """Lagrange's polynomial through the four nearest steps of each of the `rows`."""
    order = min(4, series.shape[-1])
    first = (times.floor().long() - 1).clamp(0, series.shape[-1] - order)
    offset, nodes = (times - first).float(), range(order)
    terms = (
        series[rows, first + node]
        * math.prod((offset - x) / (node - x) for x in nodes if x != node)
        for node in nodes
    )
    return sum(terms, torch.zeros((), dtype=series.dtype))
