from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.signal import welch

import afdm_torch as a
from afdm_torch.io.formats.signatures import FORMATS
from afdm_torch.sdr.bursts.stream import Stream, as_recording
from afdm_torch.sdr.bursts.synchronisation import Synchroniser
from scripts.simulated_air import Air, mixer, write_cu8

ROOT = Path(__file__).parents[2]
OUTSIDE = ROOT.parent / "shared/data"
outside = pytest.mark.skipif(not OUTSIDE.is_dir(), reason="needs the captures of real radios")
BURST = a.Burst.draw(modulation="16qam", frames=16)
CLEAN = Air(tx=(1, 0), rx=(1, 0))


def frames_of(reception, folder):
    file = a.FrameFile(reception.save_frames(folder / "frames.npz"))
    return file, file.test_batch(0, file.snr_points()[0], 0)


def ber(receiver, frames):
    with torch.no_grad():
        return ((receiver(frames.observation) > 0) != frames.bits).float().mean().item()


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=(count, 2)) @ [1, 1j]


@pytest.fixture(scope="module")
def heard():
    return Air().record(BURST, 2)


def test_the_burst_stays_in_its_band_and_below_full_scale():
    frequencies, power = welch(
        BURST.samples, 2e6, nperseg=512, return_onesided=False, detrend=False
    )
    assert power[abs(frequencies) > BURST.bandwidth / 2 + 10e3].sum() < 1e-5 * power.sum()
    assert np.abs(BURST.samples).max() == pytest.approx(0.8)
    assert len(BURST.samples) / 2e6 == BURST.duration


@pytest.mark.parametrize(("offset", "drift", "rate"), [(60e3, 50, 2e6), (-60e3, -50, 2.56e6)])
def test_every_copy_is_found_with_its_clock_offset_and_noise(offset, drift, rate):
    air = replace(CLEAN, snr_db=20, offset=offset, drift_ppm=drift, rate=rate, paths=((1j, 0, 0),))
    copies = a.receive_burst(BURST, air.record(BURST, 3), sample_rate=rate).copies
    starts = (air.lead + len(BURST.samples) * np.arange(3)) * rate / 2e6 * (1 + drift * 1e-6)
    assert [copy.start for copy in copies] == pytest.approx(starts, abs=0.2)
    for copy in copies:
        assert copy.offset_hz == pytest.approx(offset, abs=20)
        assert copy.drift_ppm == pytest.approx(drift, abs=3)
        assert copy.snr_db == pytest.approx(20, abs=0.6)
        assert copy.level_db == pytest.approx(20 * np.log10(air.rms), abs=0.3)
        assert copy.dc * air.rms == pytest.approx(air.dc, abs=3e-3)


@pytest.mark.parametrize("snr_db", [-2, 6])
def test_the_noise_is_not_counted_as_signal(snr_db):
    air = replace(CLEAN, snr_db=snr_db, paths=((1, 0, 0),))
    copies = a.receive_burst(BURST, air.record(BURST, 8)).copies
    # The recording's power is rms², and its noise fills twice the symbol rate.
    signal_power = air.rms**2 / (1 + 2 * 10 ** (-snr_db / 10))
    level, snr = np.mean([[copy.level_db, copy.snr_db] for copy in copies], 0)
    assert (level, snr) == pytest.approx((10 * np.log10(signal_power), snr_db), abs=0.4)


def test_frames_below_the_noise_get_the_lowest_snr():
    samples = BURST.samples.copy()
    for start in BURST.layout.frame_starts:
        samples[2 * start : 2 * (start + BURST.layout.prefix + 256)] = 0
    samples += 0.1 * noise(len(samples))
    assert a.receive_burst(BURST, samples).snr_db < -10


def test_the_rx_imbalance_stays_in_the_frames_and_can_be_learned(tmp_path):
    air = Air(tx=(1.2, 6.0), rx=(0.8, -8.0))
    path = write_cu8(air.record(BURST, 2), tmp_path / "capture.cu8")
    file, frames = frames_of(a.receive_burst(BURST, path), tmp_path)
    receiver = a.FrontEndEM(file.frame_format)
    assert ber(receiver, frames) < 1e-3 < 1e-2 < ber(a.MMSE(file.frame_format), frames)
    one, jay = mixer(np.array([1, 1j]), *air.rx)
    found = receiver.detect(frames.observation).rx
    ratio = (found.image[:, 0] / found.direct[:, 0].conj()).mean().item()
    assert ratio == pytest.approx((one + 1j * jay) / np.conj(one - 1j * jay), abs=0.01)
    assert np.load(file.path)["format_version"] == 2


@pytest.mark.parametrize("delay", [0.0, 0.5, 1.0])
def test_filters_and_synchronisation_leave_little_error_at_any_timing(delay):
    air = replace(CLEAN, snr_db=60, lead=3000 + delay, paths=((0.9, 0, 0), (0.4j, 3, 0)))
    assert a.receive_burst(BURST, air.record(BURST)).evm_db < -33


@pytest.mark.filterwarnings("ignore:.*quieter than the frames")
def test_the_payload_does_not_help_to_synchronise(heard):
    ours, theirs = (
        a.receive_burst(burst, heard).copies[0]
        for burst in (BURST, replace(BURST, bits=~BURST.bits))
    )
    assert np.array_equal(ours.samples, theirs.samples)


@pytest.mark.parametrize(
    ("settings", "paths"),
    [
        ({"waveform": a.OTFS(256), "oversampling": 3, "sample_rate": 3e6}, CLEAN.paths),
        ({"waveform": a.OFDM(128), "frames": 1}, CLEAN.paths),
        ({"waveform": a.AFDM(256, c1=0.0071), "code": a.LDPC(0.5)}, CLEAN.paths),
        (
            {"channel": a.DoublySelectiveChannel(max_delay=12, max_doppler=0)},
            ((1, 0, 0), (0.5, 23, 0)),
        ),
        ({"channel": a.DoublySelectiveChannel(max_doppler=1)}, ((0.8, 0, 3800), (0.6j, 4, -3100))),
    ],
)
def test_other_links_come_through(settings, paths, tmp_path):
    if "code" in settings:
        pytest.importorskip("sionna")
    burst = a.Burst.draw(**{"frames": 8} | settings)
    recording = replace(CLEAN, paths=paths, rate=burst.sample_rate).record(burst)
    reception = a.receive_burst(a.Burst.load(burst.save(tmp_path)), recording)
    assert reception.evm_db < -17
    file, frames = frames_of(reception, tmp_path)
    assert ber(a.MMSE(file.frame_format), frames) < 2e-3
    assert file.code == burst.code


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_is_written_and_read(name, tmp_path):
    burst = a.Burst.draw(frames=1, sample_rate=1e6)
    reception = a.receive_burst(burst, burst.save(tmp_path, name))
    assert (len(reception.copies), reception.sample_rate) == (1, 1e6)
    assert reception.evm_db < -32


@pytest.mark.parametrize(
    ("name", "dtype", "full_scale"), [("sc16", "<i2", 2048), ("cf32", "<f4", 2**15)]
)
def test_a_burst_is_written_at_a_radios_full_scale(name, dtype, full_scale, tmp_path):
    path = BURST.save(tmp_path, name, full_scale)
    stored = np.fromfile(path, dtype).reshape(-1, 2) @ [1, 1j]
    assert stored == pytest.approx(BURST.samples * full_scale, abs=0.71)
    assert a.receive_burst(BURST, path).evm_db < -40


def test_weak_bursts_are_found():
    burst, rng = a.Burst.draw(frames=8), np.random.default_rng(0)
    for seed in range(10):
        air = Air(snr_db=0, offset=rng.uniform(-60e3, 60e3), lead=rng.uniform(100, 40_000))
        (copy,) = a.receive_burst(burst, air.record(burst, seed=seed)).copies
        assert (copy.start, copy.offset_hz / 100) == pytest.approx(
            (air.lead, air.offset / 100), abs=5
        )


@pytest.mark.parametrize("scale", [1e-12, 3e4])
def test_the_level_does_not_matter(scale, heard):
    scaled, plain = (a.receive_burst(BURST, one) for one in (heard * scale, heard))
    assert scaled.evm_db == pytest.approx(plain.evm_db, abs=0.01)


def test_cut_copies_are_not_taken(heard):
    recording = np.concatenate([heard[3600:], heard[:-5000]])
    starts = [copy.start for copy in a.receive_burst(BURST, recording).copies]
    assert starts == pytest.approx([3000 + len(BURST.samples) - 3600, len(heard) - 600], abs=4)


@pytest.mark.parametrize(
    ("count", "words"), [(1, "1 missing"), (20, "20 missing"), (4096, "breaks")]
)
def test_a_copy_with_dropped_samples_is_left_out(count, words, heard):
    with pytest.warns(UserWarning, match=f"dropped samples: 1 copy .*{words}"):
        reception = a.receive_burst(BURST, np.delete(heard, slice(10_500, 10_500 + count)))
    (copy,) = reception.copies
    assert copy.start == pytest.approx(3000 + len(BURST.samples) - count, abs=4)


def test_a_gap_inside_a_marker_does_not_pass_for_drift(heard):
    middle = 3000 + 2 * (BURST.layout.marker_starts[-1] + 150)
    with pytest.warns(UserWarning, match="dropped samples"):
        (copy,) = a.receive_burst(BURST, np.delete(heard, slice(middle, middle + 4))).copies
    assert copy.drift_ppm == pytest.approx(50, abs=3)


def test_heavy_clipping_is_reported(heard, tmp_path):
    with pytest.warns(UserWarning, match="heavy clipping"):
        a.receive_burst(BURST, write_cu8(heard * 5, tmp_path / "loud.cu8"))
    assert not a.receive_burst(BURST, write_cu8(heard, tmp_path / "fine.cu8")).warnings


def test_a_slightly_wrong_rate_is_followed_and_reported():
    with pytest.warns(UserWarning, match=r"rate seems to be 200(09|10)\d\d Hz"):
        a.receive_burst(BURST, Air(drift_ppm=500).record(BURST))


def test_the_offset_is_measured_by_the_receivers_clock():
    air = replace(CLEAN, snr_db=40, drift_ppm=800, paths=((1, 0, 0),))
    with pytest.warns(UserWarning, match="the clocks differ"):
        (copy,) = a.receive_burst(BURST, air.record(BURST)).copies
    assert copy.offset_hz == pytest.approx(air.offset / 1.0008, abs=30)


def test_max_frames_ends_the_search(heard):
    with pytest.warns(UserWarning, match="max_frames is reached"):
        assert len(a.receive_burst(BURST, heard, max_frames=16).copies) == 1


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda heard: noise(200_000), "no burst in 200,000 samples"),
        (lambda heard: np.zeros(50_000, complex), "no burst"),
        (lambda heard: np.exp(0.3j * np.arange(50_000)), "no burst"),
        (lambda heard: 1j * heard.conj(), "swapped.*swap_iq=true$"),
        (
            lambda heard: Air(rate=2.048e6).record(BURST),
            "recording: wrong sample rate.* 2.048 MS/s",
        ),
        (lambda heard: Air(rate=8e6).record(BURST).conj(), r"swapped.*Also.* 8 MS/s"),
        (lambda heard: heard[:12_000], "cuts the burst"),
        (lambda heard: np.delete(heard[:22_000], 10_500), "because of dropped samples"),
        (
            lambda heard: a.Burst.draw(modulation="16qam", frames=16, seed=1).samples,
            "another burst",
        ),
        (lambda heard: Air(offset=150e3).record(BURST), "beyond max_offset=80000"),
        (lambda heard: heard.real, "vector of complex samples"),
    ],
)
def test_each_fault_has_its_message(spoil, message, heard):
    with pytest.raises(a.InputError, match=message):
        a.receive_burst(BURST, spoil(heard))


def test_the_advice_of_the_messages_works(heard):
    assert len(a.receive_burst(BURST, 1j * heard.conj(), swap_iq=True).copies) == 2
    assert a.receive_burst(BURST, Air(offset=-240e3).record(BURST), max_offset=250e3).evm_db < -15


def test_a_version_1_description_still_gives_its_samples(tmp_path):
    folder = ROOT / "tests/fixtures/burst_v1"
    burst = a.Burst.load(folder)
    stored = np.fromfile(folder / "burst.cs8", np.int8).reshape(-1, 2) @ [1, 1j] / 128
    assert burst.samples == pytest.approx(stored, abs=0.006)
    assert a.receive_burst(burst, folder / "burst.cs8").evm_db < -30
    np.savez(tmp_path / "newer.npz", **{**np.load(folder / "description.npz"), "burst_version": 3})
    with pytest.raises(a.InputError, match="upgrade afdm_torch"):
        a.Burst.load(tmp_path / "newer.npz")


def test_any_waveform_is_found_at_its_offset_also_across_blocks():
    known, recording = noise(700, seed=1), noise(100_000)
    starts = [0, 31_500, 32_200, 63_790, 99_300]
    for start in starts:
        recording[start : start + 700] += known * np.exp(-2j * np.pi * 0.021 * np.arange(700))
    matches = a.find_copies(recording, known, max_offset=0.03)
    assert [match.start for match in matches] == starts
    assert [match.offset for match in matches] == pytest.approx([-0.021] * 5, abs=1e-3)
    assert [one.start for one in a.find_copies(recording[1:-1], known, 0.03)] == [
        31_499,
        32_199,
        63_789,
    ]
    with pytest.raises(a.InputError, match="too short or too narrow"):
        a.find_copies(recording, np.exp(0.1j * np.arange(700)))


@outside
@pytest.mark.parametrize(("name", "starts"), [("RX", [423, 1395]), ("RX2", [441, 1413])])
def test_every_whole_copy_in_real_captures_is_found(name, starts):
    matches = a.find_copies(OUTSIDE / f"bursts/{name}.mat", OUTSIDE / "bursts/TX_signal.mat", 0.01)
    assert [match.start for match in matches] == starts


@outside
@pytest.mark.parametrize("name", ["rtlsdr_adsb_modes1.cu8", "usrp_wifi_radiated_6.5mbps.sc16"])
def test_other_traffic_is_no_burst(name):
    stream = Stream(as_recording(OUTSIDE / "recordings" / name))
    assert list(Synchroniser(BURST.layout, 2, 0.08, 0).search(stream)) == []
