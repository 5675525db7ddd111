"""Pixels that the fit leaves out: hot pixels, cosmic rays and saturated cores."""

from copy import copy

import numpy as np
from scipy import ndimage

from lensh0.model.image_data import ImageData


def sharp_pixels(imaging: ImageData, image: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Which pixels (pixels,) stand out too sharply to have come through the PSF.

    As in van Dokkum (2001), a pixel's excess over its neighbours' median is set against the
    structure that survives that median. `image` and `variance` are flat.
    """

    def contrast(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        near = ndimage.median_filter(array, 3)
        return array - near, near - ndimage.minimum_filter(near, 3)

    middle = len(imaging.kernel) // 2
    peak, rest = contrast(imaging.kernel[middle - 4 : middle + 5, middle - 4 : middle + 5])
    limit = max(3 * peak[4, 4] / rest[4, 4], 3)  # three times as sharp as the PSF's own centre
    sigma = imaging.square(np.sqrt(variance))
    excess, structure = contrast(imaging.square(image))
    sharp = (np.abs(excess) > 6 * sigma) & (np.abs(excess) > limit * structure)
    beside = (excess > 4 * sigma) & (excess > structure)
    return ndimage.binary_propagation(sharp, np.ones((3, 3)), sharp | beside).ravel()


def saturated_pixels(imaging: ImageData) -> np.ndarray:
    """Which pixels (pixels,) lie on or beside a flat top at the image's highest level."""
    image = imaging.square(imaging.data)
    good = imaging.square(np.isfinite(imaging.variance))
    top = good & (image > 0.985 * image.max()) & (image**2 > 400 * imaging.square(imaging.variance))
    fewest = 12 if imaging.fwhm > 8 * imaging.scale else 4  # a broad PSF's own top is nearly flat
    if top.sum() < fewest:
        return np.zeros(image.size, bool)
    return ndimage.binary_dilation(top).ravel()


def masked(imaging: ImageData, bad: np.ndarray) -> ImageData:
    """With some more pixels (pixels,) left out. Their values become their neighbours' median."""
    other = copy(imaging)
    other.variance = np.where(bad, np.inf, imaging.variance)
    neighbours = ndimage.median_filter(imaging.square(imaging.data), 5).ravel()
    other.data = np.where(bad, neighbours, imaging.data)
    return other
