"""Looking over a whole catalogue: each lens's problems, and lenses that appear twice."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from helpers.files import InputError
from helpers.simulation.prior import LABELS
from lensh0.inputs.entry import Entry, file_digest
from lensh0.inputs.images.cutouts import crop
from lensh0.inputs.images.quasars import quasar_doubts
from lensh0.inputs.observation import Observation, load

_SAME_LENS = 1.0  # arcsec between two rows' mean positions in one image
_MOST_WARNINGS = 5


@dataclass(frozen=True)
class LensInspection:
    """What was read and assumed of a lens, by topic, and what would fail or flag it."""

    name: str
    assumed: dict[str, str]
    problems: list[str]


@dataclass(frozen=True)
class Inspection:
    """What `check` returns. A band's problems are listed with its lens."""

    lenses: list[LensInspection]
    warnings: list[str]
    unused_columns: tuple[str, ...]


def inspect_lenses(
    entries: Sequence[Entry], read_model: Callable[[Observation], object]
) -> Inspection:
    """Read every lens's files, one lens at a time. `read_model` raises for a bad model file."""
    repeats, warnings = repeated_lenses(entries)
    lenses = []
    for index, entry in enumerate(entries):
        if entry.band_of:
            continue
        assumed, problems = _inspect(entry, read_model)
        if index in repeats:
            problems.append(repeats[index].doubt)
        problems.append(entry.kinematics_error)
        lenses.append(LensInspection(entry.name, assumed, list(filter(None, problems))))
    return Inspection(lenses, warnings, entries[0].unused)


def _inspect(
    entry: Entry, read_model: Callable[[Observation], object]
) -> tuple[dict[str, str], list[str]]:
    """What is assumed of one lens, and the problems with its files."""
    try:
        lens = load(entry)
        read_model(lens)
        problems = [*lens.doubts, *map(_dark_quasars, (lens, *lens.bands)), *quasar_doubts(lens)]
    except InputError as error:
        return {}, [str(error)]
    if not lens.has_delays and not lens.light_curves:
        return lens.assumed | {"delays": "none, so the lens gets a model and no H0"}, problems
    return lens.assumed, problems


def _dark_quasars(lens: Observation) -> str:
    """Which quasars' positions have no light above the image's median, in words; or ""."""
    level = np.median(lens.image[np.isfinite(lens.noise)])
    dark = []
    for label, position in zip(LABELS, lens.positions, strict=False):
        near = crop(lens, max(0.3, 3 * lens.pixel_scale), position)
        if np.isfinite(near.noise).all() and ((near.image - level) / near.noise).max() < 4:
            dark.append(label)
    if not dark:
        return ""
    return (
        f"there is no light above the noise at {' and '.join(dark)} in the image of "
        f"{lens.name!r}; check the positions"
    )


class Repeat(NamedTuple):
    """A row that shares its image, its delays or both with the earlier one of this `name`."""

    name: str
    shared: str
    is_copy: bool

    @property
    def doubt(self) -> str:
        """The reason to flag a mere copy; else ""."""
        cause = f"it has {self.shared} as {self.name!r}, so one lens would count twice"
        return cause if self.is_copy else ""


def repeated_lenses(entries: Sequence[Entry]) -> tuple[dict[int, Repeat], list[str]]:
    """The rows that show the lens of an earlier row, by their index; and warnings of them."""
    rows_by_image: dict[Hashable, list[Entry]] = defaultdict(list)
    first_by_delays: dict[Hashable, Entry] = {}
    repeats = {}
    for index, entry in enumerate(entries):
        if entry.error or entry.band_of:
            continue
        digest = file_digest(entry.image.path)
        if digest == "unreadable":
            continue
        earlier = rows_by_image[digest, entry.image.extension]
        same_image = [other for other in earlier if _same_place(entry, other)]
        earlier.append(entry)
        delays = _delay_key(entry)
        copies = [other for other in same_image if delays and _delay_key(other) == delays]
        if copies:
            repeats[index] = Repeat(copies[0].name, "the same image and the same delays", True)
        elif same_image:
            repeats[index] = Repeat(same_image[0].name, "the same image", False)
        elif delays in first_by_delays:
            repeats[index] = Repeat(first_by_delays[delays].name, "the same delays", False)
        if delays:
            first_by_delays.setdefault(delays, entry)
    warnings = [
        f"{first.name!r} and {entries[i].name!r} have {first.shared}, so only one enters H0, lest "
        "a lens count twice; delete one row, or make it a band_of the other"
        for i, first in repeats.items()
    ]
    if len(warnings) > _MOST_WARNINGS:
        warnings[_MOST_WARNINGS:] = [
            f"{len(warnings) - _MOST_WARNINGS} more rows repeat an earlier one"
        ]
    return repeats, warnings


def _delay_key(entry: Entry) -> Hashable:
    """The delays whatever the labels, or None. One delay may well recur, so redshifts join it."""
    if entry.light_curves:
        digest = file_digest(entry.light_curves)
        return None if digest == "unreadable" else (digest, frozenset(entry.curve_labels))
    times = sorted([0.0, *(delay for delay in entry.delays if math.isfinite(delay))])
    gaps = tuple(round(time - times[0], 6) for time in times[1:])
    if len(gaps) == 1:
        return gaps, entry.z_lens, entry.z_source
    return gaps or None


def _same_place(a: Entry, b: Entry) -> bool:
    """Whether two rows of one image show one lens, and not two lenses of a mosaic."""
    if a.centre and b.centre and math.dist(a.centre, b.centre) * 3600 > 5 * _SAME_LENS:
        return False
    if not (a.positions and b.positions) or a.on_sky != b.on_sky:
        return _delay_key(a) == _delay_key(b)
    separation = math.dist(_mean_position(a), _mean_position(b))
    if a.on_sky:
        separation *= 3600
    return separation < _SAME_LENS


def _mean_position(entry: Entry) -> list[float]:
    return [sum(axis) / len(axis) for axis in zip(*entry.positions, strict=True)]
