"""The share of the light from each radius that falls in an aperture, through the seeing."""

import numpy as np
from scipy import special

from lensh0.inputs.kinematics import Aperture

_ANGLES = (np.arange(16) + 0.5) * np.pi / 32  # over a quadrant
_SHARPEST = 0.02  # sigma of the seeing over the aperture's size, so that its edge is resolved


def _gaussians(aperture: Aperture) -> tuple[np.ndarray, np.ndarray]:
    """The seeing as a sum of Gaussians: their sigmas in arcsec, and their shares of the flux.

    A Moffat profile is the Gaussians of variance alpha^2 / 2t, with t ~ Gamma(beta - 1).
    """
    if (beta := aperture.moffat_beta) is None:
        return np.array([aperture.seeing / (8 * np.log(2)) ** 0.5]), np.ones(1)
    alpha = aperture.seeing / (2 * (2 ** (1 / beta) - 1) ** 0.5)
    low, high = special.gammaincinv(beta - 1, [1e-4, 1 - 1e-5])
    t = np.geomspace(max(low, 1e-6), high, 20)
    shares = np.exp((beta - 1) * np.log(t) - t - special.gammaln(beta - 1)) * np.log(t[1] / t[0])
    return alpha / np.sqrt(2 * t), shares


def _box(width: float, height: float, radii: np.ndarray, sigma: float) -> np.ndarray:
    x, y = np.outer(radii, np.cos(_ANGLES)), np.outer(radii, np.sin(_ANGLES))
    inside = (
        special.ndtr((side / 2 - at) / sigma) - special.ndtr((-side / 2 - at) / sigma)
        for side, at in ((width, x), (height, y))
    )
    return (next(inside) * next(inside)).mean(1)


def _disc(radius: float, radii: np.ndarray, sigma: float) -> np.ndarray:
    return special.chndtr((radius / sigma) ** 2, 2, (radii / sigma) ** 2)


def _through_gaussian(aperture: Aperture, radii: np.ndarray, sigma: float) -> np.ndarray:
    shape, first, second = aperture[:3]
    if shape == "box":
        return _box(first, second, radii, sigma)
    if shape == "frame":
        return _box(second, second, radii, sigma) - _box(first, first, radii, sigma)
    return _disc(second, radii, sigma) - (_disc(first, radii, sigma) if first else 0)


def response(aperture: Aperture, radii: np.ndarray) -> np.ndarray:
    """The share that is caught of a ring of light, at rising `radii` (n,) in arcsec."""
    size, total = max(aperture.size_1, aperture.size_2), np.zeros(len(radii))
    for sigma, share in zip(*_gaussians(aperture), strict=True):
        sigma = max(sigma, _SHARPEST * size)
        first, last = np.searchsorted(radii, [0.03 * sigma, size + 6 * sigma])
        caught = share * _through_gaussian(aperture, radii[first:last], sigma)
        total[first:last] += caught
        total[:first] += caught[0]  # it is flat there
    return total
