"""The report's pictures, as data URIs. Row 0 of an array is drawn at the bottom."""

import base64
import io
import warnings
from functools import cache

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from PIL import Image

RESIDUAL_RANGE = 5.0  # σ
RESIDUAL_COLOURS = "RdBu_r"

_MAX_SIDE = 200
_DOTS_PER_INCH = 120
_GREY = bytes([150, 150, 150])
BLUE, CURVES, COMPANIONS, STARS = "#0072b2", "#56d4f4", "#2ee6a8", "#9fd3f5"


def _uri(kind: str, buffer: io.BytesIO) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"


@cache
def _palette(colours: str, levels: int) -> bytes:
    table = matplotlib.colormaps[colours](np.linspace(0, 1, levels), bytes=True)
    return np.asarray(table)[:, :3].tobytes() + _GREY


def _png(fraction: np.ndarray, colours: str, levels: int) -> str:
    """Values from 0 to 1, with NaN in grey. Few `levels` keep a noisy picture small."""
    indices = np.where(np.isnan(fraction), levels, np.rint(fraction.clip(0, 1) * (levels - 1)))
    picture = Image.fromarray(indices[::-1].astype(np.uint8))
    picture.putpalette(_palette(colours, levels))
    picture.thumbnail((_MAX_SIDE, _MAX_SIDE), Image.Resampling.NEAREST)
    buffer = io.BytesIO()
    picture.save(buffer, "png", compress_level=3)
    return _uri("png", buffer)


def image_uri(image: np.ndarray, like: np.ndarray | None = None) -> str:
    """An image, (ny, nx), on an asinh scale that shows the arcs beside the quasars.

    The scale is that of the image `like`, if given.
    """
    image, like = (np.asarray(a, dtype=float) for a in (image, image if like is None else like))
    finite = np.isfinite(image)
    values = np.abs(like[np.isfinite(like) & (like != 0)])
    soft, peak = (np.median(values), values.max()) if values.size else (1.0, 1.0)
    soft = max(soft, 1e-4 * peak)
    stretched = np.arcsinh(image / soft) / np.arcsinh(peak / soft)
    return _png(np.where(finite, stretched, np.nan), "magma", 48)


def residual_uri(residual: np.ndarray) -> str:
    """Residuals in σ, (ny, nx), from blue through white to red."""
    return _png(0.5 + np.asarray(residual) / (2 * RESIDUAL_RANGE), RESIDUAL_COLOURS, 15)


def posterior_uri(
    h0: np.ndarray, density: np.ndarray, p16: float, median: float, p84: float
) -> str:
    """The posterior density on the grid `h0` (km/s/Mpc), with its median and 68% interval."""
    figure = Figure(figsize=(6.4, 2.9), layout="constrained")
    axes = figure.subplots()
    axes.plot(h0, density, color=BLUE)
    inner = np.linspace(p16, p84, 100)
    height = np.interp(inner, h0, density)
    axes.fill_between(inner, height, color=BLUE, alpha=0.25, linewidth=0, label="68% interval")
    axes.vlines(median, 0, np.interp(median, h0, density), "k", "--", linewidth=1, label="median")
    reach = max(3 * (p84 - p16), 3 * (h0[1] - h0[0]))
    axes.set_xlim(max(h0[0], median - reach), min(h0[-1], median + reach))
    axes.set_ylim(bottom=0)
    axes.set(xlabel="$H_0$ (km/s/Mpc)", ylabel="Density (per km/s/Mpc)")
    axes.ticklabel_format(useOffset=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    return figure_uri(figure)


def figure_uri(figure: Figure) -> str:
    """A figure as SVG."""
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "lensh0"}):
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return _uri("svg+xml", buffer)


def _figure_palette() -> Image.Image:
    """The 256 colours of the figures' scales, text and marks."""
    scales = {"magma": 144, RESIDUAL_COLOURS: 61, "gray": 24}
    colours = [matplotlib.colormaps[name](np.linspace(0, 1, n)) for name, n in scales.items()]
    for mark, ground, n in (
        (BLUE, "w", 12),
        (CURVES, "k", 5),
        (COMPANIONS, "k", 5),
        (STARS, "k", 5),
    ):
        colours.append(np.linspace(to_rgba(mark), to_rgba(ground), n, endpoint=False))
    palette = Image.new("P", (1, 1))
    palette.putpalette(np.rint(255 * np.vstack(colours)[:, :3]).astype(np.uint8).tobytes())
    return palette


def raster_uri(figure: Figure) -> str:
    """A figure of images as a PNG of 256 colours, which keeps the report small."""
    canvas, buffer = FigureCanvasAgg(figure), io.BytesIO()
    figure.set_dpi(_DOTS_PER_INCH)
    # A user's label may have letters that the font lacks. The report's text shows them.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3])
    picture.quantize(palette=_figure_palette(), dither=Image.Dither.NONE).save(buffer, "png")
    return _uri("png", buffer)
