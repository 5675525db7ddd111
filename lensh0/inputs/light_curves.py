"""The light curves of one lens's images, from a wide or a long table.

A wide table has a row for each epoch, with columns such as mag_A and magerr_A. A long one has a
row for each measurement, with the columns image, mag and mag_err. Both may hold fluxes instead.
"""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from helpers.files import InputError
from lensh0.inputs.curve_columns import USUAL_COLUMNS, CurveLayout, curve_layout
from lensh0.inputs.tables.cells import Row, Table, located
from lensh0.inputs.tables.numbers import number_or_nan
from lensh0.inputs.tables.reader import open_table

if TYPE_CHECKING:
    import pandas as pd

MAX_IMAGES = 6
MAX_SETUPS = 12  # combinations of telescope and filter
MAX_SPAN = 40_000.0  # days; a longer span is a mixture of JD and MJD, or a slip in a date

_MISSING = re.compile(r"|-+|\.\.\.|nan|na|#?n/a|null|none|[+-]?inf", re.IGNORECASE)
_NO_MAGNITUDE = 90.0  # photometry programs write 99 or −99 for a failed measurement
_SMALLEST, _LARGEST = 1e-60, 1e60  # of a flux in any unit
_MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)
_JD_OF_MJD_ZERO = 2_400_000.5
_ISO_DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d|(19|20)\d\d[01]\d[0-3]\d$")
_ANY_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d+.*")
_RDB_TYPE = re.compile(r"\d*[NS]")  # a cell in the line under the header of an .rdb file


@dataclass(frozen=True, eq=False, repr=False)
class LightCurves:
    """The n measurements of one lens, in any order.

    Attributes:
        time: (n,) days.
        image: (n,) the label of each measurement's curve.
        value, error: (n,) magnitudes or fluxes, and their 1σ uncertainties.
        is_flux: whether they are fluxes, which may have any unit and either sign.
        telescope, filter: (n,) labels, or None if there is only one.
        seeing: (n,) in any unit, with NaN where it is unknown; or None.
        notes: what the reader left out or assumed.
    """

    time: np.ndarray
    image: np.ndarray
    value: np.ndarray
    error: np.ndarray
    is_flux: bool = False
    telescope: np.ndarray | None = None
    filter: np.ndarray | None = None
    seeing: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"<LightCurves of {', '.join(self.labels)}: {len(self.time)} measurements>"

    @property
    def labels(self) -> tuple[str, ...]:
        """The labels of the curves, sorted."""
        return tuple(np.unique(self.image).tolist())

    def select(self, rows: np.ndarray) -> Self:
        """The measurements that a mask or a list of indices picks."""
        arrays = {
            name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        selected: dict[str, Any] = {name: array[rows] for name, array in arrays.items()}
        return replace(self, **selected)

    def table(self) -> "pd.DataFrame":
        """A long table, which `read_light_curves` reads as it is or from a CSV file."""
        import pandas as pd  # slow to import

        kind = "flux" if self.is_flux else "mag"
        columns = {
            "mjd": self.time,
            "image": self.image,
            kind: self.value,
            f"{kind}_err": self.error,
            "telescope": self.telescope,
            "filter": self.filter,
            "seeing": self.seeing,
        }
        return pd.DataFrame({name: array for name, array in columns.items() if array is not None})


class _Measurement(NamedTuple):
    """Two that are equal are one measurement, listed twice."""

    time: float  # days
    image: str
    value: float
    error: float
    telescope: str
    filter: str


def read_light_curves(source: Any, name: str = "the table") -> LightCurves:
    """One lens's light curves, from a path or from a pandas or astropy table with this `name`.

    Missing measurements, exact repeats and unused columns are left out, and named in the notes.
    Raises InputError with the file, the row and the cause.
    """
    raw = open_table(source, USUAL_COLUMNS, name)
    with located(raw.name):
        layout = curve_layout(raw.labels)
    table = raw.table(layout.columns)
    rows = table.rows
    if _RDB_TYPE.fullmatch(rows[0].text(layout.roles["time"])):
        rows = rows[1:]
    lenses = {_role(row, layout, "lens") for row in rows} - {""}
    if len(lenses) > 1:
        raise InputError(
            f"{table.name}: the table holds {len(lenses)} lenses; give each its own file"
        )

    row_of: dict[_Measurement, Row] = {}
    n_present = 0
    for row in rows:
        with located(row.where):
            measurements = _measurements(row, layout)
        n_present += len(measurements)
        row_of |= dict.fromkeys(measurements, row)
    if not row_of:
        raise InputError(f"{table.name}: every measurement is missing")

    notes = []
    if n_missing := len(rows) * len(layout.curves) - n_present:
        notes.append(f"missing measurements left out: {n_missing}")
    if n_repeated := n_present - len(row_of):
        notes.append(f"repeated measurements left out: {n_repeated}")
    if table.unused:
        notes.append(f"unused columns: {', '.join(table.unused)}")
    time, image, value, error, telescope, band = map(np.array, zip(*row_of, strict=True))
    seeing = np.array([number_or_nan(_role(row, layout, "seeing")) for row in row_of.values()])
    curves = LightCurves(
        time,
        image,
        value,
        error,
        layout.is_flux,
        telescope if "telescope" in layout.roles else None,
        band if "filter" in layout.roles else None,
        seeing if np.isfinite(seeing).any() else None,
        tuple(notes),
    )
    _check_times(time, list(row_of.values()), table)
    _check_counts(curves.labels, len(set(zip(telescope, band, strict=True))), table)
    return curves


def _role(row: Row, layout: CurveLayout, role: str) -> str:
    """The cell that plays a role, or "" if the table has no such column."""
    return row.text(layout.roles.get(role, ""))


def _number(row: Row, column: str) -> float:
    """A cell as a number, or NaN where it says that there is none."""
    return math.nan if _MISSING.fullmatch(row.text(column)) else row.number(column)


def _time(row: Row, column: str) -> float:
    """A cell in days. A Julian date or an ISO 8601 date becomes a modified Julian date."""
    cell = row.text(column)
    if _ISO_DATE.match(cell):
        with suppress(ValueError):
            date = datetime.fromisoformat(cell.replace("/", "-"))
            return (date.replace(tzinfo=date.tzinfo or UTC) - _MJD_ZERO).total_seconds() / 86400
    if _ANY_DATE.fullmatch(cell):
        raise InputError(f"{column} is {cell[:40]!r}; write a valid date as YYYY-MM-DD")
    days = _number(row, column)
    return days - _JD_OF_MJD_ZERO if days > _JD_OF_MJD_ZERO else days


def _measurements(row: Row, layout: CurveLayout) -> list[_Measurement]:
    """Those of one row, without any that are missing."""
    if row.error:
        raise InputError(row.error)
    time = _time(row, layout.roles["time"])
    telescope = _role(row, layout, "telescope")
    band = _role(row, layout, "filter")
    measurements = []
    for curve in layout.curves:
        value, error = _number(row, curve.value), _number(row, curve.error)
        has_failed = not layout.is_flux and abs(value) > _NO_MAGNITUDE
        if has_failed or math.isnan(value + error + time):
            continue
        if error <= 0:
            raise InputError(f"{curve.error} is {error:g}, but an uncertainty must be positive")
        if not _SMALLEST < error < _LARGEST or abs(value) > _LARGEST:
            raise InputError(f"{curve.value} is {value:g} ± {error:g}, which is no measurement")
        image = curve.image or _role(row, layout, "image")
        if not image:
            raise InputError(f"{layout.roles['image']} is empty")
        measurements.append(_Measurement(time, image, value, error, telescope, band))
    return measurements


def _check_times(time: np.ndarray, rows: list[Row], table: Table) -> None:
    """Refuse times (n,), one from each of the `rows`, that cannot be days from one zero point."""
    if np.ptp(time) > MAX_SPAN:
        offsets = np.abs(time - np.median(time))
        raise InputError(
            f"{rows[offsets.argmax()].where}: the time is {offsets.max():.0f} days from the "
            "others; give all times in days, from one zero point"
        )
    if time.min() > 1900 and time.max() < 2100 and np.ptp(time) < 0.1 * len(np.unique(time)):
        raise InputError(
            f"{table.name}: the times seem to be in years; give them in days, or as dates"
        )


def _check_counts(labels: tuple[str, ...], n_setups: int, table: Table) -> None:
    if not 2 <= len(labels) <= MAX_IMAGES:
        raise InputError(
            f"{table.name}: expected the curves of 2 to {MAX_IMAGES} images, found {len(labels)} "
            f"({', '.join(labels[:8])})"
        )
    if n_setups > MAX_SETUPS:
        raise InputError(
            f"{table.name}: {n_setups} combinations of telescope and filter are more than the "
            f"limit of {MAX_SETUPS}; give those that share a zero point one name"
        )
