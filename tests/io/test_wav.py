import struct

import numpy as np
import pytest

from afdm_torch.core.errors import InputError
from afdm_torch.io.formats.containers import open_recording
from afdm_torch.io.formats.recording import CHUNK
from tests.io.test_containers import INT16, SAMPLES, read_all

DATA = INT16.tobytes()
UNKNOWN = 2**32 - 1


def chunk(name, data, size=None, order="<"):
    stated = struct.pack(f"{order}I", len(data) if size is None else size)
    return name + stated + data + bytes(len(data) % 2 if size is None else 0)


def layout(tag=1, width=2, rate=48000, order="<", extensible=False):
    fields = (0xFFFE if extensible else tag, 2, rate, 2 * width * rate, 2 * width, 8 * width)
    extension = struct.pack(f"{order}HHIIHH8x", 22, 8 * width, 3, tag, 0, 16)
    return chunk(
        b"fmt ", struct.pack(f"{order}HHIIHH", *fields) + extension * extensible, None, order
    )


def wav(body, head=None, size=None, start=b"RIFF", order="<"):
    return chunk(start, b"WAVE" + (head or layout()) + body, size, order)


def rf64(data_size, body):
    sizes = chunk(b"ds64", struct.pack("<QQQI", 0, data_size, 0, 0))
    return wav(body, sizes + layout(), UNKNOWN, b"RF64")


def in_24_bits(order):
    values = (INT16.astype("i4") << 16).astype(f"{order}i4").view("u1").reshape(-1, 4)
    return chunk(b"data", (values[:, 1:] if order == "<" else values[:, :3]).tobytes(), None, order)


WHOLE, NOTE = chunk(b"data", DATA), chunk(b"LIST", b"INFOodd")
BLOCKS = b"".join(
    chunk(b"kiwi", bytes(10)) + chunk(b"data", DATA[start : start + 2000])
    for start in range(0, len(DATA), 2000)
)
HALF = len(DATA) // 8 * 4
SOUND = {
    "many chunks": wav(BLOCKS),
    "many chunks, the first in the size": wav(BLOCKS, size=2054),
    "metadata around": wav(chunk(b"auxi", bytes(164)) + WHOLE + chunk(b"mine", b"abc") + NOTE),
    "no padding": wav(chunk(b"JUNK", b"abc", 3) + WHOLE),
    "format last": chunk(b"RIFF", b"WAVE" + WHOLE + layout()),
    "ID3v1": wav(WHOLE) + b"TAG".ljust(128, b"\0"),
    "ID3v2": wav(WHOLE) + b"ID3\4\0\0\0\0\1\2" + bytes(130),
    "extensible 24": wav(in_24_bits("<"), layout(width=3, extensible=True)),
    "extensible float": wav(chunk(b"data", SAMPLES.tobytes()), layout(3, 8, extensible=True)),
    "big-endian 24": wav(in_24_bits(">"), layout(width=3, order=">"), None, b"RIFX", ">"),
    "RF64": rf64(len(DATA), chunk(b"data", DATA, UNKNOWN) + NOTE),
}
FAULTY = {
    "zero": (wav(chunk(b"data", DATA, 0), size=0), "gives no size"),
    "unknown": (wav(chunk(b"data", DATA, UNKNOWN), size=UNKNOWN), "gives no size"),
    "signed unknown": (wav(chunk(b"data", DATA, 0x7FFFF000)), "gives no size"),
    "unknown, then metadata": (wav(chunk(b"data", DATA, UNKNOWN) + NOTE), "gives no size"),
    "zero, then a tag": (wav(chunk(b"data", DATA, 0)) + b"TAG".ljust(128), "gives no size"),
    "RF64 zero": (rf64(0, chunk(b"data", DATA, UNKNOWN)), "gives no size"),
    "short": (wav(chunk(b"data", DATA, 4096), size=4132), "a size of 4,096 bytes"),
    "short, then metadata": (wav(chunk(b"data", DATA, 4096) + NOTE), "a size of 4,096 bytes"),
    "last of many open": (
        wav(chunk(b"data", DATA[:HALF]) + chunk(b"data", DATA[HALF:], 0)),
        "gives no size",
    ),
    "last of many cut": (
        wav(chunk(b"data", DATA[:HALF]) + chunk(b"data", DATA[HALF:], len(DATA))),
        "ends within its last block",
    ),
    "cut between chunks": (wav(BLOCKS, size=10**6), "shorter than its header says"),
    "joined": (wav(chunk(b"data", DATA[:HALF])) + wav(chunk(b"data", DATA[HALF:])), "Another WAV"),
    "part of a sample": (wav(chunk(b"data", DATA + b"\1\2")), "2 bytes in all"),
    "zeros after": (wav(WHOLE) + bytes(4096), "last 4,096 bytes"),
    "text after": (wav(WHOLE) + b"<gain>20</gain>\n", "last 16 bytes"),
    "junk after metadata": (wav(WHOLE + NOTE) + DATA[:400], "last 400 bytes"),
    "damage among many": (wav(WHOLE + b"\0\1" + WHOLE), "are not read"),
    "misnamed data": (wav(WHOLE + chunk(b"dbta", DATA)), "unknown chunk 'dbta'"),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.wav"


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_file_is_read_whole_without_a_warning(path, name):
    path.write_bytes(SOUND[name])
    recording = open_recording(path)
    np.testing.assert_array_equal(read_all(path), SAMPLES)
    assert [len(stored) for stored in recording.read()] == [CHUNK, len(SAMPLES) - CHUNK]
    assert (recording.samples, recording.sample_rate) == (len(SAMPLES), 48000)
    assert recording.warnings == ()


@pytest.mark.parametrize("name", FAULTY)
def test_a_faulty_file_gives_its_samples_and_a_warning(path, name):
    content, message = FAULTY[name]
    path.write_bytes(content)
    np.testing.assert_array_equal(read_all(path), SAMPLES)
    (warning,) = open_recording(path).warnings
    assert message in warning


@pytest.mark.parametrize(("width", "closing"), [(2, b""), (2, NOTE), (3, NOTE)])
def test_a_size_that_wrapped_at_4_gib_is_restored(path, width, closing):
    samples = 2**30 + 5
    size = 2 * width * samples
    with path.open("wb") as sparse:
        sparse.write(wav(chunk(b"data", b"", size % 2**32), layout(width=width)))
        sparse.truncate(sparse.seek(size, 1))
        sparse.write(closing)
    recording = open_recording(path)
    path.unlink()
    assert recording.samples == samples
    assert f"holds {size:,} bytes" in recording.warnings[0]


def test_samples_that_spell_a_chunk_are_still_samples(path):
    data = DATA[:4096] + chunk(b"abcd", DATA[:40]) + DATA[4096:]
    path.write_bytes(wav(chunk(b"data", data, 4096)))
    assert b"".join(stored.tobytes() for stored in open_recording(path).read()) == data


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (wav(WHOLE)[:-400], "last 400 bytes are missing"),
        (wav(chunk(b"data", b"")), "holds no samples"),
        (wav(NOTE), "no data chunk"),
        (chunk(b"RIFF", b"WAVE" + WHOLE), "no whole fmt chunk"),
        (wav(WHOLE, layout(tag=7, width=1)), "is compressed"),
        (wav(WHOLE, layout(tag=3, width=2)), "16 bits for a value"),
        (wav(WHOLE) + wav(WHOLE, layout(rate=8000)), "changes its format"),
        (DATA, "does not start with RIFF"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_with_its_cause(path, content, message):
    path.write_bytes(content)
    with pytest.raises(InputError, match=message):
        open_recording(path)
