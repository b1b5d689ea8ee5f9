"""The parts of a transmitter that can be designed, and holding its power while they change."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from afdm_torch.core.errors import InputError
from afdm_torch.core.tensors import FullPrecisionModule
from afdm_torch.hardware.impairment import Impairment, Stage
from afdm_torch.phy.frame_format import FrameFormat

_MOST_STEPS, _TOLERANCE, _NUDGE = 30, 1e-4, 0.02


class Predistorter(Impairment):
    """Digital pre-distortion (DPD) ahead of the Tx mixer: a design, and no flaw of the radio.

    It trains with the receiver and goes into its checkpoint. So does any other impairment ahead
    of the Tx mixer that has parameters.

    >>> from afdm_torch import LearnedPredistorter, Link
    >>> len(Link(impairments=[LearnedPredistorter()]).transmitter.predistorters)
    1
    """

    stage = Stage.BEFORE_TX_MIXER


def is_predistorter(impairment: Impairment) -> bool:
    """Whether an impairment belongs to the `Transmitter`."""
    has_parameters = next(impairment.parameters(), None) is not None
    return isinstance(impairment, Predistorter) or (
        impairment.stage == Stage.BEFORE_TX_MIXER and has_parameters
    )


class Transmitter(FullPrecisionModule):
    """A frame format and its pre-distorters, apart from any radio.

    Args:
        frame_format: The waveform, the constellation and any pilots and code.
        predistorters: The DPD stages.
        places: Their positions among a link's impairments; by default they come first.

    >>> from afdm_torch import AFDM, Link
    >>> Link().transmitter.is_designed, Link(AFDM(trainable=["c2"])).transmitter.is_designed
    (False, True)
    """

    def __init__(
        self,
        frame_format: FrameFormat,
        predistorters: Iterable[Impairment] = (),
        places: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        self.frame_format = frame_format
        self.predistorters: Any = nn.ModuleList(predistorters)
        self.places = list(range(len(self.predistorters)) if places is None else places)

    @property
    def is_designed(self) -> bool:
        """Whether it has parameters or pre-distorters, which a checkpoint must then hold."""
        return bool(self.predistorters) or next(self.parameters(), None) is not None


def drive_gain(power_at: Callable[[Tensor], Tensor], target: float, like: Tensor) -> Tensor:
    """The gain ahead of the mixer at which the radiated power is `target`.

    Scaling behind the amplifier would let a transmitter back off for free. The gradient is that
    of the implicit function, by way of a last Newton step.
    """

    def excess(log_gain: float) -> Tensor:
        return (power_at(like.new_full((), log_gain).exp()) / target).log()

    with torch.no_grad():
        log_gain, slope, error = 0.0, 2.0, excess(0.0).item()
        for _ in range(_MOST_STEPS):
            # A NaN passes too, for training to report.
            if not abs(error) > _TOLERANCE:
                break
            step = min(max(-error / slope, -1.0), 1.0)
            log_gain, before, error = log_gain + step, error, excess(log_gain + step).item()
            slope = max((error - before) / step, 0.01)
        else:
            raise InputError("no drive gives this transmitter the power of the fixed one")
        slope = max(
            (excess(log_gain + _NUDGE) - excess(log_gain - _NUDGE)).item() / (2 * _NUDGE), 0.01
        )
    return (log_gain - excess(log_gain) / slope).exp()
