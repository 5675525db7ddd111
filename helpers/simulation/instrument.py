"""The camera: its pixels, PSF and noise."""

from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from astropy.io import fits
from pydantic import Field
from scipy import ndimage

from helpers.files import InputError
from helpers.settings import Settings
from helpers.simulation.psf import Optics, f160w

if TYPE_CHECKING:
    import torch

ORBIT = 5400.0  # s
ZERO_POINT = 25.9463  # AB magnitude of 1 e-/s
VARIED_DEPTH = (1 / 3, 8)  # exposure times of a varied instrument, relative to its own
_BANK = 384  # PSFs that a varied instrument draws from


def flux(magnitude: Any) -> Any:
    """e-/s of an AB magnitude."""
    return 10 ** (-0.4 * (magnitude - ZERO_POINT))


class Instrument(Settings):
    """WFC3/IR in F160W, as in the paper."""

    size: int = Field(default=64, ge=16, le=512)  # pixels
    pixel_scale: float = Field(default=0.08, gt=0)  # arcsec
    exposure_time: float = Field(default=ORBIT, gt=0)  # s
    sky_brightness: float = 22.0  # mag/arcsec^2
    read_noise: float = Field(default=4.0, ge=0)  # e-
    psf: Path | None = None  # a centred, odd FITS kernel at the pixel scale; default: computed
    sampling: Literal["fine", "paper"] = "fine"  # the paper samples each pixel once
    varied: bool = False  # give each image its own PSF, depth, noise correlation and sky error

    def kernels(self) -> np.ndarray:
        """The PSFs (n, k, k) that images are made with, each of unit sum. n is 1 unless varied."""
        if self.varied:
            return _psf_bank(self.pixel_scale)
        if self.psf is None:
            return f160w(self.pixel_scale)[None]
        try:
            kernel = np.asarray(fits.getdata(self.psf), float)
        except (OSError, IndexError, TypeError) as error:
            raise InputError(f"{self.psf}: cannot read a PSF: {error}") from error
        is_odd_square = kernel.shape == (len(kernel), len(kernel)) and len(kernel) % 2 == 1
        if not is_odd_square or not 0 < kernel.sum() < np.inf:
            raise InputError(f"{self.psf}: the PSF must be an odd square with a positive sum")
        return kernel[None] / kernel.sum()

    def variance(self, images: Any, exposure_time: Any = None) -> Any:
        """Sky, read and Poisson variance, (e-/s)^2, of noiseless arrays or tensors in e-/s."""
        time = self.exposure_time if exposure_time is None else exposure_time
        sky = flux(self.sky_brightness) * self.pixel_scale**2
        return (images.clip(min=0) + (sky + self.read_noise**2 / time)) / time

    def add_noise(self, images: "torch.Tensor", generator: "torch.Generator") -> "torch.Tensor":
        """A noisy, sky-subtracted copy of noiseless images (n, size, size) in e-/s."""
        import torch  # which a reader of this camera's constants does not need

        draw: dict[str, Any] = {"generator": generator, "device": images.device}
        noise = torch.randn(images.shape, **draw)
        if not self.varied:
            return images + noise * self.variance(images).sqrt()
        depth, spill, sky = torch.rand((3, len(images), 1, 1), **draw)
        time = self.exposure_time * VARIED_DEPTH[0] ** (1 - depth) * VARIED_DEPTH[1] ** depth
        spill = (0.4 * spill - 0.1).clamp(min=0)  # into each neighbour, as drizzling does
        for axis in (1, 2):
            noise = torch.lerp(noise, (noise.roll(1, axis) + noise.roll(-1, axis)) / 2, 1.6 * spill)
        return images + noise * self.variance(images, time).sqrt() + 0.03 * (sky - 0.5)


@lru_cache(maxsize=1)
def _psf_bank(pixel_scale: float) -> np.ndarray:
    """PSFs from sharper than a typical drizzle to nearly twice as wide, with uneven wings."""
    rng = np.random.default_rng(0)
    bank = []
    for _ in range(_BANK):
        optics = Optics(angle=rng.uniform(0, np.pi), drop=rng.uniform(0.3, 1.2)).disturbed(rng, 1.0)
        blur = max(rng.uniform(-0.08, 0.1), 0)
        kernel = f160w(pixel_scale, optics.replace(jitter=tuple(np.hypot(optics.jitter, blur))))
        speckle = ndimage.gaussian_filter(rng.normal(size=kernel.shape), 1.2)
        speckle *= rng.uniform(0, 0.35) / speckle.std()
        wings = 1 / (1 + kernel / (0.03 * kernel.max()))
        kernel = kernel * np.exp(wings * (speckle + rng.normal(0, 0.2)))
        bank.append(kernel / kernel.sum())
    return np.array(bank)
