"""The report's pictures of one lens, as data URIs. Row 0 of an array is drawn at the bottom."""

import io
from functools import cache
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.colors import to_rgba
from PIL import Image

from helpers.simulation.prior import LABELS
from lensh0.analysis.outcome import Outcome, Panel
from lensh0.outputs import notation
from lensh0.outputs.band_pictures import asinh_scale
from lensh0.outputs.corner_plot import draw_corner
from lensh0.outputs.panels import draw_panels
from lensh0.run.pages import raster_uri
from lensh0.run.templates import data_uri

_THUMBNAIL_SIDE = 200  # pixels at most
_DOTS_PER_INCH = 120
_GREY = bytes([150, 150, 150])
_CORNER = ("theta_E", "gamma", "q", "shear", "ddt", "ddt_ratio")


def lens_pictures(lens: Outcome, in_full: bool, with_corner: bool) -> dict[str, Any]:
    """The `figures`, `thumbnails` and `corner` of the card of a lens that has a panel.

    A fitted lens that is shown `in_full` has a figure for each band. Any other has thumbnails.
    """
    pictures: dict[str, Any] = {"corner": _corner(lens) if with_corner else None}
    if in_full and any(panel.maps for panel in lens.panels):
        pictures["figures"] = [
            (panel.band, raster_uri(draw_panels([panel]), _DOTS_PER_INCH, _figure_palette()))
            for panel in lens.panels
        ]
    else:
        pictures["thumbnails"] = _thumbnails(lens.panels[0], with_model=in_full)
    return pictures


def _figure_palette() -> Image.Image:
    """The 256 colours of the figures' scales, text and marks."""
    scales = {notation.LIGHT_COLOURS: 144, notation.RESIDUAL_COLOURS: 61, "gray": 24}
    colours = [matplotlib.colormaps[name](np.linspace(0, 1, n)) for name, n in scales.items()]
    for mark, ground, n in (
        (notation.BLUE, "w", 12),
        (notation.CURVES, "k", 5),
        (notation.COMPANIONS, "k", 5),
        (notation.STARS, "k", 5),
    ):
        colours.append(np.linspace(to_rgba(mark), to_rgba(ground), n, endpoint=False))
    palette = Image.new("P", (1, 1))
    palette.putpalette(np.rint(255 * np.vstack(colours)[:, :3]).astype(np.uint8).tobytes())
    return palette


def _corner(lens: Outcome) -> str | None:
    """The corner plot of a lens's main parameters, if it has samples of several."""
    if not lens.samples:
        return None
    samples = pd.DataFrame(lens.samples)
    weighted = samples[samples["weight"] > 0]
    columns = [name for name in _CORNER if name in weighted and weighted[name].nunique() > 1]
    if len(columns) < 2:
        return None
    return raster_uri(draw_corner(samples, columns), _DOTS_PER_INCH, _figure_palette())


def _thumbnails(panel: Panel, with_model: bool) -> dict[str, Any]:
    """Small pictures, which are quick enough for a thousand lenses. Two share a colour scale."""
    field = np.array(panel.image.shape[::-1]) * panel.pixel_scale
    scale = asinh_scale(panel.image)
    shown = {"Image, {:.1f}″ × {:.1f}″".format(*field): _light(panel.image, *scale)}
    if with_model and panel.model is not None:
        shown["Model"] = _light(panel.model, *scale)
    if panel.residual is not None:
        fraction = 0.5 + panel.residual / (2 * notation.RESIDUAL_RANGE)
        shown["Residuals"] = _thumbnail(fraction, notation.RESIDUAL_COLOURS, 15)
    labels = list(zip(LABELS, _label_places(panel.positions, field), strict=False))
    return {"pictures": shown, "shape": panel.image.shape, "labels": labels}


def _light(image: np.ndarray, soft: float, peak: float) -> str:
    """The thumbnail of an image (ny, nx), on an `asinh_scale`."""
    stretched = np.arcsinh(image.astype(float) / soft) / np.arcsinh(peak / soft)
    return _thumbnail(np.where(np.isfinite(image), stretched, np.nan), notation.LIGHT_COLOURS, 48)


@cache
def _thumbnail_palette(colours: str, levels: int) -> bytes:
    table = matplotlib.colormaps[colours](np.linspace(0, 1, levels), bytes=True)
    return np.asarray(table)[:, :3].tobytes() + _GREY


def _thumbnail(fraction: np.ndarray, colours: str, levels: int) -> str:
    """Of values (ny, nx) from 0 to 1, with NaN in grey. Few `levels` keep a noisy picture small."""
    indices = np.where(np.isnan(fraction), levels, np.rint(fraction.clip(0, 1) * (levels - 1)))
    picture = Image.fromarray(indices[::-1].astype(np.uint8))
    picture.putpalette(_thumbnail_palette(colours, levels))
    picture.thumbnail((_THUMBNAIL_SIDE, _THUMBNAIL_SIDE), Image.Resampling.NEAREST)
    buffer = io.BytesIO()
    picture.save(buffer, "png", compress_level=3)
    return data_uri("png", buffer.getvalue())


def _label_places(positions: np.ndarray, field: np.ndarray) -> list[list[float]]:
    """Where the quasars' labels go, in per cent from a picture's top left corner.

    They are pushed outwards, so that each leaves its quasar visible. `positions` (n, 2) are in
    arcsec from the picture's centre, and `field` (2,) is its width and height.
    """
    outwards = positions - np.mean(positions, axis=0)
    outwards /= np.maximum(np.hypot(*outwards.T), 1e-9)[:, None]
    places = positions + 0.09 * field * outwards
    return (50 + 100 * places / field * (1, -1)).round(1).clip(5, 95).tolist()
