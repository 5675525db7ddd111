"""The posterior over lens models, as a mixture of Gaussians or as weighted samples."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Mixture:
    """k Gaussians in p dimensions, for one lens or, with a leading axis, for several.

    Index a mixture of several lenses before drawing from it or evaluating it.
    """

    weights: np.ndarray  # (..., k), summing to 1
    means: np.ndarray  # (..., k, p)
    covariances: np.ndarray  # (..., k, p, p)

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, index: int | slice | np.ndarray) -> "Mixture":
        return Mixture(self.weights[index], self.means[index], self.covariances[index])

    @cached_property
    def mean(self) -> np.ndarray:
        """(..., p)"""
        return np.einsum("...k,...kp->...p", self.weights, self.means)

    @cached_property
    def covariance(self) -> np.ndarray:
        """(..., p, p)"""
        offsets = self.means - self.mean[..., None, :]
        second = self.covariances + offsets[..., None] * offsets[..., None, :]
        return np.einsum("...k,...kpq->...pq", self.weights, second)

    @property
    def std(self) -> np.ndarray:
        """(..., p)"""
        return np.sqrt(np.diagonal(self.covariance, axis1=-2, axis2=-1))

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        """The covariances' Cholesky factors, and the inverses of those."""
        lower = np.linalg.cholesky(self.covariances)
        return lower, np.linalg.inv(lower)

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """n draws (n, p), in random order."""
        counts = rng.multinomial(n, self.weights / self.weights.sum())
        draws = [
            mean + rng.standard_normal((count, len(mean))) @ lower.T
            for count, mean, lower in zip(counts, self.means, self._factors[0], strict=True)
        ]
        return np.concatenate(draws)[rng.permutation(n)]

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """(n,) at points (n, p)."""
        k, p = self.means.shape
        _, inverse = self._factors
        pulls = (inverse.reshape(k * p, p) @ (x - self.mean).T).reshape(k, p, -1)
        pulls -= inverse @ (self.means - self.mean)[..., None]
        height = np.log(self.weights) + np.log(np.diagonal(inverse, axis1=1, axis2=2)).sum(1)
        terms = height[:, None] - np.einsum("kpn,kpn->kn", pulls, pulls) / 2
        return log_sum(terms) - p / 2 * np.log(2 * np.pi)


def log_sum(terms: np.ndarray) -> np.ndarray:
    """ln of the sum of exp(terms) over the first axis, in a fifth of the time of scipy's."""
    top = np.nan_to_num(terms.max(0), neginf=0.0)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(terms - top).sum(0))


def weighted_moments(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean (p,) and covariance (p, p) of points (n, p) with weights that sum to 1."""
    mean = weights @ x
    return mean, (weights * (x - mean).T) @ (x - mean)


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to 1."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(weights: np.ndarray) -> float:
    """Kish's effective number of samples."""
    return float(weights.sum() ** 2 / (weights**2).sum())


def weighted_quantiles(values: np.ndarray, weights: np.ndarray, shares: ArrayLike) -> np.ndarray:
    """Those of the `values` (n,) below which these `shares` of the `weights` (n,) lie."""
    return np.quantile(values, np.asarray(shares), weights=weights, method="inverted_cdf")


def median_and_spread(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The weighted median and half the 68% interval, which a long tail does not inflate."""
    low, median, high = weighted_quantiles(values, weights, [0.16, 0.5, 0.84])
    return float(median), float(high - low) / 2


def resampled(weights: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """n rising indices, evenly spaced in the cumulative `weights`, which sum to 1."""
    places = (np.arange(n) + rng.uniform()) / n
    return np.searchsorted(weights.cumsum(), places).clip(max=len(weights) - 1)
