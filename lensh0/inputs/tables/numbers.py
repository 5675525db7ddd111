"""Numbers as people and spreadsheets write them."""

import math
import re
from collections.abc import Iterable

from helpers.files import InputError

_MINUS_SIGNS = dict.fromkeys(map(ord, "\u2212\u2010\u2011\u2012\u2013"), "-")
_FULL_WIDTH = {code + 0xFEE0: chr(code) for code in b"+,-.0123456789"}
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,. '])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+")  # as in 2,500.5
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def ascii_digits(cell: str) -> str:
    """A cell with ASCII digits and minus signs."""
    return cell if cell.isascii() else cell.translate(_MINUS_SIGNS).translate(_FULL_WIDTH)


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with a decimal point or a decimal comma."""
    return _NUMBER.fullmatch(ascii_digits(cell)) is not None


def number_or_nan(cell: str) -> float:
    """The number in a cell whose point or comma marks decimals; NaN for any other text."""
    return float(ascii_digits(cell).replace(",", ".")) if is_number(cell) else math.nan


def decimal_mark(cells: Iterable[str]) -> str:
    """The decimal mark of a file's cells, "." or ",", or "" where its numbers use both.

    Values such as 1,234 are no evidence, as the mark could separate thousands.
    """
    marks = set()
    for cell in map(ascii_digits, cells):
        mark = "," if "," in cell else "."
        is_new = mark in cell and mark not in marks
        if is_new and is_number(cell) and not _MAYBE_THOUSANDS.fullmatch(cell):
            marks.add(mark)
    if len(marks) > 1:
        return ""
    return "," if "," in marks else "."


def parse_number(cell: str, column: str, decimal: str = ".") -> float:
    """A finite number from a stripped cell, in a file whose `decimal_mark` is `decimal`."""
    if not cell:
        raise InputError(f"{column} is empty")
    text = ascii_digits(cell)
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    value = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else math.nan
    if not math.isfinite(value):
        raise InputError(f"{column} is {cell[:40]!r}, which is not a finite number")
    if _MAYBE_THOUSANDS.fullmatch(text) and text[-4] != decimal:
        raise InputError(
            f"{column} is {cell!r}, where {text[-4]!r} could mark decimals or thousands; "
            "use one decimal mark throughout the file and no thousands separators"
        )
    return value
