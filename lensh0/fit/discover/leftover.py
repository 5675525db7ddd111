"""What a band's flexible model leaves unexplained, and how well any further light would explain it.

The model is linearised about a fit. All its linear terms and nonlinear parameters are marginalised,
so light that the host's pixels, the PSF's corrections or another mass could make counts for nothing.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lensh0.fit.solve.linear import Equations, LinearTerms, inverse
from lensh0.model.band import Band, Rendering
from lensh0.model.lens import Lens


@dataclass(frozen=True, eq=False)
class Leftover:
    """Of band `i`, whose `rendering` has its Jacobian and whose `terms` gave the `equations`."""

    equations: Equations
    i: int
    rendering: Rendering
    terms: LinearTerms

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
        """The covariance (n, n) of the nonlinear parameters, and their step (n,) to the best fit."""
        hessian, gradient = self.equations.constrained()
        covariance = inverse(hessian)[0]
        return covariance, covariance @ gradient

    def measure(self, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The precision (m, m) of the amounts of further `images` (m, pixels), and their pull (m,).

        The best amounts solve precision @ amounts = pull, and lower chi-square by amounts @ pull.
        """
        r, own, (covariance, step) = self.rendering, self.equations.bands[self.i], self._solved
        weight = self.band.variance**-0.5
        images = images * weight
        reduced = self.terms.half_solve(self.terms.prior_std[:, None] * self.terms.project(images))
        others = np.vstack([r.jacobian, self.band.imaging.data - r.total]) * weight
        cross = images @ others.T - reduced.T @ own.reduced
        through = cross[:, :-1] @ covariance[np.ix_(own.rows, own.rows)] @ cross[:, :-1].T
        precision = images @ images.T - reduced.T @ reduced - through
        return precision, cross[:, -1] - cross[:, :-1] @ step[own.rows]

    def amounts(self, images: np.ndarray, std: float = 3.0) -> tuple[np.ndarray, np.ndarray]:
        """The amounts (m,) of further `images` and their uncertainties, under priors of 0 ± std."""
        precision, pull = self.measure(images)
        covariance = np.linalg.inv(precision + np.eye(len(pull)) / std**2)
        return covariance @ pull, np.sqrt(np.abs(np.diag(covariance)))
