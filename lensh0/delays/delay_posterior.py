"""The delays' posterior as a mixture of its peaks, and the peaks of each pair's delay."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import softmax

from lensh0.delays.fitting import Fit, maximise, red_noise_allowance
from lensh0.delays.peak_samples import chain_samples, laplace_samples
from lensh0.delays.peak_search import Search

_CHAINED = 0.2  # the probability above which a peak gets a chain, and not a normal approximation
_LAPLACE_SAMPLES = 400
_LINKED = 2.5  # σ of their difference, within which two peaks of one delay count as one
_PLATEAU = 4.0  # times a peak's width: anything broader lies under the peak, and is no part of it
_CLIPPED = 4.5  # σ, beyond which a sample is no part of its peak
_LISTED = 1e-3  # the least probability of a delay's further peaks


def _visited(fit: Fit, start: Fit, chain: np.ndarray) -> bool:
    """Whether a chain from another peak has been all round this one, and so stands for both."""
    if not len(chain) or fit.model.quasars != start.model.quasars:
        return False
    low, high = np.quantile(chain, [0.01, 0.99], axis=0)
    return bool(((low <= fit.delays) & (fit.delays <= high)).all())


@dataclass(frozen=True, eq=False)
class Posterior:
    """Weighted samples of the k images' arrival times.

    Attributes:
        fits: the peaks and the rivals with several quasars, the most probable first.
        curvatures: for each fit, the covariance (k, k) in days² that the top of its peak implies.
        arrival: (n, k) days. Images of different quasars are a uniform random time apart.
        weight: (n,) which sum to 1.
        source: (n,) the fit that each sample is from.
    """

    fits: list[Fit]
    curvatures: list[np.ndarray]
    arrival: np.ndarray
    weight: np.ndarray
    source: np.ndarray

    @classmethod
    def sample(cls, unrelated: Fit, max_delay: float, rng: np.random.Generator) -> Self:
        """Search all delays up to `max_delay` days, from the fit of `fit_noise`."""
        search = Search(unrelated, max_delay)
        found, fits, evidences = search.peaks(), list[Fit](), list[float]()
        chains, parts, curvatures = list[tuple[Fit, np.ndarray]](), [], []
        weights = softmax(list(map(search.log_evidence, found)))
        rivals = [fit for fit, weight in zip(found, weights, strict=True) if weight > _LISTED]
        for fit, weight in zip(found, weights, strict=True):
            model, evidence = fit.model, search.log_evidence(fit)
            if (
                i := next((i for i, x in enumerate(chains) if _visited(fit, *x)), None)
            ) is not None:
                evidences[i] = np.logaddexp(evidences[i], evidence)
                continue
            if len(model.free_delays) and (weight > _CHAINED or not fits):
                free = np.concatenate([model.indices("shared_noise"), fit.free])
                fit = maximise(model, fit.parameters, free)
                arrival = chain_samples(fit, max_delay, rng, rivals)
                allowance = red_noise_allowance(fit)
            else:
                arrival = laplace_samples(fit, _LAPLACE_SAMPLES, rng)
                allowance = 0 * fit.delay_covariance
            extra = rng.multivariate_normal(0 * fit.delays, allowance, len(arrival), method="eigh")
            curvatures.append(fit.delay_covariance + allowance)
            shifts = rng.uniform(-max_delay, max_delay, arrival.shape)
            shifts[:, 0] = 0
            fits.append(fit)
            evidences.append(evidence)
            parts.append(arrival + extra + shifts[:, list(model.quasars)])
            chains.append((fit, arrival if weight > _CHAINED else arrival[:0]))
        weights = softmax(evidences)
        counts = np.array([len(part) for part in parts])
        source = np.arange(len(fits)).repeat(counts)
        return cls(fits, curvatures, np.vstack(parts), (weights / counts)[source], source)

    def related(self, first: int, second: int) -> np.ndarray:
        """(n,) whether the two images show one quasar in each sample."""
        same = [fit.model.quasars[first] == fit.model.quasars[second] for fit in self.fits]
        return np.array(same)[self.source]

    def moments(self, values: np.ndarray, members: np.ndarray) -> tuple[float, float]:
        """The mean and standard deviation of `values` (n,) over the samples of a mask."""
        weight = self.weight[members] + 1e-300
        mean = np.average(values[members], weights=weight)
        return float(mean), float(np.average((values[members] - mean) ** 2, weights=weight) ** 0.5)

    def peaks(self, first: int, second: int) -> list[np.ndarray]:
        """A mask (n,) of the samples in each peak of one delay, the most probable peak first."""
        delay, left = self.arrival[:, second] - self.arrival[:, first], self.related(first, second)
        sources = np.unique(self.source[left])
        means, widths = np.transpose([self.moments(delay, self.source == i) for i in sources])
        found: list[np.ndarray] = []
        for i, mean, width in zip(sources, means, widths, strict=True):
            if left[self.source == i].mean() < 0.5:
                continue
            linked = abs(means - mean) <= _LINKED * np.hypot(widths, width)
            members = left & np.isin(self.source, sources[linked & (widths < _PLATEAU * width)])
            for _ in range(2):
                centre, spread = self.moments(delay, members)
                members = left & (abs(delay - centre) <= _CLIPPED * spread)
            found.append(members)
            left = left & ~members
        found.sort(key=lambda members: -self.weight[members].sum())
        return found[:1] + [x for x in found[1:] if self.weight[x].sum() > _LISTED]
