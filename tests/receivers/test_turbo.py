from dataclasses import replace

import pytest
import torch

import afdm_torch as a
from afdm_torch.core.tensors import map_tensors
from tests.oracles import frames_of
from tests.parts.families import Hamming

RECEIVERS = {
    "vamp": a.VAMP,
    "ep": lambda frames, **turbo: a.EP(frames, 4, **turbo),
    "blind_em": a.BlindEM,
    "front_end_em": lambda frames, **turbo: a.FrontEndEM(frames, 8, **turbo),
    "front_end_genie": lambda frames, **turbo: a.FrontEndGenie(frames, 8, **turbo),
}


@torch.no_grad()
def lost(receiver, frames, link):
    width = link.frame_format.constellation.bits_per_symbol
    return (link.code.decode(receiver(frames.observation), width) != frames.message).any(-1)


@pytest.fixture(scope="module")
def marginal():
    """Frames that vamp loses narrowly."""
    link = a.Link(a.AFDM(64), "16qam", code=a.LDPC(0.75))
    frames, vamp = frames_of(link, 512, 16), a.VAMP(link.frame_format)
    wrong = ((vamp(frames.observation) > 0) != frames.bits).float().mean(-1)
    chosen = (lost(vamp, frames, link) & (wrong < 0.08)).nonzero()[:15, 0]
    assert len(chosen) == 15
    return link, map_tensors(lambda part: part[chosen], frames)


@pytest.mark.parametrize("name", RECEIVERS)
def test_the_decoder_in_the_loop_saves_words(marginal, name):
    link, frames = marginal
    plain, turbo = (RECEIVERS[name](link.frame_format, turbo=on) for on in (False, True))
    assert lost(turbo, frames, link).sum() < lost(plain, frames, link).sum()


class Recording(a.Code):
    """A repetition code that notes how many words it gets, and finds none valid until told."""

    def __init__(self, valid_from):
        self._calls, self._valid_from = [], valid_from

    def message_length(self, codeword_length):
        return codeword_length // 2

    def encode(self, message, codeword_length, bits_per_symbol):
        return message.tile(2)

    def soft_decode(self, llrs, bits_per_symbol, iterations=None):
        self._calls += [(len(llrs), iterations)] * bool(iterations)
        total = sum(llrs.chunk(2, -1))
        is_valid = torch.full(llrs.shape[:-1], len(self._calls) >= self._valid_from)
        return a.Decoding((total > 0).to(torch.uint8), total.tile(2), is_valid)


@pytest.mark.parametrize("kind", [a.VAMP, a.FrontEndEM])
@pytest.mark.parametrize(("valid_from", "rounds"), [(1, 1), (4, 4), (99, 7)])
def test_only_the_syndrome_ends_the_loop(kind, valid_from, rounds):
    link = a.Link(code=Recording(valid_from))
    kind(link.frame_format, 7, turbo=3)(frames_of(link, 2, 60).observation)
    assert link.code._calls == [(2, 3)] * rounds


@pytest.mark.parametrize(
    ("build", "antennas"), [(a.VAMP, (2, 2)), (a.BlindEM, (2, 2)), (a.FrontEndEM, (1, 2))]
)
def test_with_antennas_pilots_and_words_over_several_frames(build, antennas):
    code = a.Interleaved(a.LDPC(0.75), 3)
    link = a.Link(a.AFDM(128), code=code, pilots=a.Pilots(), antennas=a.Antennas(*antennas))
    # The words end in different rounds, and one never does.
    frames = frames_of(link, 9, torch.tensor([30.0, -5.0, 9.0]).repeat_interleave(3))
    found = lost(build(link.frame_format, 6, turbo=True), frames, link)
    assert found.tolist() == [False] * 3 + [True] * 3 + [False] * 3


def test_shipped_weights_take_the_decoder_and_train_through_it():
    link = a.Link(code=Hamming(), radios=a.Radios.random())
    receiver, frames = a.load_receiver("learned_unfolded", link, turbo=True), frames_of(link, 8, 6)
    llrs = receiver.train()(frames.observation)
    assert not torch.allclose(llrs, a.load_receiver("learned_unfolded", link)(frames.observation))
    llrs.sum().backward()
    assert receiver.layers[0][-1].weight.grad.abs().sum() > 0


def test_refusals():
    class Hard(Hamming):
        soft_decode = a.Code.soft_decode

        def decode(self, llrs, bits_per_symbol):
            return Hamming().decode(llrs, bits_per_symbol)

    with pytest.raises(a.InputError, match="turbo: needs a link with a code"):
        a.VAMP(a.Link().frame_format, turbo=True)
    with pytest.raises(a.InputError, match="needs soft_decode, which Hard lacks"):
        a.VAMP(a.Link(code=a.Interleaved(Hard(), 2)).frame_format, turbo=True)
    code = a.LDPC(0.5)
    receiver = a.VAMP(a.Link(code=code).frame_format, turbo=True)
    with pytest.raises(a.InputError, match="built for another code"):
        a.evaluate(a.Link(code=replace(code, rate=0.75)), {"turbo": receiver}, 10)
