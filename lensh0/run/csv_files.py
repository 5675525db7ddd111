"""Tables as the text of CSV files, with a format version and with users' text kept as text."""

import pandas as pd

from lensh0.run.names import spreadsheet_safe

FORMAT_VERSION = 1


def _safe(cell: object) -> object:
    return spreadsheet_safe(cell) if isinstance(cell, str) else cell


def csv_text(table: pd.DataFrame, float_format: str | None = None) -> str:
    """A table with the column format_version, and with no cell that a spreadsheet would run."""
    text = {key: table[key].map(_safe) for key in table.select_dtypes(exclude="number")}
    table = table.assign(**text, format_version=FORMAT_VERSION).rename(columns=_safe)
    return table.to_csv(index=False, float_format=float_format)
