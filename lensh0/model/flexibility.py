"""Ways for the model to depart from the given PSF and from Sersic galaxies.

Each is a basis whose coefficients are, roughly, fractional changes in brightness.
"""

import math

import numpy as np
import torch
from scipy import ndimage

from helpers.simulation import quadrature
from helpers.simulation.quadrature import Grid

_HOST_KNOTS = np.linspace(-2.2, 2.2, 11, dtype=np.float32)  # in asinh(2 x / R)
_HOST_USED = np.hypot(_HOST_KNOTS, _HOST_KNOTS[:, None]) < 2.5
_HOST_WIDTH = 0.7 * float(_HOST_KNOTS[1] - _HOST_KNOTS[0])
_LIGHT_RADII = np.geomspace(0.1, 3.0, 5, dtype=np.float32)  # arcsec
_WINGS = 3.9  # arcsec out to which a PSF matters
HOST_TERMS, LIGHT_TERMS = int(_HOST_USED.sum()), 3 * len(_LIGHT_RADII)

# Orders in x and y of the derivatives by which one quasar's PSF may differ from another's.
QUASAR_ORDERS = [(a, total - a) for total in (1, 2, 3) for a in range(total, -1, -1)]


def derivative(orders: tuple[int, int], size: int, length: float) -> torch.Tensor:
    """The Fourier filter of a Taylor term for a shift by `length` pixels along each axis."""
    kx = 2 * math.pi * torch.fft.rfftfreq(size)
    ky = 2 * math.pi * torch.fft.fftfreq(size)[:, None]
    a, b = orders
    scale = (-1j * length) ** (a + b) / (math.factorial(a) * math.factorial(b))
    return scale * kx**a * ky**b


def psf_bases(kernel: np.ndarray, grid: Grid) -> tuple[torch.Tensor, dict[str, torch.Tensor]]:
    """`transfer`s of one size: of the PSF, and of changes to it that conserve flux."""
    reach = len(kernel) // 2 * grid.pixel_scale
    kernel = np.pad(kernel, max(round((_WINGS - reach) / grid.pixel_scale), 0))
    axis = (np.arange(len(kernel)) - len(kernel) // 2) * grid.pixel_scale
    radius, angle = np.hypot(axis, axis[:, None]) + 1e-3, np.arctan2(axis[:, None], axis)
    envelope = ndimage.gaussian_filter(np.abs(kernel), 0.04 / grid.pixel_scale)

    def bumps(step: float, inner: float, outer: float) -> list[np.ndarray]:
        knots = step * np.arange(-8, 9)
        profile = {k: np.exp(-0.5 * ((axis - k) / (0.65 * step)) ** 2) for k in knots}
        pairs = [(x, y) for y in knots for x in knots if inner <= math.hypot(x, y) < outer]
        return [envelope * profile[x] * profile[y][:, None] for x, y in pairs]

    harmonics = [1, np.cos(angle), np.sin(angle), np.cos(2 * angle), np.sin(2 * angle)]
    wings = bumps(0.15, 0.29, 0.7)
    for r in (0.5, 1.0, 2.0):
        ring = np.exp(-3 * np.log(radius / r) ** 2)
        wings += [ring * envelope * harmonic for harmonic in harmonics]
    # Spikes and rings that are turned, stretched or of another contrast.
    outer, (along_y, along_x) = radius**4 / (radius**4 + 0.4**4), np.gradient(kernel, axis, axis)
    wings.append(outer * (axis * along_y - axis[:, None] * along_x) / 2)
    wings.append(outer * (axis * along_x + axis[:, None] * along_y) / 2)
    wings.append(3 * outer * (kernel - ndimage.gaussian_filter(kernel, 0.12 / grid.pixel_scale)))
    if reach < _WINGS:  # the light of Airy rings beyond a small kernel's edge
        beyond = np.maximum(np.abs(axis), np.abs(axis[:, None])) > reach + 1e-6
        wings.append(beyond * 0.1 * grid.pixel_scale**2 / np.maximum(radius, reach) ** 3)
    bases = {}
    for name, basis in (("core", bumps(0.08, 0, 0.3)), ("wings", wings)):
        changes = np.array(basis)
        changes -= kernel * changes.sum((1, 2), keepdims=True)
        bases[f"psf_{name}"] = quadrature.transfer(changes, grid)
    plain = quadrature.transfer(kernel, grid)
    blurs = [derivative(o, len(plain), 0.08 / grid.pixel_scale) for o in ((2, 0), (1, 1), (0, 2))]
    return plain, {"psf_width": plain * torch.stack(blurs), **bases}


class HostField:
    """A smooth field that multiplies the host as its exponential, at n source-plane points.

    Its knots crowd towards the centre and scale with the host's radius. A change of mass slope
    rescales the source, so this way the prior on the field favours no slope.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray, radius: float) -> None:
        self.values, self.slopes = [], []
        for along in (x, y):
            scaled = along * np.float32(2 / radius)
            distance = (np.arcsinh(scaled) - _HOST_KNOTS[:, None]) / np.float32(_HOST_WIDTH)
            bump = np.exp(-0.5 * np.minimum(distance**2, 50))
            self.values.append(bump)
            stretch = np.float32(-2 / (radius * _HOST_WIDTH)) / np.sqrt(1 + scaled**2)
            self.slopes.append(bump * distance * stretch)

    def evaluate(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The field (n,) and its derivatives along x and y, per arcsec."""
        table = np.zeros(_HOST_USED.shape, np.float32)
        table[_HOST_USED] = coefficients
        rows = table @ self.values[0]
        return (
            (rows * self.values[1]).sum(0),
            ((table @ self.slopes[0]) * self.values[1]).sum(0),
            (rows * self.slopes[1]).sum(0),
        )

    def basis(self) -> list[np.ndarray]:
        """HOST_TERMS arrays (n,)."""
        return [self.values[0][i] * self.values[1][j] for j, i in np.argwhere(_HOST_USED)]


def light_basis(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(LIGHT_TERMS, n): broad changes with radius in the lens light's profile and ellipticity."""
    r2 = x**2 + y**2 + np.float32(1e-4)
    radial = np.exp(-0.35 * np.log(r2 / _LIGHT_RADII[:, None] ** 2) ** 2)
    return np.concatenate([radial, radial * (x**2 - y**2) / r2, radial * 2 * x * y / r2])
