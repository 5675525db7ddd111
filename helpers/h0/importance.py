"""The D_dt likelihood of one lens without a chain.

Delays are linear in D_dt, so each lens model adds one Gaussian in D_dt, weighted by how well it
gives the ratios of the delays. Few draws from the posterior do that for a quad. Further rounds
therefore draw from a heavy-tailed fit to the good ones, and every draw is weighted against the
mixture of all the rounds' proposals (adaptive multiple importance sampling).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from helpers.failure import LensFailure
from helpers.h0.delays import Delays, contradiction
from helpers.h0.likelihood import DdtLikelihood, from_gaussians
from helpers.lensing.distances import time_delay_distance
from helpers.lensing.model import GAMMA
from helpers.lensing.solver import fermat_differences
from helpers.mixture import Mixture, effective_size, log_sum, normalised, weighted_moments
from helpers.simulation.prior import kappa_factor

# Turns draws (n, 11) into lens models (n, 11) and log weights (n,).
Transform = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
# Gives the Fermat potentials (n, k - 1) of lens models at the images near positions (k, 2).
Potentials = Callable[[np.ndarray, np.ndarray], np.ndarray]

_DRAWS = 1000  # in a round
_ROUNDS = 12
_TO_ADAPT = 80  # effective samples from which a proposal is fitted
_TO_TRUST = 100


@dataclass(frozen=True, eq=False)
class DelayFit:
    """A lens's D_dt likelihood, and the n weighted models that it sums over."""

    likelihood: DdtLikelihood
    models: np.ndarray  # (n, 11)
    weights: np.ndarray  # (n,), summing to 1, under a flat prior on D_dt
    ddt: np.ndarray  # (n,) a draw of D_dt for each model, Mpc
    problem: str  # why the result should not be trusted, or ""
    best: np.ndarray  # (n,) each model's own best D_dt, without kappa_ext, Mpc
    error: np.ndarray  # (n,) of that, from the delays' errors
    log_evidence: float  # of the delays' likelihood integrated over D_dt, up to a constant


def _proposal(draws: np.ndarray, log_prior: np.ndarray, log_fit: np.ndarray) -> Mixture:
    """Fit the draws that suit the delays and the bounds, tempering both until there are enough."""
    for power in 0.5 ** np.arange(30):
        weights = normalised(log_prior + power * log_fit)
        if effective_size(weights) >= _TO_ADAPT:
            break
    mean, covariance = weighted_moments(draws, weights)
    covariance += 1e-12 * np.diag(draws.var(0))
    scales = np.array([1.1, 2.5])[:, None, None]
    return Mixture(np.array([0.75, 0.25]), np.array([mean, mean]), scales * covariance)


def delay_fit(
    posterior: Mixture,
    delays: Delays,
    rng: np.random.Generator,
    effective_samples: int = 600,
    transform: Transform | None = None,
    fermat_of: Potentials = fermat_differences,
) -> DelayFit:
    """Combine one lens's posterior over models with its delays.

    A model may have further parameters after the paper's 11, if `fermat_of` understands them.
    Raises LensFailure if the posterior hardly ever gives the observed number of images.
    """
    typical = float(time_delay_distance(delays.z_lens, delays.z_source))
    proposals, problem = [posterior], ""
    draws, models = np.empty((2, 0, posterior.means.shape[-1]))
    fermat, extra = np.empty((0, len(delays.values))), np.empty(0)
    densities: list[np.ndarray] = []  # of each proposal, at every draw
    for _ in range(_ROUNDS):
        new = proposals[-1].sample(_DRAWS, rng)
        solved, log_weight = transform(new) if transform else (new, np.zeros(_DRAWS))
        potentials = fermat_of(solved, delays.positions)
        valid = np.isfinite(potentials[:, 0] + log_weight)
        earlier = [proposal.log_density(new[valid]) for proposal in proposals[:-1]]
        draws, models = np.r_[draws, new[valid]], np.r_[models, solved[valid]]
        densities = [np.r_[old, more] for old, more in zip(densities, earlier, strict=True)]
        densities.append(proposals[-1].log_density(draws))
        fermat, extra = np.r_[fermat, potentials[valid]], np.r_[extra, log_weight[valid]]
        if len(draws) < 3 * draws.shape[1]:
            proposals.append(posterior)
            continue
        if proposals[-1] is posterior:
            problem = contradiction(delays, fermat)
        best, error, chi2 = delays.best_distance(fermat)
        log_prior = densities[0] + extra - log_sum(np.array(densities))
        # Adapt under a broad prior on D_dt: a flat one would chase models with no delay at all.
        spread = np.hypot(error, typical)
        log_fit = np.log(error / spread) - chi2 / 2 - np.log1p(((best - typical) / spread) ** 2)
        size = effective_size(normalised(log_prior + log_fit))
        if size >= effective_samples and len(proposals) > 1:
            break
        proposals.append(_proposal(draws, log_prior - extra, log_fit + extra))
    if len(draws) < 3 * draws.shape[1]:
        raise LensFailure(f"the lens model hardly ever gives {len(delays.positions)} images")
    if size < _TO_TRUST and not problem:
        problem = f"only {size:.0f} effective lens models reproduce the delays"
    weights = normalised(log_prior - chi2 / 2 + np.log(error))
    likelihood = _likelihood(delays, best, error, weights, models[:, GAMMA])
    factor = rng.normal(*kappa_factor(delays.kappa_ext, delays.kappa_ext_err), len(best))
    ddt = rng.normal(best, error) * factor
    likelihood = replace(likelihood, effective_samples=size)
    evidence = float(log_sum(log_prior - chi2 / 2 + np.log(error)) - log_sum(log_prior))
    return DelayFit(likelihood, models, weights, ddt, problem, best, error, evidence)


def _likelihood(
    delays: Delays, best: np.ndarray, error: np.ndarray, weights: np.ndarray, gamma: np.ndarray
) -> DdtLikelihood:
    redshifts, kappa = (delays.z_lens, delays.z_source), (delays.kappa_ext, delays.kappa_ext_err)
    return from_gaussians(best, error, weights, redshifts, kappa, gamma)


def precision_ceiling(model: np.ndarray, delays: Delays) -> DdtLikelihood:
    """The likelihood when the lens model (11,) is known, and only delays and kappa_ext are not."""
    fermat = fermat_differences(model, delays.positions)
    if np.isnan(fermat).any():
        raise LensFailure(f"the lens model does not give {len(delays.positions)} images")
    best, error, _ = delays.best_distance(fermat)
    return _likelihood(delays, best, error, np.ones(1), np.atleast_2d(model)[:, GAMMA])
