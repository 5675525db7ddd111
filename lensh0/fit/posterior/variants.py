"""The posterior over several models of one lens: its weighted draws, and its middle model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from helpers.lensing.model import GAMMA
from helpers.mixture import Mixture, effective_size, normalised, weighted_moments
from lensh0.fit.posterior.laplace import FitPosterior

_DRAWS = 2000  # of a model that stands alone; with alternatives each gets half as many
_ENOUGH, _MOST_BATCHES = 600, 6  # effective draws of a model, and the batches spent on them
_SEED = 0  # the draws serve as a quadrature, so a lens's means do not depend on the user's seed
_FEWEST = 20  # effective draws from which a model's uncertainties are known
_NEAR_ENOUGH = 0.2  # sigma between the middle model and the posterior's means


class Variant(NamedTuple):
    """One of a lens's models. They all have the same parameters."""

    name: str
    weight: float  # among the others, up to a factor
    posterior: FitPosterior


class Draws(NamedTuple):
    """n weighted draws, from all the variants."""

    models: np.ndarray  # (n, p)
    fermat: np.ndarray  # (n, k - 1) less the first image's, arcsec^2
    weights: np.ndarray  # (n,), summing to 1
    variants: np.ndarray  # (n,) the index of each one's variant
    flat: np.ndarray  # (n, p) where each lay before it was bent onto the lens equation


def _balanced(gaussian: Mixture, n: int, rng: np.random.Generator) -> np.ndarray:
    """n draws (n, p) with the Gaussian's exact mean and covariance."""
    half = rng.standard_normal((n // 2, len(gaussian.mean)))
    root = np.linalg.cholesky(half.T @ half / len(half))
    half = linalg.solve_triangular(root, half.T, lower=True)
    return gaussian.mean + np.c_[half, -half].T @ np.linalg.cholesky(gaussian.covariance).T


def _effective_draws(log_weights: np.ndarray) -> float:
    return effective_size(normalised(log_weights)) if len(log_weights) else 0


def _weighted(posterior: FitPosterior, n: int) -> list[np.ndarray]:
    """Draws, models, potentials and ln weights, in batches of n until enough of them count."""
    rng = np.random.default_rng(_SEED)
    batches = []
    for _ in range(_MOST_BATCHES):
        draws = _balanced(posterior.gaussian, n, rng)
        models, log_weights = posterior.transform(draws)
        fermat = posterior.fermat(models)
        valid = np.isfinite(log_weights + fermat[:, 0])
        batches.append((draws[valid], models[valid], fermat[valid], log_weights[valid]))
        joined = [np.concatenate(arrays) for arrays in zip(*batches, strict=True)]
        if _effective_draws(joined[-1]) > _ENOUGH:
            break
    return joined


def draws_of(variants: Sequence[Variant]) -> Draws | None:
    """Draws given the pixels alone. None if few of the baseline's have the observed images."""
    parts = []
    for i, (_, weight, posterior) in enumerate(variants):
        draws, models, fermat, log_weights = _weighted(posterior, _DRAWS // min(len(variants), 2))
        if _effective_draws(log_weights) > _FEWEST:
            weights = weight * normalised(log_weights)
            flat = posterior.within_limits(draws)[0]
            parts.append(Draws(models, fermat, weights, np.full(len(weights), i), flat))
        elif i == 0:
            return None
    joined = Draws(*map(np.concatenate, zip(*parts, strict=True)))
    return joined._replace(weights=joined.weights / joined.weights.sum())


def middle_model(baseline: FitPosterior, draws: Draws) -> np.ndarray:
    """A model (p,) that solves the lens equation, with the mean gamma and Fermat potentials.

    The mean of the draws themselves would lie off the curved sheet that holds them.
    """
    p = draws.flat.shape[1]
    table = np.c_[draws.flat, draws.models[:, GAMMA], draws.fermat]
    mean, covariance = weighted_moments(table, draws.weights)
    # A regression of the p flat coordinates on gamma and the potentials.
    variances = np.diag(covariance)[p:] + 1e-14
    softened = covariance[p:, p:] + _NEAR_ENOUGH**2 * np.diag(variances)
    regression = covariance[:p, p:] @ np.linalg.inv(softened)
    point = mean[:p]
    best, least_miss = baseline.best, np.inf
    for _ in range(3):
        point = point.clip(*baseline.parameters.priors[2:, baseline.rows])
        model = baseline.models(baseline.bend(point[None])[0])[0]
        miss = mean[p:] - np.r_[model[GAMMA], baseline.fermat(model[None])[0]]
        size = (miss**2 / variances).max()
        if np.isnan(size) or size >= least_miss:
            break
        best, least_miss = model, size
        point = point + regression @ miss
    return best


def thinned(weights: np.ndarray, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The indices and new weights of about n of some weighted draws, none of them twice.

    Heavy draws are kept as they are, and light ones are resampled (Fearnhead & Clifford 2003).
    """
    least = 1 / n
    for _ in range(30):
        least *= np.minimum(weights / least, 1).sum() / min(n, np.count_nonzero(weights))
    steps = np.floor(np.r_[0, np.minimum(weights / least, 1)].cumsum() + rng.uniform())
    chosen = np.flatnonzero(np.diff(steps))
    kept = np.maximum(weights[chosen], least)
    return chosen, kept / kept.sum()
