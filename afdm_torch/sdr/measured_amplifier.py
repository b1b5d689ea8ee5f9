"""An amplifier fitted to its measured input and output."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from afdm_torch.core.errors import InputError, check_integer
from afdm_torch.hardware.amplifier import Amplifier
from afdm_torch.hardware.impairment import Setting, check_setting
from afdm_torch.phy.samples import energy, interpolate, magnitude
from afdm_torch.sdr.alignment import aligned, lag_of
from afdm_torch.sdr.both_ends import Names, both_ends

_SAMPLES_PER_KNOT = 20
_WORST_FIT_DB = -10.0
# Carries the curve across amplitudes that few samples have.
_SMOOTHING = 1e-4
# A shift that gains less only fits the amplifier's memory.
_WORTHWHILE_DB = 1.0


class _Curve(NamedTuple):
    residual_db: float
    peak: float
    gains: Tensor


class MeasuredAmplifier(Amplifier):
    """A power amplifier (PA) whose AM/AM and AM/PM curves are fitted to recordings.

    The input is scaled to unit power and the mean gain is divided out. Above the largest measured
    amplitude, the output holds its level. The model has no memory, and `residual_db` is the share
    of the measured output that it leaves out. `lag` is by how many samples that was late.

    Args:
        input: An array, or a file that `afdm-iq` reads.
        output: Likewise. Without it, `input` is a table or a `.mat` file that holds both, under
            names such as `I_in` and `y`.
        drive_db: How much harder it is driven than it was measured.
        knots: At how many amplitudes the gain is fitted, by least squares.
        format: The files' format, if their extension does not say.
        variable: Which array to read; in one file, the input's and then the output's.
        columns: Likewise for a table's I and Q.

    >>> wanted = torch.randn(4000, dtype=torch.complex64)
    >>> MeasuredAmplifier(wanted, 7j * wanted / (1 + 0.1 * wanted.abs())).residual_db < -50
    True
    """

    def __init__(
        self,
        input: Any,
        output: Any = None,
        drive_db: Setting = 0.0,
        knots: int = 12,
        *,
        format: str | None = None,
        variable: Names = None,
        columns: Names = None,
    ) -> None:
        super().__init__()
        self.drive_db = check_setting("drive_db", drive_db, -60, 30)
        knots = check_integer("knots", knots, 2, 32)
        given, taken = (
            end.numpy(force=True) for end in both_ends(input, output, format, variable, columns)
        )
        for key, samples in (("input", given), ("output", taken)):
            if len(samples) < _SAMPLES_PER_KNOT * knots:
                raise InputError(f"{len(samples)} samples are too few for {knots} knots", key)
        lag, best = 0.0, None
        for shift, *ends in aligned(given, taken, lag_of(given, taken)):
            if len(ends[0]) >= _SAMPLES_PER_KNOT * knots:
                curve = _fit(torch.from_numpy(ends[0]), torch.from_numpy(ends[1]), knots)
                if best is None or curve.residual_db < best.residual_db - _WORTHWHILE_DB:
                    lag, best = shift, curve
        assert best is not None
        if not best.residual_db < _WORST_FIT_DB:
            raise InputError(
                f"a gain curve leaves {best.residual_db:g} dB of it unexplained at the best lag; "
                "check that it has the input's sample rate and frequency, and that I and Q are "
                "not swapped",
                "output",
            )
        self.peak, self.residual_db = best.peak, best.residual_db
        self.gains = torch.view_as_real(best.gains).round(decimals=5).tolist()
        if lag:  # Aligned samples keep the description that stored results know them by.
            self.lag = round(lag, 3)

    def forward(self, samples: Tensor, drawn: Tensor, size: int) -> Tensor:
        place = magnitude(samples) * 10 ** (self.setting("drive_db", drawn) / 20) / self.peak
        gains = torch.view_as_complex(place.new_tensor(self.gains))
        return samples * interpolate(gains, place) / place.clamp_min(1)


def _fit(given: Tensor, taken: Tensor, knots: int) -> _Curve:
    given = given / energy(given).mean().sqrt()
    taken = taken / (given.conj() * taken).mean()
    peak = round(given.abs().max().item(), 4)
    if not peak > 0:
        return _Curve(0.0, peak, given[:0])
    hats = interpolate(torch.eye(knots).double(), (given.abs() / peak).expand(knots, -1))
    columns = hats * given
    bends = torch.eye(knots).double().diff(2, 0)
    gram = (hats * energy(given)) @ hats.mT + _SMOOTHING * len(given) * bends.mT @ bends
    gains = torch.linalg.solve_ex(gram.to(columns), columns.conj() @ taken).result
    left = (energy(taken - gains @ columns).mean() / energy(taken).mean()).item()
    residual_db = round(10 * math.log10(max(left, 1e-30)), 2) if left < math.inf else 0.0
    return _Curve(residual_db, peak, gains)
