import math

import numpy as np
import pytest
import torch
from torch import nn

import afdm_torch as a
from afdm_torch.evaluation.flops import count_flops
from afdm_torch.learned.models import MODELS
from tests.oracles import frames_of

Z, X = torch.ones(3, 16, dtype=torch.complex64), torch.ones(3, 16)
SQUARE = torch.eye(16, dtype=torch.complex64)


@pytest.mark.parametrize(
    ("work", "expected"),
    [
        (lambda: Z * Z, 6 * 48),
        (lambda: Z * X + Z, 4 * 48),
        (lambda: (2 * X).exp().sum(), 3 * 48),
        (lambda: torch.cat([Z, Z.conj()]).roll(1).mT.clone(), 0),
        (lambda: torch.fft.fft(Z), 3 * 5 * 16 * 4),
        (lambda: torch.fft.rfft(X), 3 * 2.5 * 16 * 4),
        (lambda: Z @ SQUARE, 8 * 3 * 16 * 16),
        (lambda: nn.functional.conv1d(X[None], X[None, :, :5]), 2 * 15 * 12),
        (lambda: torch.linalg.cholesky(SQUARE), 4 * 16**3 / 3),
        (lambda: torch.cholesky_solve(Z.mT, SQUARE), 3 * 8 * 16**2),
        (lambda: torch.linalg.solve(SQUARE, Z.mT), 8 * (16**3 / 3 + 3 * 16**2)),
    ],
)
def test_operators_count_as_in_the_textbooks(work, expected):
    assert count_flops(work) == (pytest.approx(expected), set())


def test_an_operator_without_a_formula_is_named():
    assert count_flops(lambda: torch.linalg.eigvalsh(SQUARE))[1] == {"_linalg_eigh"}


@pytest.mark.parametrize(("tx", "rx", "taps"), [(1, 1, 3), (1, 1, 6), (2, 3, 2)])
def test_the_solve_counts_the_steps_of_its_recursions(tx, rx, taps):
    size, width = 400, tx * (2 * taps - 1) - 1
    reach, steps = tx * taps, 0
    steps += size * rx * (reach * (reach + 1) // 2 + reach)  # HᴴH and Hᴴr, row by row
    for pivot in range(tx * size):
        below = min(width, tx * size - 1 - pivot)
        steps += below + below * (below + 1) // 2  # LDLᴴ
        steps += 2 * below + below**2 + below  # the substitutions, and Takahashi's
    direct = torch.randn(rx, tx, taps, size, dtype=torch.complex64)
    channel = a.AntennaTaps(direct) if rx > 1 else a.Taps(direct[0, 0])
    samples = direct[:, 0, 0].squeeze(0)
    noise = torch.ones(1) if rx == 1 else torch.ones(1, 1)
    flops, _ = count_flops(lambda: a.mmse_solve(channel, samples, noise))
    assert flops == pytest.approx(8 * steps, rel=0.02)


def flops_of(build, link):
    receiver, observation = build(link.frame_format).eval(), frames_of(link, 1, 15).observation
    with torch.no_grad():
        receiver(observation)
        return count_flops(lambda: receiver(observation))


def test_whole_receivers_follow_their_formulas():
    # 51 multiply-adds a sample for three taps, one FFT, two chirps, and the LLRs.
    for size in (64, 1024):
        flops, _ = flops_of(a.MMSE, a.Link(a.AFDM(size)))
        assert 12 < flops / size - 8 * 51 - 5 * math.log2(size) < 40
    two, four, six = (flops_of(lambda f, n=n: a.VAMP(f, n), a.Link())[0] for n in (2, 4, 6))
    assert six - four == four - two > 2 * flops_of(a.MMSE, a.Link())[0]


@pytest.mark.parametrize("build", [*MODELS.values(), a.EP, a.BlindEM, a.RobustEM])
def test_no_shipped_receiver_has_an_operator_without_a_formula(build):
    assert flops_of(build, a.Link(a.AFDM(64), pilots=a.Pilots()))[1] == set()


def test_a_users_receiver_gets_the_columns_the_table_and_the_plot(tmp_path):
    class Dense(a.Receiver):
        def __init__(self, frame_format):
            super().__init__(frame_format)
            self.layer = nn.Linear(128, 128, bias=False)

        def forward(self, observation):
            return self.layer(torch.view_as_real(observation.samples).flatten(-2))

    link, stop = a.Link(), a.StopRule(max_frames=15)
    receivers = {"dense": Dense(link.frame_format), "cascade": a.Cascade(link.frame_format)}
    a.evaluate(link, receivers, [0, 10], stop=stop, cost=True, output_dir=tmp_path)
    del receivers["dense"]  # whose cost stays in the folder
    a.evaluate(link, receivers, [0, 10], stop=stop, output_dir=tmp_path)
    results = a.Results.from_csv(tmp_path / "results.csv")
    point = results["dense", 10]
    assert (point.metrics["parameters"], point.metrics["flops"]) == (128**2, 2 * 128**2)
    assert point.metrics["frames_per_second"] == pytest.approx(15 / point.seconds)
    assert point.metrics["latency_ms"] > 0
    assert "dense & $16384$ & $32768$" in results.to_latex(0.1, "cost")
    (marker,) = results.plot("cost", target=0.1).axes[0].lines
    expected = results["cascade", 10].metrics["flops"], results.required_snr("cascade", 0.1)[0]
    np.testing.assert_allclose(marker.get_xydata(), [expected])
