"""Recognising the row of sums or means that a spreadsheet puts under a table."""

import math
import re

from lensh0.inputs.tables.cells import Row
from lensh0.inputs.tables.numbers import ascii_digits, is_number, number_or_nan

_NAME = re.compile(r"((grand|sub) ?)?(totals?|sums?|mean|average|avg|median):?", re.IGNORECASE)
_FEWEST_COLUMNS = 3  # that must hold their sum, or their mean
_LEAST_SHARE = 0.75  # of the columns that vary, likewise


def why_a_total(row: Row, rows: list[Row]) -> str:
    """Why one of the `rows` seems to sum up the others; "" if it does not."""
    statistic = _statistic_in_last(rows) if row is rows[-1] and len(rows) > 2 else ""
    if statistic:
        return f"it holds the {statistic} of the rows above"
    if len(rows) > 1 and _NAME.fullmatch(row.text("name")):
        return "it is named as a summary"
    return ""


def _statistic_in_last(rows: list[Row]) -> str:
    """What the last row holds of the rows above, to its own precision: "sums", "means" or ""."""
    n_varied = 0
    matches = {"sums": 0, "means": 0}
    for column, cell in rows[-1].cells.items():
        if column == "name" or not is_number(cell):
            continue
        last = number_or_nan(cell)
        values = (number_or_nan(row.text(column)) for row in rows[:-1])
        above = [value for value in values if not math.isnan(value)]
        if len(set(above)) < 2 or not all(map(math.isfinite, [*above, last])):
            continue
        n_varied += 1
        decimals = ascii_digits(cell).replace(",", ".").partition(".")[2]
        rounding = min(0.51 * 10.0 ** -len(decimals), 0.05 * (max(above) - min(above)))
        total = sum(above)
        for statistic, value in (("sums", total), ("means", total / len(above))):
            if abs(last - value) <= rounding + 1e-6 * abs(value):
                matches[statistic] += 1
    best = max(matches, key=matches.__getitem__)
    return best if matches[best] >= max(_FEWEST_COLUMNS, _LEAST_SHARE * n_varied) else ""
