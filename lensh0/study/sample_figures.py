"""The layout of the figures that show whole samples. The notebooks compute what they show."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from helpers import plots
from helpers.h0.joint import H0Posterior
from helpers.h0.likelihood import DdtLikelihood
from lensh0.study.experiments import Setup

Groups = Mapping[str, Mapping[str, Setup]]
FORMS = {"kde": ("KDE", "-"), "lognormal": ("Lognormal", "--"), "normal": ("Normal", ":")}
_DENSITY = "Density (km$^{-1}$ s Mpc)"
_COLOURS = {"Network": plots.BLUE, "Doubles": plots.ORANGE, "Quads": plots.GREEN, "Fit": plots.RED}
_TARGETS = {"precision": (0, 6), "accuracy": (-1, 1), "chi2": (0.8, 1.2)}  # of the TDLMC
_TITLES = {"precision": "Precision $P$ (%)", "accuracy": "Accuracy $A$ (%)", "chi2": r"$\chi^2$"}
_BANDS = {  # by the credible interval in which the truth falls
    0.683: ("Truth within 1σ", plots.SKY),
    0.955: ("From 1 to 2σ", plots.GREEN),
    0.997: ("From 2 to 3σ", plots.ORANGE),
    1: ("Beyond 3σ", plots.PURPLE),
}


def draw_tdlmc(scores: pd.DataFrame, setups: Mapping[str, Setup]) -> plt.Figure:
    """Figure 8. `scores` has a row for each group and setup, with P and A in per cent.

    The upper panels show the middle setup, and the lower ones each score against the setup.
    """
    pairs = [("chi2", "precision"), ("chi2", "accuracy"), ("accuracy", "precision")]
    figure, (planes, trends) = plt.subplots(2, 3, figsize=(plots.PAGE, 4.4), height_ratios=[3, 2])
    middle = list(setups)[len(setups) // 2]
    groups = scores.groupby("group", sort=False)
    for i, (name, rows) in enumerate(groups):
        look: dict[str, Any] = {"color": _COLOURS[str(name)], "marker": "osD^"[i], "lw": 0.6}
        row = rows.set_index("setup").loc[middle]
        sampling = np.array([0, row["precision"], 2**0.5]) / row["n_used"] ** 0.5
        noise = dict(zip(_TITLES, sampling, strict=True))
        for ax, (x, y) in zip(planes, pairs, strict=True):
            ax.errorbar(row[x], row[y], noise[y], noise[x], capsize=0, **look)
        for ax, key in zip(trends, _TITLES, strict=True):
            ax.plot(np.arange(len(rows)) + 0.1 * (i - 1.5), rows[key], label=name, **look)
    for ax, (x, y) in zip(planes, pairs, strict=True):
        ax.fill_between(_TARGETS[x], *_TARGETS[y], color="0.88", lw=0)
        if x == "chi2":
            for edge in (0.7, 1.4):
                ax.axvline(edge, color=plots.GREY, linestyle=":", linewidth=0.8)
        ax.set(xlabel=_TITLES[x], ylabel=_TITLES[y], title=setups[middle].style["label"])
    for ax, key in zip(trends, _TITLES, strict=True):
        ax.set(ylim=ax.get_ylim(), ylabel=_TITLES[key])
        ax.axhspan(*_TARGETS[key], color="0.88", lw=0, label="Target")
        ax.set_xticks(range(len(setups)), [setup.style["label"] for setup in setups.values()])
    figure.legend(*trends[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


def _band(posterior: H0Posterior, truth: float) -> float:
    """The narrowest of the _BANDS whose central interval holds the `truth`."""
    level = abs(2 * posterior.cdf(truth) - 1)
    return next(band for band in _BANDS if level <= band + 1e-9)


def draw_joint(
    lenses: Sequence[H0Posterior], joint: Mapping[str, H0Posterior], truth: float
) -> plt.Figure:
    """Figure 9: the `lenses` by the first method of `joint`, and every method's joint posterior."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(plots.PAGE, 3.1), width_ratios=[2, 1])
    method, first = next(iter(joint.items()))
    bands = [_band(lens, truth) for lens in lenses]
    for lens, band in zip(lenses, bands, strict=True):
        left.plot(lens.h0, lens.density, color=_BANDS[band][1], lw=0.5, alpha=0.7, zorder=band)
    for band, (name, colour) in _BANDS.items():
        left.plot([], [], color=colour, label=f"{name}: {bands.count(band)} of {len(bands)}")
    left.plot(first.h0, first.density, color=plots.BLUE, linewidth=1.6, label="Joint")
    left.legend(loc="upper left")
    left.set_yscale("function", functions=(lambda y: np.sqrt(np.abs(y)), np.square))
    left.set(ylabel=f"{_DENSITY}, square-root scale", yticks=[0, 0.02, 0.1, 0.25, 0.5, 1])
    left.set(xlim=(50, 90), ylim=(0, 1.05 * first.density.max()))
    left.set_title(f"Each lens, by the {method.lower()}")
    for name, h0 in joint.items():
        label = "{}: {h0_median:.2f} ± {h0_std:.2f}".format(name, **h0.summary())
        right.plot(h0.h0, h0.density, label=label, **plots.STYLES[name.lower()])
    reach = max(2, abs(first.summary()["h0_median"] - truth) + 4 * first.summary()["h0_std"])
    top = 1.35 * max(h0.density.max() for h0 in joint.values())
    right.set(xlim=(truth - reach, truth + reach), ylim=(0, top), ylabel=_DENSITY)
    right.set_title("All lenses together")
    right.legend(loc="upper center")
    for ax, height in ((left, 1), (right, 0.78)):
        ax.axvline(truth, ymax=height, color="black", linewidth=0.6)
        ax.set_xlabel(plots.H0)
    return figure


def draw_by_setup(groups: Groups, band: Mapping[str, float] | None = None) -> plt.Figure:
    """Figures 10 and 11: one or two groups' joint H0. `band` summarises the true models' own."""
    figure, ax = plt.subplots()
    setups = next(iter(groups.values())).values()
    if band:
        ax.axhspan(band["h0_p16"], band["h0_p84"], color="0.88", linewidth=0)
        ax.text(0.5, band["h0_median"], "True\nmodels", ha="center", va="center", fontsize=8)
    for shift, marker, (name, group) in zip((-0.08, 0.08), "os", groups.items(), strict=False):
        rows = pd.DataFrame(setup.trial.summary() for setup in group.values())
        rows = rows.reindex(columns=["h0", "h0_std", "n_used"]).fillna({"n_used": 0})
        counts = "–".join(f"{n:.0f}" for n in np.unique(rows["n_used"].agg(["min", "max"])))
        look: dict[str, Any] = {"color": _COLOURS[name], "label": f"{name}, {counts} lenses"}
        ax.errorbar(rows.index + shift, rows["h0"], rows["h0_std"], fmt=marker, **look)
    truths = [setup.simulation.prior.h0 for setup in setups]
    ax.stairs(truths, np.arange(len(truths) + 1) - 0.5, baseline=None, color="black", lw=0.6)
    ax.set(xlim=(-0.5, len(truths) - 0.5), ylabel=plots.H0)
    ax.set_xticks(range(len(truths)), [setup.style["label"].replace("=", "\n") for setup in setups])
    figure.legend(loc="outside upper right", ncols=2, columnspacing=0.6, handletextpad=0.2)
    return figure


def draw_forms(
    samples: Sequence[np.ndarray], fitted: Mapping[str, Sequence[DdtLikelihood]]
) -> plt.Figure:
    """Figure 16: of all the lenses' samples of D_dt (Mpc) and their FORMS, four of unlike width."""
    order = np.argsort([likelihood.width for likelihood in fitted["kde"]])
    figure, axes = plt.subplots(1, 4, figsize=(plots.PAGE, 2.1))
    for ax, level in zip(axes, (10, 40, 70, 95), strict=True):
        i = order[len(order) * level // 100]
        low, high = np.quantile(samples[i], [0.0005, 0.998])
        ddt = np.linspace(low, high, 200) / 1000
        ax.hist(samples[i] / 1000, ddt[::5], density=True, color="0.85", lw=0, label="Samples")
        for form, (label, dash) in FORMS.items():
            density = np.exp(fitted[form][i].log_likelihood(1000 * ddt))
            ax.plot(ddt, density / np.trapezoid(density, ddt), dash, label=label)
        ax.set(xlabel=r"$D_{\Delta t}$ (Gpc)", title=f"{level}th percentile of width")
    axes[0].set_ylabel("Density (Gpc$^{-1}$)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure
