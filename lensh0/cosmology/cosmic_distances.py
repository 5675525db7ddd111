"""Distances to many lenses in many cosmologies, with curvature and dark energy of constant w."""

import numpy as np
from numpy.polynomial import chebyshev

from helpers.lensing.distances import C

_ORDER = 20  # of the polynomial, which gives distances to a millionth


class Geometry:
    """The redshifts (n,) of some lenses and of their sources.

    The integrand of the comoving distance is interpolated by a polynomial in ln(1 + z), so all the
    integrals are one product of matrices.
    """

    def __init__(self, z_lens: np.ndarray, z_source: np.ndarray) -> None:
        ends = np.log1p([z_lens, z_source])
        nodes = chebyshev.chebpts1(_ORDER)
        half = ends.max() / 2
        integrals = chebyshev.chebint(chebyshev.chebfit(nodes, np.eye(_ORDER), _ORDER - 1), lbnd=-1)
        self._weights = half * chebyshev.chebval(ends / half - 1, integrals).swapaxes(0, 1)
        self._a = np.exp(-half * (nodes + 1))  # the scale factor at the nodes

    def distances(
        self, omega_m: np.ndarray, w: np.ndarray, omega_k: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """H0 D_dt (km/s) and D_s / D_ds, each (m, n), for m cosmologies. NaN if there is none."""
        matter, w, curvature = (np.atleast_1d(values)[:, None] for values in (omega_m, w, omega_k))
        with np.errstate(invalid="ignore", divide="ignore"):
            dark = (1 - matter - curvature) * self._a ** (-1 - 3 * w)
            lens, source = (matter / self._a + curvature + dark) ** -0.5 @ self._weights
            radial = np.array([lens, source, source - lens])
            root = np.abs(curvature) ** 0.5
            if root.any():
                bent = np.where(curvature > 0, np.sinh(root * radial), np.sin(root * radial)) / root
                radial = np.where(root > 0, bent, radial)
            lens, source, between = np.where(radial > 0, radial, np.nan)
        return C * lens * source / between, source / between

    def flat_distances(self, omega_m: float) -> tuple[np.ndarray, np.ndarray]:
        """The same two, each (n,), in one flat universe with a cosmological constant."""
        unit, ratio = self.distances(np.array(omega_m), np.array(-1.0), np.array(0.0))
        return unit[0], ratio[0]
