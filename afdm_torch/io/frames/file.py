"""A user's file of frames, as a source for evaluation and training."""

from __future__ import annotations

import copy
import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from afdm_torch.core.errors import InputError, check_number, under_key
from afdm_torch.core.seeding import seeded_generator
from afdm_torch.core.tensors import cast, evaluation_mode
from afdm_torch.evaluation.counting import checked_detection
from afdm_torch.io.frames.checks import check_codewords, warn_of_mismatch
from afdm_torch.io.frames.contents import digest, read_contents
from afdm_torch.io.frames.fields import Fields
from afdm_torch.io.frames.levels import read_noise, read_sent, with_unscaled_pilots
from afdm_torch.io.frames.sequences import read_numbering
from afdm_torch.io.frames.settings import SETTINGS, read_code, read_format, waveform_in_words
from afdm_torch.link.link import csi_name
from afdm_torch.link.observation import Frames, Knows
from afdm_torch.link.source import PROBE_FRAMES, FrameSource
from afdm_torch.phy.antennas import SINGLE, in_words
from afdm_torch.phy.constellation import Constellation
from afdm_torch.receivers.base import Receiver
from afdm_torch.receivers.matching import source_for

_CHECKED_FRAMES = _TRAINED_RUN = 16
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


class FrameFile(FrameSource):
    """Frames from a `.npz` or `.mat` file, in place of a `Link`. The manual lists the fields.

    The arguments from `waveform` to `frames_in` stand in for fields that the file lacks; one that
    contradicts the file is refused. Without bits, it serves `detect` and `labelled_by` only.

    Args:
        path: The file.
        waveform: `afdm`, `ofdm`, `otfs` or `ocdm`.
        frame_size: N, the symbols in a frame.
        c1: AFDM's chirp rate in time.
        c2: AFDM's chirp rate over the symbols.
        delay_bins: Those of OTFS's grid.
        modulation: A constellation or its name.
        snr_db: The Es/N0 of all frames, in dB.
        frames_in: `rows` or `columns`; by default found from the shapes.
        held_out: The share of the frames that training keeps for validation.
        dtype: `torch.complex64` or `torch.complex128`.
        device: Where its frames go; by default the CPU.

    >>> import tempfile
    >>> from afdm_torch import Cascade, Link, evaluate, export_frames
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = FrameFile(export_frames(Link(), f"{folder}/a.npz", frames=8, snr_db=10))
    >>> evaluate(file, {"cascade": Cascade(file.frame_format)}, progress=False)["cascade", 10].bits
    1024
    """

    def __init__(
        self,
        path: str | Path,
        *,
        waveform: str | None = None,
        frame_size: int | None = None,
        c1: float | None = None,
        c2: float | None = None,
        delay_bins: int | None = None,
        modulation: str | Constellation | None = None,
        snr_db: float | None = None,
        frames_in: str | None = None,
        held_out: float = 0.2,
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str | None = None,
    ) -> None:
        if dtype not in (torch.complex64, torch.complex128):
            raise InputError(f"must be torch.complex64 or torch.complex128, got {dtype}", "dtype")
        self.path, self._device = Path(path).expanduser(), torch.device(device or "cpu")
        fields = Fields(self.path)
        fields.warn_of_misspellings()
        given = (waveform, frame_size, c1, c2, delay_bins, modulation)
        self.frame_format, self._assumed = read_format(
            fields, dict(zip(SETTINGS, given, strict=True))
        )
        self.code = read_code(fields)
        fields.orient(self.frame_format, frames_in, self._format_in_words())
        sent, size = read_sent(fields, self.frame_format), self.frame_format.size
        self.frame_format = with_unscaled_pilots(self.frame_format, sent.scale)
        self._sent_in_words = sent.in_words
        variance, snrs = read_noise(fields, snr_db, abs(sent.scale) ** 2)
        self._snrs = torch.from_numpy(snrs)
        self._contents = read_contents(fields, self.frame_format, self.code, sent, variance, dtype)
        self.frame_format = self.frame_format.replace(
            code=self.code, prefix_length=self._prefix_length()
        )
        self.has_bits = fields.has_bits
        self._set_calibration_aside(fields)
        self._numbering = read_numbering(fields)
        self.sequence = self._numbering.as_sequences(self._usable) if self._numbering else None
        self.hold_out(held_out)
        self._seed = fields.word("simulation_seed") if "simulation_seed" in fields else None
        self._unused = fields.unused()
        self._held_out_only = self._trained_on = False

        pilots = self.frame_format.pilots
        self._digest = digest((self._contents, self._snrs, self._calibration, pilots))
        # The samples alone, which stay the same when a field is added or the dtype changes.
        self._samples_digest = digest(self._contents.samples[..., -size:].to(torch.complex64))
        cleanest = self._frames(self._tested[max(self._tested)][:_CHECKED_FRAMES])
        self.provides = cleanest.observation.provides & Knows.EVERYTHING
        self.has_ideal_samples = cleanest.ideal_samples is not None
        check_codewords(self.path, cleanest, self.frame_format, self.code)
        if self._seed is None and self.has_bits and self._contents.channel_error is None:
            order = self._snrs[self._usable].argsort(descending=True, stable=True)
            warn_of_mismatch(fields, self._contents, self._usable[order], self.frame_format)

    @property
    def device(self) -> torch.device:
        """Where its frames go."""
        return self._device

    def detect(self, receiver: Receiver) -> Tensor:
        """The receiver's LLRs of every frame, in the file's order, `[frames, bits_per_frame]`."""
        with under_key("receiver"):
            source_for(receiver, self)
        batches = map(self._frames, torch.arange(len(self._snrs)).split(self.batch_frames()))
        with torch.no_grad(), evaluation_mode(receiver):
            found = (checked_detection("the receiver", receiver, one, False) for one in batches)
            return torch.cat([detection.llrs.cpu() for detection in found])

    def labelled_by(self, receiver: Receiver) -> FrameFile:
        """The frames whose checks hold behind the receiver, with the bits that it decoded."""
        if self.code is None:
            raise InputError(f"{self.path} has neither bits nor a code (ldpc_rate) to tell them")
        length, width = (
            self.frame_format.bits_per_frame,
            self.frame_format.constellation.bits_per_symbol,
        )
        found = self.code.soft_decode(self.detect(receiver), width)
        if not found.is_valid[self._usable].any():
            raise InputError(f"no frame of {self.path} decodes; start from a better receiver")
        part, bits = copy.copy(self), self.code.encode(found.message, length, width)
        part._contents = replace(self._contents, bits=bits, message=found.message)
        part._calibration, part._usable = (
            indices[found.is_valid[indices]] for indices in (self._calibration, self._usable)
        )
        part.has_bits, part._tested = True, part._by_snr(part._usable)
        part._digest = digest((part._contents, part._usable))
        part.hold_out(self._share)
        return part

    def _prefix_length(self) -> int:
        """What the file keeps of the prefix, or else the least that the channel needs."""
        contents, pilots = self._contents, self.frame_format.pilots
        taps = contents.taps if pilots is None else len(pilots.tap_powers)
        memory = sum(end.memory for end in (contents.tx, contents.rx) if end is not None)
        return max(contents.samples.shape[-1] - self.frame_format.size, taps - 1 + memory)

    def _need_bits(self) -> None:
        if not self.has_bits:
            others = f" (unused: {', '.join(self._unused[:20])})" * bool(self._unused)
            raise InputError(
                f"{self.path}: bits is missing{others}. Give it, or sent_symbols. Without, the "
                "frames can be detected: afdm-eval llrs=true, or FrameFile.detect"
            )

    def held_out_frames(self) -> FrameFile:
        """The frames that training keeps out, on which to evaluate what it has learned."""
        self.check_split()
        part = copy.copy(self)
        part._tested, part._held_out_only = self._by_snr(self._held_out), True
        return part

    def describe(self) -> dict[str, Any]:
        """Plain values that identify the frames, wherever the file lies."""
        pilots = self.frame_format.pilots
        return self.frame_format.describe() | {
            "csi": csi_name(self.frame_format, self._contents.channel_error is not None),
            "code": None if self.code is None else self.code.describe(),
            "dtype": str(self._contents.samples.dtype).removeprefix("torch."),
            "data": {
                "digest": self._digest,
                "samples_digest": self._samples_digest,
                "pilot_max_doppler": None if pilots is None else pilots.max_doppler,
                "simulation_seed": self._seed,
                "held_out": self._share,
                "held_out_only": self._held_out_only,
            }
            | (
                {"sequences": digest(self._numbering.places(self._usable))}
                if self._numbering
                else {}
            ),
        }

    def summary(self) -> str:
        """A few lines for people: what the file holds, and what had to be assumed."""
        contents, snrs = self._contents, list(self._tested)
        count = sum(map(len, self._tested.values()))
        span = (
            f"{snrs[0]:g}" if len(snrs) == 1 else f"{len(snrs)} SNRs, {snrs[0]:g} to {snrs[-1]:g}"
        )
        prefix = contents.samples.shape[-1] - self.frame_format.size
        known = {
            f"channel ({contents.taps} taps)": contents.channel,
            "pilots": self.frame_format.pilots,
            "known offset": contents.known_offset,
            "Tx IQI": contents.tx,
            "Rx IQI": contents.rx,
            "other hardware": contents.hardware,
            "sequences": self._numbering,
            "ideal samples": contents.ideal_samples,
            "5G LDPC": self.code,
            "no bits": None if self.has_bits else True,
            f"{len(self._calibration):,} calibration frames": len(self._calibration) or None,
        }
        lists = {
            "sent_symbols": self._sent_in_words,
            "with": [name for name, value in known.items() if value is not None],
            "stated nowhere, so at the default": self._assumed,
            "not used": self._unused[:20],
        }
        lines = [
            f"{self.path}: {count:,}{' held-out' * self._held_out_only} frames at {span} dB",
            self._format_in_words() + (f", prefix of {prefix} samples" if prefix else ""),
            *(f"{label}: {', '.join(names)}" for label, names in lists.items() if names),
        ]
        return "\n".join(lines)

    def _format_in_words(self) -> str:
        modulation = self.frame_format.constellation.name
        antennas = self.frame_format.antennas
        several = f", {in_words(antennas)}" * (antennas != SINGLE)
        return f"{waveform_in_words(self.frame_format.waveform)}, {modulation.upper()}{several}"

    def _set_calibration_aside(self, fields: Fields) -> None:
        reserved = torch.zeros(fields.frames, dtype=torch.bool)
        if "calibration" in fields:
            marks = fields.binary("calibration", fields.per_frame("calibration"))
            reserved |= torch.from_numpy(marks[:, 0])
        if reserved.all():
            raise fields.error("calibration", "marks every frame, which leaves none to evaluate")
        self._calibration, self._usable = reserved.nonzero()[:, 0], (~reserved).nonzero()[:, 0]
        self._tested = self._by_snr(self._usable)

    def hold_out(self, share: float) -> None:
        """Choose the share of the frames that training keeps for validation."""
        self._share, count = check_number("held_out", share, 0, 1), len(self._snrs)
        # Checkpoints rely on this order. It spreads any share evenly over the file, and a smaller
        # share lies within a larger one.
        order = (torch.arange(count, dtype=torch.float64) * _GOLDEN_RATIO % 1).argsort(stable=True)
        held = torch.isin(self._usable, order[: round(self._share * count)])
        self._held_out, self._training = self._usable[held], self._usable[~held]

    def check_split(self) -> None:
        """Refuse a share that leaves nothing to train or to validate on."""
        self._need_bits()
        if self._held_out_only:
            raise InputError("these are the held-out frames already; use the whole file")
        if not len(self._held_out) or not len(self._training):
            raise InputError(
                f"a share of {self._share:g} leaves {len(self._training):,} frames to train on "
                f"and {len(self._held_out):,} to validate on; both need some",
                "held_out",
            )

    def _by_snr(self, indices: Tensor) -> dict[float, Tensor]:
        snrs = self._snrs[indices]
        return {snr: indices[snrs == snr] for snr in snrs.unique().tolist()}

    def _frames(self, indices: Tensor) -> Frames:
        frames = self._contents.frames(indices, self.frame_format, self._device)
        places = self._numbering.places(indices) if self._numbering else None
        return replace(frames, places=cast(places, torch.float32, self._device))

    @property
    def has_preamble(self) -> bool:
        return bool(self._numbering and self._numbering.preamble)

    def batch_frames(self) -> int:
        return self.whole_words(super().batch_frames())

    def _labelled(self, indices: Tensor) -> Frames:
        """With the true channel for a loss, if the file states one without an error."""
        frames = self._frames(indices)
        is_true = frames.observation.channel_error is None
        return replace(frames, channel=frames.observation.channel if is_true else None)

    def filter_memory(self) -> int:
        """The longest memory of the mixers that the file states."""
        return max(
            0 if end is None else end.memory for end in (self._contents.tx, self._contents.rx)
        )

    def snr_points(self) -> list[float]:
        self._need_bits()
        if self._trained_on and not self._held_out_only:
            warnings.warn(
                f"a receiver was trained on {self.path}; evaluate it on held_out_frames()",
                stacklevel=4,
            )
        return list(self._tested)

    def probe(self) -> Frames:
        return self._frames(self._usable[:PROBE_FRAMES])

    def available_frames(self, snr_db: float) -> int:
        return len(self._tested[snr_db])

    def test_batch(
        self, seed: int, snr_db: float, index: int, wanted: Knows = Knows.NOTHING
    ) -> Frames:
        self._need_bits()
        count = self.batch_frames()
        return self._frames(self._tested[snr_db][index * count : (index + 1) * count])

    def training_batch(
        self, seed: int, step: int, rank: int, frames: int, snr_db: tuple[float, float]
    ) -> Frames:
        self.check_split()
        generator = seeded_generator(seed, "train", None, step, rank)
        drawn = torch.randint(len(self._training), (frames,), generator=generator)
        if self._numbering is not None:
            runs = drawn[: -(-frames // _TRAINED_RUN), None] + torch.arange(_TRAINED_RUN)
            drawn = runs.flatten()[:frames] % len(self._training)
        return self._labelled(self._training[drawn])

    def validation_set(self, seed: int, frames: int, snr_db: list[float]) -> dict[float, Frames]:
        self.check_split()
        self._trained_on = True
        groups = self._by_snr(self._held_out)
        return {snr: self._labelled(indices[:frames]) for snr, indices in groups.items()}

    def calibration_batch(self, seed: int) -> Frames:
        self._need_bits()
        if not len(self._calibration):
            raise InputError(
                "must not be fitted on the frames that it is tested on, so it needs the field "
                "'calibration', which sets some aside (afdm-export calibration=true)"
            )
        return self._frames(self._calibration[: self.batch_frames()])
