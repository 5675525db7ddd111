"""Where a lens lies in its image: the pixels to read, and its quasars and companions in them."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from helpers.files import InputError
from helpers.simulation.prior import LABELS
from lensh0.inputs.entry import Companion, Entry
from lensh0.inputs.images.fitsfiles import Plane, Window
from lensh0.inputs.images.sky import Sky

CUTOUT = 30.0  # arcsec: of a wider image, only this much around the lens is read
_CUTOUT_PIXELS = (128, 2048)
_LENS_REACH = 5.0  # arcsec from a lens's RA and Dec within which its quasars' mean position lies
_SAME_PLACE = 0.2  # arcsec


@dataclass(frozen=True, eq=False)
class Placement:
    """A lens in its image. Lengths are in arcsec.

    Attributes:
        window: the rows and columns to read.
        origin: (2,) the window's centre, from the centre of the whole array.
        positions, companions: (n, 2) quasars, and galaxies, from the window's centre.
        handedness: sign of the determinant of the WCS matrix, or 0.
        wcs: the file's celestial WCS as a FITS header, or "".
        assumed: where scale and field come from, for the user.
    """

    window: Window
    origin: np.ndarray
    pixel_scale: float
    positions: np.ndarray
    companions: tuple[Companion, ...]
    handedness: int
    wcs: str
    assumed: dict[str, str]


def place(entry: Entry, plane: Plane) -> Placement:
    """Read the catalogue's positions against the image's header."""
    sky, size = Sky(plane), np.array(plane.shape[::-1])
    middle, given = (size - 1) / 2, np.reshape(entry.positions, (-1, 2))
    quasars = sky.to_pixels(given) if entry.on_sky and len(given) else None
    lens = _lens_pixel(entry, sky, size)
    at = quasars.mean(0) if quasars is not None else middle if lens is None else lens
    at = np.nan_to_num(at).clip(0, size - 1)
    scale, handedness, scale_origin = sky.pixel_scale(entry.pixel_scale, at)
    side = int(np.clip(round(CUTOUT / scale), *_CUTOUT_PIXELS))
    if lens is None and entry.centre and not len(given):
        raise InputError(f"ra and dec lie outside {plane.source}, or it has no celestial WCS")
    if lens is None and not len(given) and size.max() > 2 * side:
        raise InputError(f"{plane.source}: too wide to search for a lens; give its ra and dec")

    zero = np.zeros(2)  # from which x and y are measured
    positions = given if quasars is None else (quasars - middle) * scale
    if lens is not None and len(given):
        offset = (lens - middle) * scale
        if (apart := np.hypot(*(positions.mean(0) - offset))) > _LENS_REACH:
            if entry.on_sky or np.hypot(*given.mean(0)) > _LENS_REACH:
                raise InputError(f"the quasars lie {apart:.1f}\" from the lens's ra and dec")
            zero, positions = offset, given + offset
    _check_inside(positions, size * scale / 2, plane)
    _check_against_sky(entry, sky, positions / scale + middle, scale)

    centre = positions.mean(0) / scale + middle if len(given) else at
    start = np.rint(centre - (side - 1) / 2).astype(int).clip(0, np.maximum(size - side, 0))
    stop = np.minimum(start + side, size)
    origin = (start + stop - size) / 2 * scale
    companions = []
    for each in entry.companions:
        point = np.array(each.position) + zero
        if each.label in entry.companions_on_sky:
            point = (sky.to_pixels(np.array([each.position]))[0] - middle) * scale
        if not np.hypot(*(point - (centre - middle) * scale)) < 600:
            raise InputError(f"{each.label} lies over 10 arcmin from the lens; check its position")
        companions.append(replace(each, position=tuple((point - origin).tolist())))

    field = "{} × {} pixels".format(*(stop - start))
    if (stop - start < size).any():
        field += ", cut from {} × {}".format(*size)
    if zero.any():
        field += "; x and y count from ra and dec"
    assumed = {
        "image": f"{plane.label}, {field}",
        "scale": "; ".join(filter(None, [f"{scale:.5g}″ ({scale_origin})", sky.remark])),
    }
    window = slice(int(start[1]), int(stop[1])), slice(int(start[0]), int(stop[0]))
    positions, wcs = positions - origin, sky.header(at) if handedness else ""
    return Placement(window, origin, scale, positions, tuple(companions), handedness, wcs, assumed)


def _lens_pixel(entry: Entry, sky: Sky, size: np.ndarray) -> np.ndarray | None:
    """The pixel of the row's ra and dec, if it lies in the image. A cutout's WCS may be nominal."""
    with suppress(InputError):
        if entry.centre:
            pixel = sky.to_pixels(np.array([entry.centre]))[0]
            return pixel if ((pixel > -0.5) & (pixel < size - 0.5)).all() else None
    return None


def _check_inside(positions: np.ndarray, reach: np.ndarray, plane: Plane) -> None:
    for label, (x, y) in zip(LABELS, positions, strict=False):
        if not (abs(x) <= reach[0] and abs(y) <= reach[1]):
            raise InputError(
                f'image {label} at ({x:.2f}", {y:.2f}") lies outside {plane.source}, which spans '
                f'±{reach[0]:.2f}" x ±{reach[1]:.2f}"; positions are arcsec from the centre of '
                "the array, or RA and Dec in degrees"
            )
    if len(positions) and np.ptp(positions, axis=0).max() > CUTOUT / 2:
        raise InputError(f'the quasars lie more than {CUTOUT / 2:g}" apart; positions are arcsec')


def _check_against_sky(entry: Entry, sky: Sky, pixels: np.ndarray, scale: float) -> None:
    """Compare x and y with RA and Dec. A common offset is only the WCS's astrometric error."""
    if not entry.sky_positions or sky.wcs is None:
        return
    others = sky.to_pixels(np.array(entry.sky_positions))
    if np.hypot(*(others - pixels).mean(0)) * scale > 60:  # a nominal WCS says nothing
        return
    for label, here, there in zip(
        LABELS[1:], (pixels - pixels[0])[1:] * scale, (others - others[0])[1:] * scale, strict=False
    ):
        if np.hypot(*(here - there)) > _SAME_PLACE:
            raise InputError(
                f'x and y put {label} at ({here[0]:.2f}", {here[1]:.2f}") from A, but RA and Dec '
                f'at ({there[0]:.2f}", {there[1]:.2f}"); correct or remove the wrong ones'
            )
