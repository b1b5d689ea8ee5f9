"""The MMSE receivers: unaware of the imbalance, or widely linear."""

from __future__ import annotations

from afdm_torch.channels.taps import MixedTaps
from afdm_torch.link.observation import Knows, Observation
from afdm_torch.phy.antennas import ANY
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.receivers.base import Detection, Receiver, channel_of
from afdm_torch.receivers.equalisation import equalise, unbias, without_pilots
from afdm_torch.receivers.estimator import Estimator


class MMSE(Receiver):
    r"""Unbiased MMSE equalisation that ignores the IQ imbalance (Liu et al., eq. 29).

    With e the mean squared error of the biased estimate,

    .. math::
        \hat{x} = \frac{A (H^H H + \sigma^2 I)^{-1} H^H r}{1 - e}

    Args:
        frame_format: The link's `frame_format`.
        per_symbol: Whether each symbol gets its own error variance, at a complexity of O(N²·L),
            instead of one for the frame. By default those of OFDM and OCDM do, and those of AFDM
            and OTFS do not.
        estimator: With pilots, a channel estimator of your own.

    >>> from afdm_torch import Link, Radios, seeded_generator
    >>> link = Link(radios=Radios())
    >>> frames = link.sample(4, snr_db=40, generator=seeded_generator(0))
    >>> bool(((MMSE(link.frame_format)(frames.observation) > 0) == frames.bits).all())
    True
    """

    most_antennas = ANY

    def __init__(
        self,
        frame_format: FrameFormat,
        per_symbol: bool | None = None,
        estimator: Estimator | None = None,
    ) -> None:
        super().__init__(frame_format, estimator)
        self.per_symbol = per_symbol

    def receive(self, observation: Observation) -> Detection:
        # The subclasses differ only in which mixers they are told.
        waveform = self.frame_format.waveform
        taps = MixedTaps.of(channel_of(observation), observation.tx, waveform)
        samples = without_pilots(self.frame_format, taps, observation.undo_rx(observation.rx))
        equalised = equalise(waveform, taps, samples, observation.noise_variance, self.per_symbol)
        estimate = self.frame_format.superimposed(unbias(waveform, equalised))
        return Detection(self.frame_format.llrs(estimate), estimate.mean)


class Ideal(MMSE):
    """MMSE, to which `evaluate` hands the same frames as flawless radios would deliver them.

    Args:
        frame_format: The link's `frame_format`.
        per_symbol: Whether each symbol gets its own error variance, as for `MMSE`.
        estimator: With pilots, a channel estimator of your own.

    >>> from afdm_torch import Link
    >>> Ideal(Link().frame_format).knowledge()
    'channel, ideal radios'
    """

    knows = Knows.CHANNEL | Knows.IDEAL_RADIOS
    advantage = "ideal radios"


class RxWidelyLinearMMSE(MMSE):
    """The paper's WL-MMSE baseline, told the Rx imbalance only: eq. 24, then MMSE.

    Args:
        frame_format: The link's `frame_format`.
        per_symbol: Whether each symbol gets its own error variance, as for `MMSE`.
        estimator: With pilots, a channel estimator of your own.

    >>> from afdm_torch import Link
    >>> RxWidelyLinearMMSE(Link().frame_format).knowledge()
    'channel, Rx IQI'
    """

    knows = Knows.CHANNEL | Knows.RX_IMBALANCE


class WidelyLinearMMSE(MMSE):
    """Widely linear MMSE (WL-MMSE), on the real-valued model with both mixers.

    It is the best linear receiver for proper symbols. BPSK is improper, and this receiver does
    not exploit that; `EP` with one iteration is the best linear receiver there.

    Args:
        frame_format: The link's `frame_format`.
        per_symbol: Whether each symbol gets its own error variance, as for `MMSE`.
        estimator: With pilots, a channel estimator of your own.

    >>> from afdm_torch import Link
    >>> WidelyLinearMMSE(Link().frame_format).knowledge()
    'channel, Tx IQI, Rx IQI'
    """

    knows = Knows.EVERYTHING
