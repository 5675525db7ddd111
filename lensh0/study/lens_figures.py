"""The layout of the figures that show single lenses. The notebooks compute what they show."""

from collections.abc import Mapping, Sequence
from typing import Any

import corner
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from lenstronomy.LensModel.lens_model import LensModel
from lenstronomy.LensModel.lens_model_extensions import LensModelExtensions
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D

from helpers import plots
from helpers.h0.importance import DelayFit
from helpers.h0.joint import H0Posterior
from helpers.lensing.model import PARAMETERS, lenstronomy_kwargs
from helpers.simulation.prior import LABELS

_SHOWN = ["gamma", "theta_E", "e1", "e2", "gamma1", "gamma2", "source_x", "source_y", "R_source"]
_MAGNIFIED = ("e1", "R_source")  # against gamma, for the last method alone
# Where an inset may lie: its middle x + iy in arcsec, and its lower left in shares of the axes.
_INSET_CORNERS = {1.7 - 1.7j: (0.67, 0.01), 1.7 + 1.7j: (0.67, 0.67), -1.7 + 1.7j: (0.01, 0.67)}


def _keys(*names: str) -> list[Line2D]:
    keys = [Line2D([], [], label=name.capitalize(), **plots.STYLES[name]) for name in names]  # type: ignore[arg-type]
    return [*keys, Line2D([], [], color="black", linewidth=0.6, label="Truth")]


def _geometry(ax: Any, lens: pd.Series) -> None:
    """The tangential critical curve and the images of a row of `draw_lenses`.

    An inset shows that curve's caustic and the source.
    """
    arguments = lenstronomy_kwargs(lens[list(PARAMETERS)].to_numpy(float))
    finder = LensModelExtensions(LensModel(["EPL", "SHEAR"]))
    curves = finder.critical_curve_caustics(arguments["kwargs_lens"], 5, grid_scale=0.025)
    x, y, caustic_x, caustic_y = max(zip(*curves, strict=True), key=lambda curve: np.ptp(curve[0]))
    ax.plot(x, y, color="white", linewidth=0.6, linestyle="--")
    label_places = []
    for label in LABELS[: int(lens["n_images"])]:
        place = complex(lens[f"x_{label}"], lens[f"y_{label}"])
        size = 8 * abs(lens[f"mu_{label}"]) ** 0.7
        ax.scatter(place.real, place.imag, size, "none", "D", edgecolors=plots.GREEN, lw=0.9)
        critical = np.hypot(x, y)[np.abs(np.angle((x + 1j * y) / place)).argmin()]
        outside = place / abs(place) * max(abs(place) + 0.55, critical + 0.35)
        ax.text(outside.real, outside.imag, label, color="white", ha="center", va="center")
        label_places.append(outside)
    corner = max(_INSET_CORNERS, key=lambda at: np.abs(np.array(label_places) - at).min())
    inset = ax.inset_axes((*_INSET_CORNERS[corner], 0.32, 0.32), xticks=[], yticks=[])
    inset.plot(caustic_x, caustic_y, color="black", linewidth=0.6)
    inset.plot(arguments["source_x"], arguments["source_y"], "*", color=plots.GREEN, ms=5, mew=0)
    inset.set_aspect("equal", "datalim")
    inset.margins(0.12)


def draw_lenses_h0(
    lenses: pd.DataFrame, images: np.ndarray, posteriors: Sequence[Mapping[str, H0Posterior]]
) -> plt.Figure:
    """Figure 5: each lens's posteriors, by the names of `plots.STYLES`, above its image."""
    figure, axes = plt.subplots(2, len(lenses), figsize=(plots.PAGE, 4.1), height_ratios=[1.1, 1])
    for i, (top, bottom) in enumerate(axes.T):
        for name, h0 in posteriors[i].items():
            label = "{h0_mean:.1f} ± {h0_std:.1f}".format(**h0.summary())
            top.plot(h0.h0, h0.density, label=label, **plots.STYLES[name])
        top.axvline(lenses["h0"].iloc[i], ymax=0.62, color="black", linewidth=0.6)
        top.set(xlim=(50, 90), ylim=(0, 0.38), xlabel=plots.H0, yticks=[0, 0.1, 0.2])
        top.legend(loc="upper center", labelspacing=0.15, borderpad=0.1)
        top.tick_params(labelleft=i == 0)
        plots.show_image(bottom, images[i])
        _geometry(bottom, lenses.iloc[i])
        plots.scale_bar(bottom)
    axes[0, 0].set_ylabel("Density (km$^{-1}$ s Mpc)")
    figure.legend(handles=_keys(*posteriors[0]), loc="outside upper center", ncols=4)
    return figure


def _contours(method: str, filled: bool) -> dict[str, Any]:
    """corner's options for the 68% and 95% contours. Filled ones stay visible when small."""
    colour = plots.STYLES[method]["color"]
    return {
        "color": colour, "levels": (0.683, 0.954), "smooth": 0.9, "quiet": True,
        "plot_datapoints": False, "plot_density": False,
        "no_fill_contours": True, "fill_contours": filled,
        "contourf_kwargs": {"colors": [to_rgba(colour, alpha) for alpha in (0, 0.35, 0.8)]},
        "contour_kwargs": {"linewidths": 0.3 if filled else 0.9},
    }  # fmt: skip


def _magnify(figure: plt.Figure, lens: pd.Series, method: str, draws: DelayFit) -> None:
    """Two panels of one method alone, in the empty corner."""
    for i, key in enumerate(_MAGNIFIED):
        ax = figure.add_axes((0.5 + 0.29 * i, 0.78, 0.19, 0.19))
        x, y = (draws.models[:, PARAMETERS.index(name)] for name in ("gamma", key))
        limits = [corner.quantile(values, [0.001, 0.999], draws.weights) for values in (x, y)]
        corner.hist2d(x, y, 25, limits, weights=draws.weights, ax=ax, **_contours(method, True))
        ax.axvline(lens["gamma"], color="black", linewidth=0.4)
        ax.axhline(lens[key], color="black", linewidth=0.4)
        ax.set(xlabel=plots.SYMBOLS["gamma"], ylabel=plots.SYMBOLS[key])
        ax.set_title(f"The {method} alone", fontsize=8, pad=2)
        ax.locator_params(nbins=3)


def draw_corner(lens: pd.Series, methods: Mapping[str, DelayFit]) -> plt.Figure:
    """Figures 6 and 7: the posterior of a lens's model and distance, by each method."""
    columns = [PARAMETERS.index(key) for key in _SHOWN]
    last = list(methods)[-1]
    labels = [plots.SYMBOLS[key].replace(" ", "\n") for key in _SHOWN] + ["$D_{\\Delta t}$\n(Gpc)"]
    points = {name: np.c_[fit.models[:, columns], fit.ddt / 1000] for name, fit in methods.items()}
    ends = {
        name: np.quantile(
            points[name], [0.001, 0.998], 0, weights=fit.weights, method="inverted_cdf"
        )
        for name, fit in methods.items()
    }
    all_ends = np.vstack(list(ends.values()))
    limits = np.column_stack([all_ends.min(0), all_ends.max(0)])
    figure = plots.corner_figure(plots.PAGE)
    for name, draws in methods.items():
        bins = (
            (25 * np.ptp(all_ends, axis=0) / np.ptp(ends[name], axis=0)).clip(25, 150).astype(int)
        )
        corner.corner(
            points[name], fig=figure, weights=draws.weights, range=list(map(tuple, limits)),
            labels=labels, truths=[*lens[_SHOWN], lens["ddt"] / 1000], truth_color="black",
            bins=bins, max_n_ticks=4, labelpad=0.45, hist_kwargs=dict(plots.STYLES[name]),
            **_contours(name, name == last),
        )  # fmt: skip
    for ax in figure.axes:
        _tidy(ax)
    figure.subplots_adjust(0.135, 0.135, 0.99, 0.99, 0.06, 0.06)
    _magnify(figure, lens, last, methods[last])
    figure.legend(handles=_keys(*methods), loc=(0.78, 0.56), fontsize=10)
    return figure


def _tidy(ax: Any) -> None:
    plt.setp(ax.lines, linewidth=0.4, markersize=0, zorder=0)
    for axis in (ax.xaxis, ax.yaxis):  # ticks near an edge would meet the next panel's
        low, high = axis.get_view_interval()
        ticks = np.array(axis.get_majorticklocs())
        axis.set_ticks(ticks[np.abs(ticks - (low + high) / 2) < 0.37 * (high - low)])
    for histogram in ax.patches:  # each to the same height
        histogram.set_xy(histogram.get_xy() / [1, histogram.get_xy()[:, 1].max()])
        ax.set_ylim(0, 1.1)
