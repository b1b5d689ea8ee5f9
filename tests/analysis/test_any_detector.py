"""The paper's claim that any detector can sit between eqs. 24 and 30."""

from dataclasses import replace

from afdm_torch import VAMP, Gaussian, IQImbalance, Link, seeded_generator


def test_a_discrete_prior_suffers_when_eq_30_comes_after_the_detector():
    link = Link()
    sent, frame_format = link.sample(4096, 15, seeded_generator(0)), link.frame_format
    seen, waveform, vamp = sent.observation, frame_format.waveform, VAMP(frame_format)
    coarse = frame_format.soft_symbols(vamp(replace(seen, tx=IQImbalance.ideal(seen.samples))))
    eq_30 = waveform.demodulate(seen.tx.inverse()(waveform.modulate(coarse.mean)))
    after = ((frame_format.llrs(Gaussian(eq_30, seen.noise_variance)) > 0) != sent.bits).sum()
    inside = ((vamp(seen) > 0) != sent.bits).sum()
    assert after > 3 * inside
