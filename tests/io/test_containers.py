import gzip
import io
import json
import pickle
import subprocess
import sys
import tarfile
import wave

import numpy as np
import pytest
import scipy.io
import sigmf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import wavfile

from afdm_torch.core.errors import InputError
from afdm_torch.io.formats import arrays
from afdm_torch.io.formats.containers import Destination, open_recording
from afdm_torch.io.formats.recording import CHUNK, Encoding
from afdm_torch.io.formats.wav import wav_header
from tests.io.test_matlab import save_v73

# Every format holds these exactly, and they span more than one chunk.
LEVELS = np.random.default_rng(0).integers(-128, 128, (CHUNK + 13, 2))
VALUES = LEVELS / 128
SAMPLES = VALUES @ [1, 1j]
INT16 = (LEVELS * 256).astype("<i2")


def read_all(path, **options):
    return np.array([1, 1j]) @ np.hstack(list(open_recording(path, **options).chunks("reading")))


def save_sigmf(path, stored=INT16, encoding="utf-8", extra=None, **fields):
    path.with_suffix(".sigmf-data").write_bytes(stored.tobytes())
    fields = {"datatype": "ci16_le", "version": "1.0.0"} | fields
    metadata = {"global": {f"core:{key}": value for key, value in fields.items()}}
    metadata |= {"captures": [], "annotations": []} | (extra or {})
    path.with_suffix(".sigmf-meta").write_text(json.dumps(metadata), encoding)


def save_sigmf_archive(path):
    save_sigmf(path)
    sigmf.fromfile(path.with_suffix(".sigmf-meta")).archive(path)


def save_sigmf_with_header(path):
    path.with_name("other.bin").write_bytes(b"head" + INT16.tobytes() + b"end")
    captures = {"captures": [{"core:sample_start": 0, "core:header_bytes": 4}]}
    save_sigmf(path, INT16[:1], extra=captures, dataset="other.bin", trailing_bytes=3)


def save_tar(path, files):
    with tarfile.open(path, "w") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))


def recording_files(name, stored=INT16, datatype="ci16_le", rate=1e6):
    metadata = {"global": {"core:datatype": datatype, "core:sample_rate": rate}}
    return {
        f"{name}.sigmf-data": stored.tobytes(),
        f"{name}.sigmf-meta": json.dumps(metadata).encode(),
    }


def save_24_bit(path):
    with wave.open(str(path), "wb") as file:
        file.setparams((2, 3, 48000, 0, "NONE", ""))
        file.writeframes((LEVELS << 16).astype("<i4").view("u1").reshape(-1, 4)[:, :3].tobytes())


WRITERS = {
    "a.cs8": LEVELS.astype("i1").tofile,
    "a.sc16": INT16.tofile,
    "a.CS16": INT16.tofile,
    "a.cfile": SAMPLES.astype("<c8").tofile,
    "a.fc64": SAMPLES.tofile,
    "a.complex": SAMPLES.astype("<c8").tofile,
    "a.complex16s": LEVELS.astype("i1").tofile,
    "a.complex32s": INT16.tofile,
    "struct.mat": lambda path: scipy.io.savemat(path, {"rx": {"fs": 1e6, "iq": SAMPLES}}),
    "struct73.mat": lambda path: save_v73(path, {"a": {"rx": {"iq": VALUES}}}),
    "pcm.wav": lambda path: wavfile.write(path, 48000, INT16),
    "float.wav": lambda path: wavfile.write(path, 48000, VALUES.astype("f4")),
    "24.wav": save_24_bit,
    "vector.npy": lambda path: np.save(path, SAMPLES),
    "big-endian row.npy": lambda path: np.save(path, SAMPLES.astype(">c8")[None]),
    "columns.npy": lambda path: np.save(path, INT16),
    "fortran columns.npy": lambda path: np.save(path, np.asfortranarray(VALUES)),
    "rows.npy": lambda path: np.save(path, VALUES.T.copy()),
    "fortran rows.npy": lambda path: np.save(path, VALUES.T),
    "row.mat": lambda path: scipy.io.savemat(path, {"x": SAMPLES, "fs": 1e6, "note": "text"}),
    "rows.mat": lambda path: scipy.io.savemat(path, {"x": INT16.T}),
    "column73.mat": lambda path: save_v73(path, {"x": SAMPLES[:, None].astype("c8")}),
    "columns73.mat": lambda path: save_v73(path, {"x": VALUES}),
    "a.sigmf-meta": save_sigmf,
    "a.sigmf-data": lambda path: save_sigmf(path, SAMPLES.astype(">c8"), datatype="cf32_be"),
    "stem": lambda path: save_sigmf(path, encoding="utf-8-sig"),
    "a.sigmf": save_sigmf_archive,
    "header.sigmf-meta": save_sigmf_with_header,
}


@pytest.mark.parametrize("name", WRITERS)
def test_reads_what_other_libraries_write(tmp_path, name):
    WRITERS[name](tmp_path / name)
    np.testing.assert_array_equal(read_all(tmp_path / name), SAMPLES)
    assert open_recording(tmp_path / name).warnings == ()


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "stem"])
def test_a_truncated_or_empty_file_is_refused(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 2 | 1])
    with pytest.raises(InputError, match="is truncated"):
        read_all(path)
    path.write_bytes(b"")
    with pytest.raises(InputError, match="is empty"):
        read_all(path)


def test_unsigned_values_centre_on_mid_range(tmp_path):
    (tmp_path / "a.bin").write_bytes(bytes([0, 255, 127, 128]))
    samples = read_all(tmp_path / "a.bin", file_format="CU8") * 128
    assert samples.tolist() == [-127.5 + 127.5j, -0.5 + 0.5j]


@pytest.mark.parametrize(("name", "code"), [("a.complex16u", "u1"), ("a.complex32u", "<u2")])
def test_urh_names_count_the_bits_of_i_and_q_together(tmp_path, name, code):
    np.array([0, np.iinfo(code).max], code).tofile(tmp_path / name)
    assert read_all(tmp_path / name).tolist() == pytest.approx([-1 + 1j], abs=0.01)


@pytest.mark.parametrize("folders", [("a/a", "b/b"), ("monday/rx", "tuesday/rx")])
def test_each_recording_of_an_archive_has_its_own_metadata(tmp_path, folders):
    path, floats = tmp_path / "two.sigmf", SAMPLES[::-1].astype("<c8")
    first, second = folders
    save_tar(path, recording_files(first) | recording_files(second, floats, "cf32_le", 2e7))
    names = ("a", "b") if first == "a/a" else folders
    with pytest.raises(InputError, match=rf"\({', '.join(names)}\); pass --recording"):
        open_recording(path)
    with pytest.raises(InputError, match=f"no recording 'c'; it has {names[0]}"):
        open_recording(path, recording_name="c")
    for name, samples, rate in zip(names, (SAMPLES, floats), (1e6, 2e7), strict=True):
        np.testing.assert_array_equal(read_all(path, recording_name=name), samples)
        recording = open_recording(path, recording_name=name)
        assert (recording.sample_rate, recording.warnings) == (rate, ())


def save_twice(path):
    with path.open("wb") as file:
        np.save(file, SAMPLES)
        np.save(file, SAMPLES[:8])


def save_joined_archives(path):
    save_tar(path, recording_files("a"))
    path.write_bytes(2 * path.read_bytes())


def save_archive_with_strays(path):
    save_tar(path, recording_files("a") | {"b.sigmf-data": b"1234", "._a.sigmf-meta": b"\0"})


BESIDE_THE_SAMPLES = {"iq": SAMPLES, "tx": {"iq": VALUES}, "runs": np.array([1, "a"], object)}
UNREAD = [
    ("a.npy", save_twice, "256 bytes after the file's first array"),
    ("a.sigmf", save_joined_archives, "the rest is not read"),
    ("a.sigmf", save_archive_with_strays, "not read: b.sigmf-data."),
    ("a.sigmf-data", save_sigmf_with_header, "a.sigmf-data is not read"),
    ("a.mat", lambda path: scipy.io.savemat(path, BESIDE_THE_SAMPLES), "not tx.iq, runs (cell)"),
]


@pytest.mark.parametrize(("name", "write", "message"), UNREAD)
def test_what_is_not_read_is_reported(tmp_path, name, write, message):
    write(tmp_path / name)
    np.testing.assert_array_equal(read_all(tmp_path / name), SAMPLES)
    (warning,) = open_recording(tmp_path / name).warnings
    assert message in warning


@pytest.mark.parametrize("largest_v5", [10, 10**6])
def test_a_field_is_written_under_a_name_that_matlab_allows(tmp_path, monkeypatch, largest_v5):
    monkeypatch.setattr(arrays, "LARGEST_V5", largest_v5)
    scipy.io.savemat(tmp_path / "in.mat", {"rx": {"wave": SAMPLES}, "tx": {"wave": -SAMPLES}})
    source = open_recording(tmp_path / "in.mat", variable="rx.wave")
    Destination(tmp_path / "out.mat", source).write(source.chunks("copying"))
    np.testing.assert_array_equal(read_all(tmp_path / "out.mat", variable="wave"), SAMPLES)


def test_heavy_libraries_load_on_use():
    code = "import sys, afdm_torch.cli.iq; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"h5py", "sigmf", "scipy.io", "matplotlib"} & set(loaded)


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(["u1", "i1", ">i2", "u2", "i4", "u4"]), st.floats(-2, 2))
def test_encoding_picks_the_nearest_level_and_never_wraps(code, value):
    encoding = Encoding(np.dtype(code))
    stored = encoding.decode(encoding.encode(np.array([value])))
    assert abs(stored - np.clip(value, *encoding.rails)) <= encoding.step / 2 * (1 + 1e-5)


READERS = {
    "out.cs8": lambda path: np.fromfile(path, "i1").reshape(-1, 2) / 128 @ [1, 1j],
    "out.cf32": lambda path: np.fromfile(path, "<c8"),
    "out.fc64": lambda path: np.fromfile(path, "<c16"),
    "out.csv": lambda path: np.loadtxt(path, "f4", delimiter=",") @ [1, 1j],
    "out.tsv": lambda path: np.loadtxt(path, "f4", delimiter="\t") @ [1, 1j],
    "out.wav": lambda path: wavfile.read(path)[1] / 32768 @ [1, 1j],
    "out.npy": np.load,
    "out.mat": lambda path: scipy.io.loadmat(path)["iq"][:, 0],
    "out.sigmf-meta": lambda path: sigmf.fromfile(path).read_samples(),
}


@pytest.fixture
def source(tmp_path):
    INT16.tofile(tmp_path / "in.sc16")
    return open_recording(tmp_path / "in.sc16", sample_rate=2e6)


@pytest.mark.parametrize("name", READERS)
def test_other_libraries_read_what_is_written(tmp_path, source, name):
    Destination(tmp_path / name, source).write(source.chunks("copying"))
    np.testing.assert_array_equal(READERS[name](tmp_path / name), SAMPLES)


def test_a_long_mat_file_is_written_as_v73(tmp_path, source, monkeypatch):
    monkeypatch.setattr(arrays, "LARGEST_V5", 1000)
    Destination(tmp_path / "out.mat", source).write(source.chunks("copying"))
    assert scipy.io.matlab.matfile_version(tmp_path / "out.mat") == (2, 0)
    np.testing.assert_array_equal(read_all(tmp_path / "out.mat"), SAMPLES)


def test_a_wav_file_beyond_4_gb_is_rf64(tmp_path):
    samples = 2**30 + 5
    with (tmp_path / "a.wav").open("wb") as sparse:
        start = sparse.write(wav_header(samples, Encoding(INT16.dtype), 2e6))
        sparse.truncate(start + 4 * samples)
    recording = open_recording(tmp_path / "a.wav")
    recording.path.unlink()
    assert (recording.samples, recording.sample_rate) == (samples, 2e6)


def test_sigmf_metadata_survives_a_copy(tmp_path):
    notes = {"annotations": [{"core:sample_start": 5, "core:label": "burst"}]}
    save_sigmf(tmp_path / "a", extra=notes, author="Zoë", sample_rate=1e6)
    source = open_recording(tmp_path / "a")
    Destination(tmp_path / "b.sigmf-data", source).write(c / 2 for c in source.chunks("halving"))
    copy = sigmf.fromfile(tmp_path / "b.sigmf-meta")
    copy.validate()
    assert copy.get_annotations() == notes["annotations"]
    assert (copy.author, copy.sample_rate, copy.datatype) == ("Zoë", 1e6, "ci16_le")


@pytest.mark.parametrize("name", READERS)
def test_a_failed_write_leaves_the_old_file(tmp_path, source, name):
    def failing():
        yield np.zeros((2, 10))
        raise OSError(28, "No space left on device")

    (tmp_path / name).write_bytes(b"old")
    with pytest.raises(OSError, match="No space"):
        Destination(tmp_path / name, source, overwrite=True).write(failing())
    assert (tmp_path / name).read_bytes() == b"old"
    assert {path.name for path in tmp_path.iterdir()} == {name, "in.sc16"}


def save_metadata_alone(path):
    save_sigmf(path)
    path.with_suffix(".sigmf-data").unlink()


BEYOND_THE_END = {"annotations": [{"core:sample_start": 0, "core:sample_count": 10**6}]}
BAD_FILES = [
    ("a.cu8", lambda path: None, "does not exist"),
    ("a.cu8", lambda path: path.mkdir(), "a folder"),
    ("a.bin", INT16.tofile, "pass --format"),
    ("a.sigmf.gz", INT16.tofile, "unpack it first"),
    ("a.sc16", WRITERS["pcm.wav"], "pass --format wav"),
    ("a.wav", lambda path: wavfile.write(path, 8000, INT16[:, 0]), "real-valued"),
    ("a.npy", lambda path: np.save(path, VALUES[:, 0]), "real-valued"),
    ("a.npy", lambda path: np.save(path, np.ones((20, 64), complex)), "20×64 matrix"),
    ("a.npy", lambda path: np.save(path, np.array(["a", "b"])), "not numbers"),
    ("a.npy", lambda path: np.save(path, SAMPLES[:0]), "no samples"),
    ("a.mat", lambda path: scipy.io.savemat(path, {"a": SAMPLES, "b": SAMPLES}), "--variable"),
    ("a.mat", lambda path: scipy.io.savemat(path, {"s": {"a": 1}}), "s: struct, s.a: int64"),
    ("a.mat", lambda path: save_v73(path, {"s": {"a": VALUES, "b": VALUES}}), r"\(s.a, s.b\)"),
    ("a.bb", INT16.tofile, "comm.BasebandFileReader"),
    ("a.dat", WRITERS["pcm.wav"], "pass --format wav, which it looks like"),
    ("a.cu8", lambda path: path.write_bytes(gzip.compress(INT16.tobytes())), "unpack it first"),
    ("a.cs8", lambda path: save_tar(path, recording_files("a")), "pass --format sigmf"),
    ("a.sigmf", lambda path: save_tar(path, {"notes.txt": b"text"}), "no SigMF recording"),
    ("a.sigmf-data", INT16.tofile, "no metadata"),
    ("a.sigmf-meta", save_metadata_alone, "metadata without samples"),
    ("a.sigmf-meta", lambda path: path.write_text("[1]"), "not a valid SigMF"),
    ("a.sigmf-meta", lambda path: save_sigmf(path, datatype="ri16_le"), "real-valued"),
    ("a.sigmf-meta", lambda path: save_sigmf(path, datatype="complex64"), "core:datatype"),
    ("a.sigmf-meta", lambda path: save_sigmf(path, num_channels=2), "2 channels"),
    ("a.sigmf-meta", lambda path: save_sigmf(path, sample_rate="fast"), "core:sample_rate"),
    ("a.sigmf-meta", lambda path: save_sigmf(path, offset="0"), "core:offset: must be a whole"),
    ("a.sigmf-meta", lambda path: save_sigmf(path, sha512="0" * 128), "core:sha512"),
    ("a.sigmf-meta", lambda path: save_sigmf(path, dataset="../a.bin"), "same folder"),
    ("a.sigmf-meta", lambda path: save_sigmf(path, extra=BEYOND_THE_END), "is truncated"),
]


@pytest.mark.parametrize(("name", "write", "message"), BAD_FILES)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, name, write, message):
    write(tmp_path / name)
    with pytest.raises(InputError, match=message):
        read_all(tmp_path / name)


def test_a_pickle_is_never_run(tmp_path):
    marker = tmp_path / "ran"

    class Payload:
        def __reduce__(self):
            return marker.touch, ()

    np.save(tmp_path / "objects.npy", np.array([Payload()], object))
    (tmp_path / "plain.npy").write_bytes(pickle.dumps(Payload()))
    for name in ("objects.npy", "plain.npy"):
        with pytest.raises(InputError, match="holds pickled"):
            open_recording(tmp_path / name)
    assert not marker.exists()


@pytest.mark.parametrize("name", ["out.txt", "out.csv", "out.cf64", "out.complex", "out.dat"])
def test_a_named_format_sets_that_of_an_output_with_a_later_extension(tmp_path, name, recwarn):
    INT16[:100].tofile(tmp_path / "in.bin")
    source = open_recording(tmp_path / "in.bin", "sc16")
    Destination(tmp_path / name, source, "sc16").write(source.chunks("copying"))
    assert (tmp_path / name).read_bytes() == INT16[:100].tobytes()
    assert any("is written as sc16" in str(one.message) for one in recwarn) == (name != "out.dat")


def test_the_other_extensions_set_the_format_of_an_output(tmp_path):
    INT16[:100].tofile(tmp_path / "in.sc16")
    source = open_recording(tmp_path / "in.sc16")
    for name, named in (("a.txt", None), ("b.cf32", "sc16"), ("c.cf64", "csv")):
        Destination(tmp_path / name, source, named).write(source.chunks("copying"))
        np.testing.assert_allclose(read_all(tmp_path / name), SAMPLES[:100], atol=1e-6)
