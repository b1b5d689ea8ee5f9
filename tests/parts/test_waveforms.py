"""What every waveform promises, and the defaults that a subclass gets."""

import numpy as np
import pytest
import torch

import afdm_torch as a
from tests.oracles import ber, complex_noise, frames_of, turns
from tests.parts.families import WAVEFORMS, receivers_for

each = pytest.mark.parametrize("kind", WAVEFORMS.values(), ids=list(WAVEFORMS))


def bare(waveform):
    """The same transform, with nothing but the two methods."""

    class Bare(a.Waveform):
        def modulate(self, symbols):
            return waveform.modulate(symbols)

        def demodulate(self, samples):
            return waveform.demodulate(samples)

    return Bare(waveform.size)


@each
def test_it_is_unitary_in_both_precisions(kind):
    for dtype in (torch.complex64, torch.complex128):
        matrix = kind(16).matrix(dtype)
        torch.testing.assert_close(matrix @ matrix.mH, torch.eye(16, dtype=dtype))
        torch.testing.assert_close(kind(16).modulate(matrix.mT), torch.eye(16, dtype=dtype))


@each
def test_the_default_mirror_is_the_dense_one(kind):
    matrix, powers = kind(16).matrix(torch.complex128), torch.rand(3, 16).double()
    expected = powers @ (matrix @ matrix.mT).abs().square().mT
    torch.testing.assert_close(bare(kind(16)).mirror(powers), expected, atol=1e-6, rtol=0)


@each
@pytest.mark.parametrize("pilots", [None, a.Pilots()], ids=["told", "pilots"])
def test_every_receiver_serves_it(kind, pilots):
    channel = a.DoublySelectiveChannel(max_delay=1, max_doppler=0.5)
    link = a.Link(kind(64), channel=channel, radios=a.Radios(), pilots=pilots)
    frames = frames_of(link, 8, 30)
    rates = {name: ber(receiver, frames) for name, receiver in receivers_for(link).items()}
    assert max(rates.values()) < 0.04, rates


@pytest.mark.parametrize("kind", [a.AFDM, a.OFDM, a.OTFS])
def test_the_defaults_find_what_the_closed_forms_state(kind):
    waveform = kind(256)
    assert bare(waveform).spreads_symbols == waveform.spreads_symbols
    for found, stated in zip(
        bare(waveform).pilot_pattern(2, 3), waveform.pilot_pattern(2, 3), strict=True
    ):
        assert set(found.tolist()) == set(stated.tolist())


@pytest.mark.parametrize("size", [8, 9])
def test_ocdm_is_the_discrete_fresnel_transform(size):
    m, n = np.ogrid[:size, :size]
    expected = turns((m - n + size % 2 / 2) ** 2 / (2 * size) - 1 / 8) / np.sqrt(size)
    np.testing.assert_allclose(a.OCDM(size).matrix(torch.complex128), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("modulate", "demodulate", "message"),
    [
        (torch.fft.ifft, torch.fft.fft, "changes the energy"),
        (torch.conj_physical, torch.conj_physical, "not linear"),
        (lambda x: x.roll(1, -1), lambda x: x, "does not undo"),
        (lambda x: x[..., 1:], lambda x: x, "turned"),
    ],
)
def test_one_that_is_not_unitary_is_refused(modulate, demodulate, message):
    methods = {"modulate": staticmethod(modulate), "demodulate": staticmethod(demodulate)}
    with pytest.raises(a.InputError, match=f"waveform: Odd.*{message}"):
        a.Link(type("Odd", (a.Waveform,), methods)(16))


def test_a_table_of_one_precision_serves_both():
    class Dense(a.Waveform):
        def __init__(self, size):
            super().__init__(size)
            self.register_buffer("table", torch.linalg.qr(complex_noise(size, size)).Q.cfloat())

        def modulate(self, symbols):
            return symbols @ self.table

        def demodulate(self, samples):
            return samples @ self.table.mH

    link = a.Link(Dense(32)).to(torch.float32)
    assert ber(a.EP(link.frame_format), frames_of(link, 4, 40)) == 0
    assert ber(a.Cascade(link.double().frame_format), frames_of(link, 4, 60)) == 0


def test_a_subclass_of_afdm_keeps_its_class_in_a_link():
    class Reversed(a.AFDM):
        def modulate(self, symbols):
            return super().modulate(symbols.flip(-1))

        def demodulate(self, samples):
            return super().demodulate(samples).flip(-1)

    waveform = a.Link(Reversed(), channel=a.AWGNChannel()).frame_format.waveform
    assert (type(waveform), waveform.c1) == (Reversed, 3 / 128)


def with_pilots(pilots, reserved):
    waveform = a.OFDM(64)
    waveform.pilot_pattern = lambda *_: (torch.tensor(pilots).long(), torch.tensor(reserved))
    return a.Link(waveform, pilots=a.Pilots())


@pytest.mark.parametrize(
    ("pilots", "message"),
    [([0, 20], "of 2 pilots, 1 lie on data"), ([], "some pilots"), ([64], "positions in the")],
)
def test_pilots_must_lie_among_the_reserved_symbols(pilots, message):
    with pytest.raises(a.InputError, match=message):
        with_pilots(pilots, [0, 1, 2])


def test_a_pilot_that_is_listed_twice_has_its_energy_once():
    pilots = with_pilots([1, 1], [0, 1, 2]).frame_format.pilots
    assert pilots.symbols.abs().square().sum().item() == pytest.approx(3)
