"""The corner plot of weighted samples."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from helpers.files import InputError
from helpers.h0.likelihood import MEDIAN_AND_SIGMAS
from helpers.mixture import weighted_quantiles
from lensh0.outputs.notation import BLUE, axis_label
from lensh0.run.pages import Plot
from lensh0.run.rounding import decimals

_LABEL_MARGIN = 0.95  # inches to the left of the panels, and below them
_OUTER_MARGIN = 0.4  # inches on the other two sides
_TAIL = 0.002  # of the weight, which a corner plot leaves out at each end of an axis
_CONTOURS: dict[str, Any] = {
    "levels": (0.68, 0.95),
    "smooth": 1.0,
    "color": BLUE,
    "fill_contours": True,
    "plot_datapoints": False,
    "plot_density": False,
    "quiet": True,
}
_NOT_PARAMETERS = ("weight", "format_version")


class _Parameter(NamedTuple):
    """One row and column of the plot."""

    name: str
    values: np.ndarray  # (n,), NaN where a sample lacks it
    limits: tuple[float, float]  # of its axis


def draw_corner(samples: pd.DataFrame, columns: Sequence[str] | None = None) -> Figure:
    """A corner plot, with contours that hold 68% and 95% and each median and 68% interval.

    Args:
        samples: a row for each sample, weighted by the column `weight` if there is one. A NaN
            stands where a sample's model lacks that parameter.
        columns: those to draw; by default all that hold numbers. Constant ones are left out.

    Raises:
        InputError: if a column is unknown, or if none varies.
    """
    weights = samples["weight"].to_numpy(float) if "weight" in samples else np.ones(len(samples))
    varying = _varying(samples[weights > 0], columns)
    weights = weights[weights > 0]
    parameters = [
        _Parameter(name, values, _limits(values, weights)) for name, values in varying.items()
    ]
    n = len(parameters)
    side = _LABEL_MARGIN + n * (1.25 if n > 3 else 1.9) + _OUTER_MARGIN
    figure = Plot((side, side), layout="tight")
    figure.set_layout_engine("none")  # in place of an engine, so that no style adds its own
    start, end = _LABEL_MARGIN / side, 1 - _OUTER_MARGIN / side
    grid = figure.add_gridspec(
        n, n, left=start, bottom=start, right=end, top=end, wspace=0.06, hspace=0.06
    )
    for row, y in enumerate(parameters):
        for column, x in enumerate(parameters[: row + 1]):
            axes = figure.add_subplot(grid[row, column])
            if row == column:
                _marginal(axes, x, weights)
            else:
                _contours(axes, x, y, weights)
            axes.set_xlim(x.limits)
            axes.xaxis.set_major_locator(MaxNLocator(3, prune="both"))
            axes.ticklabel_format(useOffset=False)
            at_bottom = row == n - 1
            at_left = column == 0 and row > 0
            axes.tick_params(labelsize=9, labelbottom=at_bottom, labelleft=at_left)
            axes.tick_params("x", labelrotation=45)
            axes.set_xlabel(axis_label(x.name) if at_bottom else "", fontsize=10)
            axes.set_ylabel(axis_label(y.name) if at_left else "", fontsize=10)
    figure.align_labels()
    return figure


def _varying(samples: pd.DataFrame, columns: Sequence[str] | None) -> dict[str, np.ndarray]:
    """The values (n,) of those of the `columns` that are not constant."""
    numbers = samples.select_dtypes("number")
    known = [name for name in numbers.columns if name not in _NOT_PARAMETERS]
    if isinstance(columns, str):
        columns = [columns]
    varying = {}
    for name in known if columns is None else columns:
        if name not in numbers:
            listed = ", ".join(map(str, known))
            raise InputError(f"{name!r} is not among the samples' parameters ({listed})")
        values = numbers[name].to_numpy(float)
        if len(np.unique(values[np.isfinite(values)])) > 1:
            varying[name] = values
    if not varying:
        raise InputError("none of these parameters varies among the samples")
    return varying


def _limits(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The ends of an axis: a little beyond the outer quantiles, but within the `values`."""
    known = np.isfinite(values)
    values = values[known]
    low, high = weighted_quantiles(values, weights[known], [_TAIL, 1 - _TAIL])
    margin = 0.1 * ((high - low) or np.ptp(values))
    return max(low - margin, values.min()), min(high + margin, values.max())


def _marginal(axes: Axes, parameter: _Parameter, weights: np.ndarray) -> None:
    """Draw a histogram, with the median and the 68% interval as its title."""
    known = np.isfinite(parameter.values)
    values, weights = parameter.values[known], weights[known]
    median, low, high = weighted_quantiles(values, weights, MEDIAN_AND_SIGMAS)
    axes.stairs(*np.histogram(values, 24, parameter.limits, weights=weights), color=BLUE, lw=1.3)
    axes.axvspan(low, high, color=BLUE, alpha=0.15, lw=0)
    axes.set_yticks([])
    n = decimals(min(high - median, median - low))
    interval = f"^{{+{high - median:.{n}f}}}_{{-{median - low:.{n}f}}}"
    axes.set_title(f"${median:.{n}f}{interval}$", fontsize=10, y=1)


def _contours(axes: Axes, x: _Parameter, y: _Parameter, weights: np.ndarray) -> None:
    """Draw those of two parameters, if any sample has both."""
    from corner import hist2d  # slow to import, and most runs draw no corner plot

    known = np.isfinite(x.values + y.values)
    points = (x.values[known], y.values[known])
    limits = [x.limits, y.limits]
    count, _, _ = np.histogram2d(*points, 1, limits)
    if count.any():
        hist2d(*points, range=limits, weights=weights[known], ax=axes, **_CONTOURS)
    axes.set_ylim(y.limits)
    axes.yaxis.set_major_locator(MaxNLocator(3, prune="both"))
