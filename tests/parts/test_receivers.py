"""What every receiver promises."""

from dataclasses import replace

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import afdm_torch as a
from afdm_torch.core.tensors import map_tensors
from tests.oracles import frames_of
from tests.parts.families import RECEIVERS

pytestmark = pytest.mark.filterwarnings("ignore:AFDM loses full diversity")
each = pytest.mark.parametrize("name", RECEIVERS)


class NoMixedDevices(TorchFunctionMode):
    """Meta tensors let some operations with CPU tensors through that a GPU would refuse."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        tensors = [x for x in tree_leaves((arguments, keywords)) if torch.is_tensor(x) and x.ndim]
        if function.__name__ != "to":
            assert len({tensor.device for tensor in tensors}) <= 1, function
        return function(*arguments, **keywords or {})


def prepared(name, waveform=a.AFDM):
    link = a.Link(waveform(4 if name == "ml" else 24), radios=a.Radios.random())
    receiver = RECEIVERS[name](link.frame_format)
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
        receiver(link(realisation, torch.tensor([0.0, 120, -50, 120]), hardware=True).observation)
        .isfinite()
        .all()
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


@each
def test_no_route_gives_more_than_a_call(name):
    link, receiver = prepared(name)
    observation = frames_of(link, 4, 10).observation
    llrs = receiver(observation.restricted_to(receiver.knows))
    routes = [
        receiver.forward,
        lambda seen: receiver.receive(seen).llrs,
        lambda seen: receiver.detect(seen).llrs,
    ]
    for route in routes:
        assert torch.equal(route(observation), llrs)


@each
def test_a_whole_frames_object_gets_a_sentence(name):
    link, receiver = prepared(name)
    with pytest.raises(a.InputError, match=r"such as frames\.observation; got a Frames"):
        receiver(frames_of(link, 1, 10))


@pytest.mark.parametrize("name", [name for name in RECEIVERS if name != "ml"])
def test_with_pilots_it_reports_its_channel_and_ignores_the_true_one(name):
    link = a.Link(a.AFDM(96), radios=a.Radios(), pilots=a.Pilots())
    drawn = link.draw(4, a.seeded_generator(0))
    observation = link(drawn, 30, hardware=True).observation
    true = a.Taps(drawn.paths.response(96, 2))
    receiver = RECEIVERS[name](link.frame_format)
    found = receiver.detect(observation)
    assert (found.channel.direct - true.direct).abs().square().mean() < 0.02
    assert torch.equal(receiver.forward(replace(observation, channel=true)), found.llrs)


def test_a_subclass_cannot_be_reached_around_the_restriction():
    seen = []

    class Mixin:
        def forward(self, observation):
            seen.append(observation.tx)
            return torch.zeros(2, 128)

    class Mixed(Mixin, a.Receiver):
        pass

    class Detecting(a.MMSE):
        def detect(self, observation):
            seen.append(observation.rx)
            return super().detect(observation)

    link = a.Link()
    observation, mixed = frames_of(link, 2, 10).observation, Mixed(link.frame_format)
    mixed.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0].tx))
    mixed.forward(observation), mixed(observation), Detecting(link.frame_format).detect(observation)
    assert seen == [None] * 4


def test_a_compiled_receiver_gives_the_same_counts(tmp_path):
    link = a.Link()
    receiver = RECEIVERS["compensated"](link.frame_format)
    both = {"plain": receiver, "compiled": torch.compile(receiver, backend="eager")}
    plain, compiled = a.evaluate(
        link, both, 10, stop=a.StopRule(max_frames=64), output_dir=tmp_path
    ).points
    assert (compiled.knows, compiled.bit_errors) == (plain.knows, plain.bit_errors)


def test_evaluation_leaves_every_module_in_its_mode():
    link = a.Link()
    receiver = RECEIVERS["compensated"](link.frame_format)
    receiver.network.eval()
    a.evaluate(link, {"mine": receiver}, 10, stop=a.StopRule(max_frames=8))
    assert (receiver.training, receiver.inner.training, receiver.network.training) == (
        True,
        True,
        False,
    )


def test_a_blind_receivers_channel_estimate_owes_nothing_to_the_true_imbalance():
    link = a.Link(a.AFDM(96), pilots=a.Pilots())
    observation, receiver = frames_of(link, 2, 20).observation, a.MMSE(link.frame_format)
    acquired = receiver.acquire_channel(observation)
    assert (acquired.tx, acquired.rx) == (None, None)
    assert torch.equal(acquired.channel.direct, receiver.detect(observation).channel.direct)
