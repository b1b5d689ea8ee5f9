"""Choosing the reader or writer for a file."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np

from afdm_torch.core.errors import InputError, check_choice, check_number
from afdm_torch.core.storage import atomic_path
from afdm_torch.io.formats.arrays import npy_header, open_mat, open_npy, write_mat
from afdm_torch.io.formats.files import check_output, check_readable, read_start
from afdm_torch.io.formats.raw_formats import likelier_format
from afdm_torch.io.formats.recording import Encoding, Recording, count_samples, read_interleaved
from afdm_torch.io.formats.sigmf_files import (
    is_sigmf_archive,
    open_sigmf,
    sigmf_encoding,
    sigmf_pair,
    write_sigmf,
)
from afdm_torch.io.formats.signatures import (
    FORMATS,
    RAW_DTYPES,
    START_BYTES,
    format_by_content,
    is_compressed,
)
from afdm_torch.io.formats.text import as_lines, open_text
from afdm_torch.io.formats.wav import open_wav, wav_encoding, wav_header

RAW_ENCODINGS = {name: Encoding(np.dtype(code)) for name, code in RAW_DTYPES.items()}
_OTHER_NAMES = {
    "sc8": "cs8",
    "cs16": "sc16",
    "fc32": "cf32",
    "cfile": "cf32",
    "fc64": "cf64",
    # Universal Radio Hacker counts the bits of I and Q together.
    "complex16u": "cu8",
    "complex16s": "cs8",
    "complex32u": "cu16",
    "complex32s": "sc16",
    "complex": "cf32",
    "tsv": "csv",
    "txt": "csv",
    "sigmf-meta": "sigmf",
    "sigmf-data": "sigmf",
}
_COMPRESSED = (".gz", ".xz", ".zip", ".bz2", ".zst")
# With these formats, scripts rely on --format to set that of an output with any other extension.
_FIRST_NAMES = (
    *("cu8", "cs8", "sc8", "sc16", "cs16", "cf32", "fc32", "cfile"),
    *("wav", "npy", "mat", "sigmf", "sigmf-meta", "sigmf-data"),
)


def open_recording(
    path: Path,
    file_format: str | None = None,
    variable: str | None = None,
    sample_rate: float | None = None,
    *,
    recording_name: str | None = None,
    columns: str | None = None,
) -> Recording:
    """Open a recording in the format that `file_format`, or else its extension, names.

    `variable`, `recording_name` and `columns` pick within a MATLAB file, an archive and a table.
    """
    name = format_name(path, file_format)
    if name is None and not path.exists() and sigmf_pair(path)[0].exists():
        name = "sigmf"
    if name != "sigmf":
        _check_unpacked(path)
    if name is None:
        raise _unknown_format(path)
    if variable and name != "mat":
        raise InputError(f"only a .mat file has variables, and {path} is {name}", "--variable")
    if recording_name and not (name == "sigmf" and is_sigmf_archive(path)):
        raise InputError(f"only a .sigmf archive holds several, and {path} is none", "--recording")
    if columns and name != "csv":
        raise InputError(f"only a text file has columns, and {path} is {name}", "--columns")
    if name in RAW_ENCODINGS:
        recording = _open_raw(path, name, is_named=bool(file_format))
    elif name == "mat":
        recording = open_mat(path, variable)
    elif name == "sigmf":
        recording = open_sigmf(path, recording_name)
    elif name == "csv":
        recording = open_text(path, columns)
    else:
        recording = {"wav": open_wav, "npy": open_npy}[name](path)
    if sample_rate is None:
        return recording
    sample_rate = check_number("--sample-rate", sample_rate, 1e-9, 1e15)
    return dataclasses.replace(recording, sample_rate=sample_rate)


def format_name(path: Path, file_format: str | None = None) -> str | None:
    """The format that `file_format`, or else the extension, names."""
    return _named_format(file_format) if file_format else _format_of(path)


class Destination:
    """Where a changed copy of `source` goes. Creating one checks it and writes nothing.

    The extension names the format; `fallback_format` serves where it names none, or one that
    gives way to it, as `.txt` does.
    """

    def __init__(
        self,
        path: Path,
        source: Recording,
        fallback_format: str | None = None,
        overwrite: bool = False,
    ) -> None:
        name = _output_format(path, fallback_format)
        for file in sigmf_pair(path) if name == "sigmf" else (path,):
            check_output(file, source.files, overwrite)
        if name is None or path.suffix.lower() in (".sigmf", *_COMPRESSED):
            endings = ", ".join(f".{each}" for each in FORMATS[:-1])
            raise InputError(f"the output {path} must end in {endings} or .sigmf-meta")
        self.path, self._source, self._format = path, source, name
        self.encoding = RAW_ENCODINGS.get(name, Encoding(source.encoding.float_dtype))
        self._header = b""
        if name == "sigmf":
            self.encoding = sigmf_encoding(source.encoding)
        elif name == "wav":
            self.encoding = wav_encoding(source.encoding)
            self._header = wav_header(source.samples, self.encoding, source.sample_rate)
        elif name == "npy":
            self._header = npy_header(source.samples, self.encoding)

    def write(self, chunks: Iterable[np.ndarray]) -> None:
        """Write I and Q, `[2, n]` at a time. The file appears once it is complete."""
        source, stored = self._source, (self.encoding.encode(chunk.T) for chunk in chunks)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if self._format == "sigmf":
            write_sigmf(self.path, source, self.encoding, stored)
            return
        with atomic_path(self.path) as scratch:
            if self._format == "mat":
                write_mat(scratch, source.variable or "iq", source.samples, self.encoding, stored)
                return
            with scratch.open("wb") as file:
                file.write(self._header)
                if self._format == "csv":
                    delimiter = "\t" if self.path.suffix.lower() == ".tsv" else ","
                    file.writelines(as_lines(chunk, delimiter) for chunk in stored)
                else:
                    file.writelines(chunk.data for chunk in stored)


def _open_raw(path: Path, name: str, is_named: bool) -> Recording:
    """Open a file that holds nothing but interleaved I and Q.

    Samples that fit another format overrule an extension, but not the user who names one.
    """
    if actual := format_by_content(read_start(path, START_BYTES)):
        reason = "is text" if actual == "csv" else "has a header"
        raise InputError(f"{path} {reason}, so it is not raw; pass --format {actual}")
    encoding, likelier = RAW_ENCODINGS[name], likelier_format(path, name)
    misfit = likelier and f"wrong format: the samples look like {likelier}, not {name}"
    if misfit and not is_named:
        raise InputError(
            f"{path}: {misfit}; pass --format {likelier}, or --format {name} to insist"
        )
    samples = count_samples(path, path.stat().st_size, encoding.dtype)
    read = partial(read_interleaved, path, encoding.dtype, 0, samples)
    return Recording((path,), samples, encoding, read, misfit=misfit)


def _check_unpacked(path: Path) -> None:
    check_readable(path)
    # Octave's gzipped files get a better hint from the MATLAB reader.
    if is_compressed(read_start(path, START_BYTES)) and _format_of(path) != "mat":
        raise InputError(f"{path} is compressed; unpack it first")


def _unknown_format(path: Path) -> InputError:
    if path.suffix.lower() in _COMPRESSED:
        return InputError(f"{path} is compressed; unpack it first")
    if path.suffix.lower() == ".bb":
        return InputError(
            f"{path}: MATLAB's baseband files are not supported; "
            "read it with comm.BasebandFileReader and save the samples to a .mat file"
        )
    likely = format_by_content(read_start(path, START_BYTES))
    advice = f"{likely}, which it looks like" if likely else f"with one of {', '.join(FORMATS)}"
    return InputError(
        f"cannot tell the format of {path} from its extension; pass --format {advice}"
    )


def _output_format(path: Path, fallback_format: str | None) -> str | None:
    name = _format_of(path)
    if not fallback_format or _extension(path) in _FIRST_NAMES:
        return name
    fallback = _named_format(fallback_format)
    if name in (None, fallback):
        return fallback
    if fallback not in _FIRST_NAMES:
        return name
    warnings.warn(
        f"{path} is written as {fallback}, which --format names, and not as {name}", stacklevel=3
    )
    return fallback


def _extension(path: Path) -> str:
    return path.suffix.lower().removeprefix(".")


def _format_of(path: Path) -> str | None:
    extension = _extension(path)
    return extension if extension in FORMATS else _OTHER_NAMES.get(extension)


def _named_format(name: str) -> str:
    name = name.lower().removeprefix(".")
    return _OTHER_NAMES.get(name) or check_choice("--format", name, FORMATS)
