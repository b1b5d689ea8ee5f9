import binascii
import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import afdm_torch as a
from afdm_torch.sdr.bursts.burst import framing_of
from afdm_torch.sdr.bursts.payload import assemble
from scripts.simulated_air import Air

# The receiving end has another seed, and no payload. A frame holds 36 bytes.
FORMAT = a.Burst.draw(frames=4, seed=5)
FRAMING, MMSE = framing_of(FORMAT), a.MMSE(FORMAT.frame_format)
DATA = np.random.default_rng(0).bytes(400)
SENT = a.Burst.draw(frames=4, payload=DATA)
SPAN = len(FORMAT.samples)
pytestmark = pytest.mark.filterwarnings("ignore:the recording. interference")


def receive(samples, burst=FORMAT):
    return a.receive_burst(burst, samples, receiver=MMSE)


def pieces_of(bits):
    return FRAMING.decode(torch.tensor(np.array(bits) - 0.5))


def jammed(samples, *frames):
    """Noise in place of some frames, counted through the bursts."""
    samples = samples.copy()
    for number in frames:
        start = number // 4 * SPAN + 2 * FORMAT.layout.frame_starts[number % 4] + 40
        noise = np.random.default_rng(number).normal(0, 0.15, (460, 2)) @ [1, 1j]
        samples[start : start + 460] = noise
    return samples


def as_documented(payload, number, piece, version=1):
    body = bytes([version]) + len(payload).to_bytes(3, "big") + hashlib.sha256(payload).digest()[:4]
    body += number.to_bytes(2, "big") + piece + bytes(36 - len(piece))
    checksum = binascii.crc32(body).to_bytes(4, "big")
    noise = hashlib.shake_256(checksum).digest(47)
    octets = [*checksum, *(x ^ y for x, y in zip(body + b"\0", noise, strict=True))]
    return [digit == "1" for octet in octets for digit in f"{octet:08b}"][:406]


def test_the_framing_is_the_documented_one():
    data = DATA[:80]
    parts = [data[:36], data[36:72], data[72:], data[:36]]
    expected = [as_documented(data, number, part) for number, part in enumerate(parts)]
    assert FRAMING.encode(data).bits.tolist() == expected
    with pytest.raises(a.InputError, match=r"version 2.*upgrade"):
        pieces_of([as_documented(data, 0, data[:36], version=2)])


@given(st.binary(max_size=300) | st.integers(0, 300).map(bytes), st.data())
def test_exactly_the_bytes_of_damaged_frames_are_missing(payload, data):
    bits, pieces = FRAMING.encode(payload).bits, max(1, -(-len(payload) // 36))
    damaged = data.draw(st.sets(st.integers(0, len(bits) - 1), max_size=len(bits) - 1))
    for number in damaged:
        bits[number, data.draw(st.integers(0, 399))] ^= True
    (found,) = assemble(filter(None, pieces_of(bits)))
    arrived = {number % pieces for number in range(len(bits)) if number not in damaged}
    lost = [place for place in range(len(payload)) if place // 36 not in arrived]
    assert [place for run in found.missing for place in range(*run)] == lost
    assert list(found.partial) == [0 if at in lost else byte for at, byte in enumerate(payload)]


def test_a_wrong_frame_that_passes_its_checksum_spoils_no_file():
    data = DATA[:50]
    frames = [as_documented(data, 0, data[:36]), as_documented(data, 1, b"not this")]
    (found,) = assemble(pieces_of(frames))
    with pytest.raises(a.InputError, match="50 of 50 bytes are missing"):
        _ = found.data


@pytest.mark.parametrize("payload", [b"", b"\0", DATA[:144], DATA[:145]], ids=len)
def test_a_payload_is_saved_loaded_and_received(payload, tmp_path):
    path = a.Burst.draw(frames=4, payload=payload).save(tmp_path)
    loaded = a.Burst.load(tmp_path)
    assert np.array_equal(loaded.samples, np.fromfile(path, np.complex64))
    assert loaded.duration * 2e6 == pytest.approx(SPAN * (1 + (len(payload) > 144)))
    assert [one.data for one in receive(path, SENT).payloads] == [payload]


def test_zeros_look_like_random_bits():
    bits = FRAMING.encode(bytes(2000)).bits
    assert np.abs(bits.mean(1) - 0.5).max() < 0.1
    assert np.abs((bits[1:] != bits[:-1]).mean(1) - 0.5).max() < 0.1
    power = np.abs(replace(FORMAT, payload=bytes(2000)).samples) ** 2
    assert power.max() / power.mean() < 10**1.3


def test_the_next_copy_fills_what_one_lost(tmp_path):
    # It starts in the first burst, and the loop's second round loses other frames.
    reception = receive(jammed(np.tile(SENT.samples, 2), 5, 6, 19, 21)[SPAN // 2 :])
    assert [copy.intact_frames for copy in reception.copies] == [2, 4, 4, 3, 3]
    assert reception.payloads[0].data == DATA
    # Lost frames count too, with about half of their bits wrong.
    assert reception.ber == pytest.approx(4 / 20 / 2, abs=0.02)
    frames = np.load(reception.save_frames(tmp_path / "frames.npz"))
    expected = [as_documented(DATA, n % 12, DATA[n % 12 * 36 :][:36]) for n in range(4, 24)]
    assert frames["bits"].tolist() == expected


def test_no_error_rate_and_no_bits_are_given_for_what_is_not_known(tmp_path):
    reception = receive(heard := jammed(SENT.samples, 5, 6, 11))
    assert reception.payloads[0].missing == [(180, 252), (396, 400)]
    assert (reception.ber, reception.evm_db) == (None, None)
    assert "bits" not in np.load(reception.save_frames(tmp_path / "frames.npz"))
    # The sender's own description knows the bits, but must not fill the gaps.
    told = receive(heard, SENT)
    assert told.payloads == reception.payloads
    assert told.ber == pytest.approx(3 / 12 / 2, abs=0.02)


def test_a_packet_in_the_silence_and_a_lost_buffer_spoil_only_their_frame():
    heard = Air(tx=(1, 0), rx=(1, 0), lead=0, drift_ppm=0).record(SENT)
    heard[2 * FORMAT.layout.silence_start + 40 :][:900] += np.cos(np.arange(900) ** 2)
    heard[SPAN + 2 * FORMAT.layout.frame_starts[1] + 50 :][:400] = 0
    with pytest.warns(UserWarning, match="zero-filled|louder"):
        reception = receive(heard)
    assert reception.payloads[0].missing == [(180, 216)]
    assert np.flatnonzero(~np.concatenate([copy.kept for copy in reception.copies])) == [5]
    assert [copy.snr_db for copy in reception.copies] == pytest.approx([28] * 3, abs=1)


def test_a_copy_that_a_gap_made_of_two_bursts_gets_no_bits():
    middle = 2 * FORMAT.layout.frame_starts[2]
    reception = receive(np.delete(SENT.samples, slice(middle, middle + SPAN)), SENT)
    assert [copy.sent is None for copy in reception.copies] == [True, False]
    assert reception.payloads[0].missing == [(72, 216)]
    assert reception.ber == 0


def test_payloads_of_one_length_and_known_bits_are_kept_apart():
    other = replace(FORMAT, payload=DATA[::-1])
    reception = receive(np.concatenate([SENT.samples[SPAN:], FORMAT.samples, other.samples]))
    assert [(one.partial, one.missing) for one in reception.payloads] == [
        (DATA[::-1], []),
        (bytes(144) + DATA[144:], [(0, 144)]),
    ]
    assert reception.ber == 0
    assert reception.evm_db < -40


def test_known_bits_are_no_payload():
    reception = receive(FORMAT.samples, replace(FORMAT, payload=DATA))
    assert (reception.payloads, reception.ber) == ([], 0)
    assert a.receive_burst(FORMAT, FORMAT.samples).ber is None


def test_a_code_delivers_frames_that_have_errors(tmp_path):
    pytest.importorskip("sionna")
    burst = a.Burst.draw(frames=4, code=a.LDPC(0.5))
    reception = receive(Air(snr_db=8).record(replace(burst, payload=DATA[:80])), burst)
    assert reception.payloads[0].data == DATA[:80]
    assert 0.005 < reception.ber < 0.1
    assert a.FrameFile(reception.save_frames(tmp_path / "frames.npz")).code == burst.code


def test_a_stored_burst_of_framing_1_still_gives_its_payload():
    folder = Path(__file__).parents[1] / "fixtures/payload_v1"
    burst = a.Burst.load(folder)
    stored = np.fromfile(folder / "burst.cs8", np.int8).reshape(-1, 2) @ [1, 1j] / 128
    assert burst.samples == pytest.approx(stored, abs=0.006)
    reception = a.receive_burst(replace(burst, payload=None), stored, receiver=MMSE)
    assert reception.payloads[0].data == bytes(range(100))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: a.Burst.draw(payload="photo.jpg"), r"payload: .*read_bytes"),
        (lambda: a.Burst.draw(payload=bytes(460_801)), "up to 460,800 bytes"),
        (lambda: a.Burst.draw(a.AFDM(128), "bpsk", payload=b""), "carries 75 bits"),
        (lambda: receive(SENT.samples, a.Burst.draw(frames=5)), "both ends need the same"),
        (lambda: receive(SENT.samples.conj()), "swap_iq=true"),
        (lambda: a.receive_burst(FORMAT, "", receiver=a.VAMP(FORMAT.frame_format)), "receiver: "),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(a.InputError, match=message):
        call()
