"""The flux unit of an image, from its header and the catalogue, as a factor to the project's.

The project's unit is e-/s at the AB zero point 25.9463. A unit of zero point Z is worth
10^(0.4 (25.9463 - Z)) of it.
"""

import math
import re
import warnings
from dataclasses import dataclass
from functools import lru_cache

from astropy import units as u

from helpers.files import InputError
from helpers.simulation.instrument import ZERO_POINT
from lensh0.inputs.entry import Entry
from lensh0.inputs.images.fitsfiles import Plane

ZERO_POINT_CARDS = (
    *("MAGZERO", "MAGZP", "MAGZPT", "ZEROPT", "ZEROPNT", "ZP", "ZPT", "PHOTZP"),
    *("ABMAGZP", "ABZP", "ZPAB", "ZP_AB", "ZP_STACK", "MAGZEROP", "MAG_ZP", "PHOT_ZP"),
)
EXPOSURE_CARDS = ("EXPTIME", "XPOSURE", "EFFEXPTM", "TEXPTIME")

_LIKE_ZERO_POINT = re.compile(r"ZP|ZERO|ZMAG|MAGZ|MAG0")
_ZERO_POINT_TOLERANCE = 0.1  # mag
_EXPOSURE_TOLERANCE = 0.02  # relative
_LOWEST_ZERO_POINT = 19.0  # of 1 count/s, for any telescope that resolves a lens
_SPELLINGS = {
    r"(/|\bper )\s*pix(el)?s?\b|\bpix(el)?(\*\*|\^)?\(?-1\)?|^(unitless|none|n/a)$": "",
    r"\bper\b": "/",
    r"\bcps\b": "electron/s",
    r"\b(electrons?|counts?|cts?)\b|\be\b-?": "electron",
    r"\b(adus?|dns?)\b": "adu",
    r"\b(s|secs?|seconds?)\b": "s",
    r"\b(nanomagg(y|ies?)|nmgy|nmaggy)\b": "nanomaggie",
    r"\b(magg(y|ies)|mgy)\b": "maggie",
    r"janskys?\b|jy\b": "Jy",
    r"\bmicroJy|\b[uµμ]Jy": "uJy",
    r"\bnanoJy|\bnJy": "nJy",
    r"\bmilliJy": "mJy",
    r"\bmegaJy": "MJy",
    r"\b(sr|steradians?)\b": "sr",
}
_MAGGIES = [u.def_unit("maggie", 3631 * u.Jy), u.def_unit("nanomaggie", 3.631e-6 * u.Jy)]
_POWER_OF_GROUP = re.compile(r"(1 ?/ ?)?\((.+)\) ?(?:\^|\*\*) ?\(?(-?2)\)?")  # as in (e/s)^2
_COUNTED = (u.electron, u.adu)
_DENSITIES = (u.Jy, u.erg / u.s / u.cm**2 / u.AA)
_FLUXES = (
    *_COUNTED,
    *(unit / u.s for unit in _COUNTED),
    *_DENSITIES,
    *(unit / u.sr for unit in _DENSITIES),
)


def _parse(text: str) -> u.UnitBase | None:
    if match := _POWER_OF_GROUP.fullmatch(text):
        inner = _parse(match[2])
        power = -int(match[3]) if match[1] else int(match[3])
        return None if inner is None else inner**power
    for spelling, symbol in _SPELLINGS.items():
        text = re.sub(spelling, symbol, text, flags=re.IGNORECASE)
    try:
        with warnings.catch_warnings(action="ignore"), u.add_enabled_units(_MAGGIES):
            return u.Unit(re.sub(r"(?<=[a-z])\.(?=[a-z])|(?<=\d) ?\* ?(?=[a-zA-Z(])", " ", text))
    except (ValueError, TypeError, ArithmeticError):
        return None


@lru_cache(maxsize=64)  # astropy's units are slow, beside reading a cutout
def _flux_and_power(text: str) -> tuple[u.UnitBase | None, int] | None:
    unit = _parse(text)
    if not isinstance(unit, u.UnitBase):
        return None
    if unit == u.dimensionless_unscaled:
        return None, 1
    if unit == u.s:
        return None, 0
    for power in (1, 2, -2):
        root = unit ** (1 / power)
        if root.is_equivalent(_FLUXES):
            return root, power
    return None


def stated_unit(plane: Plane) -> tuple[u.UnitBase | None, int]:
    """BUNIT as a flux unit and its power: 1, 2 for a variance, or -2 for an inverse variance.

    Without a BUNIT the unit is None. So it is for a map of seconds, whose power is 0.
    """
    if found := _flux_and_power(str(plane.card("BUNIT") or "").strip()):
        return found
    raise InputError(
        f"{plane.source}: unknown flux unit BUNIT = {plane.card('BUNIT')!r}; use ELECTRONS/S, "
        "ELECTRONS, ADU, MJy/sr, nanomaggies or a multiple of Jy"
    )


def exposure_time(plane: Plane, given: float | None) -> float | None:
    """Seconds from the catalogue or the header, which must agree. Coadds often state 1 s."""
    stated = plane.numbers(*EXPOSURE_CARDS)
    if not given:
        return next(iter(stated.values()), None)
    contradictions = {
        key: seconds
        for key, seconds in stated.items()
        if seconds != 1 and abs(seconds / given - 1) >= _EXPOSURE_TOLERANCE
    }
    if stated and contradictions == stated:
        key, seconds = next(iter(stated.items()))
        raise InputError(
            f"{plane.source}: exposure_time is {given:g} s but the header's {key} is "
            f"{seconds:g} s; correct or remove the wrong one"
        )
    return given


@dataclass(frozen=True)
class Flux:
    """What one unit of an image's pixels is worth.

    Attributes:
        factor: in e-/s at the project's zero point.
        unit: as BUNIT states it, or e-/s.
        description: for the user.
        pixel_scale: arcsec.
    """

    plane: Plane
    entry: Entry
    factor: float
    unit: u.UnitBase
    description: str
    pixel_scale: float

    @property
    def per_area(self) -> bool:
        """Whether the unit is a surface brightness, so that `factor` depends on a pixel's area."""
        return not _is_counted(self.unit) and not self.unit.is_equivalent(_DENSITIES)

    def electrons(self, seconds: float | None = None) -> float | None:
        """The electrons behind one unit, which set the photon noise; None if that is unknown.

        A rate is exposed for `seconds`, or else for the lens's exposure time.
        """
        per_count = self.plane.numbers("GAIN").get("GAIN") if u.adu in self.unit.bases else 1.0
        if not _is_counted(self.unit) or per_count is None:
            return None
        if _is_rate(self.unit):
            seconds = seconds or exposure_time(self.plane, self.entry.exposure_time)
            return seconds * per_count * self.unit.scale if seconds else None
        return per_count * self.unit.scale

    def ratio(self, other: Plane, unit: u.UnitBase | None) -> float:
        """How many of the image's units make one `unit`, which is that of its map `other`."""
        if unit is None:
            return 1.0
        if unit.is_equivalent(self.unit):
            return float(unit.to(self.unit))
        if not _is_counted(unit):
            return _factor(_physical_zero_point(other, unit, self.pixel_scale)) / self.factor
        for power in (1, -1):
            if (unit * u.s**power).is_equivalent(self.unit):
                seconds = _seconds(self.plane, self.entry)
                return float((unit * (seconds * u.s) ** power).to_value(self.unit))
        raise InputError(f"{other.source}: the map is in {unit} but the image in {self.unit}")


@lru_cache(maxsize=64)
def _is_counted(unit: u.UnitBase) -> bool:
    return unit.is_equivalent(_COUNTED) or _is_rate(unit)


@lru_cache(maxsize=64)
def _is_rate(unit: u.UnitBase) -> bool:
    return (unit * u.s).is_equivalent(_COUNTED)


def _factor(zero_point: float) -> float:
    return 10 ** (0.4 * (ZERO_POINT - zero_point))


def _seconds(plane: Plane, entry: Entry) -> float:
    seconds = exposure_time(plane, entry.exposure_time)
    if seconds is None:
        raise InputError(f"{plane.source}: BUNIT says counts; give exposure_time or EXPTIME")
    return seconds


def _physical_zero_point(plane: Plane, unit: u.UnitBase, pixel_scale: float) -> float:
    """The AB magnitude of a pixel that holds one unit of flux density or surface brightness."""
    flux = 1 * unit if unit.is_equivalent(_DENSITIES) else unit * (pixel_scale * u.arcsec) ** 2
    pivot = plane.numbers("PHOTPLAM").get("PHOTPLAM")
    if pivot is None and not flux.unit.is_equivalent(u.Jy):
        raise InputError(f"{plane.source}: a flux per wavelength needs PHOTPLAM in the header")
    return float(flux.to_value(u.ABmag, u.spectral_density((pivot or 1) * u.AA)))


def _header_zero_points(
    plane: Plane, unit: u.UnitBase, entry: Entry, pixel_scale: float
) -> dict[str, float]:
    """Each AB zero point of the header. For an image in counts, that of 1 count/s."""
    stated = {
        key: value for key, value in plane.numbers(*ZERO_POINT_CARDS).items() if 5 < value < 50
    }
    stated |= {key: 2.5 * math.log10(flux) for key, flux in plane.numbers("FLUXMAG0").items()}
    if not _is_counted(unit):
        return {"BUNIT": _physical_zero_point(plane, unit, pixel_scale)} | stated
    if stated and not _is_rate(unit):
        # These cards describe the pixels as stored, unless that makes the telescope absurd.
        shift = 2.5 * math.log10(_time_of_counts(plane, entry))
        for key, value in stated.items():
            is_per_second = abs(value - (entry.zero_point or 0)) < _ZERO_POINT_TOLERANCE
            if not is_per_second and value - shift > _LOWEST_ZERO_POINT:
                stated[key] = value - shift
    photometry = plane.numbers("PHOTFLAM", "PHOTPLAM")
    if len(photometry) == 2:
        per_count = u.Unit(photometry["PHOTFLAM"] * _DENSITIES[1])
        stated["PHOTFLAM"] = _physical_zero_point(plane, per_count, 1)
    elif photometry := plane.numbers("PHOTFNU"):
        stated["PHOTFNU"] = _physical_zero_point(plane, u.Unit(photometry["PHOTFNU"] * u.Jy), 1)
    return stated


def _time_of_counts(plane: Plane, entry: Entry) -> float:
    """The exposure time, which a zero point of the stored counts makes needless."""
    return exposure_time(plane, entry.exposure_time) or 1.0


def unread_zero_point(flux: Flux) -> str:
    """A remark if the default zero point was taken beside a card that may hold the true one."""
    if not flux.description.endswith("(default)"):
        return ""
    for key in filter(_LIKE_ZERO_POINT.search, flux.plane.header):
        value = flux.plane.card(key)
        if isinstance(value, float) and 15 < value < 40:
            return f"the default is used, and not {key} = {value:g}; if that is it, give zero_point"
    return ""


def _agreed_zero_point(
    plane: Plane, given: float | None, header: dict[str, float]
) -> tuple[str, float]:
    """Where the zero point comes from, and its value: the one `given`, or else the header's."""
    if given is None:
        origin, zero_point = next(iter(header.items()), ("default", ZERO_POINT))
    else:
        origin, zero_point = "zero_point", given
    differing = [key for key in header if abs(header[key] - zero_point) > _ZERO_POINT_TOLERANCE]
    is_settled = given is not None and len(differing) < len(header)
    if differing and not is_settled:
        raise InputError(
            f"{plane.source}: {origin} gives a zero point of {zero_point:.3f} but the header's "
            f"{differing[0]} gives {header[differing[0]]:.3f}; correct or remove the wrong one"
        )
    if not -50 < zero_point < 100:
        raise InputError(f"{plane.source}: {origin} gives an absurd zero point, {zero_point:.4g}")
    return origin, zero_point


def read_flux(plane: Plane, entry: Entry, pixel_scale: float) -> Flux:
    """The image's unit. All zero points that the header and the catalogue give must agree.

    Where only the header's contradict each other, the catalogue's settles the matter.
    """
    stated, power = stated_unit(plane)
    if power != 1:
        raise InputError(f"{plane.source}: BUNIT = {plane.card('BUNIT')!r} is not that of an image")
    unit = u.electron / u.s if stated is None else stated
    header = _header_zero_points(plane, unit, entry, pixel_scale)
    if entry.zero_point is None and not header and u.adu in unit.bases:
        raise InputError(
            f"{plane.source}: BUNIT = {plane.card('BUNIT')!r} has no zero point; give zero_point, "
            "the AB magnitude of 1 ADU/s"
        )
    origin, zero_point = _agreed_zero_point(plane, entry.zero_point, header)
    factor = _factor(zero_point)
    if _is_counted(unit) and not _is_rate(unit):
        calibrated = header.keys() - {"PHOTFLAM", "PHOTFNU"}
        factor /= _time_of_counts(plane, entry) if calibrated else _seconds(plane, entry)
    if _is_counted(unit) and not header:
        factor *= unit.scale
    name = "no BUNIT, taken as e-/s" if stated is None else str(plane.card("BUNIT")).strip()
    description = f"{name}; zero point {zero_point:.3f} ({origin})"
    return Flux(plane, entry, factor, unit, description, pixel_scale)
