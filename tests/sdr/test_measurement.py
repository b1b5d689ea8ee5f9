from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats

from afdm_torch import Burst
from afdm_torch.core.errors import InputError
from afdm_torch.io.formats.containers import Destination
from afdm_torch.io.formats.recording import CHUNK, Encoding, Recording
from afdm_torch.sdr import moments
from afdm_torch.sdr.correction import correct
from afdm_torch.sdr.jackknife import jackknife
from afdm_torch.sdr.measurement import measure, rejection_by_band
from afdm_torch.sdr.report import draw_rejection


def noise(rng, count):
    return rng.normal(scale=0.5**0.5, size=(count, 2)) @ [1, 1j]


def pairs(samples):
    return np.stack([samples.real, samples.imag], 1)


def distort(samples, gain_db, phase_deg):
    """Two mixers, each with its own gain and oscillator phase."""
    half = np.exp(0.5j * np.radians(phase_deg))
    ratio = 10 ** (gain_db / 20)
    return 2 * (ratio * (samples * half).real + 1j * (samples / half).imag) / (1 + ratio)


def textbook_rejection_db(gain_db, phase_deg):
    ratio, cosine = 10 ** (gain_db / 20), np.cos(np.radians(phase_deg))
    return 10 * np.log10((1 + 2 * ratio * cosine + ratio**2) / (1 - 2 * ratio * cosine + ratio**2))


def in_memory(samples, name="memory"):
    stored = pairs(samples) if np.iscomplexobj(samples) else samples
    chunks = [stored[start : start + CHUNK] for start in range(0, len(stored), CHUNK)]
    return Recording((Path(name),), len(stored), Encoding(stored.dtype), lambda: chunks)


def coloured(rng, count, pole=0.9):
    return signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], noise(rng, count))


def burst(rng, count, length):
    start = rng.integers(count - length)
    return np.pad(noise(rng, length), (start, count - length - start)) + 0.01 * noise(rng, count)


def bpsk(rng, count):
    return rng.choice([-1.0, 1.0], count) * np.exp(0.7j)


PROPER = {
    "white": noise,
    "coloured": coloured,
    "one burst": lambda rng, count: burst(rng, count, 400),
    "one click": lambda rng, count: burst(rng, count, 30),
    "heavy-tailed": lambda rng, count: noise(rng, count) * rng.standard_t(4, count),
    "qpsk": lambda rng, count: rng.choice([-1.0, 1.0], (count, 2)) @ [1, 1j],
    "fm": lambda rng, count: np.exp(0.2j * rng.normal(size=count).cumsum()),
}


def test_false_alarms_and_misses_are_as_rare_as_stated():
    rng, trials = np.random.default_rng(0), 30
    failures = {}
    for name, draw in PROPER.items():
        counts = np.zeros(4, int)
        for _ in range(trials):
            samples = draw(rng, 4096)
            false_alarm = measure(in_memory(samples)).significant
            found = measure(in_memory(distort(samples, 0.5, -3))).mismatch
            if found is None:
                # One huge impulse can leave nothing to tell; that counts as a miss.
                counts += [false_alarm, 1, 1, 1]
                continue
            low, high = found.rejection.low_db, found.rejection.high_db or np.inf
            counts += [
                false_alarm,
                abs(found.gain_db - 0.5) > found.gain_uncertainty_db,
                abs(found.phase_deg + 3) > found.phase_uncertainty_deg,
                not low < textbook_rejection_db(0.5, -3) < high,
            ]
        failures[name] = counts
        assert counts.max() <= stats.binom.isf(1e-3, trials, 0.01), name
    assert sum(failures.values()).max() <= stats.binom.isf(1e-2, trials * len(PROPER), 0.01)


@pytest.mark.parametrize(("period", "rounds"), [(1000, 40), (1024, 32), (7001, 4.5)])
def test_repeats_of_a_waveform_add_no_precision(period, rounds):
    rng, count = np.random.default_rng(11), int(period * rounds)
    theory = np.degrees(stats.norm.ppf(0.995) / np.sqrt(period))
    for _ in range(4):
        looped = np.resize(noise(rng, period), count) + 0.05 * noise(rng, count)
        result = measure(in_memory(looped))
        assert not result.significant
        assert 0.9 < result.mismatch.phase_uncertainty_deg / theory < 2
        assert ["repeats itself" in warning for warning in result.warnings] == [True]
    assert measure(in_memory(distort(looped, 1.5, 15))).significant
    # Off the carrier, the lines no longer meet their mirrors.
    tuned = measure(in_memory(looped * np.exp(1j * np.pi / period * np.arange(count) / 2)))
    assert tuned.mismatch.phase_uncertainty_deg < 0.7 * theory


def test_our_own_burst_after_a_long_silence_is_no_imbalance(monkeypatch):
    monkeypatch.setattr("afdm_torch.sdr.repeats._LONGEST_STRETCH", 2 * CHUNK)
    samples = np.pad(np.tile(Burst.draw(frames=8).samples, 20), (3 * CHUNK, 0))
    result = measure(in_memory(samples + 1e-3 * noise(np.random.default_rng(0), len(samples))))
    assert result.mismatch is not None
    assert not result.significant


@pytest.mark.parametrize("pole", [0, 0.9])
def test_uncertainty_is_near_the_theory_for_gaussian_noise(pole):
    rng, count = np.random.default_rng(1), 2**14
    found = [measure(in_memory(coloured(rng, count, pole))).mismatch for _ in range(10)]
    independent = count * (1 - pole**2) / (1 + pole**2)
    theory = np.degrees(stats.norm.ppf(0.995) / np.sqrt(independent))
    assert 0.9 < np.median([each.phase_uncertainty_deg for each in found]) / theory < 1.4


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(
    gain_db=st.floats(-5, 5),
    phase_deg=st.floats(1, 25) | st.floats(-25, -1),
    level=st.sampled_from([1e-12, 1.0, 1e12]),
    offset=st.complex_numbers(max_magnitude=1e4),
    quarter=st.integers(64, 1000),
)
def test_an_exactly_proper_signal_gives_the_exact_radio(gain_db, phase_deg, level, offset, quarter):
    clean = np.outer(noise(np.random.default_rng(2), quarter), [1, 1j, -1, -1j]).ravel()
    distorted = distort(clean, gain_db, phase_deg)
    result = measure(in_memory(level * (distorted + offset)))
    found = result.mismatch
    assert (found.gain_db, found.phase_deg) == pytest.approx((gain_db, phase_deg), abs=1e-6)
    assert found.rejection.db == pytest.approx(textbook_rejection_db(gain_db, phase_deg))
    assert result.moments.dc_offset / level == pytest.approx(offset, abs=1e-8)
    np.testing.assert_allclose(found.mixer()(torch.from_numpy(clean)), distorted, atol=1e-6)


def test_the_papers_radio_in_both_conventions():
    tone = np.exp(2j * np.pi * np.arange(4096) / 8)
    alpha = 10**0.1 - 1
    found = measure(in_memory(distort(tone, 20 * np.log10((1 + alpha) / (1 - alpha)), 3))).mismatch
    assert (found.paper_gain_db, found.alpha) == pytest.approx((1, alpha))
    assert found.rejection.db == pytest.approx(11.7, abs=0.05)


def test_rounding_errors_in_a_perfect_tone_are_no_imbalance():
    tone = np.exp(2j * np.pi * np.arange(4096) / 16 + 0.3j).astype(np.complex64)
    result = measure(in_memory(tone))
    assert not result.significant
    assert result.mismatch.rejection.db == 120
    assert result.clipped_fraction == 0


def test_the_moments_are_central_also_when_the_dc_offset_moves():
    samples = noise(np.random.default_rng(0), 2 * CHUNK) + np.repeat([0, 3 - 2j], CHUNK)
    i, q = pairs(samples - samples.mean()).T
    terms = np.stack([np.ones_like(i), i, q, i * i, i * q, q * q])
    products = moments.gather_moments(in_memory(samples)).products
    np.testing.assert_allclose(products.sum(0), terms @ terms.T, atol=1e-5)


@pytest.mark.parametrize("pole", [0, 0.6])
def test_the_jackknife_gives_the_variance_of_the_mean_of_correlated_blocks(pole):
    count = 4000
    sums = np.stack([coloured(np.random.default_rng(0), count, pole), np.ones(count)], 1)
    estimate = jackknife(lambda totals: totals[:, 0] / totals[:, 1], sums)
    variance = (1 + pole) / (1 - pole) / count
    assert np.trace(estimate.covariance) == pytest.approx(variance, rel=0.15)


def test_correcting_undoes_a_strong_offset_behind_the_mixer(tmp_path):
    clean = np.outer(noise(np.random.default_rng(2), 1000), [1, 1j, -1, -1j]).ravel()
    recording, path = in_memory(distort(clean, 2, 10) + 3 - 2j), tmp_path / "a.npy"
    correct(measure(recording), Destination(path, recording))
    np.testing.assert_allclose(np.load(path), clean, atol=1e-6)


def test_cells_longer_than_a_chunk_give_the_same_sums(monkeypatch):
    samples = distort(noise(np.random.default_rng(3), 3 * CHUNK + 77), 1, 2) + 5
    fine = moments.gather_moments(in_memory(samples))
    monkeypatch.setattr(moments, "_MOST_CELLS", 2)
    coarse = moments.gather_moments(in_memory(samples))
    np.testing.assert_allclose(coarse.products.sum(0), fine.products.sum(0), atol=1e-6)
    np.testing.assert_allclose(coarse.band_products.sum(0), fine.band_products.sum(0), atol=1e-5)
    assert fine.products[:, 3, 5].sum() == pytest.approx(
        (pairs(samples - samples.mean()).prod(1) ** 2).sum()
    )


IMPROPER = {
    "real": (lambda rng, n: noise(rng, n).real + 0j, "along a line"),
    "only Q": (lambda rng, n: 1j * noise(rng, n).real, "along a line"),
    "bpsk": (bpsk, "along a line"),
    "drifting bpsk": (lambda rng, n: bpsk(rng, n) * np.exp(8j * np.arange(n) / n), "along a line"),
    "bpsk at 0 dB": (lambda rng, n: bpsk(rng, n) + noise(rng, n), "shape of its samples"),
    "am": (lambda rng, n: 1 + 0.8 * coloured(rng, n, 0.98).real + noise(rng, n) / 2, "mirrors"),
}


@pytest.mark.parametrize("name", IMPROPER)
def test_an_improper_signal_is_not_taken_for_an_imbalance(name):
    draw, reason = IMPROPER[name]
    result = measure(in_memory(draw(np.random.default_rng(4), 2**15)))
    assert result.mismatch is None
    assert not result.significant
    assert reason in result.improper_because


def test_bpsk_off_the_centre_frequency_is_usable():
    samples = bpsk(np.random.default_rng(5), 2**14) * np.exp(0.1j * np.arange(2**14))
    found = measure(in_memory(distort(samples, 0.4, 2))).mismatch
    assert abs(found.phase_deg - 2) < found.phase_uncertainty_deg < 0.5


def test_what_cannot_be_told_apart_gets_a_warning():
    rng = np.random.default_rng(6)
    result = measure(in_memory(noise(rng, 2**14) + noise(rng, 2**14).real))
    assert any("confirm it on a recording of noise" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("dtype", "limit"), [("int8", 127), ("int16", 2047), ("int16", 32767), ("float32", 1.0)]
)
def test_clipping_is_counted_at_the_converters_range(dtype, limit):
    values = np.random.default_rng(7).normal(scale=limit / 2.5, size=(CHUNK + 999, 2))
    low = -limit - (dtype != "float32")
    stored = values.clip(low, limit).astype(dtype)
    result = measure(in_memory(stored))
    assert result.clipped_fraction == np.isin(stored, (low, limit)).mean() > 0.01
    assert "Clipping" in result.warnings[0]
    assert measure(in_memory((values / 3).astype(dtype))).clipped_fraction == 0


def test_constellations_and_tones_are_not_clipped():
    qam = np.random.default_rng(8).choice([-3.0, -1, 1, 3], (4096, 2))
    tone = np.rint(100.49 * pairs(np.exp(0.123j * np.arange(4096)))).astype("int16")
    assert measure(in_memory(qam)).clipped_fraction == 0
    assert measure(in_memory(tone)).clipped_fraction == 0


def test_rejection_follows_a_frequency_selective_mismatch():
    clean = noise(np.random.default_rng(9), 2**17)
    result = measure(
        in_memory(clean.real + 1j * np.convolve(clean.imag, [0.06, 0.8, 0.06], "same"))
    )
    bands = rejection_by_band(result.moments)
    assert len(bands) >= 16
    for band in bands:
        gain = 0.8 + 0.12 * np.cos(np.pi * (band.start + band.stop))
        truth = 20 * np.log10((1 + gain) / (1 - gain))
        assert band.rejection.low_db < truth < (band.rejection.high_db or np.inf)
    assert any("varies with frequency" in warning for warning in result.warnings)
    assert not measure(in_memory(distort(clean, 0.5, 2))).warnings


def test_the_plot_puts_a_tone_on_its_side_and_keeps_the_name_as_text():
    tone = np.exp(-0.5j * np.pi * np.arange(4096)) + 0.01 * noise(np.random.default_rng(10), 4096)
    name = r"$\broken{$.cf32"
    figure = draw_rejection(measure(in_memory(distort(tone, 0.2, 1), name)))
    figure.draw_without_rendering()
    top, bottom = figure.axes
    frequency, level = bottom.lines[0].get_data()
    assert frequency[level.argmax()] == -0.25
    assert level[frequency == 0.25] == pytest.approx(-textbook_rejection_db(0.2, 1), abs=0.3)
    assert top.get_title() == name


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (np.arange(255) * 1j, "too short"),
        (np.full(999, 0.1 + 0.3j), "no signal"),
        (np.r_[np.ones(CHUNK + 5), np.nan] + 0j, "sample 65,541 .* is NaN"),
        (np.r_[complex(0, np.inf), np.ones(300)], "sample 0 .* is infinite"),
    ],
)
def test_unusable_samples_are_refused(samples, message):
    with pytest.raises(InputError, match=message):
        measure(in_memory(samples))
