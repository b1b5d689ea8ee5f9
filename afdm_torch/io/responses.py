"""Reading a file of impulse responses, in any of its layouts."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from afdm_torch.core.errors import InputError, check_choice, check_number
from afdm_torch.io.formats.archive import open_archive

MAX_VALUES = 2**27
_GAINS = ("path_gains", "channel", "a", "h_time")
_SIONNA = "[batch, rx, rx_ant, tx, tx_ant, {}], with or without the batch"


@dataclass(frozen=True)
class Responses:
    """K responses between Rx × Tx antennas, each of P paths or taps, at T times."""

    gains: np.ndarray
    """`[K, Rx, Tx, P, T]`."""
    delays: np.ndarray
    """In samples, `[K, Rx, Tx, P]`."""
    doppler: np.ndarray
    """The same shape."""
    is_doppler_per_sample: bool = False
    """In cycles per sample, and not in subcarrier spacings."""


class ResponseFile:
    """The variables of a `.npz` or `.mat` file, by their names outside any struct."""

    def __init__(self, path: Path) -> None:
        self.path, self._archive = path, open_archive(path)
        shapes = self._archive.shapes
        present = (name for name in self._archive.classes if 0 not in shapes.get(name, ()))
        deepest_first = sorted(present, key=lambda name: -name.count("."))
        self._variables = {name.rpartition(".")[2]: name for name in deepest_first}

    def setting(self, name: str, given: float | None) -> float | None:
        """A positive number: the one that was `given`, or else the file's, if it has one."""
        if given is None and name in self._variables:
            values = self._read(name, real=True)
            if values.size != 1:
                raise self._error(name, "must be one number")
            given = values.item()
        return None if given is None else check_number(name, given, 1e-9, 1e15)

    def responses(self, sample_rate: float | None, frames_in: str | None) -> Responses:
        """Whichever layout the file has."""
        found = [name for name in _GAINS if name in self._variables]
        if len(found) != 1:
            held = ", ".join(list(self._variables)[:20]) or "nothing"
            raise InputError(f"{self.path} must hold one of {', '.join(_GAINS)}; it holds {held}")
        if frames_in is None and "frames_in" in self._variables:
            frames_in = self._archive.read_word(self._variables["frames_in"])
        in_columns = check_choice("frames_in", frames_in or "rows", ("rows", "columns")) != "rows"
        if found == ["a"]:
            return self._sionna_paths(self.setting("sample_rate", sample_rate))
        if found == ["h_time"]:
            return _taps(self._sionna("h_time", "time steps, taps").swapaxes(-1, -2))
        (name,), gains = found, self._read(found[0])
        if gains.ndim not in (2, 3):
            shape = "responses×paths" if name == "path_gains" else "responses×taps"
            raise self._error(name, f"must be {shape}, or that × time steps; got {gains.shape}")
        gains = np.atleast_3d(np.moveaxis(gains, -1, 0) if in_columns else gains)[:, None, None]
        if name == "channel":
            return _taps(gains)
        delays, doppler = (
            self._per_path(name, gains.shape[0], gains.shape[3], in_columns)
            for name in ("path_delays", "path_doppler")
        )
        if delays.min() < 0 or 0 < delays.max() < 1e-3:
            raise self._error("path_delays", "must be in samples, from 0; seconds go in tau")
        return Responses(gains, delays, doppler)

    def _per_path(self, name: str, count: int, paths: int, in_columns: bool) -> np.ndarray:
        if name == "path_doppler" and name not in self._variables:
            return np.zeros((count, 1, 1, paths))
        values = self._read(name, real=True)
        is_shared = values.size == paths == max(values.shape, default=1)
        values = values.reshape(1, paths) if is_shared else values.T if in_columns else values
        if not is_shared and values.shape != (count, paths):
            raise self._error(name, f"must fit {count:,} responses of {paths} paths")
        return np.broadcast_to(values[:, None, None], (count, 1, 1, paths))

    def _sionna_paths(self, sample_rate: float | None) -> Responses:
        if sample_rate is None:
            raise InputError(f"is needed, since {self.path} has delays in seconds", "sample_rate")
        gains = self._sionna("a", "paths, time steps")
        seconds = self._like_a("tau", gains)
        is_path = (seconds >= 0) & gains.any(-1)  # The ray tracer marks the others with −1.
        first = np.where(is_path, seconds, np.inf).min((1, 2, 3), keepdims=True)
        delays = np.where(is_path, seconds - first, 0) * sample_rate
        is_stated = "doppler" in self._variables and gains.shape[-1] == 1
        hertz = self._like_a("doppler", gains) if is_stated else np.zeros_like(delays)
        # Sionna's paths turn by e^(+j2πft), and ours the other way.
        doppler = np.where(is_path, -hertz / sample_rate, 0)
        return Responses(gains * is_path[..., None], delays, doppler, is_doppler_per_sample=True)

    def _sionna(self, name: str, last: str) -> np.ndarray:
        """With each link between a transmitter and a receiver as a response of its own."""
        values = self._read(name)
        if values.ndim not in (6, 7):
            raise self._error(name, f"must be {_SIONNA.format(last)}; got {values.shape}")
        values = values.reshape(-1, *values.shape[-6:]).swapaxes(2, 3)
        return values.reshape(-1, *values.shape[3:])

    def _like_a(self, name: str, gains: np.ndarray) -> np.ndarray:
        values, whole = self._read(name, real=True), self._archive.shapes[self._variables["a"]]
        batch, (rx, rx_ant, tx, tx_ant, paths) = whole[:-6], whole[-6:-1]
        # MATLAB drops the last axes of 1, so only the others are compared.
        sizes = [size for size in values.shape if size != 1]
        for shape in ((rx, 1, tx, 1, paths), (rx, rx_ant, tx, tx_ant, paths)):
            if sizes == [size for size in (*batch, *shape) if size != 1]:
                values = values.reshape(-1, *shape).swapaxes(2, 3)
                return np.broadcast_to(values.reshape(-1, *values.shape[3:]), gains.shape[:-1])
        raise self._error(name, f"must be {[*batch, rx, tx, paths]}, to fit a; got {values.shape}")

    def _read(self, name: str, real: bool = False) -> np.ndarray:
        if name not in self._variables:
            raise self._error(name, "is missing")
        variable = self._variables[name]
        if (count := math.prod(self._archive.shapes.get(variable, ()))) > MAX_VALUES:
            raise self._error(name, f"has {count:,} values; the limit is {MAX_VALUES:,}")
        values = self._archive.read(variable)
        if not np.isfinite(values).all() or (real and values.imag.any()):
            raise self._error(name, "must hold finite real numbers" if real else "is not finite")
        return values.real.astype(np.float64) if real else values.astype(np.complex128)

    def _error(self, name: str, reason: str) -> InputError:
        return InputError(f"{self.path}: {name} {reason}")


def _taps(gains: np.ndarray) -> Responses:
    shape = gains.shape[:-1]
    return Responses(gains, np.broadcast_to(np.arange(shape[-1]), shape), np.zeros(shape))
