"""What a band's flexible model leaves unexplained, and how well any further light would explain it.

The model is linearised about a fit. All its linear terms and nonlinear parameters are marginalised,
so light that the host's pixels, a changed PSF or another mass could make counts for nothing.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lensh0.fit.solve.normal_equations import Equations, LinearTerms, inverse
from lensh0.model.band import Band, Rendering
from lensh0.model.lens import Lens


class _Projection(NamedTuple):
    """m further images, and how they relate to the model's."""

    images: np.ndarray  # (m, pixels), whitened
    reduced: np.ndarray  # (terms, m), as in BandEquations
    cross: np.ndarray  # (m, the band's parameters), with the linear terms marginalised
    pull: np.ndarray  # (m,) their products with the residuals of the best linear model


@dataclass(frozen=True, eq=False)
class Leftover:
    """Of band `i`, whose `rendering` has its Jacobian and whose `terms` gave the `equations`."""

    equations: Equations
    i: int
    rendering: Rendering
    terms: LinearTerms
    further: tuple[_Projection, np.ndarray] | None = None  # trial terms, and their covariance

    @property
    def lens(self) -> Lens:
        """With its linear terms."""
        return self.equations.lens

    @property
    def band(self) -> Band:
        """Band i."""
        return self.lens.bands[self.i]

    @cached_property
    def _solved(self) -> tuple[np.ndarray, np.ndarray]:
        """The covariance (n, n) of the nonlinear parameters, and their step (n,) to the best."""
        hessian, gradient = self.equations.constrained()
        covariance = inverse(hessian)[0]
        return covariance, covariance @ gradient

    def estimate(self, row: int) -> tuple[float, float]:
        """The best value of one nonlinear parameter, and its uncertainty."""
        covariance, step = self._solved
        return float(self.lens.parameters.values[row] + step[row]), covariance[row, row] ** 0.5

    def _projected(self, images: np.ndarray) -> _Projection:
        r, own, step = self.rendering, self.equations.bands[self.i], self._solved[1]
        weight = self.band.variance**-0.5
        images = images * weight
        reduced = self.terms.half_solve(self.terms.prior_std[:, None] * self.terms.project(images))
        others = np.vstack([r.jacobian, self.band.imaging.data - r.total]) * weight
        cross = images @ others.T - reduced.T @ own.reduced
        pull = cross[:, -1] - cross[:, :-1] @ step[own.rows]
        return _Projection(images, reduced, cross[:, :-1], pull)

    def _product(self, a: _Projection, b: _Projection) -> np.ndarray:
        """Of two sets of images (m, n), without what the model could make of them."""
        rows = self.equations.bands[self.i].rows
        through = a.cross @ self._solved[0][np.ix_(rows, rows)] @ b.cross.T
        return a.images @ b.images.T - a.reduced.T @ b.reduced - through

    def measure(self, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The precision (m, m) of the amounts of further `images` (m, pixels), and their pull (m,).

        The best amounts solve precision @ amounts = pull, and lower chi-square by amounts @ pull.
        """
        own = self._projected(images)
        precision, pull = self._product(own, own), own.pull
        if self.further:
            other, covariance = self.further
            cross = self._product(own, other)
            gain = cross @ covariance
            precision, pull = precision - gain @ cross.T, pull - gain @ other.pull
        return precision, pull

    def with_terms(self, images: np.ndarray, covariance: np.ndarray) -> "Leftover":
        """With further linear terms: their `images` (m, pixels) and posterior `covariance`."""
        return replace(self, further=(self._projected(images), covariance))

    def amounts(self, images: np.ndarray, std: float = 3.0) -> tuple[np.ndarray, np.ndarray]:
        """The amounts (m,) of further `images` and their uncertainties, under priors of 0 ± std."""
        precision, pull = self.measure(images)
        covariance = np.linalg.inv(precision + np.eye(len(pull)) / std**2)
        return covariance @ pull, np.sqrt(np.abs(np.diag(covariance)))
