"""The catalogue of lenses: one entry a row, with no FITS image opened.

The table is read whole. Then each row's cells are checked, and built into an entry or into the
reason why it has none. Last, the rows that are bands join their lenses.
"""

import difflib
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from helpers.files import InputError
from helpers.simulation.prior import LABELS
from lensh0.inputs.bands import with_bands
from lensh0.inputs.catalogue_columns import COLUMNS, COMPANION_UNITS, DELAY_UNITS, SIGN_CONVENTION
from lensh0.inputs.entry import PIXEL_SCALES, Companion, Entry, Point
from lensh0.inputs.images.fitsfiles import is_image
from lensh0.inputs.images.source import NOISE_ROLES, Source
from lensh0.inputs.kinematics import dispersions_of, half_light_radius
from lensh0.inputs.tables.cells import Row, located
from lensh0.inputs.tables.columns import column_key
from lensh0.inputs.tables.convergence import sampled_convergence
from lensh0.inputs.tables.reader import read_table
from lensh0.inputs.tables.rows import (
    all_unused,
    build_entries,
    further_tables,
    redshift_errors,
    redshifts,
    stated_convergence,
)

MIN_SEPARATION = 0.005  # arcsec
MAX_DELAY = 1e5  # days
FILE_ROLES = ("image", *NOISE_ROLES, "psf", "mask")
# The columns that one image with no catalogue may have, as options of the command.
LONE_COLUMNS = ("noise", "psf", "mask", "exposure_time", "pixel_scale", "zero_point")
_SOURCES = {
    **dict.fromkeys(("", "quasar", "qso", "agn"), "quasar"),
    **dict.fromkeys(("supernova", "sn"), "supernova"),
}


def read_catalogue(path: str | Path) -> list[Entry]:
    """One entry for each row, in order. Only a problem with the whole file raises."""
    table = read_table(path, COLUMNS)
    return entries_of(table.rows, table.unused, Path(path).absolute().parent, table.name)


def entries_of(rows: list[Row], unused: Sequence[str], folder: Path, name: str) -> list[Entry]:
    """The entries of the rows of the table `name`, whose paths start at `folder`.

    `unused` holds the labels of the table's other columns.
    """
    _check_columns_for_delays(rows, name)
    if _cites_papers(rows):
        rows = [replace(row, cells={**row.cells, "source": ""}) for row in rows]
        unused = (*unused, "source")
    entries = build_entries(rows, lambda row: _entry(row, folder), Entry)
    unused = all_unused(unused, (entry.unused for entry in entries))
    entries = with_bands(entries, rows)
    return [replace(entry, unused=unused) for entry in entries] if unused else entries


def read_lenses(path: Path, cells: Mapping[str, object] | None = None) -> list[Entry]:
    """The entries of a catalogue, or the one entry of a FITS image that stands in for it.

    Such an image may have `cells` of LONE_COLUMNS, whose paths start at the working directory.
    """
    given = {name: str(value) for name, value in (cells or {}).items() if value is not None}
    if not is_image(path):
        if given:
            name = next(iter(given))
            raise InputError(
                f"{path}: --{name.replace('_', '-')} is for one image; a catalogue has the column "
                f"{name}"
            )
        return read_catalogue(path)
    row = Row(str(path), given | {"name": image_name(path), "image": str(path)})
    with located(path):
        return [replace(_entry(row, Path.cwd()), lone=True)]


def image_name(path: Path) -> str:
    """The name of a lens that is known only by its FITS file."""
    file = Source.parse(path).path.name
    return re.sub(r"(\.(fits?|fts|fz|gz))+$", "", file, flags=re.IGNORECASE) or "lens"


def _check_columns_for_delays(rows: list[Row], name: str) -> None:
    """A table with delays needs redshifts and positions."""
    has_delays = any(row.text(f"dt_{label}") for row in rows for label in LABELS[1:])
    if not has_delays or all(row.error for row in rows):
        return
    present = {column for row in rows for column in row.cells}
    if "ra_A" in present and "x_A" not in present:
        needed = ("z_lens", "z_source", "ra_A", "dec_A", "ra_B", "dec_B")
    else:
        needed = ("z_lens", "z_source", "x_A", "y_A", "x_B", "y_B")
    if missing := [column for column in needed if column not in present]:
        raise InputError(
            f"{name}: missing required column {', '.join(missing)}, which the delays need"
        )


def _cites_papers(rows: list[Row]) -> bool:
    """Whether the column `source` is filled, and names no kind of source in any row."""
    keys = {column_key(row.text("source")[:40]) for row in rows} - {""}
    names_a_kind = any(difflib.get_close_matches(key, _SOURCES, cutoff=0.7) for key in keys)
    return bool(keys) and not names_a_kind


def _entry(row: Row, folder: Path) -> Entry:
    image = _image_entry(row, folder)
    if not row.text("band_of"):
        return _with_lens(image, row, folder)
    if row.text("model"):
        raise InputError("a band has no model file of its own; give model in the row of its lens")
    return image


def _image_entry(row: Row, folder: Path) -> Entry:
    """What a row says of one image: its files, its pixels, and where the quasars lie in it."""
    sources = _sources(row, folder)
    in_image = _positions(row, on_sky=False)
    on_sky = _positions(row, on_sky=True)
    if in_image and on_sky and len(in_image) != len(on_sky):
        raise InputError(f"{len(in_image)} images have x and y, but {len(on_sky)} have RA and Dec")
    positions = in_image or on_sky
    n_delays = len(positions[1:])
    mask_bits = row.optional("mask_bits", 0, 2**53)
    psf_kind = column_key(row.text("psf_kind"))
    if psf_kind not in ("", "optical", "effective"):
        raise InputError(f"psf_kind is {row.text('psf_kind')[:40]!r}, not optical or effective")
    return Entry(
        name=row.text("name"),
        where=row.where,
        sources=sources,
        positions=positions,
        on_sky=not in_image,
        sky_positions=on_sky if in_image else (),
        centre=_centre(row, needed=not positions),
        delays=(math.nan,) * n_delays,
        delay_covariance=tuple(map(tuple, np.eye(n_delays).tolist())),
        pixel_scale=row.optional("pixel_scale", *PIXEL_SCALES, "arcsec"),
        exposure_time=row.optional("exposure_time", 1e-3, 1e9, "s"),
        zero_point=row.optional("zero_point", 0, 50),
        mask_bits=None if mask_bits is None else int(mask_bits),
        uneven=row.uneven,
        psf_oversampling=row.optional("psf_oversampling", 0.2, 50),
        psf_kind=psf_kind,
        sky_level=row.optional("sky_level", -1e30, 1e30),
    )


def _sources(row: Row, folder: Path) -> tuple[tuple[str, Source], ...]:
    """Each role with its FITS file. The image comes first."""
    maps = [role for role in NOISE_ROLES if row.text(role)]
    if len(maps) > 1:
        raise InputError(f"give {maps[0]} or {maps[1]}, not both")
    sources = []
    for role in FILE_ROLES:
        if role in row.contents:
            sources.append((role, Source(Path(row.text(role)), content=row.contents[role])))
        elif role == "image" or row.text(role):
            sources.append((role, Source.parse(row.path(role, folder))))
    return tuple(sources)


def _with_lens(image: Entry, row: Row, folder: Path) -> Entry:
    """Add what belongs to the lens, and not to one image of it."""
    delays, covariance = _delays(row, len(image.positions))
    light_curves, curve_labels = _light_curves(row, len(image.positions), folder)
    needs_redshifts = light_curves or any(map(math.isfinite, delays))
    z_lens = z_source = math.nan
    if needs_redshifts or (row.text("z_lens") and row.text("z_source")):
        z_lens, z_source = redshifts(row)
    source = _SOURCES.get(column_key(row.text("source")))
    if source is None:
        raise InputError(f"source is {row.text('source')[:40]!r}, not quasar or supernova")
    kappa, unused = sampled_convergence(row, folder)
    kappa_ext, kappa_ext_err = kappa.moments if kappa else stated_convergence(row)
    filled = [column for column in row.cells if column in COMPANION_UNITS and row.text(column)]
    labels = sorted({column.rpartition("_")[2] for column in filled})

    dispersions = r_eff = None
    kinematics_error = ""
    try:
        dispersions, unused_kinematics = dispersions_of(row, folder)
        unused += unused_kinematics
        r_eff = half_light_radius(row)
        if dispersions and math.isnan(z_lens):
            raise InputError("a dispersion is given without z_lens and z_source")
    except InputError as error:
        dispersions = None
        kinematics_error = str(error)

    return replace(
        image,
        z_lens=z_lens,
        z_source=z_source,
        redshift_errors=redshift_errors(row),
        delays=delays,
        delay_covariance=covariance,
        light_curves=light_curves,
        curve_labels=curve_labels,
        kappa_ext=kappa_ext,
        kappa_ext_err=kappa_ext_err,
        kappa=kappa,
        kappa_assumed=not kappa and not row.text("kappa_ext"),
        source=source,
        model=row.optional_path("model", folder),
        companions=tuple(_companion(row, label, z_source) for label in labels),
        companions_on_sky=tuple(
            label for label in labels if not _has_point(row, label, on_sky=False)
        ),
        dispersions=dispersions,
        r_eff=r_eff,
        kinematics_error=kinematics_error,
        tables=further_tables(row, folder),
        unused=tuple(unused),
    )


def _has_point(row: Row, label: str, on_sky: bool) -> bool:
    first, second = ("ra", "dec") if on_sky else ("x", "y")
    return bool(row.text(f"{first}_{label}") or row.text(f"{second}_{label}"))


def _point(row: Row, label: str, on_sky: bool) -> Point:
    if on_sky:
        return row.sky(f"ra_{label}", f"dec_{label}")
    x, y = (row.within(f"{axis}_{label}", -1e4, 1e4, "arcsec") for axis in "xy")
    return x, y


def _centre(row: Row, needed: bool) -> Point | None:
    """The lens's RA and Dec. Beside the quasars' positions they may be a mere remark."""
    if not row.text("ra") and not row.text("dec"):
        return None
    try:
        return row.sky("ra", "dec")
    except InputError:
        if needed:
            raise
        return None


def _positions(row: Row, on_sky: bool) -> tuple[Point, ...]:
    """The quasar images' (x, y) in arcsec, or their (RA, Dec) in degrees."""
    labels = [label for label in LABELS if _has_point(row, label, on_sky)]
    points = {label: _point(row, label, on_sky) for label in labels}
    if "".join(points) not in ("", "AB", LABELS):
        raise InputError(
            f"positions are given for {', '.join(points)}; "
            "a double needs A and B, and a quad A, B, C and D"
        )
    tolerance = MIN_SEPARATION / 3600 if on_sky else MIN_SEPARATION
    for a, b in itertools.combinations(points, 2):
        if math.dist(points[a], points[b]) < tolerance:
            raise InputError(f"the positions of {a} and {b} coincide")
    return tuple(points.values())


def _companion(row: Row, label: str, z_source: float) -> Companion:
    on_sky = not _has_point(row, label, on_sky=False)
    if on_sky and not _has_point(row, label, on_sky=True):
        raise InputError(f"{label} has no position; give x_{label} and y_{label}, or RA and Dec")
    theta_e = row.optional(f"theta_E_{label}", 0, 60, "arcsec")
    error = row.optional(f"theta_E_err_{label}", 0, 60, "arcsec")
    z = row.optional(f"z_{label}", 1e-4, 20)
    if error is not None and theta_e is None:
        raise InputError(f"theta_E_err_{label} is given without theta_E_{label}")
    if z is not None and math.isnan(z_source):
        raise InputError(f"z_{label} is given without z_lens and z_source")
    if z is not None and z >= z_source:
        raise InputError(f"z_{label} ({z:g}) must be less than z_source ({z_source:g})")
    return Companion(label, _point(row, label, on_sky), theta_e, error, z)


def _delays(row: Row, n_images: int) -> tuple[tuple[float, ...], tuple[tuple[float, ...], ...]]:
    """Delays in days and their covariance, with NaN and a row of the identity where unmeasured."""
    labels = LABELS[1 : max(n_images, 1)]
    measured = [label for label in LABELS[1:] if row.text(f"dt_{label}")]
    if row.number("dt_A", 0.0):
        raise InputError(f"dt_A is {row.text('dt_A')}, not 0. {SIGN_CONVENTION}")
    if measured and not n_images:
        raise InputError("positions are given for no image, so the delays belong to none")
    if extra := [f"dt_{label}" for label in measured if label not in labels]:
        raise InputError(f"a double has one delay, dt_B, but the row gives {' and '.join(extra)}")
    errors = [] if measured else [column for column in DELAY_UNITS if row.text(column)]
    if errors:
        raise InputError(f"{errors[0]} is given, but no time delay; give both or neither")
    delays = [math.nan] * len(labels)
    covariance = np.eye(len(labels))
    for label in measured:
        index = labels.index(label)
        delays[index] = row.within(f"dt_{label}", -MAX_DELAY, MAX_DELAY, "days")
        if not row.text(f"dt_err_{label}"):
            raise InputError(f"dt_{label} is given without its error, dt_err_{label}")
        covariance[index, index] = row.within(f"dt_err_{label}", 1e-6, MAX_DELAY, "days") ** 2
    for a, b in itertools.combinations(measured, 2):
        i, j = labels.index(a), labels.index(b)
        value = row.within(f"dt_cov_{a}{b}", -(MAX_DELAY**2), MAX_DELAY**2, "days²", 0.0)
        covariance[i, j] = covariance[j, i] = value
    if np.count_nonzero(covariance) > len(labels):
        sigma = np.sqrt(np.diag(covariance))
        if np.linalg.eigvalsh(covariance / np.outer(sigma, sigma))[0] < 1e-9:
            raise InputError("the covariance from dt_err and dt_cov is not positive definite")
    return tuple(delays), tuple(map(tuple, covariance.tolist()))


def _light_curves(row: Row, n_images: int, folder: Path) -> tuple[Path | None, tuple[str, ...]]:
    """The file of light curves and each image's label in it. Beside delays, labels are a remark."""
    if not row.text("light_curves"):
        return None, ()
    if given := [column for column in DELAY_UNITS if row.text(column)]:
        raise InputError(f"give light_curves or {given[0]}, not both")
    if not n_images:
        raise InputError("positions are given for no image, so the light curves belong to none")
    labels = tuple(row.text(f"curve_{label}") for label in LABELS)
    if any(labels[n_images:]):
        raise InputError("a double has curve_A and curve_B, but the row gives curve_C or curve_D")
    return row.path("light_curves", folder), labels[:n_images]
