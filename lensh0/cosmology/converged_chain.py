"""Sample a posterior until its chain has converged, and measure its evidence.

Each parameter is mapped to one with a unit normal prior, where the posterior has no edges.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from helpers.mixture import Mixture, effective_size, log_sum, normalised, resampled

_ENOUGH = 40  # autocorrelation times that a chain must hold, after its first quarter is dropped
_FIRST = 600  # steps of the first run
_LONGEST = 20_000  # steps of any run
_KEPT = 20_000  # samples
_IMPORTANCE_DRAWS = 30_000
_BUMPS = 60  # normal distributions that together follow a curved posterior

LogLikelihood = Callable[[np.ndarray], np.ndarray]  # of points (m, d), as (m,)


class Chain(NamedTuple):
    """Samples (n, d), and the number of autocorrelation times that the chain lasted."""

    samples: np.ndarray
    times: float

    @property
    def converged(self) -> bool:
        """Whether it is long enough to trust."""
        return self.times >= 0.75 * _ENOUGH


def _walkers(d: int) -> int:
    """Their number in d dimensions."""
    return 4 * d + 8


def _start(log_posterior: LogLikelihood, d: int, n: int, rng: np.random.Generator) -> np.ndarray:
    """n walkers near the peak, from some rounds of drawing about the best points so far."""
    points = rng.standard_normal((12 * n, d))
    scores = log_posterior(points)
    for _ in range(12):
        best = np.argsort(-scores)[: 2 * n]
        new = rng.normal(points[best].mean(0), 1.3 * points[best].std(0), (6 * n, d))
        points = np.concatenate([points[best], new])
        scores = np.concatenate([scores[best], log_posterior(new)])
    best = np.argsort(-scores)[:n]
    if not np.isfinite(scores[best]).all():
        raise ValueError("the likelihood is zero nearly everywhere")
    return points[best]


def _run(
    log_posterior: LogLikelihood,
    start: np.ndarray,
    steps: int,
    rng: np.random.Generator,
    guide: Mixture | None = None,
) -> tuple[np.ndarray, float]:
    """The last three quarters of a run (steps, walkers, d), and their autocorrelation time.

    Half of the moves are independent draws from the `guide`, if there is one. Those cross a thin,
    curved posterior at once, where the walkers' own steps would creep along it.
    """
    import emcee  # which takes longer than a whole run that needs no chain

    moves = [(emcee.moves.DEMove(), 0.7), (emcee.moves.DEMove(gamma0=0.15), 0.3)]
    if guide:

        def jump(points: np.ndarray, _: object) -> tuple[np.ndarray, np.ndarray]:
            new = guide.sample(len(points), rng)
            return new, guide.log_density(points) - guide.log_density(new)

        moves.append((emcee.moves.MHMove(jump), 1.0))
    sampler = emcee.EnsembleSampler(*start.shape, log_posterior, moves=moves, vectorize=True)
    state = emcee.State(start, random_state=np.random.RandomState(rng.integers(2**32)).get_state())
    sampler.run_mcmc(state, steps, skip_initial_state_check=True)
    chain = sampler.get_chain(discard=steps // 4)
    with np.errstate(all="ignore"):
        times = emcee.autocorr.integrated_time(chain, tol=0)
    return chain, float(np.nan_to_num(times, nan=len(chain)).max())


def sample(
    log_likelihood: LogLikelihood, d: int, rng: np.random.Generator, steps: int | None = None
) -> Chain:
    """Run emcee in d dimensions for a given number of `steps`, or until it has converged.

    In that case each run guides a longer one, and only the last counts.
    """

    def log_posterior(points: np.ndarray) -> np.ndarray:
        values = np.nan_to_num(log_likelihood(points), nan=-np.inf, neginf=-np.inf)
        return values - (points**2).sum(1) / 2

    walkers = _walkers(d)
    length = steps or _FIRST
    start = _start(log_posterior, d, walkers, rng)
    chain, time = _run(log_posterior, start, length, rng)
    while not steps and len(chain) < _ENOUGH * time and length < _LONGEST:
        length = min(round(1.7 * length), _LONGEST)
        guide = _proposal(chain.reshape(-1, d), rng)
        chain, time = _run(log_posterior, chain[-1], length, rng, guide)
    thin = max(1, len(chain) * walkers // _KEPT)
    return Chain(chain[::thin].reshape(-1, d), len(chain) / time)


def _proposal(samples: np.ndarray, rng: np.random.Generator) -> Mixture:
    """Normal bumps on some of a chain's samples, and two broad ones that cover its tails."""
    mean = samples.mean(0)
    covariance = np.atleast_2d(np.cov(samples.T))
    centres = mean + 0.75 * (samples[rng.choice(len(samples), _BUMPS)] - mean)
    scales = np.r_[np.full(_BUMPS, 0.55), 1.5, 4][:, None, None]
    weights = np.r_[np.full(_BUMPS, 0.8 / _BUMPS), 0.15, 0.05]
    return Mixture(weights, np.vstack([centres, mean, mean]), scales * covariance)


def refined(
    log_likelihood: LogLikelihood, chain: Chain, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Samples (n, d) with less noise than a chain's, and ln of the evidence.

    Both come from independent draws about the chain, with importance weights. If those are too
    uneven to do better, the chain's own samples are returned.
    """
    proposal = _proposal(chain.samples, rng)
    points = proposal.sample(_IMPORTANCE_DRAWS, rng)
    parts = np.array_split(points, _IMPORTANCE_DRAWS // 200)
    log_weights = np.concatenate(
        [log_likelihood(part) - proposal.log_density(part) for part in parts]
    )
    log_prior = -(points**2 + np.log(2 * np.pi)).sum(1) / 2
    log_weights = np.where(np.isfinite(log_weights), log_weights, -np.inf) + log_prior
    log_evidence = float(log_sum(log_weights) - np.log(len(points)))
    weights = normalised(log_weights)
    if effective_size(weights) < _ENOUGH * _walkers(points.shape[1]):
        return chain.samples, log_evidence
    return points[rng.permutation(resampled(weights, _KEPT, rng))], log_evidence
