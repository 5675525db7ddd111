"""Which pixels of an image are bad: those of its mask, saturated ones, and padding."""

import math

import numpy as np
from scipy import ndimage

from lensh0.inputs.images.fitsfiles import Plane, Window

# Rubin's and HSC's masks name their bits. The others, such as DETECTED, do no harm.
BAD_PLANES = (
    *("BAD", "SAT", "INTRP", "CR", "EDGE", "SUSPECT", "NO_DATA", "UNMASKEDNAN"),
    *("SATURATED", "INTERPOLATED", "COSMIC_RAY", "DETECTION_EDGE", "UNMASKED_NAN"),
)
_ONE_BAD_BIT = ("JWST", "EUCLID")  # bit 0 of their flags sums up the others
_HST_WARM_PIXEL = 64
_WFC3_IR_KEPT = 16 | 512  # stable hot pixels and blobs, which drizzlepac keeps
_FLAT_TOP = 3  # pixels at exactly the image's maximum that show it to be clipped
_SHORTEST_RUN = 4  # of equal pixels that count as padding


def _named_bits(plane: Plane) -> dict[str, int]:
    """The value of each bit that the header names: in MP_ cards, or in pairs of MSKN and MSKM."""
    named = {}
    for key in plane.header:
        if key.startswith("MP_"):
            bit = plane.card(key)
            named[key[3:]] = 1 << int(bit) if bit in range(63) else 0
        elif key.startswith("MSKN"):
            value = plane.card(f"MSKM{key[4:]}")
            is_valid = isinstance(value, int) and 0 < value < 2**63
            named[str(plane.card(key))] = value if is_valid else 0
    return named


def _bad_bits(plane: Plane) -> tuple[int, str]:
    """The bits that the mask's header makes bad, and their description."""
    if named := _named_bits(plane):
        bad = {name: value for name, value in named.items() if name in BAD_PLANES and value}
        return sum(set(bad.values())), ", ".join(bad) or "no bad plane"
    telescope = str(plane.card("TELESCOP")).upper()
    # An extension MASK is the user's own. Euclid's flags also come as a file with no name for them.
    if plane.hdus[plane.index].name.upper() != "MASK":
        if telescope in _ONE_BAD_BIT and (plane.role == "mask" or telescope == "EUCLID"):
            return 1, "bit 0"
        if telescope == "HST" and plane.role == "mask":
            if (plane.card("INSTRUME"), plane.card("DETECTOR")) == ("WFC3", "IR"):
                return ~(_HST_WARM_PIXEL | _WFC3_IR_KEPT), "any flag but 16, 64 and 512"
            return ~_HST_WARM_PIXEL, "any flag but warm pixels"
    return -1, "not zero"


def masked(plane: Plane, window: Window, bits: int | None) -> tuple[np.ndarray, str]:
    """The bad pixels, (ny, nx), and the rule that gave them. `bits` overrules the header."""
    values = plane.read(window)
    if bits is None:
        bits, rule = _bad_bits(plane)
    else:
        rule = f"mask_bits {bits}"
    whole = np.isfinite(values) & (values == np.rint(values))
    flags = np.where(whole, values, 0).clip(-(2.0**62), 2.0**62).astype(np.int64)
    return ~whole | (flags & bits != 0), f"{plane.label} ({rule})"


def saturated(plane: Plane, image: np.ndarray) -> np.ndarray:
    """The pixels, (ny, nx), at the header's saturation level or on a flat top of the image."""
    finite = image[np.isfinite(image)]
    level = min(plane.numbers("SATURATE", "SATLEVEL").values(), default=np.inf)
    if finite.size and _FLAT_TOP <= np.count_nonzero(finite == finite.max()) < 0.1 * finite.size:
        level = min(level, finite.max())
    return image >= level


def _runs(image: np.ndarray, length: int) -> np.ndarray:
    """The pixels, (ny, nx), in a row or a column of at least `length` equal ones."""
    found = np.zeros(image.shape, bool)
    for pixels, marks in ((image, found), (image.T, found.T)):
        equals_next = np.diff(pixels, axis=0) == 0
        links = ndimage.binary_opening(equals_next, np.ones((length - 1, 1), bool))
        marks[1:] |= links
        marks[:-1] |= links
    return found


def _chance_of_equals(image: np.ndarray, flat: np.ndarray) -> float:
    """Twice the share of equal neighbours beside the `flat` pixels: some values are commoner."""
    equals_next = np.diff(image, axis=1) == 0
    others = equals_next[(np.isfinite(image) & ~flat)[:, 1:]]
    return min(2 * others.sum() / max(others.size, 1), 0.9)


def padding(image: np.ndarray) -> np.ndarray:
    """The pixels, (ny, nx), of stretches of one value, such as the zeros beyond an exposure's edge.

    Noise makes neighbours differ, so a row or column of equal ones is no data. In an image of whole
    counts it must be too long for chance.
    """
    nothing = np.zeros(image.shape, bool)
    if np.diff(image, axis=0).all() and np.diff(image, axis=1).all():
        return nothing
    flat = _runs(image, _SHORTEST_RUN)
    rest = np.isfinite(image) & ~flat
    if not flat.any() or rest.mean() < 0.05:  # an image with no noise
        return nothing
    chance = _chance_of_equals(image, flat)
    if flat.mean() > 0.9:
        chance = max(chance, 0.1)
    if chance > 0.05:
        for _ in range(6):  # the chance runs that are taken for padding make the chance too low
            flat = _runs(image, 1 + math.ceil(math.log(1e-3 / image.size) / math.log(chance)))
            chance = max(chance, _chance_of_equals(image, flat))
        return flat
    if chance > 0.002:
        flat = _runs(image, 2 * _SHORTEST_RUN)
    for value in np.unique(image[flat])[:10]:  # the tips of a slanted edge are shorter
        flat |= ndimage.binary_propagation(flat & (image == value), np.ones((3, 3)), image == value)
    return flat
