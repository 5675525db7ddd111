"""One image as it was observed, and the way from light on the sky to its pixels."""

from copy import copy
from functools import cached_property

import numpy as np
import torch
from scipy import ndimage

from helpers.compilation import f4
from helpers.simulation import quadrature
from helpers.simulation.quadrature import Grid, Samples
from lensh0.model.light import point_layers

SIGMA_PER_FWHM = 0.42
_WINGS = 3.9  # arcsec out to which a PSF matters
_CACHED = 2**17  # pixels of padded layers that are transformed at a time
_BATCH = 8  # images whose spectra are held at a time


def as_complex(points: np.ndarray) -> np.ndarray:
    """x + iy of points (..., 2)."""
    return np.asarray(points, float) @ np.array([1, 1j])


class ImageData:
    """A square image in e-/s, its variance, and the PSF to start from.

    Light is first spread onto layers, which are pixel grids with a margin. Their Fourier spectra,
    times the PSF's `transfer`, give images. Images are flat arrays (pixels,).

    Args:
        image, noise: (n, n); the noise is 1 sigma, and infinite where masked.
        psf: odd, centred and of unit sum, at `pixel_scale` (arcsec).
    """

    def __init__(
        self, image: np.ndarray, noise: np.ndarray, psf: np.ndarray, pixel_scale: float
    ) -> None:
        self.size, self.scale = len(image), pixel_scale
        self.data, self.variance = image.ravel().astype(float), noise.ravel().astype(float) ** 2
        self.grid = Grid(self.size, pixel_scale, max(2, round(pixel_scale / 0.05)), 8)
        half = min(round(_WINGS / pixel_scale), self.size)
        self.given_half = min(len(psf) // 2, half)
        padded = np.pad(psf, max(half - len(psf) // 2, 0))
        middle = slice(len(padded) // 2 - half, len(padded) // 2 + half + 1)
        self.kernel = padded[middle, middle]
        self.transfer = quadrature.transfer(self.kernel, self.grid)
        self.axis = (np.arange(self.size) - (self.size - 1) / 2) * pixel_scale

    @cached_property
    def places(self) -> np.ndarray:
        """x + iy (pixels,) of the pixels' centres, in arcsec from the image's."""
        return (self.axis + 1j * self.axis[:, None]).ravel()

    @cached_property
    def layer_axis(self) -> np.ndarray:
        """x or y (side,) of the pixels of a layer, which has a margin, in arcsec."""
        side = quadrature.blank(self.grid, 0).shape[-1]
        return (np.arange(side) - (side - 1) / 2) * self.scale

    def as_layers(self, images: np.ndarray) -> np.ndarray:
        """Flat images (m, pixels) with the empty margin of layers (m, side, side)."""
        margin = (len(self.layer_axis) - self.size) // 2
        squares = images.reshape(-1, self.size, self.size).astype(f4)
        return np.pad(squares, ((0, 0), (margin, margin), (margin, margin)))

    def without_margin(self, layer: np.ndarray) -> np.ndarray:
        """The part (n, n) of a layer that lies over the image."""
        margin = (len(layer) - self.size) // 2
        return layer[margin:-margin, margin:-margin]

    @property
    def sky_variance(self) -> float:
        """That of a typical unmasked pixel, (e-/s)^2."""
        return float(np.median(self.variance[np.isfinite(self.variance)]))

    @cached_property
    def blur_rate(self) -> torch.Tensor:
        """d ln(transfer) / d variance of a Gaussian blur, in units of the PSF's own variance."""
        size = len(self.transfer)
        squares = torch.fft.rfftfreq(size) ** 2 + torch.fft.fftfreq(size)[:, None] ** 2
        return -2 * (np.pi * SIGMA_PER_FWHM * self.fwhm / self.scale) ** 2 * squares

    @cached_property
    def fwhm(self) -> float:
        """Of a Gaussian as peaked as the PSF's core, in arcsec."""
        core = self.kernel[self.kernel > 0.2 * self.kernel.max()]
        return float(np.sqrt(core.sum() / (0.8 * 1.133 * core.max()))) * self.scale

    def with_kernel(self, kernel: np.ndarray) -> "ImageData":
        """With another PSF of the same shape."""
        other = copy(self)
        other.kernel = kernel
        other.transfer = quadrature.transfer(kernel, self.grid)
        return other

    def square(self, pixels: np.ndarray) -> np.ndarray:
        """A flat image as (n, n)."""
        return pixels.reshape(self.size, self.size)

    def filled(self, pixels: np.ndarray, rise: float = 0.0) -> np.ndarray:
        """A flat image as (n, n), with each masked pixel set to the nearest good one's value.

        The values grow by the share `rise` for each pixel of distance.
        """
        masked = self.square(np.isinf(self.variance))
        depth, nearest = ndimage.distance_transform_edt(masked, return_indices=True)
        return self.square(pixels)[tuple(nearest)] * (1 + rise * depth)

    def pixel_at(self, x: np.ndarray | float, y: np.ndarray | float) -> np.ndarray:
        """The flat index of the nearest pixel."""
        column, row = (
            np.rint((a - self.axis[0]) / self.scale).clip(0, self.size - 1) for a in (x, y)
        )
        return (row * self.size + column).astype(int)

    def interpolate(self, pixels: np.ndarray, places: np.ndarray) -> np.ndarray:
        """A flat image's values at complex `places` in arcsec, bilinearly; 0 beyond the image."""
        at = (np.array([places.imag, places.real], float) - self.axis[0]) / self.scale
        return ndimage.map_coordinates(self.square(pixels), at, order=1, mode="grid-constant")

    def spread(self, points: Samples, fluxes: list[np.ndarray], quick: bool = False) -> np.ndarray:
        """One layer for each array of fluxes (n,) at a quadrature's points. Overwrites them."""
        layers = quadrature.blank(self.grid, len(fluxes))
        grid = self.grid._replace(quick=quick)
        for layer, values in zip(layers, fluxes, strict=True):
            quadrature.spread(points, np.ascontiguousarray(values, f4), grid, layer)
        return layers

    def spread_points(self, places: np.ndarray) -> np.ndarray:
        """One layer for each point source of unit flux, at complex places (k,) in arcsec."""
        return point_layers(places, self.grid)

    def spectra(self, layers: np.ndarray) -> torch.Tensor:
        """The Fourier transforms of layers."""
        return torch.fft.rfft2(torch.from_numpy(layers), (len(self.transfer),) * 2)

    def pixels(self, spectra: torch.Tensor) -> np.ndarray:
        """Images (m, pixels) of spectra that hold the PSF."""
        return quadrature.to_pixels(spectra, self.grid).reshape(len(spectra), -1).numpy()

    def convolve(self, layers: np.ndarray, transfer: torch.Tensor) -> np.ndarray:
        """Images (m, pixels) of layers, a few at a time so that they stay in the cache."""
        images = np.empty((len(layers), self.size**2), f4)
        batch = max(2, _CACHED // len(transfer) ** 2)
        transfer = transfer.mT.contiguous().mT  # it is read column by column
        for start in range(0, len(layers), batch):
            part = quadrature.convolve(layers[start : start + batch], transfer, self.grid)
            images[start : start + batch] = part.reshape(len(part), -1).numpy()
        return images

    def cross_spectrum(self, layers: np.ndarray, images: np.ndarray) -> torch.Tensor:
        """The spectrum that, through any PSF, gives the sum of `images` times those of `layers`.

        That sum is the first pixel of its image. `images` are (m, pixels).
        """
        squares = images.astype(f4).reshape(-1, self.size, self.size)
        sums = []
        for start in range(0, len(images), _BATCH):
            part = slice(start, start + _BATCH)
            sums.append((self.spectra(layers[part]) * self.spectra(squares[part]).conj()).sum(0))
        return torch.stack(sums).sum(0)

    def correlate(self, images: np.ndarray, transfer: torch.Tensor) -> np.ndarray:
        """The transpose of `convolve`: layers (m, side, side) of images (m, pixels)."""
        side = len(self.layer_axis)
        shape = (len(transfer), len(transfer))
        conjugate = transfer.conj().resolve_conj()
        squares = torch.from_numpy(images.astype(f4).reshape(-1, self.size, self.size))
        layers = np.empty((len(images), side, side), f4)
        for start in range(0, len(images), _BATCH):
            part = slice(start, start + _BATCH)
            spectra = torch.fft.rfft2(squares[part], shape) * conjugate
            layers[part] = torch.fft.irfft2(spectra, shape)[:, :side, :side].numpy()
        return layers
