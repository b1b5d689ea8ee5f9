"""The contract of a code, and the example of a user's own."""

import itertools
import runpy
from dataclasses import dataclass
from pathlib import Path

import pytest
import torch

from afdm_torch import LDPC, Code, InputError

Hamming = runpy.run_path(Path(__file__).parents[2] / "examples/own_parts/my_code.py")["Hamming"]


@dataclass(frozen=True)
class Repetition(Code):
    copies: int = 3

    def message_length(self, codeword_length):
        return codeword_length // self.copies

    def encode(self, message, codeword_length, bits_per_symbol):
        return message.repeat_interleave(self.copies, -1)

    def decode(self, llrs, bits_per_symbol):
        return (llrs.unflatten(-1, (-1, self.copies)).sum(-1) > 0).byte()


@pytest.fixture(params=[Hamming, LDPC])
def code(request):
    if request.param is LDPC:
        pytest.importorskip("sionna")
    return request.param()


@pytest.mark.parametrize("batch", [(), (0,), (3,), (2, 1, 9)])
@pytest.mark.parametrize("size", [5.0, 1e30, torch.inf])
def test_a_wrong_bit_and_a_nan_are_corrected_in_any_batch(code, batch, size):
    message = torch.randint(2, (*batch, code.message_length(128)), dtype=torch.uint8)
    bits = code.encode(message, 128, 2)
    assert (bits.shape, bits.dtype) == ((*batch, 128), torch.uint8)
    llrs = size * (2.0 * bits - 1)
    llrs[..., 5], llrs[..., -1] = torch.nan, -llrs[..., -1]
    decoding = code.soft_decode(llrs, 2)
    torch.testing.assert_close(decoding.message, message)
    torch.testing.assert_close(code.decode(llrs, 2), message)
    torch.testing.assert_close(decoding.is_valid, torch.ones(batch, dtype=torch.bool))
    assert torch.equal(decoding.llrs > 0, bits.bool())
    assert decoding.llrs.isfinite().all()


def test_zero_llrs_say_nothing(code):
    decoding = code.soft_decode(torch.zeros(2, 128), 2)
    assert not decoding.is_valid.any()
    assert not decoding.llrs.any()


def test_the_examples_posteriors_are_exact():
    checks = torch.tensor([[1.0] * 8, *([(i >> b) & 1 for i in range(8)] for b in range(3))])
    words = torch.tensor(list(itertools.product([0.0, 1.0], repeat=8)))
    # Reed-Muller's checks, with the columns in the example's order.
    words = words[(words @ checks[:, [0, 1, 2, 4, 7, 6, 5, 3]].T % 2 == 0).all(-1)]
    llrs = torch.randn(20, 8)
    likelihoods = torch.where(words.bool(), llrs[:, None], -llrs[:, None]).sigmoid().prod(-1)
    expected = ((likelihoods @ words) / (likelihoods @ (1 - words))).log()
    torch.testing.assert_close(Hamming().soft_decode(llrs, 2).llrs, expected)


def test_a_code_without_soft_output_says_so():
    with pytest.raises(InputError, match=r"Repetition has no soft output.*soft_decode"):
        Repetition().soft_decode(torch.zeros(6), 2)


def test_codes_describe_themselves():
    assert Repetition().describe() == {"name": "Repetition", "copies": 3}
    assert Repetition().summary(12) == "Repetition (12, 4)"
    assert LDPC(0.75).summary(1024) == "5G LDPC (1024, 768)"
