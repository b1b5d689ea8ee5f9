import itertools
from dataclasses import replace

import pytest
import torch

from afdm_torch import (
    AFDM,
    EP,
    ML,
    MMSE,
    OFDM,
    VAMP,
    AWGNChannel,
    BlindEM,
    Cascade,
    CircularityCompensator,
    DoublySelectiveChannel,
    EPDetector,
    FIRCascade,
    InputError,
    Link,
    Mixer,
    MRCDetector,
    Pilots,
    Radios,
    Taps,
    WidelyLinearMMSE,
    seeded_generator,
)
from afdm_torch.receivers import ml
from tests.oracles import ber, complex_noise, frames_of

pytestmark = pytest.mark.filterwarnings("ignore:AFDM loses full diversity")
WIDEBAND = Mixer(1, 3, i_filter=[1, 0.2, -0.03], q_filter=[1, -0.15, 0.05])


class TrueFilters(Cascade):
    def assumed_radios(self, observation):
        return observation.tx, observation.rx


def test_mrc_converges_to_mmse():
    link = Link(AFDM(24)).double()
    observation = frames_of(link, 5, 10).observation
    limit = Cascade(link.frame_format)(observation)
    gaps = [
        (Cascade(link.frame_format, MRCDetector(n))(observation) - limit).abs().max()
        for n in (1, 10, 500)
    ]
    assert gaps[0] > gaps[1] > 1e-8 > gaps[2]


def test_one_iteration_of_vamp_or_ep_is_widely_linear_mmse():
    link = Link(AFDM(24)).double()
    observation = frames_of(link, 5, 10).observation
    linear = WidelyLinearMMSE(link.frame_format).detect(observation)
    torch.testing.assert_close(
        VAMP(link.frame_format, 1).detect(observation).symbols, linear.symbols
    )
    assert torch.equal(EP(link.frame_format, 1)(observation) > 0, linear.llrs > 0)


def test_iterating_pays_and_the_widely_linear_model_pays_more():
    link = Link(AFDM(32))
    frames, frame_format = frames_of(link, 600, 12), link.frame_format
    cascade_ep = ber(Cascade(frame_format, EPDetector()), frames)
    assert cascade_ep < 0.7 * ber(Cascade(frame_format), frames)
    assert ber(EP(frame_format), frames) < 0.7 * cascade_ep
    assert ber(VAMP(frame_format), frames) == pytest.approx(ber(EP(frame_format), frames), rel=0.15)


def test_vamp_reaches_its_target_at_15_db():
    link = Link()
    assert ber(VAMP(link.frame_format), frames_of(link, 40_000, 15)) < 9e-4


@pytest.mark.parametrize("singular", [False, True])
@pytest.mark.parametrize(
    "build", [Cascade, WidelyLinearMMSE, VAMP, EP, lambda f: Cascade(f, EPDetector())]
)
def test_ber_never_rises_up_to_100_db(build, singular):
    link = Link(
        AFDM(24), channel=DoublySelectiveChannel(2, 1, 0, delays=[0, 1]) if singular else None
    )
    realisation = link.draw(100, seeded_generator(0))
    if singular:
        gains = torch.tensor([1, -1]) * realisation.paths.gains[:, :1]
        realisation = replace(realisation, paths=replace(realisation.paths, gains=gains))
    receiver, rates = build(link.frame_format), []
    for snr_db in (10, 25, 45, 60, 80, 100):
        frames = link(realisation, snr_db)
        llrs = receiver(frames.observation)
        assert llrs.isfinite().all()
        rates.append(((llrs > 0) != frames.bits).sum().item())
    assert rates == sorted(rates, reverse=True)
    assert rates[-1] < rates[0] / 20


@pytest.mark.parametrize("reading", ["true", "paper", "unaware"])
def test_ml_equals_a_plain_search(reading, monkeypatch):
    monkeypatch.setattr(ml, "_BITS_PER_CHUNK", 3)
    link = Link(AFDM(3), channel=DoublySelectiveChannel(2, 1, 1)).double()
    realisation = link.draw(4, seeded_generator(0))
    observation = link(realisation, 8).observation
    labels, distances = torch.tensor(list(itertools.product((0, 1), repeat=6))), []
    for bits in labels:
        silent = replace(realisation, bits=bits.expand(4, 6), noise=0 * realisation.noise)
        clean = link(silent, 8, ideal=True)
        misfit = observation.samples - (
            clean.ideal_samples if reading == "unaware" else clean.observation.samples
        )
        misfit = observation.rx.inverse()(misfit) if reading == "true" else misfit
        distances.append(misfit.abs().square().sum(-1))
    distances = torch.stack(distances)
    noise = 10**-0.8 * (1 + (10**0.1 - 1) ** 2 if reading == "paper" else 1)
    expected = torch.stack(
        [distances[bit == 0].amin(0) - distances[bit == 1].amin(0) for bit in labels.T], -1
    )
    torch.testing.assert_close(ML(link.frame_format, reading)(observation), expected / noise)


def test_oversized_searches_and_matrices_are_refused():
    with pytest.raises(InputError, match=r"2\^22"):
        ML(Link(AFDM(11)).frame_format)
    for build in (EP, lambda frames: Cascade(frames, MRCDetector())):
        with pytest.raises(InputError, match="N×N"):
            build(Link(AFDM(4096)).frame_format)


@pytest.mark.parametrize("snr_db", [10, 15, 20])
def test_blind_em_beats_the_cascade_that_is_told(snr_db):
    link = Link()
    frames = frames_of(link, 2000, snr_db)
    assert ber(BlindEM(link.frame_format), frames) < 0.5 * ber(Cascade(link.frame_format), frames)


def test_blind_em_finds_each_frames_radios():
    link = Link(radios=Radios.random())
    truth = frames_of(link, 200, 30).observation
    found = BlindEM(link.frame_format).detect(truth)
    for estimate, mixer in ((found.tx, truth.tx), (found.rx, truth.rx)):
        assert (estimate.image - mixer.image).abs().median() < 0.01


def test_circularity_leaves_the_predicted_image_and_can_spoil_a_good_radio():
    link = Link(OFDM(64), "256qam", radios=Radios())
    observation = frames_of(link, 3000, -20).observation
    left = (
        CircularityCompensator(link.frame_format).detect(observation).rx.image.abs().square().mean()
    )
    assert 1 / left == pytest.approx(2 * 64, rel=0.1)
    for radios, helps in ((Radios(), False), (Radios(rx=Mixer(1, 3)), True)):
        link = Link(radios=radios)
        frames = frames_of(link, 1000, 25)
        assert (
            ber(CircularityCompensator(link.frame_format), frames)
            < ber(MMSE(link.frame_format), frames)
        ) == helps
    with pytest.raises(InputError, match="improper"):
        CircularityCompensator(Link(modulation="bpsk").frame_format)


def test_circularity_finds_a_large_imbalance_in_long_frames():
    link = Link(AFDM(4096), channel=AWGNChannel(), radios=Radios(rx=Mixer(1.7, 20)))
    truth = frames_of(link, 8, -20).observation
    found = CircularityCompensator(link.frame_format).detect(truth).rx
    assert (found.image - truth.rx.image).mean().abs() < 0.015


def test_the_ep_detector_keeps_the_subtracted_pilots_out_of_its_prior():
    link = Link(AFDM(64), radios=Radios(), pilots=Pilots())
    frame_format, bits = link.frame_format, torch.randint(2, (4, link.frame_format.bits_per_frame))
    data = frame_format.symbols(bits, torch.complex128) - frame_format.pilots.symbols
    # Taps that change with every sample mix each symbol with all others.
    channel, noise = Taps(complex_noise(4, 3, 64)), torch.full((4, 1), 1e-3, dtype=torch.float64)
    samples = channel(frame_format.waveform.modulate(data))
    estimate = EPDetector()(frame_format, channel, samples, noise, None)
    assert (estimate.mean - data).abs().max() < 1e-3


@pytest.mark.parametrize("pilots", [None, Pilots()])
def test_fitted_filters_remove_the_narrowband_cascades_floor(pilots):
    link = Link(AFDM(128), radios=Radios(WIDEBAND, WIDEBAND), pilots=pilots)
    receiver, frames = FIRCascade(link.frame_format), frames_of(link, 300, 30)
    with pytest.raises(InputError, match="calibrate"):
        receiver(frames.observation)
    receiver.calibrate(frames_of(link, 64, 30, seed=1))
    assert ber(Cascade(link.frame_format), frames) > 2e-3
    assert ber(receiver, frames) < 1.5 * ber(TrueFilters(link.frame_format), frames) + 2e-5
    assert ber(WidelyLinearMMSE(link.frame_format), frames) < 2e-4


def test_filters_are_fitted_even_where_the_channel_cannot_tell_the_ends_apart():
    link = Link(AFDM(), "64qam", AWGNChannel(), Radios(WIDEBAND, WIDEBAND))
    receiver = FIRCascade(link.frame_format)
    receiver.calibrate(frames_of(link, 64, 30, seed=1))
    assert ber(receiver, frames_of(link, 50, 40)) == 0
