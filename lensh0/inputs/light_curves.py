"""The light curves of one lens's images, from a wide or a long table.

A wide table has a row for each epoch, with columns such as mag_A and magerr_A. A long one has a
row for each measurement, with the columns image, mag and mag_err. Both may hold fluxes instead.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from helpers.files import InputError
from lensh0.inputs.tables.columns import Columns, column_key, unit_factor
from lensh0.inputs.tables.reader import read_table
from lensh0.inputs.tables.rows import Row
from lensh0.inputs.tables.text import decimal_mark, is_number

MAX_IMAGES = 6
MAX_SETUPS = 12  # combinations of telescope and filter
MAX_SPAN = 40_000.0  # days; a longer span is a mixture of JD and MJD, or a slip in a date

# The names of each column, as keys. Where a table has several, the first counts.
_NAMES = {
    "time": "mhjd hmjd mjd bmjd mjdobs obsmjd midpointmjdtai expmidptmjd hjd bjd jd rjd time t "
    "dateobs obsdate datetime date epoch day days",
    "image": "image img component curve label",
    "telescope": "telescope instrument observatory camera",
    "filter": "filter band passband",
    "seeing": "seeing fwhm",
    "lens": "lens",
}
_MAGNITUDE, _FLUX = "magnitude|mag|m", "psfflux|flux|lc|f"
_ERROR = "error|err|sigma|sig|uncertainty|unc|e|d"
_MISSING = re.compile(r"|-+|\.\.\.|nan|na|#?n/a|null|none|[+-]?inf", re.IGNORECASE)
_NO_MAGNITUDE = 90.0  # photometry programs write 99 or −99 for a failed measurement
_SMALLEST, _LARGEST = 1e-60, 1e60  # of a flux in any unit
_MJD_ZERO, _JD_OF_MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC), 2_400_000.5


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
        arrays = {k: x[rows] for k, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **arrays)

    def table(self) -> pd.DataFrame:
        """A long table, which `read_light_curves` reads from a CSV file."""
        kind = "flux" if self.is_flux else "mag"
        columns = {"mjd": self.time, "image": self.image, kind: self.value}
        columns |= {f"{kind}_err": self.error}
        others = {name: getattr(self, name) for name in ("telescope", "filter", "seeing")}
        return pd.DataFrame(columns | {k: x for k, x in others.items() if x is not None})


class _Curve(NamedTuple):
    """The columns of values and of uncertainties. The label is "" in a long table."""

    label: str
    value: str
    error: str


def _bare(label: str) -> str:
    """A column's label without its unit."""
    return re.split(r"[\[(]", label[:100])[0].strip("# ")


def _curves(header: Sequence[str], quantity: str) -> list[_Curve]:
    """The pairs of columns that hold a `quantity` and its uncertainty.

    Raises InputError if one image has uncertainties and another has none.
    """
    words = "|".join(word for word in quantity.split("|") if len(word) > 1)
    form = rf"(?:{quantity})(?:[\W_]+(.+))?|(.+?)[\W_]+(?:{words})|(?:{words})((?-i:[A-Z\d]+))"
    q, e = f"(?:{quantity})", f"(?:{_ERROR})"
    found, alone = [], []
    for name in header:
        if match := re.fullmatch(form, name, re.IGNORECASE):
            key = column_key(label := match[1] or match[2] or match[3] or "")
            pattern = f"{q}?{e}{key}|{e}{q}{key}|{q}?{key}{e}|{key}{q}{e}|{e}{key}{q}"
            errors = [x for x in header if x != name and re.fullmatch(pattern, column_key(x))]
            # A column such as mag_D is image D's curve, and no uncertainty.
            if errors := [x for x in errors if not re.fullmatch(rf"(?i:{q}\W?_?)?[DE]", x)]:
                found.append(_Curve(label, name, max(errors, key=len)))
            elif re.fullmatch(r"[A-Z]{1,2}\d?|\d", label):
                alone.append(name)
    errors = [curve.error for curve in found]
    if (alone := [name for name in alone if name not in errors]) and found:
        raise InputError(f"the column {alone[0]} has no column of uncertainties beside it")
    return [curve for curve in found if curve.value not in errors]


def _layout(header: Sequence[str]) -> tuple[dict[str, str], list[_Curve], bool]:
    """The column for each role of _NAMES, the curves' columns, and whether they are fluxes."""
    header = list(filter(column_key, map(_bare, header)))
    keys = {column_key(name): name for name in header}
    roles = {
        role: keys[key]
        for role, names in _NAMES.items()
        for key in names.split()[::-1]
        if key in keys
    }
    if "time" not in roles:
        raise InputError("found no column of times; name it mjd, jd, time or date")
    for quantity in (_MAGNITUDE, _FLUX):
        curves = _curves(header, quantity)
        long, wide = [x for x in curves if not x.label], [x for x in curves if x.label]
        if long and "image" in roles:
            return roles, long[:1], quantity == _FLUX
        if len({curve.label for curve in wide}) < len(wide):
            raise InputError("two columns hold the same image's curve; keep one")
        if wide:
            return roles, wide, quantity == _FLUX
    raise InputError(
        "found no light curves with uncertainties; give the columns mag_A, magerr_A, mag_B, "
        "magerr_B and so on, or image, mag and mag_err, or the same with flux for mag"
    )


@dataclass(frozen=True)
class _AnyColumns(Columns):
    """Columns that accept any header, and keep its labels in `header`."""

    header: list[str] = field(default_factory=list)

    def match(self, header: Sequence[str], where: str) -> dict[str, int]:
        self.header[:] = filter(column_key, header)
        return {f"column {i}": i for i in range(len(header))}


def _header(path: Path) -> list[str]:
    """The labels of a table's columns. The usual ones tell its header from its titles."""
    usual = [key for names in _NAMES.values() for key in names.split()]
    usual += [
        quantity + label
        for quantity in ("mag", "magerr", "flux", "fluxerr", "lc", "err")
        for label in ("", "a", "b", "1", "2")
    ]
    try:
        read_table(path, columns := _AnyColumns((), exact=usual))
    except InputError as error:
        hint = "with the columns mjd, mag_A, magerr_A and so on,"
        raise InputError(str(error).replace("with the columns ,", hint)) from error
    return columns.header


def _time(row: Row, column: str) -> float:
    """A cell in days. A Julian date or an ISO 8601 date becomes a modified Julian date."""
    cell = row.text(column)
    if re.match(r"\d{4}[-/]\d\d[-/]\d\d|(19|20)\d\d[01]\d[0-3]\d$", cell):
        with suppress(ValueError):
            date = datetime.fromisoformat(cell.replace("/", "-"))
            return (date.replace(tzinfo=date.tzinfo or UTC) - _MJD_ZERO).total_seconds() / 86400
    if re.fullmatch(r"\d+[-/.]\d+[-/.]\d+.*", cell):
        raise InputError(f"{column} is {cell[:40]!r}; write a valid date as YYYY-MM-DD")
    days = _number(row, column)
    return days - _JD_OF_MJD_ZERO if days > _JD_OF_MJD_ZERO else days


def _number(row: Row, column: str) -> float:
    """A cell as a number, or NaN where it says that there is none."""
    cell = row.text(column)
    if _MISSING.fullmatch(cell):
        return np.nan
    return row.number(column)


def _measurements(
    row: Row, roles: dict[str, str], curves: list[_Curve], is_flux: bool
) -> Iterator[tuple | None]:
    """The time, label, value, error, telescope, filter and seeing of each; None if missing."""
    if row.error:
        raise InputError(row.error)
    time = _time(row, roles["time"])
    telescope, band, seeing, image = (
        row.text(roles.get(role, "")) for role in ("telescope", "filter", "seeing", "image")
    )
    width = float(seeing.replace(",", ".")) if seeing.isascii() and is_number(seeing) else np.nan
    for label, value_column, error_column in curves:
        value, error = _number(row, value_column), _number(row, error_column)
        if np.isnan(value + error + time) or (not is_flux and abs(value) > _NO_MAGNITUDE):
            yield None
        elif error <= 0:
            raise InputError(f"{error_column} is {error:g}, but an uncertainty must be positive")
        elif not _SMALLEST < error < _LARGEST or abs(value) > _LARGEST:
            raise InputError(f"{value_column} is {value:g} ± {error:g}, which is no measurement")
        elif not (label or image):
            raise InputError(f"{roles['image']} is empty")
        else:
            yield time, label or image, value, error, telescope, band, width


@contextmanager
def _located(where: str | Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from error


def read_light_curves(path: str | Path) -> LightCurves:
    """Read one lens's light curves from a table in any format that `read_table` knows.

    Missing measurements and exact repeats are left out, and counted in the notes. Raises
    InputError with the file, the row and the cause.
    """
    path = Path(path)
    header = _header(path)
    with _located(path):
        roles, curves, is_flux = _layout(header)
    numeric = [name for curve in curves for name in (curve.value, curve.error)]
    units = {} if is_flux else dict.fromkeys(numeric, "mag")
    stated = next(Columns(()).split(x)[1] for x in header if _bare(x) == roles["time"])
    if unit_factor(stated, "d"):  # and not a remark, as in "time (MJD)"
        units[roles["time"]] = "d"
    rows = read_table(path, Columns((), exact=[*roles.values(), *numeric], units=units))
    if re.fullmatch(r"\d*[NS]", rows[0].text(roles["time"])):  # the line of types in an .rdb file
        rows = rows[1:]
    if len(lenses := {row.text(roles.get("lens", "")) for row in rows} - {""}) > 1:
        raise InputError(f"{path}: the table holds {len(lenses)} lenses; give each its own file")
    decimal = decimal_mark(row.text(x) for row in rows[:1000] for x in (roles["time"], *numeric))
    found = []
    for row in rows:
        with _located(row.where):
            measured = _measurements(replace(row, decimal=decimal), roles, curves, is_flux)
            found += [(each, row.where) for each in measured]
    return _assemble(path, found, is_flux, roles)


def _assemble(
    path: Path, found: list[tuple[tuple | None, str]], is_flux: bool, roles: dict[str, str]
) -> LightCurves:
    """The curves from each measurement and its place in the file, if they are within the limits."""
    present = [(each, where) for each, where in found if each]
    unique = {each[:6]: (each, where) for each, where in present}
    if not unique:
        raise InputError(f"{path}: every measurement is missing")
    time, image, value, error, telescope, band, seeing = map(
        np.array, zip(*(each for each, _ in unique.values()), strict=True)
    )
    if np.ptp(time) > MAX_SPAN:
        far = int(np.argmax(abs(time - np.median(time))))
        raise InputError(
            f"{list(unique.values())[far][1]}: the time is {abs(time[far] - np.median(time)):.0f} "
            "days from the others; give all times in days, from one zero point"
        )
    if time.min() > 1900 and time.max() < 2100 and np.ptp(time) < 0.1 * len(np.unique(time)):
        raise InputError(f"{path}: the times seem to be in years; give them in days, or as dates")
    counts = {"missing": len(found) - len(present), "repeated": len(present) - len(unique)}
    curves = LightCurves(
        time,
        image,
        value,
        error,
        is_flux,
        telescope if "telescope" in roles else None,
        band if "filter" in roles else None,
        seeing if np.isfinite(seeing).any() else None,
        tuple(f"{kind} measurements left out: {n}" for kind, n in counts.items() if n),
    )
    if not 2 <= len(curves.labels) <= MAX_IMAGES:
        raise InputError(
            f"{path}: expected the curves of 2 to {MAX_IMAGES} images, found {len(curves.labels)} "
            f"({', '.join(curves.labels[:8])})"
        )
    if (setups := len(set(zip(telescope, band, strict=True)))) > MAX_SETUPS:
        raise InputError(
            f"{path}: {setups} combinations of telescope and filter are more than the limit of "
            f"{MAX_SETUPS}; give those that share a zero point one name"
        )
    return curves
