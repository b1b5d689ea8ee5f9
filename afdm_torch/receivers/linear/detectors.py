"""Detectors for the cascade. Each sees samples whose Rx imbalance is already undone."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor, nn

from afdm_torch.channels.taps import Taps
from afdm_torch.core.errors import check_integer
from afdm_torch.core.rebuilding import Rebuildable
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.phy.antennas import ANY
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.receivers.chunking import in_chunks
from afdm_torch.receivers.dense import check_dense_size, normal_equations
from afdm_torch.receivers.equalisation import Equalised, equalise, undo_tx


class Detector(nn.Module, Rebuildable):
    r"""The middle of a `Cascade`: from samples to an unbiased estimate of the symbols x.

    .. math::
        r = H (\mu s + \upsilon s^*) + w, \quad s = A^H x

    The noise w is white. A subclass implements `forward`.

    >>> from afdm_torch import Cascade, Link
    >>> isinstance(Cascade(Link().frame_format).detector, Detector)
    True
    """

    def forward(
        self,
        frame_format: FrameFormat,
        channel: Taps,
        samples: Tensor,
        noise_variance: Tensor,
        tx: IQImbalance | None,
    ) -> Gaussian:
        """Estimate the data symbols, `[..., N]`, with the variance of their error.

        Args:
            frame_format: The link's `frame_format`.
            channel: H, `[..., L + 1, N]`.
            samples: r, `[..., N]`, with the Rx mixer undone and any pilots subtracted.
            noise_variance: Of w, `[..., 1]`.
            tx: The Tx mixer, with μ and υ; None for an ideal one.
        """
        raise NotImplementedError

    def check_format(self, frame_format: FrameFormat) -> None:
        """Refuse frames that the detector cannot serve."""


class MMSEDetector(Detector):
    """MMSE equalisation, and then the Tx mixer undone (Liu et al., eqs. 29 and 30).

    Args:
        per_symbol: Whether each symbol gets its own error variance, as for `MMSE`.

    >>> from afdm_torch import Cascade, Link
    >>> Cascade(Link().frame_format, MMSEDetector(per_symbol=True)).detector.per_symbol
    True
    """

    most_antennas = ANY

    def __init__(self, per_symbol: bool | None = None) -> None:
        super().__init__()
        self.per_symbol = per_symbol

    def forward(
        self,
        frame_format: FrameFormat,
        channel: Taps,
        samples: Tensor,
        noise_variance: Tensor,
        tx: IQImbalance | None,
    ) -> Gaussian:
        waveform = frame_format.waveform
        equalised = equalise(waveform, channel, samples, noise_variance, self.per_symbol)
        return undo_tx(waveform, equalised, tx)


class MRCDetector(Detector):
    """Weighted maximum-ratio combining (MRC; Bemani et al. 2023), then Liu et al.'s eq. 30.

    Fractional Doppler fills the effective channel, so it is kept dense. The LLRs use the error
    variance of MMSE, which the sweeps converge to.

    Args:
        iterations: The Gauss–Seidel sweeps on the MMSE equations.

    >>> from afdm_torch import Cascade, Link
    >>> Cascade(Link().frame_format, MRCDetector(iterations=10)).detector.iterations
    10
    """

    def __init__(self, iterations: int = 50) -> None:
        super().__init__()
        self.iterations = check_integer("iterations", iterations, 1, 100_000)

    def forward(
        self,
        frame_format: FrameFormat,
        channel: Taps,
        samples: Tensor,
        noise_variance: Tensor,
        tx: IQImbalance | None,
    ) -> Gaussian:
        waveform = frame_format.waveform
        sweep = partial(self._sweep, frame_format)
        symbols = in_chunks(sweep, waveform.size**2, samples, channel, noise_variance)
        error = equalise(waveform, channel, samples, noise_variance).error
        return undo_tx(waveform, Equalised(waveform.modulate(symbols), error), tx)

    def _sweep(
        self, frame_format: FrameFormat, samples: Tensor, channel: Taps, noise: Tensor
    ) -> Tensor:
        gram, matched = normal_equations(frame_format, channel, samples)
        lower = gram.tril() + torch.diag_embed(noise.expand(samples.shape))
        # Each sweep is x ← start − feedback·x.
        solved = torch.linalg.solve_triangular(
            lower, torch.cat([matched[..., None], gram.triu(1)], -1), upper=False
        )
        start, feedback = solved.mT[:, :1], solved.mT[:, 1:].contiguous()
        symbols = start
        for _ in range(self.iterations - 1):
            symbols = torch.baddbmm(start, symbols, feedback, alpha=-1)
        return symbols[:, 0]

    def check_format(self, frame_format: FrameFormat) -> None:
        check_dense_size(frame_format.size)
