"""The report's pictures of the population: a corner plot, offsets, and the dispersions."""

import io
from collections.abc import Sequence

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lensh0.analysis.outcome import Outcome
from lensh0.outputs.corner_plot import draw_corner
from lensh0.outputs.lens_tables import measured_sigma_v
from lensh0.outputs.notation import BLUE
from lensh0.run.templates import data_uri

_NAMED = 25  # lenses whose names fit along an axis


def _svg_uri(figure: Figure) -> str:
    """A figure as SVG, which is the same in every run."""
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "lensh0"}):
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return data_uri("svg+xml", buffer.getvalue())


def _error_bars(
    axes: Axes, x: np.ndarray, y: np.ndarray, y_error: np.ndarray, x_error: np.ndarray | None = None
) -> None:
    """Draw points (n,), which fade as they become many."""
    opacity = min(1, 6 / len(x) ** 0.5)
    axes.errorbar(x, y, y_error, x_error, "o", color=BLUE, ms=4, lw=0.8, alpha=opacity)
    axes.spines[["top", "right"]].set_visible(False)


def corner_uri(samples: pd.DataFrame | None) -> str | None:
    """The corner plot of the population's samples, unless H0 is the only parameter."""
    if samples is None or samples.select_dtypes("number").shape[1] < 2:
        return None
    return _svg_uri(draw_corner(samples))


def offsets_uri(lenses: pd.DataFrame) -> str | None:
    """Each ok lens's offset in ln H0 from the others; None unless `lenses` is a blind run's."""
    ok = lenses[lenses["status"] == "ok"]
    if "h0_offset" not in lenses or len(ok) < 2:
        return None
    figure = Figure((6.4, 3.2), layout="constrained")
    axes = figure.subplots()
    places = np.arange(1, len(ok) + 1)
    offsets, errors = 100 * ok[["h0_offset", "h0_offset_std"]].to_numpy(float).T
    _error_bars(axes, places, offsets, errors)
    axes.axhline(0, color="k", ls="--", lw=1)
    axes.set(xlabel="Lens", ylabel="Offset in $H_0$ from the others (%)")
    if len(ok) <= _NAMED and all(name.isascii() and name.isprintable() for name in ok["name"]):
        names = [name[:16] for name in ok["name"]]
        axes.set_xticks(places, names, rotation=45, ha="right", parse_math=False)
        axes.set_xlabel("")
    return _svg_uri(figure)


def dispersions_uri(outcomes: Sequence[Outcome]) -> str | None:
    """Measured against modelled dispersions; None if there are none."""
    lenses = [
        np.vstack([lens.modelled_sigma_v, measured_sigma_v(lens)])
        for lens in outcomes
        if lens.modelled_sigma_v is not None
    ]
    if not lenses:
        return None
    modelled, modelled_error, measured, measured_error = np.hstack(lenses)
    figure = Figure((4.2, 4), layout="constrained")
    axes = figure.subplots()
    _error_bars(axes, modelled, measured, measured_error, modelled_error)
    axes.axline((modelled.mean(), modelled.mean()), slope=1, color="k", ls="--", lw=1)
    axes.set(xlabel=r"Modelled $\sigma$ (km/s)", ylabel=r"Measured $\sigma$ (km/s)")
    return _svg_uri(figure)
