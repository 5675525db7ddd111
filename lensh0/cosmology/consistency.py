"""Whether the lenses' distances make sense: each against the prior on H0, and all together."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from helpers.h0.joint import H0Posterior, unit_distances
from helpers.h0.likelihood import MEDIAN_AND_SIGMAS, DdtLikelihood
from lensh0.cosmology.disclosure import Revealing

WIDE_H0_PRIOR = (20.0, 150.0)  # km/s/Mpc, the default
# A posterior's density at an edge of its prior, over its peak's.
REACHED = math.exp(-2)  # 2σ from the peak
_PEAKED = 0.8  # 0.7σ from it
_FAR = 1.2  # factor beyond the prior's edge, from which a lens's H0 may be absurd
_EXCLUDED = -2.0  # ln likelihood, relative to the peak: 2σ
_CHANCE = 1e-3  # below which a disagreement is reported
# The H0 that each slip gives, over the true one.
_DELAY_SLIPS = {
    "are the delays in hours": 1 / 24,
    "are the delays in weeks": 7,
    "are the delays in months": 30.4,
    "are the delays in years": 365.25,
}
_DISTANCE_SLIPS = {
    "are the samples in Gpc": 1e3,
    "are the samples in kpc": 1e-3,
    "are the samples in pc": 1e-6,
    "are the samples in Mpc/h": 1 / 0.7,
}


def ddt_quantiles(
    likelihood: DdtLikelihood, shares: Sequence[float] | np.ndarray = MEDIAN_AND_SIGMAS
) -> np.ndarray:
    """Quantiles of D_dt in Mpc under a flat prior: by default the median, 16th and 84th."""
    log_ddt, mass = likelihood.cumulative()
    return np.exp(np.interp(np.asarray(shares) * mass[-1], mass, log_ddt))


def absurd_distance(
    likelihood: DdtLikelihood, is_chain: bool, omega_m: float, h0_prior: tuple[float, float]
) -> str:
    """Whether a lens needs an H0 far outside the prior, and the likely unit of its data, or ""."""
    low, high = h0_prior
    (distance,) = unit_distances([likelihood], omega_m)
    grid = likelihood.grid
    h0 = distance / math.exp(grid[likelihood.table.argmax()])
    allowed = np.log(distance / np.geomspace(low, high, 50))
    best = np.interp(allowed, grid, likelihood.table, left=-np.inf, right=-np.inf).max()
    if low / _FAR <= h0 <= high * _FAR or best > _EXCLUDED:
        return ""
    if is_chain:
        data, slips, check = "the samples", _DISTANCE_SLIPS, "that the samples are D_dt in Mpc"
    else:
        data, slips, check = "the delays", _DELAY_SLIPS, "the delays' unit, the pixel scale"
    question = min(slips, key=lambda slip: abs(math.log(h0 / slips[slip] / 70)))
    hint = f" ({question}?)" if 45 < h0 / slips[question] < 110 else ""
    rest = f"far outside the prior of {low:g} to {high:g}{hint}; check {check} and the redshifts"
    return Revealing(f"{data} need H0 = {h0:.3g} km/s/Mpc, {rest}", f"{data} need an H0 {rest}")


def disagreement(
    likelihoods: Sequence[DdtLikelihood], names: Sequence[str], omega_m: float, marginalised: bool
) -> str:
    """A warning if the lenses' values of ln H0 scatter by more than their errors allow, or "".

    `marginalised` says whether the joint result allows for such scatter.
    """
    n = len(likelihoods)
    if n < 2:
        return ""
    median, low, high = np.log([ddt_quantiles(lens) for lens in likelihoods]).T
    log_h0 = np.log(unit_distances(likelihoods, omega_m)) - median
    weights = 4 / (high - low) ** 2
    offsets = log_h0 - np.average(log_h0, weights=weights)
    chi2 = float(weights @ offsets**2)
    pulls = np.abs(offsets) / np.sqrt(np.maximum(1 / weights - 1 / weights.sum(), 1e-12))
    worst = int(pulls.argmax())
    chance = chdtrc(n - 1, chi2)  # of a larger chi-square
    # In a large sample a slight excess of scatter is significant, but does not matter.
    is_slight = chi2 < 1.5 * (n - 1) and pulls[worst] < 6
    if chance > _CHANCE or is_slight:
        return ""
    consequence = "so the joint uncertainty is too small"
    if marginalised:
        consequence = "which the joint uncertainty allows for"
    return (
        f"the lenses disagree on H0 (chi-square {chi2:.0f} for {n} lenses), {consequence}. "
        f"{names[worst]!r} lies {pulls[worst]:.1f} sigma from the others; check its delays, "
        "redshifts and kappa_ext"
    )


def is_wide(h0_prior: tuple[float, float]) -> bool:
    """Whether a prior on H0 is as wide as the default."""
    return h0_prior[0] <= WIDE_H0_PRIOR[0] and h0_prior[1] >= WIDE_H0_PRIOR[1]


def is_cut_off(posterior: H0Posterior, h0_prior: tuple[float, float]) -> bool:
    """Whether a posterior reaches an edge of its prior, so that the edge would decide H0.

    The wide prior is meant to say nothing. A narrower one is its user's knowledge, and may cut.
    """
    return edge_density(posterior) > (REACHED if is_wide(h0_prior) else _PEAKED)


def edge_density(posterior: H0Posterior) -> float:
    """A posterior's density at the ends of its grid, over that at its peak.

    The grid ends either at an edge of the prior, or where the density is negligible.
    """
    return float(posterior.density[[0, -1]].max() / posterior.density.max())
