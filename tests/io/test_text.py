import numpy as np
import pytest

from afdm_torch.core.errors import InputError
from afdm_torch.io.formats.containers import RAW_ENCODINGS, Destination, open_recording
from afdm_torch.io.formats.recording import CHUNK
from tests.io.test_containers import read_all

PAIRS = np.random.default_rng(0).integers(-8000, 8000, (70, 2)) / 4
SAMPLES = PAIRS @ [1, 1j]


def lines(pattern, pairs=PAIRS):
    return "".join(pattern.format(i=i, q=q, n=n) + "\n" for n, (i, q) in enumerate(pairs.tolist()))


PLAIN = lines("{i},{q}")
GERMAN = str.maketrans(".,", ",.")
DIALECTS = {
    "bladeRF": lines("{i}, {q}"),
    "Windows": PLAIN.replace("\n", "\r\n") + "\x1a",
    "old Mac": PLAIN.replace("\n", "\r").rstrip(),
    "tabs": lines("{i}\t{q}"),
    "aligned": lines("{i:18.8e}{q:18.8e}"),
    "semicolons": "sep=;\nI;Q\n" + lines("{i};{q};").translate(GERMAN),
    "spaces and decimal commas": lines("{i} {q}").translate(GERMAN),
    "quoted decimal commas": lines('"{i}";"{q}"').translate(GERMAN).replace(";", ","),
    "thousands": lines('"{i:,.2f}","{q:,.2f}"'),
    "German thousands": lines("{i:,.2f};{q:,.2f}").translate(GERMAN),
    "spaced thousands": lines("{i:,.2f}\t{q:,.2f}").replace(",", "\u00a0"),
    "typeset minus": PLAIN.replace("-", "\u2212"),
    "accountant": "".join(
        f"{f'({-i})' if i < 0 else i},{f'{-q}-' if q < 0 else q}\n" for i, q in PAIRS
    ),
    "title, units and gaps": "My capture\n\nI (V),Q (V)\nvolt,volt\n" + lines("{i},{q}\n,"),
    "comments": "# rate 1e6\n# Q I\n" + lines("{q} {i}\n% note"),
    "Q first": "imag,real\n" + lines("{q},{i}"),
    "index and time": ",date,In-phase,Quadrature\n" + lines("{n},2024-01-02 10:00,{i},{q}"),
    "empty first column": lines(",{i},{q}"),
    "joined": "I,Q\n" + lines("{i},{q}", PAIRS[:9]) + "I,Q\n" + lines("{i},{q}", PAIRS[9:]),
    "MATLAB complex": lines("{i}{q:+}i"),
    "shown complex": lines("  {i} {q:+}i")
    .replace(" +", " + ")
    .replace(" -", " - ")
    .replace("  - ", "  -"),
    "numpy complex": lines(" ({i:e}+{q:e}j)"),
    "indexed complex": "n,z\n" + lines("{n},({i}{q:+}j)"),
    "C++ complex": lines("({i},{q})"),
    "row vector": lines("{i}{q:+}i").replace("\n", ","),
    "two rows": "\n".join(",".join(map(str, row)) for row in PAIRS.T),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.csv"


@pytest.mark.parametrize("name", DIALECTS)
def test_every_dialect_gives_the_same_samples(path, name):
    path.write_bytes(DIALECTS[name].encode())
    np.testing.assert_array_equal(read_all(path), SAMPLES)
    recording = open_recording(path)
    assert (recording.samples, recording.warnings) == (len(SAMPLES), ())


CODECS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@pytest.mark.parametrize("codec", CODECS)
def test_text_in_any_encoding_is_read_and_never_taken_for_binary(path, codec):
    path.write_text("I (µV),Q (µV)\n" + lines("{i},\u00a0{q}"), codec)
    np.testing.assert_array_equal(read_all(path), SAMPLES)
    for name in RAW_ENCODINGS:
        with pytest.raises(InputError, match="is text, so it is not raw; pass --format csv"):
            open_recording(path, name)


@pytest.mark.parametrize("name", ["cu8", "cs8", "sc16"])
def test_weak_samples_on_any_offset_are_never_taken_for_text(path, name):
    noise = np.random.default_rng(0).normal(size=1024)
    for offset in range(0, 128, 2):
        for level in (0.4, 1, 3, 10):
            np.rint(offset + level * noise).astype(int).astype(RAW_ENCODINGS[name].dtype).tofile(
                path
            )
            assert open_recording(path, name).samples == 512


def test_a_long_file_is_streamed_and_written_without_loss(path, tmp_path):
    samples = np.random.default_rng(0).normal(size=(CHUNK + 3, 2)) @ [1, 1j]
    samples.tofile(tmp_path / "a.cf64")
    source = open_recording(tmp_path / "a.cf64")
    Destination(path, source).write(source.chunks("copying"))
    chunks = list(open_recording(path).read())
    assert [len(chunk) for chunk in chunks] == [CHUNK, 3]
    np.testing.assert_array_equal(np.vstack(chunks) @ [1, 1j], samples)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rate,1e6\nrange,-1,1\nI,Q\n" + PLAIN, "line 1 ('rate | 1e6') and 1 more"),
        (PLAIN + "total,12\n", "line 71 ('total | 12')"),
        (PLAIN + "17.", "line 71 ('17.')"),
        ("#DIV/0!,3\n" + PLAIN, "line 1 ('#DIV/0! | 3')"),
        ("left,right\n" + PLAIN, "'left' and 'right' are taken for I and Q"),
        ("I,Q,rssi\n" + lines("{i},{q},-70"), "not read: rssi"),
    ],
    ids=range(6),
)
def test_what_is_left_out_or_assumed_is_reported(path, text, message):
    path.write_text(text)
    np.testing.assert_array_equal(read_all(path), SAMPLES)
    (warning,) = open_recording(path).warnings
    assert message in warning


@pytest.mark.parametrize("columns", ["4,3", "I2, q2"])
def test_columns_are_picked_by_number_or_name(path, columns):
    path.write_text("I1,Q1,Q2,I2\n" + lines("1,2,{q},{i}"))
    np.testing.assert_array_equal(read_all(path, columns=columns), SAMPLES)


BAD_TEXTS = [
    (PLAIN + "3,oops\n" + PLAIN, None, r"line 71 \('3 \| oops'\) lacks a plain number"),
    ("I,Q\n,3\n" + PLAIN, None, "line 2 .* lacks a plain number"),
    (PLAIN + "#N/A,3\n" + PLAIN, None, "line 71 .* lacks a plain number"),
    (PLAIN + "1,2,3,4\n" + PLAIN, None, "line 71 .* has 4 cells"),
    (PLAIN * 40 + "3\n" + PLAIN * 40, None, "line 2,801 .* lacks a plain number"),
    (PLAIN * 20 + "1+2i,3\n" + PLAIN, None, "line 1,401 .* lacks a plain number"),
    (PLAIN + "nan,1\n", None, "sample 70 .* is NaN"),
    (lines("{i}"), None, "one column of real numbers"),
    (lines("{i:.3f}", PAIRS / 2000).translate(GERMAN), None, "one column of real numbers"),
    (lines("{n},{i}"), None, "do not look like I and Q"),
    ("magnitude,phase\n" + PLAIN, None, "do not look like I and Q"),
    ("I,Q\n" + lines("{i},"), None, "the column Q is empty"),
    (lines("{i},{q},{q},{i}"), None, "4 columns .* pass --columns"),
    (lines("{i:,.0f};{q:,.0f}"), None, "or a decimal fraction"),
    (lines("{i:,.0f};{q:,.0f}").translate(GERMAN), None, "or a decimal fraction"),
    ("I,Q\n", None, "holds no samples"),
    ("\0\1\2\3" * 99, None, "is not text"),
    (PLAIN, "1,3", "no column '3'"),
    (PLAIN, "1,1", "columns of I and Q"),
    (PLAIN, "1", "columns of I and Q"),
]


@pytest.mark.parametrize(("text", "columns", "message"), BAD_TEXTS, ids=range(len(BAD_TEXTS)))
def test_a_bad_or_ambiguous_table_is_refused_with_its_cause(path, text, columns, message):
    path.write_text(text)
    with pytest.raises(InputError, match=message):
        read_all(path, columns=columns)
