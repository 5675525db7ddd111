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
_LISTED = 5  # warnings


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
    (repeats, warnings), lenses = repeated_lenses(entries), []
    for i, entry in enumerate(entries):
        if entry.band_of:
            continue
        try:
            read_model(lens := load(entry))
            assumed, problems = lens.assumed, [*lens.doubts, *map(_dark, (lens, *lens.bands))]
            problems += quasar_doubts(lens)
            if not lens.has_delays and not lens.light_curves:
                assumed["delays"] = "none, so the lens gets a model and no H0"
        except InputError as error:
            assumed, problems = {}, [str(error)]
        doubt = repeats[i].doubt if i in repeats else ""
        problems = list(filter(None, [*problems, doubt, entry.kinematics_error]))
        lenses.append(LensInspection(entry.name, assumed, problems))
    return Inspection(lenses, warnings, entries[0].unused)


def _dark(lens: Observation) -> str:
    """Whether some quasars' positions have no light above the image's median."""
    level, dark = np.median(lens.image[np.isfinite(lens.noise)]), []
    for label, position in zip(LABELS, lens.positions, strict=False):
        near = crop(lens, max(0.3, 3 * lens.pixel_scale), position)
        if np.isfinite(near.noise).all() and ((near.image - level) / near.noise).max() < 4:
            dark.append(label)
    where = f"at {' and '.join(dark)} in the image of {lens.name!r}"
    return f"there is no light above the noise {where}; check the positions" * bool(dark)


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
    images: dict[Hashable, list[Entry]] = defaultdict(list)
    delays: dict[Hashable, Entry] = {}
    repeats = {}
    for i, entry in enumerate(entries):
        if entry.error or entry.band_of:
            continue
        source = entry.sources[0][1]
        if (digest := file_digest(source.path)) == "unreadable":
            continue
        earlier = images[digest, source.extension]
        same_image = [other for other in earlier if _same_place(entry, other)]
        earlier.append(entry)
        key = _delay_key(entry)
        same_delays = delays.setdefault(key, entry) if key else entry
        if twin := next((other for other in same_image if key and _delay_key(other) == key), None):
            repeats[i] = Repeat(twin.name, "the same image and the same delays", True)
        elif same_image:
            repeats[i] = Repeat(same_image[0].name, "the same image", False)
        elif same_delays is not entry:
            repeats[i] = Repeat(same_delays.name, "the same delays", False)
    warnings = [
        f"{first.name!r} and {entries[i].name!r} have {first.shared}, so only one enters H0, lest "
        "a lens count twice; delete one row, or make it a band_of the other"
        for i, first in repeats.items()
    ]
    if len(warnings) > _LISTED:
        warnings[_LISTED:] = [f"{len(warnings) - _LISTED} more rows repeat an earlier one"]
    return repeats, warnings


def _delay_key(entry: Entry) -> Hashable:
    """The delays whatever the labels, or None. One delay may well recur, so redshifts join it."""
    if entry.light_curves:
        digest = file_digest(entry.light_curves)
        return None if digest == "unreadable" else (digest, frozenset(entry.curve_labels))
    times = sorted([0.0, *(delay for delay in entry.delays if math.isfinite(delay))])
    gaps = tuple(round(time - times[0], 6) for time in times[1:])
    return (gaps, entry.z_lens, entry.z_source) if len(gaps) == 1 else gaps or None


def _same_place(a: Entry, b: Entry) -> bool:
    """Whether two rows of one image show one lens, and not two lenses of a mosaic."""
    if a.centre and b.centre and math.dist(a.centre, b.centre) * 3600 > 5 * _SAME_LENS:
        return False
    if not (a.positions and b.positions) or a.on_sky != b.on_sky:
        return _delay_key(a) == _delay_key(b)
    means = ([sum(axis) / len(axis) for axis in zip(*e.positions, strict=True)] for e in (a, b))
    return math.dist(*means) * (3600 if a.on_sky else 1) < _SAME_LENS
