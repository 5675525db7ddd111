"""Values with different uncertainties below and above."""

import math
from dataclasses import replace

from helpers.files import InputError
from lensh0.inputs.tables.cells import Row


def error_sides(row: Row, error: str) -> tuple[float, float] | None:
    """The sizes of the lower and the upper side of the column `error`; None without either.

    As in the journals' tables, an empty upper side equals the lower one.
    """
    minus, plus = f"{error}_minus", f"{error}_plus"
    if not row.text(minus) and not row.text(plus):
        return None
    if not row.text(minus) or plus not in row.cells:
        raise InputError(f"only one side of {error} is given; give {minus} and {plus}")
    lower = abs(row.number(minus))
    upper = abs(row.number(plus, default=lower))
    return lower, upper


def _shift_and_std(lower: float, upper: float) -> tuple[float, float]:
    """The mean less the median, and the standard deviation (Barlow 2003, model 1)."""
    shift = (upper - lower) / math.sqrt(2 * math.pi)
    rms = math.hypot(lower, upper) / math.sqrt(2)
    if rms == 0:
        return 0.0, 0.0
    return shift, rms * math.sqrt(1 - (shift / rms) ** 2)


def evened(row: Row) -> Row:
    """With each value that has uneven errors replaced by its mean and standard deviation.

    The value is taken for a median, and the errors for the distances to the 16th and 84th
    percentiles of two halves of normal distributions. Those moments are what adds up over many
    measurements. D_dt alone keeps its skew.
    """
    errors = [name.rpartition("_")[0] for name in row.cells if name.endswith(("_minus", "_plus"))]
    if not errors:
        return row
    cells = dict(row.cells)
    remarks = []
    for error in dict.fromkeys(errors):
        sides = None if error == "ddt_err" else error_sides(row, error)
        if sides is None:
            continue
        lower, upper = sides
        shift, std = _shift_and_std(lower, upper)
        cells[error] = f"{std / row.factors.get(error, 1.0):.15e}"
        name = error.replace("_err", "")
        if shift and row.text(name):
            median = row.number(name)
            mean = median + shift
            cells[name] = f"{mean / row.factors.get(name, 1.0):.15e}"
            remarks.append(
                f"{name} = {median:g} +{upper:g} -{lower:g} is taken as {mean:.5g} ± {std:.3g}"
            )
    return replace(row, cells=cells, uneven=", ".join(remarks))
