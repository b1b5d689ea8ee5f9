"""SigMF recordings: a pair of files, or a `.sigmf` file, which is an uncompressed tar archive."""

from __future__ import annotations

import copy
import hashlib
import json
import re
import tarfile
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from tarfile import TarInfo
from typing import Any

import numpy as np

from afdm_torch.core.errors import InputError, check_integer, check_number
from afdm_torch.core.storage import atomic_path
from afdm_torch.io.formats.files import check_readable, only_zeros_follow, parsing, read_start
from afdm_torch.io.formats.recording import Encoding, Recording, count_samples, read_interleaved
from afdm_torch.io.formats.signatures import START_BYTES, format_by_content

_META, _DATA, _COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"


@dataclass(frozen=True)
class _Dataset:
    """A recording's metadata, and where its data lies: in the last of `files`."""

    handle: Any
    files: tuple[Path, ...]
    start: int
    size: int
    warnings: tuple[str, ...] = ()


def sigmf_pair(path: Path) -> tuple[Path, Path]:
    """Return the metadata and data files that either of them, or their common stem, names."""
    stem = re.sub(r"\.sigmf-(meta|data)$", "", path.name, flags=re.IGNORECASE)
    return path.parent / (stem + _META), path.parent / (stem + _DATA)


def is_sigmf_archive(path: Path) -> bool:
    """Whether `path` is an archive rather than one of a pair."""
    if path.suffix.lower() == ".sigmf":
        return True
    return path.is_file() and format_by_content(read_start(path, START_BYTES)) == "sigmf"


def open_sigmf(path: Path, name: str | None = None) -> Recording:
    """Open one channel of complex samples. A checksum is verified as they are read.

    `name` picks among the recordings of an archive.
    """
    with parsing(path, "SigMF recording"), warnings.catch_warnings():
        # What the library warns of is refused here, with its cause.
        warnings.simplefilter("ignore")
        dataset = _open_archive(path, name) if is_sigmf_archive(path) else _open_pair(path)
        handle, data = dataset.handle, dataset.files[-1]
        encoding = _encoding(path, handle)
        header = sum(_count(capture, "core:header_bytes") for capture in handle.get_captures())
        size = dataset.size - header - _count(handle.get_global_info(), "core:trailing_bytes")
        if size <= 0:
            raise InputError(f"{data} is empty: it holds no samples")
        samples = count_samples(data, size, encoding.dtype)
        _check_annotations_fit(data, handle, samples)
        rate = handle.get_global_field("core:sample_rate")
        if rate is not None:
            rate = check_number(f"{path}: core:sample_rate", rate, 1e-9, 1e15)
        # The checksum of a non-conforming dataset covers its header too.
        checksum = handle.get_global_field("core:sha512") if size == dataset.size else None
        metadata = dict(handle.ordered_metadata())

    def read() -> Iterator[np.ndarray]:
        digest = hashlib.sha512()
        for chunk in read_interleaved(data, encoding.dtype, dataset.start + header, samples):
            if checksum:
                digest.update(chunk.data)
            yield chunk
        if checksum and digest.hexdigest() != str(checksum).lower():
            raise InputError(f"{data} is truncated or altered: it does not match core:sha512")

    return Recording(
        dataset.files, samples, encoding, read, rate, metadata=metadata, warnings=dataset.warnings
    )


def sigmf_encoding(source: Encoding) -> Encoding:
    """Return the SigMF encoding that holds the values of `source`."""
    return Encoding((source.dtype if source.step else source.float_dtype).newbyteorder("<"))


def write_sigmf(
    path: Path, source: Recording, encoding: Encoding, chunks: Iterable[np.ndarray]
) -> None:
    """Write stored values with the captures and annotations of `source`."""
    from sigmf import SigMFFile

    metadata = copy.deepcopy(source.metadata) or {
        "global": {},
        "captures": [{"core:sample_start": 0}],
        "annotations": [],
    }
    fields, dtype = metadata["global"], encoding.dtype
    for key in ("core:dataset", "core:trailing_bytes", "core:metadata_only", "core:data_doi"):
        fields.pop(key, None)
    for capture in metadata["captures"]:
        capture.pop("core:header_bytes", None)
    fields["core:datatype"] = f"c{dtype.kind}{8 * dtype.itemsize}" + "_le" * (dtype.itemsize > 1)
    if source.sample_rate:
        fields["core:sample_rate"] = source.sample_rate
    meta, data = sigmf_pair(path)
    digest = hashlib.sha512()
    with atomic_path(meta) as meta_scratch, atomic_path(data) as data_scratch:
        with data_scratch.open("wb") as file:
            for chunk in chunks:
                digest.update(chunk.data)
                file.write(chunk.data)
        fields["core:sha512"] = digest.hexdigest()
        meta_scratch.write_text(SigMFFile(metadata).dumps() + "\n", encoding="utf-8")


def _open_archive(path: Path, wanted: str | None) -> _Dataset:
    check_readable(path)
    if format_by_content(read_start(path, START_BYTES)) != "sigmf":
        raise InputError(f"{path} is not an uncompressed SigMF archive; unpack it first")
    with tarfile.open(path, "r:") as archive:
        # macOS puts a file's attributes in a twin named ._file.
        members = [
            member
            for member in archive.getmembers()
            if member.isfile() and not PurePosixPath(member.name).name.startswith("._")
        ]
        end = archive.offset
    # As in tar itself, a later member replaces an earlier one of its name.
    files = {PurePosixPath(member.name): member for member in members}
    recordings = [name for name in files if name.suffix == _META]
    meta = _pick_recording(path, recordings, wanted)
    with path.open("rb") as file:
        file.seek(files[meta].offset_data)
        handle = _parse_metadata(path, file.read(files[meta].size))
        is_whole = only_zeros_follow(file, end)
    data = _data_member(path, files, meta, handle.get_global_field("core:dataset"))

    known = [data, *(files.get(one.with_suffix(s)) for one in recordings for s in (_META, _DATA))]
    strays = [m.name for m in members if m not in known and not m.name.endswith(_COLLECTION)]
    notes = [f"These files of the archive are not read: {', '.join(strays)}."] if strays else []
    if not is_whole:
        notes.append(f"The archive ends at byte {end:,}; the rest is not read.")
    return _Dataset(handle, (path,), data.offset_data, data.size, tuple(notes))


def _pick_recording(path: Path, metas: list[PurePosixPath], wanted: str | None) -> PurePosixPath:
    """The metadata file of the archive's recording that is `wanted`, or of its only one."""
    if not metas:
        raise InputError(f"{path} holds no SigMF recording: it has no {_META} file")
    by_name = {name.stem: name for name in metas}
    by_path = {str(name.with_suffix("")): name for name in metas}
    choices = by_name if len(by_name) == len(by_path) else by_path
    listing = ", ".join(choices)
    if wanted is None and len(choices) > 1:
        raise InputError(f"{path} has several recordings ({listing}); pass --recording")
    if wanted is None:
        return metas[0]
    if found := (by_path | choices).get(wanted.removesuffix(_META).removesuffix(_DATA)):
        return found
    raise InputError(f"{path} has no recording {wanted!r}; it has {listing}")


def _data_member(
    path: Path, files: dict[PurePosixPath, TarInfo], meta: PurePosixPath, dataset: str | None
) -> TarInfo:
    """The data file beside `meta`, or the `dataset` that it names, or the archive's only one."""
    names = [meta.with_suffix(_DATA)]
    if dataset:
        names.append(meta.parent / PurePosixPath(dataset).name)
    suffixes = [name.suffix for name in files]
    if suffixes.count(_META) == suffixes.count(_DATA) == 1:
        names += [name for name in files if name.suffix == _DATA]
    member = next((files[name] for name in names if name in files), None)
    if member is None:
        raise InputError(f"{path} is metadata without samples: {names[0]} is missing")
    if member.issparse():
        raise InputError(f"{path} stores {member.name} as sparse; unpack it first")
    return member


def _open_pair(path: Path) -> _Dataset:
    meta, data = sigmf_pair(path)
    if path.is_file() and not meta.exists():
        raise InputError(f"{path} has no metadata: {meta} is missing; pass a raw --format instead")
    check_readable(meta)
    handle = _parse_metadata(meta, meta.read_bytes())
    if dataset := handle.get_global_field("core:dataset"):
        if Path(dataset).name != dataset:
            raise InputError(f"{meta}: core:dataset must name a file in the same folder")
        data = meta.with_name(dataset)
    if not data.exists():
        raise InputError(f"{meta} is metadata without samples: its data file {data} is missing")
    check_readable(data)
    passed_over = path.is_file() and not any(map(path.samefile, (meta, data)))
    notes = (f"The metadata names {data.name} as its data, so {path.name} is not read.",)
    return _Dataset(handle, (meta, data), 0, data.stat().st_size, notes if passed_over else ())


def _parse_metadata(path: Path, content: bytes) -> Any:
    from sigmf import SigMFFile

    # Given bytes, `json` detects UTF-16 and a byte-order mark.
    with parsing(path, "SigMF metadata file"):
        metadata = {"captures": [], "annotations": []} | json.loads(content)
    if "global" not in metadata:
        raise InputError(f'{path} is not SigMF metadata: it has no "global" object')
    return SigMFFile(metadata)


def _encoding(path: Path, handle: Any) -> Encoding:
    from sigmf import sigmffile

    datatype = handle.get_global_field("core:datatype")
    if not re.fullmatch(r"[cr](f(32|64)|[iu](8|16|32))(_[lb]e)?", str(datatype)):
        raise InputError(f"{path}: core:datatype is {datatype!r}, not a type such as cf32_le")
    layout = sigmffile.dtype_info(datatype)
    if not layout["is_complex"]:
        raise InputError(f"{path} holds real-valued samples ({datatype}), not I/Q")
    if (channels := handle.get_global_field("core:num_channels", 1)) != 1:
        raise InputError(f"{path} has {channels!r} channels; save each radio's as a recording")
    if any(capture.get("core:header_bytes") for capture in handle.get_captures()[1:]):
        raise InputError(f"{path} has headers between its captures, which is not supported")
    return Encoding(layout["component_dtype"])


def _count(fields: dict[str, Any], key: str) -> int:
    return check_integer(key, fields.get(key, 0), 0, 2**63)


def _check_annotations_fit(data: Path, handle: Any, samples: int) -> None:
    end = max(
        (
            _count(segment, "core:sample_start") + _count(segment, "core:sample_count")
            for segment in handle.get_annotations() + handle.get_captures()
        ),
        default=0,
    )
    if end > _count(handle.get_global_info(), "core:offset") + samples:
        raise InputError(
            f"{data} is truncated: it has {samples:,} samples, "
            f"but its metadata reaches sample {end:,}"
        )
