"""How reports and messages write a value with its uncertainty."""

import math
from typing import Any

import pandas as pd


def is_finite(value: Any) -> bool:
    """Whether a cell of a table holds a finite number."""
    return not pd.isna(value) and math.isfinite(value)


def decimals(uncertainty: float) -> int:
    """The decimal places that show two significant figures of an uncertainty."""
    return min(max(1 - math.floor(math.log10(uncertainty)), 0), 5) if uncertainty > 0 else 2


def with_uncertainty(value: Any, uncertainty: Any) -> str:
    """Such as "1.081 ± 0.021". A missing value is a dash."""
    if not is_finite(value):
        return "–"
    if not is_finite(uncertainty):
        return f"{value:.2f}"
    if not uncertainty:
        return f"{value:.4g} (fixed)"
    places = decimals(uncertainty)
    return f"{value:.{places}f} ± {uncertainty:.{places}f}"
