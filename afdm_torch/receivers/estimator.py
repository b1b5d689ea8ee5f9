"""The contract of a channel estimator that a receiver is given as a part."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from afdm_torch.channels.taps import AntennaTaps
from afdm_torch.core.errors import InputError, check_kind
from afdm_torch.core.rebuilding import Rebuildable
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.receivers.antennas import with_axes, without_axes
from afdm_torch.receivers.channel_estimation import ChannelEstimate, radiated
from afdm_torch.receivers.part_checks import check_answer, check_part, check_tensor


@dataclass(frozen=True)
class Sounding:
    """What a receiver knows when it estimates the channel. The antennas' axes are always there.

    Args:
        frame_format: The link's, with its `pilots`.
        samples: With the receiver's hardware undone, `[..., Rx, N]`.
        noise: The noise variance, `[..., Rx or 1, 1]`.
        tx: The Tx mixers, as far as they are known.
        known_offset: A CFO that is left in the samples, which the taps must include.
        symbols: The last soft decisions, `[..., Tx, N]`; at first None.
        iteration: From 0.
        fit_channel: The receiver's own method of that name.

    >>> from afdm_torch import MMSE, Link, Pilots, seeded_generator
    >>> link = Link(pilots=Pilots())
    >>> seen, fit = link.sample(2, 20, seeded_generator(0)).observation, MMSE(link.frame_format)
    >>> given = seen.samples[:, None], seen.noise_variance[:, None], None, None, None
    >>> Sounding(link.frame_format.with_axes, *given, 0, fit.fit_channel).sent.shape
    torch.Size([2, 1, 66])
    """

    frame_format: FrameFormat
    samples: Tensor
    noise: Tensor
    tx: IQImbalance | None
    known_offset: Tensor | None
    symbols: Gaussian | None
    iteration: int
    fit_channel: Callable[..., ChannelEstimate]

    @property
    def sent(self) -> Tensor:
        """What the transmitter radiates for the pilots and decisions, `[..., Tx, prefix + N]`."""
        symbols = self.symbols or self.frame_format.prior(self.samples)
        return radiated(self.frame_format, symbols, self.tx)


class Estimator(nn.Module, Rebuildable):
    """A channel estimator, which a receiver calls in each iteration on a link with pilots.

    A subclass implements `forward`, and treats each frame on its own. This class is the receiver's
    usual LMMSE fit, so a subclass can start from `super().forward`.

    >>> from afdm_torch import VAMP, Link, Pilots
    >>> VAMP(Link(pilots=Pilots()).frame_format, estimator=Estimator()).estimator
    Estimator()
    """

    def forward(self, sounding: Sounding, state: Any) -> tuple[ChannelEstimate, Any]:
        """Return the estimate, with `AntennaTaps`, and a state for the next iteration.

        Args:
            sounding: What is known of the frames.
            state: That of the last iteration, or None. Its tensors lead with the frames.
        """
        return _usual_fit(sounding), state


def estimated(estimator: object, sounding: Sounding, state: Any) -> tuple[ChannelEstimate, Any]:
    """Ask an `Estimator`. Anything else is None, or a subclass's own attribute of that name."""
    if not isinstance(estimator, Estimator):
        return _usual_fit(sounding), state
    found, state = check_answer(estimator, estimator(sounding, state), ChannelEstimate)
    name, samples = type(estimator).__name__, sounding.samples
    taps = check_kind(f"{name}'s taps", found.taps, AntennaTaps, "AntennaTaps(direct)").direct
    *antennas, size = samples.shape
    shape = (*antennas, sounding.frame_format.antennas[0], taps.shape[-2], size)
    return ChannelEstimate(
        AntennaTaps(check_tensor(f"{name}'s taps", taps, samples, shape)),
        check_tensor(
            f"{name}'s error", found.error, sounding.noise, (*antennas[:-1], 1, 1), (*antennas, 1)
        ),
        check_tensor(f"{name}'s samples", found.samples, samples, samples.shape),
    ), state


def check_estimator(estimator: Any, frame_format: FrameFormat) -> Estimator | None:
    """The argument `estimator` of a receiver."""
    if estimator is not None and frame_format.pilots is None:
        raise InputError("needs a link with pilots, such as csi=pilot", "estimator")
    return check_part("estimator", estimator, Estimator)


def _usual_fit(sounding: Sounding) -> ChannelEstimate:
    antennas = sounding.frame_format.antennas
    given = (sounding.samples, sounding.symbols, sounding.noise, sounding.tx, sounding.known_offset)
    *arguments, offset = without_axes(given, antennas)
    return with_axes(
        ChannelEstimate(*sounding.fit_channel(*arguments, known_offset=offset)), antennas
    )
