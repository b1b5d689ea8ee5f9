import numpy as np
import pytest
import torch

import afdm_torch as a
from afdm_torch import analysis
from afdm_torch.channels.antennas import paths_between
from tests.oracles import channel_matrix, daft, frames_of, mixer
from tests.parts.families import CHANNELS, IMPAIRMENTS, WAVEFORMS


def drawn_paths(antennas, channel, frames=20_000):
    return paths_between(antennas, channel.fitted_to(64), frames, a.seeded_generator(0))


def test_the_samples_equal_the_dense_formula_with_each_antennas_own_mixer():
    tx, rx = [(1.0, 3.0), (-0.5, 1.0)], [(0.3, -2.0), (0.8, 0.0), (-1.0, 4.0)]
    radios = a.Radios(*(a.Mixer(*map(list, zip(*end, strict=True))) for end in (tx, rx)))
    # With this c1 the prefix has a phase, which the Tx mixers' images conjugate.
    link = a.Link(a.AFDM(16, c1=0.171), radios=radios, antennas=a.Antennas(2, 3)).double()
    drawn = link.draw(2, a.seeded_generator(0))
    frames, transform = link(drawn, 10), daft(16, 0.171, link.frame_format.waveform.c2)
    shared = drawn.paths.delays[1, 0, 0].numpy(), drawn.paths.doppler[1, 0, 0].numpy()
    for r, settings in enumerate(rx):
        arrived = 0.1**0.5 * drawn.noise[1, r].numpy()
        for t, (mu, upsilon) in enumerate(mixer(*one) for one in tx):
            sent = transform.conj().T @ frames.symbols[1, t].numpy()
            gains = drawn.paths.gains[1, r, t].numpy()
            arrived = arrived + mu * channel_matrix(16, 0.171, gains, *shared) @ sent
            arrived = arrived + upsilon * channel_matrix(16, -0.171, gains, *shared) @ sent.conj()
        mu, upsilon = mixer(*settings)
        expected = mu * arrived + upsilon * arrived.conj()
        np.testing.assert_allclose(frames.observation.samples[1, r], expected, atol=1e-9)


@pytest.mark.parametrize("counts", [(1, 2), (2, 2), (3, 8)])
def test_the_antennas_share_unit_power_and_each_receives_the_stated_snr(counts):
    link = a.Link(a.AFDM(16), radios=a.Radios(), antennas=a.Antennas(*counts))
    drawn = link.draw(4000, a.seeded_generator(0))
    sent, frames = link.transmit(drawn)[..., -16:], link(drawn, 0)
    assert sent.abs().square().sum(1).mean().item() == pytest.approx(1, abs=1e-5)
    assert link.mean_power() == pytest.approx(1, abs=0.01)
    received = frames.observation.samples.abs().square().mean((0, 2))
    torch.testing.assert_close(received, torch.full((counts[1],), 2.0), atol=0.05, rtol=0)
    assert frames.bits.shape == (4000, counts[0] * 32)
    assert frames.observation.channel.direct.shape == (4000, *counts[::-1], 3, 16)


@pytest.mark.parametrize("channel", CHANNELS)
def test_any_channel_gives_uncorrelated_pairs_with_its_own_delay_profile(channel):
    model = CHANNELS[channel]().fitted_to(64)
    taps = drawn_paths(a.Antennas(2, 2), model, 4000).response(64, model.max_delay)[..., 9]
    one = model.draw(16_000, a.seeded_generator(1)).response(64, model.max_delay)[..., 9]
    profile = one.abs().square().mean(0).expand(2, 2, -1)
    torch.testing.assert_close(2 * taps.abs().square().mean(0), profile, atol=0.05, rtol=0)
    pairs = taps.flatten(1, 2)
    covariance = 2 * (pairs @ pairs.mH).mean(0)
    torch.testing.assert_close(covariance, torch.eye(4).to(covariance), atol=0.06, rtol=0)


def test_a_profile_that_follows_random_delays_holds_for_every_pair():
    class Decaying(a.ChannelModel):
        max_delay, max_doppler = 1, 0.0

        def draw(self, frames, generator):
            delays = torch.rand(frames, 2, generator=generator).argsort()
            return a.Paths(torch.tensor([0.9, 0.1]).sqrt()[delays] + 0j, delays, 0.0 * delays)

    powers = 2 * drawn_paths(a.Antennas(2, 2), Decaying(), 8).response(4, 1)[..., 0].abs() ** 2
    torch.testing.assert_close(powers, torch.tensor([0.9, 0.1]).expand_as(powers))


@pytest.mark.parametrize(
    ("correlation", "tx", "rx"),
    [
        ("medium", [1, 0.3], [1, 0.9884, 0.9543, 0.9]),
        ("high", [1, 0.9], [1, 0.9884, 0.9543, 0.9]),
        ([0.5, 0], [1, 0.5], [1, 0, 0, 0]),
    ],
)
def test_correlation_is_3gpps_kronecker_product(correlation, tx, rx):
    gains = drawn_paths(a.Antennas(2, 4, correlation), a.DoublySelectiveChannel()).gains
    pairs = gains.flatten(1, 2)
    toeplitz = [
        torch.tensor(row)[(torch.arange(len(row)) - torch.arange(len(row))[:, None]).abs()].float()
        for row in (rx, tx)
    ]
    found = 2 * (pairs @ pairs.mH).mean(0)
    torch.testing.assert_close(found, torch.kron(*toeplitz).to(found), atol=0.02, rtol=0)


def hardware_of(*impairments, **settings):
    link = a.Link(impairments=impairments, antennas=a.Antennas(1, 2, **settings))
    return frames_of(link, 4, 20).observation.hardware


def test_antennas_share_an_oscillator_and_an_interferer_but_no_other_draw():
    oscillator = a.CarrierOffset([-1, 1]), a.Sometimes(a.PhaseNoise(0.1), 1.0)
    shared = hardware_of(*oscillator, a.DCOffset(-20))
    assert torch.equal(*shared.rotation().unbind(1))
    assert (shared.dc[:, 0] != shared.dc[:, 1]).all()
    torch.testing.assert_close(shared.dc.abs(), torch.full((4, 2, 1), 0.1))
    apart = hardware_of(*oscillator, shared_oscillator=False)
    for part in (apart.carrier_offset, apart.phase[..., -1]):
        assert (part[:, 0] != part[:, 1]).all()

    link = a.Link(radios=a.Radios(), impairments=[a.NoiseBurst()], antennas=a.Antennas(2, 2))
    added = frames_of(link, 4, 20).observation.interference
    assert added.abs().sum() > 1
    torch.testing.assert_close(*added.unbind(1))
    link = a.Link(radios=a.Radios.random(), antennas=a.Antennas(2, 2))
    observation = frames_of(link, 4, 20).observation
    assert len(torch.cat([observation.tx.image, observation.rx.image]).real.unique()) == 16


def test_a_list_gives_each_antenna_its_own_impairment():
    dc = hardware_of(a.PerAntenna([a.DCOffset(-20), a.DCOffset(-40)])).dc
    torch.testing.assert_close(dc.abs()[..., 0], torch.tensor([0.1, 0.01]).expand(4, 2))
    amplifiers = a.PerAntenna([a.RappAmplifier(0, 10), a.RappAmplifier(3, 10)])
    link = a.Link(radios=a.Radios(), impairments=[amplifiers], antennas=a.Antennas(2, 3))
    peaks = 2 * link.transmit(link.draw(20, a.seeded_generator(0))).abs().square().amax((0, 2))
    torch.testing.assert_close(peaks, torch.tensor([1, 10**0.3]), atol=0.01, rtol=0)


@pytest.mark.parametrize("impairment", IMPAIRMENTS)
def test_every_impairment_serves_several_antennas(impairment):
    def samples(*impairments):
        link = a.Link(a.AFDM(32), impairments=impairments, antennas=a.Antennas(2, 3))
        return frames_of(link, 6, 30).observation.samples

    clean, impaired = samples(), samples(IMPAIRMENTS[impairment]())
    # A mix-up of frames or antennas would leave nothing in common.
    match = (clean.conj() * impaired).sum(-1).real / clean.abs().square().sum(-1)
    assert match.min() > 0.4


@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_each_stream_has_orthogonal_pilots_and_a_frame_keeps_its_energy(waveform):
    channel = a.DoublySelectiveChannel(max_delay=1, max_doppler=0.5)
    link = a.Link(
        WAVEFORMS[waveform](128), channel=channel, pilots=a.Pilots(), antennas=a.Antennas(2, 2)
    )
    frame_format, pilots = link.frame_format, link.frame_format.pilots
    energies = frames_of(link, 2, 10).symbols.abs().square().sum(-1)
    torch.testing.assert_close(energies, torch.full((2, 2), 128.0))
    assert not frame_format.data(pilots.symbols).any()
    samples = frame_format.waveform.modulate(pilots.symbols)
    echoes = torch.cat([samples, samples.roll(1, -1)])
    assert torch.linalg.eigvalsh(echoes @ echoes.mH).min() > 0.3 * pilots.energy


def test_afdms_guards_are_shared_between_the_streams():
    link = a.Link(a.AFDM(256), pilots=a.Pilots(), antennas=a.Antennas(2, 2))
    assert 256 - link.frame_format.data_symbols == 3 * 20 + 2  # Q = 20 on each side of a pilot


@pytest.mark.parametrize(
    ("build", "complaint"),
    [
        (lambda: a.Antennas(3, 2), "rx: must be 3 or more"),
        (lambda: a.Antennas(1, 9), "rx: "),
        (lambda: a.Antennas(0, 1), "tx: "),
        (lambda: a.Antennas(2, 2, "strong"), "correlation: "),
        (lambda: a.Antennas(2, 2, [0.1, 0.2, 0.3]), "a pair"),
        (lambda: a.Link(antennas=(2, 2)), r"Antennas\(2, 2\)"),
        (lambda: a.Link(radios=a.Radios(rx=a.Mixer([1, 0]))), "iqi.rx.amplitude_db: .*antenna: 1"),
        (lambda: a.Radios(rx=a.Mixer([1, 30])), "cannot be inverted"),
        (lambda: hardware_of(a.PerAntenna([a.DCOffset()] * 3)), "lists 3 antennas"),
        (lambda: a.PerAntenna([a.DCOffset(), a.RappAmplifier()]), "one stage"),
        (lambda: a.Link(pilots=a.Pilots(), antennas=a.Antennas(4, 4)), "leaves no data"),
        (lambda: analysis.abep(a.Link(antennas=a.Antennas(1, 2)), 10), "one antenna at each end"),
    ],
)
def test_refusals(build, complaint):
    with pytest.raises(a.InputError, match=complaint):
        build()
