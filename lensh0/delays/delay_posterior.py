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
    if fit.model.quasars != start.model.quasars:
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
        found = search.peaks()
        weights = softmax([search.log_evidence(fit) for fit in found])
        rivals = [fit for fit, weight in zip(found, weights, strict=True) if weight > _LISTED]
        fits: list[Fit] = []
        chains: dict[int, np.ndarray] = {}  # of the probable peaks, by their place in `fits`
        evidences: list[float] = []
        parts, curvatures = [], []
        for fit, weight in zip(found, weights, strict=True):
            model = fit.model
            evidence = search.log_evidence(fit)
            visitors = [i for i, chain in chains.items() if _visited(fit, fits[i], chain)]
            if visitors:
                evidences[visitors[0]] = np.logaddexp(evidences[visitors[0]], evidence)
                continue
            if len(model.free_delays) and (weight > _CHAINED or not fits):
                free = np.concatenate([model.indices("shared_noise"), fit.free])
                fit = maximise(model, fit.parameters, free)
                arrival = chain_samples(fit, max_delay, rng, rivals)
                allowance = red_noise_allowance(fit)
            else:
                arrival = laplace_samples(fit, _LAPLACE_SAMPLES, rng)
                allowance = np.zeros_like(fit.delay_covariance)
            zero = np.zeros_like(fit.delays)
            extra = rng.multivariate_normal(zero, allowance, len(arrival), method="eigh")
            shifts = rng.uniform(-max_delay, max_delay, arrival.shape)  # of each further quasar
            shifts[:, 0] = 0
            if weight > _CHAINED:
                chains[len(fits)] = arrival
            fits.append(fit)
            evidences.append(evidence)
            curvatures.append(fit.delay_covariance + allowance)
            parts.append(arrival + extra + shifts[:, list(model.quasars)])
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
        delay = self.arrival[:, second] - self.arrival[:, first]
        left = self.related(first, second)  # the samples that no peak has taken yet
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
        return found[:1] + [mask for mask in found[1:] if self.weight[mask].sum() > _LISTED]
