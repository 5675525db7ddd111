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


def _curvatures(
    patch: np.ndarray, dx: np.ndarray, dy: np.ndarray, sigma: float
) -> tuple[float, float, float]:
    """Minus the second derivatives xx, yy and xy of a patch (ny, nx), smoothed by `sigma` pixels.

    `dx` (nx,) and `dy` (ny,) are its pixels' offsets from the point at which they are taken.
    """
    value_x, first_x, second_x = _filters(dx, sigma)
    value_y, first_y, second_y = _filters(dy, sigma)
    return -value_y @ patch @ second_x, -second_y @ patch @ value_x, -first_y @ patch @ first_x


def _sharpest_offset(
    patch: np.ndarray, dx: np.ndarray, dy: np.ndarray, reach: float, sigma: float
) -> complex:
    """The x + iy within `reach` pixels at which a patch, as for `_curvatures`, curves most."""
    steps = np.linspace(-reach, reach, 21)
    value_x, _, second_x = _filters(dx - steps[:, None], sigma)
    value_y, _, second_y = _filters(dy - steps[:, None], sigma)
    laplacian = value_y @ patch @ second_x.T + second_y @ patch @ value_x.T
    row, column = np.unravel_index(laplacian.argmin(), laplacian.shape)
    return complex(steps[column], steps[row])


def peak_at(
    image: np.ndarray, noise: np.ndarray, place: complex, reach: float, sigma: float
) -> Peak | None:
    """The sharpest point within `reach` pixels of a place; None if masked, cut off or no peak.

    The `image` and its `noise` are (ny, nx), and `sigma` is the smoothing in pixels.
    """
    wide = _WIDER * sigma
    half = int(reach + 3.5 * _WIDER * sigma + 1)
    column, row = round(place.real), round(place.imag)
    x = np.arange(max(column - half, 0), min(column + half + 1, image.shape[1]))
    y = np.arange(max(row - half, 0), min(row + half + 1, image.shape[0]))
    if min(len(x), len(y)) < 1.5 * half:
        return None
    patch, errors = image[np.ix_(y, x)], noise[np.ix_(y, x)]
    bad = np.isinf(errors)
    if bad.all():
        return None
    if bad.any():
        _, nearest_good = ndimage.distance_transform_edt(bad, return_indices=True)
        patch = patch[tuple(nearest_good)]
    place += _sharpest_offset(patch, x - place.real, y - place.imag, reach, sigma)
    dx, dy = x - place.real, y - place.imag
    if bad[np.hypot(dx, dy[:, None]) < 2 * sigma].any():
        return None

    xx, yy, xy = _curvatures(patch, dx, dy, sigma)
    wide_xx, wide_yy, _ = _curvatures(patch, dx, dy, wide)
    height, wide_height = xx + yy, wide_xx + wide_yy
    if not 0 < wide_height < height:
        return None
    root = (height / wide_height) ** 0.5
    width = max((wide**2 - root * sigma**2) / (root - 1), _NARROWEST**2) ** 0.5

    value_x, _, second_x = _filters(dx, sigma)
    value_y, _, second_y = _filters(dy, sigma)
    weights = np.outer(value_y, second_x) + np.outer(second_y, value_x)
    error = max(float(np.linalg.norm((weights * np.where(bad, 0, errors)).ravel())), 1e-300)
    return Peak(place, height, height / error, width, complex(yy - xx, -2 * xy) / height)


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
