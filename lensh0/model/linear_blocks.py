"""Linear blocks: many terms whose coefficients have a normal prior about zero."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from helpers.simulation.quadrature import Samples
from lensh0.model.parameters import Parameters


def probing_pattern(side: int, period: int) -> tuple[np.ndarray, np.ndarray]:
    """Classes and signs (side, side) of a square's cells, for probing a matrix's diagonal.

    Cells of one class lie `period` apart, so the large elements beside the diagonal drop out, and
    the signs cancel most of the rest (Tang & Saad 2012). The signs depend on the distance from the
    centre alone, so a turned or mirrored image is probed in the same way.
    """
    y, x = np.indices((side, side))
    squares = ((2 * x - side + 1) ** 2 + (2 * y - side + 1) ** 2).astype(float)
    signs = np.where(np.sin(squares**1.5) > 0, 1, -1)
    return y % period * period + x % period, signs.astype(np.float32)


def quadratic_spline(t: np.ndarray) -> np.ndarray:
    """The quadratic B-spline, at distances `t` from its node in units of the spacing."""
    t = np.abs(t)
    return np.where(t < 0.5, 0.75 - t**2, 0.5 * np.maximum(1.5 - t, 0) ** 2)


class Scene(NamedTuple):
    """What a band's last rendering leaves for the columns of its linear blocks."""

    rays: Mapping[str, Samples]  # by source, with source positions measured from its centre
    galaxies: torch.Tensor  # spectrum of the extended light, before the PSF
    points: torch.Tensor  # the same of the quasars and stars
    transfer: torch.Tensor  # of the PSF that the extended light sees
    quasars: np.ndarray  # (k, 3): x, y and flux
    parameters: Parameters
    layers: tuple[np.ndarray, np.ndarray]  # of the lensed and the unlensed light, before the PSF
    transmission: np.ndarray | None  # the layer of the share of the light that passes any dust


@dataclass(frozen=True, eq=False)
class LinearBlock:
    """A basis of n terms. The evidence chooses the factor by which each prior is `typical`.

    Terms with `places` (n, 2) share their factor with those within about one unit of them.
    Without places the whole block has one factor.
    """

    name: str
    typical: np.ndarray  # (n,) a coefficient that changes the brightness there by its own size
    places: np.ndarray | None

    def columns(self, imaging: Any, scene: Scene) -> Any:
        """The image of each term, (n, pixels), as an array or a sparse matrix."""
        raise NotImplementedError

    @property
    def family(self) -> Hashable:
        """Blocks of one family, which follow one another, are regularised as if they were one."""
        return self


@dataclass(frozen=True, eq=False)
class Layers(LinearBlock):
    """Fixed patterns of unlensed light."""

    layers: np.ndarray  # (n, side, side)

    def columns(self, imaging: Any, scene: Scene) -> np.ndarray:
        return imaging.convolve(self.layers, scene.transfer)
