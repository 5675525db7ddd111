"""The compact network's view of an image: polar, in a frame that the image itself defines.

The frame is centred on the lens light, turned so that the ring's bright side lies at angle 0,
mirrored so that its quadrupole leans one way, and scaled to the ring's radius. The network then
need not learn those symmetries, and a mirrored or quarter-turned image gives the same posterior.
"""

import math

import numpy as np

from helpers.compilation import f4, inlined, vectorised
from helpers.simulation.rays import log

SIZE, PIXEL_SCALE = 64, 0.08
ANGLES, RADII, CHANNELS, SCALARS = 96, 32, 3, 4
_RING = 1.15  # arcsec: the ring radius that has a scale of 1
_FLOOR = 0.01  # e-/s, about the noise


@inlined
def _cubic(t: float) -> tuple:
    """Catmull-Rom weights of the pixels from -1 to 2."""
    s, half = f4(1) - t, f4(0.5)
    return (
        -half * t * s * s,
        s + t * s * (f4(1) - f4(1.5) * t),
        t + t * s * (f4(1) - f4(1.5) * s),
        -half * t * t * s,
    )


@vectorised
def _unwrap(image: np.ndarray, centre: complex, rays: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """The image at centre + ray * radius, in arcsec: (rays, radii)."""
    out = np.empty((len(rays), len(radii)), f4)
    middle, steps = (SIZE - 1) / 2, (radii / PIXEL_SCALE).astype(f4)
    x0, y0 = f4(centre.real / PIXEL_SCALE + middle), f4(centre.imag / PIXEL_SCALE + middle)
    for a, ray in enumerate(rays):
        for r, step in enumerate(steps):
            u = min(max(x0 + f4(ray.real) * step, f4(1)), f4(SIZE - 2.0001))
            v = min(max(y0 + f4(ray.imag) * step, f4(1)), f4(SIZE - 2.0001))
            column, row = np.floor(u), np.floor(v)
            wx, wy, total = _cubic(u - column), _cubic(v - row), f4(0)
            left, top = np.uint64(np.int32(column) - 1), np.uint64(np.int32(row) - 1)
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
    faintest, out = polar[0].copy(), np.empty_like(polar)
    for a in range(len(polar)):
        for r in range(len(faintest)):
            faintest[r] = min(faintest[r], polar[a, r])
    for a in range(len(polar)):
        for r in range(len(faintest)):
            out[a, r] = polar[a, r] - faintest[r]
    return out


@vectorised
def light_centre(image: np.ndarray) -> complex:
    """The peak nearest the middle of an image (64, 64), in arcsec, by a windowed centroid."""
    axis = (np.arange(24, 40) - (SIZE - 1) / 2) * PIXEL_SCALE
    x = y = 0.0
    for _ in range(4):
        along_x, along_y = np.exp(-25 * (axis - x) ** 2), np.exp(-25 * (axis - y) ** 2)
        total, x, y = 1e-12, 0.0, 0.0
        for j in range(16):
            for i in range(16):
                weight = max(image[24 + j, 24 + i], 0) ** 2 * along_x[i] * along_y[j]
                total, x, y = total + weight, x + weight * axis[i], y + weight * axis[j]
        x, y = x / total, y / total
    return complex(x, y)


@vectorised
def _frame(image: np.ndarray, centre: complex) -> tuple[complex, float, float]:
    """The ring's direction (a unit number), handedness (+1 or -1) and scale."""
    rays, radii = np.exp(2j * math.pi / 32 * np.arange(32)), np.linspace(0.45, 2.25, 19)
    ring = _above_faintest(_unwrap(image, centre, rays, radii))
    inverse = f4(1 / (ring.mean() + _FLOOR))
    dipole, quadrupole, total, radius = 1e-9 + 0j, 0j, 1e-9, 1e-9
    for a, ray in enumerate(rays):
        for r in range(len(radii)):
            weight = log(f4(1) + (ring[a, r] * inverse) ** 2) * radii[r]
            total, radius = total + weight, radius + weight * radii[r]
            dipole += weight * radii[r] * ray
            quadrupole += weight * radii[r] * ray * ray
    turn = dipole / abs(dipole)
    return (
        turn,
        1.0 if (quadrupole * turn.conjugate() ** 2).imag >= 0 else -1.0,
        radius / total / _RING,
    )


@inlined
def _signed_log(x: float) -> float:
    size = log(f4(1) + abs(x))
    return size if x > 0 else -size


@vectorised
def polar_views(images: np.ndarray, recentre: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Views (n, ANGLES, CHANNELS, RADII), scalars (n, SCALARS) and frames of images (n, 64, 64).

    The channels hold the light above each radius's faintest, the difference from the opposite
    point, which cancels the lens light, and the radial curvature, which shows thin arcs. All are
    relative to the ring's brightness, which is among the scalars. A frame (n, 5) is x, y, angle,
    handedness and scale.
    """
    views = np.zeros((len(images), ANGLES, CHANNELS, RADII), f4)
    scalars, frames = np.empty((len(images), SCALARS), f4), np.empty((len(images), 5))
    circle, radii = np.exp(2j * math.pi / ANGLES * np.arange(ANGLES)), np.linspace(0.15, 2.2, RADII)
    for n, image in enumerate(images):
        centre = light_centre(image) if recentre else 0j
        turn, hand, scale = _frame(image, centre)
        polar = _unwrap(
            image, centre, turn * (circle if hand > 0 else np.conj(circle)), radii * scale
        )
        ring, level = _above_faintest(polar), f4(0)
        for a in range(ANGLES):
            for r in range(8, 24):
                level += log(ring[a, r] + f4(_FLOOR)) * f4(1 / (16 * ANGLES))
        inverse = f4(math.exp(-level))
        for a in range(ANGLES):
            here, opposite, out = polar[a], polar[(a + ANGLES // 2) % ANGLES], views[n, a]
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
