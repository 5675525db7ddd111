"""Integrate the sky against the PSF, cusps included.

A kernel at the pixel scale already holds the pixel's response, and its quintic spline is the PSF
between pixels. So each sample of the sky is spread over the pixel grid with B-spline weights, and
the grid is convolved once with the kernel's spline coefficients. Quasars are single samples.

Samples lie on a regular lattice. Smooth windows around the profile's centre hand the light over
to lattices twice as fine, one inside the other, wherever the lens images that centre.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft, ndimage

from helpers.compilation import f4, inlined, vectorised
from helpers.simulation.rays import shoot

_SUPPORT = 3  # half-width of the B-spline, pixels


class Grid(NamedTuple):
    """A square image, and the lattice on which its sky is sampled."""

    size: int = 64
    pixel_scale: float = 0.08  # arcsec
    samples: int = 2  # along a pixel's side
    margin: int = 8  # pixels of sky beyond each edge
    window: float = 4.0  # radius of a window, in spacings of the lattice that it takes light from
    quick: bool = False  # spread fine samples by way of the lattice: enough for a host


class Samples(NamedTuple):
    """Points (n,) of a quadrature. The regular lattice comes first, row by row."""

    x: np.ndarray  # arcsec from the array's centre
    y: np.ndarray
    source_x: np.ndarray  # arcsec from the profile's centre
    source_y: np.ndarray
    area: np.ndarray  # arcsec^2
    core: float  # softening that suits the finest lattice, arcsec


@inlined
def _window(x: float, y: float, inverse_radius2: float) -> float:
    s = (x * x + y * y) * inverse_radius2
    return max(f4(1) - s, f4(0)) ** 4 * (f4(1) + f4(4) * s)


@vectorised
def children(points: tuple, window: float, step: float) -> tuple:
    """Split into four each cell of side `step` that the window may reach."""
    x, y, sx, sy = points
    reach = f4(((window + 0.3) * step) ** 2)
    quarter = f4(step / 4)
    n = 0
    for i in range(len(x)):
        n += sx[i] * sx[i] + sy[i] * sy[i] < reach
    cx, cy = np.empty(4 * n + 4, f4), np.empty(4 * n + 4, f4)
    k = 0
    for i in range(len(x)):
        if sx[i] * sx[i] + sy[i] * sy[i] < reach and k < 4 * n:
            cx[k] = cx[k + 2] = x[i] - quarter
            cx[k + 1] = cx[k + 3] = x[i] + quarter
            cy[k] = cy[k + 1] = y[i] - quarter
            cy[k + 2] = cy[k + 3] = y[i] + quarter
            k += 4
    return cx[:k], cy[:k]


@vectorised
def areas(points: tuple, window: float, step: float, coarsest: bool, finest: bool) -> np.ndarray:
    """The area (arcsec^2) of each cell of side `step`, less the share that other lattices take."""
    sx, sy = points[2], points[3]
    cell = f4(step * step)
    inner = f4((window * step) ** -2)
    outer = f4(0) if coarsest else inner / f4(4)
    handed = f4(0) if finest else f4(1)  # of the inner window, to the next lattice
    area = np.empty_like(sx)
    for i in range(len(sx)):
        area[i] = cell * (_window(sx[i], sy[i], outer) - handed * _window(sx[i], sy[i], inner))
    return area


@vectorised
def sample(model: np.ndarray, grid: Grid, depth: int) -> Samples:
    """The quadrature for light centred on the source of `model`, with `depth` finer lattices."""
    step = grid.pixel_scale / grid.samples
    n = (grid.size + 2 * grid.margin - 1) * grid.samples + 1
    axis = ((np.arange(n) - (n - 1) / 2) * step).astype(f4)
    x, y = np.empty(n * n, f4), np.empty(n * n, f4)
    for j in range(n):
        row_x, row_y = x[j * n : (j + 1) * n], y[j * n : (j + 1) * n]
        for i in range(n):
            row_x[i], row_y[i] = axis[i], axis[j]
    levels = []
    for level in range(depth + 1):
        sx, sy = shoot(model, x, y)
        area = areas((x, y, sx, sy), grid.window, step, level == 0, level == depth)
        levels.append((x, y, sx, sy, area))
        if level < depth:
            x, y = children((x, y, sx, sy), grid.window, step)
            step /= 2
    core = 1e-4 if grid.samples == 1 and depth == 0 else step / 6
    if depth == 0:  # there is nothing to join
        return Samples(x, y, sx, sy, area, core)
    out = np.empty((5, sum([len(level[0]) for level in levels])), f4)
    start = 0
    for arrays in levels:
        for k in range(5):
            source, target = arrays[k], out[k, start:]
            for i in range(len(source)):
                target[i] = source[i]
        start += len(arrays[0])
    return Samples(out[0], out[1], out[2], out[3], out[4], core)


@inlined
def spline_weights(t: float) -> tuple:
    """Quintic B-spline weights of the six pixels from -2 to 3, for a point at 0 <= t < 1."""
    s = f4(1) - t
    scale = f4(1 / 120)
    a, b, c = s**5, (s + f4(1)) ** 5, (s + f4(2)) ** 5
    d, e, f = t**5, (t + f4(1)) ** 5, (t + f4(2)) ** 5
    return (
        a * scale,
        (b - f4(6) * a) * scale,
        (c - f4(6) * b + f4(15) * a) * scale,
        (f - f4(6) * e + f4(15) * d) * scale,
        (e - f4(6) * d) * scale,
        d * scale,
    )


@vectorised
def blank(grid: Grid, layers: int) -> np.ndarray:
    """Empty pixel grids (layers, side, side) that hold the margin and the spline's reach."""
    side = grid.size + 2 * (grid.margin + _SUPPORT)
    return np.zeros((layers, side, side), f4)


@inlined
def _is_inside(left: np.uint64, top: np.uint64, width: int, side: int) -> np.bool_:
    """Whether a square patch that begins at these unsigned indices lies within a square grid.

    Fast arithmetic may let a NaN pass a test of the position itself, but not this one.
    """
    return max(left, top) <= np.uint64(side - width)


@vectorised
def spread_point(x: float, y: float, flux: float, grid: Grid, out: np.ndarray) -> None:
    """Add a point source to one grid (side, side). A point off the grid or at NaN adds nothing."""
    side = len(out)
    u, v = x / grid.pixel_scale + (side - 1) / 2, y / grid.pixel_scale + (side - 1) / 2
    left, top = np.uint64(int(u) - 2), np.uint64(int(v) - 2)
    if 2 <= u < side - 3 and 2 <= v < side - 3 and _is_inside(left, top, 6, side):
        wx, wy = spline_weights(f4(u - int(u))), spline_weights(f4(v - int(v)))
        for j in range(6):
            for i in range(6):
                out[top + np.uint64(j), left + np.uint64(i)] += f4(flux) * wy[j] * wx[i]


@vectorised
def read_point(x: float, y: float, grid: Grid, layer: np.ndarray) -> float:
    """The transpose of `spread_point`: a grid (side, side) summed with that point's weights."""
    side = len(layer)
    u, v = x / grid.pixel_scale + (side - 1) / 2, y / grid.pixel_scale + (side - 1) / 2
    left, top = np.uint64(int(u) - 2), np.uint64(int(v) - 2)
    total = f4(0)
    if 2 <= u < side - 3 and 2 <= v < side - 3 and _is_inside(left, top, 6, side):
        wx, wy = spline_weights(f4(u - int(u))), spline_weights(f4(v - int(v)))
        for j in range(6):
            for i in range(6):
                total += layer[top + np.uint64(j), left + np.uint64(i)] * wy[j] * wx[i]
    return total


@inlined
def _parabola(t: float) -> tuple:
    return f4(0.5) * t * (t - f4(1)), f4(1) - t * t, f4(0.5) * t * (t + f4(1))


@vectorised
def _gather(x: np.ndarray, y: np.ndarray, flux: np.ndarray, step: float, out: np.ndarray) -> None:
    """Move fine samples to their nine nearest lattice points, keeping moments to second order."""
    n = len(out)
    inverse = f4(1 / step)
    middle = f4((n - 1) / 2)
    for k in range(len(x)):
        u, v = x[k] * inverse + middle, y[k] * inverse + middle
        column, row = np.floor(u + f4(0.5)), np.floor(v + f4(0.5))
        if flux[k] != 0 and 1 <= column < n - 1 and 1 <= row < n - 1:
            wx, wy = _parabola(u - column), _parabola(v - row)
            left, top = np.uint64(column - f4(1)), np.uint64(row - f4(1))
            if not _is_inside(left, top, 3, n):
                continue
            for j in range(3):
                for i in range(3):
                    out[top + np.uint64(j), left + np.uint64(i)] += flux[k] * wy[j] * wx[i]


@vectorised
def _spread_rows(values: np.ndarray, samples: int, out: np.ndarray) -> None:
    for j in range(len(values)):
        weights = spline_weights(f4(j % samples / samples))
        source = values[j]
        for k in range(6 if j % samples else 5):  # on a pixel's centre the last weight is zero
            weight, target = weights[k], out[j // samples + _SUPPORT - 2 + k]
            for i in range(len(source)):
                target[i] += weight * source[i]


@inlined
def _transposed(matrix: np.ndarray) -> np.ndarray:
    """A copy. Four rows are read at a time, and unsigned indices need no test of their sign."""
    rows, columns = matrix.shape
    out = np.empty((columns, rows), f4)
    for top in range(0, rows, 4):
        i = np.uint64(min(top, rows - 4))
        for j in range(np.uint64(columns)):
            for k in range(4):
                out[j, i + np.uint64(k)] = matrix[i + np.uint64(k), j]
    return out


@vectorised
def spread(points: Samples, flux: np.ndarray, grid: Grid, out: np.ndarray) -> None:
    """Add the fluxes (n,) of a quadrature's points to one grid (side, side). Overwrites `flux`."""
    side = len(out)
    n = (grid.size + 2 * grid.margin - 1) * grid.samples + 1
    lattice = flux[: n * n].reshape(n, n)
    fine = slice(n * n, len(flux))
    x, y, values = points.x[fine], points.y[fine], flux[fine]
    if grid.quick:
        _gather(x, y, values, grid.pixel_scale / grid.samples, lattice)
    else:
        for k in range(len(x)):
            if values[k] != 0:
                spread_point(x[k], y[k], values[k], grid, out)
    rows, both = np.zeros((side, n), f4), np.zeros((side, side), f4)
    _spread_rows(lattice, grid.samples, rows)
    _spread_rows(_transposed(rows), grid.samples, both)
    both = _transposed(both)
    for j in range(side):
        for i in range(side):
            out[j, i] += both[j, i]


@lru_cache(maxsize=32)
def _fft_size(least: int) -> int:
    return fft.next_fast_len(math.ceil(least / 16), real=True) * 16


def transfer(kernel: np.ndarray, grid: Grid) -> torch.Tensor:
    """The Fourier transform that `convolve` needs, of centred odd kernels (..., k, k)."""
    reach = grid.size + grid.margin + _SUPPORT
    trim = max(kernel.shape[-1] // 2 - reach, 0)
    kernel = kernel[..., trim : kernel.shape[-1] - trim, trim : kernel.shape[-1] - trim]
    for axis in (-1, -2):
        kernel = ndimage.spline_filter1d(kernel, 5, axis, mode="mirror")
    half = kernel.shape[-1] // 2
    size = _fft_size(max(reach + max(half, grid.margin + _SUPPORT), 2 * half + 1))
    padded = np.zeros((*kernel.shape[:-2], size, size), f4)
    padded[..., : 2 * half + 1, : 2 * half + 1] = kernel
    shift = -half - grid.margin - _SUPPORT
    return torch.fft.rfft2(torch.from_numpy(np.roll(padded, (shift, shift), (-2, -1))))


def convolve(layers: np.ndarray, psf: torch.Tensor, grid: Grid) -> torch.Tensor:
    """Images (n, size, size) of spread grids, on the device of `psf`, which is a `transfer`."""
    size = psf.shape[-2]
    rows = torch.fft.rfft(torch.from_numpy(layers).to(psf.device), size)
    columns = rows.new_zeros(*rows.shape[:-2], rows.shape[-1], size)  # quicker along the last axis
    columns[..., : rows.shape[-2]] = rows.mT
    columns = torch.fft.ifft(torch.fft.fft(columns).mul_(psf.mT))[..., : grid.size]
    return torch.fft.irfft(columns.mT.contiguous(), size)[..., : grid.size]


def to_pixels(spectra: torch.Tensor, grid: Grid) -> torch.Tensor:
    """Images (n, size, size) of convolved spectra. Rows beyond the image are not transformed."""
    rows = torch.fft.ifft(spectra, dim=-2)[:, : grid.size]
    return torch.fft.irfft(rows, spectra.shape[-2])[..., : grid.size]
