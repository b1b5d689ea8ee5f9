"""The paper's cascade: undo the Rx mixer, detect, undo the Tx mixer."""

from __future__ import annotations

import torch

from afdm_torch.channels.taps import MixedTaps
from afdm_torch.core.errors import InputError
from afdm_torch.hardware.mixer import IQImbalance, circularity
from afdm_torch.link.observation import Knows, Observation
from afdm_torch.phy.antennas import ANY
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.samples import energy
from afdm_torch.receivers.antennas import check_antennas
from afdm_torch.receivers.base import Detection, Receiver, channel_of
from afdm_torch.receivers.equalisation import without_pilots
from afdm_torch.receivers.estimator import Estimator
from afdm_torch.receivers.linear.detectors import Detector, MMSEDetector


class Cascade(Receiver):
    r"""The cascaded compensator of Liu et al.: undo the Rx mixer, detect, undo the Tx mixer.

    Their eqs. 24 and 30 each invert a mixer, in the time domain:

    .. math::
        z \mapsto \frac{\mu^* z - \upsilon z^*}{|\mu|^2 - |\upsilon|^2}

    Like the paper it is narrowband: of a frequency-selective mixer it uses the first tap.

    Args:
        frame_format: The link's `frame_format`.
        detector: By default `MMSEDetector()`, their eq. 29.
        estimator: With pilots, a channel estimator of your own.

    >>> from afdm_torch import Link, MRCDetector
    >>> Cascade(Link().frame_format, MRCDetector()).knowledge()
    'channel, Tx IQI, Rx IQI'
    """

    knows = Knows.EVERYTHING
    most_antennas = ANY

    def __init__(
        self,
        frame_format: FrameFormat,
        detector: Detector | None = None,
        estimator: Estimator | None = None,
    ) -> None:
        super().__init__(frame_format, estimator)
        self.detector = detector or MMSEDetector()
        if not isinstance(self.detector, Detector):
            raise InputError(f"must be a Detector, got {detector!r}", "detector")
        check_antennas(self.detector, frame_format.antennas)
        self.detector.check_format(frame_format)

    def assumed_radios(
        self, observation: Observation
    ) -> tuple[IQImbalance | None, IQImbalance | None]:
        assert observation.tx is not None
        assert observation.rx is not None
        return observation.tx.narrowband(), observation.rx.narrowband()

    def receive(self, observation: Observation) -> Detection:
        frame_format, channel = self.frame_format, channel_of(observation)
        tx, rx = self.assumed_radios(observation)
        samples = observation.undo_rx(rx)
        if frame_format.pilots is not None:
            taps = MixedTaps.of(channel, tx, frame_format.waveform)
            samples = without_pilots(frame_format, taps, samples)
        estimate = self.detector(frame_format, channel, samples, observation.noise_variance, tx)
        estimate = frame_format.superimposed(estimate)
        found = (None, None) if Knows.RX_IMBALANCE in self.knows else (tx, rx)
        return Detection(frame_format.llrs(estimate), estimate.mean, *found)


class CircularityCompensator(Cascade):
    r"""The textbook blind receiver: undo the Rx imbalance that makes the frame improper, then MMSE.

    .. math::
        \frac{\upsilon}{\mu^*} = \frac{\rho}{1 + \sqrt{1 - |\rho|^2}}, \quad
        \rho = \frac{\sum_n r[n]^2}{\sum_n |r[n]|^2}

    N samples leave an IRR of about 10·log10(2N) dB, so it can make a good radio worse.

    Args:
        frame_format: The link's, with a proper constellation. BPSK is refused.
        estimator: With pilots, a channel estimator of your own.

    >>> from afdm_torch import Link
    >>> CircularityCompensator(Link().frame_format).knowledge()
    'channel'
    """

    knows = Knows.CHANNEL
    most_antennas = ANY

    def __init__(self, frame_format: FrameFormat, estimator: Estimator | None = None) -> None:
        super().__init__(frame_format, estimator=estimator)
        if not frame_format.constellation.is_proper():
            raise InputError(
                f"{frame_format.constellation.name.upper()} is improper itself, so its "
                "circularity says nothing of the radio"
            )

    def assumed_radios(self, observation: Observation) -> tuple[None, IQImbalance]:
        rho = circularity(observation.samples)
        # ρ = 2k/(1 + |k|²) for k = υ/μ*. A very short frame can reach |ρ| = 1.
        ratio = rho / (1 + (1 - energy(rho)).clamp_min(0.01).sqrt())
        return None, IQImbalance.from_mismatch(
            *IQImbalance(torch.ones_like(ratio), ratio).mismatch()
        )
