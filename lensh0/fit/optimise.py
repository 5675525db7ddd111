"""The most probable parameters, by Levenberg-Marquardt.

Quasar positions are parameters, tied to the lens equation by a penalty. When the tie is tight the
optimum lies in a thin curved valley, so every step is followed by a correction back into it.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import linalg

from helpers.lensing.derivatives import image_offsets
from helpers.mixture import Mixture
from helpers.simulation.prior import Prior
from lensh0.model.image import ImageModel, Rendering
from lensh0.model.layout import MODEL, SKY, normal_prior, pushed_out, within_limits

TIGHT = 2e-5  # arcsec: far below any astrometric error, so the lens equation holds


@dataclass(frozen=True, eq=False)
class Problem:
    """A posterior over the parameters of one cutout."""

    model: ImageModel
    data: np.ndarray  # (pixels,) e-/s
    variance: np.ndarray  # (pixels,), infinite where masked
    prior: Prior
    positions: np.ndarray  # (k, 2) from the catalogue, arcsec
    tie: float = TIGHT  # how far a quasar may lie from the model's image, arcsec
    widths: dict[str, float] = field(default_factory=dict)  # of the flexible blocks in use
    guide: Mixture | None = None  # stands in for the lens model's prior while the fit is rough

    @property
    def free(self) -> np.ndarray:
        """Indices of the parameters in use."""
        return self.model.free(self.widths)

    def normal_prior(self) -> tuple[np.ndarray, np.ndarray]:
        """Mean and precision of the parameters in use. Sky, fluxes and positions are free."""
        mean, std = np.zeros(self.model.size), np.ones(self.model.size)
        mean[:SKY], std[:SKY] = normal_prior(self.prior)
        if self.guide is not None:
            mean[MODEL], std[MODEL] = self.guide.mean, 2 * self.guide.std
        std[self.model.blocks["flux"]] = 1e6
        mean[self.model.blocks["positions"]] = self.positions.ravel()
        for name, width in self.widths.items():
            std[self.model.blocks[name]] = width
        return mean[self.free], std[self.free] ** -2

    def offsets(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the quasars to the model's images, (2k,), and derivatives (2k, free parameters)."""
        block = self.model.blocks["positions"]
        offsets, by_model = image_offsets(x[MODEL], x[block].reshape(-1, 2))
        rows = np.zeros((len(offsets), len(self.free)))
        rows[:, MODEL], rows[:, block] = by_model, -np.eye(len(offsets))
        return offsets, rows

    def cost(self, x: np.ndarray, image: np.ndarray) -> float:
        """-2 ln posterior, up to a constant."""
        mean, precision = self.normal_prior()
        return float(
            ((self.data - image) ** 2 / self.variance).sum()
            + precision @ (x[self.free] - mean) ** 2
            + ((self.offsets(x)[0] / self.tie) ** 2).sum()
        )

    def normal_equations(
        self, x: np.ndarray, rendering: Rendering
    ) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss-Newton Hessian and downhill gradient of pixels and tie, without the prior."""
        weight = self.variance**-0.5
        pixels, (offsets, rows) = rendering.jacobian * weight, self.offsets(x)
        hessian = pixels @ pixels.T + rows.T @ rows / self.tie**2
        residual = (self.data - rendering.total) * weight
        return hessian, pixels @ residual - rows.T @ offsets / self.tie**2


class Optimum(NamedTuple):
    """Where the optimiser stopped."""

    x: np.ndarray
    cost: float
    covariance: np.ndarray  # of the parameters in use
    rendering: Rendering
    shortfall: float  # squared sigmas by which one more full step would move the lens model


def inverse(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse and log determinant of a positive definite matrix, however it is scaled."""
    scale = np.diag(matrix) ** -0.5
    unit = matrix * scale * scale[:, None] + 1e-14 * np.eye(len(matrix))
    factor = linalg.cholesky(unit, lower=True)
    lower = linalg.lapack.dpotri(factor, lower=True)[0]
    full = (lower + np.tril(lower, -1).T) * scale * scale[:, None]
    return full, 2 * float(np.log(np.diag(factor) / scale).sum())


def _advance(
    problem: Problem, x: np.ndarray, hessian: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """Take a Newton step, then restore the quasars' offsets to what its linear model promised."""
    free, (offsets, rows), covariance = problem.free, problem.offsets(x), inverse(hessian)[0]
    step, trial = covariance @ gradient, x.copy()
    promised, gain = offsets + rows @ step, covariance @ rows.T / problem.tie**2
    trial[free] += step
    for _ in range(4):
        trial = within_limits(trial)
        trial[free] -= gain @ np.nan_to_num(problem.offsets(trial)[0] - promised).clip(-0.1, 0.1)
    return within_limits(trial)


def optimise(problem: Problem, x: np.ndarray, steps: int = 30, tolerance: float = 0.05) -> Optimum:
    """Descend from x until the shortfall is below `tolerance`, and little is left to gain."""
    mean, precision = problem.normal_prior()
    damping, depth = 0.0, problem.model.depth(x)
    for remaining in range(steps, -1, -1):
        depth = max(depth, problem.model.depth(x))
        rendering = problem.model.render(x, problem.widths, True, depth)
        cost = problem.cost(x, rendering.total)
        hessian, gradient = problem.normal_equations(x, rendering)
        gradient -= precision * (x[problem.free] - mean)
        covariance = inverse(hessian + np.diag(precision))[0]
        step = covariance @ gradient
        if (held := pushed_out(x, step)).size:
            hessian[held, held] *= 1e8
            step = inverse(hessian + np.diag(precision))[0] @ gradient
        shortfall = float(step[MODEL] @ inverse(covariance[MODEL, MODEL])[0] @ step[MODEL])
        if max(shortfall, step @ gradient / 20) < tolerance or not remaining:
            break
        for attempt in range(8):
            damped = hessian + np.diag(precision * (1 + damping))
            trial = _advance(problem, x, damped, gradient * 0.7**attempt)
            image = problem.model.render(trial, problem.widths, False, depth).total
            gain = cost - problem.cost(trial, image)
            if gain > 0 or step @ gradient < 4 * tolerance:
                break
            damping = max(8 * damping, 1.0)
        if not gain > 0:
            break
        x, damping = trial, damping / 10
    return Optimum(x, cost, covariance, rendering, shortfall)
