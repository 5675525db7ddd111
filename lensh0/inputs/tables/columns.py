"""Matching a table's header to the columns that its kind of table has.

Every table has one rule for a label that is not known. If it seems a misspelling of a column that
the table lacks, or if honouring it would change the result, the table is refused. Any other is
listed as unused.
"""

import difflib
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from helpers.files import InputError
from lensh0.inputs.tables.units import unit_factor

_GREEK = str.maketrans({"κ": "kappa", "θ": "theta", "δ": "d", "∆": "d", "σ": "sigma"})
_LABEL_WITH_UNIT = re.compile(r"(.+?)\s*(?:\[(.*)\]|\((.*)\))\s*")
_LONGEST_LABEL = 100  # characters that are held against a pattern
_SIMILARITY = 0.76  # difflib's ratio, from which one key is a misspelling of another
# The two sides of an uneven error X_err are the columns X_err_minus and X_err_plus, however spelt.
_SIDES = {
    "minus": ("minus", "m", "lo", "low", "lower", "down", "neg"),
    "plus": ("plus", "p", "hi", "high", "upper", "up", "pos"),
}


def column_key(label: str) -> str:
    """A label without its letter case and punctuation, and with Greek letters spelt out."""
    return re.sub(r"[\W_]", "", label.casefold().translate(_GREEK))


def split_unit(label: str) -> tuple[str, str]:
    """The name and the unit in a label such as "dt_B [h]". The unit is "" if there is none."""
    match = _LABEL_WITH_UNIT.fullmatch(label[:_LONGEST_LABEL])
    if match is None:
        return label[:_LONGEST_LABEL], ""
    return match[1], match[2] or match[3] or ""


def _side(label: str) -> str:
    """Which of two errors with one key a label names: the journals' e_X or E_X, or a signed one."""
    if "+" in label or label.startswith("E_"):
        return "plus"
    return "minus" if re.search("[-−]|^e_", label) else ""


def _error_keys(name: str) -> dict[str, str]:
    """The further keys of an error such as dt_err_B and of its two sides, each with its column."""
    quantity, image = map(column_key, name.split("_err", 1))
    keys = {f"e{quantity}{image}": name}
    for side, words in _SIDES.items():
        for word in words:
            spellings = (
                f"{quantity}err{image}{word}",
                f"{quantity}err{word}{image}",
                f"{quantity}{image}err{word}",
                f"{quantity}{image}{word}err",
                f"e{quantity}{image}{word}",
            )
            keys |= dict.fromkeys(spellings, f"{name}_{side}")
    return keys


class Header(NamedTuple):
    """What the labels of one table stand for."""

    indices: dict[str, int]  # of each known column
    units: dict[str, str]  # that its label states, or ""
    unused: tuple[str, ...]  # the other labels


@dataclass(frozen=True)
class Columns:
    """What a kind of table holds. A "key" is a label after `column_key`.

    Attributes:
        required, optional: the columns. An unknown label close to an absent one is refused.
        exact: further optional columns, whose names are too common to look for misspellings of.
        units: the unit of each numeric column: "" for none, or None if any will do. The other
            columns are text.
        aliases: further keys that are read, each with its column.
        mistaken: patterns of the keys that people use for a column, each with that column,
            which may refer to the pattern's groups. The first that matches counts.
        unrelated: keys that merely resemble a column.
        hints: what to add to a refusal, by the start of the column's name.
        refused: patterns of the keys of columns that would change the table's meaning, each with
            what to do in their place. That may quote the column as {label}.
        uneven_errors: whether a column X_err may come as e_X, or as X_err_minus and X_err_plus.
        headerless: for a file of samples, the labels to assume if it has no header.
    """

    required: Sequence[str] = ()
    optional: Sequence[str] = ()
    exact: Sequence[str] = ()
    units: Mapping[str, str | None] = field(default_factory=dict)
    aliases: Mapping[str, str] = field(default_factory=dict)
    mistaken: Mapping[str, str] = field(default_factory=dict)
    unrelated: Collection[str] = ()
    hints: Mapping[str, str] = field(default_factory=dict)
    refused: Mapping[str, str] = field(default_factory=dict)
    uneven_errors: bool = False
    headerless: Sequence[str] = ()

    @property
    def are_samples(self) -> bool:
        """Whether the rows are samples of a distribution."""
        return bool(self.headerless)

    @property
    def _names(self) -> tuple[str, ...]:
        return (*self.required, *self.optional, *self.exact)

    @property
    def _errors(self) -> list[str]:
        return [name for name in self._names if self.uneven_errors and "_err" in name]

    @cached_property
    def numeric(self) -> dict[str, str | None]:
        """`units`, with those of the two sides of each error."""
        sides = {f"{name}_{side}": self.units[name] for name in self._errors for side in _SIDES}
        return {**self.units, **sides}

    @cached_property
    def by_key(self) -> dict[str, str]:
        """The known columns, by every key that is read as one."""
        keys = dict(self.aliases)
        for name in self._errors:
            keys |= _error_keys(name)
        return keys | {column_key(name): name for name in self._names}

    def match(self, labels: Sequence[str], where: str) -> Header:
        """Find the known columns. Refuses missing, repeated, misspelt and misleading ones."""
        indices = self._indices(labels, where)
        unknown = [label for i, label in enumerate(labels) if i not in indices.values()]
        self._check_spelling(unknown, indices, where)
        self._check_meaning(unknown, where)
        units = {name: self._key_and_unit(labels[i])[1] for name, i in indices.items()}
        unused = [label for label in unknown if column_key(label) not in ("", "formatversion")]
        return Header(indices, units, tuple(unused))

    def factors(self, where: str, *stated_units: Mapping[str, str]) -> dict[str, float]:
        """What converts each numeric column, from the units that labels or other places state."""
        factors: dict[str, float] = {}
        for units in stated_units:
            for name, stated in units.items():
                wanted = self.numeric.get(name)
                if wanted is None or not stated.strip("-"):
                    continue
                factor = unit_factor(stated, wanted)
                problem = f"{where}: the column {name}"
                if factor is None:
                    raise InputError(
                        f"{problem} is in {stated}, not in {wanted or 'plain numbers'}"
                    )
                if factors.setdefault(name, factor) != factor:
                    raise InputError(f"{problem} has {stated} and another unit as well")
        return factors

    def _key_and_unit(self, label: str) -> tuple[str, str]:
        if column_key(label) in self.by_key:  # the brackets of "dt(B)" hold no unit
            return column_key(label), ""
        name, unit = split_unit(label)
        return column_key(name), unit

    def _indices(self, labels: Sequence[str], where: str) -> dict[str, int]:
        indices: dict[str, int] = {}
        for index, label in enumerate(labels):
            name = self.by_key.get(self._key_and_unit(label)[0])
            if name is None:
                continue
            if name not in indices:
                indices[name] = index
                continue
            # Labels such as e_X and E_X have one key, and are the two sides of an error.
            sides = {f"{name}_{_side(labels[i])}": i for i in (indices.pop(name), index)}
            new_sides = [side for side in sides if side in self.numeric and side not in indices]
            if len(new_sides) < 2:
                message = f"{where}: the column {name} appears twice"
                if name in self._errors:
                    message += f"; name uneven errors {name}_minus and {name}_plus"
                raise InputError(message)
            indices |= sides
        return indices

    def _check_spelling(self, unknown: list[str], found: Collection[str], where: str) -> None:
        absent = {
            column_key(name): name
            for name in self._names
            if name not in found and f"{name}_minus" not in found
        }
        misspelt: dict[str, str] = {}
        for label in unknown:
            if name := self._resembles(label, absent):
                misspelt.setdefault(name, label)
        missing = [
            f"{name} (is it {misspelt[name]!r}?)" if name in misspelt else name
            for name in self.required
            if name not in found
        ]
        if missing:
            raise InputError(f"{where}: missing required column {', '.join(missing)}")
        if misspelt:
            name, label = next(iter(misspelt.items()))
            hints = [f". {hint}" for start, hint in self.hints.items() if name.startswith(start)]
            raise InputError(
                f"{where}: unknown column {label!r} resembles {name}; rename it to {name}, "
                f"or to something unlike it to have it ignored{''.join(hints)}"
            )

    def _check_meaning(self, unknown: list[str], where: str) -> None:
        for label in unknown:
            key, _ = self._key_and_unit(label)
            for pattern, advice in self.refused.items():
                if re.fullmatch(pattern, key):
                    raise InputError(
                        f"{where}: the column {label!r} would change the result, and is not read: "
                        f"{advice.format(label=repr(label))}. To have it ignored, rename it to "
                        "something unlike it"
                    )

    def _resembles(self, label: str, absent: Mapping[str, str]) -> str | None:
        """The column that a label may be meant for, among those that are `absent`, by key."""
        key, _ = self._key_and_unit(label)
        stem = re.sub(r"(filename|file|path|map|fits)$", "", key)
        if not stem or stem in self.unrelated:
            return None
        for pattern, column in self.mistaken.items():
            match = re.fullmatch(pattern, key) or re.fullmatch(pattern, stem)
            if match:
                return absent.get(column_key(match.expand(column)))
        candidates = [other for other, name in absent.items() if name not in self.exact]
        close = [other for other in candidates if sorted(other) == sorted(stem)]
        close += difflib.get_close_matches(stem, candidates, n=1, cutoff=_SIMILARITY)
        return absent[close[0]] if close else None
