"""Dust in the lens galaxy: a map of optical depth, in quadratic B-splines on the sky.

It dims the lensed galaxies by exp(-depth), and as much of the foreground light as lies behind it.
The quasars' fluxes are free, so it need not dim them. To first order a change of the depth changes
the image in proportion, so the map's nodes are linear terms like the host's.
"""

from dataclasses import dataclass

import numpy as np

from helpers.compilation import f4
from lensh0.model.image_data import ImageData
from lensh0.model.linear import LinearBlock, Scene, quadratic_spline

DUST = "dust"  # the block of `behind`, the share of the foreground light that the dust dims
_CHUNK = 128  # nodes whose layers are held at a time


@dataclass(frozen=True, eq=False)
class DustMap(LinearBlock):
    """The optical depth at some nodes of a square grid along a band's axes.

    With a `pattern` (nodes,) the block has one term, the factor on that fixed map. That is how a
    band shares the map of another.
    """

    x: float  # of the grid's centre in the band's frame, arcsec
    y: float
    spacing: float  # arcsec
    used: np.ndarray  # (side, side) bool
    pattern: np.ndarray | None = None

    def splines(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weights (n, side) of the grid's columns at `x` (n,), and of its rows at `y`."""
        nodes = np.arange(len(self.used)) - (len(self.used) - 1) / 2
        along_x, along_y = (
            quadratic_spline(offsets[:, None] / self.spacing - nodes).astype(f4)
            for offsets in (x - self.x, y - self.y)
        )
        return along_x, along_y

    def table(self, coefficients: np.ndarray) -> np.ndarray:
        """The values (side, side) of the nodes."""
        table = np.zeros(self.used.shape, f4)
        table[self.used] = coefficients if self.pattern is None else coefficients * self.pattern
        return table

    def depth(self, coefficients: np.ndarray, axis: np.ndarray) -> np.ndarray:
        """The optical depth (n, n) on a square whose x and y are both `axis` (n,), in arcsec."""
        along_x, along_y = self.splines(axis, axis)
        return along_y @ self.table(coefficients) @ along_x.T

    def columns(self, imaging: ImageData, scene: Scene) -> np.ndarray:
        axis, light = imaging.layer_axis, -scene.dimmed
        if self.pattern is not None:
            return imaging.convolve(self.depth(np.ones(1), axis)[None] * light, scene.transfer)
        (along_x, along_y), (rows, columns) = self.splines(axis, axis), np.nonzero(self.used)
        out = np.empty((len(rows), imaging.size**2), f4)
        for first in range(0, len(rows), _CHUNK):
            part = slice(first, first + _CHUNK)
            layers = along_y.T[rows[part], :, None] * along_x.T[columns[part], None] * light
            out[part] = imaging.convolve(layers, scene.transfer)
        return out
