"""The figures of a fitted lens, which the report shows and which results draw of themselves.

They are made without pyplot, so they need no display and are freed like any other object.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, patheffects
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from helpers.files import InputError
from helpers.simulation.prior import LABELS
from lensh0.analysis.network_panels import quick_fit_panel
from lensh0.analysis.outcome import Panel
from lensh0.outputs.notation import axis_label
from lensh0.outputs.pictures import (
    BLUE,
    COMPANIONS,
    CURVES,
    RESIDUAL_COLOURS,
    RESIDUAL_RANGE,
    STARS,
)
from lensh0.run.pages import Plot
from lensh0.run.rounding import decimals

if TYPE_CHECKING:
    from lensh0.network.features.quick_fit import QuickFit

_SIDE, _GAP, _TITLE = 3.6, 0.08, 0.36  # inches: of a picture, between two, and above one
_ACROSS = 3  # pictures in a row
_LIGHT = colormaps["magma"].with_extremes(bad="0.6")
_RESIDUALS = colormaps[RESIDUAL_COLOURS].with_extremes(bad="0.6")
_POINTER = np.array([1, -1 + 0.5j, -1 - 0.5j, 1])  # a narrow triangle along x, as x + iy
_BARS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5)  # arcsec
_CORE = 0.2  # arcsec about a quasar, where its residuals must not set the ring's colour scale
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


def _blank(width: float, height: float) -> Plot:
    """A figure of that size in inches, whose axes stay where they are put in any style."""
    figure = Plot((width, height), layout="tight")
    figure.set_layout_engine("none")
    return figure


def draw_panels(panels: Sequence[Panel]) -> Figure:
    """A lens's data, model, residuals, ring, source plane, PSF and any dust, for each of its bands.

    The model has its critical curves, and the source plane its caustics. A picture that a panel
    lacks is left out, so the network's panels give the first three. The axes are those of the
    image's array, with row 0 at the bottom, and an image with a WCS has a compass.
    """
    if not panels:
        raise InputError("the lens has no image to draw")
    bands = [[draw for needs, draw in _pictures(x) if needs is not None] for x in panels]
    across = min(_ACROSS, max(map(len, bands)))
    rows = [
        (panel, pictures[start : start + across])
        for panel, pictures in zip(panels, bands, strict=True)
        for start in range(0, len(pictures), across)
    ]
    width, height = across * (_SIDE + _GAP) + _GAP, len(rows) * (_SIDE + _TITLE) + _GAP
    figure = _blank(width, height)
    for row, (panel, pictures) in enumerate(rows, 1):
        for column, draw in enumerate(pictures):
            left, bottom = _GAP + column * (_SIDE + _GAP), height - row * (_SIDE + _TITLE)
            axes = figure.add_axes((left / width, bottom / height, _SIDE / width, _SIDE / height))
            axes.set_axis_off()
            title = draw(axes, panel)
            if panel.title and draw is _data:
                title = f"{title}: {panel.title[:30]}"
            axes.set_title(title, fontsize=11, y=1, pad=5, parse_math=False)
    return figure


def draw_quick_fit(fit: "QuickFit") -> Figure:
    """The stamp that the survey network saw, with its quick fit and the residuals."""
    return draw_panels([quick_fit_panel(fit)])


def _pictures(panel: Panel) -> list[tuple[Any, Any]]:
    """The array that each picture needs, and the function that draws it and returns its title."""
    return [
        (panel.image, _data),
        (panel.model, _model),
        (panel.residual, _residuals),
        (panel.maps.get("ring"), _ring),
        (panel.host, _source),
        (panel.psf, _psf),
        (panel.maps.get("dust"), _dust),
    ]


def _show(axes: Axes, image: Any, scale: float, norm: Normalize, colours: Any = _LIGHT) -> Any:
    """Draw an image (ny, nx) with pixels of `scale` arcsec about its centre, with a scale bar."""
    y, x = np.array(image.shape) * scale / 2
    style: dict[str, Any] = {"origin": "lower", "interpolation": "nearest"}
    shown = axes.imshow(image.astype(float), colours, norm, extent=(-x, x, -y, y), **style)
    axes.set(xlim=(-x, x), ylim=(-y, y), autoscale_on=False)
    length = max((bar for bar in _BARS if bar <= 0.6 * x), default=_BARS[0])
    start, level = -0.9 * x, -0.92 * y
    ink = "white" if colours is _LIGHT else "black"
    style = {"lw": 2, "solid_capstyle": "butt", "path_effects": _outline(ink, 4)}
    axes.plot([start, start + length], [level] * 2, color=ink, **style)
    _label(axes, f"{length:g}″", (start + length / 2, level), (0, 9), ink)
    return shown


def _outline(ink: str = "white", width: float = 2.0) -> list[Any]:
    """An edge that sets a mark of the colour `ink` off from the image behind it."""
    return [patheffects.withStroke(linewidth=width, foreground="w" if ink == "black" else "k")]


def _label(axes: Axes, text: str, place: Any, offset: Any, colour: str = "white") -> None:
    """Write text at an `offset` in points from a `place` in arcsec."""
    style: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 10, "parse_math": False}
    style |= {"color": colour, "path_effects": _outline(colour), "textcoords": "offset points"}
    axes.annotate(text, tuple(place), tuple(offset), **style)


def _compass(axes: Axes, directions: np.ndarray | None) -> None:
    """Arrows along the unit vectors (2, 2) to north and east, in the lower right corner."""
    if directions is None:
        return
    x, y = axes.get_xlim()[1], axes.get_ylim()[1]
    length = 0.17 * min(x, y)
    ends = np.vstack([[0, 0], 1.35 * length * directions])
    start = np.array([0.92 * x - ends[:, 0].max(), -0.92 * y - ends[:, 1].min()])
    for name, direction in zip("NE", directions, strict=True):
        step, width = length * direction, length / 30
        style = {"head_width": 6 * width, "length_includes_head": True, "linewidth": 0}
        axes.arrow(*start, *step, width=width, color="white", path_effects=_outline(), **style)
        _label(axes, name, start + step, 7 * direction)


def _stretch(image: np.ndarray) -> Normalize:
    """An asinh scale that shows the arcs beside the quasars."""
    values = np.abs(image[np.isfinite(image) & (image != 0)].astype(float))
    soft, peak = (np.median(values), values.max()) if values.size else (1.0, 1.0)
    return AsinhNorm(max(soft, 1e-4 * peak), vmin=0, vmax=peak)


def _objects(axes: Axes, panel: Panel) -> None:
    """Label the quasar images, the companions and the stars."""
    centre = panel.positions.mean(0) if len(panel.positions) else 0
    for label, place in zip(LABELS, panel.positions, strict=False):
        _label(axes, label, place, 17 * _unit(place - centre))
    names, edge = iter(panel.labels), np.array([axes.get_xlim()[1], axes.get_ylim()[1]])
    kinds = ((panel.companions, "o", COMPANIONS), (panel.stars, "s", STARS))
    for places, marker, colour in kinds:
        for place in () if places is None else places:
            name, beyond = next(names, "")[:24], np.abs(place / edge).max()
            shape: Any = marker
            if beyond > 1:  # a triangle at the edge points to it
                place = 0.96 * place / beyond
                shape = (_POINTER * complex(*_unit(place))).view(float).reshape(-1, 2)
            axes.plot(*place, marker=shape, color=colour, mfc="none", ms=13, mew=1.3)
            side = 1 if place[1] < 0.8 * edge[1] else -1
            inwards = -np.sign(place[0]) * (abs(place[0]) > 0.8 * edge[0])
            _label(axes, name, place, (3 * len(name) * inwards, 14 * side), colour)


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / max(float(np.hypot(*vector)), 1e-9)


def _data(axes: Axes, panel: Panel) -> str:
    _show(axes, panel.image, panel.pixel_scale, _stretch(panel.image))
    _objects(axes, panel)
    _compass(axes, panel.frame.compass(np.array(panel.origin)) if panel.frame else None)
    return "Data"


def _curves(axes: Axes, points: np.ndarray | None) -> bool:
    """Draw curves (n, 2), and say whether there are any."""
    if points is None or not len(points):
        return False
    axes.plot(*points.T, color=CURVES, lw=1)
    return True


def _model(axes: Axes, panel: Panel) -> str:
    _show(axes, panel.model, panel.pixel_scale, _stretch(panel.image))
    return "Model and critical curves" if _curves(axes, panel.critical_curves) else "Model"


def _residuals(axes: Axes, panel: Panel) -> str:
    assert panel.residual is not None
    pulls = np.where(panel.maps.get("mask", False), np.nan, panel.residual)
    norm = Normalize(-RESIDUAL_RANGE, RESIDUAL_RANGE)
    shown = _show(axes, pulls, panel.pixel_scale, norm, _RESIDUALS)
    key = axes.inset_axes((0.62, 0.04, 0.32, 0.025))
    ticks = [-RESIDUAL_RANGE, 0, RESIDUAL_RANGE]
    axes.figure.colorbar(shown, key, orientation="horizontal", ticklocation="top", ticks=ticks)
    key.tick_params(labelsize=9, length=2, pad=1)
    for label in key.get_xticklabels():
        label.set_path_effects(_outline("black", 3))
    return "Residuals (σ)"


def _ring(axes: Axes, panel: Panel) -> str:
    ring = panel.maps["ring"]
    y, x = (np.indices(ring.shape).T - (np.array(ring.shape) - 1) / 2).T * panel.pixel_scale
    clear = np.isfinite(ring) & ~panel.maps.get("mask", np.False_)
    for quasar_x, quasar_y in panel.positions:
        clear &= np.hypot(x - quasar_x, y - quasar_y) > _CORE
    peak = 1.5 * float(np.percentile(np.abs(ring[clear]), 99.8)) if clear.any() else 0.0
    _show(axes, ring, panel.pixel_scale, AsinhNorm(0.15 * (peak or 1), vmin=0, vmax=peak or 1))
    return "Ring, without galaxies and quasars"


def _source(axes: Axes, panel: Panel) -> str:
    assert panel.host is not None
    peak = float(np.nanmax(panel.host, initial=0)) or 1
    _show(axes, panel.host.clip(min=0), panel.host_scale, PowerNorm(0.5, 0, peak))
    axes.plot(0, 0, "+", color="white", ms=8, mew=1.2, path_effects=_outline())
    if frame := panel.host_frame:
        _compass(axes, frame.compass(np.array(panel.host_origin)))
    return "Source plane and caustics" if _curves(axes, panel.caustics) else "Source plane"


def _dust(axes: Axes, panel: Panel) -> str:
    peak = max(float(panel.maps["dust"].max()), 0.1)
    _show(axes, panel.maps["dust"], panel.pixel_scale, Normalize(0, peak))
    _objects(axes, panel)
    return f"Dust: optical depth, from 0 to {peak:.1f}"


def _psf(axes: Axes, panel: Panel) -> str:
    assert panel.psf is not None
    _show(axes, panel.psf, panel.pixel_scale, _stretch(panel.psf))
    return "PSF"


def draw_corner(samples: pd.DataFrame, columns: Sequence[str] | None = None) -> Figure:
    """A corner plot, with contours that hold 68% and 95% and each median and 68% interval.

    Args:
        samples: a row for each sample, weighted by the column `weight` if there is one. A NaN
            stands where a sample's model lacks that parameter.
        columns: those to draw; by default all that hold numbers. Constant ones are left out.

    Raises:
        InputError: if a column is unknown, or if none varies.
    """
    from corner import hist2d  # slow to import, and most runs draw no corner plot

    weights = samples["weight"].to_numpy(float) if "weight" in samples else np.ones(len(samples))
    values = _varying(samples[weights > 0], columns)
    weights, n = weights[weights > 0], len(values)
    margin, step = 0.95, 1.25 if n > 3 else 1.9  # inches
    side = margin + n * step + 0.4
    figure = _blank(side, side)
    box = {"left": margin / side, "bottom": margin / side, "wspace": 0.06, "hspace": 0.06}
    grid = figure.add_gridspec(n, n, right=1 - 0.4 / side, top=1 - 0.4 / side, **box)
    levels = (_TAIL, 0.158655, 0.5, 0.841345, 1 - _TAIL)
    quantiles = {name: _quantiles(x, weights, levels) for name, x in values.items()}
    ranges = {name: _range(quantiles[name], x) for name, x in values.items()}
    for row, (name, y) in enumerate(values.items()):
        for column, (other, x) in enumerate(list(values.items())[: row + 1]):
            axes, known = figure.add_subplot(grid[row, column]), np.isfinite(x + y)
            limits = [ranges[other], ranges[name]]
            if row == column:
                _marginal(axes, x[known], weights[known], ranges[name], quantiles[name][1:4])
            elif np.histogram2d(x[known], y[known], 1, limits)[0].any():
                hist2d(
                    x[known], y[known], range=limits, weights=weights[known], ax=axes, **_CONTOURS
                )
            axes.set_xlim(limits[0])
            axes.xaxis.set_major_locator(MaxNLocator(3, prune="both"))
            if row > column:
                axes.set_ylim(limits[1])
                axes.yaxis.set_major_locator(MaxNLocator(3, prune="both"))
            axes.ticklabel_format(useOffset=False)
            axes.tick_params(labelsize=9, labelbottom=row == n - 1, labelleft=column == 0 < row)
            axes.tick_params("x", labelrotation=45)
            axes.set_xlabel(axis_label(other) if row == n - 1 else "", fontsize=10)
            axes.set_ylabel(axis_label(name) if column == 0 < row else "", fontsize=10)
    figure.align_labels()
    return figure


def _varying(samples: pd.DataFrame, columns: Sequence[str] | None) -> dict[str, np.ndarray]:
    """The values (n,) of those of the `columns` that are not constant."""
    numbers = samples.select_dtypes("number")
    known = [name for name in numbers if name not in _NOT_PARAMETERS]
    chosen = known if columns is None else [columns] if isinstance(columns, str) else columns
    if unknown := [name for name in chosen if name not in numbers]:
        listed = ", ".join(map(str, known))
        raise InputError(f"{unknown[0]!r} is not among the samples' parameters ({listed})")
    values = {name: numbers[name].to_numpy(float) for name in chosen}
    varying = {name: x for name, x in values.items() if len(np.unique(x[np.isfinite(x)])) > 1}
    if not varying:
        raise InputError("none of these parameters varies among the samples")
    return varying


def _quantiles(values: np.ndarray, weights: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    known = np.isfinite(values)
    return np.quantile(values[known], levels, weights=weights[known], method="inverted_cdf")


def _range(quantiles: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """The ends of an axis: a little beyond the outermost `quantiles`, but within the `values`."""
    (low, high), known = quantiles[[0, -1]], values[np.isfinite(values)]
    margin = 0.1 * ((high - low) or np.ptp(known))
    return max(low - margin, known.min()), min(high + margin, known.max())


def _marginal(
    axes: Axes, values: np.ndarray, weights: np.ndarray, ends: Any, quantiles: np.ndarray
) -> None:
    low, median, high = quantiles
    axes.stairs(*np.histogram(values, 24, ends, weights=weights), color=BLUE, lw=1.3)
    axes.axvspan(low, high, color=BLUE, alpha=0.15, lw=0)
    axes.set_yticks([])
    n = decimals(min(high - median, median - low))
    interval = f"^{{+{high - median:.{n}f}}}_{{-{median - low:.{n}f}}}"
    axes.set_title(f"${median:.{n}f}{interval}$", fontsize=10, y=1)
