"""The figure of a lens's bands, which the report shows and which results draw of themselves."""

from collections.abc import Callable, Collection, Sequence

from matplotlib.figure import Figure

from helpers.files import InputError
from lensh0.analysis.network_panels import quick_fit_panel as quick_fit_panel
from lensh0.analysis.outcome import Panel
from lensh0.outputs.band_pictures import FULL_SIDE, mark_scale, pictures_of
from lensh0.run.pages import Plot

_GAP = 0.08  # inches between two pictures of full size
_TITLE = 0.36  # inches above one


def draw_panels(
    panels: Sequence[Panel],
    *,
    without: Collection[str] = (),
    across: int = 3,
    side: float = FULL_SIDE,
    new_figure: Callable[..., Figure] = Plot,
) -> Figure:
    """A lens's data, model, residuals, ring, source plane, PSF and any dust, for each of its bands.

    The model has its critical curves, and the source plane its caustics. A picture that a panel
    lacks is left out, so the network's panels give the first three. The axes are those of the
    image's array, with row 0 at the bottom, and an image with a WCS has a compass.

    Args:
        panels: one for each band. Each begins a new row.
        without: the names of pictures to leave out, such as "ring" and "dust".
        across: the most pictures in a row.
        side: of a picture, in inches.
        new_figure: makes the figure, as `pyplot.figure` does.
    """
    if not panels:
        raise InputError("the lens has no image to draw")
    rows = []
    for panel in panels:
        pictures = [draw for name, draw in pictures_of(panel).items() if name not in without]
        rows += [(panel, pictures[i : i + across]) for i in range(0, len(pictures), across)]
    zoom = mark_scale(side)
    gap = _GAP * side / FULL_SIDE
    row_height = side + _TITLE * zoom
    width = max(len(pictures) for _, pictures in rows) * (side + gap) + gap
    height = len(rows) * row_height + gap
    figure = new_figure(figsize=(width, height), layout="tight")
    figure.set_layout_engine("none")  # in place of an engine, so that no style adds its own
    for row, (panel, pictures) in enumerate(rows, 1):
        bottom = height - row * row_height
        for column, draw in enumerate(pictures):
            left = gap + column * (side + gap)
            axes = figure.add_axes((left / width, bottom / height, side / width, side / height))
            axes.set_axis_off()
            title = draw(axes, panel)
            axes.set_title(title, fontsize=11 * zoom, y=1, pad=5 * zoom, parse_math=False)
    return figure
