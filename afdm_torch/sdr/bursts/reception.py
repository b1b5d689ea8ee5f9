"""From a recording of a burst to frames."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import torch

from afdm_torch.core.errors import InputError, check_flag, check_integer, check_kind, check_number
from afdm_torch.io.formats.archive import check_new_archive, write_archive
from afdm_torch.io.formats.recording import Recording
from afdm_torch.io.frames.export import format_fields
from afdm_torch.io.frames.fields import MAX_VALUES
from afdm_torch.receivers.base import Receiver
from afdm_torch.receivers.linear.mmse import MMSE
from afdm_torch.sdr.bursts.burst import Burst, payload_seeds
from afdm_torch.sdr.bursts.copies import Copy, kept_frames, observation_of
from afdm_torch.sdr.bursts.cutting import cut
from afdm_torch.sdr.bursts.decoding import check_and_detect, checked_receiver
from afdm_torch.sdr.bursts.diagnosis import about_absence, about_gaps, about_misreading
from afdm_torch.sdr.bursts.findings import about_findings
from afdm_torch.sdr.bursts.neighbours import WithoutNeighbours
from afdm_torch.sdr.bursts.payload import Payload
from afdm_torch.sdr.bursts.stream import Samples, Stream, as_recording
from afdm_torch.sdr.bursts.synchronisation import Failure, Fault, Synchroniser

# Over the symbol rate.
_USUAL_OFFSET, _LARGEST_OFFSET, _FASTEST_RECORDING = 0.08, 0.25, 256
_EQUALISED_SYMBOLS = 2**16
# Clipping this share of a Gaussian signal's values adds distortion at about −30 dB.
_HEAVY_CLIPPING = 0.005
_LARGEST_DRIFT_PPM = 200
# No burst that is read in the wrong format is this clean.
_PROVING_SNR_DB = 10


@dataclass(frozen=True, eq=False)
class Reception:
    """The whole copies of a burst that `receive_burst` found.

    Args:
        burst: What was looked for.
        copies: Each has `start`, `offset_hz`, `drift_ppm`, `level_db`, `dc` and `snr_db`, and for
            each frame its `noise_variance` and whether it is `kept`.
        sample_rate: Of the recording, in Hz.
        recorded_samples: How many it has.
        left_out: A sample in each copy that is cut short or has a gap.
        warnings: A sentence for each fault that was found.
        payloads: Each that has an intact frame in the recording, with the complete ones first.

    >>> burst = Burst.draw(frames=4)
    >>> len(receive_burst(burst, np.tile(burst.samples, 2)).copies)
    2
    """

    burst: Burst
    copies: list[Copy]
    sample_rate: float
    recorded_samples: int
    left_out: list[int]
    warnings: list[str]
    payloads: list[Payload] = field(default_factory=list)

    @property
    def snr_db(self) -> float:
        """The median of the copies."""
        return float(np.median([copy.snr_db for copy in self.copies]))

    @property
    def ber(self) -> float | None:
        """The receiver's, ahead of any decoder, in the copies whose bits are known; or None."""
        counted = [copy for copy in self.copies if copy.bit_errors is not None]
        bits = len(kept_frames(counted)) * self.burst.bits.shape[1]
        return sum(copy.bit_errors or 0 for copy in counted) / bits if bits else None

    @cached_property
    def equalised(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Data symbols of frames from all over the recording: behind plain MMSE, and as sent.

        They come from the copies whose bits are known. If there are none, the second is None.
        """
        frame_format, known = self.burst.frame_format, [copy for copy in self.copies if copy.sent]
        frames = kept_frames(known) or kept_frames(self.copies)
        count = min(len(frames), max(1, _EQUALISED_SYMBOLS // frame_format.size))
        picked = [frames[index * len(frames) // count] for index in range(count)]
        with torch.no_grad():
            detected = MMSE(frame_format).detect(observation_of(picked, frame_format.size)).symbols
            assert detected is not None
            sent = None
            if bits := [copy.sent.bits[row] for copy, row in picked if copy.sent]:
                labels = torch.from_numpy(np.stack(bits).astype(np.uint8))
                sent = frame_format.bare(frame_format.symbols(labels)).numpy()
        return frame_format.bare(detected).numpy(), sent

    @property
    def evm_db(self) -> float | None:
        """The error of the `equalised` symbols, in which the imbalance still counts; or None."""
        detected, sent = self.equalised
        return None if sent is None else 10 * math.log10(np.mean(np.abs(detected - sent) ** 2))

    def save_frames(self, path: str | Path) -> Path:
        """Write a new `.npz` or `.mat` file for `FrameFile`, with bits if all are known."""
        path = Path(path).expanduser()
        check_new_archive(path)
        copies = self.copies
        by_frame = {
            "samples": [copy.samples for copy in copies],
            "noise_variance": [copy.noise_variance for copy in copies],
            "known_offset": [np.full(len(copy.kept), copy.known_offset) for copy in copies],
            # Each copy is synchronised on its own, which changes what the radios seem to do.
            "sequence": [np.full(len(copy.kept), number) for number, copy in enumerate(copies)],
        }
        if len(sent := [copy.sent for copy in copies if copy.sent]) == len(copies):
            by_frame["bits"] = [one.bits for one in sent]
            if messages := [one.message for one in sent if one.message is not None]:
                by_frame["message"] = messages
        kept = np.concatenate([copy.kept for copy in copies])
        received = {name: np.concatenate(parts)[kept] for name, parts in by_frame.items()} | {
            # Without it, an earlier release would ignore the offset.
            "format_version": 2,
            # One recording is one point of an evaluation.
            "snr_db": round(self.snr_db, 1),
        }
        path.parent.mkdir(parents=True, exist_ok=True)
        write_archive(path, format_fields(self.burst.frame_format, self.burst.code) | received)
        return path


def receive_burst(
    burst: Burst,
    recording: Samples,
    *,
    receiver: Receiver | str | Path | None = None,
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

    Any payload in the burst's format is read too, whatever `burst` itself carries. Without a whole
    copy, the error names the cause.

    Args:
        burst: What was played, or any burst with its settings.
        recording: A file that `afdm-iq` reads, or an array.
        receiver: Detects the frames, and may be a shipped model's name or a checkpoint. By default
            `FrontEndEM` detects a payload, and nothing detects known bits.
        sample_rate: In Hz; by default the file's, or else the burst's.
        max_offset: The largest carrier frequency offset (CFO) in Hz; by default 8% of the symbol
            rate.
        swap_iq: For a recorder that swaps I and Q.
        max_frames: The search ends with the copy that reaches it.
        format: The file's format, if its extension does not say.
        variable: Which array of a `.mat` or `.npz` file to read.
        columns: Which columns of a table hold I and Q.
        recording_name: Which recording of a SigMF archive to read.

    Returns:
        The copies with their frames, and any payloads.

    >>> burst = Burst.draw(frames=4)
    >>> tone = np.exp(2j * np.pi * 50e3 / 2e6 * np.arange(2 * len(burst.samples)))
    >>> reception = receive_burst(burst, np.tile(burst.samples, 2) * tone)
    >>> [round(copy.offset_hz, -2) for copy in reception.copies]
    [50000.0, 50000.0]
    >>> receive_burst(burst, Burst.draw(frames=4, payload=b"hello").samples).payloads[0].data
    b'hello'
    """
    check_kind("burst", burst, Burst, 'Burst.load("tx")')
    if receiver is not None:
        receiver = checked_receiver(receiver, burst)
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
    stream = WithoutNeighbours(Stream(source, check_flag("swap_iq", swap_iq)), spacing, widest)
    copies, failures, notes = list[Copy](), list[Failure](), list(source.warnings)
    finder = Synchroniser(burst.layout, spacing, widest, burst.max_doppler, payload_seeds(burst))
    for found in finder.search(stream):
        if isinstance(found, Failure):
            failures.append(found)
        elif len(copies) < wanted:
            copies.append(cut(burst, stream, found, rate))
        else:
            limit = "a file of frames is full" if max_frames is None else "max_frames is reached"
            notes.append(f"the copies from sample {found.start:,.0f} on are not read: {limit}")
            break
    if not copies:
        reason = source.misfit or about_misreading(burst, source, swap_iq, rate, widest)
        reason = reason or about_absence(burst, source, failures, rate, max_offset)
        raise InputError(f"{source.path}: {reason}")
    copies, payloads = check_and_detect(burst, copies, receiver)
    faults = [*filter(None, [about_gaps(failures)]), *_about_copies(burst, copies, rate)]
    if source.misfit and max(copy.snr_db for copy in copies) < _PROVING_SNR_DB:
        raise InputError(f"{source.path}: {source.misfit}")
    if not kept_frames(copies):
        raise InputError(f"{source.path}: every frame is spoiled; {faults[0]}")
    notes += faults
    for note in notes:
        warnings.warn(f"{source.path}: {note}", stacklevel=2)
    left_out = [one.first for one in failures if one.fault is not Fault.FOREIGN]
    return Reception(burst, copies, rate, source.samples, left_out, notes, payloads)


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


def _about_copies(burst: Burst, copies: list[Copy], rate: float) -> list[str]:
    """Warnings on the copies that were kept."""
    warnings = about_findings([finding for copy in copies for finding in copy.findings])
    if (clipped := np.mean([copy.clipped_fraction for copy in copies])) > _HEAVY_CLIPPING:
        warnings.append(
            f"heavy clipping: {clipped:.1%} of the burst's I and Q values are at the converter's "
            "limits; lower the receiver's gain"
        )
    if lost := sum(copy.has_payload and not copy.intact_frames for copy in copies):
        warnings.append(
            f"no frame of a payload passes its checksum in {lost:,} of {len(copies):,} copies"
        )
    drift = float(np.median([copy.drift_ppm for copy in copies]))
    # In a short burst, fading alone can look like this much.
    if abs(drift) > max(_LARGEST_DRIFT_PPM, 2e6 / burst.layout.length):
        warnings.append(
            f"the clocks differ by {drift:+.0f} ppm, which is more than crystals do; the "
            f"recording's rate seems to be {rate * (1 + drift / 1e6):.0f} Hz"
        )
    return warnings
