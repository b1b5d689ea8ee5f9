import ast
import inspect

import pytest
import torch

import afdm_torch as a
from tests.oracles import ber, frames_of


@pytest.mark.parametrize("model", [a.LearnedOAMP, a.LearnedTransformer])
def test_they_import_public_names_alone(model):
    nodes = ast.walk(ast.parse(inspect.getsource(inspect.getmodule(model))))
    ours = [x for x in nodes if isinstance(x, ast.ImportFrom) and x.module.startswith("afdm_")]
    assert {alias.name for node in ours for alias in node.names} <= set(a.__all__)


@pytest.mark.parametrize(("modulation", "snr_db"), [("qpsk", 15), ("16qam", 22)])
@pytest.mark.parametrize("name", ["learned_oamp", "learned_transformer"])
def test_the_shipped_weights_beat_the_cascade(name, modulation, snr_db):
    link = a.Link(modulation=modulation)
    frames = frames_of(link, 300, snr_db)
    assert ber(a.load_receiver(name, link), frames) < ber(a.Cascade(link.frame_format), frames) / 2


def test_the_weights_for_64qam_beat_the_cascade():
    link = a.Link(modulation="64qam")
    frames, receiver = frames_of(link, 500, 29), a.load_receiver("learned_unfolded", link)
    assert ber(receiver, frames) < ber(a.Cascade(link.frame_format), frames)


def test_an_untrained_transformer_is_the_best_linear_receiver():
    link = a.Link().double()
    observation = frames_of(link, 2, 15).observation
    ours, linear = (x(link.frame_format) for x in (a.LearnedTransformer, a.WidelyLinearMMSE))
    torch.testing.assert_close(ours(observation), linear(observation))


def test_a_layer_of_oamp_net_follows_its_dense_equations():
    link = a.Link(a.AFDM(32), radios=a.Radios()).double()
    observation, receiver = frames_of(link, 1, 10).observation, a.LearnedOAMP(link.frame_format, 1)
    receiver.weights.data[0, :2] = torch.tensor([0.75, 0.5])
    matrix = a.effective_channel(observation, link.frame_format.waveform)[0]
    y, eye = link.frame_format.waveform.demodulate(observation.samples)[0], torch.eye(32)
    v = (y.norm() ** 2 - 32 * 0.1) / matrix.norm() ** 2
    lmmse = v * matrix.mH @ torch.linalg.inv(v * matrix @ matrix.mH + 0.1 * eye.double())
    w = 32 / (lmmse @ matrix).trace() * lmmse
    tau = ((eye - 0.5 * w @ matrix).norm() ** 2 * v + 0.25 * 0.1 * w.norm() ** 2) / 32
    expected = link.frame_format.llrs(a.Gaussian(0.75 * w @ y, tau[None]))
    torch.testing.assert_close(receiver(observation)[0], expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("antennas", [(1, 1), (2, 3)])
@pytest.mark.parametrize("waveform", [a.AFDM(31, c1=0.1), a.OTFS(32)])
@pytest.mark.filterwarnings("ignore:.*full diversity")
def test_the_effective_channel_maps_what_was_sent_to_what_arrives(waveform, antennas):
    link = a.Link(waveform, radios=a.Radios(), antennas=a.Antennas(*antennas)).double()
    frames, waveform = frames_of(link, 2, 120), link.frame_format.waveform
    matrix = a.effective_channel(frames.observation, waveform)
    arrived = waveform.demodulate(frames.observation.samples).flatten(1)[..., None]
    torch.testing.assert_close(
        matrix @ frames.symbols.flatten(1)[..., None], arrived, atol=1e-5, rtol=0
    )
