"""The report's pictures of the population: a corner plot, and the dispersions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from lensh0.outputs.outcome import Outcome
from lensh0.outputs.pictures import BLUE, figure_uri

LABELS = {
    "h0": "$H_0$",
    "omega_m": r"$\Omega_m$",
    "omega_k": r"$\Omega_k$",
    "w": "$w$",
    "gamma_mean": r"mean $\gamma$",
    "gamma_scatter": r"scatter of $\gamma$",
    "kappa_ext": r"mean $\kappa_\mathrm{ext}$",
    "mass_sheet": r"mean $\lambda$",
    "mass_sheet_scatter": r"scatter of $\lambda$",
    "mass_sheet_slope": r"slope of $\lambda$",
    "shape_slope": "slope with\naxis ratio",
    "anisotropy": r"$\beta$",
    "anisotropy_radius": r"$r_\mathrm{ani} / r_\mathrm{eff}$",
    "anisotropy_scatter": "scatter of\nanisotropy",
}


def corner_figure(samples: pd.DataFrame) -> Figure:
    """Of the population's samples, with contours that hold 68% and 95%."""
    import corner  # slow to import, and most runs have no population

    numbers = samples.select_dtypes("number")
    side = 1.4 + 1.15 * numbers.shape[1]
    labels = [
        LABELS.get(name, "added error,\n" + name.split("_", 2)[-1].replace("$", ""))
        for name in numbers
    ]
    style = {"plot_datapoints": False, "plot_density": False, "fill_contours": True, "quiet": True}
    figure = Figure(figsize=(side, side), layout="tight")
    figure.set_layout_engine("none")  # whatever the style, corner lays its panels out itself
    corner.corner(
        numbers.to_numpy(),
        fig=figure,
        labels=labels,
        color=BLUE,
        levels=(0.68, 0.95),
        smooth=1.0,
        max_n_ticks=3,
        labelpad=0.2,
        **style,
    )
    figure.subplots_adjust(left=1.05 / side, bottom=1.05 / side)
    return figure


def corner_uri(samples: pd.DataFrame) -> str | None:
    """`corner_figure`, unless H0 is the only parameter."""
    return (
        figure_uri(corner_figure(samples)) if samples.select_dtypes("number").shape[1] > 1 else None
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
