"""From a recording of a burst to frames."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch

from afdm_torch.core.errors import InputError, check_flag, check_integer, check_kind, check_number
from afdm_torch.io.formats.archive import check_new_archive, write_archive
from afdm_torch.io.formats.recording import Recording
from afdm_torch.io.frames.fields import MAX_VALUES
from afdm_torch.link.observation import Observation
from afdm_torch.receivers.linear.mmse import MMSE
from afdm_torch.sdr.bursts import messages
from afdm_torch.sdr.bursts.burst import Burst
from afdm_torch.sdr.bursts.cutting import Copy, cut
from afdm_torch.sdr.bursts.diagnosis import find_mistake
from afdm_torch.sdr.bursts.stream import Samples, Stream, as_recording
from afdm_torch.sdr.bursts.synchronisation import Failure, Fault, Synchroniser

# Over the symbol rate.
_USUAL_OFFSET, _LARGEST_OFFSET, _FASTEST_RECORDING = 0.08, 0.25, 256
_EQUALISED_SYMBOLS = 2**16


@dataclass(frozen=True, eq=False)
class Reception:
    """The whole copies of a burst that `receive_burst` found."""

    burst: Burst
    copies: list[Copy]
    """Each has `start`, `offset_hz`, `drift_ppm`, `level_db`, `dc` and `snr_db`."""
    sample_rate: float
    recorded_samples: int
    left_out: list[int]
    """A sample in each copy that is cut short or has a gap."""
    warnings: list[str]

    @property
    def snr_db(self) -> float:
        """The median of the copies."""
        return float(np.median([copy.snr_db for copy in self.copies]))

    @cached_property
    def equalised(self) -> tuple[np.ndarray, np.ndarray]:
        """Data symbols of frames from all over the recording: behind plain MMSE, and as sent."""
        frame_format, frames = self.burst.frame_format, len(self.burst.bits)
        count = min(frames * len(self.copies), max(1, _EQUALISED_SYMBOLS // frame_format.size))
        copies = [self.copies[index * len(self.copies) // count] for index in range(count)]
        rows = np.arange(count) % frames
        samples = np.stack([copy.samples[row] for copy, row in zip(copies, rows, strict=True)])
        observation = Observation(
            torch.from_numpy(samples[:, -frame_format.size :]),
            torch.tensor([[10 ** (-copy.snr_db / 10)] for copy in copies], dtype=torch.float32),
            known_offset=torch.tensor([[copy.known_offset] for copy in copies]),
        )
        with torch.no_grad():
            heard = MMSE(frame_format).detect(observation).symbols
            sent = frame_format.symbols(torch.from_numpy(self.burst.bits[rows].astype(np.uint8)))
        assert heard is not None
        return frame_format.data(heard).numpy(), frame_format.data(sent).numpy()

    @property
    def evm_db(self) -> float:
        """The error of the `equalised` symbols, in which the imbalance still counts."""
        heard, sent = self.equalised
        return 10 * math.log10(np.mean(np.abs(heard - sent) ** 2))

    def save_frames(self, path: str | Path) -> Path:
        """Write a new `.npz` or `.mat` file for `FrameFile`."""
        path = Path(path).expanduser()
        check_new_archive(path)
        snrs, offsets = np.repeat(
            [[copy.snr_db, copy.known_offset] for copy in self.copies], len(self.burst.bits), 0
        ).T
        received = {
            # Without it, an earlier release would ignore the offset.
            "format_version": 2,
            "samples": np.concatenate([copy.samples for copy in self.copies]),
            "noise_variance": 10 ** (-snrs / 10),
            "known_offset": offsets,
            # One recording is one point of an evaluation.
            "snr_db": round(self.snr_db, 1),
        }
        path.parent.mkdir(parents=True, exist_ok=True)
        write_archive(path, self.burst.fields(len(self.copies)) | received)
        return path


def receive_burst(
    burst: Burst,
    recording: Samples,
    *,
    sample_rate: float | None = None,
    max_offset: float | None = None,
    swap_iq: bool = False,
    max_frames: int | None = None,
    format: str | None = None,
    variable: str | None = None,
    columns: str | None = None,
    recording_name: str | None = None,
) -> Reception:
    """Synchronise every whole copy of `burst` in a file or an array of complex samples.

    The rate is `sample_rate`, or else the file's, or else the burst's. `max_offset` is in Hz, by
    default 8% of the symbol rate. The search ends with the copy that reaches `max_frames`. The
    last four arguments say how to read a file. Without a whole copy, the error names the cause.

    >>> burst = Burst.draw(frames=4)
    >>> tone = np.exp(2j * np.pi * 50e3 / 2e6 * np.arange(2 * len(burst.samples)))
    >>> reception = receive_burst(burst, np.tile(burst.samples, 2) * tone)
    >>> [round(copy.offset_hz, -2) for copy in reception.copies]
    [50000.0, 50000.0]
    """
    check_kind("burst", burst, Burst, 'Burst.load("tx")')
    source = as_recording(
        recording,
        file_format=format,
        variable=variable,
        columns=columns,
        recording_name=recording_name,
    )
    rate, symbol_rate = _rate(burst, source, sample_rate), burst.symbol_rate
    if max_offset is None:
        max_offset = _USUAL_OFFSET * symbol_rate
    max_offset = check_number("max_offset", max_offset, 0, _LARGEST_OFFSET * symbol_rate)
    wanted = _wanted_copies(burst, max_frames)
    spacing, widest = rate / symbol_rate, max_offset / symbol_rate
    stream = Stream(source, check_flag("swap_iq", swap_iq))
    copies, failures, notes = list[Copy](), list[Failure](), list(source.warnings)
    for found in Synchroniser(burst.layout, spacing, widest, burst.max_doppler).search(stream):
        if isinstance(found, Failure):
            failures.append(found)
        elif len(copies) < wanted:
            copies.append(cut(burst, stream, found, rate, source.encoding))
        else:
            limit = "a file of frames is full" if max_frames is None else "max_frames is reached"
            notes.append(f"the copies from sample {found.start:,.0f} on are not read: {limit}")
            break
    if not copies:
        if mistake := find_mistake(source, swap_iq, burst, spacing, widest):
            reason = messages.about_mistake(burst, mistake, rate, swap_iq)
        else:
            reason = messages.about_absence(burst, source, failures, rate, max_offset)
        raise InputError(f"{source.path}: {reason}")
    notes += filter(
        None, [messages.about_gaps(failures), *messages.about_copies(burst, copies, rate)]
    )
    for note in notes:
        warnings.warn(f"{source.path}: {note}", stacklevel=2)
    left_out = [one.first for one in failures if one.fault is not Fault.FOREIGN]
    return Reception(burst, copies, rate, source.samples, left_out, notes)


def _rate(burst: Burst, recording: Recording, stated: float | None) -> float:
    if stated is None:
        stated = recording.sample_rate or burst.sample_rate
    rate = check_number("sample_rate", stated, 0, _FASTEST_RECORDING * burst.symbol_rate)
    if rate < burst.bandwidth:
        raise InputError(
            f"{rate:g} Hz cannot hold the burst, which is {burst.bandwidth:g} Hz wide",
            "sample_rate",
        )
    return rate


def _wanted_copies(burst: Burst, max_frames: int | None) -> int:
    layout = burst.layout
    labels = burst.bits.size + (0 if burst.message is None else burst.message.size)
    per_copy = labels + layout.frames * (layout.prefix + layout.size + 2)
    fitting = (MAX_VALUES - sum(map(np.size, burst.fields(0).values())) - 1) // per_copy
    if max_frames is None:
        return fitting
    frames = check_integer("max_frames", max_frames, 1, fitting * layout.frames)
    return math.ceil(frames / layout.frames)
