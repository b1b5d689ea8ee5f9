"""What was sent and how strong the noise is, both brought to symbols of unit energy."""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from afdm_torch.core.errors import InputError, check_number
from afdm_torch.io.frames.fields import Fields
from afdm_torch.link.link import MAX_SNR_DB, MIN_SNR_DB
from afdm_torch.phy.constellation import BITS_PER_SYMBOL, Constellation
from afdm_torch.phy.demappers import binary_labels
from afdm_torch.phy.frame_format import FrameFormat

# Of a point at unit energy: enough for symbols that were typed as 0.707.
_TOLERANCE = 5e-3
_SCREENED_SYMBOLS = 256
# With this many symbols for each point, half of the points do not go unused by chance.
_SYMBOLS_PER_POINT = 16
_MOST_POINTS = 100


@dataclass(frozen=True)
class Sent:
    """The bits of every frame, and how the file's symbols relate to the constellation's."""

    bits: Tensor
    scale: complex = 1
    """The file's symbols over the points of unit energy."""
    in_words: list[str] = field(default_factory=list)
    """What had to be worked out."""


def read_bits(fields: Fields, name: str, length: int) -> Tensor:
    """A field of `length` bits for each frame."""
    values = fields.binary(name, fields.matrix(name, length, length, real=True))
    return torch.from_numpy(np.ascontiguousarray(values, np.uint8))


def read_sent(fields: Fields, frame_format: FrameFormat) -> Sent:
    """Read `bits`, or label `sent_symbols` as the constellation does."""
    if not fields.has_bits:
        return Sent(torch.zeros(1, frame_format.bits_per_frame, dtype=torch.uint8))
    if fields.sent == "bits":
        return Sent(read_bits(fields, "bits", frame_format.bits_per_frame))
    stored = fields.matrix(fields.sent, frame_format.data_symbols, frame_format.size)
    if frame_format.pilots is not None and frame_format.pilots.is_superimposed:
        raise fields.error(fields.sent, "cannot be told from superimposed pilots; give bits")
    if frame_format.pilots is not None and stored.shape[1] == frame_format.size:
        stored = stored[:, frame_format.pilots.data_positions.numpy()]
    symbols, constellation = stored.astype(np.complex128).ravel(), frame_format.constellation
    if (match := _match(symbols, constellation)) is None:
        fitting = (name for name in BITS_PER_SYMBOL if _match(symbols, Constellation(name)))
        advice = "give the points as constellation_points, and the symbols as complex values"
        if name := next(fitting, None):
            advice = f"they are {name}, so state that as the modulation"
        raise fields.error(
            fields.sent, f"are not the points of {constellation.name} at any scale; {advice}"
        )
    scale, labels = match
    bits = binary_labels(constellation.bits_per_symbol).to(torch.uint8)[torch.from_numpy(labels)]
    owner = "constellation_points" if "constellation_points" in fields else constellation.name
    words = [f"Es = {abs(scale) ** 2:.4g}"]
    words += [f"turned by {math.degrees(cmath.phase(scale)):.3g}°"] * bool(scale.imag)
    words += [f"errors are counted with this program's labels of {owner}"]
    return Sent(bits.reshape(fields.frames, -1), scale, words)


def with_unscaled_pilots(frame_format: FrameFormat, scale: complex) -> FrameFormat:
    """The format with its pilots, which are stated at `scale`, beside data of unit energy."""
    if (pilots := frame_format.pilots) is None or scale == 1:
        return frame_format
    pilots = replace(pilots, symbols=pilots.symbols / scale, energy=pilots.energy / abs(scale) ** 2)
    return frame_format.replace(pilots=pilots)


def _match(symbols: np.ndarray, constellation: Constellation) -> tuple[complex, np.ndarray] | None:
    """The scale at which all symbols are points, and each one's label."""
    import scipy.spatial

    points = constellation.points(torch.complex128).numpy(force=True)
    tree = scipy.spatial.KDTree(_pairs(points))
    if not (largest := symbols[np.abs(symbols).argmax()]):
        return None
    rms = abs(largest) * np.linalg.norm(symbols / abs(largest)) / math.sqrt(len(symbols))

    def oddness(scale: complex) -> tuple[float, float, bool]:
        turn = cmath.phase(scale)
        return round(abs(turn), 2), round(abs(math.log(abs(scale) / rms)), 2), turn > 0

    # The largest symbol is one of the points. The mean energy would only estimate the scale.
    for scale in sorted(map(complex, largest / points[points != 0]), key=oddness):
        if abs(cmath.phase(scale)) < _TOLERANCE / 2:
            scale = complex(1 if abs(abs(scale) - 1) < 1e-6 else abs(scale))
        if tree.query(_pairs(symbols[:_SCREENED_SYMBOLS] / scale))[0].max() > _TOLERANCE:
            continue
        distances, labels = tree.query(_pairs(symbols / scale))
        # BPSK is a part of QPSK, and QPSK one of 16-QAM.
        is_part = len(symbols) >= _SYMBOLS_PER_POINT * len(points) and 2 * np.count_nonzero(
            np.bincount(labels)
        ) <= len(points)
        if distances.max() <= _TOLERANCE and not is_part:
            return scale, labels
    return None


def _pairs(values: np.ndarray) -> np.ndarray:
    return np.stack([values.real, values.imag], -1)


def states_noise(fields: Fields) -> bool:
    """Whether the file says how strong its noise is."""
    return "noise_variance" in fields or "snr_db" in fields


def read_noise(
    fields: Fields, snr_db: float | None, symbol_energy: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the noise variance over Es, `[frames or 1, 1]`, and the SNR point, `[frames]`."""
    if snr_db is not None:
        if states_noise(fields):
            raise InputError(f"is only for files that state no noise; {fields.path} does", "snr_db")
        snrs = np.array([[check_number("snr_db", snr_db, MIN_SNR_DB, MAX_SNR_DB)]])
        decimals = 6
    elif "snr_db" in fields:
        snrs = _within(fields, "snr_db", MIN_SNR_DB, MAX_SNR_DB)
        decimals = 6 if snrs.itemsize == 8 else 4
    elif "noise_variance" not in fields:
        raise InputError(
            f"{fields.path} has no field noise_variance; add it, or give the one SNR of all "
            "its frames here",
            "snr_db",
        )
    if "noise_variance" in fields:
        low, high = (symbol_energy * 10 ** (-snr / 10) for snr in (MAX_SNR_DB, MIN_SNR_DB))
        variance = _within(fields, "noise_variance", low, high).astype(np.float64) / symbol_energy
        if "snr_db" not in fields:
            # People type 0.0316 for 15 dB.
            snrs, decimals = -10 * np.log10(variance), 2
    else:
        variance = 10 ** (-snrs.astype(np.float64) / 10)

    snrs = np.broadcast_to(snrs.astype(np.float64)[:, 0], fields.frames)
    distinct = len(np.unique(snrs.round(4)))
    scattered = distinct > min(_MOST_POINTS, max(1, fields.frames / 2))
    if scattered and "simulation_seed" not in fields:
        decimals = 0
    # Adding zero turns −0 into 0.
    return variance, snrs.round(decimals) + 0.0


def _within(fields: Fields, name: str, low: float, high: float) -> np.ndarray:
    values = fields.per_frame(name)
    exact = values.astype(np.float64)
    if (outside := (exact < low - 1e-5 * abs(low)) | (exact > high + 1e-5 * high)).any():
        raise fields.error(name, f"must lie from {low:g} to {high:g}, got {exact[outside][0]:g}")
    return values
