import torch
from hypothesis import example, given
from hypothesis import strategies as st

from afdm_torch.solvers.least_squares import posterior, solve_shifted
from afdm_torch.tensors import cast
from tests.oracles import complex_noise


@given(frames=st.integers(12, 35), count=st.integers(1, 14), size=st.integers(1, 150))
@example(frames=16, count=27, size=256)
def test_the_posterior_equals_the_formula_in_the_space_of_samples(frames, count, size):
    columns, target = complex_noise(frames, count, size), complex_noise(frames, size)
    weights = (0.5 + torch.rand(frames, size).double()) / size**0.5
    gain = columns.conj() @ torch.linalg.inv(
        columns.mT @ columns.conj() + torch.diag_embed(weights**-2)
    )
    expected = (gain @ target[..., None])[..., 0], 1 - (gain * columns).sum(-1).real
    for precision in (torch.float32, torch.float64):
        found = posterior(*cast((columns, target, weights), precision))
        torch.testing.assert_close(found, cast(expected, precision), atol=2e-5, rtol=0)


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
