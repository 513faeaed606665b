"""Decompress files and convert their text to UTF-8 with LF line endings."""

import io
import re
import zipfile
from pathlib import Path
from typing import IO

import chardet
from xopen import xopen

from ...utils.exceptions import EnnsError
from ...utils.formatting import format_list
from ..limits import check_size

_CHUNK_BYTES = 16 * 2**20
_HEAD_BYTES = 4096
#: Code pages are not candidates: a numeric table has too few letters to distinguish them statistically.
_UNICODE_ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig"),
    *("utf-16", "utf-16-le", "utf-16-be"),
    *("utf-32", "utf-32-le", "utf-32-be"),
)
_DEFAULT_CODE_PAGE = "cp1252"
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1a]")
_NON_ASCII_BYTE = re.compile(rb"[\x80-\xff]")
#: Three consecutive non-ASCII bytes indicate another script, and a two-byte UTF-8 letter mixed encodings.
_IMPLAUSIBLE_IN_DEFAULT_CODE_PAGE = re.compile(rb"[\x80-\xff]{3}|[\xc2\xc3\xce\xcf][\x80-\xbf]")


def read_decompressed(path: Path) -> bytes:
    """Return the decompressed content of ``path``, which must not exceed the size limits."""
    check_size(path.name, path.stat().st_size)
    content = io.BytesIO()
    with (
        path.open("rb") as file,
        _open_single_member(file) if zipfile.is_zipfile(path) else _open_decompressed(file) as stream,
    ):
        while chunk := stream.read(_CHUNK_BYTES):
            check_size(path.name, content.tell() + len(chunk), file.tell())
            content.write(chunk)
    return content.getvalue()


def read_head(path: Path) -> bytes:
    """Return the start of the decompressed content. ZIP archives, such as workbooks, are not extracted."""
    with path.open("rb") as file, _open_decompressed(file) as stream:
        return stream.read(_HEAD_BYTES)


def normalize_text(data: bytes, source: str, encoding: str | None) -> tuple[bytes, list[str]]:
    """Return ``data`` as UTF-8 with LF line endings, and a note if a code page was assumed.

    ``encoding`` applies only to data that is not Unicode, because one setting covers all files of a cohort.
    """
    detected = chardet.detect(
        data,
        max_bytes=len(data) or 1,
        include_encodings=_UNICODE_ENCODINGS,
        no_match_encoding=None,
        compat_names=False,
    )["encoding"]
    codec = detected or encoding or _DEFAULT_CODE_PAGE
    head = data[:_HEAD_BYTES].decode(codec, errors="replace")
    if len(_CONTROL_CHARACTER.findall(head)) > max(2, len(head) // 50):
        raise EnnsError(
            f"{source} is not text, nor a format known by its suffix. If it is a truncated archive, copy it "
            "again; otherwise export it as CSV or Parquet."
        )
    notes = [] if detected or encoding else _check_default_code_page(data, source)
    if detected != "ascii":
        data = _transcode_to_utf8(data, source, codec)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not data or data.isspace():
        raise EnnsError(f"{source} is empty. Export or copy it again.")
    return data if data.endswith(b"\n") else data + b"\n", notes


def _open_decompressed(file: IO[bytes]) -> IO[bytes]:
    # xopen prefers the suffix to the content. A stream opened from a descriptor has no suffix.
    return xopen(open(file.fileno(), "rb", closefd=False), "rb", threads=0)


def _open_single_member(file: IO[bytes]) -> IO[bytes]:
    with zipfile.ZipFile(file) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if len(names) != 1:
            raise EnnsError(
                f"{Path(file.name).name} is an archive of {format_list(names)}. Unpack it and name one file."
            )
        return archive.open(names[0])


def _transcode_to_utf8(data: bytes, source: str, encoding: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except UnicodeError as error:
        raise EnnsError(
            f"{source} is not valid {encoding} at byte {getattr(error, 'start', 0):,}. It may be truncated; "
            "save it again as UTF-8, or pass the right --encoding."
        ) from None


def _check_default_code_page(data: bytes, source: str) -> list[str]:
    """Return a note that cp1252 is assumed, or raise if that code page would garble ``data``."""
    implausible = _IMPLAUSIBLE_IN_DEFAULT_CODE_PAGE.search(data)
    if not (match := implausible or _NON_ASCII_BYTE.search(data)):
        return []
    line_number = data.count(b"\n", 0, match.start()) + 1
    if implausible:
        raise EnnsError(
            f"{source}, line {line_number:,}: the text is not UTF-8 throughout, and not Western European "
            f"({_DEFAULT_CODE_PAGE}) either. Save it as UTF-8, or pass --encoding (for example cp1251)."
        )
    return [
        f"{source} is not UTF-8 (line {line_number:,}) and was read as Western European "
        f"({_DEFAULT_CODE_PAGE}). If letters look wrong, pass --encoding."
    ]
