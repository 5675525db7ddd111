"""What the rows of a catalogue and of `combine`'s table share: names, redshifts and κ_ext."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

from helpers.files import InputError
from lensh0.inputs.tables.cells import Row
from lensh0.inputs.tables.totals import why_a_total
from lensh0.inputs.tables.uneven import evened

# The lines of sight of eight time-delay lenses: the seven of Birrer et al. (2020), and WGD 2038
# (Wong et al. 2024). Their distributions together have this mean and standard deviation. The last
# number is the uncertainty of that mean, which all lenses with no kappa_ext of their own share.
USUAL_KAPPA, USUAL_KAPPA_SCATTER, USUAL_KAPPA_ERR = 0.04, 0.07, 0.025
_MEASURED_KAPPA_ERR = 0.05  # the rms width of one of those distributions
# Keys that people use for the external convergence and its error, as in `Columns.mistaken`.
_KAPPA = r"(kappa|kapa|convergence|^k(ext|los)|extk$|extconv)"
_ERROR = r"(err|sig|std|unc|rms|width|scatter)"
KAPPA_SPELLINGS = {
    rf".*{_KAPPA}.*{_ERROR}.*|.*{_ERROR}.*(kappa|convergence|kext).*": "kappa_ext_err",
    rf".*{_KAPPA}.*": "kappa_ext",
}
REDSHIFT_ERRORS = ("z_lens_err", "z_source_err")
# Further keys that are read as those, as in `Columns.aliases`.
REDSHIFT_SPELLINGS = {
    key: f"z_{name}_err"
    for name, stems in (("lens", ("zlens", "zl", "zd")), ("source", ("zsource", "zs", "zsrc")))
    for stem in stems
    for word in ("err", "error", "std", "sigma", "unc")
    for key in (stem + word, word + stem)
}

T = TypeVar("T")


def build_entries(
    rows: list[Row], build: Callable[[Row], T], failed: Callable[[str, str, str], T]
) -> list[T]:
    """`build(row)` for each uniquely named lens, and `failed(name, where, cause)` for the rest."""
    seen: set[str] = set()
    entries = []
    for row in rows:
        name = row.text("name")
        try:
            if row.error:
                raise InputError(row.error)
            if not name:
                raise InputError("name is empty")
            if name in seen:
                raise InputError(f"duplicate name {name!r}: an earlier row has it")
            seen.add(name)
            if cause := why_a_total(row, rows):
                raise InputError(f"the row is a spreadsheet's total, and no lens: {cause}")
            entries.append(build(evened(row)))
        except InputError as error:
            entries.append(failed(name, row.where, str(error)))
    return entries


def all_unused(of_table: Iterable[str], of_rows: Iterable[Iterable[str]]) -> tuple[str, ...]:
    """The unused columns of a table and of the further tables that its rows name, once each."""
    further = [label for labels in of_rows for label in labels]
    return tuple(dict.fromkeys([*of_table, *further]))


def redshifts(row: Row) -> tuple[float, float]:
    """The row's z_lens and z_source, positive and in order."""
    z_lens, z_source = (row.within(column, 1e-4, 20) for column in ("z_lens", "z_source"))
    if z_source <= z_lens:
        raise InputError(f"z_source ({z_source:g}) must be greater than z_lens ({z_lens:g})")
    return z_lens, z_source


def redshift_errors(row: Row) -> tuple[float, float]:
    """The row's z_lens_err and z_source_err, which are 0 by default."""
    z_lens_err, z_source_err = (row.within(name, 0, 2, default=0.0) for name in REDSHIFT_ERRORS)
    return z_lens_err, z_source_err


def redshifts_in_words(z_lens: float, z_source: float, errors: tuple[float, float]) -> str:
    """What is assumed of uncertain redshifts, for the user."""
    return f"{z_lens:g} ± {errors[0]:g} and {z_source:g} ± {errors[1]:g}, marginalised"


def stated_convergence(row: Row) -> tuple[float, float]:
    """The row's kappa_ext and its error, or else those of published lenses."""
    usual_error = _MEASURED_KAPPA_ERR if row.text("kappa_ext") else USUAL_KAPPA_SCATTER
    return (
        row.within("kappa_ext", -1, 0.99, default=USUAL_KAPPA),
        row.within("kappa_ext_err", 0, 1, default=usual_error),
    )


def further_tables(row: Row, folder: Path) -> tuple[Path, ...]:
    """The files that the row names in kappa_samples and kinematics."""
    columns = ("kappa_samples", "kinematics")
    return tuple(row.path(column, folder) for column in columns if row.text(column))
