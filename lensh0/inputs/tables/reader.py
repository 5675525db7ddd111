"""One reader for the tables that users bring: delimited text, and the formats of astronomy.

Rows of delimited text are numbered as an editor numbers its lines; rows of other tables from 1.
Cells stay text until they are asked for as numbers.
"""

import csv
import io
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Column, Table

from helpers.files import InputError
from lensh0.inputs.images.fitsfiles import is_fits, open_fits
from lensh0.inputs.tables.columns import Columns, column_key, unit_factor
from lensh0.inputs.tables.rows import Row
from lensh0.inputs.tables.text import (
    MEGABYTE,
    check_file,
    decimal_mark,
    decode,
    is_comment,
    is_number,
)

MAX_TABLE_BYTES = 64 * MEGABYTE
MAX_ROWS = 200_000
MAX_LINES_ABOVE_HEADER = 200

# The start of each kind of text that astropy reads, with its name there and in messages.
_FORMATS = {
    r"\s*# %ECSV": ("ascii.ecsv", "ECSV"),
    r"(?s)\s*<.{0,4000}?VOTABLE": ("votable", "VOTable"),
    r"(?is).{0,20000}?\nByte-by-byte Description": ("ascii.mrt", "machine-readable"),
    r"(\\.*\n|\n)*(\|.*\|[ ]*\n){1,4} [^|\n]*(\n|$)": ("ascii.ipac", "IPAC"),
}
# What would make the VOTable parser fetch another file, or allocate without limit.
_UNSAFE_XML = re.compile(r"""<!ENTITY|STREAM[^>]*href|(nrows|arraysize)\s*=\s*["'][\dx]{7}""")
_PLACEHOLDER = re.compile(r"-+|\.\.\.|nan|null", re.IGNORECASE)  # for a cell between spaces


def read_table(path: str | Path, columns: Columns) -> list[Row]:
    """The rows of a table, in order, without the empty ones."""
    path = Path(path)
    check_file(path, MAX_TABLE_BYTES)
    data = path.read_bytes()
    if is_fits(data):
        rows = _read_fits(path, columns)
    else:
        text = decode(data, path)
        if kind := next((kind for start, kind in _FORMATS.items() if re.match(start, text)), None):
            rows = _typed_rows(path, _read_with_astropy(path, text, *kind), columns)
        else:
            rows = _read_delimited(path, text, columns)
    if not rows:
        raise InputError(f"{path}: the table has no rows")
    return rows


def _check_length(path: Path, n_rows: int) -> None:
    if n_rows > MAX_ROWS:
        raise InputError(f"{path}: the table has more than the limit of {MAX_ROWS:,} rows")


def unused_labels(header: Sequence[str], indices: Mapping[str, int]) -> tuple[str, ...]:
    """The labels of a header other than those at the known columns' `indices`."""
    others = (label for index, label in enumerate(header) if index not in indices.values())
    return tuple(label for label in others if column_key(label) not in ("", "formatversion"))


def _factors(where: str, columns: Columns, *statements: Mapping[str, str]) -> dict[str, float]:
    """What converts each numeric column, from the units that its label or its table states."""
    factors: dict[str, float] = {}
    for name, stated in (pair for each in statements for pair in each.items()):
        if name not in columns.units or not stated:
            continue
        factor = unit_factor(stated, wanted := columns.units[name])
        if factor is None:
            raise InputError(
                f"{where}: the column {name} is in {stated}, not in {wanted or 'plain numbers'}"
            )
        if factors.setdefault(name, factor) != factor:
            raise InputError(f"{where}: the column {name} has {stated} and another unit as well")
    return factors


def label_factors(
    where: str, columns: Columns, header: Sequence[str], indices: Mapping[str, int]
) -> dict[str, float]:
    """What converts each column whose label states a unit, as "dt_B [h]" does."""
    units = {name: columns.split(header[index])[1] for name, index in indices.items()}
    return _factors(where, columns, units)


def _find_header(path: Path, lines: list[str], columns: Columns) -> tuple[int, str]:
    """The index and the delimiter of the line that names the most known columns."""
    known = columns.by_key().keys()
    declared = re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE)
    delimiters = declared[1] if declared else ",;\t| "

    def score(line: str, delimiter: str) -> tuple[int, bool, bool]:
        labels = re.sub(r"\[.{0,20}?\]|\(.{2,20}?\)", "", line[:100_000])
        keys = set(map(column_key, labels.split(delimiter.strip(" ") or None)))
        # Words of a title may name columns too, so spaces part only a complete header.
        complete = delimiter != " " or keys >= set(map(column_key, columns.required))
        return len(known & keys) * complete, delimiter != " ", not line.startswith("#")

    scores = {
        (index, delimiter): score(line, delimiter)
        for index, line in enumerate(lines[:MAX_LINES_ABOVE_HEADER])
        for delimiter in delimiters
    }
    best = max(scores, key=scores.__getitem__)
    if scores[best][0] == 0:
        raise InputError(
            f"{path}: found no header with the columns {', '.join(columns.required)}, "
            "separated by commas, semicolons, tabs or spaces"
        )
    return best


def _bare(line: str) -> str:
    return line.strip().rstrip(",;").strip('"')


def _is_bare(lines: list[str], columns: Columns) -> bool:
    """Whether the first lines are mostly one number each, and none of them is a header."""
    first = list(filter(None, map(_bare, lines[:MAX_LINES_ABOVE_HEADER])))
    if any(
        columns.split(word)[0] in columns.by_key() for x in first for word in re.split("[,;\t]", x)
    ):
        return False
    numbers = [is_number(line) for line in first if not is_comment(line)]
    return 2 * sum(numbers) > len(numbers)


def _records(path: Path, text: str, columns: Columns) -> tuple[list[tuple[str, list[str]]], str]:
    """The place and the cells of the header and of each later line, and the delimiter."""
    lines = io.StringIO(text).readlines() or [""]
    if columns.bare and _is_bare(lines, columns):
        _check_length(path, len(lines) - MAX_LINES_ABOVE_HEADER)
        body = ((f"{path}, row {n}", [_bare(x)]) for n, x in enumerate(lines, 1) if _bare(x))
        return [(str(path), [columns.required[0]]), *body], " "
    start, delimiter = _find_header(path, lines, columns)
    if delimiter == " ":
        lines[start] = re.sub(r"(?<!\s)\s+(?=[\[(])", "", lines[start].lstrip("# "))
        source = (line.replace("\t", " ").strip() for line in lines[start:])
    else:
        # Strict parsing catches an unclosed quote, but would refuse a space after a closed one.
        padding = re.compile(rf'(?<=[^"]") +(?={re.escape(delimiter)}|$)')
        source = (padding.sub("", line) if '"' in line else line for line in lines[start:])
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=True)
    records = []
    number = start + 1
    try:
        for record in reader:
            cells = [cell.strip() for cell in record]
            if any(cell.strip("-=:") for cell in cells):  # neither empty nor a rule
                records.append((f"{path}, row {number}", cells))
                _check_length(path, len(records) - 1)
            number = start + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, row {number}: unbalanced quotes or overlong cell") from error
    return records, delimiter


def _is_unit(cell: str, columns: Columns) -> bool:
    return not is_number(cell) and any(
        unit_factor(cell, unit) for unit in {*columns.units.values()}
    )


def _holds_units(cells: Mapping[str, str], columns: Columns) -> bool:
    """Whether a row's numeric columns hold a unit, and no number."""
    numeric = {name: cell for name, cell in cells.items() if name in columns.units and cell}
    return not any(map(is_number, numeric.values())) and any(
        cell.strip("-") and unit_factor(cell, columns.units[name]) for name, cell in numeric.items()
    )


def _read_delimited(path: Path, text: str, columns: Columns) -> list[Row]:
    ((where, header), *body), delimiter = _records(path, text, columns)
    indices = columns.match(header, where)

    def by_name(cells: list[str]) -> dict[str, str]:
        named = {name: cells[i] for name, i in indices.items() if i < len(cells)}
        if delimiter != " ":
            return named
        return {n: "" if n != "name" and _PLACEHOLDER.fullmatch(c) else c for n, c in named.items()}

    def is_remark(cells: list[str]) -> bool:
        """Whether a line is a comment, and not a row that has been commented out."""
        late = cells[len(header) // 2 :]
        return is_comment(cells[0]) and not any(map(is_number, late) if delimiter == " " else late)

    units = [{name: columns.split(header[i])[1] for name, i in indices.items()}]
    place, first = body[0] if body else (where, [])
    if delimiter == " ":
        first = first[1:] if first[:1] == ["#"] else first
        if 0 < len(first) < len(header) and all(_is_unit(cell, columns) for cell in first):
            raise InputError(f"{place}: the row of units needs a cell, such as --, in each column")
    if _holds_units(by_name(first), columns) and (delimiter != " " or len(first) == len(header)):
        units.append(by_name(first))
        where = body.pop(0)[0]
    factors, unused = _factors(where, columns, *units), unused_labels(header, indices)
    body = [(place, cells) for place, cells in body if not is_remark(cells)]
    if len(body) > 1 and len({len(cells) for _, cells in body}) == 1:
        # A delimiter that ends every row, but not the header, shifts nothing.
        header += [""] * (len(body[0][1]) - len(header))
    named = [by_name(cells) for _, cells in body]
    decimal = decimal_mark(c for row in named for n, c in row.items() if n in columns.units)
    return [
        Row(where, row, decimal, _misalignment(cells, header), factors, unused)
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


def _read_with_astropy(path: Path, text: str, form: str, name: str) -> Table:
    if form == "votable" and _UNSAFE_XML.search(text):
        raise InputError(f"{path}: the VOTable refers to other files, or declares too much data")
    try:
        with warnings.catch_warnings(action="ignore"):
            if form != "votable":
                return Table.read(text.strip("\n").split("\n"), format=form, guess=False)
            xml = re.sub(r"^\s*<\?xml.*?\?>", "", text).encode()  # it is UTF-8 by now
            return Table.read(io.BytesIO(xml), format=form, use_names_over_ids=True)
    except Exception as error:  # astropy raises many types for a damaged file
        raise InputError(f"{path}: not a readable {name} table ({error})") from error


def _read_fits(path: Path, columns: Columns) -> list[Row]:
    with open_fits(path, MAX_TABLE_BYTES) as hdus:
        tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
        if len(tables) != 1:
            raise InputError(f"{path}: expected one table, found {len(tables)}")
        _check_length(path, tables[0].header["NAXIS2"])
        return _typed_rows(path, Table.read(tables[0]), columns)


def _typed_rows(path: Path, table: Table, columns: Columns) -> list[Row]:
    _check_length(path, len(table))
    indices = columns.match(table.colnames, str(path))
    cells = {name: _typed_cells(path, table.columns[i]) for name, i in indices.items()}
    factors = _factors(
        str(path),
        columns,
        {name: columns.split(table.colnames[i])[1] for name, i in indices.items()},
        {name: str(table.columns[i].unit or "") for name, i in indices.items()},
    )
    unused = unused_labels(table.colnames, indices)
    return [
        Row(f"{path}, row {n}", dict(zip(cells, values, strict=True)), ".", None, factors, unused)
        for n, values in enumerate(zip(*cells.values(), strict=True), start=1)
        if any(values)
    ]


def _typed_cells(path: Path, column: Column) -> list[str]:
    """A column as text. Masked cells and NaN, the null of FITS, are empty."""
    if not isinstance(column, Column) or column.ndim != 1:
        raise InputError(f"{path}: the column {column.info.name} must hold one value a row")
    values, empty = np.asarray(column), np.ma.getmaskarray(column)
    if values.dtype.kind == "f":
        empty = empty | np.isnan(values)
    text = np.char.decode(values, "utf-8") if values.dtype.kind == "S" else values.astype(str)
    return np.where(empty, "", np.char.strip(text)).tolist()
