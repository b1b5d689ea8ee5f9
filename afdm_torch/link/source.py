"""Where evaluation and training get their frames: a simulated link, or a file."""

from __future__ import annotations

from typing import Any

import torch

from afdm_torch.core.errors import InputError
from afdm_torch.core.seeding import seeded_generator, uniform
from afdm_torch.link.link import Link
from afdm_torch.link.observation import FOR_GENIES, Frames, Knows
from afdm_torch.link.sequences import Sequences
from afdm_torch.link.transmitter import Transmitter
from afdm_torch.phy.coding import Code
from afdm_torch.phy.frame_format import FrameFormat

# Sized for the cache. The frames of a seed depend on these, so stored runs pin them.
_BATCH_SAMPLES, _MIN_BATCH, _MAX_BATCH = 2**17, 16, 4096
_BATCH_TAPS = 5 * 2**20
CALIBRATION_SNR_DB = 30.0
PROBE_FRAMES, _PROBE_SAMPLES = 16, 2**16


class FrameSource:
    """Batches of frames, each a pure function of its arguments."""

    frame_format: FrameFormat
    provides: Knows
    code: Code | None = None
    sequence: Sequences | None = None
    has_ideal_samples = True

    @property
    def device(self) -> torch.device:
        """Where its frames are."""
        return torch.device("cpu")

    def describe(self) -> dict[str, Any]:
        """Plain values that identify the frames, under the keys of `Link.describe` where known."""
        raise NotImplementedError

    def summary(self) -> str:
        """A few lines for people."""
        raise NotImplementedError

    @property
    def transmitter(self) -> Transmitter | None:
        """The transmitter, if it has parameters or pre-distorters."""
        return None

    def fixed(self) -> FrameSource:
        """The frames behind the transmitter that a designed one is held to: see `Link.fixed`."""
        return self

    def tells_hardware(self) -> bool:
        """Whether observations can carry the `Hardware`."""
        with torch.no_grad():
            return self.probe().observation.hardware is not None

    def sent_by(self, transmitter: Transmitter | None) -> FrameSource:
        """The same frames behind a transmitter of a receiver's own."""
        if transmitter is not None:
            raise InputError("has a transmitter of its own, but these frames were sent already")
        return self

    def probe(self) -> Frames:
        """A few fixed frames, by which a link or a receiver is recognised."""
        raise NotImplementedError

    def snr_points(self) -> list[float] | None:
        """The only SNRs that there are frames for; None if any can be had."""
        return None

    def available_frames(self, snr_db: float) -> int | None:
        """How many test frames there are; None if there is no end to them."""
        return None

    def batch_frames(self) -> int:
        """How many frames a test batch holds."""
        samples = self.frame_format.size * self.frame_format.antennas[1]
        return min(max(_BATCH_SAMPLES // samples, _MIN_BATCH), _MAX_BATCH)

    @property
    def has_preamble(self) -> bool:
        """Whether each sequence begins with frames whose bits a receiver may know."""
        return bool(self.sequence and self.sequence.preamble)

    @property
    def frames_per_word(self) -> int:
        """How many consecutive frames a codeword spans."""
        return 1 if self.code is None else self.code.frames_per_word

    def whole_words(self, frames: int) -> int:
        """So many frames, rounded down to whole sequences or words: one at least."""
        unit = self.sequence.frames if self.sequence else self.frames_per_word
        return max(frames // unit, 1) * unit

    def test_batch(
        self, seed: int, snr_db: float, index: int, wanted: Knows = Knows.NOTHING
    ) -> Frames:
        """The `index`th run of `batch_frames()` frames; the last of a file may be shorter.

        Ideal samples, the hardware and `Frames.channel` may be left out unless they are `wanted`.
        """
        raise NotImplementedError

    def training_batch(
        self, seed: int, step: int, rank: int, frames: int, snr_db: tuple[float, float]
    ) -> Frames:
        """The frames of one step on one rank, with SNRs in the given range."""
        raise NotImplementedError

    def validation_set(self, seed: int, frames: int, snr_db: list[float]) -> dict[float, Frames]:
        """Frames that no training batch holds, by SNR, with ideal samples if there are any."""
        raise NotImplementedError

    def calibration_batch(self, seed: int) -> Frames:
        """Frames with known bits for `FIRCascade`, which no test batch holds."""
        raise NotImplementedError


class Simulation(FrameSource):
    """Frames drawn from a link."""

    def __init__(self, link: Link) -> None:
        self.link = link
        self.frame_format, self.provides, self.code = link.frame_format, link.provides, link.code
        self.sequence = link.sequence

    @property
    def device(self) -> torch.device:
        return self.link.device

    def describe(self) -> dict[str, Any]:
        return self.link.describe()

    def summary(self) -> str:
        return self.link.summary()

    @property
    def transmitter(self) -> Transmitter | None:
        transmitter = self.link.transmitter
        return transmitter if transmitter.is_designed else None

    def fixed(self) -> FrameSource:
        return Simulation(self.link.fixed)

    def sent_by(self, transmitter: Transmitter | None) -> FrameSource:
        return self if transmitter is None else Simulation(self.link.with_transmitter(transmitter))

    def probe(self) -> Frames:
        frames = min(
            self.batch_frames(), max(PROBE_FRAMES, _PROBE_SAMPLES // self.frame_format.size)
        )
        snrs = 2.5 * (torch.arange(frames, dtype=torch.float32) % PROBE_FRAMES)
        return self.link.sample(
            frames, snrs, seeded_generator(0, "probe"), ideal=True, hardware=True, channel=True
        )

    def batch_frames(self) -> int:
        # A receiver that remembers gets one frame of each sequence at a time.
        frames = super().batch_frames() * (min(self.sequence.frames, 4) if self.sequence else 1)
        return self.whole_words(min(frames, _BATCH_TAPS // self.link.frame_taps))

    def test_batch(
        self, seed: int, snr_db: float, index: int, wanted: Knows = Knows.NOTHING
    ) -> Frames:
        generator = self.test_generator(seed, snr_db, index)
        extras = {"ideal": Knows.IDEAL_RADIOS in wanted, "hardware": bool(wanted & FOR_GENIES)}
        extras["channel"] = Knows.CHANNEL in wanted
        return self.link.sample(self.batch_frames(), snr_db, generator, **extras)

    def training_batch(
        self, seed: int, step: int, rank: int, frames: int, snr_db: tuple[float, float]
    ) -> Frames:
        generator = seeded_generator(seed, "train", None, step, rank)
        low, high = snr_db
        snrs = low + (high - low) * uniform(frames, generator=generator)
        if self.sequence is not None:
            frames, length = self.whole_words(frames), self.sequence.frames
            snrs = snrs[: frames // length].repeat_interleave(length)
        return self.link.for_training().sample(frames, snrs, generator, hardware=True, channel=True)

    def validation_set(self, seed: int, frames: int, snr_db: list[float]) -> dict[float, Frames]:
        return {
            snr: self.link.for_training().sample(
                self.whole_words(frames),
                snr,
                seeded_generator(seed, "validation", snr),
                ideal=True,
                hardware=True,
                channel=True,
            )
            for snr in snr_db
        }

    def calibration_batch(self, seed: int) -> Frames:
        generator = self.calibration_generator(seed)
        return self.link.for_training().sample(self.batch_frames(), CALIBRATION_SNR_DB, generator)

    def test_generator(self, seed: int, snr_db: float, index: int) -> torch.Generator:
        """The generator of a test batch."""
        return seeded_generator(seed, "test", snr_db, index)

    def calibration_generator(self, seed: int) -> torch.Generator:
        """The generator of the calibration batch."""
        return seeded_generator(seed, "calibration")


def as_source(link: Link | FrameSource) -> FrameSource:
    """Wrap a link; pass a source through."""
    if isinstance(link, FrameSource):
        return link
    if not isinstance(link, Link):
        raise InputError(f"expected a Link or a FrameFile, got a {type(link).__name__}", "link")
    return Simulation(link)
