"""Expectation propagation with a variance for each real dimension (Céspedes et al. 2014)."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from afdm_torch.channels.taps import Taps
from afdm_torch.core.accelerators import back_to, counting, in_double
from afdm_torch.core.errors import InputError, check_flag, check_integer, check_number
from afdm_torch.hardware.mixer import IQImbalance
from afdm_torch.link.observation import Knows, Observation
from afdm_torch.phy.antennas import ANY, SINGLE
from afdm_torch.phy.constellation import Gaussian
from afdm_torch.phy.frame_format import FrameFormat
from afdm_torch.receivers.antennas import with_axes
from afdm_torch.receivers.base import Detection, Receiver, channel_of
from afdm_torch.receivers.chunking import in_chunks
from afdm_torch.receivers.dense import check_dense_size, normal_equations, responses
from afdm_torch.receivers.equalisation import behind, mix_powers, noise_floor, without_pilots
from afdm_torch.receivers.estimator import Estimator
from afdm_torch.receivers.iterative.vamp import prior_floor
from afdm_torch.receivers.linear.detectors import Detector
from afdm_torch.receivers.turbo import check_turbo, decode

# With antennas. It doubles in each iteration, and was chosen by the SER on 8×8 Rayleigh fading.
_FIRST_STEP = 0.015


class EP(Receiver):
    """Expectation propagation (EP) on the dense, widely linear model, in double precision.

    It keeps a variance for each real dimension (Céspedes, Olmos, Sánchez-Fernández and Pérez-Cruz
    2014, IEEE Trans. Commun. 62(8)), at a complexity of O(N³) an iteration. With several antennas
    it damps the precisions as they do, in steps that start small and grow to 1 − `damping`.

    Args:
        frame_format: The link's `frame_format`.
        iterations: One is widely linear MMSE with exact variances.
        damping: The old belief's share in each update, from 0 to 0.99.
        told: Whether it is given the imbalance. If not, it takes the radios to be ideal.
        turbo: The decoder's iterations in each round of turbo equalisation; True means 10.
        estimator: With pilots, a channel estimator of your own.

    >>> from afdm_torch import Link, seeded_generator
    >>> link = Link()
    >>> frames = link.sample(2, snr_db=25, generator=seeded_generator(0))
    >>> bool(((EP(link.frame_format)(frames.observation) > 0) == frames.bits).all())
    True
    """

    knows = Knows.EVERYTHING
    most_antennas = ANY

    def __init__(
        self,
        frame_format: FrameFormat,
        iterations: int = 8,
        damping: float = 0.2,
        told: bool = True,
        turbo: bool | int = False,
        estimator: Estimator | None = None,
    ) -> None:
        super().__init__(frame_format, estimator)
        check_dense_size(frame_format.size * frame_format.antennas[0])
        self.iterations = check_integer("iterations", iterations, 1, 1000)
        self.damping = check_number("damping", damping, 0, 0.99)
        self.turbo = check_turbo(turbo, frame_format)
        if self.turbo and frame_format.code and frame_format.code.frames_per_word > 1:
            raise InputError("needs each word in one frame, as EP takes a few at a time", "turbo")
        if not check_flag("told", told):
            self.knows = Knows.CHANNEL

    def receive(self, observation: Observation) -> Detection:
        taps = behind(channel_of(observation), observation.tx, self.frame_format.waveform)
        samples = without_pilots(self.frame_format, taps, observation.undo_rx(observation.rx))
        arguments = (samples, taps, noise_floor(observation.noise_variance, taps))
        arguments, (streams, antennas) = (
            with_axes(arguments, self.frame_format.antennas),
            self.frame_format.antennas,
        )
        entries = 4 * streams * antennas * self.frame_format.size**2
        llrs = in_chunks(self._propagate, entries, *in_double(arguments), axes=2)
        return Detection(back_to(llrs, observation.noise_variance))

    def _propagate(self, samples: Tensor, taps: Taps, noise: Tensor) -> Tensor:
        frame_format, constellation = self.frame_format, self.frame_format.constellation
        pulses = frame_format.data(
            torch.eye(frame_format.size, dtype=samples.dtype, device=samples.device)
        ).mT
        pulses = torch.stack([pulses, 1j * pulses][: constellation.axes], 1).flatten(0, 1)
        # A row for each real unknown, stream after stream, with all antennas' samples side by side.
        by_pair = responses(frame_format.waveform, Taps(taps.direct, taps.image), pulses)
        columns = torch.view_as_real(by_pair.movedim(1, 3).flatten(1, 2)).flatten(-3)
        samples, noise, power = samples.flatten(1), noise[:, 0], taps.power()[:, 0]
        weighted = columns * (2 / noise[..., None])
        gram = weighted @ columns.mT
        matched = (weighted * torch.view_as_real(samples).flatten(-2)[:, None]).sum(-1)
        floor = prior_floor(noise, power)

        def by_axis(belief: Gaussian) -> list[Tensor]:
            return [part.unflatten(-1, (-1, constellation.axes)) for part in vars(belief).values()]

        prior = Gaussian(
            torch.zeros_like(matched), torch.full_like(matched, 1 / constellation.axes)
        )
        demapper, decoded, layers = constellation.demapper(samples), None, []
        has_antennas = frame_format.antennas != SINGLE
        for iteration in range(self.iterations):
            estimate = cavity(gram, matched, prior)
            if has_antennas or self.turbo or iteration + 1 == self.iterations:
                layers.append(demapper.llrs(*by_axis(estimate)))
            if self.turbo:
                decoded = decode(frame_format, self.turbo, layers[-1], decoded)
                mean, variance = demapper.moments(decoded.posterior)
            else:
                mean, variance = demapper.posterior(*by_axis(estimate))
            posterior = Gaussian(mean.flatten(-2), variance.flatten(-2))
            if has_antennas:
                step = min(_FIRST_STEP * 2.0 ** min(iteration, 8), 1 - self.damping)
                prior = refresh_precision(prior, estimate, posterior, step, 1e-3 * floor)
            else:
                prior = refresh_prior(prior, estimate, posterior, self.damping, floor)
        llrs = over_iterations(torch.stack(layers)) if has_antennas else layers[-1]
        return llrs if decoded is None else torch.where(decoded.is_valid, decoded.llrs, llrs)


def cavity(gram: Tensor, matched: Tensor, prior: Gaussian) -> Gaussian:
    """What the channel says about each unknown, without that unknown's own prior."""
    root = torch.linalg.cholesky_ex(gram + torch.diag_embed(1 / prior.variance)).L
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    half = torch.linalg.solve_triangular(root, identity, upper=False)  # covariance = halfᴴ·half
    unexplained = matched[..., None] - gram @ prior.mean[..., None]
    error = ((half.conj() * half).real.sum(-2) / prior.variance).clamp(1e-14, 1 - 1e-9)
    mean = prior.mean + (half.mH @ (half @ unexplained))[..., 0] / (1 - error)
    return Gaussian(mean, prior.variance * error / (1 - error))


def refresh_prior(
    prior: Gaussian, estimate: Gaussian, posterior: Gaussian, damping: float, floor: Tensor
) -> Gaussian:
    """Divide the estimate out of the posterior. Where that is no Gaussian, keep the old prior."""
    variance = posterior.variance.clamp_min(floor)
    valid = variance < 0.99 * estimate.variance
    ratio = torch.where(valid, variance / estimate.variance, 0)
    mean = (posterior.mean - ratio * estimate.mean) / (1 - ratio)
    step = valid.to(variance.dtype) * (1 - damping)
    return Gaussian(
        prior.mean + step * (mean - prior.mean),
        prior.variance + step * (variance / (1 - ratio) - prior.variance),
    )


def refresh_precision(
    prior: Gaussian, estimate: Gaussian, posterior: Gaussian, step: float, floor: Tensor
) -> Gaussian:
    """The same, but with a `step` in the precision and in the mean times the precision."""
    variance = posterior.variance.clamp_min(floor)
    precision = 1 / variance - 1 / estimate.variance
    information = posterior.mean / variance - estimate.mean / estimate.variance
    steps = step * (precision > 0).to(precision.dtype)
    precision = (1 / prior.variance).lerp(precision, steps)
    return Gaussian(
        (prior.mean / prior.variance).lerp(information, steps) / precision, 1 / precision
    )


def over_iterations(llrs: Tensor) -> Tensor:
    """The last decisions, with their error probability averaged over the iterations by k².

    EP soon takes the other symbols for known, which its early iterations rightly doubt.
    """
    weights, sign = (1 + counting(len(llrs), llrs)).square(), llrs[-1].sign()
    shares = (weights / weights.sum()).log()[:, None, None]
    wrong, right = ((logsigmoid(side * sign * llrs) + shares).logsumexp(0) for side in (-1, 1))
    return sign * (right - wrong).clamp_min(1e-3)


class EPDetector(Detector):
    """`EP` as the detector of a `Cascade`, with a variance for each symbol.

    The distorted symbols lie off the constellation, so every iteration undoes the Tx mixer ahead of
    the denoiser and applies it again behind.

    Args:
        iterations: How many, each with a complexity of O(N³).
        damping: The old belief's share in each update, from 0 to 0.99.

    >>> from afdm_torch import Cascade, Link
    >>> Cascade(Link().frame_format, EPDetector(iterations=4)).detector.iterations
    4
    """

    def __init__(self, iterations: int = 8, damping: float = 0.2) -> None:
        super().__init__()
        self.iterations = check_integer("iterations", iterations, 1, 1000)
        self.damping = check_number("damping", damping, 0, 0.99)

    def forward(
        self,
        frame_format: FrameFormat,
        channel: Taps,
        samples: Tensor,
        noise_variance: Tensor,
        tx: IQImbalance | None,
    ) -> Gaussian:
        arguments = (
            samples,
            channel,
            noise_floor(noise_variance, channel),
            tx or IQImbalance.ideal(samples),
        )
        estimate = in_chunks(
            partial(self._propagate, frame_format),
            2 * frame_format.size**2,
            *in_double(arguments),
        )
        return back_to(estimate, noise_variance)

    def _propagate(
        self,
        frame_format: FrameFormat,
        samples: Tensor,
        channel: Taps,
        noise: Tensor,
        tx: IQImbalance,
    ) -> Gaussian:
        waveform, inverse = frame_format.waveform, tx.inverse()
        gram, matched = normal_equations(frame_format, channel, samples)
        gram, matched = gram / noise[..., None], matched / noise
        pilots = frame_format.prior(samples).mean
        floor = prior_floor(noise, channel.power())

        def through(mixer: IQImbalance, belief: Gaussian) -> Gaussian:
            mean = waveform.demodulate(mixer(waveform.modulate(belief.mean)))
            return Gaussian(mean, mix_powers(waveform, mixer, belief.variance))

        prior = Gaussian(torch.zeros_like(samples), torch.ones_like(samples.real))
        for _ in range(self.iterations):
            estimate = through(inverse, cavity(gram, matched, through(tx, prior)))
            posterior = frame_format.denoise(frame_format.superimposed(estimate))
            data = Gaussian(posterior.mean - pilots, posterior.variance)
            prior = refresh_prior(prior, estimate, data, self.damping, floor)
        return estimate

    def check_format(self, frame_format: FrameFormat) -> None:
        check_dense_size(frame_format.size)
