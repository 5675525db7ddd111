"""A user's PSF as an odd, square, centred kernel of unit sum."""

import math

import numpy as np
from scipy import ndimage

from helpers.files import InputError
from lensh0.inputs.fitsfiles import Plane
from lensh0.inputs.grids import grid_edges, rebin
from lensh0.inputs.sky import SCALE_TOLERANCE, Sky

CENTRING_TOLERANCE = 0.15  # pixels

_OVERSAMPLING_CARDS = ("OVERSAMP", "OVERSAMPLING", "OVERSMPL", "OSAMP", "SUBSAMP", "SUPERSAM")
_SAMPLINGS = (0.2, 50)  # samples of the PSF across an image pixel


def core_centre(kernel: np.ndarray) -> np.ndarray:
    """The core's zero-based (x, y): a centroid in a Gaussian window, which ignores the wings."""
    smooth = ndimage.gaussian_filter(kernel, 1.0, mode="constant")
    row, column = np.unravel_index(smooth.argmax(), smooth.shape)
    centre = np.array([column, row], dtype=float)
    sigma = math.sqrt(np.count_nonzero(smooth > smooth.max() / 2) / (2 * math.pi * math.log(2)))
    x, y = np.arange(kernel.shape[1]), np.arange(kernel.shape[0])
    positive = np.maximum(kernel, 0)
    for _ in range(60):
        wx, wy = (
            np.exp(-0.5 * ((p - c) / sigma) ** 2) for p, c in zip((x, y), centre, strict=True)
        )
        moments = np.array([wy @ positive @ (wx * x), (wy * y) @ positive @ wx])
        centre = moments / (wy @ positive @ wx)
    return centre


def centred_kernel(kernel: np.ndarray) -> np.ndarray:
    """Crop a kernel around its core, and interpolate only if the core lies between pixels."""
    if not np.isfinite(kernel).all():
        raise InputError("the PSF has NaN or infinite pixels")
    if kernel.sum() <= 0 or np.ptp(kernel) == 0:
        raise InputError("the PSF has no positive peak and sum")
    kernel = kernel / kernel.sum()
    centre = core_centre(kernel)
    on_pixel = math.dist(centre, np.rint(centre)) <= CENTRING_TOLERANCE
    if on_pixel:
        centre = np.rint(centre)
    room = min(*centre, *(np.array(kernel.shape[::-1]) - 1 - centre))
    half = math.floor(room + 0.25)
    if half < 1:
        raise InputError("the PSF peaks at the edge of its array")
    if on_pixel:
        x, y = centre.astype(int)
        kernel = kernel[y - half : y + half + 1, x - half : x + half + 1]
    else:
        kernel = rebin(kernel, *(grid_edges(c + 0.5, 2 * half + 1) for c in centre))
    if kernel.sum() < 0.5:
        raise InputError("most of the PSF's flux lies far from its peak; centre it in its array")
    return kernel / kernel.sum()


def rescaled_kernel(kernel: np.ndarray, step: float) -> np.ndarray:
    """A centred kernel on pixels `step` times as wide, again odd, centred and of unit sum."""
    half = max(1, math.floor((len(kernel) / step - 1) / 2 + 1e-9))
    edges = grid_edges(len(kernel) / 2, 2 * half + 1, step)
    kernel = rebin(kernel, edges, edges)
    return kernel / kernel.sum()


def _sampling(plane: Plane, pixel_scale: float) -> tuple[float, str]:
    """The PSF's samples across one image pixel, and the card that says so ("" if none does).

    A scale in arcsec comes first, since OVERSAMP may refer to the detector's pixels.
    """
    sky = Sky(plane)
    measured = sky.geometry((np.array(plane.shape[::-1]) - 1) / 2)[0]
    scales = ({"its WCS": measured} if measured else {}) | sky.scale_cards()
    absolute = [(pixel_scale / scale, key) for key, scale in scales.items()]
    relative = [(factor, key) for key, factor in plane.numbers(*_OVERSAMPLING_CARDS).items()]
    relative += [(1 / step, key) for key, step in plane.numbers("PSF_SAMP").items()]
    samples, origin = [*absolute, *relative, (1.0, "")][0]
    # A scale equal to the image's, beside an oversampling, was probably copied from the image.
    for other, key in absolute[1:] + relative[:1] * (abs(samples - 1) < SCALE_TOLERANCE):
        if abs(other / samples - 1) > 0.02:
            raise InputError(
                f"{origin} gives the PSF {samples:.3g} samples across an image pixel but {key} "
                f"gives {other:.3g}; correct or remove the wrong one"
            )
    if not _SAMPLINGS[0] <= samples <= _SAMPLINGS[1]:
        raise InputError(f"{origin} gives the PSF {samples:.3g} samples across an image pixel")
    return samples, origin


def read_kernel(plane: Plane, pixel_scale: float) -> tuple[np.ndarray, str]:
    """The PSF on the image's pixels of `pixel_scale` arcsec, and its description."""
    data = plane.read()
    try:
        samples, origin = _sampling(plane, pixel_scale)
        kernel = centred_kernel(data)
    except InputError as error:
        cause = str(error).removeprefix(f"{plane.source}: ")
        raise InputError(f"{plane.source}: {cause}") from error
    if abs(samples - 1) < SCALE_TOLERANCE:
        return kernel, f"{plane.label}, {'at' if origin else 'taken to be at'} the image's scale"
    description = f"{plane.label}, resampled from {samples:.3g} samples a pixel ({origin})"
    return rescaled_kernel(kernel, samples), description
