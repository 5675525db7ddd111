"""The catalogue of lenses: one validated entry a row, with no FITS image opened."""

import hashlib
import itertools
import json
import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TypeVar

import numpy as np

from helpers.files import InputError
from helpers.simulation.instrument import ZERO_POINT
from helpers.simulation.prior import LABELS
from lensh0.inputs.columns import Columns
from lensh0.inputs.fitsfiles import MAX_FITS_BYTES, Source
from lensh0.inputs.tables import Row, read_table
from lensh0.inputs.text import check_file

PIXEL_SCALES = (0.005, 1.0)
MIN_SEPARATION = 0.005
MAX_DELAY = 1e5

_ROLES = ("image", "noise", "weight", "psf", "mask")
_PAIRS = ("BC", "BD", "CD")
_UNITS = {
    **{f"{axis}_{label}": "arcsec" for axis in ("x", "y") for label in LABELS},
    **{f"{axis}_{label}": "deg" for axis in ("ra", "dec") for label in LABELS},
    **{f"{kind}_{label}": "d" for kind in ("dt", "dt_err") for label in LABELS[1:]},
    **{f"dt_cov_{pair}": "d2" for pair in _PAIRS},
    **{"pixel_scale": "arcsec", "exposure_time": "s"},
    **dict.fromkeys(("zero_point", "kappa_ext", "kappa_ext_err"), ""),
}
_COLUMNS = Columns(
    required=("name", "image", "z_lens", "z_source"),
    optional=(*_ROLES[1:], *_UNITS),
    units={"z_lens": "", "z_source": "", **_UNITS},
    mistaken={
        **dict.fromkeys(("zp", "zpt", "magzero", "magzp"), "zero_point"),
        **dict.fromkeys(("exptime", "texp"), "exposure_time"),
        **dict.fromkeys(("scale", "pixelsize", "deltapix"), "pixel_scale"),
        **dict.fromkeys(("err", "error", "rms"), "noise"),
        **dict.fromkeys(("wht", "ivar"), "weight"),
        **dict.fromkeys(("kappaerr", "kexterr", "kappaextstd", "kappaextsigma"), "kappa_ext_err"),
        **{"kext": "kappa_ext", "kernel": "psf"},
    },
    unrelated=("ra", "dec", "height"),
)

T = TypeVar("T")


@dataclass(frozen=True)
class Entry:
    """One catalogue row. Where `error` gives a cause, only `name` and `where` are meaningful.

    `positions` are (x, y) in arcsec or, if `on_sky`, (RA, Dec) in degrees. `delays` are in days,
    NaN where unmeasured, and `delay_covariance` is in days². `sources` pairs roles with files.
    """

    name: str
    where: str
    error: str | None = None
    z_lens: float = math.nan
    z_source: float = math.nan
    sources: tuple[tuple[str, Source], ...] = ()
    positions: tuple[tuple[float, float], ...] = ()
    on_sky: bool = False
    delays: tuple[float, ...] = ()
    delay_covariance: tuple[tuple[float, ...], ...] = ()
    pixel_scale: float | None = None
    exposure_time: float | None = None
    zero_point: float = ZERO_POINT
    kappa_ext: float = 0.0
    kappa_ext_err: float = 0.025

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file that the lens reads, once each."""
        return tuple(dict.fromkeys(source.path for _, source in self.sources))

    def fingerprint(self) -> str:
        """SHA-256 of the parsed values and the files' bytes, wherever row and files stand."""
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "where"}
        digests = {path: _digest(path) for path in self.files}
        values["sources"] = [(role, s.extension, digests[s.path]) for role, s in self.sources]
        return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def _digest(path: Path) -> str:
    try:
        check_file(path, MAX_FITS_BYTES)
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except (OSError, ValueError):
        return "unreadable"


def read_catalogue(path: str | Path) -> list[Entry]:
    """One entry for each row, in order. Only a problem with the whole file raises."""
    rows = read_table(path, _COLUMNS)
    present = set().union(*(row.cells for row in rows))
    if not all(row.error for row in rows):
        axes = ("ra", "dec") if "ra_A" in present and "x_A" not in present else ("x", "y")
        needed = [f"{axis}_{label}" for label in "AB" for axis in axes]
        if missing := [name for name in needed if name not in present]:
            raise InputError(f"{path}: missing required column {', '.join(missing)}")
        if not present & {"dt_B", "dt_C", "dt_D"}:
            raise InputError(f"{path}: missing required column dt_B, dt_C or dt_D")
    folder = Path(path).absolute().parent
    return parse_rows(rows, lambda row: _entry(row, folder), Entry)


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
    z_lens, z_source = (_within(row, column, 1e-4, 20) for column in ("z_lens", "z_source"))
    if z_source <= z_lens:
        raise InputError(f"z_source ({z_source:g}) must be greater than z_lens ({z_lens:g})")
    return z_lens, z_source


def _within(row: Row, column: str, low: float, high: float, default: float | None = None) -> float:
    value = row.number(column, default)
    if not low <= value <= high:
        unit = {"d": "days", "d2": "days²"}.get(_UNITS.get(column, ""), _UNITS.get(column, ""))
        raise InputError(f"{column} is {value:g}, outside {low:g} to {high:g} {unit}".strip())
    return value + 0.0  # turns -0.0 into 0.0, so that both have one fingerprint


def _optional(row: Row, column: str, low: float, high: float) -> float | None:
    return _within(row, column, low, high) if row.text(column) else None


def _entry(row: Row, folder: Path) -> Entry:
    z_lens, z_source = redshifts(row)
    if row.text("noise") and row.text("weight"):
        raise InputError("give noise or weight, not both")
    roles = [role for role in _ROLES if role == "image" or row.text(role)]
    on_sky = not any(row.text(f"{axis}_{label}") for axis in "xy" for label in LABELS)
    positions = _positions(row, on_sky)
    delays, covariance = _delays(row, len(positions))
    return Entry(
        name=row.text("name"),
        where=row.where,
        z_lens=z_lens,
        z_source=z_source,
        sources=tuple((role, Source.parse(row.path(role, folder))) for role in roles),
        positions=positions,
        on_sky=on_sky,
        delays=delays,
        delay_covariance=covariance,
        pixel_scale=_optional(row, "pixel_scale", *PIXEL_SCALES),
        exposure_time=_optional(row, "exposure_time", 1e-3, 1e9),
        zero_point=_within(row, "zero_point", 0, 50, Entry.zero_point),
        kappa_ext=_within(row, "kappa_ext", -1, 0.99, Entry.kappa_ext),
        kappa_ext_err=_within(row, "kappa_ext_err", 0, 1, Entry.kappa_ext_err),
    )


def _positions(row: Row, on_sky: bool) -> tuple[tuple[float, float], ...]:
    x, y, x_max, y_max = ("ra", "dec", 360, 90) if on_sky else ("x", "y", 1e4, 1e4)
    points = {
        label: (
            _within(row, f"{x}_{label}", -x_max, x_max),
            _within(row, f"{y}_{label}", -y_max, y_max),
        )
        for label in LABELS
        if row.text(f"{x}_{label}") or row.text(f"{y}_{label}")
    }
    if "".join(points) not in ("AB", LABELS):
        raise InputError(
            f"positions are given for {', '.join(points) or 'no image'}; "
            "a double needs A and B, and a quad A, B, C and D"
        )
    tolerance = MIN_SEPARATION / 3600 if on_sky else MIN_SEPARATION
    for a, b in itertools.combinations(points, 2):
        if math.dist(points[a], points[b]) < tolerance:
            raise InputError(f"the positions of {a} and {b} coincide")
    return tuple(points.values())


def _delays(row: Row, n_images: int) -> tuple[tuple[float, ...], tuple[tuple[float, ...], ...]]:
    """Delays and their covariance, which has a row of the identity for an unmeasured delay."""
    labels = LABELS[1:n_images]
    measured = [label for label in LABELS[1:] if row.text(f"dt_{label}")]
    if extra := [f"dt_{label}" for label in measured if label not in labels]:
        raise InputError(f"a double has one delay, dt_B, but the row gives {' and '.join(extra)}")
    if not measured:
        raise InputError("no time delay is given; at least one is needed")
    delays = [math.nan] * len(labels)
    covariance = np.eye(len(labels))
    for label in measured:
        index = labels.index(label)
        delays[index] = _within(row, f"dt_{label}", -MAX_DELAY, MAX_DELAY)
        if not row.text(f"dt_err_{label}"):
            raise InputError(f"dt_{label} is given without its error, dt_err_{label}")
        covariance[index, index] = _within(row, f"dt_err_{label}", 1e-6, MAX_DELAY) ** 2
    for a, b in itertools.combinations(measured, 2):
        i, j = labels.index(a), labels.index(b)
        value = _within(row, f"dt_cov_{a}{b}", -(MAX_DELAY**2), MAX_DELAY**2, 0.0)
        covariance[i, j] = covariance[j, i] = value
    if np.count_nonzero(covariance) > len(labels):
        sigma = np.sqrt(np.diag(covariance))
        if np.linalg.eigvalsh(covariance / np.outer(sigma, sigma))[0] < 1e-9:
            raise InputError("the covariance from dt_err and dt_cov is not positive definite")
    return tuple(delays), tuple(map(tuple, covariance.tolist()))
