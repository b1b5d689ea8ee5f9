"""Whatever keeps a kernel from being built, plain torch gives the same with one warning."""

import itertools
import sys
from types import SimpleNamespace

import llvmlite.binding as llvm
import pytest
import torch

import afdm_torch as a
from afdm_torch.kernels import fallback
from afdm_torch.kernels.fusion.decorator import fused, plain_torch
from afdm_torch.kernels.simd import fft
from afdm_torch.solvers import kernel, normal_equations
from tests.oracles import frames_of

pytestmark = pytest.mark.filterwarnings("ignore:AFDM loses")
# A kernel that exists already would not need the compiler.
UNUSED_SIZES = itertools.count(101)


@pytest.fixture(autouse=True)
def _forget_failures():
    yield
    fallback.failed.clear()


def broken(*_, **__):
    raise RuntimeError("out of order")


def assert_falls_back(run, damage, tolerance=1e-5):
    with plain_torch():
        expected = run()
    damage()
    with pytest.warns(RuntimeWarning, match="plain torch takes over") as caught:
        results = run(), run()
    assert len([one for one in caught if one.category is RuntimeWarning]) == 1
    for ours, theirs in zip(itertools.chain(*results), expected * 2, strict=True):
        assert (ours - theirs).norm() <= tolerance * theirs.norm()


@pytest.mark.parametrize("step", ["import", "parse_assembly", "create_mcjit_compiler"])
def test_a_link_samples_without_llvm(step, monkeypatch):
    link = a.Link(a.AFDM(next(UNUSED_SIZES)))

    def damage():
        if step == "import":
            monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
        else:
            monkeypatch.setattr(llvm, step, broken)

    assert_falls_back(lambda: [frames_of(link, 16, 10).observation.samples], damage)


def test_a_gradient_that_does_not_compile(monkeypatch):
    values, square = torch.randn(16, 16, requires_grad=True), fused(lambda x: x * x)
    square(values)
    assert_falls_back(
        lambda: torch.autograd.grad(square(values).sum(), values),
        lambda: monkeypatch.setattr(llvm, "parse_assembly", broken),
    )


def receiving(link, kind):
    def run():
        observation = frames_of(link, 16, 10).observation
        samples = observation.samples.requires_grad_(link.frame_format.pilots is None)
        llrs = kind(link.frame_format)(observation)
        return llrs, *(torch.autograd.grad(llrs.sum(), samples) if llrs.requires_grad else ())

    return run


@pytest.mark.parametrize(
    ("module", "name", "settings"),
    [
        (fft, "_transform", {}),
        (kernel, "solve", {}),
        (kernel, "differentiate", {}),
        (kernel, "sum_diagonals", {"waveform": a.OFDM(64)}),
        (normal_equations, "fit_echoes", {"waveform": a.AFDM(128), "pilots": a.Pilots()}),
        (normal_equations, "fit_columns", {"waveform": a.AFDM(120), "pilots": a.Pilots()}),
    ],
)
def test_a_numba_kernel_that_does_not_compile(module, name, settings, monkeypatch):
    run = receiving(a.Link(**settings), a.MMSE)
    assert_falls_back(run, lambda: monkeypatch.setattr(module, name, broken), 1e-3)


def test_numba_does_not_import(monkeypatch):

    def damage():
        for name in ("afdm_torch.solvers.cpu", "afdm_torch.kernels.simd.fft"):
            monkeypatch.setitem(sys.modules, name, None)

    assert_falls_back(receiving(a.Link(), a.VAMP), damage, 1e-3)


@pytest.mark.parametrize(
    "name", ["_are_functorch_transforms_active", "_has_storage", "_current_level"]
)
def test_a_private_name_of_torchs_is_gone(name, monkeypatch):
    # torch needs them itself, so only the package's view loses them.
    def without(module):
        return SimpleNamespace(**{key: one for key, one in vars(module).items() if key != name})

    def damage():
        monkeypatch.setattr(fallback, "torch", without(torch))
        monkeypatch.setattr(fallback.torch, "_C", without(torch._C))
        monkeypatch.setattr(fallback, "forward_ad", without(fallback.forward_ad))

    assert_falls_back(receiving(a.Link(), a.Cascade), damage, 1e-3)
