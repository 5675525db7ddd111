"""One row of a user's table, and the cells that both kinds of table have."""

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from astropy.coordinates import Angle

from helpers.files import InputError
from lensh0.inputs.text import parse_number, plain

KAPPA_EXT_ERR = 0.025
# Keys that people use for the external convergence and its error, as in `Columns.mistaken`.
_KAPPA = r"(kappa|kapa|convergence|^k(ext|los)|extk$|extconv)"
_ERROR = r"(err|sig|std|unc|rms|width|scatter)"
KAPPA_SPELLINGS = {
    rf".*{_KAPPA}.*{_ERROR}.*|.*{_ERROR}.*(kappa|convergence|kext).*": "kappa_ext_err",
    rf".*{_KAPPA}.*": "kappa_ext",
}
_SEXAGESIMAL = re.compile(r"[+-]?\d{1,3}\s*[:hd° ]\s*\d{1,2}\s*[:m'′ ].{1,20}")

T = TypeVar("T")


@dataclass(frozen=True)
class Row:
    """One row's stripped cells by column.

    Attributes:
        where: the file and the row's number, for messages.
        decimal: the table's decimal mark.
        error: why the cells cannot be told apart, or None.
        factors: what converts each column from the unit that the table states.
        unused: the labels of the table's other columns.
        contents: the bytes of the FITS files that are held in memory, by column.
    """

    where: str
    cells: Mapping[str, str]
    decimal: str = "."
    error: str | None = None
    factors: Mapping[str, float] = field(default_factory=dict)
    unused: tuple[str, ...] = ()
    contents: Mapping[str, bytes] = field(default_factory=dict, repr=False)

    def text(self, column: str) -> str:
        """The cell, or "" where it is empty or the table lacks the column."""
        return self.cells.get(column, "")

    def number(self, column: str, default: float | None = None) -> float:
        """The cell as a finite number. Without a `default` it may not be empty."""
        if cell := self.text(column):
            return parse_number(cell, column, self.decimal) * self.factors.get(column, 1.0)
        if default is None:
            raise InputError(f"{column} is empty")
        return default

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
        cell = plain(self.text(column))
        if not _SEXAGESIMAL.fullmatch(cell):
            return self.within(column, -limit, limit, "deg")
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


def parse_rows(
    rows: list[Row], parse: Callable[[Row], T], failed: Callable[[str, str, str], T]
) -> list[T]:
    """`parse(row)` for each uniquely named lens, and `failed(name, where, cause)` for the rest."""
    seen: set[str] = set()
    entries = []
    for row in rows:
        name = row.text("name")
        try:
            if row.error or not name:
                raise InputError(row.error or "name is empty")
            if name in seen:
                raise InputError(f"duplicate name {name!r}: an earlier row has it")
            seen.add(name)
            entries.append(parse(row))
        except InputError as error:
            entries.append(failed(name, row.where, str(error)))
    return entries


def redshifts(row: Row) -> tuple[float, float]:
    """The row's z_lens and z_source, positive and in order."""
    z_lens, z_source = (row.within(column, 1e-4, 20) for column in ("z_lens", "z_source"))
    if z_source <= z_lens:
        raise InputError(f"z_source ({z_source:g}) must be greater than z_lens ({z_lens:g})")
    return z_lens, z_source


def convergence(row: Row) -> tuple[float, float]:
    """The row's kappa_ext and its error, or their defaults."""
    return (
        row.within("kappa_ext", -1, 0.99, default=0.0),
        row.within("kappa_ext_err", 0, 1, default=KAPPA_EXT_ERR),
    )


def further_tables(row: Row, folder: Path) -> tuple[Path, ...]:
    """The files that the row names in kappa_samples and kinematics."""
    return tuple(
        row.path(name, folder) for name in ("kappa_samples", "kinematics") if row.text(name)
    )
