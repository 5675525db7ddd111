"""Samples of the delays around one peak, with every other parameter marginalised."""

from collections.abc import Sequence

import numpy as np

from lensh0.delays.fitting import Fit

_WARM_UP = 60  # steps, in which the moves' lengths are tuned
_STEPS = 450  # for a double; each further delay adds half as many
_ACCEPTANCE = 0.3  # the share of moves that the tuning aims to accept
_DISTANT = 6.0  # σ between two peaks, beyond which a chain would cross too seldom to weigh them
_TAILS = 4  # degrees of freedom of the Student distribution that proposes new delays


def laplace_samples(fit: Fit, n: int, rng: np.random.Generator) -> np.ndarray:
    """Arrival times in days, (n, images), from the normal approximation to the peak."""
    return rng.multivariate_normal(fit.delays, fit.delay_covariance, n, method="eigh")


def _proposal(
    move: str, state: np.ndarray, n: int, length: float, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """A new state and the log of its Hastings factor. The last `n` numbers are the delays'.

    A state is the offset from the peak, scaled so that the normal approximation is N(0, 1).
    """
    trial = state.copy()
    if move == "walk":
        trial[-n:] += length * np.exp(rng.normal(0, 0.6)) * rng.normal(size=n)
        return trial, 0.0
    if move == "draw":
        trial[-n:] = rng.normal(size=n) / np.sqrt(rng.chisquare(_TAILS) / _TAILS)
        ratio = (_TAILS + trial[-n:] @ trial[-n:]) / (_TAILS + state[-n:] @ state[-n:])
        return trial, 0.5 * (_TAILS + n) * np.log(ratio)
    angle = min(length, np.pi / 2)
    trial[:-n] = np.cos(angle) * state[:-n] + np.sin(angle) * rng.normal(size=len(state) - n)
    return trial, 0.5 * (trial @ trial - state @ state)


def _walls(fit: Fit, others: Sequence[Fit], covariance: np.ndarray) -> np.ndarray:
    """A row w (n,) for each distant peak: w @ offset is 1 where the delays are midway to it.

    `covariance` (n, n) is that of the fit's own free delays, in days².
    """
    free = fit.model.free_delays
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    alike = [other for other in others if other.model.quasars == fit.model.quasars]
    offsets = [(other.parameters - fit.parameters)[free] for other in alike]
    rivals = np.reshape(offsets, (-1, len(free))) @ whiten.T
    rivals = rivals[np.linalg.norm(rivals, axis=1) > _DISTANT]
    return 2 * rivals @ whiten / (rivals**2).sum(axis=1, keepdims=True)


def chain_samples(
    fit: Fit, max_delay: float, rng: np.random.Generator, others: Sequence[Fit] = ()
) -> np.ndarray:
    """Arrival times in days, (steps, images), from a Metropolis chain that starts at the peak.

    Three moves take turns. The delays are drawn afresh, which suits a normal peak. They walk, by
    steps of very different lengths, which suits the fine structure that a rough quasar gives. The
    other parameters take a Crank–Nicolson step about their normal approximation (Cotter et al.
    2013, Statistical Science 28, 424), which suits many dimensions. The chain keeps to its own side
    of the midpoint between its peak and each distant one among the `others`.
    """
    model = fit.model
    free = model.free_delays
    n = len(free)
    # The delays come last, so their own moves leave the other parameters where they are.
    root = np.linalg.cholesky(np.linalg.inv(fit.information))
    limit = max(max_delay, 1.5 * np.ptp(fit.delays))
    walls = _walls(fit, others, root[-n:] @ root[-n:].T)
    state = np.zeros(len(root))
    current, parameters = fit.log_probability, fit.parameters
    lengths = {"draw": 1.0, "walk": 2.4 / np.sqrt(n), "others": 0.5}
    samples = []
    for step in range(-_WARM_UP, _STEPS * (n + 1) // 2):
        for move, length in lengths.items():
            trial, correction = _proposal(move, state, n, length, rng)
            proposed = fit.parameters.copy()
            proposed[fit.free] += root @ trial
            inside = np.ptp(proposed[model.at["delay"]]) <= limit
            inside &= (walls @ (proposed - fit.parameters)[free] < 1).all()
            value = model.log_probability(proposed) if inside else -np.inf
            accepted = np.log(rng.random()) < value - current + correction
            if accepted:
                state, current, parameters = trial, value, proposed
            if step < 0:
                lengths[move] *= np.exp(0.2 * (accepted - _ACCEPTANCE))
            else:
                samples.append(parameters[model.at["delay"]])
    return np.array(samples)
