import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from afdm_torch import AFDM, OFDM, AntennaTaps, InputError, mmse_solve
from afdm_torch.core.tensors import cast
from afdm_torch.solvers import mmse
from afdm_torch.solvers.mmse import symbol_errors
from tests.oracles import augmented, complex_noise


@pytest.fixture(params=["kernel", "torch"], scope="module")
def path(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "torch":
            patch.setattr(mmse, "_KERNEL_MAX_HALF_WIDTH", -1)
        yield


def blocks(taps):
    """H from its definition: row (r, n) has taps[r, t, l, n] in column (t, n − l)."""
    frames, rx, tx, count, size = taps.shape
    shifts = torch.stack([torch.eye(size).roll(lag, 0) for lag in range(count)]).to(taps)
    return torch.einsum("frtln,lnm->frntm", taps, shifts).reshape(frames, rx * size, tx * size)


def system(frames, tx, rx, count, size, widely):
    direct = complex_noise(frames, rx, tx, count, size) / (count * tx) ** 0.5
    image = [0.3 * direct * complex_noise(*direct.shape)] if widely else []
    regulariser = 0.02 + torch.rand(frames, tx, 1, dtype=torch.float64)
    return complex_noise(frames, rx, size), regulariser, direct, *image


def dense(samples, regulariser, direct, image=None):
    """The estimate, and the direct part of its error covariance over the prior's."""
    frames, _, tx, _, size = direct.shape
    matrix = augmented(blocks(direct), blocks(0 * direct if image is None else image))
    shifts = regulariser.expand(-1, -1, size).flatten(1).tile(2)
    inverse = torch.linalg.inv(matrix.mH @ matrix + torch.diag_embed(shifts))
    both = torch.cat([samples.flatten(1), samples.flatten(1).conj()], -1)
    estimate = (inverse @ matrix.mH @ both[..., None])[:, : tx * size, 0]
    return estimate.view(frames, tx, size), (shifts[..., None] * inverse)[
        :, : tx * size, : tx * size
    ]


def dense_solve(*arguments):
    estimate, covariance = dense(*arguments)
    return estimate, covariance.diagonal(0, -2, -1).real.view(estimate.shape).mean(-1, True)


def banded_solve(samples, regulariser, *taps):
    return mmse_solve(AntennaTaps(*taps), samples, regulariser)


def with_gradients(solve, arguments, upstream):
    inputs = [one.clone().requires_grad_() for one in arguments]
    outputs = solve(*inputs)
    return *outputs, *torch.autograd.grad(outputs, inputs, upstream)


@pytest.mark.parametrize("widely", [False, True])
@settings(max_examples=10)
@given(
    frames=st.integers(1, 18),
    tx=st.integers(1, 3),
    more=st.integers(0, 2),
    count=st.integers(1, 4),
    size=st.integers(4, 24),
)
@example(frames=17, tx=2, more=0, count=3, size=32)
@example(frames=2, tx=8, more=0, count=2, size=9)
def test_solve_and_gradient_equal_dense_float64(path, widely, frames, tx, more, count, size):
    arguments = system(frames, tx, tx + more, count, size, widely)
    upstream = complex_noise(frames, tx, size), torch.randn(frames, tx, 1, dtype=torch.float64)
    expected = with_gradients(dense_solve, arguments, upstream)
    found = with_gradients(banded_solve, arguments, upstream)
    torch.testing.assert_close(found, expected, atol=1e-9, rtol=1e-9)
    single = with_gradients(banded_solve, *cast((arguments, upstream), torch.float32))
    torch.testing.assert_close(single, cast(expected, torch.float32), atol=2e-3, rtol=2e-3)


@pytest.mark.parametrize("widely", [False, True])
@pytest.mark.parametrize("waveform", [OFDM(12), AFDM(12)], ids=["ofdm", "afdm"])
@pytest.mark.parametrize("with_gradient", [False, True])
def test_each_symbols_error_equals_dense_float64(path, widely, waveform, with_gradient):
    samples, *arguments = system(3, 2, 3, 3, 12, widely)
    arguments = [one.requires_grad_(with_gradient) for one in arguments]
    transform = torch.block_diag(*[waveform.matrix(torch.complex128)] * 2)
    covariance = transform @ dense(samples, *arguments)[1] @ transform.mH
    expected = covariance.diagonal(0, -2, -1).real.view(3, 2, 12)
    found = symbol_errors(AntennaTaps(*arguments[1:]), arguments[0], waveform)
    torch.testing.assert_close(found, expected)
    if with_gradient:
        upstream = torch.randn_like(found)
        slopes = [torch.autograd.grad(one, arguments, upstream) for one in (found, expected)]
        torch.testing.assert_close(*slopes)


def test_taps_act_as_their_matrix_and_its_adjoint():
    received, _, direct, image = system(2, 2, 3, 3, 8, widely=True)
    taps, sent = AntennaTaps(direct, image), complex_noise(2, 2, 8)
    torch.testing.assert_close(taps.matrix(), blocks(direct))
    column = sent.flatten(1)[..., None]
    expected = blocks(direct) @ column + blocks(image) @ column.conj()
    torch.testing.assert_close(taps(sent), expected.view(2, 3, 8))
    forth, back = (taps(sent).conj() * received).sum(), (sent.conj() * taps.adjoint(received)).sum()
    torch.testing.assert_close(forth.real, back.real)


def test_samples_of_other_antennas_are_refused():
    samples, regulariser, direct = system(2, 2, 3, 3, 8, widely=False)
    with pytest.raises(InputError, match=r"need samples \[..., 3, 8\]"):
        mmse_solve(AntennaTaps(direct), samples[:, :2], regulariser)
