"""What a FITS header says about flux units, exposure time and the sky."""

import math
import re
import warnings

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales

from helpers.files import InputError
from lensh0.inputs.fitsfiles import Plane

_UNIT = re.compile(
    r"(?:electrons?|e-?|counts?|cts?)(?P<rate>(?:/|per)(?:s|secs?|seconds?)|(?:s|sec)-1)?"
)


def _card(plane: Plane, key: str) -> object:
    try:
        return plane.header.get(key)
    except Exception as error:  # astropy parses a card only when it is read
        raise InputError(f"{plane.source}: the header's {key} card is damaged") from error


def holds_counts(plane: Plane, default: bool = False) -> bool:
    """Whether BUNIT says electrons, as opposed to e-/s. `default` applies without a BUNIT."""
    stated = _card(plane, "BUNIT")
    unit = re.sub(r"[\s*^().]|/pix(el)?", "", str(stated or "").lower())
    if not unit:
        return default
    if unit == "cps":
        return False
    if match := _UNIT.fullmatch(unit):
        return match["rate"] is None
    raise InputError(
        f"{plane.source}: unknown flux unit BUNIT = {stated!r}; convert the pixels to "
        "ELECTRONS/S or ELECTRONS, and give the zero_point of 1 e-/s"
    )


def exposure_time(plane: Plane) -> float | None:
    """EXPTIME in seconds, where the header has a positive one."""
    try:
        seconds = float(str(_card(plane, "EXPTIME")))
    except ValueError:
        return None
    return seconds if 0 < seconds < math.inf else None


def _wcs(plane: Plane, needed_for: str) -> WCS:
    try:
        with warnings.catch_warnings(action="ignore"):
            wcs = WCS(plane.header, naxis=2)
    except Exception as error:  # wcslib's errors share no base class
        cause = str(error).strip().rpartition("\n")[2]
        raise InputError(f"{plane.source}: unusable WCS ({cause}); {needed_for}") from error
    if not wcs.has_celestial:
        raise InputError(f"{plane.source}: the header has no celestial WCS; {needed_for}")
    return wcs


def pixel_scale(plane: Plane) -> float:
    """The side of a pixel in arcsec, from the WCS. Pixels must be square to 1%."""
    wcs = _wcs(plane, "give pixel_scale in arcsec")
    width, height = 3600 * proj_plane_pixel_scales(wcs)
    columns = 3600 * wcs.pixel_scale_matrix.T
    if abs(width - height) > 0.01 * width or abs(columns[0] @ columns[1]) > 0.01 * width * height:
        raise InputError(
            f'{plane.source}: the WCS has skewed or oblong pixels ({width:.4g}" x {height:.4g}"); '
            "resample the image to square ones"
        )
    return float(f"{math.sqrt(width * height):.10g}")


def sky_to_pixels(plane: Plane, coordinates: np.ndarray) -> np.ndarray:
    """Zero-based (x, y) pixels, (n, 2), of ICRS (RA, Dec) in degrees, (n, 2)."""
    wcs = _wcs(plane, "give positions as x_A, y_A, ... in place of RA and Dec")
    try:
        with warnings.catch_warnings(action="ignore"):
            return np.column_stack(wcs.world_to_pixel(SkyCoord(*coordinates.T, unit="deg")))
    except Exception as error:  # wcslib's errors share no base class
        raise InputError(f"{plane.source}: the WCS cannot place the positions ({error})") from error
