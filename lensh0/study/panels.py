"""The figure of fitted lenses: data, model, residuals, host and PSF, one row for each band."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import AsinhNorm

from helpers import plots
from lensh0.analysis.outcome import Outcome, Panel

_TITLES = ("Data", "Model", "Residuals", "Host", "PSF")


def _show(ax: Any, image: Any, scale: float, colours: str, **levels: Any) -> Any:
    """Draw a square image whose pixels are `scale` arcsec wide."""
    half = len(image) * scale / 2
    ax.set(xticks=[], yticks=[], xlim=(-half, half), ylim=(-half, half))
    return ax.imshow(
        image.astype(float), colours, origin="lower", extent=(-half, half) * 2, **levels
    )


def _bar(ax: Any, length: float) -> None:
    """Mark a length in arcsec."""
    corner = 0.9 * ax.get_xlim()[0]
    ax.plot([corner, corner + length], [corner, corner], color="white", linewidth=1.2)
    ax.text(corner, 0.95 * corner, f"${length:g}''$", color="white", va="bottom", fontsize=7)


def _row(axes: Any, panel: Panel) -> Any:
    image, scale = panel.image.astype(float), panel.pixel_scale
    norm = AsinhNorm(np.median(np.abs(image)), vmin=0, vmax=np.percentile(image, 99.8))
    for ax, picture in zip(axes, (panel.image, panel.model), strict=False):
        _show(ax, picture, scale, "magma", norm=norm)
    for places, marker in ((panel.companions, "o"), (panel.stars, "s")):
        x, y = np.empty((2, 0)) if places is None else places.T
        axes[0].plot(x, y, marker, color=plots.SKY, mfc="none", ms=7, mew=0.7)
    for ax, picture, step, soft in (
        (axes[3], panel.host, panel.host_scale, 30),
        (axes[4], panel.psf, scale, 1),
    ):
        _show(ax, picture, step, "magma", norm=AsinhNorm(soft, vmin=0, vmax=1000))
    for ax, length in ((axes[0], 1), (axes[3], 0.5), (axes[4], 0.5)):
        _bar(ax, length)
    return _show(axes[2], panel.residual, scale, "RdBu_r", vmin=-5, vmax=5)


def draw_panels(outcomes: Sequence[Outcome]) -> plt.Figure:
    """Of every band of the lenses that were fitted. Companions are circled, and stars boxed."""
    panels = [(x.name, each) for x in outcomes if x.panel for each in (x.panel, *x.more_panels)]
    size = (plots.PAGE, 1.37 * len(panels) + 0.7)
    figure, grid = plt.subplots(len(panels), len(_TITLES), figsize=size, squeeze=False)
    for axes, (name, panel) in zip(grid, panels, strict=True):
        residuals = _row(axes, panel)
        axes[0].set_ylabel(panel.title or name, parse_math=False, fontsize=8)
    for ax, title in zip(grid[0], _TITLES, strict=True):
        ax.set_title(title)
    label = r"Residual / $\sigma$"
    figure.colorbar(residuals, ax=grid[-1], location="bottom", label=label, shrink=0.3, aspect=18)
    return figure
