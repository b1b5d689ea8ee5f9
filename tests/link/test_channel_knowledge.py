"""Noisy channel knowledge, and superimposed pilots."""

import math

import pytest
import torch

import afdm_torch as a
from tests.oracles import ber, frames_of

pytestmark = pytest.mark.filterwarnings("ignore:.*(training range|full diversity)")


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"channel": a.AWGNChannel()},
        {"channel": a.TDLChannel(model="D")},
        {"antennas": a.Antennas(2, 2)},
    ],
)
def test_the_told_channel_has_the_stated_error_and_the_frames_stay(settings):
    noisy, exact = (
        a.Link(csi=csi, **settings).sample(3000, 15, a.seeded_generator(0), channel=True)
        for csi in (a.NoisyCSI(-10), None)
    )
    assert torch.equal(noisy.observation.samples, exact.observation.samples)
    assert torch.equal(noisy.channel.direct, exact.observation.channel.direct)
    told, true = noisy.observation.channel.direct, noisy.channel.direct
    power = true.abs().square().sum()
    assert (true - told).abs().square().sum() / power == pytest.approx(0.1, rel=0.06)
    assert ((true - told) * told.conj()).sum().abs() / power < 0.015
    assert noisy.observation.channel_error.unique().item() == pytest.approx(0.1)


def test_a_receiver_takes_the_error_for_noise_once():
    class Inner(a.Receiver):
        def forward(self, observation):
            return observation.noise_variance

    class Outer(a.Receiver):
        def forward(self, observation):
            return Inner(self.frame_format)(observation)

    link = a.Link(csi=a.NoisyCSI(-10))
    noise = Outer(link.frame_format)(frames_of(link, 1, 20).observation)
    assert noise.item() == pytest.approx(0.11)


def test_llrs_predict_their_errors_behind_a_noisy_channel():
    link = a.Link(csi=a.NoisyCSI(-12), radios=a.Radios())
    frames = frames_of(link, 2000, 30)
    llrs = a.MMSE(link.frame_format)(frames.observation)
    wrong = ((llrs > 0) != frames.bits).float().mean().item()
    assert (-llrs.abs()).sigmoid().mean().item() == pytest.approx(wrong, rel=0.4)


@pytest.mark.parametrize("antennas", [(1, 1), (2, 2)])
@pytest.mark.parametrize("knowledge", [{"csi": a.NoisyCSI()}, {"pilots": a.SuperimposedPilots()}])
def test_a_file_holds_both(tmp_path, knowledge, antennas):
    link = a.Link(antennas=a.Antennas(*antennas), **knowledge)
    file = a.FrameFile(a.export_frames(link, tmp_path / "a.mat", 6, 20))
    stop = a.StopRule(max_frames=6)
    simulated, read = (
        a.evaluate(one, {"c": a.Cascade(one.frame_format)}, 20, stop=stop).points[0]
        for one in (link, file)
    )
    assert (read.knows, read.bit_errors) == (simulated.knows, simulated.bit_errors)
    assert read.bmi == pytest.approx(simulated.bmi, abs=1e-3)
    assert file.describe()["csi"] == link.describe()["csi"]


def test_superimposed_pilots_add_to_all_the_data_and_their_energy_counts():
    link = a.Link(pilots=a.SuperimposedPilots(10, pattern=["1j", 1] + [0] * 62))
    frames = frames_of(link, 2, 20)
    pilots = torch.tensor([1j, 1] + [0] * 62) * 5**0.5
    torch.testing.assert_close(frames.symbols, a.Constellation("qpsk").map(frames.bits) + pilots)
    assert frames.observation.channel is None
    stop = a.StopRule(max_frames=2)
    (point,) = a.evaluate(link, {"m": a.MMSE(link.frame_format)}, 20, stop=stop).points
    assert point.ebn0_db == pytest.approx(20 + 10 * math.log10(74 / 128))


def test_a_waveforms_own_pattern_is_used_without_its_guards():
    class Own(a.OFDM):
        def pilot_pattern(self, max_delay, doppler_bins):
            return torch.tensor([3, 40]), torch.arange(64)

    layout = a.Link(Own(64), pilots=a.SuperimposedPilots()).frame_format.pilots
    assert layout.symbols.nonzero().flatten().tolist() == [3, 40]
    assert len(layout.data_positions) == 64


@pytest.mark.parametrize(
    "build",
    [
        *(a.WidelyLinearMMSE, a.Cascade, a.VAMP, a.EP, a.BlindEM, a.FrontEndEM, a.RobustEM),
        *("learned_unfolded", "learned_front_end", "learned_oamp", "learned_transformer"),
        lambda frame_format: a.Cascade(frame_format, a.EPDetector()),
    ],
)
def test_receivers_take_the_pilots_off_the_data(build):
    # With a pilot on every symbol, a receiver that leaves it on gets a third of the bits wrong.
    pattern = torch.polar(torch.ones(64), 7 * torch.arange(64.0) ** 3)
    channel = a.DoublySelectiveChannel(max_delay=1, max_doppler=0.0)
    link = a.Link(channel=channel, pilots=a.SuperimposedPilots(22, pattern))
    is_name = isinstance(build, str)
    receiver = a.load_receiver(build, link) if is_name else build(link.frame_format)
    assert ber(receiver, frames_of(link, 12, 25)) < 0.1


def test_vamp_meets_its_target_with_the_pilots_energy_counted():
    link = a.Link(a.AFDM(256), pilots=a.SuperimposedPilots())
    snr_db = 18 - 10 * math.log10(1 + link.frame_format.pilots.energy / 256)
    assert ber(a.VAMP(link.frame_format), frames_of(link, 3000, snr_db)) < 1e-3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (lambda: {"csi": a.NoisyCSI(3)}, "nmse_db"),
        (lambda: {"csi": a.NoisyCSI(), "pilots": a.Pilots()}, "with pilots none is told"),
        (lambda: {"pilots": a.SuperimposedPilots(pattern=[1, 2])}, r"shape \[64\], got \[2\]"),
        (lambda: {"pilots": a.SuperimposedPilots(pattern=[0] * 64)}, "give each antenna a pilot"),
        (lambda: {"pilots": a.SuperimposedPilots(pattern="comb")}, "must list numbers"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(a.InputError, match=message):
        a.Link(**settings())
