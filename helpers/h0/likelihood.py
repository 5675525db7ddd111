"""The likelihood of the time-delay distance: what every method hands to the joint H0."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from helpers.compilation import f4, vectorised
from helpers.lensing.distances import time_delay_distance
from helpers.mixture import effective_size, median_and_spread
from helpers.simulation.prior import kappa_factor
from helpers.simulation.rays import exp

Form = Literal["kde", "lognormal", "normal"]
NODES = 193
SPAN = 4.0  # of the table on each side of its centre, in ln D_dt
TAIL = 1e-3  # height of the broad tail, relative to the peak
MEDIAN_AND_SIGMAS = (0.5, 0.158655, 0.841345)  # shares of a normal below 0, -1 and +1 sigma
_LOG_FLOOR = -40.0  # ln of a Gaussian over its peak, below which it is held so that no sum is zero
_LOWEST_H0 = 25.0  # km/s/Mpc; samples stop here, since a flat prior on D_dt needs an end


def nodes(centre: float, width: float) -> np.ndarray:
    """ln D_dt (NODES,), close together within `width` of the centre and far apart beyond."""
    return centre + width * np.sinh(np.linspace(-1, 1, NODES) * np.arcsinh(SPAN / width))


def cumulative_integral(values: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """The integral (n,) of `values` (n,) up to each point of a `grid`, by the trapezoid rule."""
    areas = np.diff(grid) * (values[1:] + values[:-1]) / 2
    return np.concatenate([[0.0], np.cumsum(areas)])


@dataclass(frozen=True, eq=False)
class DdtLikelihood:
    """p(delays, image | D_dt) up to a factor, with kappa_ext integrated out.

    Neither a finite sample nor a network can estimate the far tail of a likelihood. So a broad
    tail of relative height `tail` is added, and one wrong lens cannot drag a joint result.
    """

    z_lens: float
    z_source: float
    centre: float  # ln Mpc
    width: float
    table: np.ndarray  # (NODES,) log likelihood at `nodes`, 0 at the peak, without the tail
    tail: float = TAIL
    effective_samples: float = math.inf
    slope: np.ndarray | None = None  # (2, NODES): mean and variance of gamma given each D_dt

    @property
    def grid(self) -> np.ndarray:
        """The values of ln D_dt (NODES,) at which `table` and `slope` are given."""
        return nodes(self.centre, self.width)

    def log_likelihood(self, ddt: np.ndarray) -> np.ndarray:
        """At distances in Mpc. Finite for every positive distance."""
        log_ddt = np.log(ddt)
        core = np.interp(log_ddt, self.grid, self.table)
        return np.logaddexp(core, log_tail((log_ddt - self.centre) / self.width, self.tail))

    def cumulative(self) -> tuple[np.ndarray, np.ndarray]:
        """A fine grid of ln D_dt, and the integral over D_dt / e^centre up to each of its points.

        That is the posterior under a flat prior on D_dt, which ends where H0 would be 25 km/s/Mpc.
        """
        grid = self.grid
        end = math.log(time_delay_distance(self.z_lens, self.z_source, _LOWEST_H0))
        log_ddt = np.interp(np.linspace(0, NODES - 1, 8 * NODES), np.arange(NODES), grid)
        log_ddt = log_ddt[log_ddt <= max(end, self.centre + 2 * self.width)]
        density = np.exp(np.interp(log_ddt, grid, self.table) + log_ddt - self.centre)
        return log_ddt, cumulative_integral(density, log_ddt)

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """n distances in Mpc, drawn from that posterior."""
        log_ddt, mass = self.cumulative()
        return np.exp(np.interp(rng.uniform(0, mass[-1], n), mass, log_ddt))


def log_tail(pull: np.ndarray, height: float | np.ndarray) -> np.ndarray:
    """A Student t of four degrees of freedom, three widths wide."""
    with np.errstate(divide="ignore"):
        return np.log(height) - 2.5 * np.log1p(pull**2 / 36)


@vectorised
def _sum_gaussians(ddt: np.ndarray, gaussians: np.ndarray, k0: float, s: float) -> np.ndarray:
    """Moments 0 to 2 of a value, (3, len(ddt)), over Gaussians in D_dt / k, with k ~ N(k0, s).

    The rows of `gaussians` (4, n) are their means and errors in Mpc, their heights and their
    values. The integral over k is Gaussian once D_dt / k is linearised about the best k.
    """
    best, error, height, value = gaussians[0], gaussians[1], gaussians[2], gaussians[3]
    out = np.zeros((3, len(ddt)))
    for j, distance in enumerate(ddt):
        total = first = second = 0.0
        for i in range(len(best)):
            offset = f4(distance - best[i] * k0)
            scatter = f4(best[i] * s)
            sigma = f4(error[i])
            k = f4(k0) + scatter * f4(s) * offset / (scatter**2 + (sigma * f4(k0)) ** 2)
            seen = f4(distance) / max(k, f4(0.1))
            slope = seen / max(k, f4(0.1))
            inverse = f4(1) / np.sqrt(sigma**2 + (slope * f4(s)) ** 2)
            seen *= f4(1) + (f4(s / k0) * sigma * inverse) ** 2  # the mean of the quadratic term
            pull = (seen - f4(best[i]) + slope * (k - f4(k0))) * inverse
            term = height[i] * (sigma * inverse * exp(f4(-0.5) * pull**2))
            total += term
            first += term * value[i]
            second += term * value[i] ** 2
        out[0, j], out[1, j], out[2, j] = total, first, second
    return out


def from_gaussians(
    best: np.ndarray,
    error: np.ndarray,
    weights: np.ndarray,
    redshifts: tuple[float, float],
    kappa: tuple[float, float] = (0.0, 0.0),
    gamma: np.ndarray | None = None,
) -> DdtLikelihood:
    """The sum of n Gaussians in D_dt (Mpc) with areas `weights`, and kappa_ext integrated out.

    `kappa` is the mean and error of kappa_ext, and `gamma` (n,) each Gaussian's mass slope.
    """
    factor, factor_std = kappa_factor(*kappa)
    size = effective_size(weights)
    middle, spread = median_and_spread(best, weights)
    typical_error, _ = median_and_spread(error, weights)
    middle = max(middle, typical_error)
    # Too narrow a Gaussian would leave gaps between the samples.
    least_variance = (0.5 * spread * size**-0.2) ** 2 - (middle * factor_std / factor) ** 2
    error = np.sqrt(np.maximum(error**2, least_variance))
    centre = math.log(middle * factor)
    width = math.hypot(spread / middle, typical_error / middle, factor_std / factor)
    values = np.zeros_like(best) if gamma is None else gamma
    gaussians = np.array([best, error, weights / error, values])
    ddt = np.exp(nodes(centre, width))
    total, first, second = _sum_gaussians(ddt, gaussians, factor, factor_std)
    slope = None
    if gamma is not None:
        tail = TAIL * total.max() / weights.sum()  # under the tail, D_dt says nothing of gamma
        norm = total + tail * weights.sum()
        mean = (first + tail * weights @ gamma) / norm
        variance = (second + tail * weights @ gamma**2) / norm - mean**2
        slope = np.array([mean, np.maximum(variance, 1e-10)])
    table = np.log(total / total.max())
    return DdtLikelihood(*redshifts, centre, width, table, TAIL, size, slope)


def _kernel_density(
    ddt: np.ndarray, weights: np.ndarray, std: float, redshifts: tuple[float, float]
) -> DdtLikelihood:
    """The Gaussian kernel density of samples (n,) whose standard deviation is `std`, in Mpc.

    Each node sums only the samples near it. For a long chain that is quicker than `from_gaussians`,
    and it needs no compiled code to be loaded.
    """
    order = np.argsort(ddt)
    ddt, weights = ddt[order], weights[order]
    size = effective_size(weights)
    median, spread = median_and_spread(ddt, weights)
    # Scott's rule, on a width that a long tail cannot inflate.
    bandwidth = min(std, spread or std) * size**-0.2
    # The kernels would add their own variance, so the samples close in by as much (Jones 1991).
    shrinkage = math.sqrt(1 - size**-0.4)
    ddt = median + (ddt - median) * shrinkage
    middle = max(median, bandwidth)
    centre = math.log(middle)
    width = math.hypot(spread * shrinkage, bandwidth) / middle

    reach = math.sqrt(-2 * _LOG_FLOOR) * bandwidth
    density = np.full(NODES, math.exp(_LOG_FLOOR) * weights.sum())
    for j, distance in enumerate(np.exp(nodes(centre, width))):
        near = slice(*np.searchsorted(ddt, [distance - reach, distance + reach]))
        density[j] += weights[near] @ np.exp((ddt[near] - distance) ** 2 * (-0.5 / bandwidth**2))
    return DdtLikelihood(*redshifts, centre, width, np.log(density / density.max()), TAIL, size)


def from_samples(
    ddt: np.ndarray,
    z_lens: float,
    z_source: float,
    weights: np.ndarray | None = None,
    form: Form = "kde",
) -> DdtLikelihood:
    """Fit one of the paper's forms to samples (n,) in Mpc, drawn under a flat prior on D_dt."""
    weights = np.ones(len(ddt)) if weights is None else weights
    size = effective_size(weights)
    values = np.log(ddt) if form == "lognormal" else ddt
    mean = float(np.average(values, weights=weights))
    std = math.sqrt(np.average((values - mean) ** 2, weights=weights))
    if not std > 1e-9 * abs(mean):
        raise ValueError("the samples of D_dt are all the same")
    if form == "kde":
        return _kernel_density(ddt, weights, std, (z_lens, z_source))
    if form == "lognormal":
        centre, width = mean, std
        table = -0.5 * ((nodes(centre, width) - mean) / std) ** 2 - nodes(centre, width)
    elif form == "normal":
        centre, width = math.log(mean), std / mean
        table = -0.5 * ((np.exp(nodes(centre, width)) - mean) / std) ** 2
    else:
        raise ValueError(f"form must be kde, lognormal or normal, not {form!r}")
    return DdtLikelihood(z_lens, z_source, centre, width, table - table.max(), 0.0, size)
