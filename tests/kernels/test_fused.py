"""Kernels against the same formulas in plain torch, in double precision."""

import dataclasses
import math
import multiprocessing

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch.autograd import forward_ad
from torch.nn.functional import pad

from afdm_torch import IQImbalance
from afdm_torch.core.tensors import cast
from afdm_torch.kernels.fusion import layout
from afdm_torch.kernels.fusion.decorator import any_batch, fused, fused_by_frame, plain_torch
from afdm_torch.phy.samples import energy
from afdm_torch.solvers.least_squares import solve_definite
from tests.oracles import complex_noise

FRAMES = 17


def is_kernel(result):
    return type(result.grad_fn).__name__ == "_DifferentiableBackward"


def assert_matches_double(function, *inputs, tolerance=2e-5):
    def run(inputs):
        inputs = [one.detach().requires_grad_() for one in inputs]
        results = function(*inputs)
        torch.manual_seed(1)
        weights = [torch.randn(one.shape, dtype=torch.complex128) for one in results]
        loss = sum((one * weight).real.sum() for one, weight in zip(results, weights, strict=True))
        return results, torch.autograd.grad(loss, inputs)

    (results, gradients), expected = run(inputs), run(cast(inputs, torch.float64))
    assert is_kernel(results[0])
    assert not is_kernel(expected[0][0])
    for ours, exact in zip((*results, *gradients), (*expected[0], *expected[1]), strict=True):
        assert ours.shape == exact.shape
        assert (ours - exact).abs().max() <= tolerance * exact.abs().max()


def signal(*shape):
    return complex_noise(*shape, dtype=torch.complex64)


@fused
def filtered(samples, taps, gain, shared, lag):
    extended = torch.cat([samples[..., -lag:].conj(), samples], -1)
    first, second = taps.unbind(-2)
    output = first * extended[..., lag:] + second * extended[..., :-lag] + pad(samples, (1, -1))
    output = output * shared / energy(output).mean(-1, keepdim=True).sqrt()
    soft = torch.sigmoid(torch.view_as_real(output) * gain[..., None])
    rows = torch.stack([output, samples], -2)
    return output, soft, rows.conj() @ rows.mT, extended, gain.expand_as(shared), output[..., 3]


@settings(max_examples=4)
@given(size=st.integers(17, 90), lag=st.integers(2, 16))
@example(size=32, lag=16)
def test_signals_of_any_length_with_windows_sums_and_a_shared_input(size, lag):
    def results(samples, taps, gain, shared):
        return filtered(samples, taps, gain, shared.expand(FRAMES, -1), lag=lag)

    inputs = signal(FRAMES, size), signal(FRAMES, 2, size), torch.randn(FRAMES, 1), signal(size)
    assert_matches_double(results, *inputs)


def test_inputs_may_be_views_and_what_all_frames_share_sums_its_gradient():
    product = fused(lambda left, right, shared: (left * right + shared,))
    wide = signal(2 * FRAMES, 50)
    views = [wide[::2, 5:25], wide[:FRAMES, :40:2], wide[:1, :20].expand(FRAMES, -1)]
    for left in (*views, signal(FRAMES, 20).conj(), signal(20, FRAMES).mT):
        assert_matches_double(product, left, views[0].conj().imag, signal(20))


def test_a_few_numbers_for_each_frame():
    @fused_by_frame
    def steps(factors, side, limit):
        solution = solve_definite(factors @ factors.mT + torch.eye(3), side)
        first, others = solution.split((1, 2), -1)
        mixed = torch.where(first < 0, others.clamp(-0.1, 0.2), torch.maximum(others, limit))
        return solution, mixed, torch.lerp(first, limit, 0.3), solution[..., None].logsumexp(-2)

    inputs = torch.randn(FRAMES, 3, 3), torch.randn(FRAMES, 3), torch.randn(FRAMES, 1)
    assert_matches_double(steps, *inputs)
    solution = steps(*inputs)[0]
    matrix = inputs[0] @ inputs[0].mT + torch.eye(3)
    torch.testing.assert_close(solution, torch.linalg.solve(matrix, inputs[1]))


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("exp", -86, 87),
        ("sigmoid", -100, 100),
        ("tanh", -50, 50),
        ("asinh", -1e4, 1e4),
        ("sin", -3000, 3000),
        ("cos", -3000, 3000),
        ("log", 1e-37, 1e37),
        ("rsqrt", 1e-24, 1e24),
    ],
)
def test_elementary_functions_their_slopes_and_special_values(name, low, high):
    function = getattr(torch, name)
    if low > 0:
        points = torch.logspace(math.log10(low), math.log10(high), 4096 * FRAMES)
    else:
        points = torch.lerp(
            torch.tensor(0.0), torch.tensor([[low], [high]]).float(), torch.rand(2048 * FRAMES) ** 4
        )
    points = points.view(FRAMES, -1).requires_grad_()
    kernel, exact = fused(function), points.detach().double().requires_grad_()
    ours, theirs = kernel(points), function(exact)
    assert is_kernel(ours)
    for found, expected in (
        (ours, theirs),
        (*torch.autograd.grad(ours.sum(), points), *torch.autograd.grad(theirs.sum(), exact)),
    ):
        torch.testing.assert_close(found.double(), expected, rtol=4e-7, atol=4e-7)
    special = torch.tensor([0, -1, math.inf, -math.inf, math.nan, -200, 200, 1]).repeat(FRAMES, 512)
    torch.testing.assert_close(kernel(special), function(special), equal_nan=True)


def test_nan_passes_through_limits():
    values = torch.tensor([math.nan, 1.0]).repeat(FRAMES, 8)
    limits = fused(lambda x, y: (x.clamp(0, 2), torch.maximum(x, y), torch.minimum(x, y)))
    expected = limits(values.double(), values.double().flip(-1))
    torch.testing.assert_close(
        limits(values, values.flip(-1)), cast(expected, torch.float32), equal_nan=True
    )


def test_gradients_stop_where_torch_stops_them():
    @fused
    def stopped(values, other):
        with torch.no_grad():
            fixed = values * values
        return values * fixed + values.detach() * other, fixed, other * 2, values

    values, other = torch.randn(FRAMES, 16, requires_grad=True), torch.randn(FRAMES, 16)
    results = stopped(values, other)
    assert is_kernel(results[0])
    assert [one.requires_grad for one in results] == [True, False, False, True]
    assert results[-1] is values
    torch.testing.assert_close(torch.autograd.grad(results[0].sum(), values)[0], values**2)


@pytest.mark.parametrize(
    "formula",
    [
        lambda x: x - x.mean(0, keepdim=True),
        lambda x: x * x[0],
        lambda x: x @ x.mT,
        lambda x: x * len(x),
        lambda x: torch.cat([x, x]),
        lambda x: x * torch.arange(FRAMES)[:, None],
        lambda x: x if x.sum() > 0 else -x,
        lambda x: x.cumsum(-1),
        lambda x: x[..., ::2] * 2,
        lambda x: x * torch.ones(FRAMES, dtype=torch.float64),
    ],
)
def test_what_mixes_frames_or_is_unknown_stays_in_torch(formula):
    values = torch.randn(FRAMES, FRAMES, requires_grad=True)
    result = fused(formula)(values)
    assert not is_kernel(result)
    assert torch.equal(result, formula(values))


def test_wrong_shapes_get_torchs_own_error():
    with pytest.raises(RuntimeError, match="must match the size"):
        fused(lambda x, y: x * y)(torch.ones(FRAMES, 20), torch.ones(FRAMES, 21))


def test_a_users_subclass_is_not_traced():
    gains = [1.0]

    @dataclasses.dataclass(frozen=True)
    class Drifting(IQImbalance):
        def narrowband(self):
            return IQImbalance(self.direct * gains[-1], self.image * gains[-1])

    mixer, samples = Drifting(signal(FRAMES, 1), signal(FRAMES, 1)), signal(FRAMES, 16)
    before = mixer(samples)
    gains.append(2.0)
    torch.testing.assert_close(mixer(samples), 2 * before)


@fused
def normalised(values, others):
    return torch.tanh(values * others) * values.square().mean(-1, keepdim=True).rsqrt()


def test_which_batches_are_fused(monkeypatch):
    monkeypatch.setattr("afdm_torch.kernels.fusion.decorator.FEWEST_IN_A_RECEIVER", 1)
    values = torch.randn(FRAMES, 16, requires_grad=True)
    few = values[:3]
    assert is_kernel(normalised(values, values))
    assert not is_kernel(normalised(few, few))
    with any_batch():
        assert is_kernel(normalised(few, few))
        assert torch.equal(normalised(few[:1], few[:1]), normalised(values, values)[:1])
    with plain_torch():
        assert not is_kernel(normalised(values, values))
    assert normalised(values.to("meta"), values.to("meta")).is_meta
    with torch.inference_mode():
        traced_here = normalised(values, values[:, :1])
    assert torch.equal(normalised(values, values[:, :1]), traced_here)


def test_second_derivatives_and_other_ways_to_differentiate():
    values, direction = torch.randn(2, FRAMES, 16)

    def derivatives(values, direction):
        def score(x):
            return normalised(x, x.sin()).square().sum(-1)

        with forward_ad.dual_level():
            slope = forward_ad.unpack_dual(score(forward_ad.make_dual(values, direction))).tangent
        return (
            slope,
            torch.autograd.functional.vhp(lambda x: score(x).sum(), values, direction)[1],
            torch.autograd.functional.jacobian(score, values, vectorize=True),
            torch.func.grad(lambda x: score(x).sum())(values),
        )

    expected = cast(derivatives(values.double(), direction.double()), torch.float32)
    torch.testing.assert_close(derivatives(values, direction), expected, atol=1e-4, rtol=1e-4)


def with_threads(threads, values):
    torch.set_num_threads(threads)
    try:
        return normalised(values, values[..., :1]).numpy()
    finally:
        torch.set_num_threads(1)


@pytest.mark.filterwarnings("ignore:.*multi-threaded.*:DeprecationWarning")
def test_threads_and_a_forked_process_change_no_bit(monkeypatch):
    monkeypatch.setattr(layout, "_WORK_PER_THREAD", 1)
    values = torch.randn(50, 23)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        forked = pool.apply_async(with_threads, (2, values)).get(timeout=60)
    for other in (forked, with_threads(3, values)):
        torch.testing.assert_close(other, with_threads(1, values), atol=0, rtol=0)


@pytest.mark.parametrize(
    "formula",
    [
        lambda x, y: x * y - torch.maximum(x * y, -x * y),
        lambda x, y: x * y - (x * y).detach(),
        lambda x, y: x * y - x.detach() * y,
        lambda x, y: -x * y + x * y,
        lambda x, y: (x * y)[..., :-1] - pad(x * y, (1, 0))[..., 1:-1],
    ],
)
def test_a_value_that_is_used_twice_is_one_value(formula):
    values, others = 1e5 * torch.rand(2, FRAMES, 32, requires_grad=True)
    result = fused(formula)(values, others)
    assert is_kernel(result)
    assert not result.any()


def test_lerp_keeps_a_small_end_and_abs_is_flat_at_0():
    start, zeros = torch.ones(FRAMES, 16), torch.zeros(FRAMES, 16, requires_grad=True)
    assert torch.equal(fused(torch.lerp)(start, 1e-12 * start, start), 1e-12 * start)
    assert not torch.autograd.grad(fused(torch.abs)(zeros).sum(), zeros)[0].any()


def test_shapes_that_the_function_refuses_are_refused():
    @fused
    def halves(values):  # The tracer would take this for a broadcast.
        return values.expand_as(values[..., :1]) * 2

    with pytest.raises(RuntimeError, match="expanded size"):
        halves(signal(FRAMES, 32))


def test_a_kernel_that_differs_from_its_function_is_not_used():
    @fused
    def doubled(values):
        return values * (2 if isinstance(values, torch.Tensor) else 3)

    values = signal(FRAMES, 32)
    with pytest.warns(RuntimeWarning, match="kernel of .*doubled gives other results"):
        assert torch.equal(doubled(values), 2 * values)
