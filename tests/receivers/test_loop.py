"""The one loop: every part works in every preset, and nothing hides in it."""

import inspect
import re
from dataclasses import replace
from functools import partial

import pytest
import torch
from torch import nn

import afdm_torch as a
from afdm_torch.core.tensors import slice_frames
from afdm_torch.training import BitwiseCrossEntropy
from tests.oracles import ber, frames_of
from tests.parts.families import Doubting, Gate, Pacer, TapGate

pytestmark = pytest.mark.filterwarnings("ignore:.*(training range|full diversity)")
PRESETS = [
    a.VAMP,
    a.LearnedVAMP,
    a.BlindEM,
    a.LearnedUnfolded,
    a.LearnedBlind,
    a.FrontEndEM,
    a.FrontEndGenie,
    a.LearnedFrontEnd,
    a.RobustEM,
    a.RobustGenie,
    a.LearnedRobust,
]
HARDWARE_MODELS = [a.VAMP, a.BlindEM, a.FrontEndEM]
LINEAR = [a.MMSE, a.WidelyLinearMMSE, a.Cascade, a.CircularityCompensator, a.LearnedCascade, a.EP]
OWN = {"estimator": TapGate, "denoiser": Doubting, "steering": Pacer, "suppressor": Gate}
FILTERED = a.Mixer(1, 3, i_filter=[1, 0.15], q_filter=[1, -0.12, 0.05])


def with_pilots(rx=1, **settings):
    return a.Link(a.AFDM(96), pilots=a.Pilots(), antennas=a.Antennas(1, rx), **settings)


def own_parts():
    return {key: kind() for key, kind in OWN.items()}


def moved(module):
    for weights in module.parameters():
        weights.data += 0.05 * torch.randn_like(weights)
    return module


@pytest.mark.parametrize("rx", [1, 2])
@pytest.mark.parametrize("kind", PRESETS)
@torch.no_grad()
def test_untrained_parts_leave_a_preset_as_it_is(kind, rx):
    link = with_pilots(rx)
    observation, plain = frames_of(link, 3, 12).observation, kind(link.frame_format, 3).eval()
    examples = {"estimator": TapGate(), "denoiser": Doubting(), "steering": Pacer()}
    bases = {"estimator": a.Estimator(), "denoiser": a.Denoiser(), "steering": a.Steering()}
    for parts in (examples, bases):
        fitted = kind(link.frame_format, 3, **parts).eval()
        fitted.load_state_dict(plain.state_dict(), strict=False)
        torch.testing.assert_close(fitted(observation), plain(observation), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("kind", PRESETS)
def test_every_part_trains_saves_and_reloads_in_every_preset(kind, tmp_path):
    link, parts = with_pilots(), own_parts()
    receiver = kind(link.frame_format, 3, **{key: moved(one) for key, one in parts.items()})
    frames = frames_of(link, 4, 8)
    BitwiseCrossEntropy()(receiver.train().detect(frames.observation), frames).backward()
    for key, part in parts.items():
        assert all(one.grad.isfinite().all() and one.grad.any() for one in part.parameters()), key
    path = a.save_receiver(receiver.eval(), link, tmp_path / "a.ckpt")
    loaded = a.load_receiver(path, link, {part.__name__: part for part in OWN.values()})
    assert torch.equal(loaded(frames.observation), receiver(frames.observation))


@pytest.mark.parametrize("kind", [*LINEAR, a.LearnedOAMP])
def test_a_receiver_with_its_own_loop_takes_an_estimator(kind):
    link, estimator = with_pilots(), TapGate()
    observation = frames_of(link, 3, 12).observation
    receiver = kind(link.frame_format, estimator=estimator)
    llrs = receiver(observation)
    torch.testing.assert_close(llrs, kind(link.frame_format)(observation))
    llrs.square().sum().backward()
    assert estimator.network[-1].weight.grad.any()


def test_shipped_weights_take_added_parts_and_give_up_replaced_ones():
    link, parts = with_pilots(), own_parts()
    before = parts["suppressor"].network[0].weight.clone()
    loaded = a.load_receiver("learned_robust", link, **parts)
    assert torch.equal(loaded.suppressor.network[0].weight, before)
    assert torch.equal(loaded.write.weight, a.load_receiver("learned_robust", link).write.weight)
    assert ber(loaded, frames_of(link, 4, 25)) < 0.01


class Tally(a.Denoiser):
    """Its state is each frame's first estimate, in a dict of lists, and the calls so far."""

    def __init__(self):
        super().__init__()
        self.batches = []

    def forward(self, beliefs, state):
        signs = beliefs.estimate.mean.real.sign()
        state = state or {"signs": [signs], "calls": 0}
        assert state["calls"] == beliefs.iteration
        assert (state["signs"][0] * signs).mean(-1).min() > 0.5
        self.batches.append(len(signs))
        return a.Denoised(beliefs.posterior), state | {"calls": state["calls"] + 1}


@pytest.mark.parametrize("kind", HARDWARE_MODELS)
@pytest.mark.parametrize("turbo", [False, True])
@torch.no_grad()
def test_frames_stop_one_by_one_and_take_their_state_along(kind, turbo):
    link, tally = a.Link(code=a.LDPC(0.8), antennas=a.Antennas(1, 2)).double(), Tally()
    observation = frames_of(link, 12, 6).observation
    parts = {"denoiser": tally, "steering": moved(Pacer()), "suppressor": Gate()}
    receiver = kind(link.frame_format, 12, turbo=turbo, stop=True, **parts).double().eval()
    together = receiver(observation)
    assert tally.batches[0] == 12 > tally.batches[-1]
    alone = torch.cat([receiver(slice_frames(observation, at, 1)) for at in range(12)])
    torch.testing.assert_close(together, alone)


@pytest.mark.parametrize("kind", HARDWARE_MODELS)
def test_the_decoder_stops_a_frame_unless_stopping_is_off(kind):
    link = a.Link(code=a.LDPC())
    for stop, calls in ((None, 1), (False, 4)):
        receiver = kind(link.frame_format, 4, turbo=True, denoiser=Tally(), stop=stop)
        receiver(frames_of(link, 2, 30).observation)
        assert (len(receiver.denoiser.batches), receiver.has_fixed_depth) == (calls, stop is False)


@pytest.mark.parametrize("kind", HARDWARE_MODELS)
def test_a_denoisers_llrs_are_the_receivers(kind):
    class Inverting(a.Denoiser):
        def forward(self, beliefs, state):
            return a.Denoised(beliefs.posterior, -beliefs.frame_format.llrs(beliefs.estimate)), None

    link = a.Link(antennas=a.Antennas(1, 2))
    assert ber(kind(link.frame_format, denoiser=Inverting()), frames_of(link, 2, 30)) == 1


def test_a_hardware_model_of_ones_own_learns_inside_the_loop():
    class Image(a.HardwareModel):
        knows = a.Knows.CHANNEL | a.Knows.TX_IMBALANCE

        def __init__(self):
            super().__init__()
            self.alpha = nn.Parameter(torch.zeros(()))

        def undo(self, state):
            received = state.observation.samples
            return replace(state, samples=received - self.alpha * received.conj())

    link = a.Link()
    receiver, frames = a.IterativeReceiver(link.frame_format, Image()), frames_of(link, 32, 20)
    assert receiver.knowledge() == "channel, Tx IQI"
    BitwiseCrossEntropy()(receiver.detect(frames.observation), frames).backward()
    assert receiver.hardware_model.alpha.grad < 0
    unaware, receiver.hardware_model.alpha.data = ber(receiver, frames), torch.tensor(0.259)
    assert ber(receiver, frames) < unaware / 3


@pytest.mark.parametrize(
    ("key", "base", "answer", "message"),
    [
        ("denoiser", a.Denoiser, lambda seen: seen.posterior, "a pair: Denoised, state"),
        (
            "denoiser",
            a.Denoiser,
            lambda seen: (a.Denoised(a.Gaussian(seen.estimate.mean[:, 0], 1.0)), None),
            r"mean: must have the shape \[2, 1, 96\], got \[2, 96\]",
        ),
        (
            "estimator",
            a.Estimator,
            lambda seen: (a.ChannelEstimate(a.Taps(seen.samples), seen.noise, seen.samples), None),
            "taps: must be an instance of AntennaTaps",
        ),
        (
            "steering",
            a.Steering,
            lambda _, proposal: (replace(proposal, damping=torch.zeros(2, 1)), None),
            r"damping: must have the shape \[2, 1, 1\]",
        ),
    ],
)
def test_a_wrong_answer_is_refused(key, base, answer, message):
    link, part = with_pilots(), type("Mine", (base,), {"forward": lambda _, *x: answer(*x[:-1])})
    with pytest.raises(a.InputError, match=f"Mine.*{message}"):
        a.VAMP(link.frame_format, **{key: part()})(frames_of(link, 2, 10).observation)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"estimator": a.Estimator()}, "estimator: needs a link with pilots"),
        ({"denoiser": nn.Identity()}, "denoiser: must be an instance of Denoiser"),
        ({"stop": "yes"}, "stop: must be an instance of Stopping"),
        ({"offsets": {"decoder": {"dumping": 1}}}, "offsets.decoder: .*did you mean damping"),
        ({"offsets": {"damping": 1}}, "offsets: must be tables by condition"),
    ],
)
def test_a_wrong_part_is_refused(arguments, message):
    with pytest.raises(a.InputError, match=message):
        a.FrontEndEM(a.Link().frame_format, **arguments)


@pytest.mark.parametrize("kind", [*PRESETS, a.Cascade])
@pytest.mark.parametrize("rx", [1, 2])
def test_the_released_ways_to_replace_the_channel_fit_are_followed(kind, rx):
    def negated(estimate):
        return estimate._replace(taps=replace(estimate.taps, direct=-estimate.taps.direct))

    class Overriding(kind):
        most_antennas = (1, 2)

        def fit_channel(self, samples, symbols, noise, tx):
            assert samples.shape == frames.observation.samples.shape
            return negated(super().fit_channel(samples, None, noise, tx))

    class Assigned(nn.Module):
        def forward(self, samples, symbols, *others):
            return negated(a.ChannelEstimator(link.frame_format)(samples, None, *others))

    link, depth = with_pilots(rx, radios=a.Radios()), [2] * (kind is not a.Cascade)
    frames, assigned = frames_of(link, 2, 30), kind(link.frame_format, *depth).eval()
    assigned.estimator_for_pilots = Assigned()
    # With the channel's sign turned, every bit comes out inverted.
    assert ber(Overriding(link.frame_format, *depth).eval(), frames) > 0.8
    assert ber(assigned, frames) > 0.8


def test_the_released_hooks_keep_their_shapes_and_their_effect():
    class Still(a.BlindEM):
        def first_guess(self, observation, channel_power):
            assert (observation.samples.shape, channel_power.shape) == ((3, 64), (3, 1))
            return a.Guess(torch.full((3, 4), 0.01), observation.noise_variance)

        def update(self, iteration, evidence):
            assert (evidence.fit.shape, evidence.channel.direct.ndim) == ((3, 5, 5), 3)
            return a.Update(evidence.guess, 0.5)

    class Frozen(a.FrontEndEM):
        def update(self, iteration, state, seen):
            assert (state.values.shape, seen.samples.shape) == ((3, self.count), (3, 64))
            found, residual = super().update(iteration, state, seen)
            return replace(found, values=0 * found.values), residual

    link = a.Link()
    observation = frames_of(link, 3, 20).observation
    alpha, _ = Still(link.frame_format).detect(observation).tx.mismatch()
    torch.testing.assert_close(alpha, torch.full((3, 1), 0.01))
    assert not Frozen(link.frame_format, 2).detect(observation).tx.image.any()


def test_a_subclass_keeps_attributes_that_are_named_like_the_parts():
    class Mine(a.VAMP):
        def __init__(self, frame_format):
            super().__init__(frame_format)
            self.estimator, self.denoiser = a.ChannelEstimator(frame_format), nn.Linear(1, 1)

    link = with_pilots()
    seen = frames_of(link, 2, 12).observation
    assert torch.equal(Mine(link.frame_format)(seen), a.VAMP(link.frame_format)(seen))


@pytest.mark.parametrize("kind", [a.VAMP, a.LearnedUnfolded, a.FrontEndEM, a.Cascade])
def test_a_subclass_loses_its_antennas_only_by_replacing_a_hook(kind):
    frame_format = a.Link(antennas=a.Antennas(1, 2)).frame_format
    harmless = {"extra_repr": lambda self: "mine", "helper": lambda self: 1}
    assert "mine" in repr(type("Described", (kind,), harmless)(frame_format))
    with pytest.raises(a.InputError, match="sets most_antennas"):
        type("Hooked", (kind,), {"receive": lambda self, observation: None})(frame_format)


@pytest.mark.parametrize("kind", PRESETS)
@torch.no_grad()
def test_training_mode_changes_no_llr_but_by_a_stated_argument(kind):
    link, aids = a.Link(modulation="16qam"), {"trained_layers": 20, "noise_error_db": 0}
    aids = aids if issubclass(kind, a.LearnedFrontEnd) else {}
    receiver = kind(link.frame_format, 20, stop=False, **aids)
    observation = frames_of(link, 2, 15).observation
    torch.testing.assert_close(receiver.train()(observation), receiver.eval()(observation))


def test_a_checkpoint_holds_the_offsets_that_were_in_force(tmp_path):
    link = a.Link()
    receiver = a.LearnedRobust(link.frame_format, 2, 4, offsets={"antennas": {"step": -1}}).eval()
    path = a.save_receiver(receiver, link, tmp_path / "a.ckpt")
    stored = torch.load(path)["afdm_torch"]["arguments"]["offsets"]
    assert stored == receiver.offsets
    assert stored.keys() == {"antennas", "unsure"}
    seen, without = frames_of(link, 2, 10).observation, {"unsure": {}}
    assert not torch.allclose(receiver(seen), a.load_receiver(path, link, offsets=without)(seen))


def test_with_known_imbalance_the_unfolded_receiver_keeps_the_mixers_filters():
    link = a.Link(modulation="16qam", radios=a.Radios(FILTERED, FILTERED))
    frames, untrained = frames_of(link, 8, 30), a.LearnedUnfolded(link.frame_format, told=True)
    expected = a.VAMP(link.frame_format, restarts=0)(frames.observation)
    torch.testing.assert_close(untrained(frames.observation), expected, rtol=2e-3, atol=0.05)


GRADIENT_LINKS = {
    "paper": a.Link,
    "pilots": partial(with_pilots, 2, code=a.LDPC()),
    "ofdm": partial(a.Link, a.OFDM(16), "16qam", a.AWGNChannel(), a.Radios(FILTERED, FILTERED)),
    "mimo": partial(a.Link, a.AFDM(32), "bpsk", antennas=a.Antennas(2, 2)),
}


@pytest.mark.parametrize("link", GRADIENT_LINKS)
@pytest.mark.parametrize(
    "kind", [*PRESETS, *LINEAR, a.LearnedOAMP, a.LearnedResNet, a.LearnedTransformer]
)
def test_gradients_are_finite_from_hopeless_to_noiseless_frames(kind, link):
    link = GRADIENT_LINKS[link]()
    frames = frames_of(link, 6, torch.tensor([-20.0, 5, 15, 30, 60, 120]))
    depth = {"iterations": 4, "layers": 4, "turbo": link.code is not None}
    depth = {key: one for key, one in depth.items() if key in inspect.signature(kind).parameters}
    try:
        receiver = kind(link.frame_format, **depth).train()
    except a.InputError as error:
        pytest.skip(str(error))
    samples = frames.observation.samples.requires_grad_()
    BitwiseCrossEntropy()(receiver.detect(frames.observation), frames).backward()
    weights = [one.grad for one in receiver.parameters() if one.grad is not None]
    assert samples.grad.any()
    assert all(gradient.isfinite().all() for gradient in (samples.grad, *weights))


def test_the_types_of_every_hook_are_exported():
    owners = [*PRESETS, a.Estimator, a.Denoiser, a.Steering, a.Stopping, a.HardwareModel]
    owners += [a.Suppressor, a.Detector, a.Device, a.Piece, a.Code, a.Waveform, a.ChannelModel]
    named = {
        name
        for owner in owners
        for key, method in inspect.getmembers(owner, inspect.isfunction)
        if not key.startswith("_") and method.__module__.startswith("afdm_torch")
        for name in re.findall(r"\b[A-Z]\w+", " ".join(method.__annotations__.values()))
    }
    assert "Evidence" in named
    assert named - {*a.__all__} == {"Tensor", "Any", "None", "Generator", "Self", "Counts"}
