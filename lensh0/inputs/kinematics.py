"""The measured velocity dispersions of a lens galaxy, and the apertures that they hold for."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from helpers.files import InputError
from lensh0.inputs.tables import meanings
from lensh0.inputs.tables.columns import Columns, column_key
from lensh0.inputs.tables.reader import read_table
from lensh0.inputs.tables.rows import Row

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
    aliases={
        f"{word}{axis}": f"center_{'xy'[i % 2]}"
        for word in ("center", "centre")
        for i, axis in enumerate(("x", "y", "ra", "dec"))
    },
    refused=meanings.KINEMATICS,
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
        (shape, first, second, seeing, _), *center = placed(self.apertures[0])
        if more := self.apertures[1:]:
            return (
                f"{min(self.sigma_v):g} to {max(self.sigma_v):g} km/s in {len(more) + 1} apertures"
            )
        where = (
            f"a box of {first:g}″ × {second:g}″"
            if shape == "box"
            else f"{first:g}″ to {second:g}″ ({shape})"
        )
        where += f", {math.hypot(*center):.3g}″ off the centre" * any(center)
        return f"{self.sigma_v[0]:g} km/s in {where}, with {seeing:g}″ of seeing"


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


def _aperture(row: Row) -> AnyAperture:
    shape = column_key(row.text("shape"))
    if shape not in SHAPES:
        raise InputError(f"shape is {row.text('shape')[:40]!r}, not {' or '.join(SHAPES)}")
    first = row.within("size_1", 0.01 if shape == "box" else 0, _WIDEST, "arcsec")
    second = row.within("size_2", 0.01, _WIDEST, "arcsec")
    if shape != "box" and first >= second:
        raise InputError(f"the {shape}'s inner size_1 ({first:g}) must be less than size_2")
    beta = row.optional("moffat_beta", 1.1, 1000)
    aperture, center = Aperture(shape, first, second, _seeing(row), beta), _center(row, shape)
    return OffsetAperture(aperture, *center) if any(center) else aperture


def _center(row: Row, shape: str) -> tuple[float, float]:
    """An aperture's offset from the galaxy in arcsec, along its own sides."""
    unit = "arcsec from the galaxy"
    x, y = (row.within(f"center_{axis}", -_FURTHEST, _FURTHEST, unit, 0.0) for axis in "xy")
    for label in row.unused if (x or y) and shape != "annulus" else ():
        if re.fullmatch(_ANGLE, _TABLE.split(label)[0]):
            raise InputError(
                f"the column {label!r} turns an aperture that is off the centre; give it as "
                "rotation, in degrees from the x axis towards the y axis"
            )
    turn = math.radians(row.within("rotation", -360, 360, "deg", 0.0))
    return x * math.cos(turn) + y * math.sin(turn), y * math.cos(turn) - x * math.sin(turn)


def _checked(covariance: np.ndarray, errors: np.ndarray, path: Path) -> np.ndarray:
    variances = np.diag(covariance)
    if (variances <= 0).any():
        raise InputError(f"{path}: the covariance is not positive definite: a variance is not > 0")
    for i in np.flatnonzero(np.abs(errors / variances**0.5 - 1) > 0.02)[:1]:
        raise InputError(
            f"{path}: aperture {i + 1} has sigma_v_err = {errors[i]:g}, but the root of "
            f"cov_{i + 1} is {variances[i] ** 0.5:.4g}; the covariance must hold the whole error"
        )
    correlation = covariance / np.sqrt(np.outer(variances, variances))
    if np.abs(correlation - correlation.T).max() > 1e-3:
        raise InputError(f"{path}: the covariance is not symmetric")
    if np.linalg.eigvalsh(correlation)[0] < 1e-9:
        raise InputError(f"{path}: the covariance is not positive definite")
    return (covariance + covariance.T) / 2


def read_kinematics(path: Path, unread: list[str] | None = None) -> Dispersions:
    """From a table with one row an aperture. The list `unread` gains its other columns."""
    rows = read_table(path, _TABLE)
    if unread is not None:
        unread += [f"{label} (of kinematics)" for label in rows[0].unused]
    if (k := len(rows)) > MAX_APERTURES:
        raise InputError(f"{path}: {k} apertures are more than the limit of {MAX_APERTURES}")
    given = [name for name in _COVARIANCES if any(row.text(name) for row in rows)]
    if given and given != _COVARIANCES[:k]:
        raise InputError(f"{path}: {k} apertures need the covariance columns cov_1 to cov_{k}")
    apertures, values, errors, lines = [], [], [], []
    for row in rows:
        try:
            if row.error:
                raise InputError(row.error)
            apertures.append(_aperture(row := row.evened()))
            values.append(_dispersion(row))
            if (apertures[-1], values[-1]) in zip(apertures[:-1], values, strict=False):
                raise InputError("it repeats an earlier row, which would count twice")
            stated = row.text("sigma_v_err") or not given
            errors.append(_error(row, values[-1]) if stated else np.nan)
            lines.append([row.within(name, -1e6, 1e6, "km²/s²") for name in given])
        except InputError as error:
            raise InputError(f"{row.where}: {error}") from error
    covariance = (
        _checked(np.array(lines), np.array(errors), path) if given else np.diag(errors) ** 2
    )
    return Dispersions(tuple(apertures), tuple(values), tuple(map(tuple, covariance.tolist())))


def dispersions_of(row: Row, folder: Path) -> Dispersions | None:
    """Those of a catalogue's row, from its own cells or its `kinematics` table; None if none."""
    if row.text("kinematics"):
        if row.text("sigma_v"):
            raise InputError("give sigma_v or kinematics, not both")
        return read_kinematics(row.path("kinematics", folder), row.unread)._replace(
            survey=row.text("survey")
        )
    if not row.text("sigma_v"):
        return None
    sigma_v, box = _dispersion(row), row.text("aperture_x") or row.text("aperture_y")
    if bool(box) == bool(row.text("aperture_radius")):
        raise InputError(
            f"sigma_v has {'two apertures' if box else 'no aperture'}; give aperture_x and "
            "aperture_y, or aperture_radius"
        )
    names = ("aperture_x", "aperture_y") if box else ("aperture_radius",)
    sizes = [0.0, *(row.within(name, 0.01, _WIDEST, "arcsec") for name in names)][-2:]
    aperture = Aperture("box" if box else "annulus", sizes[0], sizes[1], _seeing(row))
    return Dispersions((aperture,), (sigma_v,), ((_error(row, sigma_v) ** 2,),), row.text("survey"))


def half_light_radius(row: Row) -> tuple[float, float] | None:
    """The row's r_eff and its error in arcsec, which is 5% unless given; None without r_eff."""
    if (radius := row.optional("r_eff", 0.01, _WIDEST, "arcsec")) is None:
        return None
    return radius, row.within("r_eff_err", 0, 0.5 * radius, "arcsec", default=0.05 * radius)
