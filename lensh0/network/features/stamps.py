"""Any image as one standard stamp: 64 pixels a side, in units of its own noise.

The ring's radius is about 14 pixels, or less where the image's own pixels are coarser. Pixel scale,
band and zero point then drop out.
"""

from typing import NamedTuple

import numpy as np

from helpers.compilation import compiled, f4
from helpers.failure import LensFailure
from lensh0.inputs.observation import Observation

SIDE = 64
AXIS = (np.arange(SIDE) - (SIDE - 1) / 2).astype(f4)
PLACES = (AXIS + 1j * AXIS[:, None]).ravel()  # of the pixels, x + iy from the stamp's centre
RING = 14.0  # pixels
_WIDEST_RING = 16.5  # that is left in the image's own pixels
_ALIASED = 0.025  # a PSF that passes more at the Nyquist frequency is blurred, so that it can shift
_FIELD = 31.5  # radius of the pixels that count
_KERNEL = 47  # pixels on each side of the PSF's centre
_MOST_MASKED = 0.5  # of the pixels about the ring


class Stamp(NamedTuple):
    """Lengths are in the stamp's pixels, and points are x + iy from its centre."""

    data: np.ndarray  # (SIDE^2,), over the sky's noise
    variance: np.ndarray  # (SIDE^2,), infinite where masked or beyond the field
    kernel: np.ndarray
    fwhm: float
    places: np.ndarray  # (k,) of the quasars, as the catalogue has them
    radius: float  # half of their widest separation
    supernova: bool
    scale: float  # arcsec a pixel
    centre: complex  # arcsec from the centre of the observation's array
    unit: float  # of `data`, in the observation's


def fwhm_of(kernel: np.ndarray) -> float:
    """In pixels, of the Gaussian that is as peaked as a kernel: a core's, whatever its wings."""
    return float(1.33 * np.sqrt((kernel**2).sum()) / kernel.max())


def _binning(n: int, centre: float, size: int, step: float, width: float) -> np.ndarray:
    """The share (size, n) of each old pixel in each new one, `step` wide, blurred by `width`."""
    wanted = (n - 1) / 2 + centre + step * (np.arange(size) - (size - 1) / 2)
    offsets = np.arange(n) - wanted[:, None]
    if not width:
        return (np.abs(offsets) < 0.5).astype(float)
    return (
        step / (width * (2 * np.pi) ** 0.5) * np.exp(-0.5 * np.minimum((offsets / width) ** 2, 60))
    )


@compiled
def _hot(image: np.ndarray, noise: np.ndarray, contrast: float) -> np.ndarray:
    """Pixels that rise above their neighbours on both sides more sharply than the PSF allows."""
    hot = np.zeros(image.shape, np.bool_)
    for j in range(2, image.shape[0] - 2):
        for i in range(2, image.shape[1] - 2):
            for a, b in ((0, 1), (1, 0), (1, 1), (1, -1)):
                near = max(image[j + a, i + b], image[j - a, i - b])
                far = min(image[j + 2 * a, i + 2 * b], image[j - 2 * a, i - 2 * b])
                excess = image[j, i] - near
                least = max(6 * noise[j, i], contrast * abs(near - far), 0.7 * near)
                hot[j, i] |= excess > least
    return hot


def _cleaned(observation: Observation, kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The image, and its good pixels: not masked, hot, under a cosmic ray or on a flat top."""
    image, noise = observation.image, observation.noise
    middle = len(kernel) // 2
    peak = kernel[middle, middle]
    near = min(kernel[middle - 1, middle - 1], kernel[middle - 1, middle + 1])
    bad = _hot(image, noise, max(3 * peak / max(near, 1e-9), 6))
    top = (image > 0.99 * image.max()) & (image > 20 * noise)
    if top.sum() >= max(3, fwhm_of(kernel) ** 2 / 8):
        bad |= top
    good = np.isfinite(noise) & ~bad
    return np.where(good, image, 0), good


def _blur_width(kernel: np.ndarray, step: float) -> float:
    """The Gaussian's sigma in old pixels that keeps pixels `step` times as wide from aliasing."""
    signs = (-1.0) ** np.arange(len(kernel))
    at_nyquist = max(abs(signs @ kernel.sum(0)), abs(signs @ kernel.sum(1)))
    if step > 1 or at_nyquist > _ALIASED:
        return max(0.62 * step * min(1, (2 * step / fwhm_of(kernel)) ** 0.5), 0.6)
    return 0.0


def stamp_of(observation: Observation, kernel: np.ndarray) -> Stamp:
    """The stamp of an observation whose PSF is `kernel`."""
    places = observation.positions @ np.array([1, 1j]) / observation.pixel_scale
    gaps = np.abs(places - places[:, None])
    radius = gaps.max() / 2
    if radius < 1:
        raise LensFailure("the quasars lie within two pixels of each other")
    step = radius / RING if radius > _WIDEST_RING else 1.0
    width = _blur_width(kernel, step)
    widest_pair = places[list(np.unravel_index(gaps.argmax(), gaps.shape))]
    middle = (widest_pair.mean() + places.mean()) / 2
    ny, nx = observation.image.shape
    corner = complex(nx - SIDE, ny - SIDE) / 2
    if step == 1:  # on whole pixels
        middle = complex(np.round(middle + corner)) - corner
    x = _binning(nx, middle.real, SIDE, step, width)
    y = _binning(ny, middle.imag, SIDE, step, width)
    image, good = _cleaned(observation, kernel)
    covered = y @ good @ x.T / (y.sum(1).max() * x.sum(1).max() + 1e-30)
    usable = (covered > 0.95).ravel() & (np.abs(PLACES) < _FIELD)
    masked = 1 - usable[np.abs(PLACES) < 1.3 * radius / step].mean()
    if masked > _MOST_MASKED:
        raise LensFailure(
            f"{masked:.0%} of the pixels about the ring are masked or beyond the image"
        )
    # Variance is shared by area, which keeps the signal-to-noise of any aperture.
    variance = (y @ np.where(good, observation.noise, 0) ** 2 @ x.T).ravel()
    data = (y @ image @ x.T / np.maximum(covered, 0.5)).ravel()
    lost = (1 - covered).clip(0).ravel()
    unit = float(np.quantile(variance[usable], 0.2) ** 0.5)
    half = min(_KERNEL, max(int(len(kernel) // 2 / step), 2))
    binning = _binning(len(kernel), 0, 2 * half + 1, step, width)
    kernel = binning @ kernel @ binning.T
    return Stamp(
        data=np.where(usable, data / unit, 0).astype(f4),
        variance=np.where(usable, (variance + (3 * lost * data) ** 2) / unit**2, np.inf).astype(f4),
        kernel=kernel / kernel.sum(),
        fwhm=fwhm_of(kernel),
        places=(places - middle) / step,
        radius=radius / step,
        supernova=observation.source == "supernova",
        scale=step * observation.pixel_scale,
        centre=middle * observation.pixel_scale,
        unit=unit,
    )
