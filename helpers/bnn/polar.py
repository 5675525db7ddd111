"""The compact network's view of an image: polar, in a frame that the image itself defines.

The frame is centred on the lens light, turned so that the ring's bright side lies at angle 0,
mirrored so that its quadrupole leans one way, and scaled to the ring's radius. The network then
need not learn those symmetries, and a mirrored or quarter-turned image gives the same posterior.
"""

import math

import numpy as np

from helpers.compilation import f4, inlined, vectorised
from helpers.failure import LensFailure
from helpers.simulation.rays import log

SIZE = 64  # pixels
PIXEL_SCALE = 0.08  # arcsec
ANGLES, RADII, CHANNELS, SCALARS = 96, 32, 3, 4
_RING = 1.15  # arcsec: the ring radius that has a scale of 1
_FLOOR = 0.01  # e-/s, about the noise
_BRIGHTEST = 1e15  # e-/s: far above any real pixel, and its square still fits single precision


def checked_images(images: np.ndarray) -> np.ndarray:
    """Images (n, 64, 64) in e-/s as the kernels need them: contiguous, and in single precision.

    Raises ValueError for another shape, and LensFailure for a pixel that is NaN, infinite or huge.
    """
    images = np.asarray(images)
    if images.shape[1:] != (SIZE, SIZE):
        raise ValueError(f"images must be of shape (n, {SIZE}, {SIZE}); got {images.shape}")
    largest = float(np.abs(images).max(initial=0))  # NaN if any pixel is
    if not largest < _BRIGHTEST:
        raise LensFailure(
            f"the network's image has a pixel of {largest:.3g} e-/s in size, and all must be "
            f"finite and below {_BRIGHTEST:g}; mask that pixel, or check the image's units"
        )
    return np.ascontiguousarray(images, f4)


@inlined
def _cubic(t: float) -> tuple:
    """Catmull-Rom weights of the pixels from -1 to 2."""
    s = f4(1) - t
    half = f4(0.5)
    return (
        -half * t * s * s,
        s + t * s * (f4(1) - f4(1.5) * t),
        t + t * s * (f4(1) - f4(1.5) * s),
        -half * t * t * s,
    )


@vectorised
def _unwrap(image: np.ndarray, centre: complex, rays: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """The image at centre + ray * radius, in arcsec: (rays, radii). Its edge extends outwards."""
    out = np.empty((len(rays), len(radii)), f4)
    middle = (SIZE - 1) / 2
    steps = (radii / PIXEL_SCALE).astype(f4)
    last = np.uint64(SIZE - 4)  # the last pixel at which a patch of four can begin
    x0, y0 = f4(centre.real / PIXEL_SCALE + middle), f4(centre.imag / PIXEL_SCALE + middle)
    for a, ray in enumerate(rays):
        for r, step in enumerate(steps):
            u = min(max(x0 + f4(ray.real) * step, f4(1)), f4(SIZE - 2.0001))
            v = min(max(y0 + f4(ray.imag) * step, f4(1)), f4(SIZE - 2.0001))
            column, row = np.floor(u), np.floor(v)
            wx, wy = _cubic(u - column), _cubic(v - row)
            # The limits above do not hold a NaN, so the indices have limits of their own.
            left = min(np.uint64(np.int32(column) - 1), last)
            top = min(np.uint64(np.int32(row) - 1), last)
            total = f4(0)
            for j in range(4):
                line = f4(0)
                for i in range(4):
                    line += wx[i] * image[top + np.uint64(j), left + np.uint64(i)]
                total += wy[j] * line
            out[a, r] = total
    return out


@vectorised
def _above_faintest(polar: np.ndarray) -> np.ndarray:
    """Take from each radius its faintest value, which is mostly lens light."""
    faintest = polar[0].copy()
    out = np.empty_like(polar)
    for a in range(len(polar)):
        for r in range(len(faintest)):
            faintest[r] = min(faintest[r], polar[a, r])
    for a in range(len(polar)):
        for r in range(len(faintest)):
            out[a, r] = polar[a, r] - faintest[r]
    return out


@vectorised
def _light_centre(image: np.ndarray) -> complex:
    """The peak nearest the middle of an image (64, 64), in arcsec, by a windowed centroid."""
    axis = (np.arange(24, 40) - (SIZE - 1) / 2) * PIXEL_SCALE
    x = y = 0.0
    for _ in range(4):
        along_x, along_y = np.exp(-25 * (axis - x) ** 2), np.exp(-25 * (axis - y) ** 2)
        total, x, y = 1e-12, 0.0, 0.0
        for j in range(16):
            for i in range(16):
                weight = max(image[24 + j, 24 + i], 0) ** 2 * along_x[i] * along_y[j]
                total += weight
                x += weight * axis[i]
                y += weight * axis[j]
        x, y = x / total, y / total
    return complex(x, y)


@vectorised
def _frame(image: np.ndarray, centre: complex) -> tuple[complex, float, float]:
    """The ring's direction (a unit number), handedness (+1 or -1) and scale."""
    rays = np.exp(2j * math.pi / 32 * np.arange(32))
    radii = np.linspace(0.45, 2.25, 19)
    ring = _above_faintest(_unwrap(image, centre, rays, radii))
    inverse = f4(1 / (ring.mean() + _FLOOR))
    dipole, quadrupole = 1e-9 + 0j, 0j  # a blank image still gets a direction and a scale
    total = radius = 1e-9
    for a, ray in enumerate(rays):
        for r in range(len(radii)):
            weight = log(f4(1) + (ring[a, r] * inverse) ** 2) * radii[r]
            total += weight
            radius += weight * radii[r]
            dipole += weight * radii[r] * ray
            quadrupole += weight * radii[r] * ray * ray
    turn = dipole / abs(dipole)
    hand = 1.0 if (quadrupole * turn.conjugate() ** 2).imag >= 0 else -1.0
    return turn, hand, radius / total / _RING


@inlined
def _signed_log(x: float) -> float:
    size = log(f4(1) + abs(x))
    return size if x > 0 else -size


def polar_views(images: np.ndarray, recentre: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Views (n, ANGLES, CHANNELS, RADII), scalars (n, SCALARS) and frames of images (n, 64, 64).

    The channels hold the light above each radius's faintest, the difference from the opposite
    point, which cancels the lens light, and the radial curvature, which shows thin arcs. All are
    relative to the ring's brightness, which is among the scalars. A frame (n, 5) is x, y, angle,
    handedness and scale. Raises the errors of `checked_images`.
    """
    return _polar_views(checked_images(images), recentre)


@vectorised
def _polar_views(images: np.ndarray, recentre: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    views = np.zeros((len(images), ANGLES, CHANNELS, RADII), f4)
    scalars = np.empty((len(images), SCALARS), f4)
    frames = np.empty((len(images), 5))
    circle = np.exp(2j * math.pi / ANGLES * np.arange(ANGLES))
    radii = np.linspace(0.15, 2.2, RADII)
    for n, image in enumerate(images):
        centre = _light_centre(image) if recentre else 0j
        turn, hand, scale = _frame(image, centre)
        rays = turn * (circle if hand > 0 else np.conj(circle))
        polar = _unwrap(image, centre, rays, radii * scale)
        ring = _above_faintest(polar)
        level = f4(0)  # the mean logarithm of the ring's brightness
        for a in range(ANGLES):
            for r in range(8, 24):
                level += log(ring[a, r] + f4(_FLOOR)) * f4(1 / (16 * ANGLES))
        inverse = f4(math.exp(-level))
        for a in range(ANGLES):
            here, opposite = polar[a], polar[(a + ANGLES // 2) % ANGLES]
            out = views[n, a]
            for r in range(RADII):
                out[0, r] = log(f4(1) + ring[a, r] * inverse) - f4(0.7)
            for r in range(RADII):
                out[1, r] = f4(0.8) * _signed_log((here[r] - opposite[r]) * inverse)
            for r in range(1, RADII - 1):
                out[2, r] = f4(3) * (here[r] + here[r] - here[r - 1] - here[r + 1]) * inverse
            for r in range(RADII):
                out[2, r] = _signed_log(out[2, r])
        spikes = turn**4  # where the PSF's spikes and the pixel grid lie in this frame
        scalars[n] = f4(8 * (scale - 1)), f4(level + 2), f4(spikes.real), f4(hand * spikes.imag)
        frames[n] = centre.real, centre.imag, math.atan2(turn.imag, turn.real), hand, scale
    return views, scalars, frames
