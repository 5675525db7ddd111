"""Counting a lens once, however many rows of a catalogue show it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from lensh0.analysis.outcome import Outcome
from lensh0.inputs.inspection import Repeat


def counted_once(outcomes: Sequence[Outcome], repeats: Mapping[int, Repeat]) -> list[Outcome]:
    """A copy of a row is flagged. Another band or set of delays keeps its own result.

    Of the trusted rows of one lens, only the first enters the joint H0.
    """
    lenses = list(outcomes)
    origins: dict[str, str] = {}  # the name of a lens's first row, by those of its later rows
    counted: dict[str, str] = {}  # the name of the row that counts, by that of the first row
    for i, lens in enumerate(outcomes):
        origin = lens.name
        first = repeats.get(i)
        if first:
            origin = origins.get(first.name, first.name)
            origins[lens.name] = origin
        if first and first.doubt:
            lenses[i] = lens.doubted(first.doubt)
        elif origin in counted and not lens.reason:
            note = f"it is left out of the joint H0, since {counted[origin]!r} is the same lens"
            lenses[i] = replace(lens, repeats=counted[origin]).noted(note)
        elif lens.used:
            counted[origin] = lens.name
    return lenses
