import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

from afdm_torch import AFDM, OFDM, OTFS
from afdm_torch.core.tensors import cast
from afdm_torch.solvers import cpu
from afdm_torch.solvers.least_squares import echo_posterior, posterior, solve_shifted
from tests.oracles import complex_noise


def dense_posterior(columns, target, weights):
    gain = columns.conj() @ torch.linalg.inv(
        columns.mT @ columns.conj() + torch.diag_embed(weights**-2)
    )
    return (gain @ target[..., None])[..., 0], 1 - (gain * columns).sum(-1).real


@given(frames=st.integers(12, 35), count=st.integers(1, 14), size=st.integers(1, 150))
@example(frames=16, count=27, size=256)
def test_the_posterior_equals_the_formula_in_the_space_of_samples(frames, count, size):
    columns, target = complex_noise(frames, count, size), complex_noise(frames, size)
    weights = (0.5 + torch.rand(frames, size).double()) / size**0.5
    expected = dense_posterior(columns, target, weights)
    for precision in (torch.float32, torch.float64):
        found = posterior(*cast((columns, target, weights), precision))
        torch.testing.assert_close(found, cast(expected, precision), atol=2e-5, rtol=0)


class ShiftedAFDM(AFDM):
    def demodulate(self, samples):
        return super().demodulate(samples).roll(1, -1)


@given(
    kind=st.sampled_from([AFDM, OFDM, OTFS, ShiftedAFDM]),
    frames=st.integers(14, 35),
    size=st.sampled_from([16, 32, 48, 128]),
    taps=st.integers(1, 4),
    per_tap=st.integers(1, 4),
    spare=st.integers(0, 3),
)
@example(kind=AFDM, frames=17, size=256, taps=3, per_tap=9, spare=0)
@example(kind=OFDM, frames=16, size=32, taps=2, per_tap=3, spare=1)
@example(kind=ShiftedAFDM, frames=16, size=32, taps=2, per_tap=3, spare=1)
def test_a_fit_of_echoes_equals_the_dense_formula(kind, frames, size, taps, per_tap, spare):
    waveform, shapes = kind(size), torch.randn(taps, per_tap, size).double()
    stream, samples = complex_noise(frames, spare + taps - 1 + size), complex_noise(frames, size)
    weights = (0.5 + torch.rand(frames, size).double()) / size**0.5
    echoes = torch.cat([stream.roll(n, -1)[:, None, -size:] * shapes[n] for n in range(taps)], 1)
    matrix = waveform.matrix(torch.complex128)
    expected = dense_posterior(echoes @ matrix.T, samples @ matrix.T, weights)
    for precision in (torch.float32, torch.float64):
        found = echo_posterior(waveform, *cast((stream, shapes, samples, weights), precision))
        torch.testing.assert_close(found, cast(expected, precision), atol=2e-5, rtol=0)


@pytest.mark.parametrize("kind", [AFDM, OFDM])
def test_the_kernel_of_echoes_takes_only_what_it_can_read(kind, monkeypatch):
    monkeypatch.setattr(cpu, "fit_echoes", lambda *given: "kernel")

    def fit(stream=34, samples=32):
        stream, samples = (torch.ones(16, n, dtype=torch.complex64) for n in (stream, samples))
        return echo_posterior(kind(32), stream, torch.ones(3, 1, 32), samples, torch.ones(16, 32))

    assert fit() == "kernel"
    with pytest.raises(RuntimeError):
        fit(stream=33)
    with pytest.raises(RuntimeError):
        fit(samples=31)


@given(frames=st.integers(16, 35), count=st.integers(1, 50))
def test_a_shifted_solve_and_two_derivatives_equal_double_precision(frames, count):
    rows = torch.randn(frames, count, 60) / 8
    given = rows @ rows.mT, 0.1 + torch.rand(frames, count), torch.randn(frames, count)

    def derivatives(solve, gram, shift, side):
        inputs = shift.clone().requires_grad_(), side.clone().requires_grad_()
        solution = solve(gram, *inputs)
        first = torch.autograd.grad(solution.square().sum(), inputs, create_graph=True)
        return solution, *first, *torch.autograd.grad(first[0].sum(), inputs)

    def dense(gram, shift, side):
        return (torch.linalg.inv(gram + torch.diag_embed(shift)) @ side[..., None])[..., 0]

    found = derivatives(solve_shifted, *given)
    assert type(found[0].grad_fn).__name__ == "ShiftedSolveBackward"
    for ours, exact in zip(found, derivatives(dense, *cast(given, torch.float64)), strict=True):
        assert (ours - exact).norm() < 1e-4 * exact.norm()
