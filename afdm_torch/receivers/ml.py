"""Maximum likelihood by exhaustive search, for short frames."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from afdm_torch.channels.taps import Taps
from afdm_torch.core.errors import InputError, check_choice
from afdm_torch.core.tensors import map_tensors
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.link.observation import Knows, Observation
from afdm_torch.phy.demappers import binary_labels
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.samples import energy, mean_energy
from afdm_torch.receivers.base import Detection, Receiver, channel_of
from afdm_torch.receivers.chunking import in_chunks
from afdm_torch.receivers.dense import responses
from afdm_torch.receivers.equalisation import behind

MAX_SEARCH_BITS = 20
_BITS_PER_CHUNK = 12


class ML(Receiver):
    r"""Maximum-likelihood detection by exhaustive search, for frames of up to 20 bits.

    The LLRs are max-log, so their signs spell the most likely frame. With D(x) the squared distance
    of the samples from what a frame x would give, that of bit i is

    .. math::
        \frac{1}{\sigma^2} \left( \min_{x : b_i = 0} D(x) - \min_{x : b_i = 1} D(x) \right)

    Args:
        frame_format: The link's `frame_format`.
        reading: The metric. `true` is the distance after eq. 24 of Liu et al., where the noise is
            white again. `paper` is their eq. 18, which ignores that the Rx mixer makes the noise
            improper. `unaware` is the distance to what ideal radios would deliver.

    >>> from afdm_torch import Link
    >>> ML(Link().frame_format)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    afdm_torch.core.errors.InputError: would search 2^128 ≈ 10^39 frames; ...
    """

    def __init__(self, frame_format: FrameFormat, reading: str = "true") -> None:
        super().__init__(frame_format)
        self.reading = check_choice("reading", reading, ("true", "paper", "unaware"))
        self.knows = Knows.CHANNEL if self.reading == "unaware" else Knows.EVERYTHING
        if (bits := frame_format.bits_per_frame) > MAX_SEARCH_BITS:
            raise InputError(
                f"would search 2^{bits} ≈ 10^{bits * math.log10(2):.0f} frames; the limit is "
                f"2^{MAX_SEARCH_BITS}, so lower waveform.size"
            )

    def receive(self, observation: Observation) -> Detection:
        taps = behind(channel_of(observation), observation.tx, self.frame_format.waveform)
        samples, noise = observation.undo_rx(observation.rx), observation.noise_variance
        metric = observation.rx if self.reading == "paper" else None
        if metric is not None:
            noise = noise * (energy(metric.direct) + energy(metric.image)).sum(-1, keepdim=True)
        candidates = 2 ** min(self.frame_format.bits_per_frame, _BITS_PER_CHUNK)
        gaps = in_chunks(self._search, candidates * self.frame_format.size, samples, taps, metric)
        return Detection(gaps * self.frame_format.size / noise)

    def _search(self, samples: Tensor, taps: Taps, metric: IQImbalance | None) -> Tensor:
        """For each bit, the least mean squared distance with it 0, less that with it 1."""
        frame_format, bits = self.frame_format, self.frame_format.bits_per_frame
        inner = min(bits, _BITS_PER_CHUNK)
        tails = binary_labels(inner).to(samples.device)
        metric = map_tensors(lambda part: part[:, None], metric)
        best = samples.real.new_full((len(samples), bits, 2), math.inf)
        for head in binary_labels(bits - inner).to(samples.device):
            labels = torch.cat([head.expand(len(tails), -1), tails], -1)
            symbols = frame_format.symbols(labels, samples.dtype)
            misfit = samples[:, None] - responses(frame_format.waveform, taps, symbols)
            distance = mean_energy(misfit if metric is None else metric(misfit))[..., 0]
            ruled_out = torch.where(head[:, None] == torch.arange(2).to(head), 0, math.inf)
            by_bit = [distance.amin(-1)[:, None, None] + ruled_out]
            for bit in range(inner):
                by_bit.append(distance.unflatten(-1, (2**bit, 2, -1)).amin((1, 3))[:, None])
            best = torch.minimum(best, torch.cat(by_bit, 1))
        return best[..., 0] - best[..., 1]
