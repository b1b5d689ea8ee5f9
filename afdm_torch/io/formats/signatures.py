"""The formats' names, and what the first bytes of a file say of its format.

A command's help lists the names, so this imports no reader.
"""

from __future__ import annotations

import json
import re

RAW_DTYPES = {"cu8": "u1", "cs8": "i1", "cu16": "<u2", "sc16": "<i2", "cf32": "<f4", "cf64": "<f8"}
FORMATS = (*RAW_DTYPES, "wav", "csv", "npy", "mat", "sigmf")
START_BYTES = 2**16
"""How much of a file these functions need."""
WAV_SIGNATURES = (b"RIFF", b"RIFX", b"RF64", b"BW64")

_HEADERS = {"wav": WAV_SIGNATURES, "npy": (b"\x93NUMPY",), "mat": (b"MATLAB ",)}
_COMPRESSED = re.compile(rb"\x1f\x8b\x08[\x00\x08]|PK\x03\x04|\xfd7zXZ|BZh\d1AY|\x28\xb5\x2f\xfd")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f\x7f]")
_ROW_OF_NUMBERS = re.compile(r"([-+.\deEij()\"]+[,; \t]+){2}[-+.\deEij()\",; \t]*")


def format_by_content(start: bytes) -> str | None:
    """Return the format that a file's first bytes show. Raw samples show none."""
    for name, signatures in _HEADERS.items():
        if start.startswith(signatures):
            return name
    if start[257:262] == b"ustar":
        return "sigmf"
    return "csv" if is_text(start) else None


def is_compressed(start: bytes) -> bool:
    """Whether a file is gzip, zip, xz, bzip2 or Zstandard."""
    return bool(_COMPRESSED.match(start))


def text_encoding(start: bytes) -> str:
    """Return the codec of a text. Legacy code pages pass as UTF-8, whose digits they share."""
    # JSON's detector names these two only for a byte-order mark.
    if (marked := json.detect_encoding(start)) in ("utf-16", "utf-32"):
        return marked
    for codec, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return codec
    return "utf-8-sig"


def is_text(start: bytes) -> bool:
    """Whether bytes are text. Weak samples on a DC offset are printable too, but have no lines.

    >>> is_text(b"12, -7\\n3, 40\\n"), is_text(bytes([50, 52, 49, 51]))
    (True, False)
    """
    text = start.decode(text_encoding(start), errors="replace")
    if _CONTROL_CHARACTER.search(text) or len(text.encode("ascii", "ignore")) < 0.75 * len(text):
        return False
    has_lines = "\n" in text or "\r" in text
    return bool(re.search(r"\w", text) if has_lines else _ROW_OF_NUMBERS.fullmatch(text))
