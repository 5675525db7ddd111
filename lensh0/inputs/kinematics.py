"""The measured velocity dispersions of a lens galaxy, and the apertures that they hold for."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from helpers.files import InputError
from lensh0.inputs.tables import meanings
from lensh0.inputs.tables.cells import Row, located
from lensh0.inputs.tables.columns import Columns, column_key, split_unit
from lensh0.inputs.tables.reader import read_table
from lensh0.inputs.tables.uneven import evened

SHAPES = ("box", "annulus", "frame")
MAX_APERTURES = 200
_SIGMA_V = (20, 1500)  # km/s
_WIDEST = 60.0  # arcsec
_FURTHEST = 20.0  # arcsec from the galaxy to an aperture's centre
_ANGLE = r"(slit|position|pos|rot)?(angle|pa|phi|theta)(deg|rad)?|orientation"
# Those columns of a catalogue, or of the table of `combine`, that hold numbers, with their units.
KINEMATIC_UNITS = {
    **dict.fromkeys(("sigma_v", "sigma_v_err"), "km/s"),
    **dict.fromkeys(("aperture_x", "aperture_y", "aperture_radius", "seeing"), "arcsec"),
    **dict.fromkeys(("r_eff", "r_eff_err"), "arcsec"),
}
KINEMATIC_COLUMNS = (*KINEMATIC_UNITS, "kinematics", "survey")
_COVARIANCES = [f"cov_{number}" for number in range(1, MAX_APERTURES + 1)]
_TABLE = Columns(
    required=("shape", "size_1", "size_2", "seeing", "sigma_v"),
    optional=("sigma_v_err", "moffat_beta"),
    exact=("center_x", "center_y", "rotation", *_COVARIANCES),
    units={
        **dict.fromkeys(("size_1", "size_2", "seeing", "center_x", "center_y"), "arcsec"),
        **dict.fromkeys(("sigma_v", "sigma_v_err"), "km/s"),
        **dict.fromkeys(_COVARIANCES, "km2/s2"),
        "moffat_beta": "",
        "rotation": "deg",
    },
    mistaken={"beta|moffat": "moffat_beta", r"cov(?:ar|ariance)(\d+)": r"cov_\1"},
    aliases=dict.fromkeys(("centrex", "centerra", "centrera"), "center_x")
    | dict.fromkeys(("centrey", "centerdec", "centredec"), "center_y"),
    refused=meanings.KINEMATICS,
    uneven_errors=True,
)


class Aperture(NamedTuple):
    """A region centred on the lens galaxy. Lengths are in arcsec.

    The sizes are a box's two sides, an annulus's inner and outer radii, or a square frame's inner
    and outer sides. `seeing` is the FWHM of a Gaussian, or with `moffat_beta` of a Moffat profile.
    """

    shape: str
    size_1: float
    size_2: float
    seeing: float
    moffat_beta: float | None = None


class OffsetAperture(NamedTuple):
    """An aperture whose centre lies (x, y) arcsec from the galaxy, along its own two sides."""

    aperture: Aperture
    x: float
    y: float


AnyAperture = Aperture | OffsetAperture


def placed(aperture: AnyAperture) -> OffsetAperture:
    """Any aperture with its offset, which may be 0."""
    return aperture if isinstance(aperture, OffsetAperture) else OffsetAperture(aperture, 0.0, 0.0)


class Dispersions(NamedTuple):
    """The line-of-sight velocity dispersions of one galaxy in k apertures."""

    apertures: tuple[AnyAperture, ...]
    sigma_v: tuple[float, ...]  # km/s
    covariance: tuple[tuple[float, ...], ...]  # (k, k), km^2/s^2
    survey: str = ""

    @property
    def description(self) -> str:
        """For the user."""
        if len(self.apertures) > 1:
            low, high = min(self.sigma_v), max(self.sigma_v)
            return f"{low:g} to {high:g} km/s in {len(self.apertures)} apertures"
        aperture, x, y = placed(self.apertures[0])
        if aperture.shape == "box":
            where = f"a box of {aperture.size_1:g}″ × {aperture.size_2:g}″"
        else:
            where = f"{aperture.size_1:g}″ to {aperture.size_2:g}″ ({aperture.shape})"
        if x or y:
            where += f", {math.hypot(x, y):.3g}″ off the centre"
        return f"{self.sigma_v[0]:g} km/s in {where}, with {aperture.seeing:g}″ of seeing"


def _dispersion(row: Row) -> float:
    value = row.number("sigma_v")
    if _SIGMA_V[0] <= value / 1000 <= _SIGMA_V[1]:
        raise InputError(f"sigma_v is {value:g}, which looks like m/s; give it in km/s")
    return row.within("sigma_v", *_SIGMA_V, "km/s")


def _error(row: Row, sigma_v: float) -> float:
    if not row.text("sigma_v_err"):
        raise InputError("sigma_v is given without its error, sigma_v_err")
    return row.within("sigma_v_err", 1e-3 * sigma_v, sigma_v, "km/s")


def _seeing(row: Row) -> float:
    if not row.text("seeing"):
        raise InputError("sigma_v is given without its seeing, the FWHM in arcsec; 0 is none")
    return row.within("seeing", 0, 10, "arcsec")


def _aperture(row: Row, unused: tuple[str, ...]) -> AnyAperture:
    """That of one row of a table of apertures, which has these `unused` columns."""
    shape = column_key(row.text("shape"))
    if shape not in SHAPES:
        raise InputError(f"shape is {row.text('shape')[:40]!r}, not {' or '.join(SHAPES)}")
    first = row.within("size_1", 0.01 if shape == "box" else 0, _WIDEST, "arcsec")
    second = row.within("size_2", 0.01, _WIDEST, "arcsec")
    if shape != "box" and first >= second:
        raise InputError(f"the {shape}'s inner size_1 ({first:g}) must be less than size_2")
    beta = row.optional("moffat_beta", 1.1, 1000)
    aperture = Aperture(shape, first, second, _seeing(row), beta)
    x, y = _center(row)
    if not (x or y):
        return aperture
    angles = [label for label in unused if re.fullmatch(_ANGLE, column_key(split_unit(label)[0]))]
    if angles and shape != "annulus":
        raise InputError(
            f"the column {angles[0]!r} turns an aperture that is off the centre; give it as "
            "rotation, in degrees from the x axis towards the y axis"
        )
    return OffsetAperture(aperture, x, y)


def _center(row: Row) -> tuple[float, float]:
    """An aperture's offset from the galaxy in arcsec, along its own sides."""
    unit = "arcsec from the galaxy"
    x, y = (row.within(f"center_{axis}", -_FURTHEST, _FURTHEST, unit, 0.0) for axis in "xy")
    turn = math.radians(row.within("rotation", -360, 360, "deg", 0.0))
    return x * math.cos(turn) + y * math.sin(turn), y * math.cos(turn) - x * math.sin(turn)


def _checked_covariance(covariance: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """A covariance (k, k) in km²/s², which must agree with any `errors` (k,) that are not NaN."""
    variances = np.diag(covariance)
    if (variances <= 0).any():
        raise InputError("the covariance is not positive definite: a variance is not > 0")
    for number, (error, variance) in enumerate(zip(errors, variances, strict=True), start=1):
        if abs(error / variance**0.5 - 1) > 0.02:
            raise InputError(
                f"aperture {number} has sigma_v_err = {error:g}, but the root of cov_{number} is "
                f"{variance**0.5:.4g}; the covariance must hold the whole error"
            )
    correlation = covariance / np.sqrt(np.outer(variances, variances))
    if np.abs(correlation - correlation.T).max() > 1e-3:
        raise InputError("the covariance is not symmetric")
    if np.linalg.eigvalsh(correlation)[0] < 1e-9:
        raise InputError("the covariance is not positive definite")
    return (covariance + covariance.T) / 2


def read_kinematics(path: Path, survey: str = "") -> tuple[Dispersions, tuple[str, ...]]:
    """The dispersions in a table with one row an aperture, and the table's unused columns."""
    table = read_table(path, _TABLE)
    count = len(table.rows)
    if count > MAX_APERTURES:
        raise InputError(f"{path}: {count} apertures are more than the limit of {MAX_APERTURES}")
    covariance_columns = [name for name in _COVARIANCES if any(table.cells.get(name, ()))]
    if covariance_columns and covariance_columns != _COVARIANCES[:count]:
        raise InputError(
            f"{path}: {count} apertures need the covariance columns cov_1 to cov_{count}"
        )
    measurements, errors, covariance_rows = [], [], []
    for row in table.rows:
        with located(row.where):
            if row.error:
                raise InputError(row.error)
            row = evened(row)
            aperture = _aperture(row, table.unused)
            sigma_v = _dispersion(row)
            if (aperture, sigma_v) in measurements:
                raise InputError("it repeats an earlier row, which would count twice")
            measurements.append((aperture, sigma_v))
            needs_error = row.text("sigma_v_err") or not covariance_columns
            errors.append(_error(row, sigma_v) if needs_error else np.nan)
            covariance_rows.append(
                [row.within(name, -1e6, 1e6, "km²/s²") for name in covariance_columns]
            )
    if covariance_columns:
        with located(path):
            covariance = _checked_covariance(np.array(covariance_rows), np.array(errors))
    else:
        covariance = np.diag(errors) ** 2
    apertures, values = zip(*measurements, strict=True)
    dispersions = Dispersions(apertures, values, tuple(map(tuple, covariance.tolist())), survey)
    return dispersions, table.unused


def _single_aperture(row: Row) -> Aperture:
    """The box or the circle in the cells of a lens's row."""
    is_box = bool(row.text("aperture_x") or row.text("aperture_y"))
    if is_box == bool(row.text("aperture_radius")):
        raise InputError(
            f"sigma_v has {'two apertures' if is_box else 'no aperture'}; give aperture_x and "
            "aperture_y, or aperture_radius"
        )
    if is_box:
        width = row.within("aperture_x", 0.01, _WIDEST, "arcsec")
        height = row.within("aperture_y", 0.01, _WIDEST, "arcsec")
        return Aperture("box", width, height, _seeing(row))
    radius = row.within("aperture_radius", 0.01, _WIDEST, "arcsec")
    return Aperture("annulus", 0.0, radius, _seeing(row))


def dispersions_of(row: Row, folder: Path) -> tuple[Dispersions | None, tuple[str, ...]]:
    """Those of a lens's row, from its own cells or its `kinematics` table; None if it has none.

    Also returns that table's unused columns.
    """
    if row.text("kinematics"):
        if row.text("sigma_v"):
            raise InputError("give sigma_v or kinematics, not both")
        dispersions, unused = read_kinematics(row.path("kinematics", folder), row.text("survey"))
        return dispersions, tuple(f"{label} (of kinematics)" for label in unused)
    if not row.text("sigma_v"):
        return None, ()
    sigma_v = _dispersion(row)
    aperture = _single_aperture(row)
    variance = _error(row, sigma_v) ** 2
    return Dispersions((aperture,), (sigma_v,), ((variance,),), row.text("survey")), ()


def half_light_radius(row: Row) -> tuple[float, float] | None:
    """The row's r_eff and its error in arcsec, which is 5% unless given; None without r_eff."""
    radius = row.optional("r_eff", 0.01, _WIDEST, "arcsec")
    if radius is None:
        return None
    return radius, row.within("r_eff_err", 0, 0.5 * radius, "arcsec", default=0.05 * radius)
