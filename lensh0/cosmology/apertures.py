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
    beta = aperture.moffat_beta
    if beta is None:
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
    x, y = aperture.x, aperture.y
    angles = _ANGLES
    if x or y:  # all round, and as close together as the seeing is wide
        n = int(np.clip(2 * np.pi * radii.max() / sigma, 64, 1024))
        angles = np.arctan2(y, x) + (np.arange(n) + 0.5) * 2 * np.pi / n
    return np.outer(radii, np.cos(angles)) - x, np.outer(radii, np.sin(angles)) - y


def _strip(width: float, offsets: np.ndarray, sigma: float) -> np.ndarray:
    """The share of a Gaussian that falls in a strip, at `offsets` from the strip's middle."""
    return special.ndtr((width / 2 - offsets) / sigma) - special.ndtr(
        (-width / 2 - offsets) / sigma
    )


def _box(width: float, height: float, x: np.ndarray, y: np.ndarray, sigma: float) -> np.ndarray:
    """The share (n,) that falls in a box, averaged over each circle of points (n, angles)."""
    return (_strip(width, x, sigma) * _strip(height, y, sigma)).mean(1)


def _annulus(inner: float, outer: float, offsets: np.ndarray, sigma: float) -> np.ndarray:
    """The share (n,) of a Gaussian that falls in an annulus, at `offsets` (n,) from its centre."""
    caught = special.chndtr((outer / sigma) ** 2, 2, (offsets / sigma) ** 2)
    if inner:
        caught -= special.chndtr((inner / sigma) ** 2, 2, (offsets / sigma) ** 2)
    return caught


def _through_gaussian(aperture: OffsetAperture, radii: np.ndarray, sigma: float) -> np.ndarray:
    """`response` for a Gaussian seeing of `sigma` arcsec."""
    shape, first, second = aperture.aperture[:3]
    x, y = _circle(aperture, radii, sigma)
    if shape == "box":
        return _box(first, second, x, y, sigma)
    if shape == "frame":
        return _box(second, second, x, y, sigma) - _box(first, first, x, y, sigma)
    if not aperture.x and not aperture.y:
        return _annulus(first, second, radii, sigma)
    offsets = np.linspace(0, second + 6 * sigma, 400)
    return np.interp(np.hypot(x, y), offsets, _annulus(first, second, offsets, sigma)).mean(1)


def response(aperture: AnyAperture, radii: np.ndarray) -> np.ndarray:
    """The share that is caught of a ring of light, at rising `radii` (n,) in arcsec."""
    aperture = placed(aperture)
    outline = aperture.aperture
    size = max(outline.size_1, outline.size_2)
    offset = float(np.hypot(aperture.x, aperture.y))
    total = np.zeros(len(radii))
    for sigma, share in zip(*_gaussians(outline), strict=True):
        sigma = max(sigma, _SHARPEST * max(size, offset))
        first, last = np.searchsorted(radii, [0.03 * sigma, offset + size + 6 * sigma])
        caught = share * _through_gaussian(aperture, radii[first:last], sigma)
        total[first:last] += caught
        total[:first] += caught[0]  # it is flat there
    return total
