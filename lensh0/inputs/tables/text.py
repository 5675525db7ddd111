"""A user's file: whether it can be read, and its bytes as text."""

import re
from pathlib import Path

import chardet

from helpers.files import InputError

MEGABYTE = 2**20

_ENCODINGS = (
    *("utf-8", "utf-8-sig", "cp1252"),
    *("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))
_NO_BREAK_SPACES = dict.fromkeys(map(ord, "\xa0\u202f"), " ")
_MARKDOWN_FENCE = re.compile(r"^```\w*$", re.MULTILINE)
_ARCHIVE = "a workbook or an archive; unpack it, or save the table as CSV"
# Binary formats by their first bytes, with what to do about each.
_OTHER_FORMATS = {
    b"#ASDF ": "an ASDF file, as Roman's are; convert it to FITS: write the arrays roman.data, "
    "roman.err and roman.dq of asdf.open(file) to the extensions SCI, ERR and DQ with astropy, "
    "and give the pixel scale and the flux unit",
    b"\x89HDF": "an HDF5 file; save an image as FITS, and a table as CSV",
    b"PAR1\x15": "a Parquet file; save the table as CSV",
    b"PK\x03\x04": _ARCHIVE,
    b"\xd0\xcf\x11\xe0": _ARCHIVE,
    b"\x1f\x8b": _ARCHIVE,
}


def check_format(start: bytes, path: Path) -> None:
    """Refuse, by its name, a format that people have and that is not read."""
    for mark, advice in _OTHER_FORMATS.items():
        if start.startswith(mark):
            raise InputError(f"{path}: this is {advice}")


def check_file(path: Path, limit: float) -> None:
    """Refuse anything but a readable regular file of 1 to `limit` bytes."""
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'not a file' if path.exists() else 'no such file'}")
        size = path.stat().st_size
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from error
    if size == 0:
        raise InputError(f"{path}: the file is empty")
    if size > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit // MEGABYTE} MB")


def text_of(data: bytes, path: Path) -> str:
    """The text in the bytes of the file `path`, with plain spaces and line feeds."""
    check_format(data, path)
    encoding = chardet.detect(data, max_bytes=len(data), include_encodings=_ENCODINGS)["encoding"]
    if encoding is None:
        raise InputError(f"{path}: not a text file")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: damaged text, or unknown encoding; save it as UTF-8") from error
    text = text.translate(_INVISIBLE | _NO_BREAK_SPACES)
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return _MARKDOWN_FENCE.sub("", text) if "```" in text else text
