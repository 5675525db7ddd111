"""The table of `combine`: lenses with published distances, dispersions, or both."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

from helpers.files import InputError
from lensh0.inputs import kinematics
from lensh0.inputs.tables import meanings
from lensh0.inputs.tables.columns import Columns
from lensh0.inputs.tables.convergence import Convergence, sampled_convergence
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

SHARED_ERRORS = ("shared_kappa", "shared_distance")
_UNITS = {
    **dict.fromkeys(SHARED_ERRORS, ""),
    **dict.fromkeys(("ddt", "ddt_err", "ddt_p16", "ddt_p84"), "Mpc"),
    **dict.fromkeys(("theta_E", "theta_E_err"), "arcsec"),
    **dict.fromkeys(("gamma", "gamma_err", "composite_weight", "burn_in", *REDSHIFT_ERRORS), ""),
}
_COLUMNS = Columns(
    required=("name", "z_lens", "z_source"),
    optional=("samples", "kappa_ext", "kappa_ext_err"),
    exact=("kappa_samples", "likelihood", "samples_column", *_UNITS, *kinematics.KINEMATIC_COLUMNS),
    units=dict.fromkeys(("z_lens", "z_source", "kappa_ext", "kappa_ext_err"), "")
    | _UNITS
    | kinematics.KINEMATIC_UNITS,
    mistaken=KAPPA_SPELLINGS | {"n?burn|nburnin|discard|ignorerows": "burn_in"},
    aliases=REDSHIFT_SPELLINGS,
    refused=meanings.PUBLISHED,
)

Measured = tuple[float, float]  # a value and its error


@dataclass(frozen=True)
class ChainEntry:
    """One row of the table. With an `error`, only `name` and `where` are meaningful.

    Attributes:
        samples: the file of D_dt samples, if there is one.
        ddt: in its place, the median and the 16th and 84th percentiles, in Mpc.
        kappa: the external convergence and its error, or None if the distance includes it.
        kappa_samples: its whole distribution, if that was given.
        theta_E, gamma, r_eff: the power-law model and its light; lengths are in arcsec.
        kinematics_error: why these or the `dispersions` cannot be read. It fails the lens only
            where they are used.
        unused: the labels of the table's other columns.
        composite_weight: the probability that all the lenses are stars in a halo and not power
            laws. A row that has it has samples of both families.
        likelihood: the file of the lens's whole likelihood, which `infer` wrote.
        tables: the files of `kappa_samples` and `dispersions`, which have already been read.
        samples_column: which column of `samples` holds D_dt, if the file does not say.
        burn_in: the share of that chain to drop.
        uneven: how uneven errors were evened, for the user.
        redshift_errors: the 1σ uncertainties of z_lens and z_source.
        shared_errors: of kappa_ext, and of D_dt as a fraction, that all the rows have in common.
    """

    name: str
    where: str
    error: str | None = None
    z_lens: float = math.nan
    z_source: float = math.nan
    samples: Path | None = None
    kappa: Measured | None = None
    unused: tuple[str, ...] = ()
    ddt: tuple[float, float, float] | None = None
    kappa_samples: Convergence | None = None
    dispersions: kinematics.Dispersions | None = None
    theta_E: Measured | None = None
    gamma: Measured | None = None
    r_eff: Measured | None = None
    kinematics_error: str = ""
    composite_weight: float | None = None
    likelihood: Path | None = None
    tables: tuple[Path, ...] = ()
    samples_column: str = ""
    burn_in: float | None = None
    uneven: str = ""
    redshift_errors: tuple[float, float] = (0.0, 0.0)
    shared_errors: tuple[float, float] = (0.0, 0.0)

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file that the row names."""
        return tuple(filter(None, (self.samples, self.likelihood, *self.tables)))


def _distance(row: Row) -> tuple[float, float, float] | None:
    if not row.text("ddt"):
        return None
    median, ends = row.within("ddt", 1e-6, 1e12, "Mpc"), row.text("ddt_p16") or row.text("ddt_p84")
    if not ends and (sides := row.sides("ddt_err")):
        if not 0 < sides[0] < median or not sides[1]:
            raise InputError("both errors of ddt must be positive, and the lower one less than ddt")
        return median, median - sides[0], median + sides[1]
    if bool(ends) == bool(row.text("ddt_err")):
        raise InputError("give ddt with either ddt_err, or ddt_p16 and ddt_p84")
    if not ends:
        error = row.within("ddt_err", 1e-5 * median, 0.9 * median, "Mpc")
        return median, median - error, median + error
    low, high = row.number("ddt_p16"), row.number("ddt_p84")
    if not 0 < low < median < high:
        raise InputError(
            f"ddt_p16, ddt and ddt_p84 must rise, but are {low:g}, {median:g}, {high:g}"
        )
    return median, low, high


def _measured(row: Row, name: str, low: float, high: float, most: float) -> Measured | None:
    """A value from `low` to `high`, with an error of at `most` that share of it."""
    if (value := row.optional(name, low, high)) is None:
        return None
    return value, row.within(f"{name}_err", 0, most * value)


def _with_stars(entry: ChainEntry, row: Row, folder: Path) -> ChainEntry:
    try:
        model = {
            "theta_E": _measured(row, "theta_E", 0.05, 60, 0.3),
            "gamma": _measured(row, "gamma", 1.1, 2.9, 0.25),
            "r_eff": kinematics.half_light_radius(row),
        }
        dispersions = kinematics.dispersions_of(row, folder)
        if dispersions and (missing := [name for name, value in model.items() if not value]):
            raise InputError(f"a dispersion needs the lens's model; give {' and '.join(missing)}")
    except InputError as error:
        given = row.text("sigma_v") or row.text("kinematics")
        return replace(entry, kinematics_error=str(error) if given else "")
    return replace(entry, dispersions=dispersions, **model)  # type: ignore[arg-type]


def _entry(row: Row, folder: Path) -> ChainEntry:
    samples = row.path("samples", folder) if row.text("samples") else None
    entry = ChainEntry(row.text("name"), row.where, None, *redshifts(row), samples)
    if samples is None:  # beside samples, a column ddt is a summary of them
        entry = replace(entry, ddt=_distance(row))
    weight = row.optional("composite_weight", 0, 1)
    if weight is not None and samples is None:
        raise InputError("composite_weight is given without samples of the two families")
    entry = replace(entry, composite_weight=weight, tables=further_tables(row, folder))
    of_kappa, of_distance = (row.within(name, 0, 0.2, default=0.0) for name in SHARED_ERRORS)
    entry = replace(
        _with_stars(entry, row, folder),
        samples_column=row.text("samples_column"),
        burn_in=row.optional("burn_in", 0, 0.9, "(the share of the chain to drop)"),
        uneven=row.uneven,
        redshift_errors=redshift_errors(row),
        shared_errors=(of_kappa, of_distance),
    )
    if row.text("likelihood"):
        entry = replace(entry, likelihood=row.path("likelihood", folder))
    if not (samples or entry.ddt or entry.dispersions or entry.likelihood):
        raise InputError(entry.kinematics_error or "samples is empty; give it, ddt or a dispersion")
    if sampled := sampled_convergence(row, folder):
        return replace(entry, kappa=sampled.moments, kappa_samples=sampled)
    stated = row.text("kappa_ext") or row.text("kappa_ext_err")
    return replace(entry, kappa=convergence(row) if stated else None)


def read_chain_table(path: str | Path) -> list[ChainEntry]:
    """One entry for each row, in order. Only a problem with the whole file raises."""
    folder, rows = Path(path).absolute().parent, read_table(path, _COLUMNS)
    present = set().union(*(row.cells for row in rows))
    if present.isdisjoint(("samples", "ddt", "sigma_v", "kinematics")):
        raise InputError(f"{path}: missing required column samples, or ddt in its place")
    entries = parse_rows(rows, lambda row: _entry(row, folder), ChainEntry)
    weights = sorted({x.composite_weight for x in entries if x.composite_weight is not None})
    if weights and weights[-1] - weights[0] > 1e-3:
        raise InputError(
            f"{path}: composite_weight runs from {weights[0]:.3g} to {weights[-1]:.3g}, but it is "
            "a property of the whole sample; give every row one value, or infer the lenses together"
        )
    unused = unused_columns(rows)
    return [replace(entry, unused=unused) for entry in entries]
