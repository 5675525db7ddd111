"""The width and shape of a point source, with no model of the light beneath it.

A peak's curvature, after smoothing by a Gaussian, ignores smooth light. For a Gaussian peak of
width w it falls with the smoothing s as (s^2 + w^2)^-2, so two smoothings give w.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

LEAST_SMOOTHING = 0.85  # pixels
CLEAR = 15.0  # sigmas of a peak's curvature, from which its width is known
_WIDER = 1.6  # the second smoothing over the first
_ROUGH = 0.12  # arcsec from a listed position within which its peak is sought
_NARROWEST = 0.3  # pixels: the sigma of a pixel itself


class Peak(NamedTuple):
    """Lengths are in pixels, and places are x + iy from the array's first pixel."""

    place: complex
    height: float  # of its curvature
    significance: float  # of that, in sigmas
    width: float  # sigma of the Gaussian that is as sharp
    ellipticity: complex


def _filters(offsets: np.ndarray, sigma: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A Gaussian and its first two derivatives. The last sums to 0 along the last axis."""
    value = np.exp(-0.5 * (offsets / sigma) ** 2)
    value /= value.sum(-1, keepdims=True)
    second = value * (offsets**2 - (value * offsets**2).sum(-1, keepdims=True)) / sigma**4
    return value, value * offsets / sigma**2, second


def peak_at(
    image: np.ndarray, noise: np.ndarray, place: complex, reach: float, sigma: float
) -> Peak | None:
    """The sharpest point within `reach` pixels of a place; None if masked, cut off or no peak."""
    wide, half = _WIDER * sigma, int(reach + 3.5 * _WIDER * sigma + 1)
    x, y = (
        np.arange(max(round(at) - half, 0), min(round(at) + half + 1, n))
        for at, n in zip((place.real, place.imag), image.shape[::-1], strict=True)
    )
    if min(len(x), len(y)) < 1.5 * half:
        return None
    window, steps = np.ix_(y, x), np.linspace(-reach, reach, 21)
    patch, errors, bad = image[window], noise[window], np.isinf(noise[window])
    if bad.all():
        return None
    if bad.any():
        patch = patch[tuple(ndimage.distance_transform_edt(bad, return_indices=True)[1])]
    (gx, _, hx), (gy, _, hy) = (
        _filters(axis - at - steps[:, None], sigma)
        for axis, at in ((x, place.real), (y, place.imag))
    )
    j, i = divmod(int((gy @ patch @ hx.T + hy @ patch @ gx.T).argmin()), len(steps))
    place += complex(steps[i], steps[j])
    if bad[np.hypot(x - place.real, y[:, None] - place.imag) < 2 * sigma].any():
        return None
    curvatures = []
    for width in (wide, sigma):
        (gx, dx, hx), (gy, dy, hy) = (
            _filters(x - place.real, width),
            _filters(y - place.imag, width),
        )
        xx, yy, xy = -gy @ patch @ hx, -hy @ patch @ gx, -dy @ patch @ dx
        curvatures.append(xx + yy)
    if not 0 < curvatures[0] < curvatures[1]:
        return None
    root, weights = (curvatures[1] / curvatures[0]) ** 0.5, np.outer(gy, hx) + np.outer(hy, gx)
    error = np.linalg.norm((weights * np.where(bad, 0, errors)).ravel())
    width = max((wide**2 - root * sigma**2) / (root - 1), _NARROWEST**2) ** 0.5
    shape = complex(yy - xx, -2 * xy) / curvatures[1]
    return Peak(place, curvatures[1], curvatures[1] / (error or 1e-300), width, shape)


def kernel_peak(kernel: np.ndarray) -> tuple[Peak | None, float]:
    """A PSF's own peak, and the smoothing in pixels that suits it."""
    sigma = max(LEAST_SMOOTHING, 0.3 * np.sqrt((kernel**2).sum()) / kernel.max())
    padded = np.pad(kernel, int(6 * sigma) + 2)
    middle = (len(padded) - 1) / 2 * (1 + 1j)
    return peak_at(padded, np.ones_like(padded), middle, 0.5, sigma), sigma


class Quasars(NamedTuple):
    """An image (ny, nx) with its noise, and its quasars (n, 2) in arcsec from its centre."""

    image: np.ndarray
    noise: np.ndarray
    positions: np.ndarray
    pixel_scale: float

    def peaks(self, sigma: float) -> list[Peak]:
        """Those that are clear enough to measure, under a smoothing of `sigma` pixels."""
        middle = complex(*(np.array(self.image.shape[::-1]) - 1) / 2)
        places = self.positions @ np.array([1, 1j]) / self.pixel_scale + middle
        reach = max(_ROUGH / self.pixel_scale, 1.0)
        peaks = (peak_at(self.image, self.noise, complex(z), reach, sigma) for z in places)
        return [peak for peak in peaks if peak and peak.significance > CLEAR]

    def misshapen(self, kernel: np.ndarray) -> float:
        """How far their mean ellipticity lies from a PSF's; NaN if it cannot be measured."""
        psf, sigma = kernel_peak(kernel)
        shapes = [peak.ellipticity for peak in self.peaks(sigma)]
        return float(abs(np.mean(shapes) - psf.ellipticity)) if psf and shapes else np.nan

    def widths_over(self, kernel: np.ndarray) -> np.ndarray:
        """Their widths (n,) over a PSF's, rising; one NaN if fewer than two can be measured."""
        psf, sigma = kernel_peak(kernel)
        widths = [peak.width for peak in self.peaks(sigma)]
        return np.sort(widths) / psf.width if psf and len(widths) > 1 else np.full(1, np.nan)
