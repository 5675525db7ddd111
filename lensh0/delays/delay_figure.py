"""The figure of one lens's light curves, their model, and the posterior of each delay."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from helpers.files import InputError
from lensh0.delays.result import Delay, LensDelays
from lensh0.run.pages import Plot
from lensh0.run.rounding import with_uncertainty

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "osD^vP"
_ACROSS = 3  # posteriors in a row
_GAP = 40.0  # days without a point, across which no line is drawn
_RESIDUAL_RANGE = 5.0  # σ


def _plain(label: str) -> str:
    """A user's label as text that matplotlib neither parses nor hides."""
    text = label[:20].replace("$", r"\$")
    return f"\u200b{text}" if label.startswith("_") else text


def _line(axes: Axes, time: pd.Series, values: pd.Series, **style: object) -> None:
    """A curve that breaks between seasons."""
    order = np.argsort(time.to_numpy())
    x, y = time.to_numpy()[order], values.to_numpy()[order]
    gaps = np.flatnonzero(np.diff(x) > _GAP) + 1
    axes.plot(np.insert(x, gaps, np.nan), np.insert(y, gaps, np.nan), **style)  # type: ignore[arg-type]


def _draw_curves(panels: np.ndarray, lens: LensDelays) -> None:
    observed, shifted, microlensing, residuals = panels
    points, quasars = lens.points, lens.quasars[0]
    matched = np.array(lens.labels)[quasars == np.bincount(quasars).argmax()].tolist()
    step = 3 * points["mag"].std() / 2  # mag between two curves
    size = 3.0 if len(points) < 600 else 1.8
    for k, label in enumerate(lens.labels):
        colour = _COLOURS[k]
        curve = points[points["image"] == label]
        good, bad = curve[~curve["outlier"]], curve[curve["outlier"]]
        dots = {"color": colour, "marker": _MARKERS[k], "markersize": size, "linestyle": ""}
        dots |= {"markeredgewidth": 0}
        level = k * step - curve["mag"].median()
        observed.plot(good["time"], good["mag"] + level, label=_plain(label), **dots)
        observed.scatter(bad["time"], bad["mag"] + level, 14, colour, marker="x", linewidths=0.7)
        alone = good["quasar"] + good["residual"] / good["gain"]
        if label in matched:
            shifted.plot(good["shifted_time"], alone, alpha=0.8, **dots)
        slow = curve["microlensing"] - curve["microlensing"].mean()
        _line(microlensing, curve["time"], slow + curve["red_noise"], color=colour, linewidth=0.6)
        _line(microlensing, curve["time"], slow, color=colour, linewidth=1.8, alpha=0.5)
        pulls = (curve["residual"] / curve["mag_err"]).clip(-_RESIDUAL_RANGE, _RESIDUAL_RANGE)
        residuals.plot(curve["time"], pulls, **dots)
    joined = points[points["image"].isin(matched)]
    _line(shifted, joined["shifted_time"], joined["quasar"], color="k", linewidth=0.6)
    unmatched = ", ".join(_plain(label) for label in lens.labels if label not in matched)
    kept = points[~points["outlier"]]  # which alone set the scale
    levels = kept["mag"] - points.groupby("image")["mag"].transform("median")
    levels += step * kept["image"].map({label: k for k, label in enumerate(lens.labels)})
    margin = 0.08 * (levels.max() - levels.min()) + 1e-3
    observed.set_ylim(levels.min() - margin, levels.max() + margin)
    observed.legend(
        loc="lower right", bbox_to_anchor=(1, 0.98), ncols=6, frameon=False, markerscale=6 / size,
        borderpad=0, handletextpad=0,
    )  # fmt: skip
    titles = (
        "As observed, with offsets (× marks an outlier)",
        "Shifted by the delays, without microlensing, and the quasar's model"
        + (f" (no match for {unmatched})" if unmatched else ""),
        "Microlensing (thick), and with the red noise (thin)",
        "Residuals",
    )
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(title, loc="left", fontsize=10)
        axes.set_ylabel("Residual (σ)" if axes is residuals else "Change (mag)")
        axes.ticklabel_format(useOffset=False)
        axes.invert_yaxis()
    residuals.set(xlabel="Time (days)", ylim=(1.05 * _RESIDUAL_RANGE, -1.05 * _RESIDUAL_RANGE))


def _draw_posterior(axes: Axes, lens: LensDelays, pair: Delay) -> None:
    """An `ok` delay's peak, or all of a flagged one's samples on a logarithmic scale."""
    first, second = (lens.labels.index(label) for label in (pair.first, pair.second))
    samples = lens.samples[:, second] - lens.samples[:, first]
    ok = pair.status == "ok"
    low, high = pair.dt - 4.5 * pair.dt_err, pair.dt + 4.5 * pair.dt_err
    if not ok:
        low, high = min(low, samples.min()), max(high, samples.max())
    counts, edges = np.histogram(samples, 30 if ok else 100, (low, high))
    density = counts / len(samples) / np.diff(edges)
    axes.stairs(density, edges, fill=True, color=_COLOURS[0 if ok else 4])
    axes.set(xlabel="Delay (days)", yscale="linear" if ok else "log")
    value = with_uncertainty(pair.dt, pair.dt_err).replace("-", "−")
    title = f"{_plain(pair.second)} after {_plain(pair.first)}: {value}"
    axes.set_title(title + ("" if ok else " (flagged)"), fontsize=10)


def draw_delays(lens: LensDelays) -> Plot:
    """The curves before and after shifting, the microlensing, the residuals and the posteriors."""
    if lens.failure:
        raise InputError(f"{lens.name}: has nothing to plot: {lens.failure}")
    pairs = [pair for pair in lens.pairs if pair.status != "failed"]
    rows = math.ceil(len(pairs) / _ACROSS)
    figure = Plot(figsize=(10, 7.4 + 1.8 * rows), layout="constrained")
    halves = figure.add_gridspec(2, height_ratios=(7.4, 1.8 * rows))
    upper, lower = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    _draw_curves(upper.subplots(4, sharex=True, height_ratios=(3, 3, 1.6, 1.3)), lens)
    grid = lower.add_gridspec(rows, _ACROSS)
    for i, pair in enumerate(pairs):
        axes = lower.add_subplot(grid[divmod(i, _ACROSS)])
        _draw_posterior(axes, lens, pair)
        axes.set_ylabel("" if i % _ACROSS else "Density (per day)")
    return figure
