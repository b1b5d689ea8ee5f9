"""The losses, the schedule and the validation score against their formulas."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import afdm_torch as a
from afdm_torch.link.source import Simulation
from afdm_torch.training import Batch, BitwiseCrossEntropy, SymbolMSE, warm_cosine
from afdm_torch.training.validation import Scores
from tests.oracles import frames_of

LINK = a.Link()


def costing(nats, frames):
    """A detection whose cross-entropy is `nats` in each frame."""
    against = torch.as_tensor(nats).expm1().log().view(-1, 1)
    return a.Detection(against * (1 - 2.0 * frames.bits))


def mixer(alpha, degrees):
    return a.IQImbalance.from_mismatch(torch.tensor([alpha]), torch.tensor([degrees]).deg2rad())


def test_emphasis_grows_with_the_snr_up_to_the_middle_of_the_range():
    frames = frames_of(LINK, 4, torch.tensor([0.0, 10, 20, 40]))
    loss = BitwiseCrossEntropy(snr_emphasis=0.5, snr_db=[0, 40])
    expected = np.average([4, 3, 2, 1], weights=[1, 10**0.5, 10, 10])
    assert loss(costing([4.0, 3, 2, 1], frames), frames).item() == pytest.approx(expected)


def test_the_last_layer_carries_half_and_the_others_their_numbers_squared():
    frames = frames_of(LINK, 2, 10)
    *earlier, last = (
        replace(costing(cost, frames), symbols=frames.symbols + cost**0.5)
        for cost in (8.0, 4.0, 2.0, 1.0)
    )
    detection, expected = replace(last, earlier=tuple(earlier)), (1 + (8 + 16 + 18) / 14) / 2
    for loss in (BitwiseCrossEntropy(), SymbolMSE()):
        assert loss(detection, frames).item() == pytest.approx(expected)


def test_the_imbalances_error_is_squared_and_then_linear_in_the_layers_that_report_it():
    frames = frames_of(a.Link(radios=a.Radios(a.Mixer(alpha=0.1), a.Mixer(phase_deg=3))), 2, 10)
    silent = costing(1.0, frames)
    last = replace(silent, tx=mixer(0.13, 0), rx=mixer(0.2, 5))
    error = 0.03**2 + math.radians(1) ** 2 + (2 * 0.05 * 0.2 - 0.05**2)
    loss = BitwiseCrossEntropy(imbalance_weight=10)
    for earlier in ((), (silent, silent), (last, last)):
        found = loss(replace(last, earlier=earlier), frames).item()
        assert found == pytest.approx(1 + 10 * error, rel=1e-5)


def test_the_imbalances_error_reaches_the_front_ends_weights():
    receiver, frames = a.LearnedFrontEnd(LINK.frame_format, 3, 4).train(), frames_of(LINK, 4, 20)
    detection = receiver.detect(frames.observation)
    added = BitwiseCrossEntropy(0, 1)(detection, frames) - BitwiseCrossEntropy()(detection, frames)
    assert 0 < added < 0.03  # An estimate of ideal mixers would cost 0.048.
    weights = [receiver.prior, receiver.schedule, receiver.write.weight]
    assert all(one.abs().max() > 1e-6 for one in torch.autograd.grad(added, weights))


def test_an_imbalance_weight_without_effect_says_why():
    frames, loss = frames_of(LINK, 2, 10), BitwiseCrossEntropy(imbalance_weight=1)
    silent = a.Detection(torch.zeros(frames.bits.shape, requires_grad=True))
    fixed = replace(silent, tx=mixer(0.1, 0), rx=mixer(0.1, 0))
    unlabelled = replace(frames, observation=replace(frames.observation, tx=None, rx=None))
    for given, reason in (
        ((silent, frames), "the receiver reports no imbalance"),
        ((fixed, unlabelled), "the frames state no imbalance"),
        ((fixed, frames), "depend on none of the weights"),
    ):
        with pytest.warns(UserWarning, match=reason):
            loss(*given)


def test_the_rate_warms_up_and_falls_along_a_cosine_to_a_hundredth():
    optimizer = torch.optim.SGD([torch.zeros(1)], lr=1)
    (share,), (endless,) = (warm_cosine(optimizer, steps).lr_lambdas for steps in (1000, None))
    expected = {0: 1 / 30, 14: 0.5, 250: 0.855, 500: 0.505, 1000: 0.01, 1500: 0.01}
    assert [share(step) for step in expected] == pytest.approx([*expected.values()], rel=1e-3)
    assert [endless(step) for step in (0, 49, 99, 10**6)] == [0.01, 0.5, 1, 1]


def test_the_validation_loss_is_the_geometric_mean_over_the_snrs():
    receiver = a.Cascade(LINK.frame_format)
    frames = {snr: frames_of(LINK, 8, snr) for snr in (5, 40)}
    scores = Scores("x", receiver, Simulation(LINK), map(Batch, frames.values(), frames))
    against = [(receiver(x.observation) * (1 - 2.0 * x.bits)).numpy() for x in frames.values()]
    bits = [np.logaddexp(0, one).mean() / math.log(2) + 1 / one.size for one in against]
    assert scores.loss() == pytest.approx(math.sqrt(bits[0] * bits[1]), rel=1e-4)
    assert scores.ber() == pytest.approx(np.mean(np.array(against) > 0))
