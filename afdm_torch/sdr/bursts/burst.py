"""A burst: its frames, its samples, and the description that a receiver reads."""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from afdm_torch.channels.models import ChannelModel, DoublySelectiveChannel
from afdm_torch.core.errors import (
    InputError,
    check_choice,
    check_integer,
    check_kind,
    check_number,
    under_key,
)
from afdm_torch.core.seeding import check_seed, seeded_generator
from afdm_torch.core.storage import check_format_version
from afdm_torch.io.formats.archive import open_archive, write_archive
from afdm_torch.io.formats.containers import Destination
from afdm_torch.io.formats.files import check_absent
from afdm_torch.io.formats.recording import CHUNK
from afdm_torch.io.formats.sigmf_files import sigmf_pair
from afdm_torch.io.formats.signatures import FORMATS
from afdm_torch.io.frames.export import format_fields
from afdm_torch.io.frames.fields import Fields
from afdm_torch.io.frames.settings import read_code, read_format, waveform_in_words
from afdm_torch.link.link import Link
from afdm_torch.phy.coding import Code
from afdm_torch.phy.constellation import Constellation
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.pilots import PilotLayout, Pilots
from afdm_torch.phy.waveform import Waveform
from afdm_torch.phy.waveforms import AFDM
from afdm_torch.receivers.channel_estimation import ChannelEstimator
from afdm_torch.sdr.bursts.framing import MAX_BYTES, MAX_FRAMES, OVERHEAD, Framing
from afdm_torch.sdr.bursts.layout import Layout
from afdm_torch.sdr.bursts.payload import in_words
from afdm_torch.sdr.bursts.pulse import ROLLOFF, SPILL, shaped
from afdm_torch.sdr.bursts.stream import as_recording

BURST_VERSION = 2
DESCRIPTION = "description.npz"
_MAX_SAMPLES, _MAX_OVERSAMPLING = 2**23, 64
# Of full scale. A radio's interpolation filter overshoots the samples.
_PEAK = 0.8
# A full scale below this many steps would bury the burst in rounding.
_FEWEST_STEPS = 32
# The offset is found at the centre of the paths' power, which may lie at one end of their range.
_DOPPLER_SLACK = 2


@dataclass(frozen=True, eq=False)
class Burst:
    """Frames with pilots and known bits or a payload, between the signals that synchronise them.

    `Burst.draw` makes one, `save` writes it for a radio, and `Burst.load` reads it back.

    Args:
        frame_format: That of its frames, which have pilots.
        bits: The known bits, `[frames, bits_per_frame]`. They are not sent with a `payload`.
        sample_rate: In Hz.
        oversampling: Samples for each symbol of the root-raised cosine (RRC) pulse.
        marker_seed: What its markers are drawn from.
        code: Any channel code.
        message: With a code, the bits ahead of it, `[frames, k]`.
        payload: What the frames carry instead, in as many bursts in a row as it takes.

    >>> burst = Burst.draw(modulation="16qam", frames=8, sample_rate=2e6)
    >>> burst.bits.shape, len(burst.samples)
    ((8, 812), 9952)
    """

    frame_format: FrameFormat
    bits: np.ndarray
    sample_rate: float
    oversampling: int
    marker_seed: str
    code: Code | None = None
    message: np.ndarray | None = None
    payload: bytes | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.payload is not None:
            _check_payload(self, check_kind("payload", self.payload, bytes, "path.read_bytes()"))

    @classmethod
    def draw(
        cls,
        waveform: Waveform | None = None,
        modulation: str | Constellation = "qpsk",
        channel: ChannelModel | None = None,
        *,
        frames: int = 64,
        sample_rate: float = 2e6,
        oversampling: int = 2,
        pilots: Pilots | None = None,
        code: Code | None = None,
        seed: int = 0,
        payload: bytes | None = None,
    ) -> Burst:
        """Draw the bits of a burst, by default in AFDM frames of 256.

        Pilots and prefix cover the filters and the `max_delay` and `max_doppler` of `channel`: by
        default 2 symbols, and no motion. A `payload` is sent in place of the drawn bits.
        """
        waveform = check_kind("waveform", waveform or AFDM(256), Waveform, "OFDM(256)")
        channel = channel or DoublySelectiveChannel(max_doppler=0)
        check_kind("channel", channel, ChannelModel, "TDLChannel()")
        with under_key("channel"):
            channel = channel.fitted_to(waveform.size)
        sample_rate, oversampling = _checked_rates(sample_rate, oversampling)
        frames = check_integer("frames", frames, 1, _MAX_SAMPLES // (oversampling * waveform.size))
        if (delay := channel.max_delay + 2 * SPILL) >= waveform.size:
            raise InputError(
                f"must exceed the {delay} taps of channel and filters", "waveform.size"
            )
        filtered = DoublySelectiveChannel(max_delay=delay, max_doppler=channel.max_doppler)
        link = Link(waveform, modulation, filtered, pilots=pilots or Pilots(), code=code)
        if code is not None and code.frames_per_word > 1:
            raise InputError("must keep each word within a frame of a burst", "code")
        drawn = link.draw(frames, seeded_generator(check_seed(seed), "burst"))
        planned = link.frame_format
        assert planned.pilots is not None
        prior = replace(
            planned.pilots,
            tap_powers=torch.full((delay + 1,), 1 / (delay + 1), dtype=torch.float32),
            max_doppler=min(_DOPPLER_SLACK * channel.max_doppler, waveform.size / 2),
        )
        frame_format = planned.replace(pilots=prior)
        # Refuses now, and not after the recording, what no receiver could estimate.
        ChannelEstimator(frame_format)
        settings = f"{seed}/{frames}/{sorted(link.describe().items())}"
        return cls(
            frame_format,
            drawn.bits.numpy().astype(bool),
            sample_rate,
            oversampling,
            hashlib.sha256(settings.encode()).hexdigest()[:16],
            code,
            None if drawn.message is None else drawn.message.numpy().astype(bool),
            payload,
        )

    @classmethod
    def load(cls, path: str | Path) -> Burst:
        """Read a description, given it, its folder or the samples beside it."""
        path = Path(path).expanduser()
        if path.is_dir():
            path /= DESCRIPTION
        elif path.stem == "burst" and path.suffix != ".npz":
            path = path.with_name(DESCRIPTION)
        if path.suffix != ".npz" and path.exists():
            raise InputError(f"{path} is neither a burst's folder nor its {DESCRIPTION}")
        archive = open_archive(path)
        for name in ("burst_version", "sample_rate", "oversampling", "marker_seed", "bits"):
            if name not in archive.classes:
                raise InputError(f"{path} is no description of a burst: it lacks {name}")
            if name == "burst_version":
                check_format_version(path, archive.read(name).tolist(), BURST_VERSION)
        fields = Fields(path)
        frame_format, _ = read_format(fields, {})
        bits, code = archive.read("bits"), read_code(fields)
        if frame_format.pilots is None or bits.shape[1:] != (frame_format.bits_per_frame,):
            raise InputError(f"{path} is damaged: its bits and pilots do not fit its frames")
        return cls(
            frame_format.replace(code=code),
            bits,
            *_checked_rates(
                *(archive.read(key).tolist() for key in ("sample_rate", "oversampling"))
            ),
            archive.read_word("marker_seed"),
            code,
            None if code is None else archive.read("message"),
            archive.read("payload").tobytes() if "payload" in archive.classes else None,
        )

    def save(
        self, folder: str | Path, format: str = "cf32", full_scale: float | None = None
    ) -> Path:
        """Write the samples and the description to a folder, and return the samples' path.

        `full_scale` is the stored number at which the radio's converter ends, such as 2048 for a
        bladeRF. By default it is an integer format's own, and 1 for floats.
        """
        folder, name = Path(folder).expanduser(), check_choice("format", format, FORMATS)
        path = folder / f"burst.{'sigmf-meta' if name == 'sigmf' else name}"
        for file in (folder / DESCRIPTION, *(sigmf_pair(path) if name == "sigmf" else [path])):
            check_absent(file)
        description = self.fields() | {
            # The oldest version that holds it, so that earlier releases read what they can.
            "burst_version": 1 if self.payload is None else BURST_VERSION,
            "sample_rate": self.sample_rate,
            "oversampling": self.oversampling,
            "marker_seed": self.marker_seed,
        }
        if self.payload is not None:
            description["payload"] = np.frombuffer(self.payload, np.uint8)
        source = replace(as_recording(self.samples), sample_rate=self.sample_rate)
        parts = np.split(self.samples, range(CHUNK, len(self.samples), CHUNK))
        destination = Destination(path, source)
        gain = _gain_for(full_scale, destination.encoding.step)
        destination.write(gain * np.stack([part.real, part.imag]) for part in parts)
        write_archive(folder / DESCRIPTION, description)
        return path

    def fields(self, copies: int = 1) -> dict[str, Any]:
        """What a file of frames states of some copies with the known bits, beside the samples."""
        labels = {"bits": self.bits, "message": self.message}
        return format_fields(self.frame_format, self.code) | {
            name: np.tile(one, (copies, 1)) for name, one in labels.items() if one is not None
        }

    @cached_property
    def samples(self) -> np.ndarray:
        """What the radio plays: complex, with a peak of 0.8."""
        layout, bits = self.layout, self.bits
        if self.payload is not None:
            framing = framing_of(self)
            layout = replace(layout, marker_seed=framing.marker_seed)
            bits = framing.encode(self.payload).bits
        frames = frames_of(self, bits).reshape(-1, layout.frames, layout.prefix + layout.size)
        bursts = [layout.around(part) for part in frames]
        samples = shaped(np.concatenate(bursts), self.oversampling)
        return samples * (_PEAK / np.abs(samples).max())

    @cached_property
    def layout(self) -> Layout:
        """Where its parts lie."""
        taps = len(self.pilots.tap_powers)
        return Layout(len(self.bits), self.frame_format.size, taps, self.marker_seed)

    @property
    def pilots(self) -> PilotLayout:
        """Those of each frame."""
        assert self.frame_format.pilots is not None
        return self.frame_format.pilots

    @property
    def max_doppler(self) -> float:
        """What receivers allow for, in cycles per symbol."""
        return self.pilots.max_doppler / self.frame_format.size

    @property
    def symbol_rate(self) -> float:
        """In Hz. A frame's samples are the pulse shaper's symbols."""
        return self.sample_rate / self.oversampling

    @property
    def bandwidth(self) -> float:
        """In Hz, with the pulse's edges."""
        return (1 + ROLLOFF) * self.symbol_rate

    @property
    def duration(self) -> float:
        """Of the `samples`, in seconds."""
        bursts = 1 if self.payload is None else framing_of(self).bursts(len(self.payload))
        return bursts * self.layout.length / self.symbol_rate

    def summary(self) -> str:
        """A few lines for people, with the bandwidth, the duration and the PAPR."""
        frame_format, power = self.frame_format, np.abs(self.samples) ** 2
        bursts = power.reshape(-1, self.layout.length * self.oversampling)
        active = bursts[:, self.layout.frame_starts[0] * self.oversampling :]
        return (
            f"{len(self.bits):,} frames of {waveform_in_words(frame_format.waveform)}, "
            f"{frame_format.constellation.name.upper()}, with {frame_format.data_symbols} data "
            f"symbols and a prefix of {self.layout.prefix}\n"
            f"{len(power):,} samples at {self.sample_rate / 1e6:g} MS/s\n"
            f"  bandwidth  {self.bandwidth / 1e6:g} MHz\n"
            f"  duration   {self.duration * 1e3:.2f} ms\n"
            f"  PAPR       {10 * math.log10(power.max() / active.mean()):.1f} dB, "
            f"with the peak at {_PEAK:g} of full scale"
        ) + ("" if self.payload is None else _payload_summary(self, self.payload))


@torch.no_grad()
def frames_of(burst: Burst, bits: np.ndarray) -> np.ndarray:
    """The frames that carry `bits`, with their prefixes."""
    waveform = burst.frame_format.waveform
    symbols = burst.frame_format.symbols(torch.from_numpy(bits.astype(np.uint8)))
    return waveform.add_prefix(waveform.modulate(symbols), burst.layout.prefix).numpy()


def framing_of(burst: Burst) -> Framing:
    """How bursts of this format carry any payload."""
    return Framing(burst.frame_format, burst.code, len(burst.bits))


def payload_seeds(burst: Burst) -> list[str]:
    """Of the markers that announce a payload, if the frames have room for one."""
    framing = framing_of(burst)
    return [framing.marker_seed] if framing.piece_size > 0 else []


def _check_payload(burst: Burst, payload: bytes) -> None:
    framing = framing_of(burst)
    if framing.piece_size < 1:
        raise InputError(
            f"a frame carries {framing.message_length} bits, but a header, a checksum and one byte "
            f"need {8 * (OVERHEAD + 1)}; raise waveform.size, the modulation or the code's rate",
            "payload",
        )
    check_integer("frames", framing.frames, 1, MAX_FRAMES)
    fitting = max(1, _MAX_SAMPLES // (burst.oversampling * burst.layout.length))
    frames = min(fitting, MAX_FRAMES // framing.frames) * framing.frames
    if len(payload) > (most := min(frames * framing.piece_size, MAX_BYTES)):
        raise InputError(
            f"is too long: these settings carry up to {most:,} bytes; split it, or raise "
            "waveform.size or the modulation",
            "payload",
        )


def _payload_summary(burst: Burst, payload: bytes) -> str:
    framing = framing_of(burst)
    bursts = framing.bursts(len(payload))
    # A recording that starts in mid-burst loses that burst, and meets it again a loop later.
    needed = burst.duration * (bursts + 1) / bursts
    return (
        f"\n  payload    {in_words(payload)}, {framing.piece_size:,} bytes a frame\n"
        f"  bursts     {bursts:,}; loop the file, and record over {math.ceil(needed * 1e3):,} ms"
    )


def _gain_for(full_scale: float | None, step: float) -> float:
    """What takes a full scale of 1 to `full_scale` stored units. Floats have no `step`."""
    if full_scale is None:
        return 1.0
    low, high = (_FEWEST_STEPS, 1 / step) if step else (1e-6, 2**31)
    return check_number("full_scale", full_scale, low, high) * (step or 1)


def _checked_rates(sample_rate: object, oversampling: object) -> tuple[float, int]:
    return (
        check_number("sample_rate", sample_rate, 1e3, 1e12),
        check_integer("oversampling", oversampling, 2, _MAX_OVERSAMPLING),
    )
