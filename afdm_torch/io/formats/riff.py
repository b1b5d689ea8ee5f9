"""Finding the samples among the chunks of a WAV file, whose sizes recorders often get wrong."""

from __future__ import annotations

import re
import struct
from collections import Counter
from pathlib import Path
from typing import BinaryIO

from afdm_torch.core.errors import InputError
from afdm_torch.io.formats.files import only_zeros_follow
from afdm_torch.io.formats.signatures import WAV_SIGNATURES, is_text

LARGEST_SIZE = 2**32 - 1
_METADATA = (
    *(b"LIST", b"JUNK", b"junk", b"PAD ", b"FLLR", b"fact", b"PEAK", b"bext", b"cue ", b"smpl"),
    *(b"iXML", b"axml", b"_PMX", b"id3 ", b"ID3 ", b"auxi", b"kiwi", b"fmt ", b"ds64"),
)
_CHUNK_NAME = re.compile(rb"[ -~]{4}")
_ID3V1_BYTES = 128
_SEARCHED_BYTES = 2**16
_MOST_UNKNOWN_CHUNKS = 16
# An unknown chunk beyond this size may be samples under a damaged name.
_SMALL_CHUNK_BYTES = 1024


class WavChunks:
    """A walk through a whole file. What is neither samples nor metadata is in `warnings`."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self._path, self._file, self._end = path, file, path.stat().st_size
        if not self._is_file_header(0):
            raise ValueError("it does not start with RIFF and WAVE")
        self.order = ">" if self._bytes(0, 4) == b"RIFX" else "<"
        self.layout = b""
        """The contents of the `fmt ` chunk."""
        self.spans: list[tuple[int, int]] = []
        """The start and size, in bytes, of each run of samples."""
        self.warnings: list[str] = []
        self._rf64_size: int | None = None
        self._unknown: Counter[str] = Counter()
        self._walk()

    def _walk(self) -> None:
        position = 12
        while position < self._end and not self._is_id3_tag(position):
            name, size = self._header(position)
            start = position + 8
            if self._is_file_header(position):
                self.warnings.append(
                    f"Another WAV file starts at byte {position:,}; it is read too."
                )
                self._rf64_size, size = None, 4
            elif name == b"data":
                size = self._data_size(start, size)
                self.spans.append((start, size))
            elif _CHUNK_NAME.fullmatch(name) and start + size <= self._end:
                self._take_metadata(name, start, size)
            elif self._bytes(position, 2) == b"\0":
                # The padding of a file of odd size.
                break
            else:
                self.warnings.append(
                    f"The last {self._end - position:,} bytes are neither samples nor whole "
                    "metadata, and are not read."
                )
                break
            position = self._after(start, size)
        self.warnings += [
            f"The unknown chunk {name!r}, of {size:,} bytes, is not read."
            for name, size in self._unknown.items()
        ]
        promised = self._header(0)[1]
        if not self.warnings and not _is_placeholder(promised) and promised > self._end:
            self.warnings.append("The file is shorter than its header says; its end may be lost.")

    def _take_metadata(self, name: bytes, start: int, size: int) -> None:
        if name == b"fmt ":
            layout = self._bytes(start, min(size, 40))
            if self.layout not in (b"", layout):
                raise InputError(f"{self._path} changes its format at byte {start - 8:,}; split it")
            self.layout = layout
        elif name == b"ds64":
            self._rf64_size = int.from_bytes(self._bytes(start + 8, 8), "little")
        elif name not in _METADATA and size > _SMALL_CHUNK_BYTES:
            self._unknown[name.decode()] += size

    def _data_size(self, start: int, stated: int) -> int:
        """The true size of a data chunk, which is the stated one if no samples follow that."""
        available = self._end - start
        unknown = _is_placeholder(stated)
        if self._rf64_size is not None:
            stated, unknown, self._rf64_size = self._rf64_size, self._rf64_size >= 2**63 - 1, None
        # Sizes wrap at 4 GiB.
        sizes = range(stated, available + 1, LARGEST_SIZE + 1)
        size = next((each for each in sizes if self._chunks_follow(self._after(start, each))), None)
        if size is None and stated > available and not unknown:
            if not self.spans:
                raise InputError(
                    f"{self._path} is truncated: its last {stated - available:,} bytes are missing"
                )
            self.warnings.append("The file ends within its last block, which is read that far.")
            return available
        if size is None:
            if sizes and not self._samples_follow(start, stated):
                return stated
            size = self._closing_metadata(start) - start
        if size != stated:
            claim = "no size" if unknown or not stated else f"a size of {stated:,} bytes"
            self.warnings.append(
                f"The header gives {claim} for the samples, but the file holds {size:,} bytes "
                "of them. All are read."
            )
        return size

    def _samples_follow(self, start: int, stated: int) -> bool:
        """Whether what lies beyond a chunk's stated end is more of its samples."""
        following = self._bytes(start + stated, _SEARCHED_BYTES)
        is_one_of_many = bool(self.spans) or self._bytes(start - 8, 8) in following
        if (stated and is_one_of_many) or len(following) < 8 or is_text(following):
            return False
        return not only_zeros_follow(self._file, start + stated)

    def _closing_metadata(self, start: int) -> int:
        """Where the chunks begin that a recorder put after samples of unknown size."""
        first, names = (
            max(start, self._end - _SEARCHED_BYTES),
            b"|".join((*_METADATA, b"TAG", b"ID3")),
        )
        for found in re.finditer(names, self._bytes(first, _SEARCHED_BYTES)):
            if self._chunks_follow(first + found.start(), trusted=()):
                return first + found.start()
        return self._end

    def _chunks_follow(
        self, position: int, trusted: tuple[bytes, ...] = (b"data", *_METADATA)
    ) -> bool:
        """Samples can spell a name by chance, but hardly a chain that leads to a known one."""
        for _ in range(_MOST_UNKNOWN_CHUNKS):
            if position >= self._end:
                return position == self._end
            name, size = self._header(position)
            if name in trusted or self._is_file_header(position) or self._is_id3_tag(position):
                return True
            if not _CHUNK_NAME.fullmatch(name):
                return False
            position = self._after(position + 8, size)
        return False

    def _after(self, start: int, size: int) -> int:
        """Where the next chunk starts. Not every writer pads an odd size."""
        end = start + size
        unpadded = size % 2 == 0 or end == self._end or self._bytes(end, 4) in (b"data", *_METADATA)
        return end if unpadded else end + 1

    def _is_file_header(self, position: int) -> bool:
        header = self._bytes(position, 12)
        return header[:4] in WAV_SIGNATURES and header[8:] == b"WAVE"

    def _is_id3_tag(self, position: int) -> bool:
        """Whether the rest of the file is a tag, as audio programs append them."""
        header, rest = self._bytes(position, 10), self._end - position
        if header.startswith(b"ID3"):
            return rest == 10 + sum(byte << 7 * place for place, byte in enumerate(header[:5:-1]))
        return header.startswith(b"TAG") and rest == _ID3V1_BYTES

    def _header(self, position: int) -> tuple[bytes, int]:
        header = self._bytes(position, 8)
        return struct.unpack(f"{self.order}4sI", header) if len(header) == 8 else (b"", 0)

    def _bytes(self, position: int, size: int) -> bytes:
        self._file.seek(position)
        return self._file.read(size)


def _is_placeholder(size: int) -> bool:
    """Writers to a pipe state about the largest size there is, signed or unsigned."""
    return -size % 2**31 <= 2**16 and size > 0
