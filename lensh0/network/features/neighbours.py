"""Galaxies beyond the stamp that are near and bright enough to change a lens's delays."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from helpers.lensing.model import THETA_E
from lensh0.inputs.images.cutouts import crop
from lensh0.inputs.observation import Observation
from lensh0.network.features.quick_fit import QuickFit

_NEAREST, _FURTHEST = 1.9, 7.0  # from the lens, over its theta_E
_APERTURE = 0.6  # radius, over theta_E
_FAINTEST = 0.025  # of the lens galaxy's flux
_MOST_KAPPA = 0.02  # a neighbour's convergence at the lens, which is H0's relative error
_STARLIKE = 0.6  # concentration over the PSF's


def _photometry(image: np.ndarray, x: int, y: int, core: float, radius: float) -> tuple:
    """Above the median around them: the fluxes within `core` and `radius` pixels of (x, y)."""
    reach = int(1.4 * radius) + 1
    rows = np.arange(max(y - reach, 0), min(y + reach + 1, len(image)))
    columns = np.arange(max(x - reach, 0), min(x + reach + 1, len(image)))
    patch = image[np.ix_(rows, columns)]
    distance = np.hypot(columns - x, rows[:, None] - y)
    outside = patch[(distance > radius) & np.isfinite(patch)]
    patch = patch - (np.median(outside) if outside.size else 0)
    return np.nansum(patch[distance <= core]), np.nansum(patch[distance <= radius])


def neighbour_doubts(
    observation: Observation, cutout: Observation, kernel: np.ndarray, fit: QuickFit
) -> Iterator[str]:
    """A reason for doubt for each such galaxy in an observation, whose `cutout` was fitted.

    Each galaxy is taken for an isothermal sphere, whose theta_E grows as the root of its light.
    """
    stamp, scale = fit.stamp, observation.pixel_scale
    ring = fit.model[THETA_E] * stamp.scale
    lens = complex(*fit.model[:2]) * stamp.scale
    lens += stamp.centre + complex(*(cutout.origin - observation.origin))
    side = min(2 * _FURTHEST * ring, max(observation.image.shape) * scale + 2 * abs(lens))
    wide = crop(observation, side, (lens.real, lens.imag))
    good = np.isfinite(wide.noise)
    fwhm = stamp.fwhm * stamp.scale / scale
    radius = max(_APERTURE * ring / scale, 2 * fwhm)
    smooth = ndimage.gaussian_filter(wide.image, radius / 4)
    smooth /= ndimage.gaussian_filter(good.astype(float), radius / 4) + 1e-3
    peaks = good & (smooth == ndimage.maximum_filter(smooth, 2 * int(radius / 2) + 1))
    image = np.where(good, wide.image, np.nan)
    middle = len(kernel) // 2
    star = np.divide(*_photometry(kernel, middle, middle, 0.7 * fwhm, radius))
    galaxy = max(fit.parts["galaxy"].sum(), 0) * stamp.unit
    least = max(_FAINTEST * galaxy, 10 * radius * np.median(wide.noise[good]))
    quasars = observation.positions @ np.array([1, 1j])
    for y, x in np.argwhere(peaks & (smooth * np.pi * radius**2 > least)):
        place = (complex(x, y) - (len(image) - 1) / 2 * (1 + 1j)) * scale
        place += complex(*(wide.origin - observation.origin))
        if abs(place - lens) < _NEAREST * ring or np.abs(place - quasars).min() < radius * scale:
            continue
        core, flux = _photometry(image, x, y, 0.7 * fwhm, radius)
        if flux < least or core > _STARLIKE * star * flux:
            continue
        # The aperture holds about half of a galaxy's light.
        kappa = ring * np.sqrt(2 * flux / max(galaxy, flux)) / (2 * abs(place - lens))
        if kappa > _MOST_KAPPA:
            z = place + complex(*observation.origin)
            yield f'a galaxy at ({z.real:.1f}", {z.imag:.1f}") may add a convergence of {kappa:.2f}'
