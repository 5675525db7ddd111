"""The catalogue of lenses: one validated entry a row, with no FITS image opened."""

import difflib
import itertools
import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from helpers.files import InputError
from helpers.simulation.prior import LABELS
from lensh0.inputs.entry import PIXEL_SCALES, Companion, Entry, Point
from lensh0.inputs.images.fitsfiles import NOISE_ROLES, Source, is_image
from lensh0.inputs.kinematics import (
    KINEMATIC_COLUMNS,
    KINEMATIC_UNITS,
    dispersions_of,
    half_light_radius,
)
from lensh0.inputs.tables import meanings
from lensh0.inputs.tables.columns import Columns, column_key
from lensh0.inputs.tables.convergence import sampled_convergence
from lensh0.inputs.tables.reader import read_table
from lensh0.inputs.tables.rows import (
    KAPPA_SPELLINGS,
    REDSHIFT_ERRORS,
    REDSHIFT_SPELLINGS,
    Row,
    convergence,
    further_tables,
    parse_rows,
    redshift_errors,
    redshifts,
    unused_columns,
)

MIN_SEPARATION = 0.005  # arcsec
MAX_DELAY = 1e5  # days
SIGN_CONVENTION = (
    "dt_B is the arrival time at B minus that at A, in days, so it is positive if A leads. "
    "Papers use dt_AB for either sign: check yours, and negate the delays if need be"
)

FILE_ROLES = ("image", *NOISE_ROLES, "psf", "mask")
_COMPANIONS = tuple(f"G{number}" for number in range(1, 10))
_AXES = {"x": "arcsec", "y": "arcsec", "ra": "deg", "dec": "deg"}
_DELAY_UNITS = {
    **{f"{kind}_{label}": "d" for kind in ("dt", "dt_err") for label in LABELS[1:]},
    **{f"dt_cov_{pair}": "d2" for pair in ("BC", "BD", "CD")},
}
_LENS_UNITS = {  # of the lens, and so the same in all its bands
    **dict.fromkeys(("z_lens", "z_source", "kappa_ext", "kappa_ext_err"), ""),
    **_DELAY_UNITS,
}
_IMAGE_UNITS = {
    **{f"{axis}_{label}": unit for axis, unit in _AXES.items() for label in LABELS},
    **{"pixel_scale": "arcsec", "exposure_time": "s", "zero_point": "mag"},
}
_COMPANION_UNITS = {
    f"{kind}_{label}": unit
    for label in _COMPANIONS
    for kind, unit in (_AXES | {"theta_E": "arcsec", "theta_E_err": "arcsec", "z": ""}).items()
}
_OTHER_UNITS = {"ra": "deg", "dec": "deg", "mask_bits": "", "dt_A": "d"}
_OTHER_UNITS |= {"psf_oversampling": "", "sky_level": ""} | dict.fromkeys(REDSHIFT_ERRORS, "")
_CURVE_COLUMNS = ("light_curves", *(f"curve_{label}" for label in LABELS))
# The columns that one image with no catalogue may have, as options of the command.
LONE_COLUMNS = ("noise", "psf", "mask", "exposure_time", "pixel_scale", "zero_point")
_DELAY = r"(?:dt|td|deltat|(?:t|time)?(?:delay|lag)s?)"
COLUMNS = Columns(
    required=("name", "image"),
    optional=("noise", "weight", "psf", "mask", *_LENS_UNITS, *_IMAGE_UNITS),
    exact=(
        *("variance", "exposure_map", "band_of", "source", "kappa_samples", "model", "psf_kind"),
        *(*_OTHER_UNITS, *_COMPANION_UNITS, *KINEMATIC_COLUMNS, *_CURVE_COLUMNS),
    ),
    units=_LENS_UNITS | _IMAGE_UNITS | _COMPANION_UNITS | _OTHER_UNITS | KINEMATIC_UNITS,
    mistaken={
        "zp|zpt|magzero|magzpt?|abzp": "zero_point",
        "exptime|texp": "exposure_time",
        "exp(osure|time)?map|expo?file": "exposure_map",
        "scale|pixelsize|deltapix": "pixel_scale",
        "err|error|rms|uncertainty|sigma(map|image|file)": "noise",
        "var|vari[ae]nce|varaince": "variance",
        "wht|ivar|invvar|inversevariance|ivm": "weight",
        "kernel": "psf",
        "(psf|kernel)?(over|super|sub)samp(l|ling|led?)?(factor)?|psfsamp": "psf_oversampling",
        "psftype": "psf_kind",
        "modelfile|modelpath|modelyaml|modle|mdoel": "model",
        "dq|bpm|badpix(els?)?(mask)?": "mask",
        "badbits|maskbit": "mask_bits",
        "bandoff?|bandfor|bnadof": "band_of",
        "(source|src)(type|kind)|soruce": "source",
        "zl|zd|zdeflector|lensz|lensredshift": "z_lens",
        "zs|zsrc|zqso|sourcez|sourceredshift": "z_source",
        rf"{_DELAY}a?([bcd])a?(?:days?)?": r"dt_\1",
        _DELAY: "dt_B",
        r"g(\d)(x|y|ra|dec|z|thetae|thetaeerr)": r"\2_G\1",
        r"(?:thetae|rein|einsteinradius)g(\d)(?:err|error|std)": r"theta_E_err_G\1",
        r"thetae(?:error|std|sigma)g(\d)": r"theta_E_err_G\1",
        r"(?:theta|te|rein|einsteinradius)g(\d)": r"theta_E_G\1",
        r"redshiftg(\d)": r"z_G\1",
        **KAPPA_SPELLINGS,
    },
    unrelated=("height",),
    aliases=REDSHIFT_SPELLINGS,
    hints=dict.fromkeys(("dt_B", "dt_C", "dt_D", "dt_err"), SIGN_CONVENTION),
    refused=meanings.CATALOGUE,
)
_SOURCES = {
    **dict.fromkeys(("", "quasar", "qso", "agn"), "quasar"),
    **dict.fromkeys(("supernova", "sn"), "supernova"),
}


def read_catalogue(path: str | Path) -> list[Entry]:
    """One entry for each row, in order. Only a problem with the whole file raises."""
    return entries_of(read_table(path, COLUMNS), Path(path).absolute().parent, str(path))


def entries_of(rows: list[Row], folder: Path, table: str) -> list[Entry]:
    """The entries of rows whose paths start at `folder`. Messages call the rows `table`."""
    rows = _without_citations(rows)
    present = set().union(*(row.cells for row in rows))
    if not all(row.error for row in rows) and any(
        row.text(f"dt_{label}") for row in rows for label in LABELS[1:]
    ):
        axes = ("ra", "dec") if "ra_A" in present and "x_A" not in present else ("x", "y")
        needed = ["z_lens", "z_source", *(f"{axis}_{label}" for label in "AB" for axis in axes)]
        if missing := [name for name in needed if name not in present]:
            raise InputError(
                f"{table}: missing required column {', '.join(missing)}, which the delays need"
            )
    entries = parse_rows(rows, lambda row: _entry(row, folder), Entry)
    unused = unused_columns(rows)
    return [replace(entry, unused=unused) for entry in _with_bands(entries, rows)]


def read_lenses(path: Path, cells: Mapping[str, object] | None = None) -> list[Entry]:
    """The entries of a catalogue, or the one entry of a FITS image that stands in for it.

    Such an image may have `cells` of LONE_COLUMNS, whose paths start at the working directory.
    """
    given = {name: str(value) for name, value in (cells or {}).items() if value is not None}
    if not is_image(path):
        for name in given:
            raise InputError(
                f"{path}: --{name.replace('_', '-')} is for one image; a catalogue has the column "
                f"{name}"
            )
        return read_catalogue(path)
    given = {k: v if k in FILE_ROLES else f"{float(v):.16e}" for k, v in given.items()}
    row = Row(str(path), given | {"name": image_name(path), "image": str(path)})
    try:
        return [replace(_entry(row, Path.cwd()), lone=True)]
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def image_name(path: Path) -> str:
    """The name of a lens that is known only by its FITS file."""
    file = Source.parse(path).path.name
    return re.sub(r"(\.(fits?|fts|fz|gz))+$", "", file, flags=re.IGNORECASE) or "lens"


def _without_citations(rows: list[Row]) -> list[Row]:
    """Leave `source` unused if it names no kind of source, as when it cites a paper."""
    keys = {column_key(row.text("source")[:40]) for row in rows} - {""}
    if not keys or any(difflib.get_close_matches(key, _SOURCES, cutoff=0.7) for key in keys):
        return rows
    return [replace(r, cells={**r.cells, "source": ""}, unused=(*r.unused, "source")) for r in rows]


def _entry(row: Row, folder: Path) -> Entry:
    if len(maps := [role for role in NOISE_ROLES if row.text(role)]) > 1:
        raise InputError(f"give {maps[0]} or {maps[1]}, not both")
    roles = [role for role in FILE_ROLES if role == "image" or row.text(role)]
    in_image, on_sky = _positions(row, on_sky=False), _positions(row, on_sky=True)
    if in_image and on_sky and len(in_image) != len(on_sky):
        raise InputError(f"{len(in_image)} images have x and y, but {len(on_sky)} have RA and Dec")
    positions, bits = in_image or on_sky, row.optional("mask_bits", 0, 2**53)
    if (kind := column_key(row.text("psf_kind"))) not in ("", "optical", "effective"):
        raise InputError(f"psf_kind is {row.text('psf_kind')[:40]!r}, not optical or effective")
    entry = Entry(
        name=row.text("name"),
        where=row.where,
        sources=tuple((role, _source(row, role, folder)) for role in roles),
        positions=positions,
        on_sky=not in_image,
        sky_positions=on_sky if in_image else (),
        centre=_centre(row, needed=not positions),
        delays=(math.nan,) * len(positions[1:]),
        delay_covariance=tuple(map(tuple, np.eye(len(positions[1:])).tolist())),
        pixel_scale=row.optional("pixel_scale", *PIXEL_SCALES, "arcsec"),
        exposure_time=row.optional("exposure_time", 1e-3, 1e9, "s"),
        zero_point=row.optional("zero_point", 0, 50),
        mask_bits=None if bits is None else int(bits),
        uneven=row.uneven,
        psf_oversampling=row.optional("psf_oversampling", 0.2, 50),
        psf_kind=kind,
        sky_level=row.optional("sky_level", -1e30, 1e30),
    )
    if not row.text("band_of"):
        return _with_stars(_with_lens(entry, row, folder), row, folder)
    if row.text("model"):
        raise InputError("a band has no model file of its own; give model in the row of its lens")
    return entry


def _source(row: Row, role: str, folder: Path) -> Source:
    if role in row.contents:
        return Source(Path(row.text(role)), content=row.contents[role])
    return Source.parse(row.path(role, folder))


def _with_stars(entry: Entry, row: Row, folder: Path) -> Entry:
    try:
        entry = replace(
            entry, dispersions=dispersions_of(row, folder), r_eff=half_light_radius(row)
        )
        if entry.dispersions and math.isnan(entry.z_lens):
            raise InputError("a dispersion is given without z_lens and z_source")
    except InputError as error:
        return replace(entry, dispersions=None, kinematics_error=str(error))
    return entry


def _with_lens(entry: Entry, row: Row, folder: Path) -> Entry:
    """Add what belongs to the lens, and not to one image of it."""
    delays, covariance = _delays(row, len(entry.positions))
    curves, curve_labels = _light_curves(row, len(entry.positions), folder)
    z_lens = z_source = math.nan
    if np.isfinite(delays).any() or curves or (row.text("z_lens") and row.text("z_source")):
        z_lens, z_source = redshifts(row)
    if (source := _SOURCES.get(column_key(row.text("source")))) is None:
        raise InputError(f"source is {row.text('source')[:40]!r}, not quasar or supernova")
    kappa = sampled_convergence(row, folder)
    kappa_ext, kappa_ext_err = kappa.moments if kappa else convergence(row)
    labels = dict.fromkeys(
        c[-2:] for c in sorted(row.cells) if c in _COMPANION_UNITS and row.text(c)
    )
    return replace(
        entry,
        z_lens=z_lens,
        z_source=z_source,
        redshift_errors=redshift_errors(row),
        delays=delays,
        light_curves=curves,
        curve_labels=curve_labels,
        delay_covariance=covariance,
        kappa_ext=kappa_ext,
        kappa_ext_err=kappa_ext_err,
        kappa=kappa,
        kappa_assumed=not kappa and not row.text("kappa_ext"),
        source=source,
        model=row.path("model", folder) if row.text("model") else None,
        tables=further_tables(row, folder),
        companions=tuple(_companion(row, label, z_source) for label in sorted(labels)),
        companions_on_sky=tuple(g for g in sorted(labels) if not _has_point(row, g, on_sky=False)),
    )


def _has_point(row: Row, label: str, on_sky: bool) -> bool:
    return any(row.text(f"{axis}_{label}") for axis in (("ra", "dec") if on_sky else "xy"))


def _point(row: Row, label: str, on_sky: bool) -> Point:
    if on_sky:
        return row.sky(f"ra_{label}", f"dec_{label}")
    x, y = (row.within(f"{axis}_{label}", -1e4, 1e4, "arcsec") for axis in "xy")
    return x, y


def _centre(row: Row, needed: bool) -> Point | None:
    """The lens's RA and Dec. Beside the quasars' positions they may be a mere remark."""
    if row.text("ra") or row.text("dec"):
        with suppress(*(() if needed else (InputError,))):
            return row.sky("ra", "dec")
    return None


def _positions(row: Row, on_sky: bool) -> tuple[Point, ...]:
    points = {k: _point(row, k, on_sky) for k in LABELS if _has_point(row, k, on_sky)}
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
    """Delays and their covariance, which has a row of the identity for an unmeasured delay."""
    labels = LABELS[1 : max(n_images, 1)]
    measured = [label for label in LABELS[1:] if row.text(f"dt_{label}")]
    if row.number("dt_A", 0.0):
        raise InputError(f"dt_A is {row.text('dt_A')}, not 0. {SIGN_CONVENTION}")
    if measured and not n_images:
        raise InputError("positions are given for no image, so the delays belong to none")
    if extra := [f"dt_{label}" for label in measured if label not in labels]:
        raise InputError(f"a double has one delay, dt_B, but the row gives {' and '.join(extra)}")
    if not measured and (errors := [c for c in _DELAY_UNITS if row.text(c)]):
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
    if given := [column for column in _DELAY_UNITS if row.text(column)]:
        raise InputError(f"give light_curves or {given[0]}, not both")
    if not n_images:
        raise InputError("positions are given for no image, so the light curves belong to none")
    labels = tuple(row.text(f"curve_{label}") for label in LABELS)
    if any(labels[n_images:]):
        raise InputError("a double has curve_A and curve_B, but the row gives curve_C or curve_D")
    return row.path("light_curves", folder), labels[:n_images]


def _with_bands(entries: list[Entry], rows: list[Row]) -> list[Entry]:
    """Give each lens its `band_of` rows. A broken band fails its lens; a stray one fails alone."""
    entries = list(entries)
    first = {entry.name: i for i, entry in reversed(list(enumerate(entries)))}
    for i, row in enumerate(rows):
        if not (name := row.text("band_of")):
            continue
        band, j = entries[i], first.get(name)
        if j is None or rows[j].text("band_of"):
            cause = "no row" if j is None else "this row" if j == i else "another band"
            error = band.error or f"band_of is {name!r}, which names {cause}; name the lens's row"
            entries[i] = Entry(band.name, band.where, error)
            continue
        lens = entries[j]
        entries[i] = band = replace(band, band_of=name)
        if lens.error:
            continue
        if cause := band.error or _mismatch(band, row, lens, rows[j]):
            error = f"its band {band.name!r} cannot be used: {band.where}: {cause}"
            entries[j] = Entry(lens.name, lens.where, error)
        else:
            entries[j] = replace(lens, bands=(*lens.bands, band))
    return entries


def _mismatch(band: Entry, row: Row, lens: Entry, lens_row: Row) -> str:
    """How a band's row contradicts its lens's, or ""."""
    if not band.positions or len(band.positions) != len(lens.positions):
        here, there = (", ".join(LABELS[: len(e.positions)]) or "no image" for e in (band, lens))
        return f"it has positions for {here} and the lens for {there}; both need the same labels"
    if band.sources[0] in (other.sources[0] for other in (lens, *lens.bands)):
        return "another row of the lens has the same image, which would count twice"
    for column in (
        *_LENS_UNITS,
        *_COMPANION_UNITS,
        *REDSHIFT_ERRORS,
        *_CURVE_COLUMNS,
        "source",
        "kappa_samples",
        "sigma_v",
        "kinematics",
    ):
        here, there = row.text(column), lens_row.text(column)
        with suppress(InputError):
            if not here or here == there or row.number(column) == lens_row.number(column):
                continue
        return f"its {column} is {here} and the lens's {there or 'empty'}; leave the band's empty"
    return ""
