"""H0 from one lens or many: the product of likelihoods, each taken at D_dt(H0)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from helpers.h0.likelihood import MEDIAN_AND_SIGMAS, DdtLikelihood, cumulative_integral
from helpers.lensing.distances import time_delay_distance

H0_PRIOR = (50.0, 90.0)
SUMMARY_KEYS = ("h0_median", "h0_p16", "h0_p84", "h0_mean", "h0_std")
NEGLIGIBLE = 30.0  # ln probability below the peak
_POINTS = 401
_FEW_LENSES = 20  # without one of so few, the posterior may spread far beyond the final grid


@dataclass(frozen=True, eq=False)
class H0Posterior:
    """A normalised density on a grid in km/s/Mpc, which covers all but e^-30 of its peak."""

    h0: np.ndarray
    density: np.ndarray
    influence: np.ndarray  # (n,) how far each lens moves the mean, against leaving it out

    def cdf(self, h0: float) -> float:
        """The probability below h0."""
        return float(np.interp(h0, self.h0, cumulative_integral(self.density, self.h0)))

    def summary(self) -> dict[str, float]:
        """The median, the ends of the 68.3% interval, the mean and the standard deviation."""
        mass = cumulative_integral(self.density, self.h0)
        mean = np.trapezoid(self.h0 * self.density, self.h0)
        std = np.trapezoid((self.h0 - mean) ** 2 * self.density, self.h0) ** 0.5
        values = [*np.interp(MEDIAN_AND_SIGMAS, mass, self.h0), mean, std]
        return dict(zip(SUMMARY_KEYS, map(float, values), strict=True))


def unit_distances(likelihoods: Sequence[DdtLikelihood], omega_m: float) -> np.ndarray:
    """D_dt H0 of each lens, (n,) in km/s."""
    z_lens, z_source = np.array([(lens.z_lens, lens.z_source) for lens in likelihoods]).T
    return time_delay_distance(z_lens, z_source, 1.0, omega_m)


def above_negligible(log_density: np.ndarray) -> tuple[int, int]:
    """The first and the last index at which a density (n,) is not negligible."""
    indices = np.flatnonzero(log_density > log_density.max() - NEGLIGIBLE)
    return indices[0], indices[-1]


def _density(log_density: np.ndarray, h0: np.ndarray) -> np.ndarray:
    density = np.exp(log_density - log_density.max(-1, keepdims=True))
    return density / np.trapezoid(density, h0)[..., None]


def joint_h0(
    likelihoods: Sequence[DdtLikelihood],
    omega_m: float = 0.3,
    h0_prior: tuple[float, float] = H0_PRIOR,
) -> H0Posterior:
    """The posterior in flat Lambda-CDM, under a flat prior between `h0_prior` in km/s/Mpc.

    One lens gives its own H0.
    """
    if not len(likelihoods):
        raise ValueError("there is no lens to combine")
    if not 0 < h0_prior[0] < h0_prior[1] < np.inf:
        raise ValueError(f"the H0 prior needs 0 < low < high, not {h0_prior}")
    lenses = list(zip(likelihoods, unit_distances(likelihoods, omega_m), strict=True))
    low, high = h0_prior
    rounds = []
    for _ in range(6):  # close in on a narrow peak
        h0 = np.linspace(low, high, _POINTS)
        terms = np.array([lens.log_likelihood(distance / h0) for lens, distance in lenses])
        total = np.sort(terms, axis=0).sum(0)  # sorted, so that not even rounding depends on order
        rounds.append((h0, terms, total))
        first, last = above_negligible(total)
        if last - first > _POINTS // 2:
            break
        low, high = h0[max(first - 1, 0)], h0[min(last + 1, _POINTS - 1)]
    density = _density(total, h0)

    grid, terms, total = rounds[0] if len(lenses) < _FEW_LENSES else rounds[-1]
    mean_without = np.trapezoid(grid * _density(total - terms, grid), grid)
    return H0Posterior(h0, density, np.trapezoid(h0 * density, h0) - mean_without)
