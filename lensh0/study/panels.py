"""The notebooks' figure of fitted lenses: the report's pictures, with one row for each band."""

from collections.abc import Sequence
from dataclasses import replace

import matplotlib.pyplot as plt

from lensh0.analysis.outcome import Outcome
from lensh0.outputs import panels

_SIDE = 1.38  # inches of a picture, so that five fill the width of a page


def draw_panels(outcomes: Sequence[Outcome]) -> plt.Figure:
    """The data, model, residuals, source plane and PSF of every band of the fitted lenses."""
    bands = [
        replace(panel, title=panel.title or lens.name) for lens in outcomes for panel in lens.panels
    ]
    return panels.draw_panels(
        bands, without=("ring", "dust"), across=5, side=_SIDE, new_figure=plt.figure
    )
