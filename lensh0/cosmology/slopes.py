"""Lenses that were analysed under one prior on gamma, reweighted to another.

At each D_dt the posterior of gamma is taken to be normal, which gives the weight in closed form.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from helpers.compilation import compiled
from helpers.distribution import Distribution
from helpers.files import InputError
from helpers.h0.joint import H0_PRIOR, unit_distances
from helpers.h0.likelihood import DdtLikelihood
from helpers.mixture import normalised

_FEW = 20  # effective lens models below which a lens's weights have degenerated


@compiled
def log_weight(
    mean: Any, variance: Any, mu: float, spread: float, old_mu: float, old_spread: float, power: int
) -> Any:
    """ln of the average of (new / old prior)^power over gamma ~ N(mean, variance).

    The priors are normal, with means `mu` and `old_mu`, and variances `spread` and `old_spread`.
    """
    new, old = mu - mean, old_mu - mean
    precision = np.maximum(1 / variance + power * (1 / spread - 1 / old_spread), 1e-6)
    linear = power * (new / spread - old / old_spread)
    constant = np.log(old_spread / spread) - new**2 / spread + old**2 / old_spread
    return (power * constant + linear**2 / precision - np.log(precision * variance)) / 2


def check_reweighting(likelihoods: Sequence[DdtLikelihood], interim: Distribution) -> None:
    """Raise InputError unless the lenses can be reweighted."""
    if interim.log or not interim.std or any(lens.slope is None for lens in likelihoods):
        raise InputError("reweighting needs lenses analysed under a normal prior on gamma")


def _reweighting(
    lens: DdtLikelihood, ddt: np.ndarray, interim: Any, mu: float, sigma: float, power: int = 1
) -> np.ndarray:
    """`log_weight` at distances (n,) in Mpc."""
    assert lens.slope is not None
    grid = lens.grid
    mean, variance = (np.interp(np.log(ddt), grid, moment) for moment in lens.slope)
    variance = np.minimum(variance, 0.95 * interim.std**2)
    return log_weight(mean, variance, mu, sigma**2, interim.mean, interim.std**2, power)


def slope_sensitivity(
    likelihoods: Sequence[DdtLikelihood],
    interim: Any,
    shift: float,
    omega_m: float = 0.3,
    h0_prior: tuple[float, float] = H0_PRIOR,
) -> float:
    """How far the joint H0 (km/s/Mpc) moves if the prior's mean of gamma moves by `shift`."""
    check_reweighting(likelihoods, interim)
    lenses = sorted(likelihoods, key=lambda lens: (lens.centre, lens.width))
    h0 = np.linspace(*h0_prior, 801)
    before = np.zeros(len(h0))  # ln posterior
    after = np.zeros(len(h0))
    for lens, distance in zip(lenses, unit_distances(lenses, omega_m), strict=True):
        log_likelihood = lens.log_likelihood(distance / h0)
        before += log_likelihood
        after += log_likelihood
        after += _reweighting(lens, distance / h0, interim, interim.mean + shift, interim.std)
    return float(h0 @ normalised(after) - h0 @ normalised(before))


def degenerate(
    lenses: Sequence[DdtLikelihood], ddt: np.ndarray, interim: Distribution, mu: float, sigma: float
) -> int:
    """How many lenses the reweighting leaves with under 20 effective samples; 0 if under 5%.

    `ddt` (n,) holds their models' distances under the population, in Mpc.
    """
    few = 0
    for lens, distance in zip(lenses, ddt[:, None], strict=True):
        (log_mean,) = _reweighting(lens, distance, interim, mu, sigma)
        (log_mean_square,) = _reweighting(lens, distance, interim, mu, sigma, power=2)
        # Models far out in the interim posterior were seldom drawn, whatever their weights.
        pull = (np.log(distance[0]) - lens.centre) / lens.width
        kept_share = np.exp(2 * log_mean - log_mean_square - pull**2 / 4)
        if lens.effective_samples * kept_share < _FEW:
            few += 1
    return few if few > 0.05 * len(lenses) else 0
