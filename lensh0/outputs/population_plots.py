"""The report's pictures of the population: a corner plot, and the dispersions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from lensh0.outputs.outcome import Outcome
from lensh0.outputs.pictures import BLUE, figure_uri
from lensh0.outputs.plots import draw_corner


def corner_uri(samples: pd.DataFrame) -> str | None:
    """The corner plot of the population's samples, unless H0 is the only parameter."""
    return (
        figure_uri(draw_corner(samples)) if samples.select_dtypes("number").shape[1] > 1 else None
    )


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
