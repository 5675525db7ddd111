"""A table once it is read: its cells by column, which stay text until asked for as numbers."""

import re
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from helpers.files import InputError
from lensh0.inputs.tables.numbers import ascii_digits, decimal_mark, parse_number

_SEXAGESIMAL = re.compile(r"[+-]?\d{1,3}\s*[:hd° ]\s*\d{1,2}\s*[:m'′ ].{1,20}")


@contextmanager
def located(where: str | Path) -> Iterator[None]:
    """Put a file or a row before the message of any InputError in the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from error


@dataclass(frozen=True)
class Row:
    """One row's stripped cells by column.

    Attributes:
        where: the file and the row's number, for messages.
        decimal: the table's decimal mark.
        error: why the cells cannot be told apart, or None.
        factors: what converts each column from the unit that the table states.
        contents: the bytes of the FITS files that are held in memory, by column.
        uneven: how uneven errors were evened, for the user.
    """

    where: str
    cells: Mapping[str, str]
    decimal: str = "."
    error: str | None = None
    factors: Mapping[str, float] = field(default_factory=dict)
    contents: Mapping[str, bytes] = field(default_factory=dict, repr=False)
    uneven: str = ""

    def text(self, column: str) -> str:
        """The cell, or "" where it is empty or the table lacks the column."""
        return self.cells.get(column, "")

    def number(self, column: str, default: float | None = None) -> float:
        """The cell as a finite number. Without a `default` it may not be empty."""
        cell = self.text(column)
        if not cell and default is not None:
            return default
        return parse_number(cell, column, self.decimal) * self.factors.get(column, 1.0)

    def within(
        self, column: str, low: float, high: float, unit: str = "", default: float | None = None
    ) -> float:
        """The cell as a number from `low` to `high`. The `unit` is for the message."""
        value = self.number(column, default)
        if not low <= value <= high:
            raise InputError(f"{column} is {value:g}, outside {low:g} to {high:g} {unit}".strip())
        return value + 0.0  # turns -0.0 into 0.0, so that both have one fingerprint

    def optional(self, column: str, low: float, high: float, unit: str = "") -> float | None:
        """As `within`, but None for an empty cell."""
        return self.within(column, low, high, unit) if self.text(column) else None

    def sky(self, ra: str, dec: str) -> tuple[float, float]:
        """RA and Dec in degrees, from decimal or sexagesimal cells. Sexagesimal RA is in hours."""
        return self._angle(ra, "hourangle", 360), self._angle(dec, "deg", 90)

    def _angle(self, column: str, unit: str, limit: float) -> float:
        cell = ascii_digits(self.text(column))
        if len(cell) > 50 or not _SEXAGESIMAL.fullmatch(cell):
            return self.within(column, -limit, limit, "deg")

        from astropy.coordinates import Angle  # slow to import

        try:
            with warnings.catch_warnings(action="ignore"):
                degrees = float(Angle(cell.replace(",", "."), unit).deg)
        except ValueError as error:
            raise InputError(f"{column} is {cell!r}, which is not an angle ({error})") from error
        if abs(degrees) > limit:
            raise InputError(f"{column} is {cell!r}, outside -{limit} to {limit} deg")
        return degrees

    def path(self, column: str, folder: Path) -> Path:
        """The cell as a path relative to `folder`, with either kind of slash."""
        if not self.text(column):
            raise InputError(f"{column} is empty")
        return folder / self.text(column).replace("\\", "/")

    def optional_path(self, column: str, folder: Path) -> Path | None:
        """As `path`, but None for an empty cell."""
        return self.path(column, folder) if self.text(column) else None


@dataclass(frozen=True)
class Table:
    """The known columns of a table, with at least one row.

    Attributes:
        name: of the file, for messages.
        row_numbers: as the user counts them.
        cells: each known column's stripped cells, one for each row.
        numeric: the names of the columns of numbers.
        factors: what converts each of those from the unit that the table states.
        unused: the labels of the table's other columns.
        errors: why the cells of a row cannot be told apart, by its index.
    """

    name: str
    row_numbers: Sequence[int]
    cells: Mapping[str, Sequence[str]]
    numeric: Collection[str]
    factors: Mapping[str, float]
    unused: tuple[str, ...]
    errors: Mapping[int, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.row_numbers:
            raise InputError(f"{self.name}: the table has no rows")

    def where(self, index: int) -> str:
        """The file and the number of the row at `index`, for messages."""
        return f"{self.name}, row {self.row_numbers[index]}"

    @property
    def _numeric_cells(self) -> dict[str, Sequence[str]]:
        return {name: cells for name, cells in self.cells.items() if name in self.numeric}

    @cached_property
    def rows(self) -> list[Row]:
        """The rows in order."""
        decimal = decimal_mark(cell for cells in self._numeric_cells.values() for cell in cells)
        rows = []
        for index, values in enumerate(zip(*self.cells.values(), strict=True)):
            cells = dict(zip(self.cells, values, strict=True))
            rows.append(
                Row(self.where(index), cells, decimal, self.errors.get(index), self.factors)
            )
        return rows

    def numbers(self) -> dict[str, np.ndarray]:
        """Each numeric column as finite numbers, (n,). Raises InputError for any bad row."""
        if self.errors:
            index = min(self.errors)
            raise InputError(f"{self.where(index)}: {self.errors[index]}")
        texts = self._numeric_cells
        with suppress(ValueError):  # numpy is far quicker, but reads plain numbers only
            arrays = {name: np.array(cells, dtype=float) for name, cells in texts.items()}
            if all(np.isfinite(array).all() for array in arrays.values()):
                return {name: array * self.factors.get(name, 1.0) for name, array in arrays.items()}
        decimal = decimal_mark(cell for cells in texts.values() for cell in cells)
        return {name: self._parsed(name, decimal) for name in texts}

    def _parsed(self, column: str, decimal: str) -> np.ndarray:
        values = []
        for index, cell in enumerate(self.cells[column]):
            try:
                values.append(parse_number(cell, column, decimal))
            except InputError as error:
                raise InputError(f"{self.where(index)}: {error}") from error
        return np.array(values) * self.factors.get(column, 1.0)
