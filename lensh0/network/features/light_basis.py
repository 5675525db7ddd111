"""The light of the quick fit, as a linear basis of images. Lengths are in a stamp's pixels."""

from typing import Any

import numpy as np
import torch

from helpers.compilation import f4, vectorised
from helpers.lensing.model import GAMMA
from helpers.simulation.rays import exp
from lensh0.model.point_images import add_point, coefficients
from lensh0.model.whole_lens import shoot_rays
from lensh0.network.features.stamps import AXIS, PLACES, SIDE

X, Y = np.ascontiguousarray(PLACES.real), np.ascontiguousarray(PLACES.imag)
SKY = np.array([np.ones_like(X), X / 32, Y / 32])
SOFTENING = 0.5  # pixels: a blur that all extended light is given, and the PSF is spared
_NUDGE = 0.05  # pixels
_AT_ONCE = 16  # images whose transforms stay in the cache


@vectorised
def source_plane(model: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the pixels' rays land, over gamma - 1: a plane in which the host keeps its size."""
    u, v = shoot_rays(model, X, Y)
    shrink = f4(1 / (model[GAMMA] - 1))
    return u * shrink, v * shrink


@vectorised
def footprints(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """(4, pixels): a round blur of SOFTENING pixels, mapped to the plane (u, v) as a matrix."""
    out = np.zeros((4, len(u)), f4)
    half = f4(SOFTENING / 2)
    n = len(u) - 2 * SIDE
    for row, (values, step) in enumerate(((u, 1), (u, SIDE), (v, 1), (v, SIDE))):
        ahead, behind = values[SIDE + step :], values[SIDE - step :]
        target = out[row, SIDE:]
        for i in range(n):
            target[i] = min(max((ahead[i] - behind[i]) * half, f4(-3)), f4(3))
        out[row, ::SIDE] = out[row, SIDE - 1 :: SIDE] = 0
    return out


@vectorised
def gaussians(
    u: np.ndarray, v: np.ndarray, shape: np.ndarray, sigmas: np.ndarray, amounts: np.ndarray
) -> np.ndarray:
    """Concentric elliptical Gaussians in the plane (u, v), for `shape` = (x, y, e1, e2).

    Each is softened on the sky, so that one sample a pixel is enough for the narrowest.
    Returns (4 + n, pixels): the derivatives of their sum with `shape`, then each at unit flux.
    """
    n = len(u)
    x, y, e1, e2 = f4(shape[0]), f4(shape[1]), f4(shape[2]), f4(shape[3])
    dx, dy = u - x, v - y
    wx, wy = dx - e1 * dx - e2 * dy, dy + e1 * dy - e2 * dx
    a, b, c, d = footprints(wx, wy)
    xx, xy, yy = a * a + b * b, a * c + b * d, c * c + d * d
    out = np.empty((4 + len(sigmas), n), f4)
    gx, gy = np.zeros(n, f4), np.zeros(n, f4)  # minus the gradient of the sum
    px, py = np.empty(n, f4), np.empty(n, f4)  # one Gaussian's precision times the offset
    for j, sigma in enumerate(sigmas):
        row = out[4 + j]
        variance = f4(sigma**2)
        amount = f4(amounts[j])
        for i in range(n):
            inverse = f4(1) / ((xx[i] + variance) * (yy[i] + variance) - xy[i] * xy[i])
            px[i] = ((yy[i] + variance) * wx[i] - xy[i] * wy[i]) * inverse
            py[i] = ((xx[i] + variance) * wy[i] - xy[i] * wx[i]) * inverse
            row[i] = f4(0.5 / np.pi) * np.sqrt(inverse)
        for i in range(n):
            row[i] *= exp(max(f4(-0.5) * (px[i] * wx[i] + py[i] * wy[i]), f4(-20)))
        for i in range(n):
            gx[i] += amount * row[i] * px[i]
            gy[i] += amount * row[i] * py[i]
    for i in range(n):
        out[0, i] = gx[i] - e1 * gx[i] - e2 * gy[i]
        out[1, i] = gy[i] + e1 * gy[i] - e2 * gx[i]
    for i in range(n):
        out[2, i] = gx[i] * dx[i] - gy[i] * dy[i]
        out[3, i] = gx[i] * dy[i] + gy[i] * dx[i]
    return out


@vectorised
def source_grid(
    u: np.ndarray, v: np.ndarray, lattice: np.ndarray, amounts: np.ndarray
) -> np.ndarray:
    """Round Gaussians in the plane (u, v), one at each row (x, y, sigma) of a `lattice`.

    Returns (2 + n, pixels): the derivatives of their sum as all move, then each at unit flux.
    """
    n = len(u)
    a, b, c, d = footprints(u, v)
    xx, xy, yy = a * a + b * b, a * c + b * d, c * c + d * d
    out = np.zeros((2 + len(lattice), n), f4)
    inverse, peak = np.empty(n, f4), np.empty(n, f4)
    gx, gy = out[0], out[1]
    px, py = np.empty(n, f4), np.empty(n, f4)
    variance = f4(0)
    for j in range(len(lattice)):
        row = out[2 + j]
        x, y = f4(lattice[j, 0]), f4(lattice[j, 1])
        amount = f4(amounts[j])
        if variance != f4(lattice[j, 2] ** 2):  # the nodes of one ring share theirs
            variance = f4(lattice[j, 2] ** 2)
            for i in range(n):
                inverse[i] = f4(1) / ((xx[i] + variance) * (yy[i] + variance) - xy[i] * xy[i])
                peak[i] = f4(0.5 / np.pi) * np.sqrt(inverse[i])
        for i in range(n):
            px[i] = ((yy[i] + variance) * (u[i] - x) - xy[i] * (v[i] - y)) * inverse[i]
            py[i] = ((xx[i] + variance) * (v[i] - y) - xy[i] * (u[i] - x)) * inverse[i]
        for i in range(n):
            power = f4(-0.5) * (px[i] * (u[i] - x) + py[i] * (v[i] - y))
            row[i] = peak[i] * exp(max(power, f4(-20)))
        for i in range(n):
            gx[i] += amount * row[i] * px[i]
            gy[i] += amount * row[i] * py[i]
    return out


def lattice_of(first: float, growth: float, reach: float) -> np.ndarray:
    """(n, 3) for `source_grid`: rings out to `reach`, spaced by first + growth x radius."""
    rows = [(0.0, 0.0, 0.55 * first)]
    radius = first
    while radius < reach:
        gap = first + growth * radius
        n = round(2 * np.pi * radius / gap)
        places = radius * np.exp(2j * np.pi * (np.arange(n) + len(rows) / 2) / n)
        rows += [(z.real, z.imag, 0.55 * gap) for z in places]
        radius += gap * (0.9 + growth / 2)
    return np.array(rows)


def round_blobs(place: complex, sigmas: tuple[float, ...]) -> np.ndarray:
    """(n, pixels): Gaussians of unit flux."""
    widths = np.hypot(sigmas, SOFTENING).astype(f4)[:, None]
    across, up = (
        np.exp(-0.5 * np.minimum(((AXIS - f4(x)) / widths) ** 2, 30)) / (2.5066 * widths)
        for x in (place.real, place.imag)
    )
    return (up[:, :, None] * across[:, None]).reshape(len(sigmas), -1)


@vectorised
def perturbations(u: np.ndarray, v: np.ndarray, shape: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """(2 n, points): Gaussians times r^m cos(m phi) and sin(m phi), for n `modes` (sigma, m)."""
    out = np.empty((2 * len(modes), len(u)), f4)
    x, y, e1, e2 = f4(shape[0]), f4(shape[1]), f4(shape[2]), f4(shape[3])
    dx, dy = u - x, v - y
    wx, wy = dx - e1 * dx - e2 * dy, dy + e1 * dy - e2 * dx
    for j in range(len(modes)):
        sigma, order = modes[j, 0], int(modes[j, 1])
        re, im = out[2 * j], out[2 * j + 1]
        rate = f4(-0.5 / sigma**2)
        peak = f4(1 / (2 * np.pi * sigma**2))
        inverse = f4(1 / (sigma * order**0.5))
        for i in range(len(u)):
            power = rate * (wx[i] * wx[i] + wy[i] * wy[i])
            re[i] = peak * exp(power) if power > f4(-20) else f4(0)
            im[i] = f4(0)
        for _ in range(order):
            for i in range(len(u)):
                a, b = re[i] * inverse, im[i] * inverse
                re[i], im[i] = a * wx[i] - b * wy[i], a * wy[i] + b * wx[i]
    return out


@vectorised
def mass_jacobian(
    model: np.ndarray, steps: np.ndarray, u: np.ndarray, v: np.ndarray, host: np.ndarray
) -> np.ndarray:
    """Derivatives (len(steps), pixels) of a lensed host with the mass, by finite `steps`.

    Rays land at (u, v), and `host` starts with its derivatives with its own centre.
    """
    out = np.zeros((len(steps), len(u)), f4)
    for j, step in enumerate(steps):
        if step:
            moved = model.copy()
            moved[j] += step
            a, b = source_plane(moved)
            row = out[j]
            inverse = f4(1 / step)
            for i in range(len(u)):
                row[i] = (host[0, i] * (u[i] - a[i]) + host[1, i] * (v[i] - b[i])) * inverse
    return out


@vectorised
def point_terms(spline: np.ndarray, x: float, y: float) -> np.ndarray:
    """(6, pixels): a point source, its derivatives with x and y, and its three curvatures."""
    out = np.zeros((6, SIDE, SIDE), f4)
    add_point(spline, x, y, 1.0, out[0])
    add_point(spline, x + _NUDGE, y, 1 / _NUDGE, out[1])
    add_point(spline, x, y + _NUDGE, 1 / _NUDGE, out[2])
    flat = out.reshape(6, -1)
    image = flat[0]
    for i in range(SIDE * SIDE):
        flat[1, i] -= image[i] * f4(1 / _NUDGE)
        flat[2, i] -= image[i] * f4(1 / _NUDGE)
    n = SIDE * SIDE - 2 * SIDE - 2
    here = image[SIDE + 1 :]
    xx, yy, xy = flat[3, SIDE + 1 :], flat[4, SIDE + 1 :], flat[5, SIDE + 1 :]
    for i in range(n):
        xx[i] = image[i + SIDE] + image[i + SIDE + 2] - f4(2) * here[i]
        yy[i] = image[i + 1] + image[i + 2 * SIDE + 1] - f4(2) * here[i]
        xy[i] = (image[i] + image[i + 2 * SIDE + 2] - image[i + 2] - image[i + 2 * SIDE]) / f4(4)
    return flat


class Blur:
    """A stamp's PSF. Its convolution wraps around, which stands in for light beyond the edges."""

    def __init__(self, kernel: np.ndarray) -> None:
        self.spline = coefficients(kernel)
        half = len(kernel) // 2
        folded = np.zeros((SIDE, len(kernel)), f4)  # wraps the kernel around the stamp
        folded[np.arange(-half, half + 1) % SIDE, np.arange(len(kernel))] = 1
        self.transfer = torch.fft.rfft2(torch.from_numpy(folded @ kernel.astype(f4) @ folded.T))
        squares = torch.fft.fftfreq(SIDE)[:, None] ** 2 + torch.fft.rfftfreq(SIDE) ** 2
        self.transfer *= torch.exp(2 * (np.pi * SOFTENING) ** 2 * squares.clamp(max=0.22))

    def __call__(self, layers: np.ndarray) -> np.ndarray:
        """Convolve flat images (n, pixels), in place."""
        for part in torch.from_numpy(layers).view(-1, SIDE, SIDE).split(_AT_ONCE):
            part.copy_(torch.fft.irfft2(torch.fft.rfft2(part).mul_(self.transfer)))
        return layers

    def point(self, place: complex) -> Any:
        """`point_terms` at x + iy."""
        return point_terms(self.spline, place.real, place.imag)
