from dataclasses import replace

import pytest
import torch

import afdm_torch as a
from afdm_torch.core.tensors import slice_frames
from afdm_torch.receivers.base import observation_for
from tests.oracles import augmented, ber, frames_of
from tests.parts.families import RECEIVERS, WAVEFORMS
from tests.solvers.test_antennas import blocks

ANY = {"mmse", "wl_mmse_rx", "wl_mmse", "cascade", "circularity", "vamp", "blind_em", "ep", "gated"}
ANY |= {"learned_blind", "learned_unfolded", "learned_vamp", "learned_front_end", "learned_robust"}
ANY |= {"front_end_em", "front_end_genie", "robust_em", "robust_genie"}


def link_of(tx, rx, *arguments, **settings):
    settings.setdefault("radios", a.Radios.random())
    return a.Link(*arguments, antennas=a.Antennas(tx, rx), **settings)


def dense_symbols(name, observation, waveform):
    """The unbiased estimate by the paper's formulas, on matrices with a block for each pair."""
    (frames, _, streams, _, size), tx, rx = (
        observation.channel.direct.shape,
        observation.tx,
        observation.rx,
    )
    samples, channel = observation.samples, blocks(observation.channel.direct)

    def undone(mixer, values):
        determinant = mixer.direct.abs().square() - mixer.image.abs().square()
        return (mixer.direct.conj() * values - mixer.image * values.conj()) / determinant

    samples = samples if name == "mmse" else undone(rx, samples)
    mu, upsilon = (one.expand(-1, -1, size).flatten(1)[:, None] for one in (tx.direct, tx.image))
    matrix = augmented(
        *((channel * mu, channel * upsilon) if name == "wl_mmse" else (channel, 0 * channel))
    )
    inverse = torch.linalg.inv(
        matrix.mH @ matrix + observation.noise_variance * torch.eye(2 * streams * size)
    )
    both = torch.cat([samples.flatten(1), samples.flatten(1).conj()], -1)[..., None]
    estimate = (inverse @ matrix.mH @ both)[:, : streams * size, 0].view(frames, streams, size)
    gains = (inverse @ matrix.mH @ matrix).diagonal(0, 1, 2).real[:, : streams * size]
    estimate = undone(tx, estimate) if name == "cascade" else estimate
    return estimate @ waveform.matrix(estimate.dtype).mT / gains.view_as(estimate).mean(-1, True)


@pytest.mark.parametrize("name", ["mmse", "wl_mmse_rx", "cascade", "wl_mmse"])
@pytest.mark.parametrize("counts", [(1, 2), (2, 3)])
def test_linear_receivers_and_their_gradients_equal_dense_float64(name, counts):
    link = link_of(*counts, a.AFDM(32)).double()
    observation = frames_of(link, 3, 12).observation
    inputs = [observation.samples, observation.channel.direct, observation.noise_variance]
    inputs = [one.clone().requires_grad_() for one in inputs]
    observation = replace(
        observation, samples=inputs[0], channel=a.AntennaTaps(inputs[1]), noise_variance=inputs[2]
    )
    found = RECEIVERS[name](link.frame_format).detect(observation).symbols
    expected = dense_symbols(name, observation, link.frame_format.waveform)
    torch.testing.assert_close(found, expected)
    upstream = torch.randn_like(found)
    torch.testing.assert_close(
        *(torch.autograd.grad(one, inputs, upstream) for one in (found, expected))
    )


def test_the_bers_of_dense_references_at_2x2():
    link = link_of(2, 2, radios=a.Radios.paper())
    frames = frames_of(link, 3000, 10)
    references = {
        a.Ideal: 4.38e-2,
        a.MMSE: 9.05e-2,
        a.Cascade: 6.10e-2,
        a.WidelyLinearMMSE: 5.04e-2,
    }
    for kind, expected in references.items():
        receiver = kind(link.frame_format)
        handed = replace(frames, observation=observation_for(receiver, frames))
        assert ber(receiver, handed) == pytest.approx(expected, rel=0.06)
    assert ber(a.VAMP(link.frame_format), frames_of(link, 1500, 15)) < 8e-4


@pytest.mark.parametrize("name", RECEIVERS)
@pytest.mark.parametrize("counts", [(1, 2), (2, 3)])
def test_a_receiver_serves_the_antennas_or_is_refused(name, counts):
    link = link_of(*counts, a.AFDM(32)).double()
    if name not in ANY:
        with pytest.raises(a.InputError, match="written for one antenna"):
            RECEIVERS[name](link.frame_format)
        return
    # As many frames as antennas, so that a mix-up of the axes would pass for a shape.
    receiver, frames = RECEIVERS[name](link.frame_format).double(), frames_of(link, counts[1], 25)
    detection = receiver.detect(frames.observation)
    assert name == "ep" or detection.symbols.shape == frames.symbols.shape
    assert ((detection.llrs > 0) != frames.bits).float().mean() < 0.08
    alone = receiver(slice_frames(frames.observation, 1, 1))
    torch.testing.assert_close(alone, detection.llrs[1:2], atol=1e-4, rtol=1e-4)
    if weights := [one for one in receiver.parameters() if one.requires_grad]:
        slopes = torch.autograd.grad(detection.llrs.tanh().sum(), weights, allow_unused=True)
        assert all(slope.isfinite().all() for slope in slopes if slope is not None)


@pytest.mark.parametrize("waveform", WAVEFORMS)
@pytest.mark.parametrize("pilots", [None, a.Pilots()], ids=["told", "pilots"])
def test_every_waveform_carries_two_streams(waveform, pilots):
    channel = a.DoublySelectiveChannel(max_delay=1, max_doppler=0.5)
    link = link_of(2, 3, WAVEFORMS[waveform](128), channel=channel, pilots=pilots)
    frames, frame_format = frames_of(link, 6, 22), link.frame_format
    assert ber(a.Cascade(frame_format), frames) < 0.01
    for kind in (a.VAMP, a.BlindEM):
        assert ber(kind(frame_format, 5), frames) < 0.004


@pytest.mark.parametrize("counts", [(1, 3), (2, 2), (2, 3)])
def test_blind_receivers_find_each_antennas_mixer_and_the_channel(counts):
    link = link_of(*counts, a.AFDM(256), pilots=a.Pilots())
    frames = link.sample(16, 30, a.seeded_generator(0), channel=True)
    detection = a.BlindEM(link.frame_format).detect(frames.observation)
    for found, true in (
        (detection.tx, frames.observation.tx),
        (detection.rx, frames.observation.rx),
    ):
        torch.testing.assert_close(found.mismatch()[0], true.mismatch()[0], atol=0.02, rtol=0)
    error = (detection.channel.direct - frames.channel.direct).abs().square().mean()
    assert error < 3e-3 * frames.channel.direct.abs().square().mean()


def test_the_shipped_weights_match_vamp_without_being_told():
    for counts, snr_db in (((1, 2), 6), ((2, 2), 10), ((2, 4), 4)):
        link = link_of(*counts)
        frames = frames_of(link, 256, snr_db)
        learned = ber(a.load_receiver("learned_unfolded", link), frames)
        assert 1e-3 < learned < 1.25 * ber(a.VAMP(link.frame_format), frames)


@pytest.mark.parametrize("pilots", [None, a.Pilots()], ids=["told", "pilots"])
def test_a_second_antenna_helps_the_front_end_and_its_suppressor(pilots):
    flaws = [a.RappAmplifier(5), a.CarrierOffset(0.05), a.DCOffset(-20), a.NoiseBurst()]
    rates = []
    for antennas in (1, 2):
        link = link_of(1, antennas, a.AFDM(128), "16qam", impairments=flaws, pilots=pilots)
        frames = frames_of(link, 12, 17)
        rates.append(ber(a.RobustEM(link.frame_format, 10), frames))
    assert rates[1] < rates[0] / 3
    assert rates[1] < ber(a.FrontEndEM(link.frame_format, 10), frames) / 3


def test_a_subclass_with_methods_of_its_own_must_declare_the_antennas():
    class Scaled(a.MMSE):
        def forward(self, observation):
            return 2 * super().forward(observation)

    class Declared(Scaled):
        most_antennas = (2, 2)

    class Renamed(a.MMSE):
        advantage = "none"

    frame_format = link_of(2, 2).frame_format
    with pytest.raises(a.InputError, match=r"Scaled is written for one antenna.*most_antennas"):
        Scaled(frame_format)
    with pytest.raises(a.InputError, match="written for 2×2 antennas, but the link has 2×3"):
        Declared(link_of(2, 3).frame_format)
    observation = frames_of(link_of(2, 2), 2, 10).observation
    torch.testing.assert_close(
        Declared(frame_format)(observation), 2 * Renamed(frame_format)(observation)
    )


def test_antennas_never_pass_for_a_batch():
    link = link_of(1, 2, a.AFDM(128), pilots=a.Pilots())
    observation = frames_of(link, 2, 10).observation
    single = a.VAMP(a.Link(a.AFDM(128), pilots=a.Pilots()).frame_format)
    with pytest.raises(a.InputError, match=r"built for one antenna at each end.*has 1×2"):
        single(observation)
    with pytest.raises(a.InputError, match="differ in the antennas"):
        a.evaluate(link, {"single": single}, 10)
    with pytest.raises(a.InputError, match=r"noise_variance: must have the shape \[2, 1, 1\]"):
        a.VAMP(link.frame_format)(replace(observation, noise_variance=torch.ones(2, 1)))


def test_an_observation_built_by_hand():
    link = link_of(2, 2)
    told, receiver = frames_of(link, 2, 10).observation, a.MMSE(link.frame_format)
    built = a.Observation(told.samples, 0.1, a.Taps(told.channel.direct), antennas=(2, 2))
    torch.testing.assert_close(receiver(built), receiver(told))
    with pytest.raises(a.InputError, match="antennas: must be given"):
        receiver(a.Observation(told.samples, 0.1, told.channel))
