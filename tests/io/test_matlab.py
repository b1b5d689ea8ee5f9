import struct
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from afdm_torch.core.errors import InputError
from afdm_torch.io.formats.archive import open_archive
from afdm_torch.io.formats.matlab import MatFile

REAL_FILES = Path(__file__).parents[3] / "shared" / "data" / "matlab"
CLASSES = {"float64": "double", "float32": "single", "bool": "logical"}
VARIABLES = {
    "cube": np.arange(24.0).reshape(2, 3, 4) * (1 - 2j),
    "single": np.arange(6, dtype=np.complex64).reshape(3, 2) * 1j,
    "bits": np.array([[True, False, True]]),
    "counts": np.array([[-5], [7]], np.int16),
}


def add_to_group(group, variables):
    for name, value in variables.items():
        if isinstance(value, dict):
            add_to_group(item := group.create_group(name), value)
            kind = "struct"
        elif isinstance(value, str):
            item = group.create_dataset(name, data=np.array([[ord(c)] for c in value], "u2"))
            kind = "char"
        else:
            stored = value.T.astype(np.uint8) if value.dtype == bool else value.T
            if np.iscomplexobj(value):
                stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
            item = group.create_dataset(name, data=stored, compression="gzip")
            kind = value.real.dtype.name
        item.attrs["MATLAB_class"] = np.bytes_(CLASSES.get(kind, kind))


def save_v73(path, variables):
    """Lay variables out as MATLAB does: transposed, in HDF5 behind a 512-byte header."""
    with h5py.File(path, "w", userblock_size=512) as file:
        add_to_group(file, variables)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_v7(path, variables):
    scipy.io.savemat(path, variables, do_compression=True)


SAVERS = [scipy.io.savemat, save_v7, save_v73]


@pytest.mark.parametrize("save", SAVERS)
def test_every_version_gives_matlabs_shapes_and_classes(tmp_path, save):
    save(tmp_path / "a.mat", VARIABLES)
    file = MatFile(tmp_path / "a.mat")
    assert file.shapes == {name: value.shape for name, value in VARIABLES.items()}
    for name, value in VARIABLES.items():
        np.testing.assert_array_equal(file.read(name), value, strict=True)
        for axis in range(value.ndim):
            joined = np.concatenate(list(file.read_slices(name, axis, 2)), axis)
            np.testing.assert_array_equal(joined, value, strict=True)


@pytest.mark.parametrize("save", SAVERS)
def test_a_file_cut_anywhere_is_refused(tmp_path, save):
    path = tmp_path / "a.mat"
    save(path, {"cube": VARIABLES["cube"]})
    whole = path.read_bytes()
    for size in np.linspace(0, len(whole) - 9, 25, dtype=int):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match=r"a\.mat"):
            MatFile(path).read("cube")


@pytest.mark.parametrize(
    ("name", "message"),
    [("text", "char"), ("record", "struct"), ("thin", "sparse"), ("other", "it has text, record")],
)
def test_other_variables_are_named_but_not_loaded(tmp_path, name, message):
    others = {"text": "abc", "record": {"a": 1}, "thin": scipy.sparse.eye(3, format="csc")}
    scipy.io.savemat(tmp_path / "a.mat", others)
    with pytest.raises(InputError, match=message):
        MatFile(tmp_path / "a.mat").read(name)


@pytest.mark.parametrize("save", SAVERS)
def test_the_fields_of_structs_have_dotted_names(tmp_path, save):
    inner = {"waveform": "afdm", "deep": VARIABLES}
    save(tmp_path / "a.mat", {"rx": inner, "after": VARIABLES["counts"]})
    file = open_archive(tmp_path / "a.mat")
    expected = {f"rx.deep.{name}": value for name, value in VARIABLES.items()}
    expected["after"] = VARIABLES["counts"]
    assert file.shapes == {name: value.shape for name, value in expected.items()}
    for name, value in expected.items():
        np.testing.assert_array_equal(file.read(name), value, strict=True)
    assert (file.classes["rx.deep"], file.read_word("rx.waveform")) == ("struct", "afdm")
    with pytest.raises(InputError, match=r"rx is a struct; its arrays are rx\.deep\."):
        file.read("rx")


def test_the_fields_of_a_structured_array_have_dotted_names(tmp_path):
    record = np.array(([1j, 2], ("afdm",)), [("iq", "c8", 2), ("link", [("waveform", "U4")])])
    np.savez(tmp_path / "a.npz", rx=record, settings={"never": "loaded"})
    file = open_archive(tmp_path / "a.npz")
    assert file.shapes == {"rx.iq": (2,)}
    assert (file.read("rx.iq").tolist(), file.read_word("rx.link.waveform")) == ([1j, 2], "afdm")


def element(kind, data, order):
    return struct.pack(f"{order}II", kind, len(data)) + data + bytes(-len(data) % 8)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("compressed", [False, True])
def test_objects_are_skipped_at_any_depth(tmp_path, order, compressed):
    def numbers(kind, code, *values):
        return element(kind, np.array(values, order + code).tobytes(), order)

    def array(class_number, *parts):
        return element(14, numbers(6, "u4", class_number, 0) + b"".join(parts), order)

    def text(value):
        return element(1, value, order)

    def string(name):
        return array(17, text(name), text(b"MCOS"), text(b"string"), array(13, bytes(24)))

    def doubles_stored_as_int16(name):
        return array(6, numbers(5, "i4", 1, 3), text(name), numbers(3, "i2", 1, -2, 300))

    fields = (string(b""), element(14, b"", order), doubles_stored_as_int16(b""))
    names = numbers(5, "i4", 5) + text(b"note\0none\0iq\0\0\0")
    record = array(2, numbers(5, "i4", 1, 1), text(b"rx"), names, *fields)
    variables = [string(b"title"), record, doubles_stored_as_int16(b"")]
    if compressed:
        packed = map(zlib.compress, variables)
        variables = [struct.pack(f"{order}II", 15, len(data)) + data for data in packed]
    header = b"MATLAB 5.0 MAT-file".ljust(124) + struct.pack(f"{order}HH", 0x100, 0x4D49)
    (tmp_path / "a.mat").write_bytes(header + b"".join(variables))
    file = MatFile(tmp_path / "a.mat")
    assert file.classes["title"] == file.classes["rx.note"] == "string object"
    assert file.shapes == {"rx.none": (0, 0), "rx.iq": (1, 3)}
    np.testing.assert_array_equal(file.read("rx.iq"), np.array([[1.0, -2, 300]]), strict=True)


def test_v73_objects_struct_arrays_and_loops_are_skipped(tmp_path):
    counts = VARIABLES["counts"]
    save_v73(tmp_path / "a.mat", {"rx": {"iq": counts, "note": counts}, "runs": {}})
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        file["rx/note"].attrs.update(MATLAB_class=np.bytes_("string"), MATLAB_object_decode=3)
        file["rx/again"] = file["rx"]
        file.create_dataset("runs/iq", data=[file["rx/iq"].ref] * 2, dtype=h5py.ref_dtype)
    assert MatFile(tmp_path / "a.mat").classes == {
        "runs": "struct array",
        "rx": "struct",
        "rx.again": "link",
        "rx.iq": "int16",
        "rx.note": "string object",
    }


@pytest.mark.skipif(not REAL_FILES.is_dir(), reason="no files from MATLAB itself here")
def test_objects_that_matlab_wrote_are_listed():
    assert set(MatFile(REAL_FILES / "test_string_v7.mat").classes.values()) == {"string object"}


def test_v4_is_read(tmp_path):
    matrix = VARIABLES["cube"][0]
    scipy.io.savemat(tmp_path / "a.mat", {"matrix": matrix, "word": "qpsk"}, format="4")
    file = MatFile(tmp_path / "a.mat")
    np.testing.assert_array_equal(file.read("matrix"), matrix, strict=True)
    assert file.read_word("word") == "qpsk"


@pytest.mark.parametrize("save", [scipy.io.savemat, save_v7])
def test_damage_to_any_byte_never_crashes(tmp_path, save):
    path, iq = tmp_path / "a.mat", np.array([[1 + 2j, 3]])
    save(path, {"rx": {"word": "a", "iq": iq}})
    whole, refused = path.read_bytes(), 0
    for position in range(124, len(whole)):
        for value in (0, 8, 255):
            path.write_bytes(whole[:position] + bytes([value]) + whole[position + 1 :])
            try:
                values = MatFile(path).read("rx.iq")
            except InputError:
                refused += 1
                continue
            if save is save_v7:
                # Compression reveals damage to the values too.
                np.testing.assert_array_equal(values, iq)
    assert refused > 100


def test_hdf5_cannot_reach_other_files_or_plugins(tmp_path):
    path, other = tmp_path / "a.mat", tmp_path / "other.mat"
    save_v73(path, {})
    save_v73(other, VARIABLES)
    with h5py.File(path, "r+") as file:
        file["linked"] = h5py.ExternalLink(other, "counts")
        file.create_dataset("outside", (1, 4), "f8", external=[(other, 0, 32)])
        file.create_dataset("filtered", data=np.ones((1, 4)), compression="lzf")
        file.create_dataset("nothing", data=np.zeros(2, np.uint64)).attrs["MATLAB_empty"] = 1
        for name in ("outside", "filtered", "nothing"):
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    file = MatFile(path)
    assert file.read("nothing").size == 0
    for name in ("linked", "outside", "filtered"):
        with pytest.raises(InputError, match="not a full numeric array"):
            file.read(name)


def test_octaves_text_format_names_the_fix(tmp_path):
    (tmp_path / "a.mat").write_text("# Created by Octave 7.3.0\n# name: x\n# type: scalar\n1\n")
    with pytest.raises(InputError, match="save -v7"):
        MatFile(tmp_path / "a.mat")
