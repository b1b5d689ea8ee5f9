"""The interpolated sum of rays and the FFT kernel, against their definitions in float64."""

import math

import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

from afdm_torch import AFDM, Paths
from afdm_torch.channels import rays
from tests.oracles import complex_noise, daft


def defined(gains, delays, doppler, size, lead):
    time = torch.arange(-lead, size)
    turning = gains[..., None] * torch.exp(-2j * math.pi * doppler[..., None] * time / size)
    return torch.stack([(turning * (delays == lag)[..., None]).sum(1) for lag in range(3)], 1)


@given(
    size=st.integers(1, 700),
    lead=st.integers(0, 5),
    paths=st.integers(9, 40),
    fastest=st.floats(0, 30),
    is_shared=st.booleans(),
)
@example(size=256, lead=0, paths=30, fastest=0.0, is_shared=True)
@example(size=601, lead=3, paths=30, fastest=9.0, is_shared=False)
def test_many_rays_and_their_gradient(size, lead, paths, fastest, is_shared):
    gains = complex_noise(2, paths) / paths**0.5
    delays = torch.randint(3, (1 if is_shared else 2, paths)).expand(2, -1)
    doppler = (fastest * (2 * torch.rand(2, paths) - 1)).double().requires_grad_()
    expected = defined(gains, delays, doppler, size, lead)
    response = Paths(gains, delays, doppler).response(size, 2, lead)
    torch.testing.assert_close(response, expected, atol=1e-11, rtol=0)
    weights = complex_noise(*expected.shape)
    torch.testing.assert_close(
        *(torch.autograd.grad(one, doppler, weights) for one in (response, expected))
    )
    single = Paths(gains.cfloat(), delays, doppler.float()).response(size, 2, lead)
    reach = fastest * (1 + lead / size)
    torch.testing.assert_close(single.cdouble(), expected, atol=3e-6 * (1 + reach), rtol=0)


def test_slow_rays_are_summed_at_a_few_times_and_fast_ones_in_chunks(monkeypatch):
    counts, at = [], rays._at
    monkeypatch.setattr(rays, "_at", lambda *given: counts.append(len(given[-1])) or at(*given))
    monkeypatch.setattr(rays, "_ENTRIES_PER_CHUNK", 2000)
    gains, delays = complex_noise(1, 20), torch.randint(3, (1, 20))
    for doppler in (torch.full((1, 20), shift).double() for shift in (0.03, 100)):
        expected = defined(gains, delays, doppler, 256, 0)
        torch.testing.assert_close(Paths(gains, delays, doppler).response(256, 2), expected)
    assert counts[0] < 16
    assert counts[1:] == [100, 100, 56]


@pytest.mark.parametrize("size", [16, 32, 128, 256])
def test_the_fft_kernel_and_its_derivatives_equal_the_dense_transform(size):
    waveform = AFDM(size, c1=0.013, c2=0.004)
    matrix = torch.from_numpy(daft(size, 0.013, 0.004))
    values, weights = (one.requires_grad_() for one in complex_noise(2, 3, 7, size).cfloat())
    for method, dense in ((waveform.demodulate, matrix), (waveform.modulate, matrix.mH)):
        result = method(values.conj())
        assert type(result.grad_fn).__name__ == "KernelFFTBackward"
        expected = (values.cdouble().conj() @ dense.mT).cfloat()
        torch.testing.assert_close(result, expected, atol=2e-6, rtol=0)
        for twice in (False, True):
            found = [
                torch.autograd.grad(one, values, weights, retain_graph=True, create_graph=twice)
                for one in (result, expected)
            ]
            if twice:
                found = [torch.autograd.grad(one, weights, values) for one in found]
            torch.testing.assert_close(*found, atol=2e-6, rtol=0)
