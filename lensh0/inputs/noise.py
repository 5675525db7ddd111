"""The noise of an image that comes without an error map."""

import numpy as np
from astropy.stats import sigma_clipped_stats
from scipy import ndimage

from helpers.files import InputError

_LAG = 3  # pixels: drizzling correlates closer neighbours


def estimate_noise(image: np.ndarray, good: np.ndarray, exposure_time: float) -> np.ndarray:
    """The 1σ map, (ny, nx) in e-/s, of a sky-subtracted `image` in e-/s exposed for seconds.

    Lens light fills a cutout, so the background's variance comes from second differences, which
    cancel smooth light, in the fainter half of the `good` pixels. Exact zeros are padding.
    """
    poisson = np.maximum(image, 0) / exposure_time
    usable = good & ndimage.maximum_filter(image != 0, 3)
    usable = ndimage.minimum_filter(usable, 2 * _LAG + 1, mode="constant")
    if np.count_nonzero(usable) < 50:
        raise InputError("too few good pixels to estimate the noise; give a noise or weight map")
    level = ndimage.uniform_filter(image, 4 * _LAG + 1)
    faint = usable & (level <= np.median(level[usable]))
    stencil = np.zeros(2 * _LAG + 1)
    stencil[::_LAG] = np.array([1, -2, 1]) / np.sqrt(6)
    differences = [ndimage.correlate1d(image, stencil, axis)[faint] for axis in (0, 1)]
    variance = sigma_clipped_stats(np.concatenate(differences), sigma=4)[2] ** 2
    if not variance > 0:
        raise InputError("the image has no background noise to measure; give a noise map")
    return np.sqrt(max(variance - poisson[faint].mean(), variance / 10) + poisson)
