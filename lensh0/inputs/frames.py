"""The pixel grid, WCS and flux unit of an image's file, and what they become in a cutout."""

from typing import NamedTuple


class FileFrame(NamedTuple):
    """What is needed to write an image in the coordinates and the unit of the user's file.

    It describes the whole array of the file, so it holds for every crop and resampling of it.

    Attributes:
        wcs: the celestial WCS as the text of a FITS header; "" if the file has none.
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
