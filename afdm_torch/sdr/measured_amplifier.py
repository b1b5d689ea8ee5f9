"""An amplifier fitted to its measured input and output."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from afdm_torch.core.errors import InputError, check_integer
from afdm_torch.hardware.amplifier import Amplifier
from afdm_torch.hardware.impairment import Setting, check_setting
from afdm_torch.phy.samples import energy, interpolate, magnitude
from afdm_torch.sdr.whole_recording import samples_of

_MOST_SAMPLES, _SAMPLES_PER_KNOT = 2**20, 20
_WORST_FIT_DB = -10.0
# Carries the curve across amplitudes that few samples have.
_SMOOTHING = 1e-4


class MeasuredAmplifier(Amplifier):
    """The least-squares gain curve of aligned samples: arrays, or files that `afdm-iq` reads.

    The input is scaled to unit power and the mean gain is divided out. `drive_db` drives it harder
    than it was measured. Above the largest measured amplitude, the output holds its level. The
    model has no memory: `residual_db` is the share of the measured output that it leaves out.

    >>> wanted = torch.randn(4000, dtype=torch.complex64)
    >>> MeasuredAmplifier(wanted, 7j * wanted / (1 + 0.1 * wanted.abs())).residual_db < -50
    True
    """

    def __init__(self, input: Any, output: Any, drive_db: Setting = 0.0, knots: int = 12) -> None:
        super().__init__()
        self.drive_db = check_setting("drive_db", drive_db, -60, 30)
        knots = check_integer("knots", knots, 2, 32)
        given, taken = (
            samples_of(key, one, _MOST_SAMPLES)
            for key, one in (("input", input), ("output", output))
        )
        if len(given) != len(taken):
            raise InputError(f"has {len(taken):,} samples, but the input {len(given):,}", "output")
        if len(given) < _SAMPLES_PER_KNOT * knots:
            raise InputError(f"{len(given)} samples are too few for {knots} knots", "input")
        given = given / energy(given).mean().sqrt()
        taken = taken / (given.conj() * taken).mean()
        self.peak = round(given.abs().max().item(), 4)
        hats = interpolate(torch.eye(knots).double(), (given.abs() / self.peak).expand(knots, -1))
        columns = hats * given
        bends = torch.eye(knots).double().diff(2, 0)
        gram = (hats * energy(given)) @ hats.mT + _SMOOTHING * len(given) * bends.mT @ bends
        gains = torch.linalg.solve_ex(gram.to(columns), columns.conj() @ taken).result
        left = (energy(taken - gains @ columns).mean() / energy(taken).mean()).item()
        self.residual_db = round(10 * math.log10(max(left, 1e-30)), 2) if left < math.inf else 0.0
        if not self.residual_db < _WORST_FIT_DB:
            raise InputError(
                f"a gain curve leaves {self.residual_db:g} dB of it unexplained; align it with the "
                "input in time and frequency, and check that I and Q are not swapped",
                "output",
            )
        self.gains = torch.view_as_real(gains).round(decimals=5).tolist()

    def forward(self, samples: Tensor, drawn: Tensor, size: int) -> Tensor:
        place = magnitude(samples) * 10 ** (self.setting("drive_db", drawn) / 20) / self.peak
        gains = torch.view_as_complex(place.new_tensor(self.gains))
        return samples * interpolate(gains, place) / place.clamp_min(1)
