"""The wide variances under which a model is fitted while parts of it are still missing."""

import numpy as np
from scipy import ndimage

from lensh0.model.band import Band, Rendering


def rough_errors(r: Rendering) -> np.ndarray:
    """The variance (pixels,) that Sersic galaxies and the observer's PSF may well leave."""
    return (0.02 * r.galaxies) ** 2 + (0.08 * r.host) ** 2 + (0.15 * r.points) ** 2


def loose_variance(band: Band, r: Rendering | None = None) -> np.ndarray:
    """For a rough fit. Once there is a model, the pixels that it cannot explain lose weight."""
    imaging = band.imaging
    if r is None:
        return (
            imaging.variance
            + (0.05 * ndimage.uniform_filter(imaging.square(imaging.data), 3).ravel()) ** 2
        )
    return imaging.variance + rough_errors(r) / 2 + (imaging.data - r.total) ** 2 / 9


def opened_variance(band: Band, r: Rendering) -> np.ndarray:
    """For a rough fit with new objects, under which the outliers must count again."""
    return band.imaging.variance + rough_errors(r) / 2 + (0.1 * (band.imaging.data - r.total)) ** 2


def first_variance(band: Band, r: Rendering) -> np.ndarray:
    """For the first fit of the linear terms, which are to explain nearly all of the residuals."""
    allowed = band.imaging.variance + (0.04 * r.points) ** 2 + (0.005 * r.total) ** 2
    return np.maximum(allowed, (band.imaging.data - r.total) ** 2 / 100)
