"""Corrections to the PSF, as linear blocks.

`PsfModes` and `PsfPixels` change the PSF of all the light. `QuasarPixels` holds what extended
light averages away: structure finer than a pixel, the speckles and spikes of the wings, and
the differences that drizzling leaves between one quasar and the next.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import sparse

from helpers.compilation import f4
from lensh0.model.image_data import ImageData
from lensh0.model.linear_blocks import LinearBlock, Scene, quadratic_spline


@dataclass(frozen=True, eq=False)
class PsfModes(LinearBlock):
    """A few broad changes of the PSF. With `galaxies_only` the point sources do not see them."""

    transfers: torch.Tensor  # (n, size, size // 2 + 1)
    galaxies_only: bool = False

    def change(self, coefficients: np.ndarray) -> torch.Tensor:
        """Of the PSF's transfer function."""
        weights = torch.from_numpy(coefficients.astype(f4))
        return torch.view_as_complex(
            torch.tensordot(weights, torch.view_as_real(self.transfers), 1)
        )

    def columns(self, imaging: ImageData, scene: Scene) -> np.ndarray:
        light = scene.galaxies if self.galaxies_only else scene.galaxies + scene.points
        return imaging.pixels(self.transfers * light)


@dataclass(frozen=True, eq=False)
class PsfPixels(LinearBlock):
    """Copies of one bump, at whole-pixel `offsets` (n, 2) in x and y from the PSF's centre.

    Each takes its flux from the whole PSF, whose sum would otherwise trade with every flux.
    """

    bump: torch.Tensor  # its transfer function
    whole: torch.Tensor  # that of the PSF to start from
    offsets: np.ndarray

    @cached_property
    def _phases(self) -> tuple[torch.Tensor, torch.Tensor]:
        """The Fourier factors that shift each bump along y (size, n) and along x (n, ...)."""
        size = len(self.bump)
        along_x = np.exp(-2j * np.pi * self.offsets[:, :1] * np.fft.rfftfreq(size))
        along_y = np.exp(-2j * np.pi * self.offsets[:, 1] * np.fft.fftfreq(size)[:, None])
        return torch.from_numpy(along_y.astype("c8")), torch.from_numpy(along_x.astype("c8"))

    def change(self, coefficients: np.ndarray) -> torch.Tensor:
        """Of the PSF's transfer function."""
        along_y, along_x = self._phases
        shifts = (along_y * torch.from_numpy(coefficients.astype(f4))) @ along_x
        return shifts * self.bump - float(coefficients.sum()) * self.whole

    def columns(self, imaging: ImageData, scene: Scene) -> np.ndarray:
        light = scene.galaxies + scene.points
        through_bump = torch.fft.irfft2(light * self.bump, (len(self.bump), len(self.bump)))
        through_whole = imaging.pixels((light * self.whole)[None])
        reach = int(np.abs(self.offsets).max())
        wrapped = np.pad(through_bump.numpy(), reach, mode="wrap")
        n = imaging.size
        shifted = [wrapped[y : y + n, x : x + n].ravel() for x, y in reach - self.offsets]
        return np.array(shifted) - through_whole


@dataclass(frozen=True, eq=False)
class QuasarPixels(LinearBlock):
    """A share of a quasar's flux at each used node of a grid that is centred on the quasar."""

    used: np.ndarray  # (m, m) bool, with m odd
    spacing: float  # pixels
    fluxes: dict[int, float]  # of the quasars that it applies to, when it was made
    mixing: np.ndarray | None = None  # (n, n): from the coefficients to the nodes' values

    def _weights(self, imaging: ImageData, centre: float) -> np.ndarray:
        """(image's side, m): of the nodes at each pixel, along one axis."""
        nodes = np.arange(len(self.used)) - len(self.used) // 2
        offsets = (imaging.axis[:, None] - centre) / (self.spacing * imaging.scale)
        return quadratic_spline(offsets - nodes)

    def table(self, coefficients: np.ndarray) -> np.ndarray:
        """The values (m, m) of the nodes."""
        table = np.zeros(self.used.shape)
        table[self.used] = coefficients if self.mixing is None else coefficients @ self.mixing
        return table

    def image(self, imaging: ImageData, table: np.ndarray, x: float, y: float) -> np.ndarray:
        """(pixels,) of a `table`, for a quasar of unit flux at (x, y) in arcsec."""
        return (self._weights(imaging, y) @ table @ self._weights(imaging, x).T).ravel()

    def columns(self, imaging: ImageData, scene: Scene) -> sparse.csr_array:
        total = None
        for k, flux in self.fluxes.items():
            x, y = scene.quasars[k, :2]
            along_y, along_x = (sparse.csr_array(self._weights(imaging, c).T) for c in (y, x))
            rows = flux * sparse.kron(along_y, along_x, "csr")[np.flatnonzero(self.used)]
            total = rows if total is None else total + rows
        return total if self.mixing is None else sparse.csr_array(self.mixing) @ total
