import multiprocessing

import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

from afdm_torch import AFDM, OFDM, OTFS, IQImbalance, Link, Taps, mmse_solve
from afdm_torch.channels.taps import MixedTaps
from afdm_torch.core.tensors import cast
from afdm_torch.solvers import cpu, mmse
from afdm_torch.solvers.blocked import block_size
from afdm_torch.solvers.mmse import symbol_errors
from afdm_torch.solvers.ordering import Band
from tests.oracles import augmented, complex_noise, frames_of


@pytest.fixture(params=["kernel", "torch"], scope="module")
def path(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "torch":
            patch.setattr(mmse, "_KERNEL_MAX_HALF_WIDTH", -1)
        yield


def system(frames, count, size, widely):
    direct = complex_noise(frames, count, size) / count**0.5
    taps = Taps(direct, 0.3 * direct * complex_noise(frames, count, size) if widely else None)
    return taps, complex_noise(frames, size), 0.02 + torch.rand(frames, 1, dtype=torch.float64)


def dense(taps, samples, regulariser):
    """The estimate, and the direct part of its error covariance."""
    size, direct = samples.shape[-1], taps.matrix()
    matrix = augmented(direct, 0 * direct if taps.image is None else Taps(taps.image).matrix())
    inverse = torch.linalg.inv(matrix.mH @ matrix + regulariser[..., None] * torch.eye(2 * size))
    estimate = inverse @ matrix.mH @ torch.cat([samples, samples.conj()], -1)[..., None]
    return estimate[..., :size, 0], regulariser[..., None] * inverse[..., :size, :size]


def dense_solve(*arguments):
    estimate, covariance = dense(*arguments)
    return estimate, covariance.diagonal(0, -2, -1).real.mean(-1, keepdim=True)


def with_gradients(solve, taps, samples, regulariser, upstream):
    inputs = [
        x.clone().requires_grad_()
        for x in (samples, regulariser, *vars(taps).values())
        if x is not None
    ]
    outputs = solve(Taps(*inputs[2:]), *inputs[:2])
    return *outputs, *torch.autograd.grad(outputs, inputs, upstream)


@pytest.mark.parametrize("widely", [False, True])
@given(frames=st.integers(1, 35), size=st.integers(1, 45), reach=st.floats(0, 1))
@example(frames=16, size=64, reach=0.18)
@example(frames=17, size=33, reach=0.0)
@example(frames=2, size=20, reach=1.0)
@example(frames=2, size=21, reach=1.0)
def test_solve_and_gradient_equal_dense_float64(path, widely, frames, size, reach):
    arguments = system(frames, 1 + round(reach**2 * (size - 1)), size, widely)
    upstream = (complex_noise(frames, size), torch.randn(frames, 1, dtype=torch.float64))
    expected = with_gradients(dense_solve, *arguments, upstream)
    torch.testing.assert_close(
        with_gradients(mmse_solve, *arguments, upstream), expected, atol=1e-9, rtol=1e-9
    )
    single = with_gradients(mmse_solve, *cast((*arguments, upstream), torch.float32))
    torch.testing.assert_close(single, cast(expected, torch.float32), atol=2e-3, rtol=2e-3)


@given(frames=st.integers(1, 35), size=st.integers(1, 30), count=st.integers(1, 4))
@example(frames=16, size=2, count=1)
def test_a_channel_behind_a_mixer_equals_its_written_out_taps(path, frames, size, count):
    taps, samples, regulariser = system(frames, min(count, size), size, widely=False)
    inputs = taps.direct, 1 + 0.2 * complex_noise(frames, 1), 0.3 * complex_noise(1), regulariser
    channel, mu, upsilon, _ = (one.requires_grad_() for one in inputs)
    mixed = MixedTaps.of(taps, IQImbalance(mu, upsilon), OFDM(size))
    written = Taps(channel * mu[..., None], channel * upsilon)
    assert isinstance(mixed, MixedTaps)
    upstream = (complex_noise(frames, size), torch.randn(frames, 1, dtype=torch.float64))
    found = mmse_solve(mixed, samples, regulariser), dense_solve(written, samples, regulariser)
    torch.testing.assert_close(*found)
    torch.testing.assert_close(*(torch.autograd.grad(one, inputs, upstream) for one in found))
    torch.testing.assert_close(*((x(samples), x.power(), x.image) for x in (mixed, written)))


@pytest.mark.parametrize("widely", [False, True])
def test_a_wide_band_is_built_a_block_at_a_time(widely, monkeypatch):
    monkeypatch.setattr("afdm_torch.solvers.blocked._ENTRIES_PER_CHUNK", 1)
    monkeypatch.setattr(mmse, "_KERNEL_MAX_HALF_WIDTH", -1)
    arguments = system(2, 13, 101, widely)
    torch.testing.assert_close(mmse_solve(*arguments), dense_solve(*arguments))


@pytest.mark.parametrize("widely", [False, True])
@pytest.mark.parametrize("waveform", [AFDM(21), OFDM(21), OFDM(20), OFDM(3), OTFS(20)], ids=str)
def test_symbol_errors_are_exact(path, widely, waveform):
    taps, samples, regulariser = system(18, 3, waveform.size, widely)
    regulariser.requires_grad_()
    transform = waveform.matrix(torch.complex128)
    expected = (
        (transform @ dense(taps, samples, regulariser)[1] @ transform.mH).diagonal(0, -2, -1).real
    )
    with torch.no_grad():
        torch.testing.assert_close(symbol_errors(taps, regulariser, waveform), expected)
    weights = torch.rand_like(expected)
    torch.testing.assert_close(
        torch.autograd.grad(symbol_errors(taps, regulariser, waveform), regulariser, weights),
        torch.autograd.grad(expected, regulariser, weights),
    )


def test_batch_dimensions_are_free_and_broadcast(path):
    taps, samples = Taps(complex_noise(3, 1, 2, 9)), complex_noise(2, 1, 4, 9).conj()
    estimate, error = mmse_solve(taps, samples, torch.tensor([0.1], dtype=torch.float64))
    assert (estimate.shape, error.shape) == ((2, 3, 4, 9), (2, 3, 4, 1))
    alone = dense_solve(
        Taps(taps.direct[2, 0]), samples[1, 0, 3], torch.tensor([0.1], dtype=torch.float64)
    )
    torch.testing.assert_close((estimate[1, 2, 3], error[1, 2, 3]), alone)


@pytest.mark.parametrize("regulariser", [1e-4, 1e-7, 1e-10, 0.0])
def test_a_singular_channel_in_single_precision(path, regulariser):
    notch = Taps(torch.tensor([[1.0], [-1.0]]).expand(2, 32) + 0j)
    sent = complex_noise(32, dtype=torch.complex64)
    estimate, error = mmse_solve(notch, notch(sent), torch.tensor([regulariser]))
    torch.testing.assert_close(estimate, sent - sent.mean(), atol=5e-3, rtol=0)
    assert error.item() == pytest.approx(1 / 32, rel=0.02)


def test_a_long_frame_in_single_precision_leaves_a_small_residual():
    taps, samples, regulariser = system(2, 3, 4096, widely=True)
    estimate, error = mmse_solve(*cast((taps, samples, regulariser), torch.float32))
    residual = taps.adjoint(samples - taps(estimate.to(samples))) - regulariser * estimate
    assert residual.abs().max() < 1e-4
    torch.testing.assert_close(error, mmse_solve(taps, samples, regulariser)[1].float())


@pytest.mark.parametrize("widely", [False, True])
def test_single_precision_is_stable_on_nearly_singular_fading(path, widely):
    link = Link(OFDM(256))
    observation = frames_of(link, 32, 40).observation
    taps = observation.channel
    taps = taps.after(observation.tx, OFDM(256)) if widely else taps
    arguments = (taps, observation.samples, 1e-4 * taps.power())
    upstream = (torch.zeros_like(observation.samples), torch.ones(32, 1))
    single = with_gradients(mmse_solve, *arguments, upstream)
    double = with_gradients(mmse_solve, *cast((*arguments, upstream), torch.float64))
    for ours, exact in zip(single, double, strict=True):
        assert (ours - exact).norm() <= 0.01 * exact.norm()
    if mmse._KERNEL_MAX_HALF_WIDTH > 0:
        errors = symbol_errors(taps, arguments[2], OFDM(256))
        exact = symbol_errors(*cast((taps, arguments[2]), torch.float64), OFDM(256))
        torch.testing.assert_close(errors.double(), exact, rtol=0.01, atol=0)


def test_short_frames_and_wide_bands_go_dense():
    shapes = [(3, 64), (3, 16), (20, 64), (20, 1024)]
    assert [block_size(Band(1, 1, *shape)) for shape in shapes] == [8, 16, 64, 38]


def solve_with_threads(threads, arguments):
    torch.set_num_threads(threads)
    try:
        with torch.no_grad():
            return [part.numpy() for part in cpu.KernelSolve.apply(*arguments)]
    finally:
        torch.set_num_threads(1)


@pytest.mark.filterwarnings("ignore:.*multi-threaded.*:DeprecationWarning")
def test_threads_follow_torch_change_nothing_and_survive_a_fork(monkeypatch):
    taps, samples, regulariser = system(100, 3, 16, widely=False)
    arguments = (taps.direct, None, regulariser, samples[:, None], True)
    ranges, solve = [], cpu.kernel.solve
    monkeypatch.setattr(cpu, "_ENTRIES_PER_THREAD", 1)
    monkeypatch.setattr(
        cpu.kernel, "solve", lambda *given: (ranges.append(given[:2]), solve(*given))
    )
    serial, threaded = solve_with_threads(1, arguments), solve_with_threads(3, arguments)
    assert sorted(ranges) == [(0, 32), (0, 100), (32, 64), (64, 100)]
    with multiprocessing.get_context("fork").Pool(1) as pool:
        forked = pool.apply_async(solve_with_threads, (2, arguments)).get(timeout=60)
    for other in (threaded, forked):
        torch.testing.assert_close(other, serial, atol=0, rtol=0)


@pytest.mark.parametrize("widely", [False, True])
@pytest.mark.parametrize("kernel_reach", [128, -1], ids=["kernel", "blocked"])
def test_second_derivatives_and_torch_func(widely, kernel_reach, monkeypatch):
    monkeypatch.setattr("afdm_torch.solvers.mmse._KERNEL_MAX_HALF_WIDTH", kernel_reach)
    direct, image, samples = torch.randn(3, 2, 19, dtype=torch.complex128).requires_grad_()
    shift = torch.tensor([0.3], dtype=torch.float64, requires_grad=True)

    def solve(direct, image, samples, shift):
        return mmse_solve(Taps(direct, 0.3 * image if widely else None), samples[0], shift)

    def score(shift):
        estimate, error = solve(direct, image, samples, shift)
        return estimate.abs().square().sum() + error.sum()

    assert torch.autograd.gradgradcheck(solve, (direct, image, samples, shift), fast_mode=True)
    slope = (score(shift + 1e-4) - score(shift - 1e-4)) / 2e-4
    bend = (score(shift + 1e-4) - 2 * score(shift) + score(shift - 1e-4)) / 1e-8
    assert torch.func.grad(score)(shift).item() == pytest.approx(slope.item(), rel=1e-5)
    for hessian in (
        torch.autograd.functional.hessian(score, shift),
        torch.func.hessian(score)(shift),
    ):
        assert hessian.item() == pytest.approx(bend.item(), rel=1e-4)
