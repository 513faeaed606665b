"""The argument of every format reader, and chunked reading of large text files.

Chunked reading keeps only the parsed values in memory, and not the text as well.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...config.inputs import FileSettings
from ..limits import check_size

#: The head must be large enough to infer the header and the number format.
HEAD_BYTES = 32 * 2**20
CHUNK_BYTES = 8 * 2**20
_COUNT_BYTES = 2**18


@dataclass(frozen=True)
class FileTail:
    """The lines after a file's head. Iteration yields chunks of UTF-8 with LF line endings."""

    path: Path
    offset: int
    line_count: int

    def __iter__(self) -> Iterator[bytes]:
        for chunk in _iter_chunks(self.path, self.offset):
            chunk = chunk.replace(b"\r\n", b"\n") if b"\r" in chunk else chunk
            yield chunk if chunk.endswith(b"\n") else chunk + b"\n"


@dataclass(frozen=True)
class InputFile:
    """A file to read, with the settings and hints that its reader needs."""

    path: Path
    settings: FileSettings
    #: The target column's name, which helps to locate the header, the sheet or the R object.
    target: str | None = None
    #: The feature count of a trained model, which orients a matrix without names.
    n_features: int | None = None
    is_sample_sheet: bool = False
    #: For text formats, the content as UTF-8 with every line ending in LF.
    text: bytes = field(default=b"", repr=False)
    #: The content after ``text`` in a large delimited file.
    tail: FileTail | None = None

    @property
    def name(self) -> str:
        return self.path.name


def split_large_file(path: Path) -> tuple[bytes, FileTail] | None:
    """Split a large text file into its head and a lazily read tail.

    Return None for a small file, and for one that must be read whole, such as a compressed file or one
    with empty rows before a stray cell.
    """
    check_size(path.name, size := path.stat().st_size)
    if size <= 2 * HEAD_BYTES:
        return None
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES) + file.readline()
    has_empty_rows = not head[head.rfind(b"\n", 0, -1) :].strip(b"\r\n,;\t")
    if b"\0" in head or has_empty_rows or not _is_self_contained(head):
        return None
    n_lines = 0
    for chunk in _iter_chunks(path, len(head)):
        if not _is_self_contained(chunk):
            return None
        n_lines += count_newlines(chunk) + (not chunk.endswith(b"\n"))
    return head, FileTail(path, len(head), n_lines)


def count_newlines(data: bytes) -> int:
    """Count in blocks with NumPy, which is ten times as fast as ``bytes.count``."""
    byte_values = np.frombuffer(data, np.uint8)
    blocks = (byte_values[start : start + _COUNT_BYTES] for start in range(0, len(data), _COUNT_BYTES))
    return sum(int(np.count_nonzero(block == ord("\n"))) for block in blocks)


def _iter_chunks(path: Path, offset: int) -> Iterator[bytes]:
    with path.open("rb") as file:
        while True:
            # Locating the end of the line first avoids copying the chunk.
            end = file.seek(offset + CHUNK_BYTES) + len(file.readline())
            file.seek(offset)
            if not (chunk := file.read(end - offset)):
                return
            yield chunk
            offset = end


def _is_self_contained(chunk: bytes) -> bool:
    """Return whether ``chunk`` is valid UTF-8 with balanced quotes and no bare CR line endings."""
    if (b'"' in chunk and chunk.count(b'"') % 2) or (
        b"\r" in chunk and chunk.count(b"\r") > chunk.count(b"\r\n")
    ):
        return False
    try:
        return chunk.isascii() or bool(chunk.decode())
    except UnicodeDecodeError:
        return False
