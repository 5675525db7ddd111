"""The share of the light from each radius that falls in an aperture, through the seeing."""

import numpy as np
from scipy import special

from lensh0.inputs.kinematics import AnyAperture, Aperture, OffsetAperture, placed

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


def _circle(
    aperture: OffsetAperture, radii: np.ndarray, sigma: float
) -> tuple[np.ndarray, np.ndarray]:
    """Points x and y (n, angles) on circles about the galaxy, from the aperture's centre."""
    x, y, angles = aperture.x, aperture.y, _ANGLES
    if x or y:  # all round, and as close together as the seeing is wide
        n = int(np.clip(2 * np.pi * radii.max() / sigma, 64, 1024))
        angles = np.arctan2(y, x) + (np.arange(n) + 0.5) * 2 * np.pi / n
    return np.outer(radii, np.cos(angles)) - x, np.outer(radii, np.sin(angles)) - y


def _box(width: float, height: float, x: np.ndarray, y: np.ndarray, sigma: float) -> np.ndarray:
    inside = (
        special.ndtr((side / 2 - at) / sigma) - special.ndtr((-side / 2 - at) / sigma)
        for side, at in ((width, x), (height, y))
    )
    return (next(inside) * next(inside)).mean(1)


def _disc(radius: float, radii: np.ndarray, sigma: float) -> np.ndarray:
    return special.chndtr((radius / sigma) ** 2, 2, (radii / sigma) ** 2)


def _through_gaussian(aperture: OffsetAperture, radii: np.ndarray, sigma: float) -> np.ndarray:
    (shape, first, second), centred = aperture.aperture[:3], not any(aperture[1:])
    x, y = _circle(aperture, radii, sigma)
    if shape == "box":
        return _box(first, second, x, y, sigma)
    if shape == "frame":
        return _box(second, second, x, y, sigma) - _box(first, first, x, y, sigma)
    radii = radii if centred else np.linspace(0, second + 6 * sigma, 400)
    caught = _disc(second, radii, sigma) - (_disc(first, radii, sigma) if first else 0)
    return caught if centred else np.interp(np.hypot(x, y), radii, caught).mean(1)


def response(aperture: AnyAperture, radii: np.ndarray) -> np.ndarray:
    """The share that is caught of a ring of light, at rising `radii` (n,) in arcsec."""
    own, x, y = aperture = placed(aperture)
    size, total = max(own.size_1, own.size_2), np.zeros(len(radii))
    offset = float(np.hypot(x, y))
    for sigma, share in zip(*_gaussians(own), strict=True):
        sigma = max(sigma, _SHARPEST * max(size, offset))
        first, last = np.searchsorted(radii, [0.03 * sigma, offset + size + 6 * sigma])
        caught = share * _through_gaussian(aperture, radii[first:last], sigma)
        total[first:last] += caught
        total[:first] += caught[0]  # it is flat there
    return total
