"""Faults of a real band and of a recorder: each is mended or named, with a true noise."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import afdm_torch as a
from afdm_torch.sdr.bursts.figure import save_reception_plot
from afdm_torch.sdr.bursts.findings import Cause
from scripts.simulated_air import Air, write_cu8

BURST = a.Burst.draw(modulation="16qam", frames=16)
LAYOUT, FRAME = BURST.layout, 2 * 266
AIR = Air(snr_db=25, tx=(1, 0), rx=(1, 0), lead=1000, drift_ppm=0)
CLEAN = AIR.record(BURST, 2)
TIME = np.arange(len(CLEAN))
NOISE = np.random.default_rng(1).normal(size=(len(CLEAN), 2)) @ [1, 1j] * AIR.rms / 2**0.5
EVM_DB = a.receive_burst(BURST, CLEAN).evm_db


def at(symbol, copy=1):
    return 1000 + copy * len(BURST.samples) + 2 * int(symbol)


def with_packet(start, length, level_db):
    return CLEAN + NOISE * 10 ** (level_db / 20) * ((start <= TIME) & (start + length > TIME))


def receive(recording, burst=BURST):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        reception = a.receive_burst(burst, recording)
    assert len(caught) == len(reception.warnings) == len(causes(reception))
    assert len(reception.copies) == 2
    return reception


def causes(reception):
    return {finding.cause for copy in reception.copies for finding in copy.findings}


def left_out(reception):
    return np.flatnonzero(~np.concatenate([copy.kept for copy in reception.copies])).tolist()


def assert_is_as_good_as_clean(reception):
    assert reception.evm_db == pytest.approx(EVM_DB, abs=0.4)
    for copy in reception.copies:
        assert -10 * np.log10(copy.noise_variance[copy.kept]) == pytest.approx(25, abs=1.3)
        assert (copy.offset_hz, copy.drift_ppm) == pytest.approx((AIR.offset, 0), abs=25)


@pytest.mark.parametrize("level_db", [-5, 25])
@pytest.mark.parametrize(
    ("start", "length", "expected"),
    [
        (at(LAYOUT.silence_start + 10), 980, {Cause.LOUD_SILENCE}),
        (at(LAYOUT.marker_starts[0], 0), 500, set()),
        (at(LAYOUT.marker_starts[2] + 100), 280, set()),
        (at(LAYOUT.marker_starts[-1] + 12), 500, set()),
        (at(300, 0), 900, set()),
        (at(0), 3500, {Cause.LOUD_SILENCE}),
    ],
    ids=["silence", "first marker", "inner marker", "last marker", "chirp", "whole preamble"],
)
def test_a_packet_that_hits_no_frame_costs_nothing(start, length, expected, level_db):
    reception = receive(with_packet(start, length, level_db))
    assert (causes(reception), left_out(reception)) == (expected, [])
    assert_is_as_good_as_clean(reception)


# The burst reaches from −0.345 to 0.405 cycles per sample.
@pytest.mark.parametrize("band", [(0.45, 0.4501), (-0.36, -0.3599), (0.41, 0.5), (-0.5, -0.35)])
def test_a_neighbour_30_db_stronger_costs_nothing(band):
    frequencies = np.fft.fftfreq(len(CLEAN))
    neighbour = np.fft.ifft(NOISE * ((band[0] < frequencies) & (frequencies < band[1])))
    reception = receive(CLEAN + neighbour / neighbour.std() * AIR.rms * 10**1.5)
    assert not reception.warnings
    assert_is_as_good_as_clean(reception)


@pytest.mark.parametrize("level_db", [-15, 10])
def test_frames_under_a_packet_stay_with_their_own_noise(level_db, tmp_path):
    start = at(LAYOUT.frame_starts[5])
    reception = receive(with_packet(start, 2 * FRAME, level_db))
    (finding,) = reception.copies[1].findings
    assert finding.cause is Cause.INTERFERENCE
    assert (finding.first, finding.last) == pytest.approx((start, start + 2 * FRAME), abs=FRAME + 9)
    file = a.FrameFile(reception.save_frames(tmp_path / "frames.npz"))
    assert file.snr_points() == pytest.approx([25], abs=0.5)
    # Half of the packet's power passes the matched filter.
    expected = np.where(np.isin(np.arange(32), (21, 22)), 10 ** (level_db / 10) / 2, 0) + 10**-2.5
    assert np.load(file.path)["noise_variance"] == pytest.approx(expected, rel=0.4)


@pytest.mark.parametrize("cause", [Cause.ZEROS, Cause.REPEAT])
@pytest.mark.parametrize(
    ("start", "length", "frames"),
    [
        (at(LAYOUT.frame_starts[2] + 100), 64, [18]),
        (at(LAYOUT.frame_starts[3] + 100), 1024, [19, 20]),
        (at(LAYOUT.frame_starts[14] + 50, 0), 5400, [14, 15, 16]),
    ],
    ids=["short", "over a marker", "over the next preamble"],
)
def test_frames_in_a_made_up_buffer_are_left_out(start, length, frames, cause, tmp_path):
    heard = CLEAN.copy()
    heard[start : start + length] = CLEAN[start - length : start] * (cause is Cause.REPEAT)
    reception = receive(heard)
    assert (causes(reception), left_out(reception)) == ({cause}, frames)
    assert_is_as_good_as_clean(reception)
    stored = np.load(reception.save_frames(tmp_path / "frames.npz"))
    assert np.array_equal(stored["bits"], np.delete(np.tile(BURST.bits, (2, 1)), frames, 0))
    assert len(stored["samples"]) == len(stored["known_offset"]) == 32 - len(frames)


def test_frames_that_the_transmitter_skipped_are_left_out():
    heard, gap = CLEAN.copy(), slice(at(LAYOUT.frame_starts[5]), at(LAYOUT.frame_starts[7]))
    heard[gap] = 0.08 * NOISE[gap] + AIR.dc
    assert left_out(receive(heard)) == [21, 22]


def test_a_capture_without_one_good_frame_is_refused():
    heard = CLEAN[: at(0)].copy()
    for start in LAYOUT.frame_starts:
        heard[at(start + 50, 0) :][:200] = 0
    with pytest.raises(a.InputError, match="every frame is spoiled; zero-filled"):
        a.receive_burst(BURST, heard)


@pytest.mark.parametrize(
    ("gain_db", "frames"),
    [
        (-20 * (at(LAYOUT.frame_starts[5] + 120) < TIME), [21]),
        (4 * (at(LAYOUT.frame_starts[13] + 120) < TIME), [29]),
        (20 * TIME / len(TIME), []),
    ],
    ids=["down", "up", "ramp"],
)
def test_a_gain_that_moves_is_named_and_undone(gain_db, frames):
    reception = receive(CLEAN * 10 ** (gain_db / 20))
    assert (causes(reception), left_out(reception)) == ({Cause.GAIN}, frames)
    assert_is_as_good_as_clean(reception)


def test_an_automatic_gain_does_not_lower_the_stated_snr():
    heard, gain = (CLEAN - AIR.dc) / AIR.rms, 1.0
    for index in TIME:
        heard[index] *= gain
        gain += 0.02 * (1 - abs(heard[index]))
    reception = receive(heard)
    assert causes(reception) == {Cause.GAIN}
    assert reception.snr_db == pytest.approx(-reception.evm_db, abs=2)
    assert reception.evm_db < -20


@pytest.mark.parametrize(("gain", "expected"), [(0, set()), (0.1, {Cause.QUIET_SILENCE})])
def test_a_muted_silence_does_not_give_the_noise(gain, expected):
    heard = CLEAN.copy()
    heard[at(LAYOUT.silence_start + 8) :][:1000] *= gain
    reception = receive(heard)
    assert (causes(reception), left_out(reception)) == (expected, [])
    assert_is_as_good_as_clean(reception)


def test_a_packet_over_the_silence_and_most_markers_does_not_give_the_noise():
    reception = receive(with_packet(at(LAYOUT.marker_starts[0]), 10_000, -5))
    assert causes(reception) == {Cause.LOUD_SILENCE, Cause.INTERFERENCE}
    assert reception.copies[1].noise_variance[-1] == pytest.approx(10**-2.5, rel=0.35)


def test_a_level_of_two_steps_is_named_and_its_noise_is_true():
    reception = receive(np.rint((CLEAN - AIR.dc) / AIR.rms * 2))
    assert causes(reception) == {Cause.LOW_LEVEL}
    assert reception.snr_db == pytest.approx(-10 * np.log10(1 / 48 + 10**-2.5), abs=0.7)


@pytest.mark.parametrize(
    ("settings", "air"),
    [
        ({}, Air(snr_db=38, tx=(1.3, 8, 0.1), rx=(0.75, -7, -0.1), backoff_db=3, linewidth=40)),
        ({}, Air(snr_db=35, offset=300, leak=0.05, backoff_db=6)),
        ({}, Air(snr_db=2)),
        ({}, replace(AIR, paths=((0.7, 0, 100), (0.5, 0.2, -100)))),
        ({"waveform": a.OFDM(64)}, Air(snr_db=35, linewidth=20)),
    ],
    ids=["every flaw", "a slow leak", "weak", "a slow fade", "short frames"],
)
def test_a_merely_cheap_radio_draws_no_warning(settings, air, tmp_path):
    burst = a.Burst.draw(frames=16, **settings)
    assert not receive(write_cu8(air.record(burst, 2), tmp_path / "a.cu8"), burst).warnings


def test_a_loop_without_noise_is_no_repeated_buffer():
    heard = np.tile(BURST.samples, 2)
    assert not receive(heard).warnings
    heard[at(LAYOUT.frame_starts[5]) - 900 :][:100] += NOISE[:100]
    assert causes(receive(heard)) == {Cause.INTERFERENCE}


def test_the_figure_shows_each_cause_at_its_place(monkeypatch):
    figures = []
    monkeypatch.setattr(
        "afdm_torch.evaluation.reports.figures.save_figure", lambda one, _: figures.append(one)
    )
    start = at(LAYOUT.frame_starts[5] + 100)
    save_reception_plot(receive(with_packet(start, 100, 0)), None)
    bars = {one.get_label(): one for axes in figures[0].axes for one in axes.collections}
    times = bars["interference"].get_paths()[0].vertices[:, 0]
    assert times.min() < start / 2e3 < times.max() < times.min() + 0.3
