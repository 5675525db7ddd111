"""The one plotting style, the drawings that several notebooks share, and how they are saved."""

import re
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.colors import AsinhNorm

from helpers.files import atomic, write_text

COLUMN, PAGE = 3.4, 7.1  # inches
# Okabe and Ito's colours. Whatever a colour tells apart, a marker or a dash tells apart too.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY = (
    "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#555555",
)  # fmt: skip
STYLES: dict[str, dict[str, str]] = {
    "network": {"color": BLUE, "linestyle": "-"},
    "fit": {"color": RED, "linestyle": "--"},
    "ceiling": {"color": GREY, "linestyle": ":"},
}
DEPTHS: dict[str, dict[str, str]] = {
    "A1": {"color": ORANGE, "marker": "v", "label": "0.5 orbit"},
    "A2": {"color": GREEN, "marker": "o", "label": "1 orbit"},
    "A3": {"color": PURPLE, "marker": "s", "label": "2 orbits"},
}
H0 = r"$H_0$ (km s$^{-1}$ Mpc$^{-1}$)"
SYMBOLS = {
    "gamma1": r"$\gamma_1$",
    "gamma2": r"$\gamma_2$",
    "center_x": r"$x_\mathrm{lens}$ (arcsec)",
    "center_y": r"$y_\mathrm{lens}$ (arcsec)",
    "e1": "$e_1$",
    "e2": "$e_2$",
    "gamma": r"$\gamma_\mathrm{lens}$",
    "theta_E": r"$\theta_\mathrm{E}$ (arcsec)",
    "source_x": r"$x_\mathrm{src}$ (arcsec)",
    "source_y": r"$y_\mathrm{src}$ (arcsec)",
    "R_source": r"$R_\mathrm{src}$ (arcsec)",
}  # in the order of the paper's tables


def use_style() -> None:
    """Type of 8 points, for figures that are printed at their own size."""
    small = ("xtick.labelsize", "ytick.labelsize", "legend.fontsize", "legend.title_fontsize")
    settings = {
        **dict.fromkeys(("font.size", "axes.labelsize", "axes.titlesize"), 9),
        "axes.formatter.useoffset": False,
        **dict.fromkeys(small, 8),
        "font.family": "STIXGeneral",
        "mathtext.fontset": "stix",
        "figure.figsize": (COLUMN, 2.6),
        "figure.dpi": 120,
        "figure.constrained_layout.use": True,
        "legend.frameon": False,
        "lines.markersize": 4,
        "errorbar.capsize": 2,
        "pdf.fonttype": 42,
    }
    sns.set_theme("paper", "ticks", [BLUE, RED, GREEN, ORANGE, PURPLE, SKY], rc=settings)


def corner_figure(side: float) -> plt.Figure:
    """A square figure, in inches, whose layout is left to the corner package."""
    figure = plt.figure(figsize=(side, side), layout="tight")
    figure.set_layout_engine("none")
    return figure


def show_image(ax: Any, image: np.ndarray, top: float | None = None) -> Any:
    """Draw a cutout of 0.08" pixels in e-/s on an asinh scale, with axes in arcsec."""
    half = 0.04 * len(image)
    norm = AsinhNorm(0.1, vmin=0, vmax=top or image.max())
    ax.set(xticks=[], yticks=[])
    return ax.imshow(image, "magma", norm, origin="lower", extent=(-half, half, -half, half))


def scale_bar(ax: Any) -> None:
    """Mark one arcsec on a `show_image`."""
    ax.plot([-2.3, -1.3], [-2.3, -2.3], color="white", linewidth=1.5)
    ax.text(-1.8, -2.2, "$1''$", color="white", ha="center", va="bottom", fontsize=8)


def box(ax: Any, x: float, y: float, text: str, colour: str, shape: str = "round,pad=0.35") -> Any:
    """A node of a diagram."""
    frame = {"boxstyle": shape, "facecolor": colour, "edgecolor": "black", "linewidth": 0.6}
    return ax.text(x, y, text, ha="center", va="center", fontsize=8, bbox=frame)


def arrow(ax: Any, start: Any, end: Any) -> None:
    """Join two boxes."""
    ends = {"patchA": start.get_bbox_patch(), "patchB": end.get_bbox_patch()}
    line = {"arrowstyle": "-|>", "color": "black", "linewidth": 0.7, "shrinkA": 0, "shrinkB": 1}
    ax.annotate("", end.get_position(), start.get_position(), arrowprops=line | ends)


def save_figure(figure: plt.Figure, stem: Path) -> None:
    """Write stem.pdf and stem.png. The same figure gives the same bytes."""
    for suffix, metadata in ((".pdf", {"CreationDate": None}), (".png", {})):
        with atomic(stem.with_suffix(suffix)) as scratch:
            figure.savefig(scratch, dpi=200, metadata=metadata)


def _latex(cell: object) -> str:
    """Escape the text outside $...$."""
    parts = str(cell).split("$")
    parts[::2] = [re.sub(r"([_%&#])", r"\\\1", part) for part in parts[::2]]
    return "$".join(parts)


def save_table(table: pd.DataFrame, stem: Path) -> None:
    """Write stem.csv and stem.tex, a tabular for the booktabs package. The index is left out."""
    write_text(stem.with_suffix(".csv"), table.to_csv(index=False))
    styled = table.map(_latex).rename(columns=lambda name: _latex(SYMBOLS.get(name, name))).style
    write_text(stem.with_suffix(".tex"), styled.hide().to_latex(hrules=True))
