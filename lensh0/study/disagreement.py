"""What the default's scatter and outliers cost and buy, on mock samples of 5% distances."""

from collections.abc import Sequence

import numpy as np

from helpers.h0.joint import H0Posterior, joint_h0
from helpers.h0.likelihood import DdtLikelihood, from_gaussians
from helpers.lensing.distances import time_delay_distance
from lensh0.cosmology.consistency import WIDE_H0_PRIOR
from lensh0.cosmology.defaults import with_defaults
from lensh0.cosmology.scatter import ScatterFit, scattered_h0

_H0 = 70.0  # km/s/Mpc
_OMEGA_M = 0.3
_REDSHIFTS = (0.5, 2.0)
_ERROR = 0.05  # of each distance, as a share of the true one


def lenses_of(ratios: Sequence[float] | np.ndarray) -> list[DdtLikelihood]:
    """Lenses whose measured distances are these `ratios` times the true one, for H0 = 70."""
    ddt = np.atleast_1d(time_delay_distance(*_REDSHIFTS, _H0, _OMEGA_M))
    return [from_gaussians(ratio * ddt, _ERROR * ddt, np.ones(1), _REDSHIFTS) for ratio in ratios]


def default_h0(lenses: Sequence[DdtLikelihood]) -> ScatterFit:
    """As a run with no option combines them."""
    priors = with_defaults(None, scatter=True, dispersions=False, composite=False)
    no_shared_errors = np.zeros((len(lenses), 1))
    fraction = priors.outlier_fraction or 0.0
    return scattered_h0(
        lenses, no_shared_errors, priors.distance_scatter, fraction, _OMEGA_M, WIDE_H0_PRIOR
    )


def _product_and_default(ratios: np.ndarray) -> tuple[H0Posterior, H0Posterior]:
    """The plain product, and the default."""
    lenses = lenses_of(ratios)
    return joint_h0(lenses, _OMEGA_M, WIDE_H0_PRIOR), default_h0(lenses).h0


def _width(posterior: H0Posterior) -> float:
    summary = posterior.summary()
    return (summary["h0_p84"] - summary["h0_p16"]) / 2


def _shift(before: H0Posterior, after: H0Posterior) -> float:
    """Of the median, in the later posterior's sigmas."""
    return (after.summary()["h0_median"] - before.summary()["h0_median"]) / _width(after)


def widening(n: int, trials: int, rng: np.random.Generator) -> float:
    """The mean width of the default over that of the plain product, for n consistent lenses."""
    pairs = (_product_and_default(rng.normal(1, _ERROR, n)) for _ in range(trials))
    return float(np.mean([_width(default) / _width(product) for product, default in pairs]))


def coverage(scatter: float, trials: int, rng: np.random.Generator) -> list[float]:
    """How often the 68% interval of ten lenses with a hidden `scatter` holds the truth.

    The first share is the plain product's, and the second the default's.
    """
    samples = np.exp(rng.normal(0, scatter, (trials, 10))) + rng.normal(0, _ERROR, (trials, 10))
    below = np.array(
        [[posterior.cdf(_H0) for posterior in _product_and_default(ratios)] for ratios in samples]
    )
    return (np.abs(below - 0.5) < 0.3413).mean(0).tolist()


def outlier_shift(factor: float, trials: int, rng: np.random.Generator) -> list[float]:
    """The mean shift of H0, in sigmas, when an eighth lens is added that is wrong by a `factor`.

    The first is the plain product's, and the second the default's.
    """
    shifts = []
    for ratios in rng.normal(1, _ERROR, (trials, 8)):
        before = _product_and_default(ratios[1:])
        ratios[0] *= factor
        after = _product_and_default(ratios)
        shifts.append(list(map(_shift, before, after)))
    return np.abs(shifts).mean(0).tolist()
