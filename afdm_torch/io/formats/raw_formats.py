"""Which raw format a file's bytes fit: that in which its samples take the fewest bits to code."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from afdm_torch.io.formats.recording import read_spans
from afdm_torch.io.formats.signatures import RAW_DTYPES

# In bytes. A block holds whole samples of every format.
_BLOCK, _BLOCKS, _FEWEST_BLOCKS = 2**11, 32, 2
# Shares of the stored bits: by which another format must be cheaper, and what it may cost.
_MARGIN, _MOST = 0.04, 0.95
_PREDICTOR = 2
# Under the wrong sign, the ends of the range are this many times as crowded as its middle.
_CROWDED = 4


def likelier_format(path: Path, stated: str) -> str | None:
    """Another raw format that fits far better than `stated`, judged on blocks from all over."""
    size = path.stat().st_size
    if size < _FEWEST_BLOCKS * _BLOCK:
        return None
    starts = np.unique(np.linspace(0, size // _BLOCK - 1, _BLOCKS).astype(int)) * _BLOCK
    blocks = read_spans(path, [(start, _BLOCK) for start in starts.tolist()], _BLOCK)
    if not (varied := [block for block in blocks if block != block[:16] * (_BLOCK // 16)]):
        return None
    octets = np.frombuffer(b"".join(varied), np.uint8).reshape(-1, _BLOCK)
    integers = [("cs8", "cu8"), ("sc16", "cu16")]
    names = [_by_sign(octets, *(pair[::-1] if "cu" in stated else pair)) for pair in integers]
    costs = {
        name: _cost(octets.view(RAW_DTYPES[name]))
        for name in (stated, *names, "cf32", "cf64")
        if name == stated or not size % (2 * np.dtype(RAW_DTYPES[name]).itemsize)
    }
    best = min(costs, key=costs.__getitem__)
    if stated in integers[0] and best in integers[1]:
        # Bytes of I and Q at very unequal levels pass for the halves of one number. A true low
        # byte is spread evenly, or else shares a sign with the high one.
        (low, levels), (high, _) = map(_entropy, octets.reshape(-1, 2).T)
        if levels < 16 or low < np.log2(levels) - 0.1:
            costs[stated] = min(costs[stated], (low + high) / 16)
    return best if costs[best] < min(costs[stated] - _MARGIN, _MOST) else None


def _by_sign(octets: np.ndarray, usual: str, other: str) -> str:
    """`other` if the values crowd the ends of the range. Clipped ones, at the very ends, may."""
    values = octets.view(RAW_DTYPES[usual])
    limits = np.iinfo(values.dtype)
    inside = values[(values > limits.min) & (values < limits.max)].astype(float)
    distance = np.abs((inside - limits.min) / (limits.max - limits.min) - 0.5)
    ends, middle = np.sum(distance > 15 / 32), np.sum(distance < 1 / 32)
    return other if ends > _CROWDED * middle + values.size / 100 else usual


def _cost(values: np.ndarray) -> float:
    """The share of their bits that blocks of values take as Gaussian noise behind a predictor."""
    is_float, bits = values.dtype.kind == "f", 8 * values.itemsize
    with np.errstate(all="ignore"):
        exact = values.astype(float)
        # Integers that are read as floats give NaN, and sizes that no radio does.
        if is_float and np.mean((exact == 0) | (np.abs(np.log10(np.abs(exact))) < 36)) < 0.99:
            return 1.0
        exact = np.nan_to_num(exact, posinf=0, neginf=0).clip(-1e36, 1e36)
        # A converter may have fewer bits than the format.
        steps = np.diff(np.unique(exact)).min(initial=1e36).clip(1e-36)
        if is_float:
            steps = np.maximum(steps, np.abs(exact) * np.finfo(values.dtype).eps / 1.4)
    samples = exact.view(complex) - exact.view(complex).mean(1, keepdims=True)
    windows = np.lib.stride_tricks.sliding_window_view(samples, _PREDICTOR + 1, 1)
    past, present = windows[..., :-1], windows[..., -1:]
    error = present - past @ (np.linalg.pinv(past) @ present)
    widths = np.sqrt(np.pi * np.e * np.mean(np.abs(error) ** 2, 1))
    coded = np.broadcast_to(np.log2(1 + widths / steps), exact.shape)
    counted = (exact != 0) | (not is_float)  # a float's 0 has no step
    return min(1.0, float(coded.sum(where=counted) / bits / max(counted.sum(), 1)))


def _entropy(octets: np.ndarray) -> tuple[float, int]:
    """In bits, and how many values occur."""
    shares = np.unique(octets, return_counts=True)[1] / len(octets)
    return float(-shares @ np.log2(shares)), len(shares)
