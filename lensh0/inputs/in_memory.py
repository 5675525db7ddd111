"""An observation from Python: from arrays, FITS files or rows of a table.

Each becomes rows of a catalogue and FITS files in memory, which are then read like any other.
"""

import io
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from astropy import units as u
from astropy.io import fits

from helpers.files import InputError
from helpers.simulation.prior import LABELS
from lensh0.inputs.catalogue import FILE_ROLES, entries_of, image_name
from lensh0.inputs.catalogue_columns import COLUMNS
from lensh0.inputs.observation import Observation, load
from lensh0.inputs.tables.cells import Row

_WHERE = "observation"
_ANY_COLUMNS = replace(COLUMNS, required=(), exact=(*COLUMNS.required, *COLUMNS.exact))
_HDUS = (fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU)


class _Record(NamedTuple):
    """One row's values by the catalogue's column."""

    values: dict[str, Any]
    factors: dict[str, float]  # from the units that its labels state
    unused: tuple[str, ...]


def observation(
    image: Any,
    noise: Any = None,
    psf: Any = None,
    pixel_scale: Any = None,
    positions: Any = None,
    *,
    folder: str | os.PathLike = ".",
    **columns: Any,
) -> Observation:
    """One lens, read and checked as a row of a catalogue is. docs/inputs.md lists the columns.

    Args:
        image: the pixels, as an array (ny, nx) in e-/s, a Quantity, an HDU, an HDUList, a CCDData
            or the path of a FITS file. Or a row of a catalogue, as a Series or a mapping. Or a
            DataFrame that holds one lens's row and its `band_of` rows.
        noise: the 1σ uncertainty of each pixel, in any of the forms of the pixels, or one number.
        psf: the kernel, in any of those forms.
        pixel_scale: arcsec. It is needed where the image has no header that gives it.
        positions: (2, 2) or (4, 2), the rough (x, y) of the quasar images A, B, ..., in arcsec from
            the centre of the array, with x along columns and y along rows.
        folder: where relative paths start.
        columns: any other columns of a catalogue, such as `z_lens=0.5` or `mask=array`.
            A Quantity is converted to the column's unit. Beside a row, these and the arguments
            above replace the cells of the lens's own row.

    Returns:
        The lens with its bands, in e-/s at the AB zero point 25.9463.

    Raises:
        InputError: for whatever would fail this lens in a catalogue, or for an unknown keyword.
    """
    given = {"noise": noise, "psf": psf, "pixel_scale": pixel_scale}
    given = {key: value for key, value in given.items() if value is not None}
    given |= _position_cells(positions)
    if twice := given.keys() & columns.keys():
        raise InputError(f"{_WHERE}: give positions or {min(twice)}, not both")
    given |= columns
    keywords = _record(_WHERE, given)
    if keywords.unused:
        raise InputError(f"{_WHERE}: {keywords.unused[0]!r} is not a column of a catalogue")
    records = _records(image)
    rows = [_row(where, record, keywords) for where, record in records]
    n_lenses = sum(not row.text("band_of") for row in rows)
    if n_lenses != 1:
        raise InputError(
            f"{_WHERE}: the rows hold {n_lenses} lenses; give the row of one lens, with any rows "
            "that name it in band_of"
        )
    entries = entries_of(rows, (), Path(folder).absolute(), _WHERE)
    # A row that names another lens in band_of is no band, and raises its own error here.
    (lens,) = [load(entry) for entry in entries if not entry.band_of]
    for entry in entries:
        if entry.kinematics_error:
            cause = f"{entry.where}: its dispersions are left out: {entry.kinematics_error}"
            warnings.warn(cause, stacklevel=2)
    return lens


def _position_cells(positions: Any) -> dict[str, float]:
    if positions is None:
        return {}
    try:
        points = u.Quantity(positions, u.arcsec, dtype=float).value
    except (TypeError, ValueError) as error:
        raise InputError(f"{_WHERE}: positions must be numbers, in arcsec ({error})") from error
    if points.shape not in ((2, 2), (4, 2)) or not np.isfinite(points).all():
        raise InputError(
            f"{_WHERE}: positions must hold a finite (x, y) for each of 2 or 4 quasar images, but "
            f"has the shape {points.shape} and {np.count_nonzero(~np.isfinite(points))} NaN or inf"
        )
    return {
        f"{axis}_{label}": value
        for label, point in zip(LABELS, points.tolist(), strict=False)
        for axis, value in zip("xy", point, strict=True)
    }


def _record(where: str, labelled: Mapping[Any, Any]) -> _Record:
    header = _ANY_COLUMNS.match([str(label) for label in labelled], where)
    values = list(labelled.values())
    known = {name: values[index] for name, index in header.indices.items()}
    return _Record(known, COLUMNS.factors(where, header.units), header.unused)


def _records(image: Any) -> list[tuple[str, _Record]]:
    """The rows that the argument `image` stands for, each with its place for messages."""
    if isinstance(image, pd.DataFrame):
        places = [f"{_WHERE}, row {label}" for label in image.index]
        rows = zip(places, image.to_dict("records"), strict=True)
        return [(where, _record(where, row)) for where, row in rows]
    row = dict(image) if isinstance(image, pd.Series | Mapping) else {"image": image}
    return [(_WHERE, _record(_WHERE, row))]


def _row(where: str, record: _Record, keywords: _Record) -> Row:
    """A row of a catalogue from a record. The `keywords` replace its cells, unless it is a band."""
    values, factors = record.values, record.factors
    if _is_empty(values.get("band_of")):
        values = values | keywords.values
        kept = {name: factors[name] for name in factors if name not in keywords.values}
        factors = kept | keywords.factors
    cells, contents = {}, {}
    for name, value in values.items():
        if _is_empty(value):
            cells[name] = ""
        elif name in FILE_ROLES and not isinstance(value, str | os.PathLike):
            cells[name] = f"<{name} in memory>"
            contents[name] = _fits_bytes(where, name, value, values.get("image"))
        else:
            cells[name] = _text(where, name, value)
    if "name" not in cells:
        cells["name"] = "lens" if "image" in contents else image_name(Path(cells.get("image", "")))
    return Row(where, cells, factors=factors, contents=contents)


def _is_empty(value: Any) -> bool:
    if value is None or value is np.ma.masked:
        return True
    return pd.api.types.is_scalar(value) and bool(pd.isna(value))


def _text(where: str, column: str, value: Any) -> str:
    """One value as a cell, in the column's unit. Numbers keep every digit."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if not pd.api.types.is_scalar(value) and getattr(value, "ndim", None) != 0:
        wanted = "a number" if column in COLUMNS.numeric else "text or a path"
        raise InputError(f"{where}: {column} must be {wanted}, not a {type(value).__name__}")
    if isinstance(value, u.Quantity):
        factors = COLUMNS.factors(where, {column: str(value.unit)})
        value = value.value * factors.get(column, 1.0)
    return str(value).strip()


def _fits_bytes(where: str, role: str, value: Any, image: Any) -> bytes:
    """The FITS file of pixels in memory. One number for the noise holds for the whole `image`."""
    if hasattr(value, "to_hdu"):  # a CCDData
        value = value.to_hdu()
    if isinstance(value, _HDUS):
        first = [] if isinstance(value, fits.PrimaryHDU) else [fits.PrimaryHDU()]
        value = fits.HDUList([*first, value.copy()])
    buffer = io.BytesIO()
    try:
        if not isinstance(value, fits.HDUList):
            value = fits.HDUList([_array_hdu(value, image if role == "noise" else None)])
        value.writeto(buffer, output_verify="ignore")
    except (TypeError, ValueError, OSError) as error:
        raise InputError(
            f"{where}: the {role} is no array of pixels, and no FITS file that is open ({error})"
        ) from error
    return buffer.getvalue()


def _array_hdu(array: Any, like: Any) -> fits.PrimaryHDU:
    """Of an array, with NaN where it is masked. One number takes the shape of the array `like`."""
    header = fits.Header()
    if isinstance(array, u.Quantity):
        header["BUNIT"] = str(array.unit)
        array = array.value
    if np.iscomplexobj(array):
        raise ValueError("it holds complex numbers")
    pixels: np.ndarray = np.ma.filled(np.ma.asarray(array, dtype=float), np.nan)
    if not pixels.ndim:
        if not isinstance(like, np.ndarray):
            raise ValueError("one number can only be the noise of an image that is an array")
        pixels = np.full(like.shape, pixels)
    return fits.PrimaryHDU(pixels, header)
