"""Where an image's pixels lie on the sky: its WCS, pixel scale and handedness."""

import math
import re
import warnings
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

from helpers.files import InputError
from lensh0.inputs.entry import PIXEL_SCALES
from lensh0.inputs.images.fitsfiles import Plane
from lensh0.inputs.tables.units import unit_factor

SCALE_TOLERANCE = 0.003  # relative; H0 goes as the square of the pixel scale
SCALE_CARDS = ("PIXELSCL", "PIXSCALE", "PIXSCAL", "PIXSCL", "SECPIX")  # arcsec

_SIDE_CARDS = (  # a pixel's width and height, in arcsec
    ("PIXSCAL1", "PIXSCAL2"),
    ("PIXSCL1", "PIXSCL2"),
    ("SECPIX1", "SECPIX2"),
    ("PIXSCALX", "PIXSCALY"),
    ("XPIXSCAL", "YPIXSCAL"),
)
_SQUARE = 0.01  # by which a pixel's sides may differ, and the largest cosine between them
_SAME_AXES = 0.02  # radians
_AXES: tuple[str, ...] = ("CTYPE1", "CTYPE2", "CDELT1", "CDELT2", "CROTA2")
_AXES += tuple(f"{matrix}{i}_{j}" for matrix in ("CD", "PC") for i in (1, 2) for j in (1, 2))
_SIP = re.compile(r"[AB]P?_(ORDER|DMAX|\d+_\d+)")
_LOOKUP = re.compile(r"(CPDIS|CPERR|DP|D2IM|AXISCORR).*")


class Sky:
    """An image's celestial WCS. Pixels are zero-based (x, y).

    Attributes:
        wcs: None if the header has no usable one, and then `problem` says why.
        remark: what was done about distortion terms, or "".
    """

    def __init__(self, plane: Plane) -> None:
        self.plane = plane
        self.wcs: Any = None
        self.remark = ""
        self.problem = "the header has no celestial WCS"
        if plane.card("CD1_1", "CD1_2", "CDELT1", "PC1_1", "PC1_2") is None:
            return
        try:
            with warnings.catch_warnings(action="ignore"):
                wcs = self._read()
        except Exception as error:  # wcslib's errors share no base class
            cause = str(error).strip().rpartition("\n")[2]
            self.problem = f"unusable WCS ({cause})"
            return
        self.wcs = wcs if wcs.has_celestial else None

    def _read(self) -> WCS:
        """Leave out distortion terms that describe the exposures and not this image."""
        header = self.plane.header.copy()
        is_drizzled = "NDRIZIM" in header
        stale = set()
        if is_drizzled or "-SIP" not in str(header.get("CTYPE1")):
            stale |= set(filter(_SIP.fullmatch, header))
        if is_drizzled:
            stale |= set(filter(_LOOKUP.fullmatch, header))
        if stale:
            self.remark = "distortion terms left over in the header are ignored"
            for key in stale:
                header.remove(key, ignore_missing=True, remove_all=True)
            for key in ("CTYPE1", "CTYPE2"):
                header[key] = str(header.get(key, "")).removesuffix("-SIP")
        return WCS(header, self.plane.hdus, naxis=2)

    def header(self, pixel: np.ndarray) -> str:
        """The WCS as the text of a FITS header.

        A header cannot hold distortion tables, so it has their shift at the (x, y) of `pixel`.
        """
        wcs = self.wcs
        with warnings.catch_warnings(action="ignore"):
            if wcs.cpdis1 or wcs.cpdis2 or wcs.det2im1 or wcs.det2im2:
                wcs = wcs.deepcopy()
                wcs.cpdis1 = wcs.cpdis2 = wcs.det2im1 = wcs.det2im2 = None
                shift = wcs.all_world2pix(self.wcs.all_pix2world([pixel], 0), 0)[0] - pixel
                wcs.wcs.crpix -= shift
            return wcs.to_header(relax=True).tostring(padding=False)

    def to_pixels(self, coordinates: np.ndarray) -> np.ndarray:
        """The pixels, (n, 2), of ICRS (RA, Dec) in degrees, (n, 2)."""
        if self.wcs is None:
            raise InputError(
                f"{self.plane.source}: {self.problem}; give positions as x_A, y_A, ... in place "
                "of RA and Dec"
            )
        try:
            with warnings.catch_warnings(action="ignore"):
                places = SkyCoord(*coordinates.T, unit="deg")
                return np.column_stack(self.wcs.world_to_pixel(places))
        except Exception as error:  # wcslib's errors share no base class
            cause = f"the WCS cannot place the positions ({error})"
            raise InputError(f"{self.plane.source}: {cause}") from error

    def axes(self, pixel: np.ndarray) -> np.ndarray | None:
        """The matrix (2, 2) from steps in (x, y) at a pixel to (east, north), of determinant ±1."""
        if self.wcs is None or not self.geometry(pixel)[0]:
            return None
        try:
            with warnings.catch_warnings(action="ignore"):
                x, y = (pixel + np.array([[0, 0], [1, 0], [0, 1]])).T
                places = self.wcs.pixel_to_world(x, y).icrs
                east, north = places[0].spherical_offsets_to(places[1:])
                matrix = np.array([east.arcsec, north.arcsec])
        except (AttributeError, ValueError):  # a frame that astropy cannot relate to the ICRS
            return None
        return matrix / abs(np.linalg.det(matrix)) ** 0.5

    def geometry(self, pixel: np.ndarray) -> tuple[float | None, int]:
        """The side in arcsec and the handedness of the pixel at (x, y), which must be square to 1%.

        Without a WCS they are None and 0.
        """
        if self.wcs is None:
            return None, 0
        steps = np.array([[0, 0], [0.5, 0], [-0.5, 0], [0, 0.5], [0, -0.5]])
        world = np.radians(self.wcs.all_pix2world(pixel + steps, 0))
        lon, lat = world[:, self.wcs.wcs.lng], world[:, self.wcs.wcs.lat]
        up, right, left, top, bottom = np.column_stack(
            [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        )
        x, y = 3600 * np.degrees([right - left, top - bottom])
        if not 0 < np.linalg.norm(x) < 1800:  # a header with no scale stands for 1 degree a pixel
            return None, 0
        return self._side("the WCS", x, y), int(np.sign(np.cross(x, y) @ up))

    def _side(self, origin: str, x: np.ndarray, y: np.ndarray, unit: str = '"') -> float:
        """The side of a square pixel, from the vectors along its edges. Any other is refused.

        An edge of no length was not stated, and is taken to equal the other. `origin` and `unit`
        are for the message.
        """
        width, height = math.hypot(*x), math.hypot(*y)
        if not width or not height:
            return width or height
        cosine = (x / width) @ (y / height)
        sides = f"{width:.4g}{unit} x {height:.4g}{unit}"
        if abs(width - height) > _SQUARE * width:
            shape = f"oblong pixels ({sides})"
        elif abs(cosine) > _SQUARE:
            angle = math.degrees(math.acos(np.clip(cosine, -1, 1)))
            shape = f"skewed pixels ({sides}, with sides that meet at {angle:.3g} degrees)"
        else:
            return float(f"{math.sqrt(width * height):.7g}")
        raise InputError(
            f"{self.plane.source}: {origin} gives {shape}; resample it to square ones, or correct "
            "the header"
        )

    def _linear_matrix(self) -> tuple[str, np.ndarray]:
        """The name and the matrix (2, 2) of the header's steps per pixel, in CUNIT1 and CUNIT2.

        It is CD, or else CDELT times PC (Greisen & Calabretta 2002, section 2.1.2). CROTA only
        turns the pixels, and is left out.
        """
        number = self.plane.number
        axes = (1, 2)
        cd = np.array([[number(f"CD{i}_{j}") for j in axes] for i in axes])
        if cd.any():
            return "the CD matrix", cd
        if self.plane.card("PC1_1", "PC1_2", "PC2_1", "PC2_2") is None:
            return "CDELT", np.diag([number(f"CDELT{i}") for i in axes])
        pc = np.array([[number(f"PC{i}_{j}", float(i == j)) for j in axes] for i in axes])
        return "the PC matrix", np.diag([number(f"CDELT{i}", 1.0) for i in axes]) @ pc

    def _linear_scale(self) -> dict[str, float]:
        """The scale in arcsec of a matrix that is part of no celestial WCS, by the matrix's name.

        One that is no telescope's scale, or in no unit of angle, gives none. Its pixels must still
        be square.
        """
        name, matrix = self._linear_matrix()
        units = [self.plane.card(f"CUNIT{i}", "CUNIT1", "CUNIT2") or "deg" for i in (1, 2)]
        to_degrees = [unit_factor(str(unit), "deg") or 0.0 for unit in units]
        arcsec = 3600 * np.diag(to_degrees) @ matrix
        if PIXEL_SCALES[0] <= np.hypot(*arcsec).max() <= PIXEL_SCALES[1]:
            return {name: self._side(name, arcsec[:, 0], arcsec[:, 1])}
        self._side(name, matrix[:, 0], matrix[:, 1], unit="")
        return {}

    def scale_cards(self, pixel: np.ndarray) -> dict[str, float]:
        """The scales in arcsec that the header states outside a celestial WCS, by their cards.

        Pixels that these cards make oblong or skewed are refused. The WCS is tried at `pixel`.
        """
        stated = self.plane.numbers(*SCALE_CARDS)
        stated |= {key: area**0.5 for key, area in self.plane.numbers("PIXAR_A2").items()}
        for key, area in self.plane.numbers("PIXAR_SR").items():
            stated[key] = 3600 * math.degrees(area**0.5)
        for pair in _SIDE_CARDS:
            if sides := self.plane.numbers(*pair):
                name = " with ".join(sides)
                x, y = np.diag([sides.get(key, 0.0) for key in pair])
                stated[name] = self._side(name, x, y)
        measured, _ = self.geometry(pixel)
        if not measured:
            stated |= self._linear_scale()
        return stated

    def pixel_scale(self, given: float | None, pixel: np.ndarray) -> tuple[float, int, str]:
        """The scale in arcsec at a pixel, the handedness, and where the scale comes from.

        The scale `given` by the catalogue must agree with the WCS, or else with the header's
        other cards. Where only those contradict the WCS, `given` settles the matter.
        """
        measured, handedness = self.geometry(pixel)
        stated = {"pixel_scale": given, "the WCS": measured}
        if not (given and measured):
            stated |= self.scale_cards(pixel)
        values = [(name, value) for name, value in stated.items() if value]
        if not values:
            raise InputError(f"{self.plane.source}: {self.problem}; give pixel_scale in arcsec")
        (origin, scale), *others = values
        for name, value in others:
            # Cards other than the WCS are often rounded, or nominal.
            if abs(value / scale - 1) > (SCALE_TOLERANCE if name == "the WCS" else 0.02):
                raise InputError(
                    f'{self.plane.source}: {origin} gives pixels of {scale:.5g}" but {name} gives '
                    f'{value:.5g}"; correct or remove the wrong one'
                )
        if not PIXEL_SCALES[0] <= scale <= PIXEL_SCALES[1]:
            raise InputError(
                f'{self.plane.source}: {origin} gives pixels of {scale:g}", outside '
                f'{PIXEL_SCALES[0]:g}" to {PIXEL_SCALES[1]:g}"'
            )
        return scale, handedness, " and ".join(name for name, _ in values)


def relative_turn(plane: Plane, image: Plane, pixel: np.ndarray) -> np.ndarray | None:
    """The orthogonal matrix (2, 2) from the image's (x, y) at a pixel to those of another array.

    It is None if their axes agree, or if either has no WCS.
    """
    cards = [plane.card(key) for key in _AXES]
    if cards == [image.card(key) for key in _AXES] or plane.card("CTYPE1", "CTYPE2") is None:
        return None
    there = Sky(plane).axes(plane.centre)
    here = None if there is None else Sky(image).axes(pixel)
    if there is None or here is None:
        return None
    left, _, right = np.linalg.svd(np.linalg.solve(there, here))
    turn = left @ right
    return None if np.abs(turn - np.eye(2)).max() < _SAME_AXES else turn


def turn_in_words(turn: np.ndarray) -> str:
    """Of a `relative_turn`."""
    if np.linalg.det(turn) < 0:
        return "mirrored"
    return f"turned by {abs(math.degrees(math.atan2(turn[1, 0], turn[0, 0]))):.0f} degrees"


def same_field(plane: Plane, image: Plane) -> bool:
    """Whether two arrays with a WCS lie within a degree. A nominal WCS is usually far away."""
    here = Sky(image).wcs.pixel_to_world(*image.centre)
    there = Sky(plane).wcs.pixel_to_world(*plane.centre)
    return bool(there.separation(here).deg < 1)
