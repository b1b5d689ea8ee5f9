"""The fields of a file of frames: their names, and each one's values with the frames first."""

from __future__ import annotations

import difflib
import math
import warnings
from pathlib import Path

import numpy as np

from afdm_torch.core.errors import InputError, check_choice
from afdm_torch.core.storage import check_format_version
from afdm_torch.io.formats.archive import open_archive
from afdm_torch.phy.frame_format import FrameFormat

FORMAT_VERSION = 4
"""Version 2 adds `constellation_points` and `known_offset`, and version 3 the antennas,
superimposed pilots and `channel_error`. Version 4 adds the sequences."""
MAX_VALUES = 2**27
"""In all fields together: 1 GiB as complex64."""
LAYOUTS = ("rows", "columns")

# What a script may hold instead. Beside the fields that it stands in for, it is not used.
_STAND_INS = {
    "received_symbols": ("samples",),
    "sent_symbols": ("bits",),
    "effective_channel": ("channel", "path_gains"),
}
_NAMES = (
    *_STAND_INS,
    *("samples", "bits", "noise_variance", "snr_db", "ideal_samples", "calibration"),
    *("channel", "path_gains", "path_delays", "path_doppler", "channel_error"),
    *(f"{end}_{part}" for end in ("tx", "rx") for part in ("mu", "upsilon", "alpha", "theta_deg")),
    *("waveform", "frame_size", "c1", "c2", "delay_bins", "modulation", "constellation_points"),
    *("pilot_symbols", "data_mask", "tap_powers", "max_doppler", "known_offset"),
    *("amplifier_gain", "phase", "carrier_offset", "dc", "converter_noise"),
    *("message", "ldpc_rate", "ldpc_iterations"),
    *("tx_antennas", "rx_antennas"),
    *("sequence", "warm_up_frames", "preamble_frames"),
    *("frames_in", "format_version", "simulation_seed"),
)


class Fields:
    """An open file. Once `orient` has run, arrays come as `[frames or 1, ...]`."""

    frames: int
    layout: str

    def __init__(self, path: Path) -> None:
        self.path = path
        self._archive = open_archive(path)
        self._used: set[str] = set()
        shapes = self._archive.shapes
        # MATLAB's [] is the usual way to say that something is not known.
        self._present = [name for name in self._archive.classes if 0 not in shapes.get(name, ())]
        struct = self._struct()
        self._variables = {
            name: variable
            for variable in sorted(self._present, key=len)
            if (name := variable.removeprefix(struct)) in _NAMES and f"{variable}." != struct
        }
        """The variable that holds each field. One in the struct wins over one beside it."""
        for name, usual in _STAND_INS.items():
            if any(other in self for other in usual):
                self._variables.pop(name, None)
        self._prefix = struct
        self.received = "received_symbols" if "received_symbols" in self else "samples"
        """The field that holds what was received."""
        self.sent = "sent_symbols" if "sent_symbols" in self else "bits"
        """The field that holds what was sent."""
        self.has_bits = self.sent in self
        values = sum(math.prod(shapes[one]) for one in self._variables.values() if one in shapes)
        if values > MAX_VALUES:
            raise InputError(
                f"{path} holds {values:,} values; the limit is {MAX_VALUES:,}. Split the file, "
                "or give the channel as paths"
            )
        if "format_version" in self:
            version = self.number("format_version")
            check_format_version(path, int(version) if version % 1 == 0 else None, FORMAT_VERSION)

    def __contains__(self, name: str) -> bool:
        return name in self._variables

    def holds_unused(self, name: str) -> bool:
        """Whether the file has a stand-in beside the field that it stands in for."""
        return name not in self and self._prefix + name in self._present

    def error(self, name: str, reason: str) -> InputError:
        """The error for one field."""
        return InputError(f"{self.path}: {self._variables.get(name, name)} {reason}")

    def has(self, *names: str) -> bool:
        """Whether the file has a group of fields, which come together or not at all."""
        found = [name for name in names if name in self]
        if found and (missing := [name for name in names if name not in self]):
            raise self.error(found[0], f"needs {' and '.join(missing)} beside it")
        return bool(found)

    def unused(self) -> list[str]:
        """The variables that nothing has read."""
        return [name for name in self._leaves() if name not in self._used]

    def warn_of_misspellings(self) -> None:
        """Point out a variable that is nearly a field's name, as it would go unused."""
        absent = [
            name
            for name in _NAMES
            if not any(other in self for other in (name, *_STAND_INS.get(name, ())))
        ]
        for name in (variable.removeprefix(self._prefix) for variable in self._leaves()):
            if name in _NAMES:
                continue
            for close in difflib.get_close_matches(name.lower(), absent, n=1, cutoff=0.8):
                warnings.warn(f"{self.path}: {name} is not used; is it {close}?", stacklevel=3)

    def word(self, name: str) -> str:
        """A field of text."""
        self._used.add(self._variables[name])
        return self._archive.read_word(self._variables[name]).strip()

    def number(self, name: str) -> float:
        """A real scalar."""
        return float(self.vector(name, 1)[0])

    def vector(self, name: str, length: int | None, real: bool = True) -> np.ndarray:
        """A row or column that all frames share."""
        values = self._read(name, real)
        if values.size != max(values.shape, default=1) or length not in (None, values.size):
            wanted = "one number" if length == 1 else f"a vector of {length or 'some'} values"
            raise self._shape_error(name, wanted)
        return values.reshape(-1)

    def shape(self, name: str, antennas: int = 1) -> tuple[int, ...]:
        """The size of a matrix that every file must have. A plain vector is one row.

        With several `antennas`, it has an axis for them too.
        """
        if name not in self:
            if self._prefix + name in self._archive.classes:
                raise self.error(name, "is empty")
            held = ", ".join(self._leaves()[:20]) or "nothing"
            stand_in = next(other for other, usual in _STAND_INS.items() if name in usual)
            hint = "".join(
                f". {variable} is a {kind}, which is never loaded; put its frames in one matrix"
                for variable, kind in self._archive.classes.items()
                if kind == "struct array"
            )
            raise self.error(name, f"is missing; there is {held}. Give it, or {stand_in}{hint}")
        shape = self._archive.shapes.get(self._variables[name]) or self._read(name).shape
        if antennas > 1:
            if len(shape) not in (2, 3):
                raise self._shape_error(name, f"frames×{antennas}×N, or {antennas}×N×frames")
            return (*shape, 1)[:3]  # MATLAB drops a last axis of 1.
        if len(shape) not in (1, 2):
            hint = "; several antennas need tx_antennas and rx_antennas" * (len(shape) == 3)
            raise self._shape_error(name, f"a matrix with one frame in each row or column{hint}")
        return (1, shape[0]) if len(shape) == 1 else (shape[0], shape[1])

    def orient(self, frame_format: FrameFormat, frames_in: str | None, expected: str) -> None:
        """Find whether frames lie in rows or in columns. `expected` names their format."""
        if frames_in is not None:
            frames_in = check_choice("frames_in", frames_in, LAYOUTS)
        if "frames_in" in self:
            word = self.word("frames_in").lower()
            if word not in LAYOUTS:
                raise self.error("frames_in", f"must be rows or columns, not {word!r}")
            if frames_in not in (None, word):
                raise InputError(f"is {frames_in}, but {self.path} states {word}", "frames_in")
            frames_in = word
        size, antennas = frame_format.size, frame_format.antennas[1]
        samples = self.shape(self.received, antennas)
        sent = self.shape(self.sent) if self.has_bits else None
        # Without a stated size, a prefix as long as the frame is far more likely a wrong size.
        longest = math.inf if "frame_size" in self else 2 * size - 1
        received = f"{size} samples after any prefix"
        if self.received != "samples":
            longest, received = size, f"{size} received symbols"
        widths, unit = [frame_format.bits_per_frame], "bits"
        if self.sent != "bits":
            widths, unit = sorted({frame_format.data_symbols, size}), "sent symbols"
        if antennas > 1:
            received = f"{antennas} antennas × {received}"
        readings = {"rows": samples, "columns": (samples[-1], *samples[:-1])}
        fitting = [
            layout
            for axis, (layout, (frames, *between, length)) in enumerate(readings.items())
            if frames_in in (None, layout)
            and (sent is None or (frames == sent[axis] and sent[1 - axis] in widths))
            and size <= length <= longest
            and math.prod(between) == antennas
        ]
        shapes = f"{self.path}: {self.received} is {_size(samples)}"
        if sent is not None:
            shapes += f" and {self.sent} is {_size(sent)}"
        elif not fitting:
            raise InputError(f"{shapes}, but each frame must have {received} ({expected})")
        if not fitting:
            raise InputError(
                f"{shapes}, but both must hold the same frames in {frames_in or 'rows or columns'}"
                f", each with {received} and {' or '.join(map(str, widths))} {unit} "
                f"({expected}); check the size{' and the modulation' * (unit == 'bits')}"
            )
        if len(fitting) > 1:
            raise InputError(f"must say rows or columns, as {shapes}", "frames_in")
        self.layout = fitting[0]
        self.frames = readings[self.layout][0]

    def matrix(self, name: str, narrowest: int, widest: float, real: bool = False) -> np.ndarray:
        """A vector for every frame, `[frames, width]`."""
        values = self._frames_first(np.atleast_2d(self._read(name, real)))
        if (
            values.ndim != 2
            or len(values) != self.frames
            or not (narrowest <= values.shape[1] <= widest)
        ):
            raise self._shape_error(name, self._in_layout(self.frames, narrowest))
        return values

    def curve(self, name: str, length: int, real: bool = False) -> np.ndarray:
        """`length` values for each frame, or shared by all: `[frames or 1, length]`."""
        shape = self._archive.shapes.get(self._variables[name], ())
        if math.prod(shape) == length == max(shape, default=1):
            return self.vector(name, length, real)[None]
        return self.matrix(name, length, length, real)

    def per_frame(self, name: str, widest: int = 1, real: bool = True) -> np.ndarray:
        """Up to `widest` values for each frame, or shared by all: `[frames or 1, width]`."""
        stored = self._read(name, real)
        values = self._frames_first(np.atleast_2d(stored))
        if values.ndim == 2 and 1 in values.shape:
            if values.size != self.frames:
                values = values.reshape(1, -1)
            elif len(values) == self.frames or self.frames > widest:
                values = values.reshape(-1, 1)
            else:
                raise self.error(
                    name,
                    f"could hold one value for each frame or {self.frames} for all; make it "
                    f"{self._in_layout(self.frames, 1)} or {_size((self.frames,) * 2)}",
                )
        if values.ndim != 2 or len(values) not in (1, self.frames) or values.shape[1] > widest:
            wide = f"{self._in_layout(self.frames, 'K')} or a vector of K ≤ {widest} values"
            narrow = f"one number, or one for each of the {self.frames} frames"
            raise self._shape_error(name, narrow if widest == 1 else wide)
        return values

    def response(self, name: str, size: int, most_taps: int) -> np.ndarray:
        """Taps, `[frames or 1, taps, size or 1]`. A matrix is constant in time, or shared.

        `size` rows of `size` always pass, since they may be the channel's matrix.
        """
        values = np.atleast_2d(self._read(name))
        readings = [self._frames_first(values)]
        if values.ndim == 2:
            readings = [readings[0][:, :, None], values[None]]
            if 1 in values.shape and values.size not in (size, self.frames):
                readings = [values.reshape(1, -1, 1)]
        fitting = {
            reading.shape: reading
            for reading in readings
            if reading.ndim == 3
            and len(reading) in (1, self.frames)
            and (reading.shape[1] <= most_taps or reading.shape[1:] == (size, size))
            and reading.shape[2] in (1, size)
        }
        full = self._in_layout(self.frames, "taps", size)
        if not fitting:
            square = self._in_layout(self.frames, size, size)
            raise self._shape_error(name, f"{full}, with at most {most_taps} taps, or {square}")
        if len(fitting) > 1:
            raise self.error(name, f"is {_size(values.shape)}, which is ambiguous; make it {full}")
        return next(iter(fitting.values()))

    def square(self, name: str, size: int) -> np.ndarray:
        """A matrix for each frame, or shared by all: `[frames or 1, size, size]`."""
        values = np.atleast_2d(self._read(name))
        values = values[None] if values.ndim == 2 else self._frames_first(values)
        if values.shape[1:] != (size, size) or len(values) not in (1, self.frames):
            each = self._in_layout(self.frames, size, size)
            raise self._shape_error(name, f"{each}, or {size}×{size} for all frames")
        return values

    def binary(self, name: str, values: np.ndarray) -> np.ndarray:
        """`values` as booleans, if all are 0 or 1."""
        if (wrong := (values != 0) & (values != 1)).any():
            raise self.error(name, f"must hold only 0 and 1, but holds {values[wrong][0]:g}")
        return values != 0

    def _struct(self) -> str:
        """The start of the names in the struct that holds the frames, such as `data.`, or none."""
        structs = {
            variable.removesuffix(name)
            for variable in self._present
            if (name := variable.rpartition(".")[2]) in ("samples", "received_symbols")
        }
        if "" in structs or not structs:
            return ""
        if len(structs) > 1:
            names = " and ".join(sorted(struct[:-1] for struct in structs))
            raise InputError(f"{self.path}: {names} each hold frames; save one to a file")
        return structs.pop()

    def _leaves(self) -> list[str]:
        """The variables, with a struct's fields in its place."""
        structs = {variable.rpartition(".")[0] for variable in self._archive.classes}
        return [variable for variable in self._present if variable not in structs]

    def _read(self, name: str, real: bool = False) -> np.ndarray:
        self._used.add(self._variables[name])
        values = self._archive.read(self._variables[name])
        if count := values.size - np.count_nonzero(np.isfinite(values)):
            raise self.error(name, f"holds NaN or Inf, in {count:,} of {values.size:,} values")
        if real and values.dtype.kind == "c":
            if values.imag.any():
                raise self.error(name, "must be real, but is complex")
            return values.real
        return values

    def _frames_first(self, values: np.ndarray) -> np.ndarray:
        return values if self.layout == "rows" else np.moveaxis(values, -1, 0)

    def _in_layout(self, frames: int, *others: object) -> str:
        return _size((frames, *others) if self.layout == "rows" else (*others, frames))

    def _shape_error(self, name: str, wanted: str) -> InputError:
        shape = self._archive.shapes[self._variables[name]]
        return self.error(name, f"is {_size(shape)}, but must be {wanted}")


class AntennaFields(Fields):
    """The fields that have axes for antennas behind the frames', with each antenna as a frame."""

    def __init__(self, whole: Fields, antennas: tuple[int, ...]) -> None:
        self.__dict__.update(vars(whole))
        self._whole, self._antennas = whole, antennas
        self.frames, self.layout = whole.frames * math.prod(antennas), "rows"

    def _read(self, name: str, real: bool = False) -> np.ndarray:
        whole, count = self._whole, math.prod(self._antennas)
        if name in ("path_delays", "path_doppler", "known_offset", "channel_error"):  # All share.
            values = whole.per_frame(name, MAX_VALUES if name.startswith("path") else 1)
            return np.broadcast_to(values, (whole.frames, values.shape[1])).repeat(count, 0)
        values, leading = whole._read(name, real), (whole.frames, *self._antennas)
        if values.size == 1 or (values.size == count and len(self._antennas) == 1):
            return np.broadcast_to(values.ravel(), leading).flatten()[:, None]
        is_dropped = whole.frames == 1 and whole.layout == "columns" and values.shape[-1] != 1
        values = values[None] if is_dropped else whole._frames_first(values)
        if (*values.shape, 1, 1)[: len(leading)] != leading:
            raise self._shape_error(name, "")
        return values.reshape(self.frames, *values.shape[len(leading) :] or (1,))

    def _shape_error(self, name: str, wanted: str) -> InputError:
        layout = self._whole._in_layout(self._whole.frames, *self._antennas, "…")
        return super()._shape_error(name, f"{layout}, with each antenna's values as for one")


def _size(shape: tuple[object, ...]) -> str:
    return "×".join(map(str, shape)) or "one number"
