"""The loop for mixers that are known, or taken to be ideal."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from afdm_torch.core.errors import check_flag, check_number
from afdm_torch.link.observation import Knows, Observation
from afdm_torch.phy.antennas import ANY
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.receivers.base import Detection
from afdm_torch.receivers.channel_estimation import ChannelEstimate
from afdm_torch.receivers.estimator import Estimator
from afdm_torch.receivers.iterative.hardware import PresetModel
from afdm_torch.receivers.iterative.loop import IterativeReceiver
from afdm_torch.receivers.iterative.parts import Denoiser, Steering, Stopping
from afdm_torch.receivers.iterative.state import LinearModel, LoopState
from afdm_torch.receivers.iterative.vamp import DAMPING, ITERATIONS, RESTARTS
from afdm_torch.receivers.suppression.base import Suppressor


class VAMP(IterativeReceiver):
    """Vector approximate message passing (VAMP): widely linear MMSE and a denoiser in turns.

    It follows Rangan, Schniter and Fletcher (2019, arXiv:1610.03082), at a complexity of O(N log N)
    an iteration. `linear_step`, `extrinsic` and `damp` give its equations. The denoiser is the
    constellation's, or with `turbo` the link's decoder.

    Args:
        frame_format: The link's `frame_format`.
        iterations: How many. With pilots, each estimates the channel anew.
        damping: The old belief's share in each update, from 0 to 0.99.
        told: Whether it is given the imbalance. If not, it takes the radios to be ideal, as behind
            a compensator.
        suppressor: Removes interference ahead of each iteration.
        turbo: The decoder's iterations in each round of turbo equalisation; True means 10.
        estimator: With pilots, estimates the channel in each iteration.
        denoiser: Makes the soft decisions.
        steering: Changes what the receiver itself would do next.
        stop: Whether a frame leaves the loop once it has converged, or the rule for that.
        restarts: How often a frame is tried again whose residual shows a wrong answer. By
            default 4, and 0 unless `told`, since radios that it ignores leave a residual too.

    >>> from afdm_torch import Link, seeded_generator
    >>> link = Link()
    >>> frames = link.sample(8, snr_db=25, generator=seeded_generator(0))
    >>> bool(((VAMP(link.frame_format)(frames.observation) > 0) == frames.bits).all())
    True
    """

    knows = Knows.EVERYTHING
    most_antennas = ANY
    reports_layers = False

    def __init__(
        self,
        frame_format: FrameFormat,
        iterations: int = ITERATIONS,
        damping: float = DAMPING,
        told: bool = True,
        suppressor: Suppressor | None = None,
        turbo: bool | int = False,
        estimator: Estimator | None = None,
        denoiser: Denoiser | None = None,
        steering: Steering | None = None,
        stop: Stopping | bool | None = None,
        restarts: int | None = None,
    ) -> None:
        restarts = RESTARTS * bool(told) if restarts is None else restarts
        parts = (suppressor, turbo, estimator, denoiser, steering, stop, restarts)
        super().__init__(frame_format, _AssumedMixers(self), iterations, *parts)
        self.damping = check_number("damping", damping, 0, 0.99)
        if not check_flag("told", told):
            self.knows = Knows.CHANNEL

    def receive(self, observation: Observation) -> Detection:
        tx, rx = self.assumed_radios(observation)
        detection = super().receive(replace(observation, tx=tx, rx=rx))
        return detection if Knows.RX_IMBALANCE in self.knows else replace(detection, tx=tx, rx=rx)

    def assumed_distortion(self) -> Tensor | None:
        """The power of a noise that the transmitter adds to the symbols: by default none."""
        return None


class _AssumedMixers(PresetModel[VAMP]):
    """Known mixers, with the receiver's distortion and damping."""

    def linearise(self, state: LoopState, channel: ChannelEstimate) -> LinearModel:
        model, distortion = super().linearise(state, channel), self.rule.assumed_distortion()
        return model if distortion is None else replace(model, distortion=distortion)

    @property
    def damping(self) -> float:
        return self.rule.damping
