"""The posterior over lens models, from the Hessian at the optimum.

Quasar positions are known far better than the slope, so the posterior is a thin curved sheet. It
is taken to be Gaussian in coordinates that flatten the sheet: a draw is bent until its images lie
on the quasars of the Gaussian's linear model. Weights then hold the bending's Jacobian, and swap
the optimiser's normal prior for the true one with its bounds. The Jacobian matters: a steeper slope
enlarges the source plane, which moves a faint double's gamma up by a third of a sigma. Where the
bending is strong, some hundred rendered draws correct the Gaussian itself.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from helpers.compilation import compiled
from helpers.lensing.derivatives import image_offsets
from helpers.lensing.model import GAMMA, is_physical
from helpers.mixture import Mixture, effective_size, normalised, weighted_moments
from helpers.simulation.prior import Prior
from lensh0.fit.optimise import Optimum, Problem, inverse
from lensh0.model.layout import MODEL, log_prior_ratio, within_limits

_P = MODEL.stop
_BENT = 0.2  # sigmas of bending beyond which the Gaussian is checked against the pixels
_RENDERED = 800  # draws for that check
_HEAVIEST = 5  # times the mean weight, so that one stray draw cannot spoil it


@compiled
def _bend(draws: np.ndarray, gain: np.ndarray) -> tuple:
    """Move draws (n, 11 + 2k) of models and quasars along `gain` until the lens equation holds."""
    points, log_volume = draws.copy(), np.full(len(draws), -np.inf)
    for i, point in enumerate(points):
        for _ in range(8):
            if not is_physical(point[:_P]):
                break
            offsets, derivatives = image_offsets(point[:_P], point[_P:].copy().reshape(-1, 2))
            response = derivatives @ gain[:_P] - gain[_P:]
            if not np.isfinite(response.sum()) or not abs(np.linalg.det(response)) > 1e-9:
                break
            point -= gain @ np.linalg.solve(response, offsets)
            if np.abs(offsets).max() < 1e-4:
                log_volume[i] = -np.log(abs(np.linalg.det(response)))
                break
    return points, log_volume


@dataclass(frozen=True, eq=False)
class FitPosterior:
    """The posterior of one lens's 11 parameters, given its pixels."""

    best: np.ndarray  # (11,)
    gaussian: Mixture  # in the flat coordinates: `transform` takes its draws
    positions: np.ndarray  # (k, 2) of the quasars at the optimum, arcsec
    gain: np.ndarray  # (11 + 2k, 2k): the moves that part images from quasars at least cost
    prior: Prior
    flexible: bool  # whether the host may depart from a Sersic profile

    def bend(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Models (n, 11), image positions (n, 2k) and ln Jacobians (n,), -inf where it fails."""
        offsets, slopes = image_offsets(self.best, self.positions)
        flat = np.c_[draws, self.positions.ravel() + offsets + (draws - self.best) @ slopes.T]
        points, log_volume = _bend(np.ascontiguousarray(flat), self.gain)
        points = np.where(np.isfinite(log_volume)[:, None], points, flat)
        return points[:, :_P], points[:, _P:], log_volume

    def transform(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Lens models (n, 11) and log weights (n,) of draws from `gaussian`."""
        models, _, log_volume = self.bend(draws)
        return models, log_volume + log_prior_ratio(models, self.prior, self.flexible)


def _others(problem: Problem) -> np.ndarray:
    """Which of the free parameters are neither the lens model nor the quasars' positions."""
    return np.setdiff1d(np.arange(_P, len(problem.free)), np.r_[problem.model.blocks["positions"]])


def _excess(
    problem: Problem, optimum: Optimum, posterior: FitPosterior, draws: np.ndarray
) -> np.ndarray:
    """ln(true posterior / Gaussian) at draws (n, 11), with the galaxies refitted linearly."""
    free, places, covariance = problem.free, problem.model.blocks["positions"], optimum.covariance
    rest = _others(problem)
    (mean, precision), rows = problem.normal_prior(), optimum.rendering.jacobian[rest]
    weighted, depth = rows / problem.variance, problem.model.depth(optimum.x)
    refit = inverse(weighted @ rows.T + np.diag(precision[rest]))[0]
    steps = (draws - posterior.best) @ np.linalg.solve(covariance[MODEL, MODEL], covariance[MODEL])
    costs = []
    for step, model, quasars, _ in zip(steps, *posterior.bend(draws), strict=True):
        x = optimum.x.copy()
        x[free] += step
        x[MODEL], x[places] = model, quasars
        x = within_limits(x)
        image = problem.model.render(x, problem.widths, depth=depth).total
        pull = weighted @ (problem.data - image) - (precision * (x[free] - mean))[rest]
        costs.append(problem.cost(x, image) - pull @ refit @ pull)
    return np.nan_to_num(-np.array(costs) / 2, nan=-np.inf) - posterior.gaussian.log_density(draws)


def _corrected(
    problem: Problem, optimum: Optimum, posterior: FitPosterior, rng: np.random.Generator
) -> Mixture:
    """The Gaussian, changed by as much as the true likelihood changes the moments of its draws."""
    gaussian = posterior.gaussian
    draws = gaussian.sample(4 * _RENDERED, rng)
    models, log_weights = posterior.transform(draws)
    bent = np.abs(models - draws) / gaussian.std
    if np.quantile(bent, 0.9, axis=0).max() < _BENT or not np.isfinite(log_weights).any():
        return gaussian
    if effective_size(weights := normalised(log_weights)) < _RENDERED:
        return gaussian
    draws = draws[rng.choice(len(draws), _RENDERED, p=weights)]
    weights = normalised(_excess(problem, optimum, posterior, draws)).clip(0, _HEAVIEST / _RENDERED)
    weights /= weights.sum()
    if effective_size(weights) < _RENDERED / 3:
        return gaussian
    precision, pull = inverse(gaussian.covariance)[0], np.zeros(_P)
    for sign, each in ((1, weights), (-1, np.full(_RENDERED, 1 / _RENDERED))):
        mean, covariance = weighted_moments(draws - posterior.best, each)
        change = sign * inverse(covariance)[0]
        precision, pull = precision + change, pull + change @ mean
    if linalg.eigvalsh(precision, inverse(gaussian.covariance)[0])[0] < 0.3:
        return gaussian
    covariance = inverse(precision)[0]
    return Mixture(np.ones(1), (posterior.best + covariance @ pull)[None], covariance[None])


def _room_shift(problem: Problem, optimum: Optimum) -> np.ndarray:
    """From the peak's lens model (11,) to the mean's, for the room that the other parameters have.

    Integrating them out multiplies the posterior by det(Hessian)^-1/2, which varies along gamma.
    """
    rest, along = _others(problem), optimum.covariance[GAMMA]
    along, precision = along / along[GAMMA] ** 0.5, np.diag(problem.normal_prior()[1][rest])
    x, depth, logs = optimum.x.copy(), problem.model.depth(optimum.x), []
    for step in (0.3, -0.3):  # sigmas
        x[problem.free] = optimum.x[problem.free] + step * along
        rows = problem.model.render(within_limits(x), problem.widths, True, depth).jacobian[rest]
        logs.append(inverse(rows / problem.variance @ rows.T + precision)[1])
    return np.clip((logs[1] - logs[0]) / (2 * 0.6), -1, 1) * along[MODEL]


def posterior_at(problem: Problem, optimum: Optimum, rng: np.random.Generator) -> FitPosterior:
    """The posterior about an optimum, with every parameter but the lens model's integrated out."""
    x, covariance, places = optimum.x, optimum.covariance, problem.model.blocks["positions"]
    rows = problem.offsets(x)[1]
    gain = covariance @ rows.T
    gain = np.ascontiguousarray((gain @ np.linalg.inv(rows @ gain))[np.r_[MODEL, places]])
    quasars, flexible = x[places].reshape(-1, 2), bool(problem.widths)
    gaussian = Mixture(np.ones(1), x[None, MODEL], covariance[None, MODEL, MODEL])
    posterior = FitPosterior(x[MODEL], gaussian, quasars, gain, problem.prior, flexible)
    if flexible:  # `_corrected` would refit too many parameters for a linear step to hold
        means = gaussian.means + _room_shift(problem, optimum)
        return replace(posterior, gaussian=replace(gaussian, means=means))
    return replace(posterior, gaussian=_corrected(problem, optimum, posterior, rng))
