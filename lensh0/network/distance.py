"""The D_dt likelihood of a posterior that holds the Fermat potentials themselves.

At a given D_dt the delays are linear in the potentials. So each Gaussian of the mixture gives the
delays' density in closed form, and stays a Gaussian once they are known. No model is solved.
"""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from helpers.h0.delays import Delays, contradiction
from helpers.h0.importance import DelayFit
from helpers.h0.likelihood import from_gaussians
from helpers.lensing.distances import time_delay_distance
from helpers.lensing.model import GAMMA, PARAMETERS
from helpers.mixture import Mixture, effective_size, normalised
from helpers.simulation.prior import kappa_factor

_P = len(PARAMETERS)
_DRAWS = 2000  # of lens models
_LN_RATIOS = np.linspace(-2.3, 2.3, 769)  # of D_dt to the middle of its grid
_CELL = _LN_RATIOS[1] - _LN_RATIOS[0]


def _middle(posterior: Mixture, delays: Delays) -> float:
    """The D_dt (Mpc) for H0 = 70; or that which the delays need, if it is clearly far from that."""
    usual = float(time_delay_distance(delays.z_lens, delays.z_source))
    fermat, spread = posterior.mean[_P:], posterior.std[_P:]
    (best,), (error,), _ = delays.best_distance(fermat[None])
    clear = best > 5 * error and (np.abs(fermat) > 3 * spread)[delays.measured].any()
    return float(best) if clear and not 0.25 < best / usual < 4 else usual


def delay_fit_of(posterior: Mixture, delays: Delays, rng: np.random.Generator) -> DelayFit:
    """The D_dt likelihood, and the lens models that fit the delays.

    The posterior is over the 11 parameters and then the k - 1 potentials, in arcsec^2.
    """
    # For each Gaussian, turn the whitened delays so that they are independent. At a distance D
    # they then have the means D x `rates`, and the variances 1 + (D x `spreads`)^2.
    values, unit = delays.whitened(np.eye(len(delays.values)))
    roots = np.linalg.cholesky(posterior.covariances)
    turns, spreads, axes = np.linalg.svd(unit.T @ roots[:, _P:], full_matrices=False)
    values = values @ turns
    rates = np.einsum("cm,cmn->cn", posterior.means[:, _P:] @ unit, turns)

    grid = _middle(posterior, delays) * np.exp(_LN_RATIOS)
    variance = 1 + (grid[:, None, None] * spreads) ** 2
    misfit = (values - grid[:, None, None] * rates) ** 2 / variance + np.log(variance)
    density = np.log(posterior.weights * grid[:, None] * _CELL) - misfit.sum(-1) / 2

    # Draw under a broad prior on D_dt: a flat one would chase models with no delay at all.
    broad = -np.log1p(np.expm1(_LN_RATIOS) ** 2)
    shares = normalised(density + broad[:, None]).ravel().cumsum()
    chosen = np.searchsorted(shares, (np.arange(_DRAWS) + rng.uniform()) / _DRAWS * shares[-1])
    node, gaussian = np.divmod(chosen, len(posterior.weights))
    distance = (grid[node] * np.exp(_CELL * rng.uniform(-0.5, 0.5, _DRAWS)))[:, None]

    # Draw a model from its Gaussian, and correct it by what it misses of the delays.
    z = rng.standard_normal((_DRAWS, roots.shape[1]))
    gain = distance * spreads[gaussian]
    miss = values[gaussian] - distance * rates[gaussian]
    miss -= gain * np.einsum("nmp,np->nm", axes[gaussian], z)
    miss += rng.standard_normal(miss.shape)
    z += np.einsum("nm,nmp->np", miss * gain / (1 + gain**2), axes[gaussian])
    models = posterior.means[gaussian] + np.einsum("npq,nq->np", roots[gaussian], z)

    weights = normalised(-broad[node])
    best, error, _ = delays.best_distance(models[:, _P:])
    redshifts = delays.z_lens, delays.z_source
    kappa = delays.kappa_ext, delays.kappa_ext_err
    likelihood = from_gaussians(best, error, weights, redshifts, kappa, models[:, GAMMA])
    return DelayFit(
        replace(likelihood, effective_samples=effective_size(weights)),
        models[:, :_P],
        weights,
        rng.normal(best, error) * rng.normal(*kappa_factor(*kappa), _DRAWS),
        contradiction(delays, posterior.sample(1000, rng)[:, _P:]),
        best,
        error,
        float(logsumexp(density) - np.log(2 * np.pi) / 2),
    )
