"""Moving pixel values between grids. Pixel i of an axis spans i to i + 1."""

import numpy as np
from scipy import ndimage, sparse
from scipy.interpolate import make_interp_spline
from scipy.sparse.linalg import spsolve


def grid_edges(centre: float, size: int, step: float = 1.0) -> np.ndarray:
    """The (size + 1,) edges of `size` pixels of width `step` around `centre`."""
    return centre + step * (np.arange(size + 1) - size / 2)


def rebinning(n_pixels: int, edges: np.ndarray, order: int = 5) -> np.ndarray:
    """The (len(edges) - 1, n_pixels) matrix that shares each pixel's flux among new pixels.

    It differences a spline through the cumulative flux, so it conserves flux exactly and
    replaces the old pixel's response by the new one's. Order 1 gives overlapping lengths.
    """
    order = min(order, n_pixels - 1 + n_pixels % 2)
    cumulative = np.tri(n_pixels + 1, n_pixels, k=-1)
    spline = make_interp_spline(np.arange(n_pixels + 1), cumulative, k=order)
    return np.diff(spline(np.clip(edges, 0, n_pixels)), axis=0)


def rebin(array: np.ndarray, x: np.ndarray, y: np.ndarray, *, order: int = 5) -> np.ndarray:
    """The flux of `array`, (ny, nx), between the column edges `x` and the row edges `y`."""
    return rebinning(array.shape[0], y, order) @ array @ rebinning(array.shape[1], x, order).T


def sample_kernel(kernel: np.ndarray, matrix: np.ndarray, half: int) -> np.ndarray:
    """A centred kernel's values at `matrix` (2, 2) @ (x, y), for whole x and y within `half` of 0.

    Unlike `rebin`, it keeps the response of the kernel's own pixels. The result has unit sum.
    """
    y, x = np.mgrid[-half : half + 1, -half : half + 1]
    places = np.tensordot(matrix, [x, y], 1).round(6) + len(kernel) // 2
    kernel = ndimage.map_coordinates(kernel, places[::-1], order=5, mode="grid-constant")
    return kernel / kernel.sum()


def fill(image: np.ndarray, masked: np.ndarray) -> np.ndarray:
    """A copy of `image` whose `masked` pixels each equal the mean of their neighbours."""
    filled = np.where(masked, 0.0, image)
    if masked.all() or not masked.any():
        return filled
    steps = [sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n) for n in image.shape]
    along_y, along_x = (step.T @ step for step in steps)
    unknown = np.flatnonzero(masked)
    laplacian = sparse.kronsum(along_x, along_y, format="csr")[unknown]
    filled[masked] = spsolve(laplacian[:, unknown].tocsc(), -(laplacian @ filled.ravel()))
    return filled
