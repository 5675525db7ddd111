"""One row of a user's table, and the cells that both kinds of table have."""

import math
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
from astropy.coordinates import Angle

from helpers.files import InputError
from lensh0.inputs.tables.text import is_number, parse_number, plain

# The lines of sight of eight time-delay lenses: the seven of Birrer et al. (2020), and WGD 2038
# (Wong et al. 2024). Their distributions together have this mean and standard deviation. The last
# number is the uncertainty of that mean, which all lenses with no kappa_ext of their own share.
USUAL_KAPPA, USUAL_KAPPA_SCATTER, USUAL_KAPPA_ERR = 0.04, 0.07, 0.025
_MEASURED_KAPPA_ERR = 0.05  # the rms width of one of those distributions
# Keys that people use for the external convergence and its error, as in `Columns.mistaken`.
_KAPPA = r"(kappa|kapa|convergence|^k(ext|los)|extk$|extconv)"
_ERROR = r"(err|sig|std|unc|rms|width|scatter)"
KAPPA_SPELLINGS = {
    rf".*{_KAPPA}.*{_ERROR}.*|.*{_ERROR}.*(kappa|convergence|kext).*": "kappa_ext_err",
    rf".*{_KAPPA}.*": "kappa_ext",
}
REDSHIFT_ERRORS = ("z_lens_err", "z_source_err")
# Further keys that are read as those, as in `Columns.aliases`.
REDSHIFT_SPELLINGS = {
    key: f"z_{name}_err"
    for name, stems in (("lens", ("zlens", "zl", "zd")), ("source", ("zsource", "zs", "zsrc")))
    for stem in stems
    for word in ("err", "error", "std", "sigma", "unc")
    for key in (stem + word, word + stem)
}
_SEXAGESIMAL = re.compile(r"[+-]?\d{1,3}\s*[:hd° ]\s*\d{1,2}\s*[:m'′ ].{1,20}")
_SUMMARY = re.compile(r"((grand|sub) ?)?(totals?|sums?|mean|average|avg|median):?", re.IGNORECASE)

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
        unread: gains the unused columns of the tables that the row names, as those are read.
        uneven: how uneven errors were evened, for the user.
    """

    where: str
    cells: Mapping[str, str]
    decimal: str = "."
    error: str | None = None
    factors: Mapping[str, float] = field(default_factory=dict)
    unused: tuple[str, ...] = ()
    contents: Mapping[str, bytes] = field(default_factory=dict, repr=False)
    unread: list[str] = field(default_factory=list, compare=False)
    uneven: str = ""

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

    def sides(self, error: str) -> tuple[float, float] | None:
        """The sizes of the lower and the upper side of the column `error`; None without either.

        As in the journals' tables, an empty upper side equals the lower one.
        """
        minus, plus = f"{error}_minus", f"{error}_plus"
        if not self.text(minus) and not self.text(plus):
            return None
        if not self.text(minus) or plus not in self.cells:
            raise InputError(f"only one side of {error} is given; give {minus} and {plus}")
        lower = abs(self.number(minus))
        return lower, abs(self.number(plus, lower))

    def evened(self) -> "Row":
        """With each value that has uneven errors replaced by its mean and standard deviation.

        The value is taken for a median, and the errors for the distances to the 16th and 84th
        percentiles of two halves of normal distributions (Barlow 2003, model 1). Those moments are
        what adds up over many measurements.
        """
        cells, remarks = dict(self.cells), []
        for error in dict.fromkeys(re.sub("_(minus|plus)$", "", c) for c in cells if "_err" in c):
            if error == "ddt_err" or not (sides := self.sides(error)):  # D_dt keeps its skew
                continue
            name, (lower, upper) = error.replace("_err", ""), sides
            shift = (upper - lower) / math.sqrt(2 * math.pi)
            std = math.hypot(lower, upper) / math.sqrt(2)
            std *= math.sqrt(1 - (shift / (std or 1)) ** 2)
            cells[error] = f"{std / self.factors.get(error, 1.0):.15e}"
            if shift and self.text(name):
                value = self.number(name)
                cells[name] = f"{(value + shift) / self.factors.get(name, 1.0):.15e}"
                remarks.append(
                    f"{name} = {value:g} +{upper:g} -{lower:g} is taken as {value + shift:.5g} ± "
                    f"{std:.3g}"
                )
        return replace(self, cells=cells, uneven=", ".join(remarks))

    def sky(self, ra: str, dec: str) -> tuple[float, float]:
        """RA and Dec in degrees, from decimal or sexagesimal cells. Sexagesimal RA is in hours."""
        return self._angle(ra, "hourangle", 360), self._angle(dec, "deg", 90)

    def _angle(self, column: str, unit: str, limit: float) -> float:
        cell = plain(self.text(column))
        if len(cell) > 50 or not _SEXAGESIMAL.fullmatch(cell):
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


def _summary_row(rows: list[Row]) -> str:
    """Why the last row seems to be a spreadsheet's sums or means of those above it, or ""."""
    varied, matches = 0, {"sums": 0, "means": 0}
    for column, cell in rows[-1].cells.items() if len(rows) > 2 else ():
        cells = [plain(row.text(column)) for row in rows] if is_number(cell) else []
        *above, last = [float(x.replace(",", ".")) for x in cells if is_number(x)] or [0.0]
        if column != "name" and len(set(above)) > 1 and np.isfinite([*above, last]).all():
            varied += 1
            decimals = len(re.split("[.,]", cell)[1]) if re.search("[.,]", cell) else 0
            rounding = min(0.51 * 10.0**-decimals, 0.05 * (max(above) - min(above)))
            for kind, value in (("sums", sum(above)), ("means", sum(above) / len(above))):
                matches[kind] += abs(last - value) <= rounding + 1e-6 * abs(value)
    kind = max(matches, key=matches.__getitem__)
    return f"it holds the {kind} of the rows above" * (matches[kind] >= max(3, 0.75 * varied))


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
            cause = "it is named as a summary" * bool(len(rows) > 1 and _SUMMARY.fullmatch(name))
            if cause := (_summary_row(rows) if row is rows[-1] else "") or cause:
                raise InputError(f"the row is a spreadsheet's total, and no lens: {cause}")
            entries.append(parse(row.evened()))
        except InputError as error:
            entries.append(failed(name, row.where, str(error)))
    return entries


def unused_columns(rows: list[Row]) -> tuple[str, ...]:
    """Those of a table, and of the further tables that its rows have read."""
    return tuple(dict.fromkeys((*rows[0].unused, *(x for row in rows for x in row.unread))))


def redshifts(row: Row) -> tuple[float, float]:
    """The row's z_lens and z_source, positive and in order."""
    z_lens, z_source = (row.within(column, 1e-4, 20) for column in ("z_lens", "z_source"))
    if z_source <= z_lens:
        raise InputError(f"z_source ({z_source:g}) must be greater than z_lens ({z_lens:g})")
    return z_lens, z_source


def redshift_errors(row: Row) -> tuple[float, float]:
    """The row's z_lens_err and z_source_err, which are 0 by default."""
    z_lens_err, z_source_err = (row.within(name, 0, 2, default=0.0) for name in REDSHIFT_ERRORS)
    return z_lens_err, z_source_err


def redshifts_in_words(z_lens: float, z_source: float, errors: tuple[float, float]) -> str:
    """What is assumed of uncertain redshifts, for the user."""
    return f"{z_lens:g} ± {errors[0]:g} and {z_source:g} ± {errors[1]:g}, marginalised"


def convergence(row: Row) -> tuple[float, float]:
    """The row's kappa_ext and its error, or else those of published lenses."""
    error = _MEASURED_KAPPA_ERR if row.text("kappa_ext") else USUAL_KAPPA_SCATTER
    return (
        row.within("kappa_ext", -1, 0.99, default=USUAL_KAPPA),
        row.within("kappa_ext_err", 0, 1, default=error),
    )


def further_tables(row: Row, folder: Path) -> tuple[Path, ...]:
    """The files that the row names in kappa_samples and kinematics."""
    return tuple(
        row.path(name, folder) for name in ("kappa_samples", "kinematics") if row.text(name)
    )
