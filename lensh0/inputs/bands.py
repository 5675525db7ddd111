"""Joining the catalogue's rows that are further images of one lens."""

from contextlib import suppress
from dataclasses import replace

from helpers.files import InputError
from helpers.simulation.prior import LABELS
from lensh0.inputs.catalogue_columns import SAME_IN_ALL_BANDS
from lensh0.inputs.entry import Entry
from lensh0.inputs.tables.cells import Row


def with_bands(entries: list[Entry], rows: list[Row]) -> list[Entry]:
    """Give each lens its `band_of` rows. A broken band fails its lens; a stray one fails alone."""
    entries = list(entries)
    index_of: dict[str, int] = {}
    for index, entry in enumerate(entries):
        index_of.setdefault(entry.name, index)
    for index, row in enumerate(rows):
        lens_name = row.text("band_of")
        if not lens_name:
            continue
        band = entries[index]
        lens_index = index_of.get(lens_name)
        if lens_index is None or rows[lens_index].text("band_of"):
            named = {None: "no row", index: "this row"}.get(lens_index, "another band")
            cause = f"band_of is {lens_name!r}, which names {named}; name the lens's row"
            entries[index] = Entry(band.name, band.where, band.error or cause)
            continue
        band = replace(band, band_of=lens_name)
        entries[index] = band
        entries[lens_index] = _with_band(entries[lens_index], rows[lens_index], band, row)
    return entries


def _with_band(lens: Entry, lens_row: Row, band: Entry, band_row: Row) -> Entry:
    if lens.error:
        return lens
    cause = band.error or _image_mismatch(band, lens) or _cell_mismatch(band_row, lens_row)
    if cause:
        error = f"its band {band.name!r} cannot be used: {band.where}: {cause}"
        return Entry(lens.name, lens.where, error)
    return replace(lens, bands=(*lens.bands, band))


def _labels(entry: Entry) -> str:
    return ", ".join(LABELS[: len(entry.positions)]) or "no image"


def _image_mismatch(band: Entry, lens: Entry) -> str:
    """Why a band's image and positions do not suit its lens, or ""."""
    if not band.positions or len(band.positions) != len(lens.positions):
        return (
            f"it has positions for {_labels(band)} and the lens for {_labels(lens)}; both need "
            "the same labels"
        )
    if any(band.image == other.image for other in (lens, *lens.bands)):
        return "another row of the lens has the same image, which would count twice"
    return ""


def _cell_mismatch(band: Row, lens: Row) -> str:
    """How a band's cells contradict its lens's, or ""."""
    for column in SAME_IN_ALL_BANDS:
        here, there = band.text(column), lens.text(column)
        if not here or here == there:
            continue
        with suppress(InputError):  # cells that are no numbers
            if band.number(column) == lens.number(column):
                continue
        return f"its {column} is {here} and the lens's {there or 'empty'}; leave the band's empty"
    return ""
