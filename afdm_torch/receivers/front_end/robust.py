"""The classical receiver for interference, and its limit."""

from __future__ import annotations

from dataclasses import replace

from afdm_torch.link.observation import Knows, Observation
from afdm_torch.phy.antennas import ANY
from afdm_torch.receivers.base import Detection
from afdm_torch.receivers.front_end.classical import FrontEndEM, FrontEndGenie
from afdm_torch.receivers.front_end.hardware import stream_of
from afdm_torch.receivers.suppression.sparse import SparseSuppressor


class RobustEM(FrontEndEM):
    """`FrontEndEM` with a `SparseSuppressor` in its loop, and constants that were tuned with it.

    Args:
        frame_format: The link's `frame_format`.
        iterations: The most for a frame; one that converges stops sooner.
        without: Pieces to take as ideal, as for `FrontEndEM`.
        calibrated: Whether it first learns one pair of radios from frames whose bits are known.
        devices: Further hardware to estimate.
        suppressor: By default `SparseSuppressor()`.
        turbo: The decoder's iterations in each round of turbo equalisation; True means 10.
        estimator: With pilots, estimates the channel in each iteration.
        denoiser: Makes the soft decisions.
        steering: Changes what the receiver itself would do next.
        stop: Whether a frame leaves the loop once it has converged, or the rule for that.
        restarts: How often a frame is tried again whose residual shows a wrong answer. By
            default 2 with several transmit antennas, and else 0.
        gradient_limit: In training, bounds each frame's gradient, as for `IterativeReceiver`.
        offsets: Changes to the knobs by condition, such as `{"decoder": {"damping": 0.7}}`. Each
            table replaces the tuned one for its condition.
        tracker: Remembers the radios from frame to frame of a sequence.

    >>> from afdm_torch import Link
    >>> RobustEM(Link().frame_format).suppressor
    SparseSuppressor()
    """

    _usual_schedule, _usual_suppressor = "robust", SparseSuppressor


class RobustGenie(FrontEndGenie):
    """The limit: `FrontEndGenie`, told all that interference and compression did to the samples.

    Args:
        frame_format: The link's `frame_format`.
        iterations: The most for a frame; one that converges stops sooner.
        suppressor: Removes interference ahead of each iteration.
        turbo: The decoder's iterations in each round of turbo equalisation; True means 10.
        estimator: With pilots, estimates the channel in each iteration.
        denoiser: Makes the soft decisions.
        steering: Changes what the receiver itself would do next.
        stop: Whether a frame leaves the loop once it has converged, or the rule for that.
        restarts: How often a frame is tried again whose residual shows a wrong answer. By
            default 2 with several transmit antennas, and else 0.
        gradient_limit: In training, bounds each frame's gradient, as for `IterativeReceiver`.

    >>> Knows.INTERFERENCE in RobustGenie.knows
    True
    """

    knows = FrontEndGenie.knows | Knows.INTERFERENCE
    most_antennas = ANY

    def receive(self, observation: Observation) -> Detection:
        assert observation.interference is not None
        stream, size = stream_of(observation) - observation.interference, self.frame_format.size
        prefix = None if observation.prefix is None else stream[..., :-size]
        return super().receive(replace(observation, samples=stream[..., -size:], prefix=prefix))
