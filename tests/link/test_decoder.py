"""The 5G encoder and decoder, against Sionna's and against each other's paths."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import astuple

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from afdm_torch import LDPC, InputError
from afdm_torch.kernels import fallback
from afdm_torch.kernels.fusion.decorator import plain_torch
from afdm_torch.kernels.simd import sum_product

ldpc = pytest.importorskip("sionna.phy.fec.ldpc")
EACH_PATH = pytest.mark.parametrize("path", [nullcontext, plain_torch], ids=["kernel", "torch"])


def sionna(code, length, bits_per_symbol=2, **settings):
    encoder = ldpc.LDPC5GEncoder(code.message_length(length), length, bits_per_symbol, device="cpu")
    return encoder, ldpc.LDPC5GDecoder(encoder, device="cpu", **settings)


def received(code, length, words, deviation, gains=1.0):
    """A message, its code bits, and their true LLRs behind BPSK in white noise."""
    message = torch.randint(2, (words, code.message_length(length)), dtype=torch.uint8)
    bits = code.encode(message, length, 2)
    samples = gains * (2.0 * bits - 1) + deviation * torch.randn(bits.shape)
    return message, bits, 2 * gains * samples / deviation**2


def assert_same(ours, theirs, tolerance=0.0):
    torch.testing.assert_close(astuple(ours), astuple(theirs), atol=tolerance, rtol=0)


@pytest.mark.filterwarnings("ignore:Effective coderate")
@given(st.integers(12, 400), st.floats(0.2, 0.95), st.sampled_from([1, 2, 3, 4, 6, 8]))
def test_a_code_that_sionna_can_use_has_the_same_bits_and_decodes(symbols, rate, bits_per_symbol):
    code, length = LDPC(rate), symbols * bits_per_symbol
    message = torch.randint(2, (4, code.message_length(length))).float()
    try:
        encoder, decoder = sionna(code, length, bits_per_symbol)
    except ValueError:
        with pytest.raises(InputError, match="5G has no"):
            code.encode(message, length, bits_per_symbol)
        return
    llrs = 20 * (2 * encoder(message) - 1)
    if torch.equal(decoder(llrs), message):
        torch.testing.assert_close(code.encode(message, length, bits_per_symbol), encoder(message))
        assert torch.equal(code.decode(llrs, bits_per_symbol), message.byte())


@pytest.mark.parametrize(
    ("length", "rate", "deviation", "flaw"),
    [
        (128, 0.5, 0.85, None),
        (128, 0.25, 1.1, "fading"),
        (128, 0.75, 0.58, "overconfident"),
        (128, 0.5, 0.72, "outliers"),
        (400, 0.8, 0.58, None),  # base graph 1
    ],
)
def test_no_more_words_are_lost_than_by_sionna(length, rate, deviation, flaw):
    code, words = LDPC(rate), 128
    gains = torch.randn(words, 8, dtype=torch.cfloat).abs().repeat_interleave(length // 8, 1)
    message, _, llrs = received(code, length, words, deviation, gains if flaw == "fading" else 1.0)
    if flaw == "overconfident":
        llrs = 5 * llrs
    if flaw == "outliers":
        llrs[:, 40] *= -100
    ours = (code.decode(llrs, 2) != message).any(-1).sum()
    theirs = (sionna(code, length)[1](llrs) != message).any(-1).sum()
    assert 0 < ours <= theirs < words


def test_soft_output_is_calibrated_and_near_sionnas_until_a_word_is_valid():
    code = LDPC(0.5, 10)
    _, bits, llrs = received(code, 256, 96, 1.05)
    decoding = code.soft_decode(llrs, 2)
    theirs = sionna(code, 256, hard_out=False, return_infobits=False)[1](llrs)
    failed = ~decoding.is_valid
    ours, bits = decoding.llrs[failed], bits[failed]
    distance = (ours.sigmoid() - theirs[failed].sigmoid()).abs().mean()
    assert distance < 0.1 * (llrs.sigmoid() - theirs.sigmoid())[failed].abs().mean()
    errors = ((ours > 0) != bits).sum().item()
    assert errors == pytest.approx((-ours.abs()).sigmoid().sum().item(), rel=0.12)
    assert decoding.llrs[decoding.is_valid].abs().min() > 16


@EACH_PATH
def test_a_word_is_valid_only_if_its_decisions_are_a_codeword(path):
    code = LDPC(0.5, 6)
    with path():
        decoding = code.soft_decode(received(code, 128, 64, 0.85)[2], 2)
    encoded = sionna(code, 128)[0](decoding.message.float())
    assert torch.equal(decoding.is_valid, (encoded == (decoding.llrs > 0)).all(-1))
    assert 0 < decoding.is_valid.sum() < 64


@pytest.mark.parametrize(("length", "rate", "deviation"), [(128, 0.3, 1.1), (400, 0.8, 0.58)])
def test_plain_torch_gives_what_the_kernel_does(length, rate, deviation):
    code = LDPC(rate, 8)
    llrs = received(code, length, 40, deviation)[2]
    llrs[0], llrs[1, 7:], llrs[2], llrs[3] = 0, torch.nan, llrs[2] * torch.inf, llrs[3] * 1e-30
    ours = code.soft_decode(llrs, 2)
    with plain_torch():
        theirs = code.soft_decode(llrs, 2)
    torch.testing.assert_close(ours.llrs, theirs.llrs, atol=1e-3, rtol=0)
    assert torch.equal(ours.is_valid, theirs.is_valid)
    assert torch.equal(ours.message[4:], theirs.message[4:])


def test_the_densest_graph_stays_in_range():
    code = LDPC(0.34, 50)  # base graph 1, with 30 checks on a bit
    llrs = received(code, 11400, 2, 0.01)[2]
    llrs[1] = llrs[1].roll(1)
    decoding = code.soft_decode(llrs, 2)
    assert decoding.is_valid.tolist() == [True, False]
    assert decoding.llrs.isfinite().all()


def test_a_word_depends_on_neither_its_batch_nor_the_threads():
    code = LDPC()
    llrs = received(code, 128, 300, 0.9)[2].double()
    together = code.soft_decode(llrs, 2)
    with ThreadPoolExecutor(2) as pool:
        alone = list(pool.map(lambda word: code.soft_decode(word, 2).llrs, llrs[::7]))
    assert torch.equal(torch.stack(alone), together.llrs[::7])
    torch.set_num_threads(3)
    try:
        assert_same(code.soft_decode(llrs, 2), together)
    finally:
        torch.set_num_threads(1)


def test_iterations_override_the_codes_own():
    llrs = received(LDPC(), 128, 32, 0.8)[2]
    few = LDPC().soft_decode(llrs, 2, iterations=3)
    assert_same(few, LDPC(iterations=3).soft_decode(llrs, 2))
    assert few.is_valid.sum() < LDPC().soft_decode(llrs, 2).is_valid.sum()


def test_the_gradient_is_right():
    llrs = received(LDPC(), 64, 2, 0.9)[2].double().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: LDPC().soft_decode(x, 2, 3).llrs, llrs, fast_mode=True
    )


def test_the_gradient_is_finite_for_any_llrs():
    scales = torch.tensor([0, 1e-30, 1, 5, 1e30, torch.inf, torch.nan])[:, None]
    llrs = (scales * received(LDPC(), 128, 7, 1.1)[2]).requires_grad_()
    (gradient,) = torch.autograd.grad(LDPC().soft_decode(llrs, 2).llrs.sum(), llrs)
    assert gradient.isfinite().all()
    assert gradient[:4].any(-1).all()


def test_the_gradient_of_words_that_never_settle_is_finite():
    llrs = (20 * received(LDPC(), 128, 8, 1.3)[2].clamp(-0.7, 0.7)).requires_grad_()
    (gradient,) = torch.autograd.grad(LDPC().soft_decode(llrs, 2, 150).llrs.sum(), llrs)
    assert 1e9 < gradient.abs().max() < torch.inf


def test_plain_torch_takes_over_from_a_broken_kernel(monkeypatch):
    llrs = received(LDPC(), 128, 8, 0.8)[2]
    expected = LDPC().soft_decode(llrs, 2)
    monkeypatch.setattr(sum_product, "_decode", None)
    try:
        with pytest.warns(RuntimeWarning, match="plain torch takes over"):
            assert_same(LDPC().soft_decode(llrs, 2), expected, 1e-3)
    finally:
        fallback.failed.clear()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LDPC().encode(torch.zeros(63), 128, 2), "message: must have 64 bits"),
        (lambda: LDPC().encode(torch.full((64,), 2), 128, 2), "message: must hold only 0 and 1"),
        (lambda: LDPC().encode(torch.zeros(64), 128, 3), "multiple of"),
        (lambda: LDPC().decode(torch.zeros(128), 0), "bits_per_symbol: must be"),
        (lambda: LDPC().decode([0.0] * 128, 2), "llrs: must be an instance of Tensor"),
        (lambda: LDPC().decode(torch.zeros(128) + 1j, 2), "llrs: must be real"),
        (lambda: LDPC().soft_decode(torch.zeros(128), 2, 0), "iterations: must be"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
