"""Images of point sources between pixels, without a convolution."""

import numpy as np
from scipy import ndimage

from helpers.compilation import f4, vectorised
from helpers.simulation.quadrature import spline_weights


def coefficients(kernel: np.ndarray) -> np.ndarray:
    """The quintic spline of a centred, odd kernel (k, k), as `add_point` takes it."""
    return np.pad(ndimage.spline_filter(kernel, 5, f4, mode="mirror"), 5)


@vectorised
def add_point(spline: np.ndarray, x: float, y: float, flux: float, out: np.ndarray) -> None:
    """Add to a square image a point source that lies (x, y) pixels from its centre."""
    n, k = len(out), len(spline)
    u, v = (k - n) / 2 - x, (k - n) / 2 - y  # where the image's first pixel lies in the spline
    left, top = int(np.floor(u)) - 2, int(np.floor(v)) - 2
    wx, wy = spline_weights(f4(u - np.floor(u))), spline_weights(f4(v - np.floor(v)))
    first, last = max(0, -left), min(n, k - 5 - left)  # the columns that the spline covers
    line = np.empty(k, f4)
    for j in range(max(0, -top), min(n, k - 5 - top) if last > first else 0):
        rows = spline[top + j : top + j + 6]
        for i in range(k):
            total = f4(0)
            for tap in range(6):
                total += wy[tap] * rows[tap, i]
            line[i] = total * f4(flux)
        source, target = line[left + first :], out[j, first:last]
        for i in range(len(target)):
            total = f4(0)
            for tap in range(6):
                total += wx[tap] * source[i + tap]
            target[i] += total
