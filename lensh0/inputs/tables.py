"""One reader for the tables that users bring: CSV, TSV, ECSV and FITS.

Rows of a text file are numbered as an editor numbers its lines; rows of ECSV and FITS tables
from 1. Cells stay text until they are asked for as numbers.
"""

import csv
import io
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Column, Table

from helpers.files import InputError
from lensh0.inputs.columns import Columns, column_key
from lensh0.inputs.fitsfiles import is_fits, open_fits
from lensh0.inputs.text import (
    MEGABYTE,
    check_file,
    decimal_mark,
    decode,
    is_comment,
    parse_number,
)

MAX_TABLE_BYTES = 64 * MEGABYTE
MAX_ROWS = 200_000
MAX_LINES_ABOVE_HEADER = 200


@dataclass(frozen=True)
class Row:
    """One row's stripped cells by column. `error` is set where they cannot be told apart."""

    where: str
    cells: Mapping[str, str]
    decimal: str = "."
    error: str | None = None

    def text(self, column: str) -> str:
        """The cell, or "" where it is empty or the table lacks the column."""
        return self.cells.get(column, "")

    def number(self, column: str, default: float | None = None) -> float:
        """The cell as a finite number. Without a `default` it may not be empty."""
        if cell := self.text(column):
            return parse_number(cell, column, self.decimal)
        if default is None:
            raise InputError(f"{column} is empty")
        return default

    def path(self, column: str, folder: Path) -> Path:
        """The cell as a path relative to `folder`, with either kind of slash."""
        if not self.text(column):
            raise InputError(f"{column} is empty")
        return folder / self.text(column).replace("\\", "/")


def read_table(path: str | Path, columns: Columns) -> list[Row]:
    """The rows of a table, in order, without the empty ones."""
    path = Path(path)
    check_file(path, MAX_TABLE_BYTES)
    data = path.read_bytes()
    if is_fits(data):
        rows = _read_fits(path, columns)
    elif (text := decode(data, path)).lstrip().startswith("# %ECSV"):
        rows = _read_ecsv(path, text, columns)
    else:
        rows = _read_delimited(path, text, columns)
    if not rows:
        raise InputError(f"{path}: the table has no rows")
    return rows


def _check_length(path: Path, n_rows: int) -> None:
    if n_rows > MAX_ROWS:
        raise InputError(f"{path}: the table has more than the limit of {MAX_ROWS:,} rows")


def _find_header(path: Path, lines: list[str], columns: Columns) -> tuple[int, str]:
    """The index and the delimiter of the line that names the most known columns."""
    known = columns.by_key().keys()
    declared = re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE)
    delimiters = declared[1] if declared else ",;\t|"
    scores = {
        (index, delimiter): (
            len(known & set(map(column_key, line[:100_000].split(delimiter)))),
            not line.startswith("#"),
        )
        for index, line in enumerate(lines[:MAX_LINES_ABOVE_HEADER])
        for delimiter in delimiters
    }
    best = max(scores, key=scores.__getitem__)
    if scores[best][0] == 0:
        raise InputError(
            f"{path}: found no header with the columns {', '.join(columns.required)}, "
            "separated by commas, semicolons or tabs"
        )
    return best


def _read_delimited(path: Path, text: str, columns: Columns) -> list[Row]:
    lines = io.StringIO(text).readlines() or [""]
    start, delimiter = _find_header(path, lines, columns)
    # Strict parsing catches an unclosed quote, but would also refuse a space after a closed one.
    padding = re.compile(rf'(?<=[^"]") +(?={re.escape(delimiter)}|$)')
    source = (padding.sub("", line) if '"' in line else line for line in lines[start:])
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=True)
    records = []
    number = start + 1
    try:
        for record in reader:
            if any(cells := [cell.strip() for cell in record]):
                records.append((f"{path}, row {number}", cells))
                _check_length(path, len(records) - 1)
            number = start + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, row {number}: unbalanced quotes or overlong cell") from error
    (where, header), *body = records
    indices = columns.match(header, where)
    body = [(w, c) for w, c in body if not is_comment(c[0]) or any(c[len(header) // 2 :])]
    if len(body) > 1 and len({len(cells) for _, cells in body}) == 1:
        # A delimiter that ends every row, but not the header, shifts nothing.
        header += [""] * (len(body[0][1]) - len(header))
    named = [{n: c[i] for n, i in indices.items() if i < len(c)} for _, c in body]
    decimal = decimal_mark(c for row in named for n, c in row.items() if n in columns.units)
    return [
        Row(where, row, decimal, _misalignment(cells, header))
        for (where, cells), row in zip(body, named, strict=True)
    ]


def _misalignment(cells: list[str], header: list[str]) -> str | None:
    if is_comment(cells[0]):
        return "the row starts with '#', so it may be commented out; delete the row or the '#'"
    width = len(header) if header[-1] else max(i + 1 for i, name in enumerate(header) if name)
    if not width <= len(cells) <= len(header) or any(cells[width:]):
        return (
            f"the row has {len(cells)} cells but the header names {width}; "
            "give every column one cell, empty or not, and quote text that holds the delimiter"
        )
    return None


def _read_ecsv(path: Path, text: str, columns: Columns) -> list[Row]:
    try:
        with warnings.catch_warnings(action="ignore"):
            table = Table.read(text.strip().split("\n"), format="ascii.ecsv")
    except Exception as error:  # astropy raises many types for a damaged file
        raise InputError(f"{path}: not a readable ECSV table ({error})") from error
    return _typed_rows(path, table, columns)


def _read_fits(path: Path, columns: Columns) -> list[Row]:
    with open_fits(path, MAX_TABLE_BYTES) as hdus:
        tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
        if len(tables) != 1:
            raise InputError(f"{path}: expected one table, found {len(tables)}")
        _check_length(path, tables[0].header["NAXIS2"])
        return _typed_rows(path, Table.read(tables[0]), columns)


def _typed_rows(path: Path, table: Table, columns: Columns) -> list[Row]:
    _check_length(path, len(table))
    cells = {
        name: _typed_cells(path, table.columns[index], columns.units.get(name))
        for name, index in columns.match(table.colnames, str(path)).items()
    }
    return [
        Row(f"{path}, row {number}", dict(zip(cells, values, strict=True)))
        for number, values in enumerate(zip(*cells.values(), strict=True), start=1)
        if any(values)
    ]


def _typed_cells(path: Path, column: Column, unit: str | None) -> list[str]:
    """A column as text, in `unit`. Masked cells and NaN, the null of FITS, are empty."""
    if not isinstance(column, Column) or column.ndim != 1:
        raise InputError(f"{path}: the column {column.info.name} must hold one value a row")
    values = np.asarray(column)
    if unit and column.unit and column.unit != unit:
        try:
            values = column.unit.to(unit, values)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"{path}: the column {column.name} is in {column.unit}, not in {unit}"
            ) from error
    empty = np.ma.getmaskarray(column)
    if values.dtype.kind == "f":
        empty = empty | np.isnan(values)
    text = np.char.decode(values, "utf-8") if values.dtype.kind == "S" else values.astype(str)
    return np.where(empty, "", np.char.strip(text)).tolist()
