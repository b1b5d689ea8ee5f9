"""The link and the receivers give the same with kernels as in plain torch."""

import pytest
import torch

import afdm_torch as a
from afdm_torch.core.tensors import tensors_in
from afdm_torch.kernels.fusion import decorator
from afdm_torch.kernels.fusion.decorator import plain_torch
from afdm_torch.training import BitwiseCrossEntropy
from tests.oracles import frames_of

pytestmark = pytest.mark.filterwarnings("ignore:.*training range", "ignore:AFDM loses")
FILTERED = a.Mixer(0.5, 2, i_filter=[1, 0.1], q_filter=[1, -0.05])
CHEAP = [a.RappAmplifier(5), a.CarrierOffset(), a.PhaseNoise(), a.DCOffset(-25)]
CASES = {
    "paper": (a.Link, "learned_unfolded"),
    "pilots": (lambda: a.Link(a.AFDM(256), pilots=a.Pilots()), "learned_unfolded"),
    "tdl": (lambda: a.Link(a.AFDM(40), "8psk", a.TDLChannel(model="D")), a.Cascade),
    "ofdm": (lambda: a.Link(a.OFDM(64), "16qam", radios=a.Radios.random()), a.BlindEM),
    "turning prefix": (
        lambda: a.Link(a.AFDM(50, c1=0.07), "bpsk", radios=a.Radios(FILTERED, FILTERED)),
        a.VAMP,
    ),
    "cheap": (lambda: a.Link(a.AFDM(256), "16qam", impairments=CHEAP), "learned_front_end"),
}


def built(case):
    make_link, kind = CASES[case]
    link = make_link()
    return link, a.load_receiver(kind, link) if isinstance(kind, str) else kind(link.frame_format)


def relative_errors(ours, theirs):
    return (ours - theirs).norm(dim=-1) / theirs.norm(dim=-1)


@pytest.mark.parametrize("case", CASES)
@torch.no_grad()
def test_frames_and_llrs(case):
    link, receiver = built(case)
    frames = frames_of(link, 16, 22)
    llrs = receiver(frames.observation)
    with plain_torch():
        torch.testing.assert_close(tensors_in(frames), tensors_in(frames_of(link, 16, 22)))
        expected = receiver(frames.observation)
    assert not torch.equal(llrs, expected)
    # An iterative receiver may blow rounding up in a frame that it loses.
    assert relative_errors(llrs, expected).quantile(0.85) < 1e-3


@pytest.mark.parametrize("case", ["paper", "cheap"])
def test_gradients_of_the_weights_and_of_the_samples(case):
    link, receiver = built(case)
    receiver.train().requires_grad_().iterations = 3
    frames = frames_of(link, 16, 12 if case == "paper" else 24)
    samples = frames.observation.samples.requires_grad_()

    def gradients():
        torch.manual_seed(0)
        loss = BitwiseCrossEntropy()(receiver.detect(frames.observation), frames)
        found = torch.autograd.grad(loss, [samples, *receiver.parameters()], materialize_grads=True)
        return found[0].flatten(), torch.cat([one.flatten() for one in found[1:]])

    ours = gradients()
    with plain_torch():
        assert max(map(relative_errors, ours, gradients())) < 2e-3


@pytest.mark.parametrize("case", ["paper", "pilots", "cheap"])
@torch.no_grad()
def test_no_formula_on_whole_frames_falls_back(case, monkeypatch):
    fused, trace = {}, decorator._traced

    def noted(call, kinds):
        function, found = call[0], trace(call, kinds)
        if any(size >= 64 for _, sizes, _ in kinds for size in sizes):
            fused[function.__name__] = fused.get(function.__name__, True) and found is not None
        return found

    link, receiver = built(case)
    observation = frames_of(link, 16, 22).observation
    receivers = receiver, a.Cascade(link.frame_format)
    for one in receivers:  # A first call builds tables, in double precision.
        one(observation)
    monkeypatch.setattr(decorator, "_traced", noted)
    decorator._for_batch.cache_clear()
    for one in receivers:
        one(observation)
    assert len(fused) > 10
    assert [name for name, is_fused in fused.items() if not is_fused] == []
