"""The log posterior of a solved model at any parameters, and a Markov chain that samples it.

The chain is the check of the posterior from the Hessian.
"""

import numpy as np

from lensh0.fit.posterior.laplace import FitPosterior
from lensh0.fit.solve.linear import linearise
from lensh0.fit.solve.optimise import cost, refitted
from lensh0.model.lens import Lens

_REFITS = 2  # the PSF's terms multiply the host's, so one linear solution is not quite enough


def log_marginal(lens: Lens) -> float:
    """ln posterior under the optimiser's normal priors, with the linear terms integrated out.

    It is -(chi-square + priors + constraints + ln det K) / 2, up to a constant (Suyu et al. 2006).
    """
    lens, log_determinant = lens.replace(log_det_gradient=None), 0.0
    if lens.bands[0].blocks:
        terms = linearise(lens, lens.render())
        for _ in range(_REFITS):
            lens = refitted(lens, terms)
        log_determinant = sum(each.log_determinant for each in terms)
    return -(cost(lens, lens.render()) + log_determinant) / 2


def log_probability(lens: Lens, posterior: FitPosterior, values: np.ndarray) -> float:
    """ln posterior of all the nonlinear parameters (n,), up to a constant; -inf beyond a limit.

    The hyperparameters are the lens's own, and nothing is kept between calls.
    """
    p = lens.parameters.at(values)
    log_ratio = posterior.log_prior_ratio(values[None, posterior.rows])[0]
    if not np.array_equal(p.values, values) or not np.isfinite(log_ratio):
        return -np.inf
    with np.errstate(all="ignore"):
        return float(
            np.nan_to_num(log_marginal(lens.replace(parameters=p)) + log_ratio, nan=-np.inf)
        )
