"""Which pixels of an image are bad: those of its mask, and saturated ones."""

import numpy as np

from lensh0.inputs.fitsfiles import Plane, Window

# Rubin's and HSC's masks name their bits in MP_ cards. The others, such as DETECTED, do no harm.
BAD_PLANES = ("BAD", "SAT", "INTRP", "CR", "EDGE", "SUSPECT", "NO_DATA", "UNMASKEDNAN")
_ONE_BAD_BIT = ("JWST", "EUCLID")  # bit 0 of their flags sums up the others
_HST_WARM_PIXEL = 64
_FLAT_TOP = 3  # pixels at exactly the image's maximum that show it to be clipped


def _bad_bits(plane: Plane) -> tuple[int, str]:
    """The bits that the mask's header makes bad, and their description."""
    named = {key[3:]: plane.card(key) for key in plane.header if key.startswith("MP_")}
    if named:
        bad = {k: bit for k, bit in named.items() if k in BAD_PLANES and bit in range(63)}
        return sum({1 << int(bit) for bit in bad.values()}), ", ".join(bad) or "no bad plane"
    telescope = str(plane.card("TELESCOP")).upper()
    if plane.role == "mask" and plane.hdus[plane.index].name.upper() != "MASK":
        if telescope in _ONE_BAD_BIT:
            return 1, "bit 0"
        if telescope == "HST":
            return ~_HST_WARM_PIXEL, "any flag but warm pixels"
    return -1, "not zero"


def masked(plane: Plane, window: Window, bits: int | None) -> tuple[np.ndarray, str]:
    """The bad pixels, (ny, nx), and the rule that gave them. `bits` overrules the header."""
    values = plane.read(window)
    bits, rule = _bad_bits(plane) if bits is None else (bits, f"mask_bits {bits}")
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
