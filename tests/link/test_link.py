from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from afdm_torch import (
    AFDM,
    OFDM,
    OTFS,
    VAMP,
    Cascade,
    DoublySelectiveChannel,
    InputError,
    IQImbalance,
    Link,
    Mixer,
    Paths,
    Pilots,
    Radios,
    WidelyLinearMMSE,
    seeded_generator,
)
from tests import oracles
from tests.oracles import frames_of

pytestmark = pytest.mark.filterwarnings("ignore:AFDM loses full diversity")
WIDEBAND = Mixer(1, 3, i_filter=[1, 0.2], q_filter=[1, -0.1, 0.05])


@pytest.mark.parametrize("size", [64, 33])
def test_equation_8(size):
    link = Link(AFDM(size), radios=Radios(Mixer(1, 3), Mixer(-0.7, 8))).double()
    realisation = link.draw(3, seeded_generator(0))
    frames = link(realisation, 10.0)
    (mu_t, nu_t), (mu_r, nu_r) = oracles.mixer(1, 3), oracles.mixer(-0.7, 8)
    for frame in range(3):
        a, h = oracles.paper_matrices(link, realisation, frame)
        x = link.frame_format.symbols(frames.bits[frame], torch.complex128).numpy()
        w = realisation.noise[frame].numpy() * 0.1**0.5
        expected = (
            mu_r * a @ (mu_t * h @ a.conj().T @ x + nu_t * h @ a.T @ x.conj())
            + nu_r
            * a
            @ (mu_t.conj() * h.conj() @ a.T @ x.conj() + nu_t.conj() * h.conj() @ a.conj().T @ x)
            + a @ (mu_r * w + nu_r * w.conj())
        )
        np.testing.assert_allclose(
            a @ frames.observation.samples[frame].numpy(), expected, atol=1e-10
        )


def test_equations_16_17_and_25_on_the_links_own_noise():
    link = Link(AFDM(8)).double()
    realisation = link.draw(60_000, seeded_generator(0))
    silent = replace(
        realisation, paths=replace(realisation.paths, gains=0 * realisation.paths.gains)
    )
    observation = link(silent, 3.0).observation
    variance, (mu, nu) = 10**-0.3, oracles.mixer(1, 3)
    a = link.frame_format.waveform.matrix(torch.complex128).numpy()
    noise = observation.samples.numpy() @ a.T
    expected = (abs(mu) ** 2 + abs(nu) ** 2) * variance * np.eye(8)
    np.testing.assert_allclose(noise.T @ noise.conj() / len(noise), expected, atol=0.01)
    np.testing.assert_allclose(
        noise.T @ noise / len(noise), 2 * mu * nu * variance * a @ a.T, atol=0.01
    )
    torch.testing.assert_close(
        observation.undo_rx(observation.rx), realisation.noise * variance**0.5
    )


@given(
    size=st.integers(6, 20),
    c1=st.floats(0, 0.5),
    tx=st.sampled_from([Mixer(1, 3), WIDEBAND]),
    rx=st.sampled_from([Mixer(1, 3), WIDEBAND]),
)
def test_the_sample_by_sample_chain_equals_the_cyclic_model(size, c1, tx, rx):
    link = Link(AFDM(size, c1), radios=Radios(tx, rx)).double()
    frames = frames_of(link, 2, 120.0)
    waveform, observation = link.frame_format.waveform, frames.observation
    sent = waveform.modulate(link.frame_format.symbols(frames.bits, torch.complex128))
    modelled = observation.channel.after(observation.tx, waveform)(sent)
    torch.testing.assert_close(observation.undo_rx(observation.rx), modelled, atol=1e-5, rtol=0)
    torch.testing.assert_close(frames.ideal_samples, observation.channel(sent), atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("waveform", "receiver"),
    [(AFDM, Cascade), (AFDM, WidelyLinearMMSE), (OFDM, Cascade), (OTFS, lambda f: VAMP(f, 2))],
)
def test_gradcheck_through_the_whole_chain(waveform, receiver):
    channel = DoublySelectiveChannel(paths=2, max_doppler=1)
    drawn = Link(OFDM(6), "16qam", channel).double().draw(1, seeded_generator(0))

    def llrs(chirps, gains, doppler, mismatch, snr_db):
        link = Link(
            AFDM(6, *chirps) if waveform is AFDM else waveform(6), "16qam", channel
        ).double()
        tx, rx = (IQImbalance.from_mismatch(*end[:, None]) for end in mismatch)
        realisation = replace(drawn, paths=Paths(gains, drawn.paths.delays, doppler), tx=tx, rx=rx)
        return receiver(link.frame_format)(link(realisation, snr_db).observation)

    reals = ([0.13, 0.02], [[0.2, 0.05], [-0.1, 0.1]], [8.0])
    chirps, mismatch, snr_db = (torch.tensor(value, dtype=torch.float64) for value in reals)
    inputs = (chirps, drawn.paths.gains, drawn.paths.doppler, mismatch, snr_db)
    assert torch.autograd.gradcheck(
        llrs, [value.requires_grad_() for value in inputs], fast_mode=True
    )


def test_precision_and_radios_do_not_change_the_draw():
    single, double = frames_of(Link(), 4, 10.0), frames_of(Link().double(), 4, 10.0)
    assert double.observation.samples.dtype == torch.complex128
    torch.testing.assert_close(
        single.observation.samples, double.observation.samples.to(torch.complex64)
    )
    flawless = frames_of(Link(radios=Radios()), 4, 10.0).observation.samples
    torch.testing.assert_close(
        frames_of(Link(radios=Radios.random()), 4, 10.0).ideal_samples, flawless
    )


def test_a_cast_to_float32_keeps_the_imaginary_parts():
    cast = Link().double().to(torch.float32)
    assert torch.equal(
        frames_of(cast, 2, 10.0).observation.samples, frames_of(Link(), 2, 10.0).observation.samples
    )


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_refused(dtype):
    for module in (Link(), Cascade(Link().frame_format)):
        with pytest.raises(InputError, match="cannot cast"):
            module.to(dtype)


def test_afdm_has_the_guards_of_bemani_et_al_and_keeps_the_frames_energy():
    link = Link(AFDM(256), pilots=Pilots())
    guards = (2 + 1) * (2 * (2 + 1) + 1) - 1
    frames = frames_of(link, 2, 10.0)
    assert frames.bits.shape == (2, 2 * (256 - 2 * guards - 1))
    assert frames.observation.channel is None
    symbols = link.frame_format.symbols(frames.bits)
    assert (symbols[:, 1 : guards + 1] == 0).all()
    assert (symbols[:, -guards:] == 0).all()
    assert symbols.abs().square().sum(-1).tolist() == pytest.approx([256, 256])


@pytest.mark.parametrize("waveform", [AFDM(40), OFDM(36), OTFS(16)], ids=str)
def test_a_frame_too_short_for_its_guards_is_refused(waveform):
    with pytest.raises(InputError, match="csi"):
        Link(waveform, pilots=Pilots())


def test_sizes_past_the_limits_are_refused_before_allocating():
    with pytest.raises(InputError, match="frames"):
        Link().draw(10**10, seeded_generator(0))
    with pytest.raises(InputError, match=r"waveform\.size"):
        Link(AFDM(65536), channel=DoublySelectiveChannel(max_delay=500))
