"""A whole lens: its parameters, its mass, its bands, and the constraints between mass and light."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from helpers.distribution import Distribution
from lensh0.model.band import Band, Rendering
from lensh0.model.deflectors import ALONG_X, ALONG_Y, CENTRE, Deflectors, newton_step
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
    # (parameters,) of the host's pixels' log determinant, which the optimiser takes to be linear.
    # It is dropped when the lens gets other parameters, mass parts or linear terms.
    log_det_gradient: np.ndarray | None = None
    # The user's priors by deflector and key, of which `parameters` holds normal approximations.
    priors: Mapping[str, Mapping[str, Distribution]] = field(default_factory=dict)
    # The tolerances that the evidence may loosen, with their least values in arcsec.
    least_tolerances: Mapping[str, float] = field(default_factory=dict)

    def replace(self, **changes: Any) -> "Lens":
        """With some fields changed."""
        same_mass = changes.get("mass", self.mass) is self.mass
        same_rows = changes.get("parameters", self.parameters).has_same_rows(self.parameters)
        blocks = [band.blocks for band in changes.get("bands", self.bands)]
        same_terms = blocks == [band.blocks for band in self.bands]
        if not (same_mass and same_rows and same_terms):
            changes.setdefault("log_det_gradient", None)
        return replace(self, **changes)

    def with_band(self, i: int, **changes: Any) -> "Lens":
        """With some fields of one band changed."""
        bands = (*self.bands[:i], replace(self.bands[i], **changes), *self.bands[i + 1 :])
        return self.replace(bands=bands)

    @property
    def has_linear_terms(self) -> bool:
        """Whether the host has pixels and the PSF corrections. A lens without them is rigid."""
        return bool(self.bands[0].blocks)

    def mass_rows(self) -> np.ndarray:
        """The rows (m,) of the parameters of the mass and of the source's position."""
        return self.mass.rows(self.parameters)

    def render(self, jacobian: bool = False) -> list[Rendering]:
        """The model image of every band, with its Jacobian if that is asked for."""
        return [band.render(self.parameters, self.mass, jacobian) for band in self.bands]

    def quasars(self, i: int = 0) -> np.ndarray:
        """Their fitted positions x + iy (k,) in band i, in arcsec."""
        return np.array([self.parameters.point(block) for block in self.bands[i].quasars])

    def image_offsets(self, i: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """From band i's quasars to the model's images (2k,), and derivatives (2k, parameters)."""
        p, band = self.parameters, self.bands[i]
        places, by_frame = band.to_lens_frame(p, self.quasars(i)[None])
        rays = self.mass.near_images(p, places)
        offsets = newton_step(rays.miss, rays.derivatives)[0]
        by_mass = np.zeros((len(p.values), len(band.quasars)), complex)
        for row, derivative in rays.derivatives.items():
            if row not in (ALONG_X, ALONG_Y):
                by_mass[row] = derivative
        jacobian = newton_step(by_mass, rays.derivatives)
        for row, derivative in by_frame.items():
            jacobian[row] = -derivative
        origin, *axes = band.to_lens_frame(p, np.array([0, 1, 1j]))[0]
        for j, block in enumerate(band.quasars):
            x_and_y = p.rows[block].start + np.arange(2)
            jacobian[x_and_y, j] = origin - np.array(axes)
        return np.r_[offsets.real, offsets.imag], np.r_[jacobian.real.T, jacobian.imag.T]

    def constraints(self) -> GaussianConstraints:
        """The lens equation at the quasars of every band, then the alignment of mass and light."""
        p = self.parameters
        offsets, jacobians = zip(*map(self.image_offsets, range(len(self.bands))), strict=True)
        mass_less_light = np.zeros((2, len(p.values)))
        mass_less_light[:, p.rows[CENTRE]] = np.eye(2)
        mass_less_light[:, p.rows[self.bands[0].galaxies[0].centre]] = -np.eye(2)
        return GaussianConstraints(
            offsets=np.concatenate([*offsets, mass_less_light @ p.values]),
            tolerances=self.tolerances(),
            jacobian=np.concatenate([*jacobians, mass_less_light]),
        )

    def tolerances(self) -> np.ndarray:
        """Those of `constraints`, in arcsec.

        What displaces an image does so in every band, and must not average away.
        """
        n = len(self.bands)
        astrometry = np.full(2 * n * len(self.bands[0].quasars), self.astrometry * n**0.5)
        return np.r_[astrometry, self.misalignment, self.misalignment]
