"""The units that a table or a FITS header states."""

import re
import warnings

_NO_UNIT = re.compile(r"-*|none|unitless|dimensionless|[hd]+:m+:s[s.]*", re.IGNORECASE)
_AB_MAGNITUDES = re.compile(r"ab|ab[\W_]*mag|mag[\W_]*ab\)?", re.IGNORECASE)
_SPELLINGS = {
    r"days?": "d",
    r"hours?|hrs?": "h",
    r"years?|yrs": "yr",
    r"sec(ond)?s?": "s",
    r"degrees?": "deg",
    r"arcsec(ond)?s?": "arcsec",
    r"kpc": "kpc",
    r"mpc": "Mpc",
    r"gpc": "Gpc",
}


def unit_factor(stated: str, wanted: str) -> float | None:
    """The factor from a `stated` unit to the `wanted` one; None if there is none."""
    text = stated.strip()[:100]
    if text[:1] + text[-1:] in ("[]", "()"):
        text = text[1:-1]
    if text in ('"', "″", "''"):
        text = "arcsec"
    text = re.sub(r"\s*/\s*pix(el)?$", "", text, flags=re.IGNORECASE)
    if _NO_UNIT.fullmatch(text.strip('"')):
        return 1.0
    if wanted == "mag" and _AB_MAGNITUDES.fullmatch(text):
        return 1.0
    for spelling, symbol in _SPELLINGS.items():
        text = re.sub(rf"\b({spelling})(?![a-z])", symbol, text, flags=re.IGNORECASE)
    if text == "h" and wanted == "deg":
        text = "hourangle"

    from astropy.units import Unit  # slow to import, and most tables state no unit

    try:
        with warnings.catch_warnings(action="ignore"):
            return float(Unit(text[:40]).to(wanted))
    except (ValueError, TypeError, ArithmeticError):
        return None
