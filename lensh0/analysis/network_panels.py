"""The arrays that the report draws of a lens that a network has analysed."""

import math
from typing import TYPE_CHECKING

import numpy as np

from lensh0.analysis.outcome import HALF_LARGEST, Panel, in_half_precision

if TYPE_CHECKING:
    from lensh0.inputs.observation import Observation
    from lensh0.network.features.quick_fit import QuickFit


def image_panel(cutout: "Observation") -> Panel:
    """Of an image that has no model."""
    return Panel(in_half_precision(cutout.image), None, cutout.positions, cutout.pixel_scale)


def quick_fit_panel(fit: "QuickFit") -> Panel:
    """Of the stamp that the network saw, and its quick fit."""
    stamp = fit.stamp
    side = math.isqrt(len(stamp.data))
    unit = max(1, stamp.data.max() / HALF_LARGEST)

    def square(pixels: np.ndarray) -> np.ndarray:
        return in_half_precision(pixels.reshape(side, side))

    pulls = np.where(np.isinf(stamp.variance), np.nan, fit.residual / np.sqrt(fit.variance))
    positions = fit.places.view(float).reshape(-1, 2) * stamp.scale
    model = square((stamp.data - fit.residual) / unit)
    return Panel(square(stamp.data / unit), square(pulls), positions, stamp.scale, model=model)
