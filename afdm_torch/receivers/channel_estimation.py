"""Estimating time-varying taps from pilots and soft decisions, in a basis expansion."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from afdm_torch.channels.taps import Taps, convolve, superpose, taps_class, times_rows
from afdm_torch.core.accelerators import has_double, resident
from afdm_torch.core.errors import InputError
from afdm_torch.core.seeding import seeded_generator, uniform
from afdm_torch.core.tensors import cast, device_of
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.hardware.oscillator import offset_phasor
from afdm_torch.kernels.fusion.decorator import fused
from afdm_torch.phy.antennas import SINGLE
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.phy.samples import energy, phasor, scale
from afdm_torch.receivers.chunking import in_chunks
from afdm_torch.receivers.guards import offset_of
from afdm_torch.solvers.least_squares import echo_posterior, echoes

_MAX_COEFFICIENTS = 256
_WEAKEST_COMPONENT = 1e-7
# Subcarrier spacings added to the Doppler range, for a residual carrier offset.
_DOPPLER_MARGIN = 0.05
# What the basis leaves out, and what single precision can resolve.
_MODEL_ERROR = 1e-5
_LEAKAGE_PROBES = 32


class ChannelEstimate(NamedTuple):
    """A channel that `ChannelEstimator` fitted.

    Args:
        taps: The estimated CSI, `[..., L + 1, N]`.
        error: The power of the taps' error, `[..., 1]`.
        samples: The samples with the residual that a leave-one-out fit would have, `[..., N]`.

    >>> from afdm_torch import Link, Pilots
    >>> estimator = ChannelEstimator(Link(pilots=Pilots()).frame_format)
    >>> taps, error, _ = estimator(torch.ones(1, 64) + 0j, None, noise=torch.full((1, 1), 0.01))
    >>> taps.direct.shape, error.shape
    (torch.Size([1, 3, 64]), torch.Size([1, 1]))
    """

    taps: Taps
    error: Tensor
    samples: Tensor


@dataclass(frozen=True)
class WholeTransmitter(IQImbalance):
    """A Tx mixer among other devices, such as an amplifier, which a channel fit must allow for."""

    radiate: Callable[[Gaussian], Tensor]
    """What leaves the antennas for a belief about the symbols, with a prefix."""
    leakage: Callable[[Gaussian, Tensor], tuple[Tensor, Tensor]]
    """The `doubt` and the `noise` for `given_sent`, from that belief and the noise."""


class ChannelEstimator:
    r"""LMMSE channel estimation in a basis expansion model (BEM), from pilots and soft decisions.

    .. math::
        h[l, n] = \sum_q c[l, q] \, b[q, n]

    The b are the Slepian sequences of the Doppler range. The fit is made on demodulated symbols,
    each weighted by the noise plus what uncertain data leak into it. Without decisions that selects
    the guards; with sure ones, the whole frame. Each receive antenna has a fit of its own, to all
    streams at once.

    The taps include the frames' `known_offset`. Inside a receiver it is that of the observation, so
    only a fit to some of its frames, or outside a receiver, needs the argument.

    Args:
        frame_format: That of a link with pilots.

    >>> from afdm_torch import Link, Pilots
    >>> link = Link(pilots=Pilots())
    >>> seen = link.sample(2, 20, seeded_generator(0)).observation
    >>> ChannelEstimator(link.frame_format)(seen.samples, None, seen.noise_variance).error.shape
    torch.Size([2, 1])
    """

    def __init__(self, frame_format: FrameFormat) -> None:
        pilots = frame_format.pilots
        if pilots is None:
            raise InputError("a channel estimator needs frames with pilots (csi=pilot)")
        self._format, streams = frame_format, frame_format.antennas[0]
        with torch.inference_mode(False), torch.no_grad():
            basis = _doppler_basis(frame_format.size, pilots.max_doppler + _DOPPLER_MARGIN)
            # Scaled so that each coefficient has unit prior variance, [L + 1, Q, N].
            self._gains = (pilots.tap_powers.detach().cpu() / streams).sqrt()[:, None]
            self._basis = basis
            self._shapes = self._gains[..., None] * basis
            if (count := streams * self._shapes[..., 0].numel()) > _MAX_COEFFICIENTS:
                raise InputError(
                    f"this channel needs {count} coefficients; the estimator's limit is "
                    f"{_MAX_COEFFICIENTS}",
                    "csi",
                )
            self._powers = self._shapes.square().mean(-1).flatten().tile(streams)
            self._leakage = streams * self._measure_leakage()

    def __call__(
        self,
        samples: Tensor,
        symbols: Gaussian | None,
        noise: Tensor,
        tx: IQImbalance | None = None,
        known_offset: Tensor | None = None,
    ) -> ChannelEstimate:
        """Fit the channel.

        Args:
            samples: Free of Rx imbalance, `[..., N]`.
            symbols: Soft decisions, `[..., N]`. Without them, pilots alone serve.
            noise: The noise variance, `[..., 1]`.
            tx: The Tx imbalance to allow for.
            known_offset: A CFO that is left in the samples, in subcarrier spacings, `[..., 1]`.
        """
        has_decisions = symbols is not None
        symbols = symbols or self._format.prior(samples)
        if isinstance(tx, WholeTransmitter):
            variance, noise = tx.leakage(symbols, noise)
        else:
            variance = self._format.data(symbols.variance).mean(-1, keepdim=True)
            spill = 0 * variance if tx is None else variance * energy(tx.image).sum(-1, True)
            if self._format.antennas != SINGLE:
                noise, spill = noise.mean(-2, keepdim=True), spill.mean(-2, keepdim=True)
            noise = noise + spill
        sent = radiated(self._format, symbols, tx)
        return self.given_sent(samples, sent, variance, noise, has_decisions, known_offset)

    def given_sent(
        self,
        samples: Tensor,
        sent: Tensor,
        doubt: Tensor,
        noise: Tensor,
        has_decisions: bool,
        known_offset: Tensor | None = None,
    ) -> ChannelEstimate:
        """Fit the channel to what any transmitter is thought to have radiated.

        Args:
            samples: Free of Rx imbalance, `[..., N]`.
            sent: The radiated samples with a prefix of L or more, `[..., prefix + N]`.
            doubt: The mean variance of the data symbols, `[..., 1]`.
            noise: The noise variance, `[..., 1]`.
            has_decisions: Whether `sent` rests on soft decisions, and not on pilots alone.
            known_offset: A CFO that is left in the samples, in subcarrier spacings, `[..., 1]`.
        """
        if (offset := offset_of(samples, known_offset)) is None:
            return self._fit(has_decisions, samples, sent, doubt, noise)
        turn = offset_phasor(offset, self._format.size).to(samples)
        taps, error, still = self._fit(has_decisions, samples * turn.conj(), sent, doubt, noise)
        return ChannelEstimate(times_rows(taps, turn), error, still * turn)

    def _fit(
        self, has_decisions: bool, samples: Tensor, sent: Tensor, variance: Tensor, noise: Tensor
    ) -> ChannelEstimate:
        waveform, antennas = self._format.waveform, self._format.antennas
        shapes, basis, gains, powers, leakage = resident(
            (self._shapes, self._basis, self._gains, self._powers, self._leakage),
            noise.device,
            noise.dtype,
        )

        def solve(samples: Tensor, sent: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
            streams = sent.unflatten(-1, (antennas[0], -1))
            return echo_posterior(waveform, streams, shapes, samples, weights)

        in_a_row, by_pair, has_pairs = sent, shapes.shape[:2], antennas != SINGLE
        if has_pairs:
            in_a_row, by_pair = sent.flatten(-2)[..., None, :], torch.Size([antennas[0], *by_pair])
            variance = variance.mean(-2, keepdim=True) if antennas[0] > 1 else variance
        weights, entries = _weights(noise, variance, leakage), antennas[0] * shapes.numel()
        coefficients, variances = in_chunks(solve, entries, samples, in_a_row, weights)
        response = _expanded(coefficients.unflatten(-1, by_pair), gains, basis)
        error = (variances * powers).sum(-1, keepdim=True) + _MODEL_ERROR
        if has_decisions:
            # The fit absorbs this share of each decision's error, which would then confirm itself.
            absorbed = (1 - variances).sum(-1, keepdim=True) / waveform.size
            absorbed = (absorbed * self._format.data_symbols / waveform.size).clamp(0, 0.5)
            samples = _left_out(samples, response, sent, absorbed, has_pairs)
        if has_pairs:  # Antennas that share their weights have the same error.
            error = error[..., : weights.shape[-2], :]
        taps = taps_class(antennas).from_response(response, waveform)
        return ChannelEstimate(taps, error, samples)

    def _measure_leakage(self) -> Tensor:
        """The mean power that unit data put on each demodulated symbol, `[N]`."""
        generator = seeded_generator(0, "leakage")
        size = self._format.size
        is_data = torch.zeros(size)
        is_data[self._format.data(torch.arange(size))] = 1
        device = device_of(self._format)
        precision = torch.float64 if has_double(device) else torch.float32
        total, shapes = torch.zeros(size, dtype=precision), cast(self._shapes, precision).to(device)
        for _ in range(_LEAKAGE_PROBES):
            data = is_data * phasor(2 * math.pi * uniform(size, generator=generator).double())
            probe = Gaussian(cast(data, precision).to(device), total)
            columns = echoes(radiated(self._format, probe, None), shapes)
            total += energy(self._format.waveform.demodulate(columns)).sum(0).cpu()
        return total / _LEAKAGE_PROBES


def radiated(frame_format: FrameFormat, symbols: Gaussian, tx: IQImbalance | None) -> Tensor:
    """What leaves the antennas for the mean of `symbols`, with a prefix that covers the taps."""
    if isinstance(tx, WholeTransmitter):
        return tx.radiate(symbols)
    assert frame_format.pilots is not None
    waveform, prefix = frame_format.waveform, len(frame_format.pilots.tap_powers) - 1
    stream = waveform.add_prefix(waveform.modulate(symbols.mean), prefix + (tx.memory if tx else 0))
    return stream if tx is None else tx(stream)


@fused
def _expanded(coefficients: Tensor, gains: Tensor, basis: Tensor) -> Tensor:
    scaled = coefficients * gains
    return torch.complex(scaled.real @ basis, scaled.imag @ basis)


@fused
def _weights(noise: Tensor, variance: Tensor, leakage: Tensor) -> Tensor:
    return (noise + _MODEL_ERROR + variance * leakage).rsqrt()


@fused
def _left_out(
    samples: Tensor, response: Tensor, sent: Tensor, absorbed: Tensor, pairs: bool
) -> Tensor:
    arrived = (superpose if pairs else convolve)(response, sent)
    return samples + scale(samples - arrived, absorbed / (1 - absorbed))


def _doppler_basis(size: int, max_doppler: float) -> Tensor:
    """Real sequences `[Q, N]` whose sum with unit Gaussian weights has a flat Doppler spectrum."""
    count = 8 * math.ceil(max_doppler) + 16
    shifts = (torch.arange(count, dtype=torch.float64) + 0.5) / count * max_doppler
    angles = shifts[:, None] * torch.arange(size) * (2 * math.pi / size)
    rays = torch.cat([angles.cos(), angles.sin()]) / math.sqrt(count)
    _, strengths, sequences = torch.linalg.svd(rays, full_matrices=False)
    return (strengths[:, None] * sequences)[strengths.square() > _WEAKEST_COMPONENT * size]
