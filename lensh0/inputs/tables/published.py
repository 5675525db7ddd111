"""The table of `combine`: lenses with published distances, dispersions, or both."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from helpers.files import InputError
from lensh0.inputs import kinematics
from lensh0.inputs.tables import meanings
from lensh0.inputs.tables.cells import Row
from lensh0.inputs.tables.columns import Columns
from lensh0.inputs.tables.convergence import Convergence, sampled_convergence
from lensh0.inputs.tables.reader import read_table
from lensh0.inputs.tables.rows import (
    KAPPA_SPELLINGS,
    REDSHIFT_ERRORS,
    REDSHIFT_SPELLINGS,
    all_unused,
    build_entries,
    further_tables,
    redshift_errors,
    redshifts,
    stated_convergence,
)
from lensh0.inputs.tables.uneven import error_sides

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
    uneven_errors=True,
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


class _Galaxy(NamedTuple):
    """A row's dispersions and the model that predicts them, or why they cannot be read."""

    theta_E: Measured | None = None
    gamma: Measured | None = None
    r_eff: Measured | None = None
    dispersions: kinematics.Dispersions | None = None
    unused: tuple[str, ...] = ()
    error: str = ""


def _distance(row: Row) -> tuple[float, float, float] | None:
    """The median of D_dt and its 16th and 84th percentiles, in Mpc; None without ddt."""
    if not row.text("ddt"):
        return None
    median = row.within("ddt", 1e-6, 1e12, "Mpc")
    has_percentiles = bool(row.text("ddt_p16") or row.text("ddt_p84"))
    sides = None if has_percentiles else error_sides(row, "ddt_err")
    if sides:
        lower, upper = sides
        if not 0 < lower < median or upper == 0:
            raise InputError("both errors of ddt must be positive, and the lower one less than ddt")
        return median, median - lower, median + upper
    if has_percentiles == bool(row.text("ddt_err")):
        raise InputError("give ddt with either ddt_err, or ddt_p16 and ddt_p84")
    if not has_percentiles:
        error = row.within("ddt_err", 1e-5 * median, 0.9 * median, "Mpc")
        return median, median - error, median + error
    low, high = row.number("ddt_p16"), row.number("ddt_p84")
    if not 0 < low < median < high:
        raise InputError(
            f"ddt_p16, ddt and ddt_p84 must rise, but are {low:g}, {median:g}, {high:g}"
        )
    return median, low, high


def _measured(row: Row, name: str, low: float, high: float, max_share: float) -> Measured | None:
    """A value from `low` to `high`, with an error of at most that share of it."""
    value = row.optional(name, low, high)
    if value is None:
        return None
    return value, row.within(f"{name}_err", 0, max_share * value)


def _galaxy(row: Row, folder: Path) -> _Galaxy:
    try:
        theta_E = _measured(row, "theta_E", 0.05, 60, 0.3)
        gamma = _measured(row, "gamma", 1.1, 2.9, 0.25)
        r_eff = kinematics.half_light_radius(row)
        dispersions, unused = kinematics.dispersions_of(row, folder)
    except InputError as error:
        has_dispersions = row.text("sigma_v") or row.text("kinematics")
        return _Galaxy(error=str(error) if has_dispersions else "")
    model = {"theta_E": theta_E, "gamma": gamma, "r_eff": r_eff}
    missing = " and ".join(name for name, value in model.items() if value is None)
    if dispersions and missing:
        return _Galaxy(unused=unused, error=f"a dispersion needs the lens's model; give {missing}")
    return _Galaxy(theta_E, gamma, r_eff, dispersions, unused)


def _entry(row: Row, folder: Path) -> ChainEntry:
    z_lens, z_source = redshifts(row)
    samples = row.optional_path("samples", folder)
    ddt = None if samples else _distance(row)  # beside samples, ddt is a mere summary of them
    likelihood = row.optional_path("likelihood", folder)
    composite_weight = row.optional("composite_weight", 0, 1)
    if composite_weight is not None and samples is None:
        raise InputError("composite_weight is given without samples of the two families")
    shared_kappa, shared_distance = (
        row.within(name, 0, 0.2, default=0.0) for name in SHARED_ERRORS
    )
    galaxy = _galaxy(row, folder)
    if not (samples or ddt or galaxy.dispersions or likelihood):
        raise InputError(galaxy.error or "samples is empty; give it, ddt or a dispersion")
    kappa = None
    kappa_samples, unused = sampled_convergence(row, folder)
    if kappa_samples:
        kappa = kappa_samples.moments
    elif row.text("kappa_ext") or row.text("kappa_ext_err"):
        kappa = stated_convergence(row)
    return ChainEntry(
        name=row.text("name"),
        where=row.where,
        z_lens=z_lens,
        z_source=z_source,
        redshift_errors=redshift_errors(row),
        samples=samples,
        samples_column=row.text("samples_column"),
        burn_in=row.optional("burn_in", 0, 0.9, "(the share of the chain to drop)"),
        ddt=ddt,
        likelihood=likelihood,
        composite_weight=composite_weight,
        kappa=kappa,
        kappa_samples=kappa_samples,
        shared_errors=(shared_kappa, shared_distance),
        theta_E=galaxy.theta_E,
        gamma=galaxy.gamma,
        r_eff=galaxy.r_eff,
        dispersions=galaxy.dispersions,
        kinematics_error=galaxy.error,
        tables=further_tables(row, folder),
        unused=(*galaxy.unused, *unused),
        uneven=row.uneven,
    )


def read_chain_table(path: str | Path) -> list[ChainEntry]:
    """One entry for each row, in order. Only a problem with the whole file raises."""
    table = read_table(path, _COLUMNS)
    if table.cells.keys().isdisjoint(("samples", "ddt", "sigma_v", "kinematics")):
        raise InputError(f"{path}: missing required column samples, or ddt in its place")
    folder = Path(path).absolute().parent
    entries = build_entries(table.rows, lambda row: _entry(row, folder), ChainEntry)
    weights = [entry.composite_weight for entry in entries if entry.composite_weight is not None]
    if weights and max(weights) - min(weights) > 1e-3:
        raise InputError(
            f"{path}: composite_weight runs from {min(weights):.3g} to {max(weights):.3g}, but it "
            "is a property of the whole sample; give every row one value, or infer the lenses "
            "together"
        )
    unused = all_unused(table.unused, (entry.unused for entry in entries))
    return [replace(entry, unused=unused) for entry in entries]
