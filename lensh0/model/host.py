"""The host, or a further source, in pixels: quadratic B-splines on grids in the source plane.

A steeper mass profile enlarges the source plane and leaves the image almost alone. The grids grow
with it, so that the prior on the host favours no slope. Their size is free as well, or the fit
would change the slope to get the resolution that it wants.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from helpers.compilation import f4, inlined, vectorised
from helpers.simulation import quadrature
from helpers.simulation.quadrature import Grid, Samples
from lensh0.model.deflectors import HOST, Deflectors, Derivatives
from lensh0.model.image_data import ImageData
from lensh0.model.linear_blocks import LinearBlock, Scene, probing_pattern
from lensh0.model.parameters import Parameters

HOST_OFFSET = "host offset"  # of the host's centre from the point source, in the source plane
HOST_GRID = "host grid"  # the block of ln(size of the pixels), which the evidence chooses
_CHUNK = 128  # nodes whose layers are held at a time
_PROBE_PERIOD = 6  # nodes between two that share a probe


def has_offset(mass: Deflectors, p: Parameters) -> bool:
    """Whether the galaxy to which `mass` traces rays lies at HOST_OFFSET from their target."""
    return mass.target == HOST and HOST_OFFSET in p.blocks


@inlined
def _weights(t: float) -> tuple:
    """Of the three nodes about a point that lies -1/2 <= t <= 1/2 from the middle one."""
    return f4(0.5) * (f4(0.5) - t) ** 2, f4(0.75) - t * t, f4(0.5) * (f4(0.5) + t) ** 2


@inlined
def _gradients(t: float) -> tuple:
    """The derivatives of `_weights` with t."""
    return t - f4(0.5), f4(-2) * t, t + f4(0.5)


@vectorised
def _interpolate(
    table: np.ndarray, x: np.ndarray, y: np.ndarray, rotation: np.ndarray, out: np.ndarray
) -> None:
    """Add a spline at (x, y) to out[0], and its gradient to any further rows of `out` (1 or 3, n).

    `rotation` is that of its `SourceGrid`. The spline is zero beyond the table.
    """
    cos, sin = rotation[0], rotation[1]
    middle, end = f4((len(table) - 1) / 2), f4(len(table) - 1.5)
    for k in range(len(x)):
        u, v = x[k] * cos + y[k] * sin + middle, y[k] * cos - x[k] * sin + middle
        if f4(0.5) < u < end and f4(0.5) < v < end:
            column, row = int(u + f4(0.5)), int(v + f4(0.5))
            s, t = u - f4(column), v - f4(row)
            wx, wy, dx, dy = _weights(s), _weights(t), _gradients(s), _gradients(t)
            value = by_column = by_row = f4(0)
            for j in range(3):
                for i in range(3):
                    node = table[np.uint64(row + j - 1), np.uint64(column + i - 1)]
                    value += node * wx[i] * wy[j]
                    by_column += node * dx[i] * wy[j]
                    by_row += node * wx[i] * dy[j]
            out[0, k] += value
            if len(out) > 1:
                out[1, k] += by_column * cos - by_row * sin
                out[2, k] += by_column * sin + by_row * cos


@vectorised
def collect(side: int, u: np.ndarray, v: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Sum values (m, n) at columns u and rows v onto the nodes (m, side, side) of a spline."""
    out = np.zeros((len(values), side, side))
    for k in range(len(u)):
        if 0.5 < u[k] < side - 1.5 and 0.5 < v[k] < side - 1.5:
            column, row = int(u[k] + 0.5), int(v[k] + 0.5)
            wx, wy = _weights(u[k] - f4(column)), _weights(v[k] - f4(row))
            for m in range(len(values)):
                for j in range(3):
                    for i in range(3):
                        out[m, row + j - 1, column + i - 1] += values[m, k] * wx[i] * wy[j]
    return out


@vectorised
def _layers(
    index: np.ndarray, n: int, u: np.ndarray, v: np.ndarray, rays: Samples, grid: Grid
) -> np.ndarray:
    """The lensed light (n, side, side) of the nodes that `index` numbers from 0 to n - 1."""
    out = quadrature.blank(grid, n)
    end = len(index) - 1.5
    for k in range(len(u)):
        if 0.5 < u[k] < end and 0.5 < v[k] < end and rays.area[k] != 0:
            column, row = int(u[k] + 0.5), int(v[k] + 0.5)
            wx, wy = _weights(u[k] - f4(column)), _weights(v[k] - f4(row))
            for j in range(3):
                for i in range(3):
                    node = index[row + j - 1, column + i - 1]
                    if 0 <= node < n:
                        flux = rays.area[k] * wx[i] * wy[j]
                        quadrature.spread_point(rays.x[k], rays.y[k], flux, grid, out[node])
    return out


@vectorised
def _ray_jacobian(
    pattern: tuple, layers: np.ndarray, u: np.ndarray, v: np.ndarray, rays: Samples, grid: Grid
) -> tuple[np.ndarray, np.ndarray]:
    """(2, n): derivatives with each ray's u and v of the sum of `layers` times the probes' light.

    `pattern` gives each node's probe, or -1, and its sign in that probe. Also returns the layers of
    the probes' light.
    """
    index, signs = pattern
    light = np.zeros_like(layers)
    out = np.zeros((2, len(u)), f4)
    end = len(index) - 1.5
    for k in range(len(u)):
        if 0.5 < u[k] < end and 0.5 < v[k] < end and rays.area[k] != 0:
            column, row = int(u[k] + 0.5), int(v[k] + 0.5)
            s, t = u[k] - f4(column), v[k] - f4(row)
            wx, wy, dx, dy = _weights(s), _weights(t), _gradients(s), _gradients(t)
            for j in range(3):
                for i in range(3):
                    node = index[row + j - 1, column + i - 1]
                    if 0 <= node < len(layers):
                        value = quadrature.read_point(rays.x[k], rays.y[k], grid, layers[node])
                        area = rays.area[k] * signs[row + j - 1, column + i - 1]
                        out[0, k] += area * value * dx[i] * wy[j]
                        out[1, k] += area * value * wx[i] * dy[j]
                        flux = area * wx[i] * wy[j]
                        quadrature.spread_point(rays.x[k], rays.y[k], flux, grid, light[node])
    return out, light


@dataclass(frozen=True, eq=False)
class SourceScale:
    """The size of the source plane, over that for which the host's grids were chosen.

    It is the weighted rms distance from the host's centre at which some fixed rays land. They are
    seen at `places` (n,), in arcsec in the mass's frame. The block HOST_GRID adds a free factor.
    """

    mass: Deflectors
    places: np.ndarray
    weights: np.ndarray

    @classmethod
    def at(
        cls, mass: Deflectors, p: Parameters, places: np.ndarray, weights: np.ndarray
    ) -> "SourceScale":
        """The scale that is 1 at `p`. Rays that land near the host count more."""
        scale = cls(mass, places, weights)
        squares = np.abs(scale._land(p, None)[0]) ** 2
        typical = np.exp(np.average(np.log(squares + 1e-6), weights=weights))
        scale = replace(scale, weights=weights / (squares + typical))
        return replace(scale, weights=scale.weights / scale.size(p) ** 2)

    def _land(self, p: Parameters, seeds: Derivatives | None) -> tuple[np.ndarray, Derivatives]:
        rays = self.mass.trace(p, self.places[None], seeds)
        offset = p.point(HOST_OFFSET) if has_offset(self.mass, p) else 0
        return rays.miss[0] - offset, rays.derivatives

    @lru_cache(maxsize=4)  # noqa: B019  Every grid of a band asks in turn.
    def size(self, p: Parameters) -> float:
        """The ratio itself."""
        free = np.exp(p[HOST_GRID][0]) if HOST_GRID in p.blocks else 1
        return float(free * (self.weights @ np.abs(self._land(p, None)[0]) ** 2) ** 0.5)

    def rates(self, p: Parameters) -> np.ndarray:
        """d ln(size) / d parameter, (parameters,)."""
        miss, derivatives = self._land(p, seeds={})
        if has_offset(self.mass, p):
            derivatives.update(enumerate((-1, -1j), p.rows[HOST_OFFSET].start))
        by_miss = self.weights * miss.conj() / (self.weights @ np.abs(miss) ** 2)
        rates = np.zeros(len(p.values))
        for row, derivative in derivatives.items():
            rates[row] = (by_miss * derivative).real.sum()
        if HOST_GRID in p.blocks:
            rates[p.rows[HOST_GRID]] = 1
        return rates


@dataclass(frozen=True, eq=False)
class SourceGrid:
    """A square lattice in the source plane, centred on the host."""

    spacing: float  # arcsec, where the scale is 1
    side: int
    scale: SourceScale
    angle: float = 0.0  # of its rows from the x axis, radians

    def step(self, p: Parameters) -> float:
        """The spacing in arcsec, grown with the source plane."""
        return self.spacing * self.scale.size(p)

    def locate(self, x: np.ndarray, y: np.ndarray, p: Parameters) -> tuple:
        """Columns and rows of points in the source plane, in arcsec from the host's centre."""
        cos, sin = self.rotation(p)
        middle = f4((self.side - 1) / 2)
        return x * cos + y * sin + middle, y * cos - x * sin + middle

    def per_arcsec(self, gradient: np.ndarray, p: Parameters) -> np.ndarray:
        """A gradient (2, n) along the columns and rows, as one along x and y."""
        cos, sin = self.rotation(p)
        by_column, by_row = gradient
        return np.array([by_column * cos - by_row * sin, by_column * sin + by_row * cos])

    def rotation(self, p: Parameters) -> np.ndarray:
        """The cosine and sine (2,) of its angle, over its step in arcsec."""
        return f4([np.cos(self.angle), np.sin(self.angle)]) / f4(self.step(p))


@dataclass(frozen=True, eq=False)
class HostPixels(LinearBlock):
    """Surface brightness (e-/s/arcsec^2) at some nodes of one grid, added to a Sersic source."""

    grid: SourceGrid
    used: np.ndarray  # (side, side) bool

    @property
    def source(self) -> str:
        """The name of its source."""
        return self.grid.scale.mass.target

    @property
    def family(self) -> Hashable:
        """One source's grids of one spacing share their regularisation."""
        return self.source, self.grid.spacing

    @property
    def _index(self) -> np.ndarray:
        """(side, side): the number of each node's term, or -1 where it is not used."""
        index = np.full(self.used.shape, -1)
        index[self.used] = np.arange(len(self.typical))
        return index

    def add_brightness(
        self, coefficients: np.ndarray, x: np.ndarray, y: np.ndarray, p: Parameters, out: np.ndarray
    ) -> None:
        """Add to `out` (1 or 3, n) the brightness at source-plane points, then its gradient."""
        table = np.zeros(self.used.shape, f4)
        table[self.used] = coefficients
        _interpolate(table, x, y, self.grid.rotation(p), out)

    def columns(self, imaging: ImageData, scene: Scene) -> np.ndarray:
        rays = scene.rays[self.source]
        n = len(self.typical)
        u, v = self.grid.locate(rays.source_x, rays.source_y, scene.parameters)
        out = np.empty((n, imaging.size**2), f4)
        for first in range(0, n, _CHUNK):
            layers = _layers(self._index - first, min(_CHUNK, n - first), u, v, rays, imaging.grid)
            if scene.transmission is not None:
                layers *= scene.transmission
            out[first : first + _CHUNK] = imaging.convolve(layers, scene.transfer)
        return out

    def probes(self) -> np.ndarray:
        """Signed sums (terms, m) of nodes that lie far apart, which hold each node once."""
        index, signs = self._pattern
        return (index[self.used, None] == np.arange(index.max() + 1)) * signs[self.used, None]

    @property
    def _pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """Each node's probe, or -1 where it is not used, and its sign; each (side, side)."""
        classes, signs = probing_pattern(len(self.used), _PROBE_PERIOD)
        index = np.full(self.used.shape, -1)
        index[self.used] = np.unique(classes[self.used], return_inverse=True)[1]
        return index, signs

    def ray_jacobian(self, imaging: ImageData, scene: Scene, images: np.ndarray) -> tuple:
        """How the sum of `images` (m, pixels) times the images of the `probes` depends on the rays.

        Returns its derivatives (2, rays) with where each ray lands, per arcsec; its
        `ImageData.cross_spectrum`, which gives its dependence on the PSF; and the layer of its
        derivatives with the optical depth of the dust, or 0 if there is none.
        """
        transmission = 1 if scene.transmission is None else scene.transmission
        rays = scene.rays[self.source]
        layers = imaging.correlate(images, scene.transfer)
        layers *= transmission
        u, v = self.grid.locate(rays.source_x, rays.source_y, scene.parameters)
        jacobian, light = _ray_jacobian(self._pattern, layers, u, v, rays, imaging.grid)
        spectrum = imaging.cross_spectrum(light * transmission, images)
        by_depth = 0 if scene.transmission is None else -np.einsum("mij,mij->ij", light, layers)
        return self.grid.per_arcsec(jacobian, scene.parameters), spectrum, by_depth
