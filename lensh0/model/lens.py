"""A whole lens: its parameters, its mass, its bands, and the constraints between mass and light."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from helpers.distribution import Distribution
from lensh0.model.band import Band, Rendering
from lensh0.model.deflectors import CENTRE, Deflectors, newton_step
from lensh0.model.parameters import Parameters

EXACT = 2e-5  # arcsec: far below any measurement's error


class GaussianConstraints(NamedTuple):
    """m offsets in arcsec that should be near zero."""

    offsets: np.ndarray  # (m,)
    tolerances: np.ndarray  # (m,) their standard deviations
    jacobian: np.ndarray  # (m, parameters)


@dataclass(frozen=True, eq=False)
class Lens:
    """A model of one lens. Changing it gives a copy."""

    parameters: Parameters
    mass: Deflectors
    bands: tuple[Band, ...]
    astrometry: float = EXACT  # arcsec rms between the quasars and the mass model's images
    misalignment: float = EXACT  # arcsec rms between the centres of the lens's mass and light
    # (parameters,) of the host's pixels' log determinant, which the optimiser takes to be linear
    log_det_gradient: np.ndarray | None = None
    # The user's priors by deflector and key, of which `parameters` holds normal approximations.
    priors: Mapping[str, Mapping[str, Distribution]] = field(default_factory=dict)
    # The tolerances that the evidence may loosen, with their least values in arcsec.
    least_tolerances: Mapping[str, float] = field(default_factory=dict)

    def replace(self, **changes: Any) -> "Lens":
        """With some fields changed."""
        return replace(self, **changes)

    def with_band(self, i: int, **changes: Any) -> "Lens":
        """With some fields of one band changed."""
        bands = (*self.bands[:i], replace(self.bands[i], **changes), *self.bands[i + 1 :])
        return replace(self, bands=bands)

    def render(self, jacobian: bool = False) -> list[Rendering]:
        """The model image of every band, with its Jacobian if that is asked for."""
        return [band.render(self.parameters, self.mass, jacobian) for band in self.bands]

    def quasars(self, i: int = 0) -> np.ndarray:
        """Their fitted positions x + iy (k,) in band i, in arcsec."""
        return np.array([self.parameters.point(block) for block in self.bands[i].quasars])

    def image_offsets(self, i: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """From band i's quasars to the model's images (2k,), and derivatives (2k, parameters)."""
        p, band = self.parameters, self.bands[i]
        places, seeds = band.to_lens_frame(p, self.quasars(i)[None])
        rays, k = self.mass.near_images(p, places), len(band.quasars)
        moves = np.zeros((len(p.values), k), complex)
        for row, move in rays.derivatives.items():
            if row >= 0:
                moves[row] = move
        moves = newton_step(moves, rays.derivatives)
        for row, seed in seeds.items():
            moves[row] = -seed
        origin, *axes = band.to_lens_frame(p, np.array([0, 1, 1j]))[0]
        for j, block in enumerate(band.quasars):
            moves[p.rows[block].start + np.arange(2), j] = origin - np.array(axes)
        offsets = newton_step(rays.miss, rays.derivatives)[0]
        return np.r_[offsets.real, offsets.imag], np.r_[moves.real.T, moves.imag.T]

    def constraints(self) -> GaussianConstraints:
        """The lens equation at the quasars of every band, then the alignment of mass and light."""
        p, light = self.parameters, self.bands[0].galaxies[0].centre
        offsets, rows = zip(*map(self.image_offsets, range(len(self.bands))), strict=True)
        centres = np.zeros((2, len(p.values)))
        centres[:, p.rows[CENTRE]], centres[:, p.rows[light]] = np.eye(2), -np.eye(2)
        joined = np.concatenate([*offsets, centres @ p.values])
        return GaussianConstraints(joined, self.tolerances(), np.concatenate([*rows, centres]))

    def tolerances(self) -> np.ndarray:
        """Those of `constraints`, in arcsec.

        What displaces an image does so in every band, and must not average away.
        """
        n = len(self.bands)
        astrometry = np.full(2 * n * len(self.bands[0].quasars), self.astrometry * n**0.5)
        return np.r_[astrometry, self.misalignment, self.misalignment]
