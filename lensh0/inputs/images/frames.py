"""The pixel grid, WCS and flux unit of an image's file, and what they become in a cutout."""

import re
import warnings
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:  # astropy is slow to import, so each method imports what it needs
    from astropy.coordinates import SkyCoord
    from astropy.io import fits

_SIP_TERM = re.compile(r"[AB]P?_(\d+)_(\d+)")


class FileFrame(NamedTuple):
    """What is needed to write an image in the coordinates and the unit of the user's file.

    It describes the whole array of the file, so it holds for every crop and resampling of it.

    Attributes:
        wcs: the celestial WCS as the text of a FITS header, with PC and no CD; "" if there is none.
        columns, rows: the size of the file's array.
        pixel_scale: of the file, in arcsec.
        unit: the file's BUNIT; "" if it has none.
        flux_factor: one `unit` in one of the file's pixels, in e-/s at zero point 25.9463.
        per_area: whether `unit` is a surface brightness, such as MJy/sr.
        sky: the background that was subtracted on reading, in `unit`.
    """

    wcs: str
    columns: int
    rows: int
    pixel_scale: float
    unit: str
    flux_factor: float
    per_area: bool = False
    sky: float = 0.0

    def pixel_at(self, place: np.ndarray) -> np.ndarray:
        """The file's zero-based pixel (x, y) at a place (2,) in arcsec from the array's centre."""
        return np.asarray(place) / self.pixel_scale + (np.array([self.columns, self.rows]) - 1) / 2

    def in_file_unit(self, image: np.ndarray, pixel_scale: float, sky: bool = False) -> np.ndarray:
        """An image in e-/s for each pixel of `pixel_scale` arcsec, converted to `unit`.

        With `sky`, the background that was subtracted on reading is put back.
        """
        area = (pixel_scale / self.pixel_scale) ** 2
        values = np.asarray(image, float) / self.flux_factor
        if sky:
            values = values + self.sky * area
        return values / area if self.per_area else values

    def header(
        self, origin: np.ndarray, pixel_scale: float, shape: tuple[int, ...]
    ) -> "fits.Header":
        """The WCS of a cutout whose axes are parallel to the file's.

        The cutout has the `shape` (ny, nx) and pixels of `pixel_scale` arcsec, and its centre lies
        at `origin` (2,), in arcsec from the centre of the file's array. If the file has no WCS, the
        world coordinates are such offsets. The cards LTV and LTM give the file's own pixels, which
        IRAF and DS9 call physical coordinates.
        """
        from astropy.io import fits

        step = pixel_scale / self.pixel_scale
        header = fits.Header.fromstring(self.wcs) if self.wcs else self._offsets()
        for axis, centre, size in zip((1, 2), self.pixel_at(origin) + 1, shape[::-1], strict=True):
            shift = (size + 1) / 2 - centre / step
            header[f"CRPIX{axis}"] = header[f"CRPIX{axis}"] / step + shift
            header[f"LTV{axis}"] = shift
            header[f"LTM{axis}_{axis}"] = 1 / step
        # PC takes the new scale, since a distortion such as TPV acts after PC and before CDELT.
        for i, j in product((1, 2), repeat=2):
            header[f"PC{i}_{j}"] = step * header.get(f"PC{i}_{j}", float(i == j))
        for key in list(header):
            if term := _SIP_TERM.fullmatch(key):  # Shupe et al. (2005): pixels to the power p + q
                header[key] *= step ** (int(term[1]) + int(term[2]) - 1)
        return header

    def _offsets(self) -> "fits.Header":
        from astropy.io import fits

        header = fits.Header()
        for axis, name, size in ((1, "X", self.columns), (2, "Y", self.rows)):
            header[f"CTYPE{axis}"] = f"{name}OFFSET"
            header[f"CUNIT{axis}"] = "arcsec"
            header[f"CRPIX{axis}"] = (size + 1) / 2
            header[f"CRVAL{axis}"] = 0.0
            header[f"CDELT{axis}"] = self.pixel_scale
        return header

    def on_sky(self, place: np.ndarray) -> "tuple[SkyCoord, np.ndarray] | None":
        """The ICRS position and the `compass` of a place; None without a WCS.

        The `place` (2,) is in arcsec from the array's centre.
        """
        if not self.wcs:
            return None

        from astropy import units as u
        from astropy.io import fits
        from astropy.wcs import WCS

        pixel = self.pixel_at(place)
        with warnings.catch_warnings(action="ignore"):
            wcs = WCS(fits.Header.fromstring(self.wcs))
            try:
                here = wcs.pixel_to_world(*pixel).icrs
            except (AttributeError, ValueError):  # a frame that astropy cannot relate to the ICRS
                return None
            ends = here.directional_offset_by([0, 90] * u.deg, 1 * u.arcsec)
            steps = np.column_stack(wcs.world_to_pixel(ends)) - pixel
        return here, steps / np.hypot(*steps.T)[:, None]

    def compass(self, place: np.ndarray) -> np.ndarray | None:
        """Unit vectors (2, 2) towards north and east along the array's x and y; None without a WCS.

        They hold at a `place` (2,), in arcsec from the array's centre.
        """
        found = self.on_sky(place)
        return found[1] if found else None
