"""The recordings inside a `.sigmf` file, which is an uncompressed tar archive."""

from __future__ import annotations

import tarfile
from pathlib import Path, PurePosixPath

from afdm_torch.core.errors import InputError
from afdm_torch.io.formats.files import check_readable, only_zeros_follow, read_start
from afdm_torch.io.formats.signatures import START_BYTES, format_by_content

_META, _DATA = ".sigmf-meta", ".sigmf-data"


class SigMFArchive:
    """One recording of an archive: the one that is `wanted`, or the only one."""

    def __init__(self, path: Path, wanted: str | None) -> None:
        check_readable(path)
        if format_by_content(read_start(path, START_BYTES)) != "sigmf":
            raise InputError(f"{path} is not an uncompressed SigMF archive; unpack it first")
        self._path = path
        with tarfile.open(path, "r:") as archive:
            members = archive.getmembers()
            self._end = archive.offset
        # macOS puts a file's attributes in a twin named ._file.
        self._members = [
            member
            for member in members
            if member.isfile() and not PurePosixPath(member.name).name.startswith("._")
        ]
        # As in tar itself, a later member replaces an earlier one of its name.
        self._files = {PurePosixPath(member.name): member for member in self._members}
        self._recordings = [name for name in self._files if name.suffix == _META]
        self._meta = self._pick(wanted)

    def metadata(self) -> bytes:
        """Return the recording's metadata file."""
        member = self._files[self._meta]
        with self._path.open("rb") as file:
            file.seek(member.offset_data)
            return file.read(member.size)

    def data(self, dataset: str | None) -> tarfile.TarInfo:
        """Return the data file beside the metadata, or the `dataset` that it names."""
        names = [self._meta.with_suffix(_DATA)]
        if dataset:
            names.append(self._meta.parent / PurePosixPath(dataset).name)
        if len(self._recordings) == 1 and len(lone := self._data_files()) == 1:
            names += lone
        member = next((self._files[name] for name in names if name in self._files), None)
        if member is None:
            raise InputError(f"{self._path} is metadata without samples: {names[0]} is missing")
        if member.issparse():
            raise InputError(f"{self._path} stores {member.name} as sparse; unpack it first")
        return member

    def warnings(self, data: tarfile.TarInfo) -> tuple[str, ...]:
        """Report what belongs to no recording."""
        names = [*self._recordings, *(name.with_suffix(_DATA) for name in self._recordings)]
        known = [data, *(self._files[name] for name in names if name in self._files)]
        strays = [
            member.name
            for member in self._members
            if member not in known and not member.name.endswith(".sigmf-collection")
        ]
        warnings = [f"These files of the archive are not read: {', '.join(strays)}."] * bool(strays)
        with self._path.open("rb") as file:
            if not only_zeros_follow(file, self._end):
                warnings.append(f"The archive ends at byte {self._end:,}; the rest is not read.")
        return tuple(warnings)

    def _data_files(self) -> list[PurePosixPath]:
        return [name for name in self._files if name.suffix == _DATA]

    def _pick(self, wanted: str | None) -> PurePosixPath:
        if not self._recordings:
            raise InputError(f"{self._path} holds no SigMF recording: it has no {_META} file")
        by_name = {name.stem: name for name in self._recordings}
        by_path = {str(name.with_suffix("")): name for name in self._recordings}
        choices = by_name if len(by_name) == len(by_path) else by_path
        listing = ", ".join(choices)
        if wanted is None and len(choices) > 1:
            raise InputError(f"{self._path} has several recordings ({listing}); pass --recording")
        if wanted is None:
            return self._recordings[0]
        if found := (by_path | choices).get(wanted.removesuffix(_META).removesuffix(_DATA)):
            return found
        raise InputError(f"{self._path} has no recording {wanted!r}; it has {listing}")
