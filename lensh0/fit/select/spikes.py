"""Diffraction spikes that the quasars show and the given PSF lacks.

They reach further than most kernels, and where two cross they look like a galaxy. A spike is a
straight ridge at one angle through every quasar, on both sides of it.
"""

import logging

import numpy as np
from scipy import ndimage

from lensh0.fit.select.rough_noise import rough_errors
from lensh0.model.band import Band, Rendering
from lensh0.model.image_data import SIGMA_PER_FWHM, ImageData

log = logging.getLogger(__name__)
_NEAREST, _BESIDE = 4.0, 1.5  # FWHM: from the quasar, and from the ridge to its background
_DETECTION = 6.0  # sigma
_CLIP = 3.0  # sigma: the most that one place counts, so that no galaxy or arc makes a spike
_SMOOTHING = 0.25  # in ln radius, of a spike's brightness


def _ridges(band: Band, r: Rendering, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The residual's height over its two sides, and its inverse error, each (quasars, *offsets).

    Heights are shares of each quasar's flux. `offsets` are from the quasar, x + iy in arcsec.
    """
    imaging, (x, y, flux) = band.imaging, r.scene.quasars[: len(band.quasars)].T[..., None, None]
    side = 1j * offsets / np.abs(offsets) * _BESIDE * imaging.fwhm

    def at(image: np.ndarray, z: np.ndarray) -> np.ndarray:
        pixels = (np.array([y + z.imag, x + z.real]) - imaging.axis[0]) / imaging.scale
        return ndimage.map_coordinates(imaging.square(image), pixels, order=1)

    residual, weight = imaging.data - r.total, (imaging.variance + rough_errors(r)) ** -0.5
    height = (
        at(residual, offsets) - (at(residual, offsets + side) + at(residual, offsets - side)) / 2
    )
    flux = np.abs(flux) + 1e-30
    return height / flux, flux * np.min([at(weight, offsets + n * side) for n in (-1, 0, 1)], 0)


def spike_kernel(band: Band, r: Rendering) -> np.ndarray | None:
    """The spikes in a rough fit's residuals, to be added to the imaging's kernel; None if none."""
    imaging: ImageData = band.imaging
    half = len(imaging.kernel) // 2
    radii = np.arange(_NEAREST * imaging.fwhm, half * imaging.scale, imaging.fwhm / 2)
    if len(radii) < 8:
        return None
    n = 2 * int(np.pi * radii[-1] / imaging.fwhm)  # even, so that a right angle is among them
    directions = np.exp(1j * np.pi * np.arange(2 * n) / n)
    height, weight = _ridges(band, r, directions[:, None] * radii)
    expected = np.sqrt(weight / radii)
    arms = ((height * weight).clip(-_CLIP, _CLIP) * expected).sum((0, 2))
    arms /= np.sqrt((expected**2).sum((0, 2))) + 1e-30
    arms = (arms / max(1, 1.48 * np.median(np.abs(arms)))).reshape(2, n)
    score = np.minimum(arms.sum(0) / 2**0.5, 3 * arms.min(0))
    peaks = (score > _DETECTION) & (score == ndimage.maximum_filter1d(score, 9, mode="wrap"))
    if not peaks.any():
        return None
    log.debug("spikes at %s degrees", np.angle(directions[:n][peaks], deg=True).round())
    axis = np.arange(-half, half + 1) * imaging.scale
    smooth = np.exp(-0.5 * (np.log(radii / radii[:, None]) / _SMOOTHING) ** 2)
    kernel = np.zeros_like(imaging.kernel)
    for j in np.flatnonzero(np.tile(peaks, 2)):
        level = np.zeros(len(radii))
        for _ in range(8):  # a robust mean along the arm, over all the quasars
            trust = weight[:, j] ** 2 / (1 + ((height[:, j] - level) * weight[:, j] / _CLIP) ** 2)
            level = smooth @ (trust * height[:, j]).sum(0) / (smooth @ trust.sum(0) + 1e-30)
        along = (axis + 1j * axis[:, None]) / directions[j]
        profile = np.interp(along.real, np.r_[radii[0] / 2, radii], np.r_[0, level.clip(0)])
        kernel += profile * np.exp(-0.5 * (along.imag / (SIGMA_PER_FWHM * imaging.fwhm)) ** 2)
    return kernel
