"""The posterior over lens models, from the Hessian at the optimum.

Quasar positions are known far better than the slope, so the posterior is a thin curved sheet. It
is taken to be Gaussian in coordinates that flatten the sheet: a draw is bent until its images lie
where the Gaussian's linear model put them. Weights then hold the bending's Jacobian, and swap the
optimiser's normal prior for the true one with its bounds.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from helpers.bnn.mixture import Mixture
from helpers.forward.layout import MODEL, log_prior_ratio, within_limits
from helpers.forward.optimise import Optimum, Problem, inverse
from helpers.lensing.derivatives import image_offsets
from helpers.lensing.model import GAMMA, compiled, is_physical
from helpers.simulation.prior import Prior


@compiled
def _bend(draws: np.ndarray, targets: np.ndarray, gain: np.ndarray) -> tuple:
    """Move draws (n, 11) along `gain` (11, 2k) until their images lie at targets (n, k, 2)."""
    models, log_volume = draws.copy(), np.full(len(draws), -np.inf)
    for i in range(len(draws)):
        for _ in range(8):
            if not is_physical(models[i]):
                break
            offsets, derivatives = image_offsets(models[i], targets[i])
            response = derivatives @ gain
            if not np.isfinite(response.sum()) or not abs(np.linalg.det(response)) > 1e-9:
                break
            models[i] -= gain @ np.linalg.solve(response, offsets)
            if np.abs(offsets).max() < 1e-4:
                log_volume[i] = -np.log(abs(np.linalg.det(response)))
                break
    return models, log_volume


@dataclass(frozen=True, eq=False)
class FitPosterior:
    """The posterior of one lens's 11 parameters, given its pixels."""

    best: np.ndarray  # (11,)
    covariance: np.ndarray  # (11, 11) in the flat coordinates
    positions: np.ndarray  # (k, 2) of the quasars at the optimum, arcsec
    prior: Prior
    tilt: float = 0.0  # sigmas of gamma from the optimum to the Gaussian's mean

    @property
    def gaussian(self) -> Mixture:
        """The distribution whose draws `transform` takes."""
        along = self.covariance[GAMMA] / self.covariance[GAMMA, GAMMA] ** 0.5
        return Mixture(np.ones(1), (self.best + self.tilt * along)[None], self.covariance[None])

    @cached_property
    def _linear(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        offsets, slopes = image_offsets(self.best, self.positions)
        shared = slopes @ self.covariance
        gain = np.linalg.solve(shared @ slopes.T, shared).T
        return self.positions.ravel() + offsets, slopes, np.ascontiguousarray(gain)

    def bend(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Models (n, 11), image positions (n, 2k) and ln Jacobians (n,), -inf where it fails."""
        centre, slopes, gain = self._linear
        targets = centre + (draws - self.best) @ slopes.T
        shaped = targets.reshape(len(draws), -1, 2)
        models, log_volume = _bend(np.ascontiguousarray(draws), shaped, gain)
        return np.where(np.isfinite(log_volume)[:, None], models, draws), targets, log_volume

    def transform(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Lens models (n, 11) and log weights (n,) of draws from `gaussian`."""
        models, _, log_volume = self.bend(draws)
        return models, log_volume + log_prior_ratio(models, self.prior)


def posterior_at(problem: Problem, optimum: Optimum) -> FitPosterior:
    """The posterior about an optimum, with every parameter but the lens model's integrated out.

    A steeper slope enlarges the source plane, and with it the room for the other parameters. So
    the posterior's mass lies above its peak, by a third of a sigma for a faint double. The
    Hessian's determinant, one sigma to either side, measures that.
    """
    model, covariance, free = problem.model, optimum.covariance, problem.free
    places, volumes = model.blocks["positions"], []
    posterior = FitPosterior(
        optimum.x[MODEL], covariance[MODEL, MODEL], optimum.x[places].reshape(-1, 2), problem.prior
    )
    for sign in (-1, 1):
        x = optimum.x.copy()
        x[free] += sign * covariance[GAMMA] / covariance[GAMMA, GAMMA] ** 0.5
        (x[MODEL],), (x[places],), (bending,) = posterior.bend(x[None, MODEL])
        if not np.isfinite(bending):
            return posterior
        x = within_limits(x)
        rendering = model.render(x, problem.widths, True, model.depth(optimum.x))
        hessian = problem.normal_equations(x, rendering)[0] + np.diag(problem.normal_prior()[1])
        volumes.append(-inverse(hessian)[1] / 2 - bending)
    return replace(posterior, tilt=float(np.clip((volumes[1] - volumes[0]) / 2, -1, 1)))
