"""The imaging of simulators that bin the light into pixels before they convolve it.

lenstronomy's `ImageModel` does so by default, and shifts a point source's kernel by bilinear
interpolation. No telescope works that way, but many people first try a fit on such mocks. The
difference is no convolution, so only a much freer PSF could take it up, at a cost in precision.
"""

import numpy as np
from scipy import ndimage

from helpers.compilation import f4
from helpers.simulation import quadrature
from helpers.simulation.quadrature import Samples
from lensh0.model.image_data import ImageData


class BinnedImageData(ImageData):
    """Another imaging's pixels and PSF, with layers that are plain sums over each pixel."""

    def __init__(self, imaging: ImageData) -> None:
        image = imaging.square(imaging.data)
        super().__init__(image, np.ones_like(image), imaging.kernel, imaging.scale)
        self.variance = imaging.variance
        self.given_half = imaging.given_half
        self.fwhm = imaging.fwhm
        # `transfer` turns a kernel into spline coefficients, which this undoes.
        spline = np.array([1, 26, 66, 26, 1]) / 120
        kernel = imaging.kernel
        for axis in (0, 1):
            kernel = ndimage.correlate1d(kernel, spline, axis, mode="mirror")
        self.transfer = imaging.with_kernel(kernel).transfer
        self._side = quadrature.blank(self.grid, 0).shape[-1]

    def _pixels_from_edge(self, arcsec: np.ndarray) -> np.ndarray:
        return arcsec / self.scale + (self._side - 1) / 2

    def spread(self, points: Samples, fluxes: list[np.ndarray], quick: bool = False) -> np.ndarray:
        """Simpson's rule over each pixel for the regular lattice; a sum for the finer ones."""
        side, samples = self._side, self.grid.samples
        n = (self.size + 2 * self.grid.margin - 1) * samples + 1  # along the regular lattice
        apart = np.abs(self._pixels_from_edge(points.x[:n]) - np.arange(side)[:, None])
        weights = np.where(apart < 0.49, 1.0, 0.5 * (apart < 0.51))
        if samples == 2:
            weights *= np.where(apart < 0.25, 4 / 3, 2 / 3)
        weights = weights.astype(f4)
        column = np.rint(self._pixels_from_edge(points.x[n * n :])).astype(int)
        row = np.rint(self._pixels_from_edge(points.y[n * n :])).astype(int)
        pixel = row * side + column
        layers = quadrature.blank(self.grid, len(fluxes))
        for layer, flux in zip(layers, fluxes, strict=True):
            layer += weights @ flux[: n * n].reshape(n, n) @ weights.T
            layer += np.bincount(pixel, flux[n * n :], side**2).reshape(side, side)
        return layers

    def spread_points(self, places: np.ndarray) -> np.ndarray:
        """Each point is shared between its four nearest pixels."""
        along_x, along_y = (
            (1 - np.abs(self._pixels_from_edge(a)[:, None] - np.arange(self._side))).clip(0)
            for a in (places.real, places.imag)
        )
        return (along_y[:, :, None] * along_x[:, None]).astype(f4)
