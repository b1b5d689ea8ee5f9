"""What every channel model promises."""

import json
import warnings

import pytest
import torch

import afdm_torch as a
from tests.oracles import ber, frames_of
from tests.parts.families import CHANNELS, TwoRays

each = pytest.mark.parametrize("build", CHANNELS.values(), ids=list(CHANNELS))


@each
def test_it_has_unit_power_keeps_its_limits_and_describes_itself(build):
    link = a.Link(a.AFDM(128), channel=build())
    paths = link.draw(2000, a.seeded_generator(0)).paths
    assert paths.gains.abs().square().sum(-1).mean().item() == pytest.approx(1, abs=0.05)
    assert paths.doppler.abs().max() <= link.channel.max_doppler + 1e-6
    assert link.channel.tap_powers().sum().item() == pytest.approx(1, abs=1e-5)
    assert json.loads(json.dumps(link.channel.describe()))["name"] == type(build()).__name__


@each
@pytest.mark.parametrize("pilots", [None, a.Pilots()], ids=["told", "pilots"])
def test_frames_get_through(build, pilots):
    link = a.Link(a.AFDM(256), channel=build(), pilots=pilots)
    assert ber(a.VAMP(link.frame_format, 4), frames_of(link, 4, 30)) == 0


@each
def test_the_default_dtype_changes_no_frame(build):
    def samples():
        radios = a.Radios(a.Mixer(1, 3, filter_spread=[0, 0.1]), a.Mixer(1, 3), per_frame=True)
        hardware = [a.PhaseNoise([0, 0.01]), a.DCOffset()]
        link = a.Link(channel=build(), radios=radios, impairments=hardware)
        return frames_of(link, 3, 10).observation.samples.cfloat()

    single = samples()
    torch.set_default_dtype(torch.float64)
    try:
        torch.testing.assert_close(samples(), single)
    finally:
        torch.set_default_dtype(torch.float32)


def test_a_profile_takes_its_size_from_each_link():
    channel = a.TDLChannel(delay_spread_ns=300)
    for size in (256, 1024):
        sized = a.TDLChannel(size, delay_spread_ns=300)
        assert a.Link(a.OFDM(size), channel=channel).channel.describe() == sized.describe()
    assert channel.size == 64
    with pytest.raises(a.InputError, match=r"channel\.size: is 64, but"):
        a.Link(a.OFDM(128), channel=a.TDLChannel(64))


@pytest.mark.parametrize(
    ("changes", "pilots", "message"),
    [
        ({"max_delay": 2}, None, "delayed by 3 samples, outside the taps 0 to max_delay = 2"),
        ({"max_delay": 2.5}, None, "max_delay: must be a whole number"),
        ({"amplitudes": torch.ones(2, 1, 1)}, None, r"must return \[\d+, P\]"),
        ({"draw": lambda *_: None}, None, "must return Paths"),
    ],
)
def test_a_channel_that_breaks_its_word_is_refused(changes, pilots, message):
    channel = TwoRays()
    vars(channel).update(changes)
    with pytest.raises(a.InputError, match=message):
        frames_of(a.Link(channel=channel, pilots=pilots), 4, 10)


def test_doppler_beyond_what_the_pilots_allow_for_is_refused():
    class Fast(TwoRays):
        def draw(self, frames, generator):
            paths = super().draw(frames, generator)
            return a.Paths(paths.gains, paths.delays, paths.doppler + 3)

    with pytest.raises(a.InputError, match="laid out for max_doppler = 1"):
        frames_of(a.Link(channel=Fast(), pilots=a.Pilots()), 4, 10)


@pytest.mark.parametrize(("gain", "shift"), [(0.1, "-20"), (1.4, r"\+[23]")])
def test_a_channel_without_unit_power_draws_a_warning(gain, shift):
    channel = CHANNELS["two_rays"]()
    with warnings.catch_warnings(action="error"):
        a.Link(channel=channel)
    channel.amplitudes = gain * channel.amplitudes
    with pytest.warns(UserWarning, match=f"TwoRays has a mean power .* SNR is {shift}"):
        a.Link(channel=channel)


def test_tap_powers_must_cover_the_taps():
    channel = CHANNELS["two_rays"]()
    channel.tap_powers = lambda: torch.ones(2) / 2
    with pytest.raises(a.InputError, match="tap_powers must give each of 4 taps"):
        a.Link(a.AFDM(128), channel=channel, pilots=a.Pilots())
