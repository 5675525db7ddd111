"""The log posterior of a solved model at any parameters, for those who want to sample it."""

import numpy as np

from lensh0.fit.posterior.laplace import FitPosterior
from lensh0.fit.solve.normal_equations import linearise
from lensh0.fit.solve.optimise import pixel_cost, prior_cost, refitted
from lensh0.model.lens import Lens

_REFITS = 2  # the PSF's terms multiply the host's, so one linear solution is not quite enough


def _with_best_terms(lens: Lens) -> tuple[Lens, float]:
    """The lens with its linear terms fitted again, and ln det K as it was before."""
    if not lens.has_linear_terms:
        return lens, 0.0
    terms = linearise(lens, lens.render())
    for _ in range(_REFITS):
        lens = refitted(lens, terms)
    return lens, sum(band_terms.log_determinant for band_terms in terms)


def log_marginal(lens: Lens) -> float:
    """ln posterior under the optimiser's normal priors, with the linear terms integrated out.

    It is -(chi-square + priors + constraints + ln det K) / 2, up to a constant (Suyu et al. 2006).
    K depends on the linear terms' coefficients, which must already be near their best values.
    """
    lens, log_determinant = _with_best_terms(lens)
    return -(pixel_cost(lens, lens.render()) + prior_cost(lens) + log_determinant) / 2


def log_probability(lens: Lens, posterior: FitPosterior, values: np.ndarray) -> float:
    """ln posterior of all the nonlinear parameters (n,), up to a constant; -inf beyond a limit.

    The hyperparameters are the lens's own, and nothing is kept between calls.
    """
    p = lens.parameters.at(values)
    log_ratio = posterior.log_prior_ratio(values[None, posterior.rows])[0]
    if not np.array_equal(p.values, values) or not np.isfinite(log_ratio):
        return -np.inf
    with np.errstate(all="ignore"):
        lens = lens.replace(parameters=p)
        for _ in range(_REFITS):  # K follows the coefficients, and settles after two fits
            lens = _with_best_terms(lens)[0]
        return float(np.nan_to_num(log_marginal(lens) + log_ratio, nan=-np.inf))
