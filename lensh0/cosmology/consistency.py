"""Whether the lenses' distances make sense: each against the prior on H0, and all together."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.stats import chi2

from helpers.h0.joint import H0Posterior, unit_distances
from helpers.h0.likelihood import NODES, DdtLikelihood, nodes
from helpers.lensing.distances import time_delay_distance
from lensh0.cosmology.disclosure import Revealing

WIDE_H0_PRIOR = (20.0, 150.0)  # km/s/Mpc, the default
# A posterior's density at an edge of its prior, over its peak's: 2σ from the peak, and 0.7σ.
REACHED, _PEAKED = math.exp(-2), 0.8
_LOWEST_H0 = 25.0  # km/s/Mpc, where the flat prior on D_dt ends, as for the stored samples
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


def ddt_distribution(likelihood: DdtLikelihood) -> tuple[np.ndarray, np.ndarray]:
    """A grid of ln D_dt (Mpc), and the likelihood's integral over D_dt / e^centre up to each node.

    The grid ends where the flat prior on D_dt of the stored samples does.
    """
    coarse = nodes(likelihood.centre, likelihood.width)
    end = math.log(time_delay_distance(likelihood.z_lens, likelihood.z_source, _LOWEST_H0))
    x = np.interp(np.linspace(0, NODES - 1, 8 * NODES), np.arange(NODES), coarse)
    x = x[x <= max(end, likelihood.centre + 2 * likelihood.width)]
    density = np.exp(np.interp(x, coarse, likelihood.table) + x - likelihood.centre)
    return x, cumulative_trapezoid(density, x, initial=0)


def ddt_quantiles(
    likelihood: DdtLikelihood, shares: Sequence[float] | np.ndarray = (0.5, 0.158655, 0.841345)
) -> np.ndarray:
    """Quantiles of D_dt in Mpc under a flat prior: by default the median, 16th and 84th."""
    x, mass = ddt_distribution(likelihood)
    return np.exp(np.interp(np.asarray(shares) * mass[-1], mass, x))


def absurd_distance(
    likelihood: DdtLikelihood, is_chain: bool, omega_m: float, h0_prior: tuple[float, float]
) -> str:
    """Whether a lens needs an H0 far outside the prior, and the likely unit of its data, or ""."""
    (distance,), grid = (
        unit_distances([likelihood], omega_m),
        nodes(likelihood.centre, likelihood.width),
    )
    h0, (low, high) = distance / math.exp(grid[likelihood.table.argmax()]), h0_prior
    allowed = np.log(distance / np.geomspace(low, high, 50))
    best = np.interp(allowed, grid, likelihood.table, left=-np.inf, right=-np.inf).max()
    if low / _FAR <= h0 <= high * _FAR or best > _EXCLUDED:
        return ""
    slips = _DISTANCE_SLIPS if is_chain else _DELAY_SLIPS
    question = min(slips, key=lambda slip: abs(math.log(h0 / slips[slip] / 70)))
    check = "that the samples are D_dt in Mpc" if is_chain else "the delays' unit, the pixel scale"
    hint = f" ({question}?)" if 45 < h0 / slips[question] < 110 else ""
    data = "the samples" if is_chain else "the delays"
    rest = f"far outside the prior of {low:g} to {high:g}{hint}; check {check} and the redshifts"
    return Revealing(f"{data} need H0 = {h0:.3g} km/s/Mpc, {rest}", f"{data} need an H0 {rest}")


def disagreement(
    likelihoods: Sequence[DdtLikelihood], names: Sequence[str], omega_m: float, marginalised: bool
) -> str:
    """A warning if the lenses' values of ln H0 scatter by more than their errors allow, or "".

    `marginalised` says whether the joint result allows for such scatter.
    """
    if (n := len(likelihoods)) < 2:
        return ""
    median, low, high = np.log([ddt_quantiles(lens) for lens in likelihoods]).T
    values, weights = np.log(unit_distances(likelihoods, omega_m)) - median, 4 / (high - low) ** 2
    offsets = values - np.average(values, weights=weights)
    total = float(weights @ offsets**2)
    pulls = np.abs(offsets) / np.sqrt(np.maximum(1 / weights - 1 / weights.sum(), 1e-12))
    worst = int(pulls.argmax())
    # In a large sample a slight excess of scatter is significant, but does not matter.
    if chi2.sf(total, n - 1) > _CHANCE or (total < 1.5 * (n - 1) and pulls[worst] < 6):
        return ""
    consequence = "so the joint uncertainty is too small"
    if marginalised:
        consequence = "which the joint uncertainty allows for"
    return (
        f"the lenses disagree on H0 (chi-square {total:.0f} for {n} lenses), {consequence}. "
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
