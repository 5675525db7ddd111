"""Figures for reports and notebooks. They need no display, and are freed like any other object."""

import warnings
from io import BytesIO

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from lensh0.run.templates import data_uri


class Plot(Figure):
    """A figure that a notebook displays, whether or not pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        buffer = BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def raster_uri(figure: Figure, dpi: float, palette: Image.Image | None = None) -> str:
    """A figure as the data URI of a PNG with few colours, which keeps a report small.

    The colours are those of the `palette`, or else 128 that are chosen for this figure.
    """
    canvas = FigureCanvasAgg(figure)
    figure.set_dpi(dpi)
    # A user's label may have letters that the font lacks. The report's text shows them.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3])
    if palette is None:
        picture = picture.quantize(128, Image.Quantize.FASTOCTREE)
    else:
        picture = picture.quantize(palette=palette, dither=Image.Dither.NONE)
    buffer = BytesIO()
    picture.save(buffer, "png")
    return data_uri("png", buffer.getvalue())
