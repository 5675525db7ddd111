"""The quasars' centroids, which replace the user's rough positions before anything depends on them.

Every weight is a smooth function of the positions, so the iteration has one fixed point near each
quasar, and reaches it from any start within a pixel or so.
"""

import numpy as np
from scipy import ndimage

from lensh0.model.image_data import ImageData

_WINDOW = 0.9  # sigma of the weights about a quasar, in the PSF's FWHM
_MODEL_ERROR = 0.1  # share of the local light that this simple model may miss
_STEPS, _CONVERGED = 60, 2e-5  # and the last move, in pixels
_ROUNDED = 1 / 32  # pixels: far above the iteration's remainder, and far below what a start needs


def centroids(imaging: ImageData, places: np.ndarray) -> np.ndarray:
    """Of point sources near `places` (k,), as x + iy in arcsec, each fitted on a tilted pedestal.

    A quasar keeps its given place if its centroid runs off, as that of a faint one beside the lens
    galaxy may.
    """
    width = max(imaging.fwhm / imaging.scale, 1.5)  # lengths are in pixels from here on
    given = places / imaging.scale
    reach = max(1.5, 0.75 * width)
    pixels = imaging.places / imaging.scale
    used = (np.abs(pixels - given[:, None]) < reach + 5 * _WINDOW * width).any(0)
    used &= np.isfinite(imaging.variance)
    level = ndimage.uniform_filter(imaging.square(np.abs(imaging.data)), 3).ravel()
    pixels, data = pixels[used], imaging.data[used]
    variance = (imaging.variance + (_MODEL_ERROR * level) ** 2)[used]
    middle = len(imaging.kernel) // 2
    spline = ndimage.spline_filter(imaging.kernel, 3)

    def psf(offsets: np.ndarray) -> np.ndarray:
        at = np.array([offsets.imag, offsets.real]) + middle
        return ndimage.map_coordinates(spline, at, order=3, prefilter=False, mode="nearest")

    z = given.copy()
    held = np.zeros(len(given), bool)  # those that have run off
    for _ in range(_STEPS):
        offsets = pixels - z[:, None]
        windows = np.exp(-0.5 * (np.abs(offsets) / (_WINDOW * width)) ** 2) + 1e-300
        shares = windows / windows.sum(0)
        points, left, below = psf(offsets - np.array([0, 1e-3, 1e-3j])[:, None, None])
        basis = [points, (left - points) / 1e-3, (below - points) / 1e-3]
        basis += [shares, shares * offsets.real, shares * offsets.imag]
        weight = np.sqrt((windows.sum(0) - 1e-5).clip(0) / variance)
        design = np.concatenate(basis) * weight
        flux, along_x, along_y = np.linalg.lstsq(design.T, data * weight)[0].reshape(6, -1)[:3]
        step = (along_x + 1j * along_y) / (np.abs(flux) + 1e-300)
        step[held] = 0
        z += 0.8 * step / np.maximum(1, np.abs(step) / (0.2 * width))
        held |= np.abs(z - given) > reach
        z[held] = given[held]
        if np.abs(step).max() < _CONVERGED:
            break
    found = np.round(z / _ROUNDED) * _ROUNDED * imaging.scale
    return np.where(held | (flux <= 0), places, found)
