"""The layout of the figures that show single lenses. The notebooks compute what they show."""

from collections.abc import Mapping, Sequence
from typing import Any

import corner
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from lenstronomy.LensModel.lens_model import LensModel
from lenstronomy.LensModel.lens_model_extensions import LensModelExtensions
from matplotlib.lines import Line2D

from helpers import plots
from helpers.h0.importance import DelayFit
from helpers.h0.joint import H0Posterior
from helpers.lensing.model import PARAMETERS, lenstronomy_kwargs
from helpers.simulation.prior import LABELS

_SHOWN = ["gamma", "theta_E", "e1", "e2", "gamma1", "gamma2", "source_x", "source_y"]


def _keys(*names: str) -> list[Line2D]:
    keys = [Line2D([], [], label=name.capitalize(), **plots.STYLES[name]) for name in names]  # type: ignore[arg-type]
    return [*keys, Line2D([], [], color="black", linewidth=0.6, label="Truth")]


def _geometry(ax: Any, lens: pd.Series) -> None:
    """The critical curve, the caustic, the source and the images of a row of `draw_lenses`."""
    arguments = lenstronomy_kwargs(lens[list(PARAMETERS)].to_numpy(float))
    finder = LensModelExtensions(LensModel(["EPL", "SHEAR"]))
    curves = finder.critical_curve_caustics(arguments["kwargs_lens"], 5, grid_scale=0.025)
    for x, y, u, v in zip(*curves, strict=True):
        ax.plot(x, y, color="white", linewidth=0.6, linestyle="--")
        ax.plot(u, v, color=plots.BLUE, linewidth=0.8)
    ax.plot(arguments["source_x"], arguments["source_y"], "*", color="black", markersize=3)
    for label in LABELS[: int(lens["n_images"])]:
        place = np.array([lens[f"x_{label}"], lens[f"y_{label}"]])
        size = 8 * abs(lens[f"mu_{label}"]) ** 0.7
        ax.scatter(*place, size, "none", "D", edgecolors=plots.GREEN, linewidths=0.9)
        outside = place * (1 + 0.6 / np.hypot(*place))
        ax.text(*outside, label, color="white", ha="center", va="center")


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
        top.tick_params(labelleft=not i)
        plots.show_image(bottom, images[i])
        _geometry(bottom, lenses.iloc[i])
        plots.scale_bar(bottom)
    axes[0, 0].set_ylabel("Density (km$^{-1}$ s Mpc)")
    figure.legend(handles=_keys(*posteriors[0]), loc="outside upper center", ncols=4)
    return figure


def draw_corner(lens: pd.Series, methods: Mapping[str, DelayFit]) -> plt.Figure:
    """Figures 6 and 7: the posterior of a lens's model and distance, by each method."""
    columns = [PARAMETERS.index(key) for key in _SHOWN]
    figure, limits = plots.corner_figure(plots.PAGE), list[tuple]()
    labels = [plots.SYMBOLS[key].replace(" ", "\n") for key in _SHOWN] + ["$D_{\\Delta t}$\n(Gpc)"]
    for method, draws in methods.items():
        points, style = np.c_[draws.models[:, columns], draws.ddt / 1000], plots.STYLES[method]
        ends = np.quantile(points, [0.001, 0.998], 0, weights=draws.weights, method="inverted_cdf")
        limits = limits or [tuple(pair) for pair in ends.T]
        bins = (25 * np.ptp(limits, axis=1) / np.ptp(ends, axis=0)).clip(25, 150).astype(int)
        corner.corner(
            points, fig=figure, weights=draws.weights, range=limits, labels=labels,
            truths=[*lens[_SHOWN], lens["ddt"] / 1000], truth_color="black", color=style["color"],
            levels=(0.683, 0.954), smooth=0.9, bins=bins, plot_datapoints=False, plot_density=False,
            no_fill_contours=True, max_n_ticks=4, labelpad=0.36, quiet=True,
            hist_kwargs=dict(style),
            contour_kwargs={"linestyles": style["linestyle"], "linewidths": 0.9},
        )  # fmt: skip
    for ax in figure.axes:
        _tidy(ax)
    figure.subplots_adjust(0.135, 0.135, 0.99, 0.99, 0.06, 0.06)
    figure.legend(handles=_keys(*methods), loc=(0.72, 0.8), fontsize=10)
    return figure


def _tidy(ax: Any) -> None:
    plt.setp(ax.lines, linewidth=0.4, markersize=0, zorder=0)
    for axis in (ax.xaxis, ax.yaxis):  # ticks near an edge would meet the next panel's
        (low, high), ticks = axis.get_view_interval(), np.array(axis.get_majorticklocs())
        axis.set_ticks(ticks[np.abs(ticks - (low + high) / 2) < 0.37 * (high - low)])
    for histogram in ax.patches:  # each to the same height
        histogram.set_xy(histogram.get_xy() / [1, histogram.get_xy()[:, 1].max()])
        ax.set_ylim(0, 1.1)
