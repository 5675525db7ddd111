"""Where a lens lies in its image: the pixels to read, and its quasars and companions in them."""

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

    @property
    def middle(self) -> np.ndarray:
        """The quasars' mean (x, y), or the window's centre if there are none."""
        return self.positions.mean(0) if len(self.positions) else np.zeros(2)

    @property
    def reach(self) -> float:
        """The outermost quasar's distance from the `middle`; 1 if there are none."""
        return np.hypot(*(self.positions - self.middle).T).max() if len(self.positions) else 1.0

    def places(self) -> np.ndarray:
        """Each pixel's x + iy, (ny, nx), from the `middle`."""
        ny, nx = (axis.stop - axis.start for axis in self.window)
        x = (np.arange(nx) - (nx - 1) / 2) * self.pixel_scale - self.middle[0]
        y = (np.arange(ny) - (ny - 1) / 2) * self.pixel_scale - self.middle[1]
        return x + 1j * y[:, None]


def place(entry: Entry, plane: Plane) -> Placement:
    """Read the catalogue's positions against the image's header."""
    sky = Sky(plane)
    size = np.array(plane.shape[::-1])
    given = np.reshape(entry.positions, (-1, 2))
    quasar_pixels = sky.to_pixels(given) if entry.on_sky and len(given) else None
    lens_pixel = _lens_pixel(entry, sky, size)

    # The scale varies across a mosaic, so it is measured as near the lens as we can tell.
    pixel = plane.centre
    if quasar_pixels is not None:
        pixel = quasar_pixels.mean(0)
    elif lens_pixel is not None:
        pixel = lens_pixel
    pixel = np.nan_to_num(pixel).clip(0, size - 1)
    scale, handedness, scale_origin = sky.pixel_scale(entry.pixel_scale, pixel)
    side = int(np.clip(round(CUTOUT / scale), *_CUTOUT_PIXELS))
    if lens_pixel is None and not len(given):
        if entry.centre:
            raise InputError(f"ra and dec lie outside {plane.source}, or it has no celestial WCS")
        if size.max() > 2 * side:
            raise InputError(f"{plane.source}: too wide to search for a lens; give its ra and dec")

    positions = given if quasar_pixels is None else (quasar_pixels - plane.centre) * scale
    zero = np.zeros(2)
    if lens_pixel is not None and len(given):
        zero = _zero_of_positions(positions, (lens_pixel - plane.centre) * scale, entry.on_sky)
    positions = positions + zero
    _check_inside(positions, size * scale / 2, plane)
    _check_against_sky(entry, sky, positions / scale + plane.centre, scale)

    centre = positions.mean(0) / scale + plane.centre if len(given) else pixel
    start = np.rint(centre - (side - 1) / 2).astype(int).clip(0, np.maximum(size - side, 0))
    stop = np.minimum(start + side, size)
    origin = (start + stop - size) / 2 * scale
    companions = []
    for companion in entry.companions:
        point = np.array(companion.position) + zero
        if companion.label in entry.companions_on_sky:
            point = (sky.to_pixels(np.array([companion.position]))[0] - plane.centre) * scale
        if not np.hypot(*(point - (centre - plane.centre) * scale)) < 600:
            raise InputError(
                f"{companion.label} lies over 10 arcmin from the lens; check its position"
            )
        companions.append(replace(companion, position=tuple((point - origin).tolist())))

    field = "{} × {} pixels".format(*(stop - start))
    if (stop - start < size).any():
        field += ", cut from {} × {}".format(*size)
    if zero.any():
        field += "; x and y count from ra and dec"
    assumed = {"image": f"{plane.label}, {field}", "scale": f"{scale:.5g}″ ({scale_origin})"}
    if sky.remark:
        assumed["scale"] += f"; {sky.remark}"
    return Placement(
        window=(slice(int(start[1]), int(stop[1])), slice(int(start[0]), int(stop[0]))),
        origin=origin,
        pixel_scale=scale,
        positions=positions - origin,
        companions=tuple(companions),
        handedness=handedness,
        wcs=sky.header(pixel) if handedness else "",
        assumed=assumed,
    )


def _zero_of_positions(positions: np.ndarray, lens: np.ndarray, on_sky: bool) -> np.ndarray:
    """From where the quasars' x and y (n, 2) count: the array's centre, or else the `lens` (2,).

    All are in arcsec, and the result is (2,).
    """
    apart = np.hypot(*(positions.mean(0) - lens))
    if not apart > _LENS_REACH:
        return np.zeros(2)
    if on_sky or np.hypot(*positions.mean(0)) > _LENS_REACH:
        raise InputError(f"the quasars lie {apart:.1f}\" from the lens's ra and dec")
    return lens


def _lens_pixel(entry: Entry, sky: Sky, size: np.ndarray) -> np.ndarray | None:
    """The pixel of the row's ra and dec, if it lies in the image. A cutout's WCS may be nominal."""
    if not entry.centre:
        return None
    try:
        pixel = sky.to_pixels(np.array([entry.centre]))[0]
    except InputError:
        return None
    return pixel if ((pixel > -0.5) & (pixel < size - 0.5)).all() else None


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
    by_x_and_y = (pixels - pixels[0]) * scale
    by_ra_and_dec = (others - others[0]) * scale
    for label, here, there in zip(LABELS, by_x_and_y, by_ra_and_dec, strict=False):
        if np.hypot(*(here - there)) > _SAME_PLACE:
            raise InputError(
                f'x and y put {label} at ({here[0]:.2f}", {here[1]:.2f}") from A, but RA and Dec '
                f'at ({there[0]:.2f}", {there[1]:.2f}"); correct or remove the wrong ones'
            )
