"""The report's pictures of the population: a corner plot, offsets, and the dispersions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from lensh0.analysis.outcome import Outcome
from lensh0.outputs.panels import draw_corner
from lensh0.outputs.pictures import BLUE, figure_uri

_NAMED = 25  # lenses whose names fit along an axis


def corner_uri(samples: pd.DataFrame) -> str | None:
    """The corner plot of the population's samples, unless H0 is the only parameter."""
    return (
        figure_uri(draw_corner(samples)) if samples.select_dtypes("number").shape[1] > 1 else None
    )


def offsets_uri(lenses: pd.DataFrame) -> str | None:
    """Each ok lens's offset in ln H0 from the others; None unless `lenses` is a blind run's."""
    if "h0_offset" not in lenses or len(ok := lenses[lenses["status"] == "ok"]) < 2:
        return None
    figure, place = Figure((6.4, 3.2), layout="constrained"), np.arange(1, len(ok) + 1)
    axes, fading = figure.subplots(), min(1, 6 / len(ok) ** 0.5)
    offset, error = 100 * ok[["h0_offset", "h0_offset_std"]].to_numpy(float).T
    axes.errorbar(place, offset, error, fmt="o", color=BLUE, ms=4, lw=0.8, alpha=fading)
    axes.axhline(0, color="k", ls="--", lw=1)
    axes.set(xlabel="Lens", ylabel="Offset in $H_0$ from the others (%)")
    if len(ok) <= _NAMED and all(name.isascii() and name.isprintable() for name in ok["name"]):
        names = [name[:16] for name in ok["name"]]
        axes.set_xticks(place, names, rotation=45, ha="right", parse_math=False)
        axes.set_xlabel("")
    axes.spines[["top", "right"]].set_visible(False)
    return figure_uri(figure)


def measured_sigma_v(lens: Outcome) -> np.ndarray:
    """(2, k): the dispersions of a lens that has `modelled_sigma_v`, and their errors, in km/s."""
    stars = next(own.kinematics for own in lens.constraints.values() if own.kinematics)
    return np.array([stars.sigma_v, np.diag(stars.covariance) ** 0.5])


def dispersions_uri(outcomes: Sequence[Outcome]) -> str | None:
    """Measured against modelled dispersions; None if there are none."""
    pairs = [
        np.vstack([lens.modelled_sigma_v, measured_sigma_v(lens)])
        for lens in outcomes
        if lens.modelled_sigma_v is not None
    ]
    if not pairs:
        return None
    (x, x_error, y, y_error), figure = np.hstack(pairs), Figure((4.2, 4), layout="constrained")
    axes, fading = figure.subplots(), min(1, 6 / len(x) ** 0.5)
    axes.errorbar(x, y, y_error, x_error, "o", color=BLUE, ms=4, lw=0.8, alpha=fading)
    axes.axline((x.mean(), x.mean()), slope=1, color="k", ls="--", lw=1)
    axes.set(xlabel=r"Modelled $\sigma$ (km/s)", ylabel=r"Measured $\sigma$ (km/s)")
    axes.spines[["top", "right"]].set_visible(False)
    return figure_uri(figure)
