"""Square cutouts of an observation, at its own pixel scale or at another.

`centre` is (x, y) in arcsec from the centre of the array passed in. A cutout's `positions` are
measured from its own centre, and `positions + origin` never changes. Companions move with the
positions. Further bands keep their own frames, and are not cut.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lensh0.inputs.images.grids import fill, grid_edges, rebin
from lensh0.inputs.images.kernels import rescaled_kernel
from lensh0.inputs.observation import Observation

_SAME_SCALE = 1e-4  # relative
_MARGIN = 12  # native pixels over which a spline's end effects die away
_ROUNDING = 1e-6  # pixels

Point = Sequence[float] | np.ndarray


def crop(observation: Observation, size_arcsec: float, centre: Point = (0, 0)) -> Observation:
    """The nearest square of whole pixels, padded with masked ones beyond the image."""
    scale = observation.pixel_scale
    size = max(1, round(size_arcsec / scale))
    ny, nx = observation.image.shape
    shape = np.array([nx, ny])
    corner = np.floor(np.asarray(centre) / scale + (shape - size) / 2 + 0.5 + _ROUNDING).astype(int)
    x, y = (start + np.arange(size) for start in corner)
    inside = ((y >= 0) & (y < ny))[:, None] & (x >= 0) & (x < nx)
    window = np.ix_(y.clip(0, ny - 1), x.clip(0, nx - 1))
    return replace(
        _recentred(observation, (corner + (size - shape) / 2) * scale),
        image=np.where(inside, observation.image[window], 0.0),
        noise=np.where(inside, observation.noise[window], np.inf),
    )


def resample(
    observation: Observation, pixel_scale: float = 0.08, size: int = 64, centre: Point = (0, 0)
) -> Observation:
    """A cutout of `size` pixels of `pixel_scale` arcsec, with flux and variance conserved.

    Resampling correlates pixels. Sharing variance by area keeps the signal-to-noise of any
    aperture, so `noise` is right as a weight, and above the scatter of single pixels. A pixel that
    overlaps a masked one, or the image's edge, is masked; its value is interpolated. At the
    observation's own scale the result is a crop, centred to within half a pixel.
    """
    step = pixel_scale / observation.pixel_scale
    if abs(step - 1) < _SAME_SCALE:
        cutout = crop(observation, size * observation.pixel_scale, centre)
        return replace(cutout, image=fill(cutout.image, np.isinf(cutout.noise)))

    ny, nx = observation.image.shape
    columns, x = _span(nx, grid_edges(nx / 2 + centre[0] / observation.pixel_scale, size, step))
    rows, y = _span(ny, grid_edges(ny / 2 + centre[1] / observation.pixel_scale, size, step))
    image, noise = observation.image[rows, columns], observation.noise[rows, columns]
    beyond = _is_partly_outside(np.ones_like(image), x, y, step)
    image = fill(rebin(fill(image, np.isinf(noise)), x, y), beyond)
    cutout = _recentred(observation, np.asarray(centre, dtype=float))
    return _on_new_pixels(cutout, image, _rebinned_noise(noise, x, y, step), pixel_scale, step)


def binned(observation: Observation, factor: int) -> Observation:
    """With squares of `factor` pixels a side summed, and masked if any of theirs is."""
    ny, nx = observation.image.shape
    x = np.arange(0, nx + 1, factor)
    y = np.arange(0, ny + 1, factor)
    noise = _rebinned_noise(observation.noise, x, y, factor)
    image = np.where(np.isfinite(noise), rebin(observation.image, x, y, order=1), 0.0)
    dropped = np.array([nx, ny]) % factor  # columns and rows
    cutout = _recentred(observation, -dropped * observation.pixel_scale / 2)
    return _on_new_pixels(cutout, image, noise, factor * observation.pixel_scale, factor)


def _is_partly_outside(area: np.ndarray, x: np.ndarray, y: np.ndarray, step: float) -> np.ndarray:
    """Which new pixels, `step` old ones wide, are not wholly in an `area` (ny, nx) of ones."""
    return rebin(area, x, y, order=1) < step**2 * (1 - _ROUNDING)


def _rebinned_noise(noise: np.ndarray, x: np.ndarray, y: np.ndarray, step: float) -> np.ndarray:
    """σ between the edges `x` and `y`; infinite in any pixel that overlaps a masked one."""
    masked = np.isinf(noise)
    variance = rebin(np.where(masked, 0.0, noise**2), x, y, order=1)
    return np.sqrt(np.where(_is_partly_outside(1.0 - masked, x, y, step), np.inf, variance))


def _on_new_pixels(
    observation: Observation, image: np.ndarray, noise: np.ndarray, pixel_scale: float, step: float
) -> Observation:
    """With pixels of `pixel_scale` arcsec, which are `step` of its own, and its PSF on them."""
    psf = None if observation.psf is None else rescaled_kernel(observation.psf, step)
    return replace(observation, image=image, noise=noise, psf=psf, pixel_scale=pixel_scale)


def _span(n_pixels: int, edges: np.ndarray) -> tuple[slice, np.ndarray]:
    """The pixels of an axis that bear on `edges`, and the edges counted from the first of them."""
    start = min(max(math.floor(edges[0] + _ROUNDING) - _MARGIN, 0), n_pixels - 1)
    stop = max(min(math.ceil(edges[-1] - _ROUNDING) + _MARGIN, n_pixels), start + 1)
    return slice(start, stop), edges - start


def _recentred(observation: Observation, shift: np.ndarray) -> Observation:
    return replace(
        observation,
        positions=observation.positions - shift,
        origin=observation.origin + shift,
        companions=tuple(
            replace(companion, position=tuple((companion.position - shift).tolist()))
            for companion in observation.companions
        ),
    )
