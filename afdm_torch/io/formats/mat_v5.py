"""The variables of a v5, v6 or v7 MATLAB file.

scipy's reader of these versions cannot pass over an object, and a damaged tag crashes the process.
"""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from afdm_torch.io.formats.mat_variable import (
    DEEPEST_STRUCT,
    NUMERIC_CLASSES,
    Variable,
    as_complex,
    loaded_whole,
)

_HEADER_BYTES, _BLOCK_BYTES = 128, 2**20
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBER_TYPES |= {12: "i8", 13: "u8"}
_TEXT_TYPES = {1: "latin-1", 2: "latin-1", 4: "utf-16", 16: "utf-8", 17: "utf-16", 18: "utf-32"}
_CLASSES = {1: "cell", 2: "struct", 3: "object", 4: "char", 5: "sparse", 6: "double", 7: "single"}
_CLASSES |= {8: "int8", 9: "uint8", 10: "int16", 11: "uint16", 12: "int32", 13: "uint32"}
_CLASSES |= {14: "int64", 15: "uint64", 16: "function_handle", 17: "opaque", 18: "object"}
_LOGICAL_FLAG, _COMPLEX_FLAG = 0x200, 0x800


class _Stream:
    """Reads forwards through the bytes of one variable, and never beyond them."""

    def __init__(self, blocks: Iterator[bytes], order: str) -> None:
        self.order = order
        self.position = 0
        self._blocks = blocks
        self._rest = memoryview(b"")

    def read(self, size: int) -> bytearray:
        data = bytearray()
        for piece in self._pieces(size):
            data += piece
        return data

    def skip_to(self, position: int) -> None:
        if position < self.position:
            raise ValueError("an element is longer than its tag says")
        for _ in self._pieces(position - self.position):
            pass

    def verify(self) -> None:
        """Read to the end, where zlib compares its checksum."""
        for _ in self._blocks:
            pass

    def matrix_size(self) -> int:
        kind, size = struct.unpack(f"{self.order}II", self.read(8))
        if kind != _MATRIX:
            raise ValueError(f"an element of type {kind} stands where an array should")
        return size

    def element(self) -> tuple[int, bytearray]:
        self.align()
        (word,) = struct.unpack(f"{self.order}I", self.read(4))
        # Up to four bytes of data share eight with their tag.
        size = word >> 16 or struct.unpack(f"{self.order}I", self.read(4))[0]
        return word & 0xFFFF, self.read(size)

    def numbers(self) -> np.ndarray:
        kind, data = self.element()
        if kind not in _NUMBER_TYPES:
            raise ValueError(f"an element of type {kind} stands where numbers should")
        return np.frombuffer(data, self.order + _NUMBER_TYPES[kind])

    def name(self) -> str:
        return self.element()[1].decode(errors="replace")

    def align(self) -> None:
        self.read(-self.position % 8)

    def _pieces(self, size: int) -> Iterator[memoryview]:
        while size:
            self._rest = self._rest or memoryview(next(self._blocks, b""))
            if not self._rest:
                raise ValueError("a variable ends early")
            piece, self._rest = self._rest[:size], self._rest[size:]
            self.position += len(piece)
            size -= len(piece)
            yield piece


@dataclass(frozen=True)
class _Place:
    """Where a variable of the top level lies."""

    path: Path
    order: str
    start: int
    size: int
    compressed: bool

    @contextmanager
    def open(self) -> Iterator[_Stream]:
        with self.path.open("rb") as file:
            file.seek(self.start)
            blocks = _blocks(file, self.size)
            yield _Stream(_inflated(blocks, self.order) if self.compressed else blocks, self.order)


def list_v5(path: Path) -> dict[str, Variable]:
    """List a file, with the fields of each struct under dotted names."""
    variables: dict[str, Variable] = {}
    for place in _places(path):
        with place.open() as stream:
            if place.compressed:
                stream.matrix_size()
            variables |= _describe(place, stream, ())
    # The contents of all objects lie in one variable without a name.
    variables.pop("", None)
    return variables


def _places(path: Path) -> Iterator[_Place]:
    end = path.stat().st_size
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(_HEADER_BYTES)[126:])
        if order is None:
            raise ValueError("it lacks the header")
        while tag := file.read(8):
            kind, size = struct.unpack(f"{order}II", tag.ljust(8, b"\xff"))
            start = file.tell()
            if kind not in (_MATRIX, _COMPRESSED):
                raise ValueError(f"no variable starts at byte {start - len(tag):,}")
            if start + size > end:
                raise ValueError("its last variable is incomplete")
            yield _Place(path, order, start, size, kind == _COMPRESSED)
            file.seek(start + size)


def _blocks(file: BinaryIO, size: int) -> Iterator[bytes]:
    for start in range(0, size, _BLOCK_BYTES):
        yield file.read(min(_BLOCK_BYTES, size - start))


def _inflated(blocks: Iterator[bytes], order: str) -> Iterator[bytes]:
    inflater, tag, size = zlib.decompressobj(), b"", 0
    for block in blocks:
        while data := inflater.decompress(block, _BLOCK_BYTES):
            yield data
            tag, size, block = tag or data[:8], size + len(data), inflater.unconsumed_tail
    # Some writers leave out the checksum. Then only the size can vouch for the data.
    if not inflater.eof and tag != struct.pack(f"{order}II", _MATRIX, max(size - 8, 0)):
        raise ValueError("a compressed variable is damaged")


def _describe(place: _Place, stream: _Stream, names: tuple[str, ...]) -> dict[str, Variable]:
    """Describe the array that comes next. A field's `names` lead from the top level to it."""
    flags = int(stream.numbers()[0])
    if (kind := _CLASSES.get(flags & 0xFF)) is None:
        raise ValueError(f"a variable has the unknown class {flags & 0xFF}")
    shape: tuple[int, ...] = () if kind == "opaque" else tuple(map(int, stream.numbers()))
    if kind != "opaque" and min(shape, default=-1) < 0:
        raise ValueError("a variable has an impossible size")
    own_name = stream.name()
    names = names or (own_name,)
    name = ".".join(names)
    if kind == "opaque":
        _type_system, class_name = stream.name(), stream.name()
        return {name: Variable(f"{class_name} object")}
    if kind == "struct" and math.prod(shape) > 1:
        return {name: Variable("struct array")}
    if kind == "struct" and 0 not in shape and len(names) <= DEEPEST_STRUCT:
        try:
            return {name: Variable(kind)} | _fields(place, stream, names)
        except (ValueError, IndexError, zlib.error):
            # The variables beside it are still whole.
            return {name: Variable("damaged struct")}
    if kind == "char":
        load = partial(_load_text, place, stream.position, shape)
    else:
        load = partial(_load_numbers, place, stream.position, shape, bool(flags & _COMPLEX_FLAG))
    if kind in NUMERIC_CLASSES and flags & _LOGICAL_FLAG:
        kind = "logical"
    return {name: loaded_whole(kind, shape, load)}


def _fields(place: _Place, stream: _Stream, names: tuple[str, ...]) -> dict[str, Variable]:
    width, table = int(stream.numbers()[0]), stream.element()[1]
    fields: dict[str, Variable] = {}
    for start in range(0, len(table), max(width, 1)):
        field = (*names, table[start : start + width].split(b"\0")[0].decode(errors="replace"))
        stream.align()
        size = stream.matrix_size()
        end = stream.position + size
        if size:
            fields |= _describe(place, stream, field)
        else:
            fields[".".join(field)] = Variable("double", (0, 0))
        stream.skip_to(end)
    return fields


def _load_numbers(
    place: _Place, position: int, shape: tuple[int, ...], is_complex: bool
) -> np.ndarray:
    with place.open() as stream:
        stream.skip_to(position)
        parts = [stream.numbers().reshape(shape, order="F") for _ in range(1 + is_complex)]
        stream.verify()
    return as_complex(*parts) if is_complex else parts[0]


def _load_text(place: _Place, position: int, shape: tuple[int, ...]) -> np.ndarray:
    with place.open() as stream:
        stream.skip_to(position)
        kind, data = stream.element()
        stream.verify()
    if (codec := _TEXT_TYPES.get(kind)) is None:
        raise ValueError(f"an element of type {kind} stands where text should")
    if codec in ("utf-16", "utf-32"):
        codec += "-le" if place.order == "<" else "-be"
    codes = np.array([ord(character) for character in data.decode(codec, errors="replace")])
    # Writers count characters beyond ASCII in different ways.
    return codes.reshape(shape, order="F") if codes.size == math.prod(shape) else codes
