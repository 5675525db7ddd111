"""The nearest maximum of a model's posterior, and the Laplace approximation around it."""

from dataclasses import dataclass, replace

import numpy as np

from lensh0.delays.model import Model

_STEP = 1e-5  # of the finite differences, in each parameter's own unit
_LONGEST_STEP = 1.5  # of the optimiser, in standard deviations of the prior
_DELAY_SCALE = 50.0  # days, the width that is given to a peak where the likelihood is flat
_RED_NOISE_FACTOR = 1.5  # on its variance; set on mocks with real residuals
_CONVERGED = 0.1  # the gain in log probability that is left


@dataclass(frozen=True, eq=False)
class Fit:
    """A maximum of the posterior.

    Attributes:
        parameters: the whole vector.
        free: (p,) the places of those that were varied.
        information: (p, p) their Fisher information, with the prior's.
    """

    model: Model
    parameters: np.ndarray
    log_probability: float
    free: np.ndarray
    information: np.ndarray

    @property
    def delays(self) -> np.ndarray:
        """Each image's arrival time in days, from an arbitrary zero."""
        return self.parameters[self.model.at["delay"]]

    @property
    def delay_covariance(self) -> np.ndarray:
        """Their covariance, (images, images), in days²."""
        at = self.model.at["delay"]
        whole = np.zeros((len(self.parameters), len(self.parameters)))
        whole[np.ix_(self.free, self.free)] = np.linalg.inv(self.information)
        return whole[at, at]

    @property
    def log_mass(self) -> float:
        """The log of the probability's integral over the peak, up to a constant for each lens."""
        volume = 0.5 * len(self.model.free_delays) * np.log(2 * np.pi)
        return self.log_probability - 0.5 * np.linalg.slogdet(self.information)[1] + volume


def _derivatives(model: Model, parameters: np.ndarray, free: np.ndarray) -> tuple:
    """The gradient (p,) and the Fisher information (p, p), from the innovations' derivatives.

    The equations are 3.4.66 and 3.4.69 of Harvey (1989), Forecasting, Structural Time Series Models
    and the Kalman Filter.
    """
    innovation, variance = model.innovations(parameters)
    changes = np.empty((2, len(free), len(variance)))
    for row, index in enumerate(free):
        moved = parameters.copy()
        moved[index] += _STEP
        changes[:, row] = model.innovations(moved, reorder=False)
    of_mean = (changes[0] - innovation) / (_STEP * np.sqrt(variance))
    of_variance = (changes[1] / variance - 1) / _STEP
    pulls = innovation / np.sqrt(variance)
    std = model.prior_std[free]
    gradient = 0.5 * of_variance @ (pulls**2 - 1) - of_mean @ pulls
    gradient -= (parameters - model.prior_mean)[free] / std**2
    information = of_mean @ of_mean.T + 0.5 * of_variance @ of_variance.T
    return gradient, information + np.diag(np.minimum(std, _DELAY_SCALE) ** -2)


def red_noise_allowance(fit: Fit) -> np.ndarray:
    """What the arrival times' covariance (images, images) would gain with more red noise.

    Real fast microlensing and drifts of the photometry come in bursts, and differ in timescale from
    image to image. Mocks with real residuals show that they move a delay further than the fitted
    stationary noise would. So its variance counts _RED_NOISE_FACTOR times.
    """
    parameters = fit.parameters.copy()
    parameters[fit.model.at["red_noise_rms"]] += 0.5 * np.log(_RED_NOISE_FACTOR)
    before, after = (
        replace(fit, information=_derivatives(fit.model, point, fit.free)[1]).delay_covariance
        for point in (fit.parameters, parameters)
    )
    values, vectors = np.linalg.eigh(after - before)
    return vectors * values.clip(0) @ vectors.T


def maximise(
    model: Model, start: np.ndarray, free: np.ndarray, steps: int = 15, give_up: float = -np.inf
) -> Fit:
    """Climb from `start` by damped Fisher scoring, and vary only the parameters at `free`.

    The climb ends early once it has no prospect of reaching the log probability `give_up`.
    """
    parameters = start
    best = model.log_probability(start)
    damping = 0.0
    reach = _LONGEST_STEP * np.minimum(model.prior_std[free], 5.0)
    for _ in range(steps):
        gradient, information = _derivatives(model, parameters, free)
        expected = 0.5 * gradient @ np.linalg.solve(information, gradient)
        if expected < _CONVERGED or best + 4 * expected < give_up:
            break
        before = best
        for _ in range(8):
            step = np.linalg.solve(information + damping * np.diag(reach**-2), gradient)
            while (abs(step) > reach).any():
                damping = 2 * damping + 1
                step = np.linalg.solve(information + damping * np.diag(reach**-2), gradient)
            trial = parameters.copy()
            trial[free] += step
            value = model.log_probability(trial)
            if value > best:
                parameters, best = trial, value
                damping /= 5
                break
            damping = 5 * damping + 5
        if best - before < _CONVERGED / 2:
            break
    return Fit(model, parameters, best, free, information)
