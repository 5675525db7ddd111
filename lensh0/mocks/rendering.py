"""The renderer of all the mocks beyond the paper's: from light on the sky to pixels.

Light is sampled at the points of a quadrature, spread onto layers (pixel grids with a margin), and
convolved with the PSF. Layers add, so a mock may dim or perturb each part before it sums them.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from helpers.compilation import f4
from helpers.simulation import quadrature
from helpers.simulation.quadrature import Grid, Samples
from helpers.simulation.rays import sersic
from lensh0.mocks.draws import log_uniform
from lensh0.model.light import lensed_samples, point_layers, unlensed_samples

_PSF_RADIUS = 3.9  # arcsec; the wings beyond it are dropped
_SAMPLE_SPACING = 0.05  # arcsec, of the regular lattice in coarse pixels
_NOISE_BLUR = 0.4  # pixels, which correlates neighbours as drizzling does


class Sersic(NamedTuple):
    """An elliptical Sersic profile."""

    flux: float  # e-/s
    radius: float  # half-light, arcsec
    n: float
    ellipticity: complex = 0j  # e1 + i e2

    def light(self, points: Samples) -> np.ndarray:
        """The flux (n,) in e-/s at each point of a quadrature about the profile's centre."""
        form = np.array([self.radius, self.n, self.ellipticity.real, self.ellipticity.imag], float)
        brightness = sersic(form, points.source_x, points.source_y, points.core)
        return brightness * points.area * f4(self.flux)


class Renderer:
    """A square image on a `grid`, seen through a centred, odd PSF `kernel` (k, k) of unit sum."""

    def __init__(self, grid: Grid, kernel: np.ndarray) -> None:
        self.grid = grid
        self._transfer = quadrature.transfer(kernel, grid)

    @classmethod
    def precise(cls, size: int, pixel_scale: float, kernel: np.ndarray) -> Self:
        """A renderer of `size` pixels of `pixel_scale` arcsec, accurate enough to test the fit."""
        half = min(round(_PSF_RADIUS / pixel_scale), size)
        padded = np.pad(kernel, max(half - len(kernel) // 2, 0))
        middle = slice(len(padded) // 2 - half, len(padded) // 2 + half + 1)
        samples = max(2, round(pixel_scale / _SAMPLE_SPACING))
        return cls(Grid(size, pixel_scale, samples), padded[middle, middle])

    def layer(self, points: Samples, light: np.ndarray) -> np.ndarray:
        """The layer (side, side) of fluxes (n,) at a quadrature's points. Overwrites `light`."""
        layer = quadrature.blank(self.grid, 1)[0]
        quadrature.spread(points, light.astype(f4, copy=False), self.grid, layer)
        return layer

    def galaxy(self, centre: complex, *profiles: Sersic, depth: int = 6) -> np.ndarray:
        """The layer of unlensed profiles about one `centre` (arcsec), refined `depth` times."""
        points = unlensed_samples(centre, self.grid, depth)
        return self.layer(points, np.sum([profile.light(points) for profile in profiles], 0))

    def host_points(self, trace: Callable[[np.ndarray], np.ndarray], depth: int = 5) -> Samples:
        """The quadrature of a lensed galaxy, refined `depth` times where its centre is imaged.

        `trace` takes image positions x + iy (n,) to offsets from the galaxy's centre, in arcsec.
        """
        return lensed_samples(trace, self.grid, depth)

    def point_sources(self, places: np.ndarray) -> np.ndarray:
        """Layers (k, side, side) of point sources of unit flux at x + iy (k,), in arcsec."""
        return point_layers(places, self.grid)

    def image(self, layer: np.ndarray) -> np.ndarray:
        """The noiseless image (size, size) of a layer, in e-/s."""
        layers = layer[None].astype(f4, copy=False)
        return quadrature.convolve(layers, self._transfer, self.grid)[0].contiguous().numpy()


def with_correlated_noise(
    clean: np.ndarray, noise: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """An image with noise that matches the map `noise` over large areas, and is less in a pixel."""
    return clean + noise * ndimage.gaussian_filter(rng.standard_normal(clean.shape), _NOISE_BLUR)


def add_cosmic_rays(
    image: np.ndarray,
    lengths: Iterable[int],
    sky_noise: float,
    heights: tuple[float, float],
    rng: np.random.Generator,
) -> None:
    """Add straight tracks of these `lengths` in pixels to a square image. A hot pixel has length 1.

    Each track's height is log-uniform between the two `heights`, in units of `sky_noise` (e-/s).
    """
    size = len(image)
    for length in lengths:
        track = rng.uniform(0, size, (2, 1)) + np.arange(length) * rng.uniform(-1, 1, (2, 1))
        image[tuple(track.astype(int).clip(0, size - 1))] += sky_noise * log_uniform(rng, *heights)
