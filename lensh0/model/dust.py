"""Dust in the lens galaxy: a map of the light that it absorbs, in quadratic B-splines on the sky.

Where the optical depth is tau, the dust has absorbed exp(tau) - 1 times the lensed light that is
seen. That light is known from the image, so it is held fixed, and the map's nodes are linear terms.
If the map multiplied the model's light instead, the fit would hide the quasars' residuals in a
bright host behind patchy dust. The quasars' fluxes are free, so the dust need not dim them.

Dust that covers the whole ring evenly cannot be told from a fainter host. So every term has its
mean over the ring taken off. Else the fixed light could stand in for the host, whatever the mass.
That light holds the host's fitted pixels, and so draws each term towards negative dust in
proportion to their leverage. The mean is weighted by the leverage, which cancels this bias.
"""

from dataclasses import dataclass

import numpy as np

from helpers.compilation import f4
from lensh0.model.image_data import ImageData
from lensh0.model.linear import LinearBlock, Scene, quadratic_spline

BEHIND = 0.5  # the share of the lens galaxy's own light that lies behind its dust
_CHUNK = 128  # nodes whose layers are held at a time


@dataclass(frozen=True, eq=False)
class DustMap(LinearBlock):
    """The absorbed light over the seen light, at some nodes of a square grid along a band's axes.

    With `patterns` (terms, nodes) each term is the factor on one fixed map. Those describe a lane,
    or the map that another band has measured.
    """

    x: float  # of the grid's centre in the band's frame, arcsec
    y: float
    spacing: float  # arcsec
    used: np.ndarray  # (side, side) bool
    light: np.ndarray  # the layer of the light that is seen through the dust
    ring: np.ndarray  # the leverage of the sources' pixels on a layer, scaled to a sum of 1
    patterns: np.ndarray | None = None

    def splines(self, axis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weights (n, side) of the grid's columns at x = `axis` (n,), and of its rows at y."""
        nodes = np.arange(len(self.used)) - (len(self.used) - 1) / 2
        along_x, along_y = (
            quadratic_spline((axis[:, None] - centre) / self.spacing - nodes).astype(f4)
            for centre in (self.x, self.y)
        )
        return along_x, along_y

    def _tables(self, coefficients: np.ndarray) -> np.ndarray:
        """The nodes' values (m, side, side) for coefficients (m, terms)."""
        tables = np.zeros((len(coefficients), *self.used.shape), f4)
        tables[:, self.used] = (
            coefficients if self.patterns is None else coefficients @ self.patterns
        )
        return tables

    def values(self, coefficients: np.ndarray, imaging: ImageData) -> np.ndarray:
        """The maps (m, side, side) on a layer's pixels, for coefficients (m, terms)."""
        along_x, along_y = self.splines(imaging.layer_axis)
        maps = along_y @ self._tables(coefficients) @ along_x.T
        return maps - np.tensordot(maps, self.ring)[:, None, None]

    def absorbed(self, coefficients: np.ndarray, imaging: ImageData) -> np.ndarray:
        """The layer of the absorbed light."""
        return self.values(coefficients[None], imaging)[0] * self.light

    def columns(self, imaging: ImageData, scene: Scene) -> np.ndarray:
        n = len(self.typical)
        out = np.empty((n, imaging.size**2), f4)
        for first in range(0, n, _CHUNK):
            layers = self.values(np.eye(min(_CHUNK, n - first), n, first), imaging) * self.light
            out[first : first + _CHUNK] = -imaging.convolve(layers, scene.transfer)
        return out
