"""A correction to the Gaussian for the paper's lenses whose host is faint.

Their posterior is so wide that the pixels' likelihood is not Gaussian along it. Some hundred draws
are rendered, and their exact likelihoods correct the Gaussian's mean and covariance.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from helpers.lensing import model as m
from helpers.mixture import Mixture, effective_size, normalised, weighted_moments
from lensh0.fit.posterior.laplace import FitPosterior
from lensh0.fit.solve.normal_equations import inverse
from lensh0.fit.solve.optimise import Optimum
from lensh0.model.lens import Lens

_BENT = 0.2  # sigmas of curvature beyond which the Gaussian is checked against the pixels
_FAINT_RING = 0.05  # gamma's uncertainty, below which the host is too bright for a linear refit
_RENDERED = 800  # draws for that check
_HEAVIEST = 5  # times the mean weight, so that one stray draw cannot spoil it
_WIDEST = 0.3  # the least share of its precision that a correction may leave in any direction
_SEED = 0  # the draws serve as a quadrature, so the result should not depend on the user's seed
_UNCORRECTED = "its posterior is wide and curved, and only roughly described by a Gaussian"


def light_rows(lens: Lens, reported: np.ndarray) -> np.ndarray:
    """The parameters that neither are `reported` nor are constrained to follow those that are."""
    constrained = np.flatnonzero(np.abs(lens.constraints().jacobian).sum(0))
    return np.setdiff1d(np.arange(len(lens.parameters.values)), np.r_[reported, constrained])


def images_near(optimum: Optimum, values: np.ndarray) -> np.ndarray:
    """Model images (n, pixels) of a rigid fit, at parameters (n, parameters) near its optimum.

    The lensed host is rendered. The lens galaxy, the quasars and the sky are so well measured that
    the image is linear in them.
    """
    lens = optimum.lens
    p, band, rendering = lens.parameters, lens.bands[0], optimum.renderings[0]
    curved = np.r_[lens.mass_rows(), p.rows[band.host]]
    hosts = np.tile(p.values, (len(values), 1))
    hosts[:, curved] = values[:, curved]
    linear = (values - hosts)[:, rendering.rows] @ rendering.jacobian
    others = rendering.total - rendering.host + linear
    return others + band.host_images(map(p.at, hosts), lens.mass)


def _excess(optimum: Optimum, posterior: FitPosterior, draws: np.ndarray) -> np.ndarray:
    """ln(true posterior / Gaussian) at draws (n, p), with the galaxies refitted linearly."""
    lens = optimum.lens
    p, band, rendering = lens.parameters, lens.bands[0], optimum.renderings[0]
    mean, std, low, high = p.priors
    rows = posterior.rows
    # Every other parameter follows the draws as the Gaussian says.
    regression = inverse(posterior.gaussian.covariance)[0] @ optimum.covariance[rows]
    steps = (draws - p.values[rows]) @ regression
    values = p.values + steps
    values[:, rows] = posterior.bend(draws)[0]
    values = values.clip(low, high)
    residuals = band.imaging.data - images_near(optimum, values)
    prior_pulls = (values - mean) / std
    # Bending leaves the constraints' offsets what the straight step would give, were they linear.
    offsets, tolerances, by_parameter = lens.constraints()
    misses = (offsets + steps @ by_parameter.T) / tolerances
    costs = (residuals**2 / band.variance).sum(1) + (prior_pulls**2).sum(1) + (misses**2).sum(1)
    # What a linear fit of the galaxies' light would gain.
    light = light_rows(lens, rows)
    jacobian = rendering.jacobian[np.argsort(rendering.rows)][light]
    weighted = jacobian / band.variance
    light_covariance = inverse(weighted @ jacobian.T + np.diag(std[light] ** -2))[0]
    gradients = residuals @ weighted.T - (prior_pulls / std)[:, light]
    costs -= (gradients @ light_covariance * gradients).sum(1)
    return np.nan_to_num(-costs / 2, nan=-np.inf) - posterior.gaussian.log_density(draws)


def _reweighted(gaussian: Mixture, draws: np.ndarray, weights: np.ndarray) -> Mixture | None:
    """The Gaussian, changed by as much as `weights` (n,) change the moments of `draws` (n, p).

    None if that would leave it almost no precision in some direction.
    """
    offsets = draws - gaussian.mean
    new_mean, new_covariance = weighted_moments(offsets, weights)
    old_mean, old_covariance = weighted_moments(offsets, np.full(len(draws), 1 / len(draws)))
    new_precision, old_precision = inverse(new_covariance)[0], inverse(old_covariance)[0]
    uncorrected = inverse(gaussian.covariance)[0]
    precision = uncorrected + new_precision - old_precision
    if linalg.eigvalsh(precision, uncorrected)[0] < _WIDEST:
        return None
    covariance = inverse(precision)[0]
    mean = gaussian.mean + covariance @ (new_precision @ new_mean - old_precision @ old_mean)
    return Mixture(np.ones(1), mean[None], covariance[None])


def corrected(optimum: Optimum, posterior: FitPosterior) -> tuple[FitPosterior, str]:
    """The posterior, changed by as much as the true likelihood changes the moments of its draws.

    Also returns a note for the user if a correction was needed and could not be made.
    """
    gaussian = posterior.gaussian
    rng = np.random.default_rng(_SEED)
    simple = posterior.rigid and len(posterior.rows) == len(m.PARAMETERS)
    if not simple or gaussian.std[m.GAMMA] < _FAINT_RING or not optimum.lens.parameters.free.all():
        return posterior, ""
    draws = gaussian.sample(300, rng)
    bends = np.abs(posterior.bend(draws)[0] - draws) / gaussian.std
    if np.quantile(bends, 0.9, axis=0).max() < _BENT:
        return posterior, ""
    draws = gaussian.sample(4 * _RENDERED, rng)
    points, _, log_weights = posterior.bend(draws)
    log_weights += posterior.log_prior_ratio(points)
    if not np.isfinite(log_weights).any() or effective_size(normalised(log_weights)) < _RENDERED:
        return posterior, _UNCORRECTED
    draws = draws[rng.choice(len(draws), _RENDERED, p=normalised(log_weights))]
    weights = normalised(_excess(optimum, posterior, draws)).clip(0, _HEAVIEST / _RENDERED)
    weights /= weights.sum()
    if effective_size(weights) < _RENDERED / 3:
        return posterior, _UNCORRECTED
    reweighted = _reweighted(gaussian, draws, weights)
    if reweighted is None:
        return posterior, _UNCORRECTED
    return replace(posterior, gaussian=reweighted), ""
