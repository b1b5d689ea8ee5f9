from dataclasses import replace

import pytest
import torch

from afdm_torch import (
    AFDM,
    MMSE,
    OFDM,
    VAMP,
    InputError,
    LearnedBlind,
    LearnedCascade,
    LearnedUnfolded,
    Link,
    Pilots,
    Radios,
    WidelyLinearMMSE,
)
from afdm_torch.receivers.iterative.joint import mixers
from tests.oracles import frames_of


@pytest.mark.parametrize(
    "link", [Link(radios=Radios.random()), Link(OFDM(32), "16qam"), Link(AFDM(96), pilots=Pilots())]
)
def test_untrained_and_told_the_truth_the_unfolded_receiver_equals_vamp(link):
    observation = frames_of(link.double(), 8, 14).observation
    unfolded = LearnedUnfolded(link.frame_format, told=True)
    torch.testing.assert_close(
        unfolded(observation), VAMP(link.frame_format)(observation), atol=1e-6, rtol=1e-6
    )


@pytest.mark.parametrize("memory", [0, 2])
def test_the_untrained_cascade_equals_mmse(memory):
    link = Link()
    observation = frames_of(link, 8, 14).observation
    torch.testing.assert_close(
        LearnedCascade(link.frame_format, memory)(observation), MMSE(link.frame_format)(observation)
    )


def test_learned_blind_detects_linearly():
    link = Link(radios=Radios()).double()
    observation = frames_of(link, 8, 14).observation
    receiver, seen = LearnedBlind(link.frame_format), []
    update = receiver.update
    receiver.update = lambda layer, evidence: (
        seen.append(evidence.guess),
        update(layer, evidence),
    )[1]
    symbols = receiver.detect(observation).symbols
    tx, rx = mixers(seen[-1].mismatch)
    told = replace(observation, tx=tx, rx=rx, noise_variance=seen[-1].noise)
    torch.testing.assert_close(symbols, WidelyLinearMMSE(link.frame_format).detect(told).symbols)


def test_gradcheck_through_the_unfolded_layers():
    link = Link(AFDM(20)).double()
    observation, receiver = (
        frames_of(link, 2, 10).observation,
        LearnedUnfolded(link.frame_format, 2, 4).double(),
    )
    weights = {name: 0.1 * torch.randn_like(value) for name, value in receiver.named_parameters()}

    def llrs(*values):
        return torch.func.functional_call(
            receiver, dict(zip(weights, values, strict=True)), observation
        )

    assert torch.autograd.gradcheck(
        llrs, [value.requires_grad_() for value in weights.values()], fast_mode=True
    )


def test_an_oversized_network_is_refused():
    with pytest.raises(InputError, match="width"):
        LearnedUnfolded(Link().frame_format, width=10**9)
