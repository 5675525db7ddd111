"""Matching a table's header to the columns that a reader knows, and converting their units."""

import difflib
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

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
# The two sides of an uneven error X_err are the columns X_err_minus and X_err_plus, however spelt.
_SIDES = {
    "minus": ("minus", "m", "lo", "low", "lower", "down", "neg"),
    "plus": ("plus", "p", "hi", "high", "upper", "up", "pos"),
}


def column_key(label: str) -> str:
    """A label without its letter case and punctuation, and with Greek letters spelt out."""
    return re.sub(r"[\W_]", "", label.casefold().translate(_GREEK))


def unit_factor(stated: str, wanted: str) -> float | None:
    """The factor from a column's `stated` unit to the `wanted` one; None if there is none."""
    text = stated.strip()[:100]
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


def _side(label: str) -> str:
    """Which of two errors with one key a label names: the journals' e_X or E_X, or a signed one."""
    label = label.lstrip("# ")
    if "+" in label or label.startswith("E_"):
        return "plus"
    return "minus" if re.search("[-−]|^e_", label) else ""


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
        aliases: further keys that are read, each with its column.
        refused: patterns of the keys of columns that would change the table's meaning, each with
            what to do in their place.
        bare: whether a file of one column of numbers, with no header, holds the first `required`.
    """

    required: Sequence[str]
    optional: Sequence[str] = ()
    exact: Sequence[str] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    mistaken: Mapping[str, str] = field(default_factory=dict)
    unrelated: Collection[str] = ()
    hints: Mapping[str, str] = field(default_factory=dict)
    aliases: Mapping[str, str] = field(default_factory=dict)
    refused: Mapping[str, str] = field(default_factory=dict)
    bare: bool = False

    def __post_init__(self) -> None:
        errors = [name for name in self._names if "_err" in name and name in self.units]
        sides = {f"{name}_{side}": self.units[name] for name in errors for side in _SIDES}
        object.__setattr__(self, "units", {**self.units, **sides})

    @property
    def _names(self) -> tuple[str, ...]:
        return (*self.required, *self.optional, *self.exact)

    @cached_property
    def _keys(self) -> dict[str, str]:
        keys = dict(self.aliases)
        for name in (name for name in self._names if "_err" in name):
            a, b = map(column_key, name.split("_err", 1))
            keys[f"e{a}{b}"] = name
            for side, word in ((side, word) for side, words in _SIDES.items() for word in words):
                ends = (f"err{b}{word}", f"err{word}{b}", f"{b}err{word}", f"{b}{word}err")
                forms = (*(a + end for end in ends), f"e{a}{b}{word}")
                keys |= dict.fromkeys(forms, f"{name}_{side}")
        return keys | {column_key(name): name for name in self._names}

    def by_key(self) -> dict[str, str]:
        """The known columns by key. The journals' e_X stands for the error of X."""
        return self._keys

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
            elif (first := found.setdefault(name, index)) != index:
                sides = {f"{name}_{_side(header[i])}": i for i in (first, index)}
                if len(sides.keys() & self.units.keys() - found.keys()) < 2:
                    hint = f"; name uneven errors {name}_minus and {name}_plus" * ("_err" in name)
                    raise InputError(f"{where}: the column {name} appears twice{hint}")
                found = {other: i for other, i in found.items() if other != name} | sides
        absent = {
            column_key(name): name
            for name in self._names
            if name not in found and f"{name}_minus" not in found
        }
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
        for label in unknown:
            for pattern, advice in self.refused.items():
                if re.fullmatch(pattern, self.split(label[:100])[0]):
                    raise InputError(
                        f"{where}: the column {label!r} would change the result, and is not read: "
                        f"{advice}. To have it ignored, rename it to something unlike it"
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
