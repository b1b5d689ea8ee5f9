"""Suppressors, and what each iterative receiver makes of them."""

from dataclasses import replace

import pytest
import torch

import afdm_torch as a
from afdm_torch.receivers.suppression.curve import Curve
from afdm_torch.receivers.suppression.sweep import strongest_sweep
from afdm_torch.training import BitwiseCrossEntropy
from tests.oracles import ber, complex_noise, frames_of
from tests.parts.families import Gate
from tests.receivers.test_front_end import cheap

pytestmark = pytest.mark.filterwarnings("ignore:.*(training range|full diversity)")
HOSTS = {
    "vamp": lambda link, **more: a.VAMP(link.frame_format, **more),
    "blind_em": lambda link, **more: a.BlindEM(link.frame_format, **more),
    "learned_unfolded": lambda link, **more: a.load_receiver("learned_unfolded", link, **more),
    "front_end_em": lambda link, **more: a.FrontEndEM(link.frame_format, 8, **more),
    "front_end_genie": lambda link, **more: a.FrontEndGenie(link.frame_format, 8, **more),
    "learned_front_end": lambda link, **more: a.load_receiver("learned_front_end", link, **more),
}
SUPPRESSORS = [a.Blanking, a.SparseSuppressor, a.LearnedSuppressor, Gate]


class Fixed(a.Suppressor):
    def __init__(self, correction, excess):
        super().__init__()
        self.correction, self.excess = correction, excess

    def forward(self, prediction, state):
        correction = self.correction + torch.zeros_like(prediction.samples)
        return a.Suppression(correction, prediction.noise + self.excess + 0 * correction.real)


def prediction_of(disturbance, noise=1e-3):
    mean = complex_noise(*disturbance.shape)
    samples = mean + disturbance + noise**0.5 * complex_noise(*mean.shape)
    ones = torch.ones_like(samples)
    return a.Prediction(
        samples=samples,
        mean=mean,
        variance=0 * ones.real,
        noise=noise * ones.real[..., :1],
        channel=a.Taps(ones[..., None, :]),
        received=samples,
        axes=torch.stack([ones, 1j * ones], -2),
        iteration=3,
    )


def settled(suppressor, prediction, calls=8):
    found = suppressor(prediction, None)
    for _ in range(calls - 1):
        found = suppressor(prediction, found.state)
    return found


def test_the_linear_step_is_weighted_least_squares():
    link = a.Link(a.AFDM(32), radios=a.Radios()).double()
    observation = frames_of(link, 2, 10).observation
    correction, excess = complex_noise(32), 3 * torch.rand(32).double()
    found = a.VAMP(link.frame_format, 1, suppressor=Fixed(correction, excess)).detect(observation)
    matrix = observation.channel.matrix() @ link.frame_format.waveform.matrix(torch.complex128).mH
    weighted = matrix.mH / (0.1 + excess)
    covariance = torch.linalg.inv(weighted @ matrix + torch.eye(32))
    mean = (covariance @ weighted @ (observation.samples - correction)[..., None])[..., 0]
    shrinkage = 1 - covariance.diagonal(0, -2, -1).real.mean(-1, keepdim=True)
    torch.testing.assert_close(found.symbols, mean / shrinkage)


@pytest.mark.parametrize("name", ["vamp", "blind_em", "learned_unfolded", "front_end_genie"])
def test_a_suppressor_that_finds_nothing_changes_nothing(name):
    link = a.Link()
    observation = frames_of(link, 4, 12).observation
    torch.testing.assert_close(
        HOSTS[name](link, suppressor=Fixed(0, 0))(observation),
        HOSTS[name](link)(observation),
        atol=0.01,
        rtol=0.01,
    )


@pytest.mark.parametrize("pilots", [None, a.Pilots()], ids=["told", "pilots"])
@pytest.mark.parametrize("name", HOSTS)
@torch.no_grad()
def test_every_iterative_receiver_takes_a_suppressor(name, pilots):
    flaws = [a.ImpulsiveNoise(0.02, 10), a.NarrowbandInterference(-3)]
    link = a.Link(a.AFDM(256), impairments=flaws, pilots=pilots)
    frames = frames_of(link, 6, 25)
    found = HOSTS[name](link, suppressor=a.SparseSuppressor()).detect(frames.observation)
    assert ((found.llrs > 0) != frames.bits).float().mean() < ber(HOSTS[name](link), frames) / 10
    true = frames.observation.rx.undo(frames.observation.interference)
    assert (found.removed - true).norm() < 0.35 * true.norm()


@pytest.mark.parametrize("kind", SUPPRESSORS)
@pytest.mark.parametrize("size", [1, 5, 100])
def test_frames_are_treated_alone_at_any_size_and_scale(kind, size):
    prediction, suppressor = prediction_of(0.1 * complex_noise(2, 3, size) ** 3), kind().double()
    whole = settled(suppressor, prediction, 2)
    gains = {"samples": 8, "mean": 8, "received": 8, "variance": 64, "noise": 64, "axes": 1}
    tensors = {k: v[1, 2] for k, v in vars(prediction).items() if k in gains}
    alone = settled(
        suppressor,
        replace(
            prediction,
            channel=a.Taps(prediction.channel.direct[1, 2]),
            **{k: v * gains[k] for k, v in tensors.items()},
        ),
        2,
    )
    torch.testing.assert_close(alone.correction, 8 * whole.correction[1, 2])
    torch.testing.assert_close(alone.noise, 64 * whole.noise[1, 2])
    assert (whole.noise >= prediction.noise).all()


def test_a_line_between_two_bins_is_removed_down_to_the_noise():
    tone = torch.exp(2j * torch.pi * (37.5 / 256) * torch.arange(256.0).double()).expand(8, -1)
    found = settled(a.SparseSuppressor().double(), prediction_of(0.3 * tone))
    assert (found.correction - 0.3 * tone).abs().square().mean() < 0.5e-3


def test_impulses_raise_the_noise_of_their_samples_alone():
    hits = torch.zeros(8, 256, dtype=torch.complex128)
    hits[:, [3, 100, 200]] = 2
    noise = settled(a.SparseSuppressor().double(), prediction_of(hits)).noise
    assert noise[hits != 0].min() > 0.5
    assert noise[hits == 0].median() < 2e-3


@pytest.mark.parametrize(("known", "left"), [(True, 1e-3), (False, 0.1)], ids=["decided", "blind"])
def test_the_curve_is_found_with_decisions_and_without(known, left):
    entering = complex_noise(1, 4000)
    received = a.Compression(1.1)(entering, torch.zeros(0), 4000)
    true, branches = (torch.cat([one.real, one.imag], -1) for one in (entering, received))
    curve, ones = Curve.straight(received), torch.ones_like(true)
    for _ in range(12):
        errors = branches + curve.expansion() - true * known
        curve = curve.refitted(errors, ones * (2000 if known else 2), ones, ones[:, :1])
    error = (branches + curve.expansion() - true).square().mean()
    assert error < left * (branches - true).square().mean()


def test_untrained_the_learned_suppressor_equals_the_classical_one():
    prediction = prediction_of(0.1 * complex_noise(4, 64) ** 3)
    learned, classical = (settled(kind(), prediction, 3) for kind in SUPPRESSORS[2:0:-1])
    torch.testing.assert_close(learned.correction, classical.correction)
    torch.testing.assert_close(learned.noise, classical.noise)


def test_the_loss_reaches_every_weight_of_the_suppressor():
    link = a.Link(impairments=[a.ImpulsiveNoise(), a.Compression()])
    receiver, frames = a.LearnedRobust(link.frame_format, 3).train(), frames_of(link, 2, 15)
    for weights in receiver.suppressor.networks.parameters():
        torch.nn.init.normal_(weights, std=0.05)
    BitwiseCrossEntropy()(receiver.detect(frames.observation), frames).backward()
    for name, weights in receiver.suppressor.named_parameters():
        assert 0 < weights.grad.abs().sum() < torch.inf, name


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda p: p.samples, "must be an instance of Suppression"),
        (lambda p: a.Suppression(p.samples[0], p.noise), r"a correction \[64, 64\]"),
        (lambda p: a.Suppression(p.samples, p.noise[:, 0]), r"a noise \[64, 64\], got \[64\]"),
        (lambda p: a.Suppression(p.samples, p.samples), "a real noise"),
    ],
)
def test_an_answer_of_the_wrong_form_is_refused(answer, message):
    wrong = type("Wrong", (a.Suppressor,), {"forward": lambda self, given, state: answer(given)})
    link = a.Link()
    with pytest.raises(a.InputError, match=message):
        a.VAMP(link.frame_format, suppressor=wrong())(frames_of(link, 64, 10).observation)
    with pytest.raises(a.InputError, match="suppressor: must be an instance of Suppressor"):
        a.VAMP(link.frame_format, suppressor=torch.nn.Identity())


@pytest.mark.parametrize(
    "flaw",
    [a.ImpulsiveNoise(), a.NoiseBurst(), a.NarrowbandInterference(), a.Compression()],
    ids=repr,
)
@torch.no_grad()
def test_both_robust_receivers_lift_the_floor_on_cheap_radios(flaw):
    link = cheap()
    link = a.Link(a.AFDM(256), "16qam", radios=link.radios, impairments=[*link.impairments, flaw])
    frames = frames_of(link, 6, 32)
    floor = ber(a.load_receiver("learned_front_end", link, layers=12), frames)
    assert floor > 0.02
    assert ber(a.RobustEM(link.frame_format), frames) < floor / 10
    assert ber(a.load_receiver("learned_robust", link), frames) < floor / 10


@pytest.mark.parametrize("rate", [0.0, -2e-3, 1e-3])
def test_the_rate_of_a_sweep_is_found_and_noise_has_none(rate):
    time, noise = torch.arange(256.0), complex_noise(8, 256)
    sweep = torch.polar(torch.ones(256), torch.pi * (rate * time.square() + 0.3 * time))
    assert (strongest_sweep(sweep + noise) - rate).abs().max() <= 4 / 256**2
    assert not strongest_sweep(noise).any()


@pytest.mark.parametrize("build", [a.RobustEM, "learned_robust"])
@torch.no_grad()
def test_under_interference_like_noise_the_llrs_predict_their_errors(build):
    link = a.Link(a.AFDM(256), "16qam", impairments=[a.ImpulsiveNoise(rate=1, level_db=-15)])
    is_name, frames = isinstance(build, str), frames_of(link, 16, 30)
    receiver = a.load_receiver(build, link) if is_name else build(link.frame_format)
    llrs = receiver(frames.observation)
    wrong = ((llrs > 0) != frames.bits).float().mean()
    assert 0.4 < (-llrs.abs()).sigmoid().mean() / wrong < 1.5
