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

    Args:
        posterior: over the paper's 11 parameters, and any further ones that `fermat_of` knows.
        delays: the lens's.
        rng: for the draws.
        effective_samples: the number of weighted models at which to stop.
        transform: turns the posterior's draws into models, if they are not models already.
        fermat_of: gives the models' Fermat potentials, in arcsec^2.

    Raises:
        LensFailure: if the posterior hardly ever gives the observed number of images.
    """
    typical = float(time_delay_distance(delays.z_lens, delays.z_source))
    n_parameters = posterior.means.shape[-1]
    fewest = 3 * n_parameters  # draws to which a proposal can be fitted
    proposals = [posterior]
    problem = ""
    draws = np.empty((0, n_parameters))
    models = np.empty((0, n_parameters))
    fermat = np.empty((0, len(delays.values)))
    log_transform = np.empty(0)  # the weight that `transform` gives each draw
    densities: list[np.ndarray] = []  # of each proposal, at every draw
    for _ in range(_ROUNDS):
        new = proposals[-1].sample(_DRAWS, rng)
        solved, log_weights = transform(new) if transform else (new, np.zeros(_DRAWS))
        potentials = fermat_of(solved, delays.positions)
        valid = np.isfinite(potentials[:, 0] + log_weights)
        draws = np.concatenate([draws, new[valid]])
        models = np.concatenate([models, solved[valid]])
        fermat = np.concatenate([fermat, potentials[valid]])
        log_transform = np.concatenate([log_transform, log_weights[valid]])
        for i, proposal in enumerate(proposals[:-1]):
            densities[i] = np.concatenate([densities[i], proposal.log_density(new[valid])])
        densities.append(proposals[-1].log_density(draws))
        if len(draws) < fewest:
            proposals.append(posterior)
            continue
        if proposals[-1] is posterior:
            problem = contradiction(delays, fermat)
        best, error, chi2 = delays.best_distance(fermat)
        log_prior = densities[0] + log_transform - log_sum(np.array(densities))
        # Adapt under a broad prior on D_dt: a flat one would chase models with no delay at all.
        spread = np.hypot(error, typical)
        log_fit = np.log(error / spread) - chi2 / 2 - np.log1p(((best - typical) / spread) ** 2)
        size = effective_size(normalised(log_prior + log_fit))
        if size >= effective_samples and len(proposals) > 1:
            break
        proposals.append(_proposal(draws, log_prior - log_transform, log_fit + log_transform))
    if len(draws) < fewest:
        raise LensFailure(f"the lens model hardly ever gives {len(delays.positions)} images")
    if size < _TO_TRUST and not problem:
        problem = f"only {size:.0f} effective lens models reproduce the delays"
    log_posterior = log_prior - chi2 / 2 + np.log(error)
    weights = normalised(log_posterior)
    likelihood = likelihood_of(delays, best, error, weights, models[:, GAMMA])
    factor = rng.normal(*kappa_factor(delays.kappa_ext, delays.kappa_ext_err), len(best))
    ddt = rng.normal(best, error) * factor
    likelihood = replace(likelihood, effective_samples=size)
    evidence = float(log_sum(log_posterior) - log_sum(log_prior))
    return DelayFit(likelihood, models, weights, ddt, problem, best, error, evidence)


def likelihood_of(
    delays: Delays, best: np.ndarray, error: np.ndarray, weights: np.ndarray, gamma: np.ndarray
) -> DdtLikelihood:
    """That of the true D_dt, from n models' `best` distances and their `error`, in Mpc."""
    redshifts = (delays.z_lens, delays.z_source)
    kappa = (delays.kappa_ext, delays.kappa_ext_err)
    return from_gaussians(best, error, weights, redshifts, kappa, gamma)


def precision_ceiling(model: np.ndarray, delays: Delays) -> DdtLikelihood:
    """The likelihood when the lens model (11,) is known, and only delays and kappa_ext are not."""
    fermat = fermat_differences(model, delays.positions)
    if np.isnan(fermat).any():
        raise LensFailure(f"the lens model does not give {len(delays.positions)} images")
    best, error, _ = delays.best_distance(fermat)
    return likelihood_of(delays, best, error, np.ones(1), np.atleast_2d(model)[:, GAMMA])
