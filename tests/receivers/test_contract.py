"""What every receiver promises."""

from dataclasses import replace

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import afdm_torch as a
from afdm_torch.tensors import map_tensors
from tests.oracles import frames_of

pytestmark = pytest.mark.filterwarnings("ignore:AFDM loses full diversity")
BUILDERS = {
    "mmse": a.MMSE,
    "wl_mmse_rx": a.RxWidelyLinearMMSE,
    "wl_mmse": a.WidelyLinearMMSE,
    "cascade": a.Cascade,
    "cascade_mrc": lambda frames: a.Cascade(frames, a.MRCDetector(3)),
    "cascade_ep": lambda frames: a.Cascade(frames, a.EPDetector(2)),
    "circularity": a.CircularityCompensator,
    "ep": lambda frames: a.EP(frames, 2),
    "vamp": lambda frames: a.VAMP(frames, 2),
    "ml": a.ML,
    "blind_em": lambda frames: a.BlindEM(frames, 2),
    "learned_cascade": lambda frames: a.LearnedCascade(frames, memory=1),
    "learned_blind": lambda frames: a.LearnedBlind(frames, 2),
    "learned_unfolded": lambda frames: a.LearnedUnfolded(frames, 2),
    "learned_resnet": lambda frames: a.LearnedResNet(frames, 1),
}
each = pytest.mark.parametrize("name", BUILDERS)


class NoMixedDevices(TorchFunctionMode):
    """Meta tensors let some operations with CPU tensors through that a GPU would refuse."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        tensors = [x for x in tree_leaves((arguments, keywords)) if torch.is_tensor(x) and x.ndim]
        if function.__name__ != "to":
            assert len({tensor.device for tensor in tensors}) <= 1, function
        return function(*arguments, **keywords or {})


def prepared(name, waveform=a.AFDM):
    link = a.Link(waveform(4 if name == "ml" else 24), radios=a.Radios.random())
    receiver = BUILDERS[name](link.frame_format)
    for weights in receiver.parameters():
        torch.nn.init.normal_(weights, std=0.05)
    return link, receiver


@each
def test_batch_dimensions_are_free(name):
    link, receiver = prepared(name)
    observation = frames_of(link, 6, 10).observation
    llrs = receiver(observation)
    nested = receiver(map_tensors(lambda part: part.unflatten(0, (2, 3)), observation))
    torch.testing.assert_close(nested.flatten(0, 1), llrs, atol=1e-3, rtol=1e-3)
    alone = receiver(map_tensors(lambda part: part[4], observation))
    torch.testing.assert_close(alone, llrs[4], atol=1e-3, rtol=1e-3)


@each
def test_both_precisions_agree(name):
    link, receiver = prepared(name)
    single = receiver(frames_of(link, 4, 10).observation)
    double = receiver.double()(frames_of(link.double(), 4, 10).observation)
    assert (single.dtype, double.dtype) == (torch.float32, torch.float64)
    torch.testing.assert_close(single.double(), double, atol=5e-3, rtol=5e-3)


@each
def test_only_declared_knowledge_matters(name):
    link, receiver = prepared(name)
    observation, other = (frames_of(link, 4, 10, seed).observation for seed in (0, 1))
    for flag, field in ((a.Knows.TX_IMBALANCE, "tx"), (a.Knows.RX_IMBALANCE, "rx")):
        misled = replace(observation, **{field: getattr(other, field)})
        assert torch.equal(receiver(misled), receiver(observation)) == (flag not in receiver.knows)
    with pytest.raises(a.InputError, match="needs the field 'channel'"):
        receiver(replace(observation, channel=None))


@each
@pytest.mark.parametrize("waveform", [a.AFDM, a.OFDM])
def test_llrs_stay_finite_on_a_dead_channel_and_at_extreme_snr(name, waveform):
    link, receiver = prepared(name, waveform)
    realisation = link.draw(4, a.seeded_generator(0))
    gains = realisation.paths.gains * torch.tensor([[0], [0], [1], [1]])
    realisation = replace(realisation, paths=replace(realisation.paths, gains=gains))
    assert (
        receiver(link(realisation, torch.tensor([0.0, 120, -50, 120])).observation).isfinite().all()
    )


@each
@pytest.mark.parametrize("waveform", [a.AFDM, a.OFDM])
def test_nothing_is_left_on_the_cpu_when_the_link_moves(name, waveform):
    link, receiver = prepared(name, waveform)
    frames = frames_of(link.to("meta"), 3, 10)
    receiver.to("meta")
    with NoMixedDevices():
        llrs = receiver(frames.observation)
    assert (llrs.device.type, llrs.shape) == ("meta", frames.bits.shape)
    if llrs.requires_grad:
        llrs.sum().backward()
        assert all(weights.grad.is_meta for weights in receiver.parameters())


def test_a_blind_receiver_is_handed_nothing_more():
    class Nosy(a.Receiver):
        knows = a.Knows.NOTHING

        def forward(self, observation):
            assert (observation.channel, observation.tx, observation.rx) == (None, None, None)
            return torch.zeros(len(observation.samples), self.frame_format.bits_per_frame)

    link = a.Link()
    receiver = Nosy(link.frame_format)
    point = a.evaluate(link, {"nosy": receiver}, 10, stop=a.StopRule(max_frames=64)).points[0]
    assert (point.knows, point.bmi) == ("nothing", pytest.approx(0, abs=1e-5))
    assert not any(
        isinstance(part, a.Radios | a.Link) for m in receiver.modules() for part in vars(m).values()
    )
    with pytest.raises(a.InputError, match="frame_format"):
        Nosy(link)
