"""What a receiver makes of an observation that was built by hand."""

from dataclasses import replace

import pytest
import torch

import afdm_torch as a
from afdm_torch.receivers import channel_estimation, guards
from tests.oracles import ber, frames_of
from tests.parts.families import RECEIVERS

LINK = a.Link(a.AFDM(32))
PILOTS = a.Link(a.AFDM(96), channel=a.DoublySelectiveChannel(max_doppler=0.2), pilots=a.Pilots())
pytestmark = pytest.mark.filterwarnings("ignore:AFDM loses full diversity")


def with_offset(observation):
    """The same frames, turned ahead of the Rx mixer by an offset that is stated."""
    frames, size = observation.samples.shape
    offset = torch.linspace(-5.3, 4.1, frames)[:, None]
    turn = torch.exp(-2j * torch.pi * offset * torch.arange(size) / size)
    samples = observation.rx(turn * observation.rx.undo(observation.samples))
    return replace(observation, samples=samples, known_offset=offset), turn


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda o: {"noise_variance": o.noise_variance[:, 0]}, r"shape \[32, 1\], got \[32\]"),
        (lambda o: {"noise_variance": o.noise_variance[..., None]}, "noise_variance: must have"),
        (lambda o: {"noise_variance": o.noise_variance + 0j}, "must be real"),
        (lambda o: {"noise_variance": None}, "noise_variance: is missing"),
        (lambda o: {"known_offset": torch.zeros(32)}, "known_offset: must have"),
        (lambda o: {"samples": o.samples.real}, "samples: must be complex"),
        (lambda o: {"samples": o.samples.numpy()}, "samples: must be an instance of Tensor"),
        (lambda o: {"channel": o.channel.direct}, "channel: must be an instance of Taps"),
        (lambda o: {"channel": a.Taps(o.channel.direct.mT)}, r"\[32, taps, 32\], got \[32, 32, 3"),
        (lambda o: {"channel": a.Taps(o.channel.direct[:5])}, "channel.direct: must have"),
        (lambda o: {"tx": a.IQImbalance(o.tx.direct, o.tx.image[:5])}, "tx.image: must have"),
        (lambda o: {"hardware": replace(o.hardware, dc=o.hardware.dc[:, 0])}, "hardware.dc: must"),
    ],
)
def test_a_shape_or_dtype_that_would_mislead_is_refused(change, message):
    observation = frames_of(LINK, 32, 15).observation
    with pytest.raises(a.InputError, match=message):
        a.Cascade(LINK.frame_format)(replace(observation, **change(observation)))


def test_taps_that_may_be_frames_draw_a_warning():
    observation = frames_of(LINK, 5, 15).observation
    mixer = a.IQImbalance(observation.tx.direct[:, 0], observation.tx.image[:, 0])
    with pytest.warns(UserWarning, match="is read as 5 taps that all frames share"):
        a.Cascade(LINK.frame_format)(replace(observation, tx=mixer))


@pytest.mark.parametrize("name", ["cascade", "vamp", "learned_unfolded", "front_end_em"])
def test_forms_with_one_meaning_are_taken(name):
    observation, receiver = frames_of(LINK, 4, 10).observation, RECEIVERS[name](LINK.frame_format)
    shared = a.IQImbalance(observation.tx.direct[0].cdouble(), observation.tx.image[0].cdouble())
    for noise in (0.1, torch.tensor(0.1), torch.tensor([0.1], dtype=torch.float64)):
        llrs = receiver(replace(observation, noise_variance=noise, tx=shared))
        torch.testing.assert_close(llrs, receiver(observation), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("name", [name for name in RECEIVERS if name != "ml"])
def test_a_known_offset_goes_into_a_told_channel_once(name):
    turning, turn = with_offset(frames_of(LINK, 4, 15).observation)
    taps = a.Taps(turning.channel.direct * turn[:, None])
    receiver = RECEIVERS[name](LINK.frame_format)
    expected = receiver(replace(turning, channel=taps, known_offset=None))
    torch.testing.assert_close(receiver(turning), expected, atol=0.02, rtol=0.02)


@pytest.mark.parametrize("kind", [a.FIRCascade, a.FrontEndEM])
def test_calibration_follows_a_known_offset(kind):
    frames = frames_of(LINK, 32, 30)
    frames = replace(frames, observation=with_offset(frames.observation)[0])
    receiver = kind(LINK.frame_format)
    receiver.calibrate(frames)
    alpha, _ = receiver.detect(frames.observation).tx.mismatch()
    assert alpha.mean().item() == pytest.approx(10**0.1 - 1, abs=0.01)
    assert ber(receiver, frames) < 0.005


@pytest.mark.parametrize("name", [name for name in RECEIVERS if name not in ("ml", "turbo")])
def test_our_receivers_pass_the_offset_along_themselves(name, monkeypatch):
    turning, _ = with_offset(frames_of(PILOTS, 2, 25).observation)
    receiver = RECEIVERS[name](PILOTS.frame_format)
    expected = receiver(turning)
    for module in (guards, channel_estimation):
        monkeypatch.setattr(module, "offset_of", lambda samples, stated: stated)
    assert torch.equal(receiver(turning), expected)


def test_a_fit_channel_without_the_offset_among_its_arguments_still_follows_it():
    class Own(a.VAMP):
        def fit_channel(self, samples, symbols, noise, tx):
            return super().fit_channel(samples, symbols, noise, tx)

    turning, _ = with_offset(frames_of(PILOTS, 2, 25).observation)
    assert torch.equal(Own(PILOTS.frame_format)(turning), a.VAMP(PILOTS.frame_format)(turning))


def test_a_channel_that_an_outer_receiver_fitted_is_not_turned_again():
    class Outer(a.Receiver):
        knows = a.Knows.EVERYTHING

        def forward(self, observation):
            every_symbol = a.FrameFormat(self.frame_format.waveform, a.Constellation())
            llrs = a.WidelyLinearMMSE(every_symbol)(observation).unflatten(-1, (-1, 2))
            return self.frame_format.data(llrs.mT).mT.flatten(-2)

    frames = frames_of(PILOTS, 4, 30)
    frames = replace(frames, observation=with_offset(frames.observation)[0])
    assert ber(Outer(PILOTS.frame_format), frames) < 0.05


def test_a_blind_receiver_assumes_no_mixers_whatever_it_is_shown():
    observation = frames_of(LINK, 2, 15).observation
    assert a.MMSE(LINK.frame_format).assumed_radios(observation) == (None, None)
