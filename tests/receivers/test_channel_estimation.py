import pytest
import torch

from afdm_torch import (
    AFDM,
    OFDM,
    OTFS,
    VAMP,
    Gaussian,
    Link,
    Pilots,
    WidelyLinearMMSE,
    seeded_generator,
)
from afdm_torch.receivers.channel_estimation import ChannelEstimator
from tests.oracles import frames_of

each = pytest.mark.parametrize("waveform", [AFDM, OFDM, OTFS])


@each
def test_the_estimate_is_as_good_as_it_claims_and_decisions_improve_it(waveform):
    link = Link(waveform(256), pilots=Pilots())
    realisation = link.draw(200, seeded_generator(0))
    frames = link(realisation, 20)
    observation, estimator = frames.observation, ChannelEstimator(link.frame_format)
    symbols = link.frame_format.symbols(frames.bits)
    errors = []
    for known in (None, Gaussian(symbols, torch.zeros(symbols.shape))):
        samples = observation.undo_rx(observation.rx)
        taps, claimed, _ = estimator(samples, known, observation.noise_variance, observation.tx)
        errors.append(
            (taps.direct - realisation.paths.response(256, 2)).abs().square().sum(1).mean()
        )
        assert 0.3 < errors[-1] / claimed.mean() < 1.6
    assert errors[1] < min(errors[0] / 4, 0.12 * 10**-2)


@each
@pytest.mark.parametrize("receiver", [WidelyLinearMMSE, VAMP])
def test_llrs_allow_for_the_estimation_error(waveform, receiver):
    link = Link(waveform(256), pilots=Pilots())
    frames = frames_of(link, 96, 8)
    llrs = receiver(link.frame_format)(frames.observation)
    wrong = (llrs > 0) != frames.bits
    assert wrong.float().mean() < 0.09
    assert 0.8 < wrong.sum() / torch.sigmoid(-llrs.abs()).sum() < 1.6
