"""Bytes to text, and text to numbers, as editors and spreadsheets save them."""

import codecs
import math
import re
from collections.abc import Iterable
from pathlib import Path

from helpers.files import InputError

MEGABYTE = 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))
_SPACES = dict.fromkeys(map(ord, "\xa0\u202f"), " ")
_MINUS = dict.fromkeys(map(ord, "\u2212\u2010\u2011\u2012\u2013"), "-")
_FULL_WIDTH = {code + 0xFEE0: chr(code) for code in b"+,-.0123456789"}
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_FENCE = re.compile(r"^```\w*$", re.MULTILINE)  # around a table pasted from Markdown
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,. '])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+")  # as in 2,500.5
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# Binary formats by their first bytes, with what to do about each.
_OTHER_FORMATS = {
    b"#ASDF ": "an ASDF file, as Roman's are; convert it to FITS: write the arrays roman.data, "
    "roman.err and roman.dq of asdf.open(file) to the extensions SCI, ERR and DQ with astropy, "
    "and give the pixel scale and the flux unit",
    b"\x89HDF": "an HDF5 file; save an image as FITS, and a table as CSV",
    b"PAR1\x15": "a Parquet file; save the table as CSV",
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


def decode(data: bytes, path: Path) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Western Windows text. Lines end in a line feed."""
    check_format(data, path)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path}: this is a workbook or an archive; save the table as CSV")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:200]:
        odd, even = data[1:200:2].count(0), data[:200:2].count(0)
        if max(odd, even) > len(data[:200]) / 4:
            encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{path}: damaged {encoding} text; save it as UTF-8") from error
        text = _decode_western(data, path)
    if "\0" in text:
        raise InputError(f"{path}: not a text file (it holds NUL bytes)")
    text = text.translate(_INVISIBLE).translate(_SPACES).replace("\r\n", "\n").replace("\r", "\n")
    return _FENCE.sub("", text) if "```" in text else text


def _decode_western(data: bytes, path: Path) -> str:
    """Decode Windows-1252, unless the result looks like another code page misread."""
    text = data.decode("cp1252", errors="replace")
    garbled = re.search(r"[^\x00-\x7f\xa0]{3}|[ÂÃ][^\x00-\x7f]|[\ufffdƒ‚„‡ˆ‰Ÿ]", text)
    if garbled:
        line = text.count("\n", 0, garbled.start()) + 1
        raise InputError(f"{path}, row {line}: unknown text encoding; save the file as UTF-8")
    return text


def is_comment(line: str) -> bool:
    """Whether a line starts with a "#" that is not a spreadsheet's error value, such as #N/A."""
    return line.startswith("#") and not re.match(r"#(N/A|[A-Z/0]+[!?])", line)


def plain(cell: str) -> str:
    """A cell with ASCII digits and minus signs."""
    return cell if cell.isascii() else cell.translate(_MINUS).translate(_FULL_WIDTH)


def is_number(cell: str) -> bool:
    """Whether a cell is a finite number, with a decimal point or a decimal comma."""
    return _NUMBER.fullmatch(plain(cell)) is not None


def decimal_mark(cells: Iterable[str]) -> str:
    """The file's decimal mark, "." or ",", or "" where its numbers use both.

    Values such as 1,234 are no evidence, as the mark could separate thousands.
    """
    marks = {
        "," if "," in cell else "."
        for cell in map(plain, cells)
        if ("," in cell or "." in cell) and is_number(cell) and not _MAYBE_THOUSANDS.fullmatch(cell)
    }
    return "" if len(marks) > 1 else max(marks, default=".")


def parse_number(cell: str, column: str, decimal: str = ".") -> float:
    """A finite number from a stripped cell, in a file whose `decimal_mark` is `decimal`."""
    text = plain(cell)
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    if not _NUMBER.fullmatch(text) or not math.isfinite(value := float(text.replace(",", "."))):
        raise InputError(f"{column} is {cell[:40]!r}, which is not a finite number")
    if _MAYBE_THOUSANDS.fullmatch(text) and text[-4] != decimal:
        raise InputError(
            f"{column} is {cell!r}, where {text[-4]!r} could mark decimals or thousands; "
            "use one decimal mark throughout the file and no thousands separators"
        )
    return value
