import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from afdm_torch import (
    CarrierOffset,
    DCOffset,
    InputError,
    IQImbalance,
    Link,
    Mixer,
    PhaseNoise,
    Radios,
    RappAmplifier,
    seeded_generator,
)
from tests import oracles
from tests.oracles import complex_noise


def drawn(mixer, **settings):
    return Radios(mixer, **settings).draw(1, seeded_generator(0))[0]


@given(amplitude_db=st.floats(-5, 2.5), phase_deg=st.floats(-60, 60))
def test_the_mixer_is_the_papers_and_its_inverse_undoes_it(amplitude_db, phase_deg):
    imbalance, samples = drawn(Mixer(amplitude_db, phase_deg)), complex_noise(1, 9)
    assert (imbalance.direct.item(), imbalance.image.item()) == pytest.approx(
        oracles.mixer(amplitude_db, phase_deg)
    )
    torch.testing.assert_close(imbalance.inverse()(imbalance(samples)), samples)
    alpha, theta = imbalance.mismatch()
    assert (alpha.item(), theta.item()) == pytest.approx(
        (10 ** (amplitude_db / 10) - 1, math.radians(phase_deg)), abs=1e-12
    )


def test_the_datasheets_decibels_are_the_gain_ratio_of_the_branches():
    i_gain, q_gain = drawn(Mixer(1.0), convention="datasheet")(torch.tensor([1, 1j])).abs()[0]
    assert 20 * math.log10(i_gain / q_gain) == pytest.approx(1.0)
    assert drawn(Mixer(1.0, alpha=0.1)).image.item() == pytest.approx(0.1)


def test_random_radios_fill_their_range_at_each_end_on_its_own():
    ends = Radios.random().draw(20_000, seeded_generator(0))
    columns = [
        part
        for alpha, theta in map(IQImbalance.mismatch, ends)
        for part in (10 * (1 + alpha).log10() / 1.5, theta.rad2deg() / 5)
    ]
    shares = torch.cat(columns, -1)
    assert 0.999 < shares.abs().amax(0).min() <= shares.abs().max() < 1 + 1e-9
    assert (shares.T.cov() - torch.eye(4) / 3).abs().max() < 0.01


def test_unequal_filters_act_on_each_branch_and_can_be_undone():
    i_taps, q_taps, samples = [0.9, 0.2, -0.04], [1.1, -0.3], complex_noise(1, 50)
    imbalance = drawn(Mixer(1, 3, i_filter=i_taps, q_filter=q_taps))
    flat = drawn(Mixer(1, 3))(samples)[0].numpy()
    expected = np.convolve(flat.real, i_taps)[:50] + 1j * np.convolve(flat.imag, q_taps)[:50]
    np.testing.assert_allclose(imbalance(samples)[0], expected, atol=1e-12)
    torch.testing.assert_close(imbalance.inverse()(imbalance(samples)), samples, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    "settings",
    [
        {"amplitude_db": 3.0103},
        {"alpha": -1},
        {"phase_deg": 90},
        {"i_filter": [0.1, 1]},
        {"q_filter": [0]},
    ],
)
def test_what_cannot_be_inverted_is_refused(settings):
    with pytest.raises(InputError, match=f"{next(iter(settings))}.*cannot be inverted"):
        Radios(rx=Mixer(**settings))


def test_impairments_act_in_their_physical_order_however_listed():
    listed = [DCOffset(-10), CarrierOffset(0.3), RappAmplifier(2, 2)]
    link = Link(impairments=listed).double()
    realisation = link.draw(2, seeded_generator(0))
    frames = link(realisation, 120.0)
    frame_format, channel = link.frame_format, frames.observation.channel
    sent = realisation.tx(
        frame_format.waveform.modulate(frame_format.symbols(frames.bits, torch.complex128))
    )
    amplified = sent / (1 + (sent.abs() / 10 ** (2 / 20)) ** 4) ** 0.25
    turned = channel(amplified) * torch.exp(-2j * math.pi * 0.3 * torch.arange(64) / 64)
    leak = frames.observation.samples - realisation.rx(turned)
    torch.testing.assert_close(leak, leak[:, :1].expand(-1, 64), atol=1e-4, rtol=0)
    assert leak.abs().mean() == pytest.approx(10**-0.5, rel=1e-4)
    assert link.describe() == Link(impairments=listed[::-1]).double().describe()


def test_phase_noise_has_the_lorentzian_coherence():
    noise = PhaseNoise(linewidth=0.2)
    turned = noise(torch.ones(20_000, 66) + 0j, noise.draw(20_000, 66, seeded_generator(0)), 64)
    expected = torch.exp(-math.pi * 0.2 * torch.arange(64) / 64)
    assert (turned[:, 2:].mean(0) - expected).abs().max() < 0.015


@pytest.mark.parametrize("taps", [(1, 1), (1, 3), (3, 1), (2, 4)])
def test_mixers_compose_whatever_their_memory(taps):
    first, second = (IQImbalance(complex_noise(5, n), complex_noise(5, n)) for n in taps)
    samples = complex_noise(5, 12)
    torch.testing.assert_close(first.then(second)(samples), second(first(samples)))
