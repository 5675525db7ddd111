"""A user's PSF as an odd, square, centred kernel of unit sum."""

import math

import numpy as np
from scipy import ndimage

from helpers.files import InputError
from lensh0.inputs.grids import grid_edges, rebin

CENTRING_TOLERANCE = 0.15  # pixels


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
