"""The classical receiver for interference, and its limit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from afdm_torch.hardware.device import Device
from afdm_torch.link.observation import Knows, Observation
from afdm_torch.phy.antennas import ONE_STREAM
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.receivers.base import Detection
from afdm_torch.receivers.front_end.classical import ITERATIONS, FrontEndEM, FrontEndGenie
from afdm_torch.receivers.front_end.loop import stream_of
from afdm_torch.receivers.front_end.schedules import tuned_schedule
from afdm_torch.receivers.suppression.base import Suppressor
from afdm_torch.receivers.suppression.sparse import SparseSuppressor


class RobustEM(FrontEndEM):
    """`FrontEndEM` with a `SparseSuppressor` in its loop, and constants that were tuned with it.

    Args:
        frame_format: The link's `frame_format`.
        iterations: The most for a frame; one that settles stops sooner.
        without: Pieces to take as ideal, as for `FrontEndEM`.
        calibrated: Whether it first learns one pair of radios from frames whose bits are known.
        devices: Further hardware to estimate.
        suppressor: By default `SparseSuppressor()`.
        turbo: The decoder's iterations in each round of turbo equalisation; True means 10.

    >>> from afdm_torch import Link
    >>> RobustEM(Link().frame_format).suppressor
    SparseSuppressor()
    """

    def __init__(
        self,
        frame_format: FrameFormat,
        iterations: int = ITERATIONS,
        without: Sequence[str] = (),
        calibrated: bool = False,
        devices: Sequence[Device] = (),
        suppressor: Suppressor | None = None,
        turbo: bool | int = False,
    ) -> None:
        suppressor = SparseSuppressor() if suppressor is None else suppressor
        super().__init__(frame_format, iterations, without, calibrated, devices, suppressor, turbo)
        self.schedule = tuned_schedule("robust", frame_format)


class RobustGenie(FrontEndGenie):
    """The limit: `FrontEndGenie`, told all that interference and compression did to the samples.

    Args:
        frame_format: The link's `frame_format`.
        iterations: The most for a frame; one that settles stops sooner.
        suppressor: Removes interference ahead of each iteration.
        turbo: The decoder's iterations in each round of turbo equalisation; True means 10.

    >>> Knows.INTERFERENCE in RobustGenie.knows
    True
    """

    knows = FrontEndGenie.knows | Knows.INTERFERENCE
    most_antennas = ONE_STREAM

    def receive(self, observation: Observation) -> Detection:
        assert observation.interference is not None
        stream, size = stream_of(observation) - observation.interference, self.frame_format.size
        prefix = None if observation.prefix is None else stream[..., :-size]
        return super().receive(replace(observation, samples=stream[..., -size:], prefix=prefix))
