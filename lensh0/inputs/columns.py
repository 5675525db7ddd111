"""Matching a table's header to the columns that a reader knows."""

import difflib
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from helpers.files import InputError


def column_key(label: str) -> str:
    """A label without its letter case, spaces, underscores and other punctuation."""
    return re.sub(r"[\W_]", "", label.casefold())


@dataclass(frozen=True)
class Columns:
    """What a kind of table holds.

    `units` maps each numeric column to its unit ("" for none); the rest are text. `mistaken`
    maps the keys of labels that people use for a column to that column, and `unrelated` lists
    keys that merely resemble one.
    """

    required: Sequence[str]
    optional: Sequence[str] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    mistaken: Mapping[str, str] = field(default_factory=dict)
    unrelated: Collection[str] = ()

    def by_key(self) -> dict[str, str]:
        """The known columns, by `column_key`."""
        return {column_key(name): name for name in (*self.required, *self.optional)}

    def match(self, header: Sequence[str], where: str) -> dict[str, int]:
        """The index of each known column. Refuses missing, repeated and misspelt ones."""
        known = self.by_key()
        found: dict[str, int] = {}
        unknown = []
        for index, label in enumerate(header):
            name = known.get(column_key(label))
            if name is None:
                unknown.append(label)
            elif found.setdefault(name, index) != index:
                raise InputError(f"{where}: the column {name} appears twice")
        absent = {key: name for key, name in known.items() if name not in found}
        guesses = {name: label for label in unknown if (name := self._resembles(label, absent))}
        if missing := [name for name in self.required if name not in found]:
            listed = (f"{n} (is it {guesses[n]!r}?)" if n in guesses else n for n in missing)
            raise InputError(f"{where}: missing required column {', '.join(listed)}")
        for name, label in guesses.items():
            raise InputError(
                f"{where}: unknown column {label!r} resembles {name}; rename it to {name}, "
                "or to something unlike it to have it ignored"
            )
        return found

    def _resembles(self, label: str, absent: Mapping[str, str]) -> str | None:
        key = column_key(re.split(r"[\[(]", label[:100])[0])
        key = re.sub(r"(filename|file|path|map|fits)$", "", key)
        if not key or key in self.unrelated:
            return None
        if self.mistaken.get(key) in absent.values():
            return self.mistaken[key]
        close = [other for other in absent if sorted(other) == sorted(key)]
        close += difflib.get_close_matches(key, absent, n=1, cutoff=0.76)
        return absent[close[0]] if close else None
