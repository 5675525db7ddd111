"""Matching a table's header to the columns that a reader knows, and converting their units."""

import difflib
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from astropy import units as u

from helpers.files import InputError

_GREEK = str.maketrans({"κ": "kappa", "θ": "theta", "δ": "d", "∆": "d", "σ": "sigma"})
_LABEL_WITH_UNIT = re.compile(r"(.+?)\s*(?:\[(.*)\]|\((.*)\))\s*")
_NO_UNIT = re.compile(r"-*|none|unitless|dimensionless|[hd]+:m+:s[s.]*", re.IGNORECASE)
_SPELLINGS = {
    r"days?": "d",
    r"hours?|hrs?": "h",
    r"years?|yrs": "yr",
    r"sec(ond)?s?": "s",
    r"degrees?": "deg",
    r"arcsec(ond)?s?": "arcsec",
}


def column_key(label: str) -> str:
    """A label without its letter case and punctuation, and with Greek letters spelt out."""
    return re.sub(r"[\W_]", "", label.casefold().translate(_GREEK))


def unit_factor(stated: str, wanted: str) -> float | None:
    """The factor from a column's `stated` unit to the `wanted` one; None if there is none."""
    text = stated.strip()
    text = text[1:-1] if text[:1] + text[-1:] in ("[]", "()") else text
    text = "arcsec" if text in ('"', "″", "''") else text
    text = re.sub(r"\s*/\s*pix(el)?$", "", text, flags=re.IGNORECASE)
    if _NO_UNIT.fullmatch(text.strip('"')) or (
        wanted == "mag" and column_key(text) in ("ab", "abmag", "magab")
    ):
        return 1.0
    for spelling, symbol in _SPELLINGS.items():
        text = re.sub(rf"\b({spelling})(?![a-z])", symbol, text, flags=re.IGNORECASE)
    try:
        with warnings.catch_warnings(action="ignore"):
            unit = u.Unit("hourangle" if (text, wanted) == ("h", "deg") else text[:40])
            return float(unit.to(wanted))
    except (ValueError, TypeError, ArithmeticError):
        return None


@dataclass(frozen=True)
class Columns:
    """What a kind of table holds. A "key" is a label after `column_key`.

    Attributes:
        required, optional: the columns. An unknown label close to an absent one is refused.
        exact: further optional columns, whose names are too common to look for misspellings of.
        units: the unit of each numeric column, "" for none. The other columns are text.
        mistaken: patterns of the keys that people use for a column, each with that column,
            which may refer to the pattern's groups. The first that matches counts.
        unrelated: keys that merely resemble a column.
        hints: what to add to a refusal, by the start of the column's name.
    """

    required: Sequence[str]
    optional: Sequence[str] = ()
    exact: Sequence[str] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    mistaken: Mapping[str, str] = field(default_factory=dict)
    unrelated: Collection[str] = ()
    hints: Mapping[str, str] = field(default_factory=dict)

    def by_key(self) -> dict[str, str]:
        """The known columns by key. The journals' e_X stands for the error of X."""
        names = (*self.required, *self.optional, *self.exact)
        errors = {"e" + column_key(n.replace("_err", "")): n for n in names if "_err" in n}
        return errors | {column_key(name): name for name in names}

    def split(self, label: str) -> tuple[str, str]:
        """The key and the unit of a label such as "dt_B [h]". The unit is "" if there is none."""
        match = _LABEL_WITH_UNIT.fullmatch(label[:100])
        if match is None or column_key(label) in self.by_key():
            return column_key(label), ""
        return column_key(match[1]), match[2] or match[3] or ""

    def match(self, header: Sequence[str], where: str) -> dict[str, int]:
        """The index of each known column. Refuses missing, repeated and misspelt ones."""
        known = self.by_key()
        found: dict[str, int] = {}
        unknown = []
        for index, label in enumerate(header):
            name = known.get(self.split(label)[0])
            if name is None:
                unknown.append(label)
            elif found.setdefault(name, index) != index:
                raise InputError(f"{where}: the column {name} appears twice")
        absent = {column_key(name): name for name in known.values() if name not in found}
        guesses = {
            name: label for label in unknown[::-1] if (name := self._resembles(label, absent))
        }
        if missing := [name for name in self.required if name not in found]:
            listed = (f"{n} (is it {guesses[n]!r}?)" if n in guesses else n for n in missing)
            raise InputError(f"{where}: missing required column {', '.join(listed)}")
        for name, label in reversed(guesses.items()):
            hint = "".join(f". {text}" for key, text in self.hints.items() if name.startswith(key))
            raise InputError(
                f"{where}: unknown column {label!r} resembles {name}; rename it to {name}, "
                f"or to something unlike it to have it ignored{hint}"
            )
        return found

    def _resembles(self, label: str, absent: Mapping[str, str]) -> str | None:
        whole = self.split(label[:100])[0]
        key = re.sub(r"(filename|file|path|map|fits)$", "", whole)
        if not key or key in self.unrelated:
            return None
        for pattern, column in self.mistaken.items():
            if match := re.fullmatch(pattern, whole) or re.fullmatch(pattern, key):
                return absent.get(column_key(match.expand(column)))
        keys = [other for other, name in absent.items() if name not in self.exact]
        close = [other for other in keys if sorted(other) == sorted(key)]
        close += difflib.get_close_matches(key, keys, n=1, cutoff=0.76)
        return absent[close[0]] if close else None
