"""The frames of a file as checked tensors, from which batches are cut."""

from __future__ import annotations

import hashlib
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from afdm_torch.channels.models import MAX_DELAY, MAX_PATHS, Paths
from afdm_torch.channels.taps import Taps, taps_class
from afdm_torch.core.tensors import map_tensors
from afdm_torch.hardware.mixer import MAX_FILTER_TAPS, IQImbalance
from afdm_torch.hardware.state import CURVE_KNOTS, Hardware
from afdm_torch.io.frames.fields import AntennaFields, Fields
from afdm_torch.io.frames.levels import Sent, read_bits
from afdm_torch.io.frames.settings import waveform_in_words
from afdm_torch.link.link import MAX_FRAME_TAPS
from afdm_torch.link.observation import Frames, Observation
from afdm_torch.phy.antennas import SINGLE
from afdm_torch.phy.coding import LDPC
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.samples import energy
from afdm_torch.phy.waveform import Waveform

# Receivers square samples and sum them, in single precision too.
_LARGEST_VALUE = 1e12
_COMPARED_FRAMES = 8
_FEW_TAPS = 8
_HARDWARE = ("amplifier_gain", "phase", "carrier_offset", "dc")
# Of a frame's strongest tap: above what single precision leaves on the empty diagonals.
_NEGLIGIBLE_POWER = 1e-11
_ENTRIES_PER_CHUNK = 2**20


@dataclass(frozen=True)
class Contents:
    """Every tensor is `[frames, ...]`, or `[1, ...]` where all frames share it."""

    samples: Tensor
    """With any prefix."""
    bits: Tensor
    noise_variance: Tensor
    channel: Tensor | Paths | None
    """A tensor is h[l, n], with one n if it is constant in time."""
    taps: int
    tx: IQImbalance | None
    rx: IQImbalance | None
    message: Tensor | None
    ideal_samples: Tensor | None
    hardware: Hardware | None
    known_offset: Tensor | None
    channel_error: Tensor | None

    def part(self, indices: Tensor, device: torch.device) -> Contents:
        """Copy some frames, each with its own copy of what is shared."""
        return map_tensors(lambda tensor: tensor[indices % len(tensor)].to(device), self)

    def frames(self, indices: Tensor, frame_format: FrameFormat, device: torch.device) -> Frames:
        """Copy some frames. Paths become taps only here, as taps take far more memory."""
        waveform, size = frame_format.waveform, frame_format.size
        part = self.part(indices, device)
        response = part.channel
        if isinstance(response, Paths):
            response = response.response(size, self.taps - 1)
        observation = Observation(
            part.samples[..., -size:],
            part.noise_variance,
            None
            if response is None
            else taps_class(frame_format.antennas).from_response(
                response.expand(*response.shape[:-1], size).contiguous(), waveform
            ),
            part.tx,
            part.rx,
            part.samples[..., :-size] if part.samples.shape[-1] > size else None,
            part.hardware,
            part.known_offset,
            antennas=frame_format.antennas,
            channel_error=part.channel_error,
        )
        symbols = frame_format.symbols(part.bits, part.samples.dtype)
        return Frames(part.bits, observation, part.message, part.ideal_samples, symbols)


def digest(value: object) -> str:
    """A fingerprint of every tensor in a nest of dataclasses and tuples."""
    fingerprint = hashlib.sha256()

    def add(tensor: Tensor) -> Tensor:
        fingerprint.update(f"{tensor.dtype}{list(tensor.shape)}".encode())
        fingerprint.update(tensor.contiguous().numpy().data)
        return tensor

    map_tensors(add, value)
    return fingerprint.hexdigest()[:16]


def read_contents(
    fields: Fields,
    frame_format: FrameFormat,
    code: LDPC | None,
    sent: Sent,
    noise_variance: np.ndarray,
    dtype: torch.dtype,
) -> Contents:
    """Load and check everything that varies from frame to frame."""
    (tx, rx), size = frame_format.antennas, frame_format.size

    def read(part: Callable[[_Reader], Any], *antennas: int) -> Any:
        """With these axes behind the frames', if there are several antennas."""
        if frame_format.antennas == SINGLE:
            return part(_Reader(fields, frame_format, sent.scale, dtype))
        found = part(_Reader(AntennaFields(fields, antennas), frame_format, sent.scale, dtype))
        count = math.prod(antennas)  # One row stands for all.
        return map_tensors(
            lambda rows: rows.expand(max(len(rows), count), *rows.shape[1:]).unflatten(
                0, (-1, *antennas)
            ),
            found,
        )

    samples, length = read(_Reader.received, rx), frame_format.bits_per_frame
    channel, taps, ideal = None, 0, None
    if frame_format.pilots is None:  # Beside pilots, every receiver estimates the channel.
        channel, taps = read(lambda reader: reader.channel(sent.bits, samples), rx, tx)
    if "ideal_samples" in fields:
        ideal = read(lambda reader: reader.samples("ideal_samples")[:, -size:], rx)
    noise = torch.from_numpy(noise_variance).to(dtype.to_real())
    return Contents(
        samples,
        sent.bits,
        noise if frame_format.antennas == SINGLE else noise[:, None],
        channel,
        taps,
        read(lambda reader: reader.imbalance("tx"), tx),
        read(lambda reader: reader.imbalance("rx"), rx),
        read_bits(fields, "message", code.message_length(length))
        if code is not None and fields.has_bits
        else None,
        ideal,
        read(_Reader.hardware, rx),
        read(_Reader.known_offset, 1),
        None if channel is None else read(_Reader.channel_error, 1),
    )


class _Reader:
    """Reads fields as they would be had the symbols been sent at unit energy, not at `scale`."""

    def __init__(
        self, fields: Fields, frame_format: FrameFormat, scale: complex, dtype: torch.dtype
    ) -> None:
        self.fields, self.frame_format, self.scale, self.dtype = fields, frame_format, scale, dtype

    def received(self) -> Tensor:
        values = self.samples(self.fields.received)
        if self.fields.received == "samples":
            return values
        return self.frame_format.waveform.modulate(values)

    def samples(self, name: str) -> Tensor:
        values = self.fields.matrix(name, self.frame_format.size, np.inf)
        if values.dtype.kind != "c":
            raise self.fields.error(name, "is real-valued; save I + jQ as complex numbers")
        return self._complex(name, self._unscaled(values))

    def channel(self, bits: Tensor, samples: Tensor) -> tuple[Tensor | Paths | None, int]:
        fields, waveform, size = self.fields, self.frame_format.waveform, self.frame_format.size
        most_taps = min(size, MAX_DELAY + 1, MAX_FRAME_TAPS // size)
        if fields.has("path_gains", "path_delays", "path_doppler"):
            if "channel" in fields:
                raise fields.error("channel", "and path_gains both give the channel; keep one")
            paths = self._paths(most_taps)
            return paths, int(paths.delays.max()) + 1
        if (name := "effective_channel") in fields:
            matrices = self._complex(name, fields.square(name, size))
            response = response_of(matrices, waveform, on_symbols=True)
        elif (name := "channel") in fields:
            response = self._complex(name, fields.response(name, size, most_taps))
            first = slice(_COMPARED_FRAMES)
            sent = waveform.modulate(self.frame_format.symbols(bits[first], self.dtype))
            if samples.ndim == 2 and _is_matrix(
                response[first], waveform, sent, samples[first, -size:]
            ):
                response = response_of(response, waveform)
        else:
            return None, 0
        taps = response.shape[1]
        if name == "effective_channel" and taps > max(size // 2, _FEW_TAPS):
            warnings.warn(
                f"{fields.path}: {name} spreads over {taps} of {size} delays, which is slow, "
                f"and a sign that the waveform is not {waveform_in_words(waveform)}",
                stacklevel=4,
            )
        if taps > most_taps:
            raise fields.error(name, f"has {taps} taps in time, but the limit is {most_taps}")
        return response, taps

    def imbalance(self, end: str) -> IQImbalance | None:
        mixer = self._stated_imbalance(end)
        if mixer is None or not self.scale.imag:
            return mixer
        # Turning the signal turns its image the other way.
        return IQImbalance(mixer.direct, mixer.image * (self.scale.conjugate() / self.scale))

    def _stated_imbalance(self, end: str) -> IQImbalance | None:
        fields = self.fields
        mu, upsilon, alpha, theta = (f"{end}_{n}" for n in ("mu", "upsilon", "alpha", "theta_deg"))
        if fields.has(alpha, theta):
            if fields.has(mu, upsilon):
                raise fields.error(mu, f"and {alpha} both give the imbalance; keep one")
            mixer = IQImbalance.from_mismatch(
                self._bounded(alpha, 1, 0.99, "it is the plain α, not in dB"),
                self._bounded(theta, 1, 85, "I and Q coincide at ±90°").deg2rad(),
            )
            return IQImbalance(mixer.direct.to(self.dtype), mixer.image.to(self.dtype))
        if not fields.has(mu, upsilon):
            return None
        direct, image = (
            self._complex(name, fields.per_frame(name, MAX_FILTER_TAPS, real=False))
            for name in (mu, upsilon)
        )
        if direct.shape[1] != image.shape[1]:
            raise fields.error(mu, f"has {direct.shape[1]} taps, but {upsilon} {image.shape[1]}")
        if (energy(direct[:, 0]) <= energy(image[:, 0])).any():
            raise fields.error(mu, f"must be larger than {upsilon}, its image, in the first tap")
        return IQImbalance(direct, image)

    def hardware(self) -> Hardware | None:
        fields, real, size = self.fields, self.dtype.to_real(), self.frame_format.size
        if missing := [name for name in _HARDWARE if name not in fields]:
            # Scripts use these names for other things too, so a part of them is no error.
            if len(missing) < len(_HARDWARE):
                found = " and ".join(name for name in _HARDWARE if name in fields)
                warnings.warn(
                    f"{fields.path}: {found} cannot be used without {' and '.join(missing)}",
                    stacklevel=4,
                )
            return None
        noise = torch.zeros(1, 1, dtype=real)
        if "converter_noise" in fields:
            noise = self._bounded("converter_noise", 1, 1, "it is a share of the power").to(real)
            if (noise < 0).any():
                raise fields.error("converter_noise", "is negative: it is a share, not in dB")
        return Hardware(
            self._complex("amplifier_gain", fields.curve("amplifier_gain", CURVE_KNOTS)),
            torch.from_numpy(np.array(fields.curve("phase", size, real=True), np.float64)).to(real),
            self._frequency("carrier_offset", 1),
            self._complex("dc", self._unscaled(fields.per_frame("dc", real=False))),
            noise,
        )

    def known_offset(self) -> Tensor | None:
        if (name := "known_offset") not in self.fields:
            return None
        if self.frame_format.pilots is None:
            raise self.fields.error(name, "is for frames with pilots; make it part of the channel")
        return self._frequency(name, 1)

    def channel_error(self) -> Tensor | None:
        if (name := "channel_error") not in self.fields:
            return None
        power = self._bounded(name, 1, _LARGEST_VALUE, "it is the power of the channel's error")
        if (power < 0).any():
            raise self.fields.error(name, "must not be negative: it is a power, not in dB")
        return power.to(self.dtype.to_real())

    def _unscaled(self, values: np.ndarray) -> np.ndarray:
        return values if self.scale == 1 else values / self.scale

    def _paths(self, most_taps: int) -> Paths:
        fields = self.fields
        gains = self._complex("path_gains", fields.per_frame("path_gains", MAX_PATHS, real=False))
        delays = self._bounded("path_delays", MAX_PATHS, most_taps - 1, "it is in samples")
        if (delays < 0).any() or (delays % 1).any():
            raise fields.error(
                "path_delays",
                "must be whole samples from 0 on; for fractional delays give the taps as channel",
            )
        doppler = self._frequency("path_doppler", MAX_PATHS)
        for name, values in (("path_delays", delays), ("path_doppler", doppler)):
            if values.shape[1] != gains.shape[1]:
                raise fields.error(
                    name, f"has {values.shape[1]} paths, but path_gains {gains.shape[1]}"
                )
        return Paths(gains, delays.long(), doppler)

    def _frequency(self, name: str, widest: int) -> Tensor:
        limit, real = self.frame_format.size / 2, self.dtype.to_real()
        return self._bounded(name, widest, limit, "it is in subcarrier spacings").to(real)

    def _bounded(self, name: str, widest: int, limit: float, hint: str) -> Tensor:
        values = np.ascontiguousarray(self.fields.per_frame(name, widest), np.float64)
        if (largest := np.abs(values).max()) > limit:
            raise self.fields.error(
                name, f"reaches {largest:g}, but the limit is {limit:g}: {hint}"
            )
        return torch.from_numpy(values)

    def _complex(self, name: str, values: np.ndarray) -> Tensor:
        if (largest := float(np.abs(values).max())) > _LARGEST_VALUE:
            raise self.fields.error(name, f"reaches {largest:g}; scale symbols to unit energy")
        precision = np.complex64 if self.dtype == torch.complex64 else np.complex128
        return torch.from_numpy(np.ascontiguousarray(values, precision))


def response_of(matrices: Tensor, waveform: Waveform, on_symbols: bool = False) -> Tensor:
    """h[l, n] up to the last tap in use, from H in r = Hs or, `on_symbols`, from AHAᴴ.

    >>> from afdm_torch import OFDM
    >>> response_of(torch.eye(3, dtype=torch.complex64).roll(1, 0)[None], OFDM(3)).real
    tensor([[[0., 0., 0.],
             [1., 1., 1.]]])
    """
    time, parts = torch.arange(waveform.size), []
    for chunk in matrices.split(max(1, _ENTRIES_PER_CHUNK // waveform.size**2)):
        chunk = chunk.to(torch.complex128)
        if on_symbols:
            chunk = waveform.modulate(waveform.modulate(chunk.mT).mH).conj_physical()
        diagonals = chunk[:, time, (time - time[:, None]) % waveform.size]
        taps = Taps(diagonals[:, : _taps_in_use(diagonals)])
        parts.append(taps.response(waveform).to(matrices.dtype, copy=True))
    most = max(part.shape[1] for part in parts)
    return torch.cat([pad(part, (0, 0, 0, most - part.shape[1])) for part in parts])


def _is_matrix(channel: Tensor, waveform: Waveform, sent: Tensor, received: Tensor) -> bool:
    """Whether a few frames' `channel` holds matrices and not N taps, which have their shape."""
    if channel.shape[1:] != (waveform.size, waveform.size):
        return False
    readings = channel, response_of(channel, waveform)
    as_taps, as_matrix = map(_taps_in_use, readings)
    if min(as_taps, as_matrix) <= waveform.size // 2 and as_taps != as_matrix:
        return as_matrix < as_taps
    # Neither is a short channel, so the samples decide.
    tap_match, matrix_match = (
        (Taps.from_response(reading, waveform)(sent).conj() * received).sum().abs()
        for reading in readings
    )
    return bool(matrix_match > tap_match)


def _taps_in_use(response: Tensor) -> int:
    powers = energy(response).sum(-1)
    in_use = (powers > _NEGLIGIBLE_POWER * powers.amax(-1, keepdim=True)).any(0)
    return int(in_use.nonzero().max()) + 1 if in_use.any() else 1
