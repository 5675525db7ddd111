"""The joint H0 of lenses that may disagree, on a grid.

Each lens's ln D_dt misses the true one by a further normal scatter s. With a small probability it
is an outlier, and misses by far more. Some errors are also shared between lenses, and so do not
average out. All of these are marginalised. `hierarchy.py` holds the same model for a chain.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtr

from helpers.distribution import Distribution
from helpers.h0.joint import NEGLIGIBLE, H0Posterior, above_negligible, unit_distances
from helpers.h0.likelihood import DdtLikelihood
from lensh0.cosmology.splines import cubic_spline

OUTLIER_WIDTH = 0.3  # by which an outlier misses, in ln D_dt or in ln of a dispersion

_PULLS = np.linspace(-4.5, 4.5, 25)  # values of s, in the coordinate where its prior is N(0, 1)
_WIDEST_STEP = 0.01  # in ln H0, between the points at which each lens is tabulated
_MARGIN = 1.0  # in ln H0, by which those points overhang the prior, for the scatter to reach
_REACH = 4.5  # sigmas of a shared error
_ROUNDING = 1e-14  # of a likelihood's peak, below which its cosine transform is noise
_AT_ONCE = 2_000_000  # values of the lenses' likelihoods in memory


@dataclass(frozen=True, eq=False)
class ScatterFit:
    """H0, the posterior median of s, and each lens's probability (n,) of being an outlier."""

    h0: H0Posterior
    scatter: float
    outlier_probability: np.ndarray


class _Sample:
    """The likelihoods of n lenses, on an even grid of ln H0."""

    def __init__(
        self,
        likelihoods: Sequence[DdtLikelihood],
        outlier_fraction: float,
        omega_m: float,
        limits: np.ndarray,
    ) -> None:
        self.likelihoods = likelihoods
        self.outlier_fraction = outlier_fraction
        self.distances = unit_distances(likelihoods, omega_m)
        self.widths = np.array([lens.width for lens in likelihoods])
        self.peaks = np.log(self.distances) - [lens.centre for lens in likelihoods]
        self.step = min(self.widths.min() / 2, _WIDEST_STEP)
        size = fft.next_fast_len(int((np.ptp(limits) + 2 * _MARGIN) / self.step) + 1, real=True)
        self.grid = limits[0] - _MARGIN + self.step * np.arange(size)

    def terms(
        self, lenses: np.ndarray, scatters: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For a few of the `lenses` at a time: their indices (k,), and their likelihoods.

        The first likelihood is the total, and the second its part in which the lens is an outlier.
        Each is (k, scatters, grid).
        """
        frequencies = np.pi * np.arange(len(self.grid)) / (len(self.grid) * self.step)
        blur = np.exp(-0.5 * np.outer(scatters, frequencies) ** 2)
        h0 = np.exp(self.grid)
        batch_size = max(_AT_ONCE // blur.size, 1)
        for start in range(0, len(lenses), batch_size):
            batch = lenses[start : start + batch_size]
            log_likelihoods = [
                self.likelihoods[i].log_likelihood(self.distances[i] / h0) for i in batch
            ]
            sound = fft.idct(fft.dct(np.exp(log_likelihoods))[:, None] * blur).clip(_ROUNDING)
            widths = self.widths[batch, None, None]
            variance = OUTLIER_WIDTH**2 + scatters[:, None] ** 2 + widths**2
            misses = self.grid - self.peaks[batch, None, None]
            height = self.outlier_fraction * widths / np.sqrt(variance)
            outlying = height * np.exp(misses**2 / (-2 * variance))
            yield batch, (1 - self.outlier_fraction) * sound + outlying, outlying

    def log_likelihood(self, lenses: np.ndarray, scatters: np.ndarray) -> np.ndarray:
        """Of some lenses together; (scatters, grid)."""
        return np.sum([np.log(total).sum(0) for _, total, _ in self.terms(lenses, scatters)], 0)

    def binned(self, log_h0: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Weights (scatters, m) at m values of ln H0, shared between the nearest grid points."""
        places = ((log_h0 - self.grid[0]) / self.step).clip(0, len(self.grid) - 1.001)
        below, share = places.astype(int), places % 1
        size = len(self.grid)
        binned = np.empty((len(weights), size))
        for i, row in enumerate(weights):
            upper = row * share
            binned[i] = np.bincount(below, row - upper, size) + np.bincount(below + 1, upper, size)
        return binned


class _Group(NamedTuple):
    """The lenses whose shared errors are the same."""

    lenses: np.ndarray  # (k,) indices
    log_likelihood: np.ndarray  # (scatters, grid)


def _groups(
    sample: _Sample, shared_errors: np.ndarray, scatters: np.ndarray
) -> tuple[np.ndarray, list[_Group]]:
    """The distinct rows (groups, kinds) of `shared_errors`, and the lenses that have each."""
    order = np.lexsort((sample.widths, sample.peaks))  # so that not even rounding depends on it
    errors, labels = np.unique(shared_errors, axis=0, return_inverse=True)
    groups = []
    for label in range(len(errors)):
        lenses = order[labels[order] == label]
        groups.append(_Group(lenses, sample.log_likelihood(lenses, scatters)))
    return errors, groups


def _closer(values: np.ndarray, log_density: np.ndarray) -> tuple[float, float]:
    """The interval of some `values` outside which a density on them is negligible."""
    first, last = above_negligible(log_density)
    return values[max(first - 1, 0)], values[min(last + 1, len(values) - 1)]


def _offsets(errors: np.ndarray, resolution: float) -> tuple[np.ndarray, np.ndarray]:
    """A grid over the shared errors (groups, kinds): each group's offsets (groups, m) in ln H0.

    Also returns the offsets' ln prior (m,). They lie about as close together as the `resolution`.
    """
    directions, sizes, _ = np.linalg.svd(errors, full_matrices=False)
    independent = (directions * sizes)[:, sizes > 1e-9]
    counts = _REACH * np.abs(independent).max(0) / (1.5 * resolution)
    axes = [np.linspace(-_REACH, _REACH, 2 * int(max(count, 4)) + 3) for count in counts]
    pulls = np.array(list(product(*axes)))
    return independent @ pulls.T, -0.5 * (pulls**2).sum(1)


def scattered_h0(
    likelihoods: Sequence[DdtLikelihood],
    shared_errors: np.ndarray,
    scatter: Distribution | None,
    outlier_fraction: float,
    omega_m: float,
    h0_prior: tuple[float, float],
) -> ScatterFit:
    """The posterior under a flat prior on H0, in flat Lambda-CDM.

    Args:
        likelihoods: of n lenses.
        shared_errors: (n, kinds) uncertainties of ln D_dt. Each kind is one error of all lenses.
        scatter: the prior of s, or None for no scatter.
        outlier_fraction: the prior probability that a lens is an outlier.
        omega_m: the matter density.
        h0_prior: its limits, km/s/Mpc.
    """
    prior = scatter or Distribution(mean=0, std=0)
    limits = np.log(h0_prior)
    sample = _Sample(likelihoods, outlier_fraction, omega_m, limits)
    errors, groups = _groups(sample, shared_errors, prior.quantile(ndtr(_PULLS)))

    # Close in on the peak, which many lenses make far narrower than the grid's step.
    rough_log_h0 = np.linspace(limits[0], limits[1], len(sample.grid))
    log_likelihood = np.sum([group.log_likelihood for group in groups], axis=0)
    rough = cubic_spline(sample.grid, log_likelihood, rough_log_h0) - _PULLS[:, None] ** 2 / 2
    pulls = np.linspace(*_closer(_PULLS, rough.max(1)), len(_PULLS))
    resolution = (sample.widths**-2).sum() ** -0.5
    offsets, log_prior = _offsets(errors, resolution)
    reach = np.abs(offsets).max()
    low, high = _closer(rough_log_h0, rough.max(0))
    low, high = np.clip([low - reach, high + reach], *limits)
    log_h0 = np.linspace(low, high, max(401, int(2 * (high - low) / resolution)))
    h0 = np.exp(log_h0)

    # Of all the pairs of an H0 and the shared errors, keep those that can matter at any s.
    curves = [cubic_spline(_PULLS, group.log_likelihood.T, pulls).T for group in groups]
    bound = log_prior + sum(
        cubic_spline(sample.grid, curve.max(0), log_h0[:, None] + offset)
        for curve, offset in zip(curves, offsets, strict=True)
    )
    rows, columns = np.nonzero(bound > bound.max() - NEGLIGIBLE)
    shifted = log_h0[rows] + offsets[:, columns]  # (groups, pairs): the ln H0 that each group has
    log_density = log_prior[columns] - pulls[:, None] ** 2 / 2
    for curve, group_log_h0 in zip(curves, shifted, strict=True):
        log_density += cubic_spline(sample.grid, curve, group_log_h0)
    density = np.exp(log_density - log_density.max())  # (scatters, pairs)
    marginal = np.bincount(rows, density.sum(0), len(h0))
    weights = density * np.gradient(h0)[rows]
    weights /= weights.sum()

    # Dividing the posterior by one lens's likelihood leaves that lens out.
    scatters = prior.quantile(ndtr(pulls))
    outlier_probability = np.empty(len(likelihoods))
    mean_without = np.empty(len(likelihoods))
    for group, group_log_h0 in zip(groups, shifted, strict=True):
        posterior = sample.binned(group_log_h0, weights)
        moment = sample.binned(group_log_h0, weights * h0[rows])
        for batch, total, outlying in sample.terms(group.lenses, scatters):
            without = 1 / total
            outlier_probability[batch] = np.tensordot(outlying * without, posterior)
            mean_without[batch] = np.tensordot(without, moment) / np.tensordot(without, posterior)
    influence = weights.sum(0) @ h0[rows] - mean_without

    shares = weights.sum(1)
    median_pull = np.interp(0.5, shares.cumsum() - shares / 2, pulls)
    joint = H0Posterior(h0, marginal / np.trapezoid(marginal, h0), influence)
    return ScatterFit(joint, float(prior.quantile(ndtr(median_pull))), outlier_probability)
