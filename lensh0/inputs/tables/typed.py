"""Tables whose columns have types: astronomy's formats, and tables in memory. Rows count from 1."""

import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy import table as astropy_table
from astropy.io import fits

from helpers.files import InputError
from lensh0.inputs.images.fitsfiles import open_fits
from lensh0.inputs.tables.cells import Table
from lensh0.inputs.tables.columns import Columns

# What would make the VOTable parser fetch another file, or allocate without limit.
_UNSAFE_XML = re.compile(r"""<!ENTITY|STREAM[^>]*href|(nrows|arraysize)\s*=\s*["'][\dx]{7}""")


@dataclass(frozen=True)
class TypedTable:
    """An astropy column for each label, before the labels are matched to any known ones."""

    name: str
    labels: Sequence[str]
    arrays: Sequence[Any]
    n_rows: int
    titles: Sequence[str] = ()

    def table(self, columns: Columns) -> Table:
        """The cells of the known columns, without the rows in which all are empty."""
        header = columns.match(self.labels, self.name)
        texts = {name: self._text(index) for name, index in header.indices.items()}
        units = {name: str(self.arrays[i].unit or "") for name, i in header.indices.items()}
        factors = columns.factors(self.name, header.units, units)
        filled = np.flatnonzero(np.any([text != "" for text in texts.values()], axis=0))
        cells = {name: text[filled].tolist() for name, text in texts.items()}
        row_numbers = (filled + 1).tolist()
        return Table(self.name, row_numbers, cells, columns.numeric, factors, header.unused)

    def _text(self, index: int) -> np.ndarray:
        """A column as text, (n,). Masked cells and NaN, the null of FITS, are empty."""
        column, label = self.arrays[index], self.labels[index]
        if not isinstance(column, astropy_table.Column) or column.ndim != 1:
            raise InputError(f"{self.name}: the column {label} must hold one value a row")
        values, empty = np.asarray(column), np.ma.getmaskarray(column)
        if values.dtype.kind == "f":
            empty = empty | np.isnan(values)
        try:
            text = (
                np.char.decode(values, "utf-8") if values.dtype.kind == "S" else values.astype(str)
            )
        except ValueError as error:
            raise InputError(f"{self.name}: the column {label} is unreadable ({error})") from error
        return np.where(empty, "", np.char.strip(text))


def from_memory(name: str, table: Any) -> TypedTable:
    """Of an astropy table or a pandas DataFrame, whose index is a column if it has a name."""
    if isinstance(table, astropy_table.Table):
        table = astropy_table.Table(table, copy=False)  # turns quantities into columns
        return TypedTable(name, table.colnames, list(table.itercols()), len(table))
    if any(table.index.names):
        table = table.reset_index(allow_duplicates=True)
    labels = list(map(str, table.columns))
    arrays = [
        astropy_table.MaskedColumn(series.astype(str).to_numpy(str), mask=series.isna().to_numpy())
        for _, series in table.items()
    ]
    return TypedTable(name, labels, arrays, len(table))


def from_text(path: Path, text: str, astropy_format: str, format_name: str) -> TypedTable:
    """Of a file's text, in a format that astropy reads. `format_name` is for messages."""
    if astropy_format == "votable" and _UNSAFE_XML.search(text):
        raise InputError(f"{path}: the VOTable refers to other files, or declares too much data")
    try:
        with warnings.catch_warnings(action="ignore"):
            if astropy_format == "votable":
                xml = io.BytesIO(re.sub(r"^\s*<\?xml.*?\?>", "", text).encode())  # now in UTF-8
                table = astropy_table.Table.read(xml, format="votable", use_names_over_ids=True)
            else:
                lines = text.strip("\n").split("\n")
                table = astropy_table.Table.read(lines, format=astropy_format, guess=False)
    except Exception as error:  # astropy raises many types for a damaged file
        raise InputError(f"{path}: not a readable {format_name} table ({error})") from error
    return from_memory(str(path), table)


def from_fits(path: Path, max_bytes: int) -> TypedTable:
    """Of the one table in a FITS file, which may expand to `max_bytes`."""
    with open_fits(path, max_bytes) as hdus:
        tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
        if len(tables) != 1:
            raise InputError(f"{path}: expected one table, found {len(tables)}")
        return from_memory(str(path), astropy_table.Table.read(tables[0]))
