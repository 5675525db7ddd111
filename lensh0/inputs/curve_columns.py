"""Which columns of a table of light curves hold the times, the curves and their uncertainties."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from helpers.files import InputError
from lensh0.inputs.tables import meanings
from lensh0.inputs.tables.columns import Columns, column_key, split_unit
from lensh0.inputs.tables.units import unit_factor

# The keys of the column for each role. Where a table has several, the first counts.
_ROLES = {
    "time": (
        *("mhjd", "hmjd", "mjd", "bmjd", "mjdobs", "obsmjd", "midpointmjdtai", "expmidptmjd"),
        *("hjd", "bjd", "jd", "rjd", "time", "t", "dateobs", "obsdate", "datetime", "date"),
        *("epoch", "day", "days"),
    ),
    "image": ("image", "img", "component", "curve", "label"),
    "telescope": ("telescope", "instrument", "observatory", "camera"),
    "filter": ("filter", "band", "passband"),
    "seeing": ("seeing", "fwhm"),
    "lens": ("lens",),
}
_MAGNITUDE_WORDS = ("magnitude", "mag", "m")
_FLUX_WORDS = ("psfflux", "flux", "lc", "f")
_ERROR = "(?:error|err|sigma|sig|uncertainty|unc|e|d)"
_IMAGE_LABEL = re.compile(r"[A-Z]{1,2}\d?|\d")

# The labels that tell the header of such a table from its titles.
USUAL_COLUMNS = Columns(
    optional=("mjd", "mag_A", "magerr_A", "mag_B", "magerr_B"),
    exact=[key for keys in _ROLES.values() for key in keys]
    + [
        quantity + image
        for quantity in ("mag", "magerr", "flux", "fluxerr", "lc", "err")
        for image in ("", "a", "b", "1", "2")
    ],
)


class Curve(NamedTuple):
    """The columns of one image's values and uncertainties. The image is "" in a long table."""

    image: str
    value: str
    error: str


class CurveLayout(NamedTuple):
    """How one table holds its light curves."""

    roles: dict[str, str]  # the column of "time", and any of "image", "filter" and so on
    curves: list[Curve]
    is_flux: bool
    columns: Columns  # with which to read the table


def curve_layout(labels: Sequence[str]) -> CurveLayout:
    """That of a table with these labels. Raises InputError if it has no times or no curves."""
    stated_units = dict(split_unit(label) for label in labels if column_key(label))
    names = list(stated_units)
    roles = _roles(names)
    curves = _curves(names, _MAGNITUDE_WORDS, "image" in roles)
    is_flux = not curves
    if is_flux:
        curves = _curves(names, _FLUX_WORDS, "image" in roles)
    if not curves:
        raise InputError(
            "found no light curves with uncertainties; give the columns mag_A, magerr_A, mag_B, "
            "magerr_B and so on, or image, mag and mag_err, or the same with flux for mag"
        )
    units: dict[str, str | None] = {}
    for curve in curves:
        units[curve.value] = units[curve.error] = None if is_flux else "mag"
    # Brackets may hold a mere remark, as in "time (MJD)".
    time = roles["time"]
    units[time] = "d" if unit_factor(stated_units[time], "d") else None
    columns = Columns(
        optional=[role for role in ("telescope", "filter") if role not in roles],
        exact=[*roles.values(), *units],
        units=units,
        refused=meanings.ANY_TABLE,
    )
    return CurveLayout(roles, curves, is_flux, columns)


def _roles(names: Sequence[str]) -> dict[str, str]:
    by_key = {column_key(name): name for name in names}
    roles = {}
    for role, keys in _ROLES.items():
        present = [by_key[key] for key in keys if key in by_key]
        if present:
            roles[role] = present[0]
    if "time" not in roles:
        raise InputError("found no column of times; name it mjd, jd, time or date")
    return roles


def _curves(names: Sequence[str], words: Sequence[str], has_images: bool) -> list[Curve]:
    """The curves of the quantity that these `words` name. A long table `has_images` in a column."""
    pairs = _value_error_pairs(names, words)
    long = [curve for curve in pairs if not curve.image]
    if long and has_images:
        return long[:1]
    wide = [curve for curve in pairs if curve.image]
    if len({curve.image for curve in wide}) < len(wide):
        raise InputError("two columns hold the same image's curve; keep one")
    return wide


def _image_of(name: str, words: Sequence[str]) -> str | None:
    """The image in a name such as mag_A, A_mag or magA. It is "" for mag, and None for another."""
    any_word = "|".join(words)
    long_word = "|".join(word for word in words if len(word) > 1)
    for form in (
        rf"(?:{any_word})(?:[\W_]+(.+))?",
        rf"(.+?)[\W_]+(?:{long_word})",
        rf"(?:{long_word})((?-i:[A-Z\d]+))",
    ):
        if match := re.fullmatch(form, name, re.IGNORECASE):
            return match[1] or ""
    return None


def _error_of(value: str, image: str, names: Sequence[str], words: Sequence[str]) -> str | None:
    """The column with the uncertainties of an image's column `value`, if there is one."""
    quantity, key = f"(?:{'|'.join(words)})", column_key(image)
    forms = (
        f"{quantity}?{_ERROR}{key}",
        f"{_ERROR}{quantity}{key}",
        f"{quantity}?{key}{_ERROR}",
        f"{key}{quantity}{_ERROR}",
        f"{_ERROR}{key}{quantity}",
    )
    curve_d_or_e = rf"(?i:{quantity}\W?_?)?[DE]"  # mag_D is a curve, and no uncertainty
    errors = [
        name
        for name in names
        if name != value
        and re.fullmatch("|".join(forms), column_key(name))
        and not re.fullmatch(curve_d_or_e, name)
    ]
    return max(errors, key=len, default=None)


def _value_error_pairs(names: Sequence[str], words: Sequence[str]) -> list[Curve]:
    """Raises InputError if one image has uncertainties and another has none."""
    pairs = []
    without_error = []
    for name in names:
        image = _image_of(name, words)
        if image is None:
            continue
        if error := _error_of(name, image, names, words):
            pairs.append(Curve(image, name, error))
        elif _IMAGE_LABEL.fullmatch(image):
            without_error.append(name)
    errors = {curve.error for curve in pairs}
    without_error = [name for name in without_error if name not in errors]
    if pairs and without_error:
        raise InputError(f"the column {without_error[0]} has no column of uncertainties beside it")
    return [curve for curve in pairs if curve.value not in errors]
