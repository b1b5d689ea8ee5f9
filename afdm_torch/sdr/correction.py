"""Writing a recording with its DC offset and imbalance removed."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from afdm_torch.core.errors import InputError
from afdm_torch.io.formats.containers import Destination
from afdm_torch.io.formats.recording import Encoding
from afdm_torch.sdr.measurement import Measurement

# Below this RMS level, in steps, a coarser format would add noise that a gain avoids.
_FEWEST_STEPS = 16


@dataclass(frozen=True)
class Correction:
    """What `correct` did."""

    changed: bool
    gain: float
    """Applied to fit an integer format."""


def correct(measurement: Measurement, destination: Destination) -> Correction:
    """Remove the DC offset, and the imbalance if it is significant.

    An estimate that is mostly chance would make a good radio worse, so it is not applied.
    """
    recording, encoding = measurement.recording, destination.encoding
    if measurement.mismatch is None:
        raise InputError(
            f"{recording.path} is too improper to correct: {measurement.improper_because}"
        )
    dc_offset = measurement.moments.dc_offset
    offset = np.array([[dc_offset.real], [dc_offset.imag]])
    same_levels = encoding.step > 0 and encoding.step == recording.encoding.step
    same_levels &= encoding.rails == recording.encoding.rails
    if not measurement.significant and same_levels and np.abs(offset).max() <= encoding.step / 2:
        # Rounding again would add more noise than it removes.
        destination.write(recording.chunks("copying"))
        return Correction(changed=False, gain=1.0)

    matrix = np.eye(2)
    if measurement.significant:
        axes = torch.tensor([1, 1j], dtype=torch.complex128)
        matrix = torch.view_as_real(measurement.mismatch.mixer().inverse()(axes)).numpy().T
    corners = np.array(list(itertools.product(*measurement.moments.peaks.bounds()))).T
    gain = _fitting_gain(np.abs(matrix @ (corners - offset)).max(), measurement, encoding)

    def corrected() -> Iterator[np.ndarray]:
        generator = np.random.default_rng(0)
        for chunk in recording.chunks("correcting"):
            values = gain * matrix @ (chunk - offset)
            if encoding.step:
                # Plain rounding would undo any change below half a step. Triangular dither makes
                # the error's mean and power independent of the signal, so it is proper.
                values += generator.triangular(-encoding.step, 0, encoding.step, values.shape)
            yield values

    destination.write(corrected())
    return Correction(changed=True, gain=gain)


def _fitting_gain(peak: float, measurement: Measurement, encoding: Encoding) -> float:
    """1, unless the output would clip, or drown in the steps of a coarser format."""
    # Dither and rounding move a value by up to 1.5 steps, and a rail would read as clipping.
    filling = float((encoding.rails[1] - 2 * encoding.step) / peak)
    coarser = encoding.step > measurement.recording.encoding.step
    if coarser and measurement.signal_power < (_FEWEST_STEPS * encoding.step) ** 2:
        return filling
    return min(filling, 1.0)
