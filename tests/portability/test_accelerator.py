import itertools
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from afdm_torch.solvers.reduction import reduced_solve
from tests.oracles import complex_noise

ROOT = Path(__file__).parents[2]


def test_on_a_standin_accelerator():
    line = [sys.executable, "-m", "pytest", "-q", "--tb=line", "-p", "no:cacheprovider"]
    run = subprocess.run(
        [*line, Path(__file__).with_name("on_the_standin.py")],
        env=os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT / "scripts"), str(ROOT)])},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr


def dense(taps, size):
    """`[Rx, Tx, L + 1, N]` as `[Rx·N, Tx·N]`."""
    matrix = torch.zeros(taps.shape[0], size, taps.shape[1], size, dtype=taps.dtype)
    for lag, n in itertools.product(range(taps.shape[2]), range(size)):
        matrix[:, n, :, (n - lag) % size] += taps[:, :, lag, n]
    return matrix.flatten(2).flatten(0, 1)


@pytest.mark.parametrize("is_exported", [False, True])
@pytest.mark.parametrize(
    ("rx", "tx", "taps", "size"), [(1, 1, 1, 5), (1, 1, 3, 131), (3, 2, 4, 50)]
)
def test_cyclic_reduction_equals_the_dense_formula(monkeypatch, rx, tx, taps, size, is_exported):
    # As an export has it, with the smallest blocks and nothing cached.
    for question in ("is_exporting", "is_compiling"):
        monkeypatch.setattr(torch.compiler, question, lambda: is_exported)
    direct, image = complex_noise(2, 1, rx, tx, taps, size)
    samples, shift = complex_noise(1, 1, rx * size), torch.rand(1, tx).double() + 0.1
    plus, minus = (dense(one[0], size) for one in (direct + image, direct - image))
    matrix = torch.cat(
        [torch.cat([plus.real, -minus.imag], 1), torch.cat([plus.imag, minus.real], 1)]
    )
    inverse = (matrix.T @ matrix + shift[0].repeat_interleave(size).tile(2).diag()).inverse()
    expected = inverse @ matrix.T @ torch.cat([samples[0, 0].real, samples[0, 0].imag])
    solution, traces = reduced_solve(direct, image, shift, samples, matched=True)
    torch.testing.assert_close(solution[0, 0], torch.complex(*expected.chunk(2)))
    torch.testing.assert_close(traces[0], inverse.diag().view(2, tx, size).sum((0, 2)) / 2)


def test_cyclic_reduction_has_the_right_gradient():
    given = complex_noise(1, 2, 70), torch.ones(1, 1).double(), complex_noise(1, 1, 70)
    assert torch.autograd.gradcheck(
        lambda taps, shift, samples: reduced_solve(taps, None, shift, samples, True),
        [one.requires_grad_() for one in given],
        fast_mode=True,
    )
