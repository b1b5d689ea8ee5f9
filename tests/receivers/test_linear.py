import numpy as np
import pytest
import torch
from scipy.stats import norm

from afdm_torch import (
    AFDM,
    EP,
    MMSE,
    OFDM,
    OTFS,
    AWGNChannel,
    Cascade,
    DoublySelectiveChannel,
    Ideal,
    Link,
    MMSEDetector,
    Radios,
    RxWidelyLinearMMSE,
    StopRule,
    WidelyLinearMMSE,
    evaluate,
    seeded_generator,
)
from tests import oracles
from tests.oracles import ber, frames_of

# An independent implementation's BER in the paper's set-up, with standard errors under 1%.
REFERENCE = {
    Ideal: (1.014e-1, 3.029e-2, 4.840e-3),
    MMSE: (1.335e-1, 6.919e-2, 3.869e-2),
    RxWidelyLinearMMSE: (1.146e-1, 4.456e-2, 1.291e-2),
    Cascade: (1.233e-1, 4.294e-2, 8.541e-3),
    WidelyLinearMMSE: (1.093e-1, 3.616e-2, 6.53e-3),
}


def assert_near(point, expected):
    """Within twice the 95% interval's half-width, about four standard errors."""
    assert abs(point.ber - expected) < point.ber_high - point.ber_low, point
    assert point.ber_high - point.ber_low < 0.08 * expected


def test_the_papers_set_up_gives_the_reference_ber():
    link = Link()
    receivers = {kind.__name__: kind(link.frame_format) for kind in REFERENCE}
    results = evaluate(link, receivers, [5, 10, 15], stop=StopRule(precision=0.025))
    for kind, rates in REFERENCE.items():
        for point, expected in zip(results.curve(kind.__name__), rates, strict=True):
            assert_near(point, expected)


def q(x):
    return norm.sf(x)


@pytest.mark.parametrize("waveform", [AFDM, OFDM, OTFS])
@pytest.mark.parametrize(
    ("modulation", "channel", "snr_db", "closed_form"),
    [
        ("bpsk", AWGNChannel(), 4, lambda snr: q((2 * snr) ** 0.5)),
        ("qpsk", AWGNChannel(), 7, lambda snr: q(snr**0.5)),
        (
            "16qam",
            AWGNChannel(),
            12,
            lambda snr: np.dot([3, 2, -1], q(np.array([1, 3, 5]) * (snr / 5) ** 0.5)) / 4,
        ),
        (
            "qpsk",
            DoublySelectiveChannel(1, 0, 0),
            10,
            lambda snr: (1 - (snr / (2 + snr)) ** 0.5) / 2,
        ),
    ],
)
def test_closed_forms(waveform, modulation, channel, snr_db, closed_form):
    link = Link(waveform(16), modulation, channel, Radios())
    results = evaluate(
        link, {"mmse": MMSE(link.frame_format)}, snr_db, stop=StopRule(precision=0.02)
    )
    assert_near(results.points[0], closed_form(10 ** (snr_db / 10)))


def test_equations_24_29_and_30():
    link = Link().double()
    realisation = link.draw(1, seeded_generator(0))
    observation = link(realisation, 12.0).observation
    (a, h), (mu, nu) = oracles.paper_matrices(link, realisation, 0), oracles.mixer(1, 3)
    r, determinant = observation.samples[0].numpy(), abs(mu) ** 2 - abs(nu) ** 2
    effective = a @ h @ a.conj().T
    weights = effective.conj().T @ np.linalg.inv(
        effective @ effective.conj().T + 10**-1.2 * np.eye(64)
    )
    gain = np.trace(weights @ effective).real / 64
    coarse = weights @ a @ (mu.conj() * r - nu * r.conj()) / determinant
    fine = a @ (mu.conj() * a.conj().T @ coarse - nu * a.T @ coarse.conj()) / determinant
    for receiver, expected in (
        (MMSE, weights @ a @ r),
        (RxWidelyLinearMMSE, coarse),
        (Cascade, fine),
    ):
        symbols = receiver(link.frame_format).detect(observation).symbols[0]
        np.testing.assert_allclose(symbols, expected / gain, atol=1e-9)


@pytest.mark.parametrize("waveform", [AFDM, OFDM, OTFS])
@pytest.mark.parametrize("receiver", [Cascade, WidelyLinearMMSE])
@pytest.mark.parametrize(("modulation", "snr_db"), [("qpsk", 6), ("16qam", 16)])
def test_estimates_are_unbiased_and_llrs_calibrated(waveform, receiver, modulation, snr_db):
    link = Link(waveform(64), modulation)
    frames = frames_of(link, 1500, snr_db)
    detection = receiver(link.frame_format).detect(frames.observation)
    gain = (detection.symbols * link.frame_format.symbols(frames.bits).conj()).real
    gain = gain[gain.abs() < 30].mean()  # unbiasing a dead subcarrier gives heavy tails
    assert gain == pytest.approx(1, abs=0.015)
    wrong, predicted = (detection.llrs > 0) != frames.bits, torch.sigmoid(-detection.llrs.abs())
    for chosen in (predicted > 0.1, predicted <= 0.1):
        assert wrong[chosen].sum() / predicted[chosen].sum() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("waveform", "enough"), [(AFDM, True), (OTFS, True), (OFDM, False)])
def test_one_variance_for_the_frame_serves_all_but_ofdm(waveform, enough):
    link = Link(waveform(64), "16qam")
    frames = frames_of(link, 400, 18)
    shared, exact, default = (
        torch.nn.functional.binary_cross_entropy_with_logits(
            Cascade(link.frame_format, MMSEDetector(per_symbol))(frames.observation),
            frames.bits.float(),
        )
        for per_symbol in (False, True, None)
    )
    assert (shared < 1.03 * exact) == enough
    assert default == (shared if enough else exact)


def test_for_bpsk_the_dense_linear_receiver_beats_the_one_for_proper_symbols():
    link = Link(AFDM(32), "bpsk")
    frames = frames_of(link, 500, 5)
    assert ber(EP(link.frame_format, iterations=1), frames) < 0.9 * ber(
        WidelyLinearMMSE(link.frame_format), frames
    )
