"""The likelihood of the time-delay distance: what every method hands to the joint H0."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from helpers.compilation import f4, vectorised
from helpers.lensing.distances import time_delay_distance
from helpers.mixture import effective_size
from helpers.simulation.prior import kappa_factor
from helpers.simulation.rays import exp

Form = Literal["kde", "lognormal", "normal"]
NODES = 193
SPAN = 4.0  # of the table on each side of its centre, in ln D_dt
TAIL = 1e-3  # height of the broad tail, relative to the peak
_LOWEST_H0 = 25.0  # km/s/Mpc; samples stop here, since a flat prior on D_dt needs an end


def nodes(centre: float, width: float) -> np.ndarray:
    """ln D_dt (NODES,), close together within `width` of the centre and far apart beyond."""
    return centre + width * np.sinh(np.linspace(-1, 1, NODES) * np.arcsinh(SPAN / width))


@dataclass(frozen=True, eq=False)
class DdtLikelihood:
    """p(delays, image | D_dt) up to a factor, with kappa_ext integrated out.

    No finite set of samples, and no network, knows a likelihood four sigma out. So a broad tail
    of relative height `tail` is added, and one wrong lens cannot drag a joint result.
    """

    z_lens: float
    z_source: float
    centre: float  # ln Mpc
    width: float
    table: np.ndarray  # (NODES,) log likelihood at `nodes`, 0 at the peak, without the tail
    tail: float = TAIL
    effective_samples: float = math.inf
    slope: np.ndarray | None = None  # (2, NODES): mean and variance of gamma given each D_dt

    def log_likelihood(self, ddt: np.ndarray) -> np.ndarray:
        """At distances in Mpc. Finite for every positive distance."""
        log_ddt = np.log(ddt)
        core = np.interp(log_ddt, nodes(self.centre, self.width), self.table)
        return np.logaddexp(core, log_tail((log_ddt - self.centre) / self.width, self.tail))

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """n distances in Mpc, under a flat prior that ends where H0 would be 25 km/s/Mpc."""
        coarse = nodes(self.centre, self.width)
        end = np.log(time_delay_distance(self.z_lens, self.z_source, _LOWEST_H0))
        x = np.interp(np.linspace(0, NODES - 1, 8 * NODES), np.arange(NODES), coarse)
        x = x[x <= max(end, self.centre + 2 * self.width)]
        density = np.exp(np.interp(x, coarse, self.table) + x - self.centre)
        mass = np.r_[0, np.cumsum(np.diff(x) * (density[1:] + density[:-1]))]
        return np.exp(np.interp(rng.uniform(0, mass[-1], n), mass, x))


def log_tail(pull: np.ndarray, height: float | np.ndarray) -> np.ndarray:
    """A Student t of four degrees of freedom, three widths wide."""
    with np.errstate(divide="ignore"):
        return np.log(height) - 2.5 * np.log1p(pull**2 / 36)


def _location(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The median, and half the 68% interval."""
    low, middle, high = np.quantile(
        values, [0.16, 0.5, 0.84], weights=weights, method="inverted_cdf"
    )
    return float(middle), float(high - low) / 2


@vectorised
def _sum_gaussians(ddt: np.ndarray, gaussians: np.ndarray, k0: float, s: float) -> np.ndarray:
    """Moments 0 to 2 of a value, (3, len(ddt)), over Gaussians in D_dt / k, with k ~ N(k0, s).

    The integral over k is Gaussian once D_dt / k is linearised about the best k.
    """
    best, error, height, value = gaussians[0], gaussians[1], gaussians[2], gaussians[3]
    out = np.zeros((3, len(ddt)))
    for j, distance in enumerate(ddt):
        m0 = m1 = m2 = 0.0
        for i in range(len(best)):
            offset, scatter = f4(distance - best[i] * k0), f4(best[i] * s)
            sigma = f4(error[i])
            k = f4(k0) + scatter * f4(s) * offset / (scatter**2 + (sigma * f4(k0)) ** 2)
            seen = f4(distance) / max(k, f4(0.1))
            slope = seen / max(k, f4(0.1))
            inverse = f4(1) / np.sqrt(sigma**2 + (slope * f4(s)) ** 2)
            seen *= f4(1) + (f4(s / k0) * sigma * inverse) ** 2  # the mean of the quadratic term
            pull = (seen - f4(best[i]) + slope * (k - f4(k0))) * inverse
            term = height[i] * (sigma * inverse * exp(f4(-0.5) * pull**2))
            m0, m1, m2 = m0 + term, m1 + term * value[i], m2 + term * value[i] ** 2
        out[0, j], out[1, j], out[2, j] = m0, m1, m2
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
    k0, s = kappa_factor(*kappa)
    size = effective_size(weights)
    middle, spread = _location(best, weights)
    typical = _location(error, weights)[0]
    middle = max(middle, typical)
    # Too narrow a Gaussian would leave gaps between the samples.
    least = (0.5 * spread * size**-0.2) ** 2 - (middle * s / k0) ** 2
    error = np.sqrt(np.maximum(error**2, least))
    centre, width = math.log(middle * k0), math.hypot(spread / middle, typical / middle, s / k0)
    values = np.zeros_like(best) if gamma is None else gamma
    gaussians = np.array([best, error, weights / error, values])
    total, first, second = _sum_gaussians(np.exp(nodes(centre, width)), gaussians, k0, s)
    slope = None
    if gamma is not None:
        tail = TAIL * total.max() / weights.sum()  # under the tail, D_dt says nothing of gamma
        norm = total + tail * weights.sum()
        mean = (first + tail * weights @ gamma) / norm
        variance = (second + tail * weights @ gamma**2) / norm - mean**2
        slope = np.array([mean, np.maximum(variance, 1e-10)])
    return DdtLikelihood(*redshifts, centre, width, np.log(total / total.max()), TAIL, size, slope)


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
    if form == "kde":  # Scott's rule, on a width that a long tail cannot inflate
        median, spread = _location(ddt, weights)
        bandwidth = min(std, spread or std) * size**-0.2
        # The kernels would add their own variance, so the samples close in by as much (Jones 1991).
        ddt = median + (ddt - median) * math.sqrt(1 - size**-0.4)
        return from_gaussians(ddt, np.full(len(ddt), bandwidth), weights, (z_lens, z_source))
    if form == "lognormal":
        centre, width = mean, std
        table = -0.5 * ((nodes(centre, width) - mean) / std) ** 2 - nodes(centre, width)
    elif form == "normal":
        centre, width = math.log(mean), std / mean
        table = -0.5 * ((np.exp(nodes(centre, width)) - mean) / std) ** 2
    else:
        raise ValueError(f"form must be kde, lognormal or normal, not {form!r}")
    return DdtLikelihood(z_lens, z_source, centre, width, table - table.max(), 0.0, size)
