"""The normal equations of a lens, with every band's linear terms marginalised.

With whitened images J of the linear terms and prior standard deviations w, their posterior
precision is K = 1 + w J J^T w, in units of w. Eliminating them leaves a small system in the
nonlinear parameters (Golub & Pereyra 1973). J is costly, and is kept over a few steps.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from helpers.compilation import compiled
from lensh0.model.band import Band, Rendering
from lensh0.model.lens import GaussianConstraints, Lens

# The sum of (w J)^2 over the pixels whose products are taken in single precision. Their rounding
# then changes K by far less than its least eigenvalue, which is 1.
_FAINT = 1e5


def _batches(n: int, size: int) -> list[slice]:
    """Slices that cover n items, so that no large array need be copied whole."""
    return [slice(first, min(first + size, n)) for first in range(0, n, size)]


def _bright_pixels(dense: np.ndarray, prior_std: np.ndarray) -> np.ndarray:
    """The pixels (k,) at which the terms' images (terms, pixels) need double precision."""
    variances = (prior_std**2).astype(np.float32)
    squares = np.zeros(dense.shape[1])
    for part in _batches(len(dense), 8):
        squares += variances[part] @ dense[part] ** 2
    order = np.argsort(squares)
    return np.sort(order[np.cumsum(squares[order]) > _FAINT])


def inverse(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse and log determinant of a positive definite matrix, however it is scaled."""
    scale = np.diag(matrix) ** -0.5
    unit = matrix * scale * scale[:, None] + 1e-14 * np.eye(len(matrix))
    factor = linalg.cholesky(unit, lower=True)
    lower = linalg.lapack.dpotri(factor, lower=True)[0]
    full = (lower + np.tril(lower, -1).T) * scale * scale[:, None]
    return full, 2 * float(np.log(np.diag(factor) / scale).sum())


@compiled
def _upper_triangle(gram: np.ndarray, prior_std: np.ndarray, out: np.ndarray) -> None:
    """Write the upper triangle of K into `out`."""
    for i in range(len(gram)):
        source, std, target = gram[i, i:], prior_std[i:], out[i, i:]
        for j in range(len(source)):
            target[j] = source[j] * std[j] * prior_std[i]
        target[0] += 1


def whitened_factor(gram: np.ndarray, prior_std: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor of K."""
    matrix = np.zeros(gram.shape)
    _upper_triangle(gram, prior_std, matrix)
    if not len(gram):
        return matrix
    factor, failed = linalg.lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the linear terms' precision is not positive definite")
    return factor


def _whitened_columns(band: Band, rendering: Rendering) -> tuple[np.ndarray, sparse.csr_array]:
    """The dense rows of J, in single precision, and its sparse rows; each (terms, pixels)."""
    weight = band.variance**-0.5
    dense = np.empty((len(band.prior_std), len(weight)), np.float32)
    n_dense = 0
    thin = [sparse.csr_array((0, len(weight)))]
    for block, rows in band.terms():
        columns = block.columns(band.imaging, rendering.scene)
        if sparse.issparse(columns):
            thin.append(columns @ sparse.diags_array(weight))
        else:
            np.multiply(columns, weight, out=dense[rows])
            n_dense = rows.stop
    return dense[:n_dense], sparse.vstack(thin, "csr")


@dataclass(frozen=True, eq=False)
class LinearTerms:
    """One band's J, of which the dense rows come first, with J J^T and w."""

    dense: np.ndarray  # in single precision
    bright: np.ndarray  # (k,) the pixels whose sums need double precision
    exact: np.ndarray  # their columns of `dense`
    thin: Any  # the sparse rows
    gram: np.ndarray
    prior_std: np.ndarray

    @classmethod
    def of(cls, band: Band, rendering: Rendering) -> "LinearTerms":
        """At a rendering of the band, weighted by its variance."""
        dense, thin = _whitened_columns(band, rendering)
        n = len(dense)
        gram = np.zeros((len(band.prior_std), len(band.prior_std)))
        gram[n:, n:] = (thin @ thin.T).toarray()
        bright = _bright_pixels(dense, band.prior_std[:n])
        exact = dense.take(bright, axis=1)
        dense[:, bright] = 0  # for the product of the faint pixels, which saves a copy
        gram[:n, :n] = dense @ dense.T
        dense[:, bright] = exact
        for part in _batches(len(bright), 4096):
            columns = exact[:, part].astype(float)
            gram[:n, :n] += columns @ columns.T
        for part in _batches(n, 64):
            gram[n:, part] = thin @ dense[part].T.astype(float)
        gram[:n, n:] = gram[n:, :n].T
        return cls(dense, bright, exact, thin, gram, band.prior_std)

    @cached_property
    def factor(self) -> np.ndarray:
        """The lower Cholesky factor of K."""
        return whitened_factor(self.gram, self.prior_std)

    @property
    def log_determinant(self) -> float:
        """Of K. Minus half of it is the Occam factor's logarithm."""
        return 2 * float(np.log(np.diag(self.factor)).sum())

    def variances(self) -> np.ndarray:
        """The diagonal (terms,) of K's inverse: each posterior variance over the prior's.

        The factor is far better conditioned than K, so single precision is enough to invert it.
        """
        root = linalg.lapack.strtri(self.factor.astype(np.float32), lower=True, overwrite_c=True)[0]
        return np.einsum("ij,ij->j", root, root).astype(float)

    def with_prior(self, prior_std: np.ndarray) -> "LinearTerms":
        """Under another prior."""
        return replace(self, prior_std=prior_std)

    def project(self, images: np.ndarray) -> np.ndarray:
        """J times whitened images (m, pixels), as (terms, m)."""
        faint = images.astype(np.float32)
        faint[:, self.bright] = 0
        dense = (faint @ self.dense.T).T.astype(float)
        for part in _batches(len(self.bright), 256):
            dense += self.exact[:, part].astype(float) @ images[:, self.bright[part]].T
        return np.concatenate([dense, self.thin @ images.T])

    def project_roughly(self, images: np.ndarray) -> np.ndarray:
        """`project` in single precision, which is enough where no large terms cancel."""
        return np.concatenate([self.dense @ images.astype(np.float32).T, self.thin @ images.T])

    def images(self, coefficients: np.ndarray) -> np.ndarray:
        """The whitened images (m, pixels) of coefficients (terms, m), in single precision."""
        single = coefficients.astype(np.float32)
        n = len(self.dense)
        return single[:n].T @ self.dense + (self.thin.T @ single[n:]).T.astype(np.float32)

    def covariance_times(self, right: np.ndarray) -> np.ndarray:
        """The terms' posterior covariance times a matrix (terms, m)."""
        std = self.prior_std[:, None]
        return std * self._solve(std * right)

    def half_solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Divide by the Cholesky factor, or by its transpose."""
        if not len(right):
            return right
        options = {"trans": int(transposed), "lower": True, "check_finite": False}
        return linalg.solve_triangular(self.factor, right, **options)

    def _solve(self, right: np.ndarray) -> np.ndarray:
        """Divide by K."""
        return self.half_solve(self.half_solve(right), transposed=True)

    def refit(self, band: Band, image: np.ndarray) -> np.ndarray:
        """The best coefficients, if the band's present ones gave `image`."""
        residual = (band.imaging.data - image) * band.variance**-0.5
        projected = self.project_roughly(residual[None])[:, 0]
        gradient = self.prior_std * projected - band.coefficients / self.prior_std
        return band.coefficients + self.prior_std * self._solve(gradient)


class BandEquations(NamedTuple):
    """One band's part. The last column of each matrix belongs to the residuals."""

    rows: np.ndarray  # (m,) the nonlinear parameters that the band depends on
    plain: np.ndarray  # (m + 1, m + 1) products of their whitened images
    cross: np.ndarray  # (terms, m + 1) J times those
    reduced: np.ndarray  # (terms, m + 1) w times that, with the prior's pull, over K's factor

    @classmethod
    def of(cls, band: Band, rendering: Rendering, terms: LinearTerms) -> "BandEquations":
        """At a rendering that has its Jacobian."""
        images = np.vstack([rendering.jacobian, band.imaging.data - rendering.total])
        images *= band.variance**-0.5
        unreduced = cls(rendering.rows, images @ images.T, terms.project(images), np.empty(0))
        return unreduced.under(band, terms)

    def under(self, band: Band, terms: LinearTerms) -> "BandEquations":
        """Under the prior of `terms`."""
        right = terms.prior_std[:, None] * self.cross
        right[:, -1] -= band.coefficients / terms.prior_std
        return self._replace(reduced=terms.half_solve(right))

    def step(self, terms: LinearTerms, step: np.ndarray, share: float = 1) -> np.ndarray:
        """The change of the coefficients that goes with a step of all the nonlinear parameters.

        They go only a `share` of the way to their own best values.
        """
        right = self.reduced @ np.r_[-step[self.rows], share]
        return terms.prior_std * terms.half_solve(right, transposed=True)


def band_equations(
    lens: Lens, renderings: list[Rendering], terms: list[LinearTerms]
) -> list[BandEquations]:
    """Those of every band, at renderings that have their Jacobians."""
    return [
        BandEquations.of(band, rendering, band_terms)
        for band, rendering, band_terms in zip(lens.bands, renderings, terms, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class Equations:
    """The Gauss-Newton system of a lens, at its present parameters."""

    lens: Lens
    bands: list[BandEquations]
    constraints: GaussianConstraints

    @classmethod
    def of(cls, lens: Lens, renderings: list[Rendering], terms: list[LinearTerms]) -> "Equations":
        """At renderings that have their Jacobians."""
        return cls(lens, band_equations(lens, renderings, terms), lens.constraints())

    def unconstrained(self, keep: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Hessian and downhill gradient of pixels and prior. Band `keep`'s terms are held fixed."""
        p = self.lens.parameters
        mean, std = p.priors[:2]
        hessian = np.diag(std**-2)
        gradient = (mean - p.values) / std**2
        if self.lens.log_det_gradient is not None:
            gradient -= self.lens.log_det_gradient / 2
        for i, band in enumerate(self.bands):
            matrix = band.plain if i == keep else band.plain - band.reduced.T @ band.reduced
            hessian[np.ix_(band.rows, band.rows)] += matrix[:-1, :-1]
            gradient[band.rows] += matrix[:-1, -1]
        return hessian, gradient

    def constrained(self, keep: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Hessian (n, n) and downhill gradient (n,), with the Gaussian constraints added.

        Those are the lens equation at the quasars, and the alignment of mass and light.
        """
        hessian, gradient = self.unconstrained(keep)
        offsets, tolerances, jacobian = self.constraints
        rows = jacobian / tolerances[:, None]
        return hessian + rows.T @ rows, gradient - rows.T @ (offsets / tolerances)


def linearise(lens: Lens, renderings: list[Rendering]) -> list[LinearTerms]:
    """The images of every band's linear terms, at its rendering."""
    pairs = zip(lens.bands, renderings, strict=True)
    return [LinearTerms.of(band, rendering) for band, rendering in pairs]
