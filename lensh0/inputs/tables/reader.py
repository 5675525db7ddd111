"""The one reader of tables: of catalogues, distances, light curves, samples and dispersions."""

import math
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from helpers.files import InputError
from lensh0.inputs.images.source import is_fits
from lensh0.inputs.tables.cells import Table
from lensh0.inputs.tables.columns import Columns
from lensh0.inputs.tables.delimited import DelimitedText, split_text
from lensh0.inputs.tables.text import MEGABYTE, check_file, text_of

if TYPE_CHECKING:
    from lensh0.inputs.tables.typed import TypedTable

MAX_TABLE_BYTES = 64 * MEGABYTE
MAX_SAMPLES_BYTES = 256 * MEGABYTE
MAX_ROWS = 200_000  # of any table but one of samples

# The start of each kind of text that astropy reads, with its name there and in messages.
_ASTROPY_FORMATS = {
    r"\s*# %ECSV": ("ascii.ecsv", "ECSV"),
    r"(?s)\s*<.{0,4000}?VOTABLE": ("votable", "VOTable"),
    r"(?is).{0,20000}?\nByte-by-byte Description": ("ascii.mrt", "machine-readable"),
    r"(\\.*\n|\n)*(\|.*\|[ ]*\n){1,4} [^|\n]*(\n|$)": ("ascii.ipac", "IPAC"),
}

RawTable: TypeAlias = "DelimitedText | TypedTable"


def read_table(path: str | Path, columns: Columns) -> Table:
    """The known `columns` of a file, in any format. Its content decides which, not its suffix."""
    return open_table(path, columns).table(columns)


def open_table(source: Any, columns: Columns, name: str = "the table") -> RawTable:
    """A table's `labels`, for a reader whose columns depend on them. Its `table` gives the cells.

    Args:
        source: a path, or a pandas or astropy table.
        columns: the usual ones, which tell the header of a text from its titles.
        name: what messages call a table in memory.
    """
    max_rows = math.inf if columns.are_samples else MAX_ROWS
    if isinstance(source, str | os.PathLike):
        raw = _open_file(Path(source), columns, max_rows)
    else:
        from lensh0.inputs.tables.typed import from_memory

        raw = from_memory(name, source)
    if raw.n_rows > max_rows:
        raise InputError(f"{raw.name}: the table has more than the limit of {MAX_ROWS:,} rows")
    return raw


def _open_file(path: Path, columns: Columns, max_rows: float) -> RawTable:
    """astropy is slow to import, so delimited text is read without it."""
    max_bytes = MAX_SAMPLES_BYTES if columns.are_samples else MAX_TABLE_BYTES
    check_file(path, max_bytes)
    data = path.read_bytes()
    if is_fits(data):
        from lensh0.inputs.tables.typed import from_fits

        return from_fits(path, max_bytes)
    text = text_of(data, path)
    for start, (astropy_format, format_name) in _ASTROPY_FORMATS.items():
        if re.match(start, text):
            from lensh0.inputs.tables.typed import from_text

            return from_text(path, text, astropy_format, format_name)
    return split_text(str(path), text, columns, max_rows)
