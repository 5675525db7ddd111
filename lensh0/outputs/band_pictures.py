"""The pictures of one band of a lens: its data, model, residuals, ring, source, PSF and dust.

Each is drawn on square axes, in arcsec along those of the image's array and with row 0 at the
bottom. The function that draws it returns its title.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import colormaps, patheffects
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, Normalize, PowerNorm

from helpers.simulation.prior import LABELS
from lensh0.analysis.outcome import Panel
from lensh0.outputs.notation import (
    COMPANIONS,
    CURVES,
    LIGHT_COLOURS,
    RESIDUAL_COLOURS,
    RESIDUAL_RANGE,
    STARS,
)

FULL_SIDE = 3.6  # inches of a picture whose marks have the sizes, in points, that are given here
_LIGHT = colormaps[LIGHT_COLOURS].with_extremes(bad="0.6")
_RESIDUALS = colormaps[RESIDUAL_COLOURS].with_extremes(bad="0.6")
_POINTER = np.array([1, -1 + 0.5j, -1 - 0.5j, 1])  # a narrow triangle along x, as x + iy
_BARS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5)  # arcsec
_CORE = 0.2  # arcsec about a quasar, where its residuals must not set the ring's colour scale


def mark_scale(side: float) -> float:
    """The factor on marks and text in a picture `side` inches wide. They shrink less than it."""
    return round((side / FULL_SIDE) ** 0.4, 2)


def _zoom(axes: Axes) -> float:
    """The `mark_scale` of some axes."""
    width = axes.get_position(original=True).width * axes.figure.bbox.width / axes.figure.dpi
    return mark_scale(width)


def asinh_scale(image: np.ndarray) -> tuple[float, float]:
    """The softening and the peak of an asinh scale that shows the arcs beside the quasars."""
    values = np.abs(image[np.isfinite(image) & (image != 0)].astype(float))
    if not values.size:
        return 1.0, 1.0
    peak = float(values.max())
    return max(float(np.median(values)), 1e-4 * peak), peak


def _stretch(image: np.ndarray) -> Normalize:
    soft, peak = asinh_scale(image)
    return AsinhNorm(soft, vmin=0, vmax=peak)


def _outline(width: float, ink: str = "white") -> list[Any]:
    """An edge that sets a mark of the colour `ink` off from the image behind it."""
    return [patheffects.withStroke(linewidth=width, foreground="w" if ink == "black" else "k")]


def _label(axes: Axes, text: str, place: Any, offset: Any, colour: str = "white") -> None:
    """Write text at an `offset` (2,) in points from a `place` (2,) in arcsec."""
    zoom = _zoom(axes)
    axes.annotate(
        text,
        tuple(place),
        (zoom * offset[0], zoom * offset[1]),
        textcoords="offset points",
        ha="center",
        va="center",
        fontsize=10 * zoom,
        color=colour,
        path_effects=_outline(2 * zoom, colour),
        parse_math=False,
    )


def _show(axes: Axes, image: Any, scale: float, norm: Normalize, colours: Any = _LIGHT) -> Any:
    """Draw an image (ny, nx) with pixels of `scale` arcsec about its centre, with a scale bar."""
    top, right = np.array(image.shape) * scale / 2
    extent = (-right, right, -top, top)
    shown = axes.imshow(
        image.astype(float), colours, norm, extent=extent, origin="lower", interpolation="nearest"
    )
    axes.set(xlim=(-right, right), ylim=(-top, top), autoscale_on=False)
    length = max((bar for bar in _BARS if bar <= 0.6 * right), default=_BARS[0])
    start, level = -0.9 * right, -0.92 * top
    ink = "white" if colours is _LIGHT else "black"
    zoom = _zoom(axes)
    axes.plot(
        [start, start + length],
        [level, level],
        color=ink,
        lw=2 * zoom,
        solid_capstyle="butt",
        path_effects=_outline(4 * zoom, ink),
    )
    _label(axes, f"{length:g}″", (start + length / 2, level), (0, 9), ink)
    return shown


def _compass(axes: Axes, directions: np.ndarray | None) -> None:
    """Arrows along the unit vectors (2, 2) to north and east, in the lower right corner."""
    if directions is None:
        return
    right, top = axes.get_xlim()[1], axes.get_ylim()[1]
    zoom = _zoom(axes)
    length = 0.17 * min(right, top) / zoom
    ends = np.vstack([[0, 0], 1.35 * length * directions])
    start = np.array([0.92 * right - ends[:, 0].max(), -0.92 * top - ends[:, 1].min()])
    width = length / 30
    for name, direction in zip("NE", directions, strict=True):
        step = length * direction
        axes.arrow(
            *start,
            *step,
            width=width,
            head_width=6 * width,
            length_includes_head=True,
            linewidth=0,
            color="white",
            path_effects=_outline(2 * zoom),
        )
        _label(axes, name, start + step, 7 * direction)


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / max(float(np.hypot(*vector)), 1e-9)


def _mark(axes: Axes, name: str, place: np.ndarray, marker: Any, colour: str) -> None:
    """Mark and name an object. For one beyond the picture, a triangle at the edge points to it."""
    edge = np.array([axes.get_xlim()[1], axes.get_ylim()[1]])
    beyond = np.abs(place / edge).max()
    if beyond > 1:
        place = 0.96 * place / beyond
        marker = (_POINTER * complex(*_unit(place))).view(float).reshape(-1, 2)
    size = _zoom(axes) ** 2  # symbols need not stay legible, so they shrink more than text
    axes.plot(*place, marker=marker, color=colour, mfc="none", ms=13 * size, mew=1.3 * size)
    # The name stands above the mark, unless it would leave the picture.
    offset_x = 0.0
    if abs(place[0]) > 0.8 * edge[0]:
        offset_x = -3 * len(name) * np.sign(place[0])
    offset_y = 14 if place[1] < 0.8 * edge[1] else -14
    _label(axes, name, place, (offset_x, offset_y), colour)


def _objects(axes: Axes, panel: Panel) -> None:
    """Label the quasar images, the companions and the stars."""
    centre = panel.positions.mean(0) if len(panel.positions) else 0
    for label, place in zip(LABELS, panel.positions, strict=False):
        _label(axes, label, place, 17 * _unit(place - centre))
    names = iter(panel.labels)
    for places, marker, colour in ((panel.companions, "o", COMPANIONS), (panel.stars, "s", STARS)):
        if places is not None:
            for place in places:
                _mark(axes, next(names, "")[:24], place, marker, colour)


def _curves(axes: Axes, points: np.ndarray | None) -> bool:
    """Draw curves (n, 2), and say whether there are any."""
    if points is None or not len(points):
        return False
    axes.plot(*points.T, color=CURVES, lw=_zoom(axes) ** 2)
    return True


def _data(axes: Axes, panel: Panel) -> str:
    _show(axes, panel.image, panel.pixel_scale, _stretch(panel.image))
    _objects(axes, panel)
    if panel.frame:
        _compass(axes, panel.frame.compass(np.array(panel.origin)))
    return f"Data: {panel.title[:30]}" if panel.title else "Data"


def _model(axes: Axes, panel: Panel) -> str:
    _show(axes, panel.model, panel.pixel_scale, _stretch(panel.image))
    return "Model and critical curves" if _curves(axes, panel.critical_curves) else "Model"


def _residuals(axes: Axes, panel: Panel) -> str:
    assert panel.residual is not None
    pulls = np.where(panel.maps.get("mask", False), np.nan, panel.residual)
    norm = Normalize(-RESIDUAL_RANGE, RESIDUAL_RANGE)
    shown = _show(axes, pulls, panel.pixel_scale, norm, _RESIDUALS)
    key = axes.inset_axes((0.62, 0.04, 0.32, 0.025))
    ticks = [-RESIDUAL_RANGE, 0, RESIDUAL_RANGE]
    axes.figure.colorbar(shown, key, orientation="horizontal", ticklocation="top", ticks=ticks)
    zoom = _zoom(axes)
    key.tick_params(labelsize=9 * zoom, length=2 * zoom, pad=1)
    for label in key.get_xticklabels():
        label.set_path_effects(_outline(3 * zoom, "black"))
    return "Residuals (σ)"


def _ring(axes: Axes, panel: Panel) -> str:
    ring = panel.maps["ring"]
    rows, columns = np.indices(ring.shape)
    x = (columns - (ring.shape[1] - 1) / 2) * panel.pixel_scale
    y = (rows - (ring.shape[0] - 1) / 2) * panel.pixel_scale
    clear = np.isfinite(ring) & ~panel.maps.get("mask", np.False_)
    for quasar_x, quasar_y in panel.positions:
        clear &= np.hypot(x - quasar_x, y - quasar_y) > _CORE
    peak = 1.0
    if ring[clear].any():
        peak = 1.5 * float(np.percentile(np.abs(ring[clear]), 99.8)) or 1.0
    _show(axes, ring, panel.pixel_scale, AsinhNorm(0.15 * peak, vmin=0, vmax=peak))
    return "Ring, without galaxies and quasars"


def _source(axes: Axes, panel: Panel) -> str:
    assert panel.host is not None
    peak = float(np.nanmax(panel.host, initial=0)) or 1
    _show(axes, panel.host.clip(min=0), panel.host_scale, PowerNorm(0.5, 0, peak))
    zoom = _zoom(axes)
    edge = _outline(2 * zoom**2)
    axes.plot(0, 0, "+", color="white", ms=8 * zoom**2, mew=1.2 * zoom**2, path_effects=edge)
    if panel.host_frame:
        _compass(axes, panel.host_frame.compass(np.array(panel.host_origin)))
    return "Source plane and caustics" if _curves(axes, panel.caustics) else "Source plane"


def _psf(axes: Axes, panel: Panel) -> str:
    assert panel.psf is not None
    _show(axes, panel.psf, panel.pixel_scale, _stretch(panel.psf))
    return "PSF"


def _dust(axes: Axes, panel: Panel) -> str:
    peak = max(float(panel.maps["dust"].max()), 0.1)
    _show(axes, panel.maps["dust"], panel.pixel_scale, Normalize(0, peak))
    _objects(axes, panel)
    return f"Dust: optical depth, from 0 to {peak:.1f}"


def pictures_of(panel: Panel) -> dict[str, Callable[[Axes, Panel], str]]:
    """The functions that draw the pictures for which a panel has the arrays, by name."""
    pictures = {
        "data": (_data, panel.image),
        "model": (_model, panel.model),
        "residuals": (_residuals, panel.residual),
        "ring": (_ring, panel.maps.get("ring")),
        "source": (_source, panel.host),
        "psf": (_psf, panel.psf),
        "dust": (_dust, panel.maps.get("dust")),
    }
    return {name: draw for name, (draw, array) in pictures.items() if array is not None}
