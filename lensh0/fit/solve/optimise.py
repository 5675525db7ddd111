"""The most probable parameters, by Levenberg-Marquardt.

Quasar positions are parameters, held to the lens equation by a Gaussian constraint. When that is
tight the optimum lies in a thin curved valley, so every step is corrected back into it.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.optimize import lsq_linear

from lensh0.fit.solve.normal_equations import (
    BandEquations,
    Equations,
    LinearTerms,
    inverse,
    linearise,
)
from lensh0.model.band import Rendering
from lensh0.model.lens import Lens
from lensh0.model.parameters import Parameters

_FIRST_STEP = 0.02  # of the tolerance


class Optimum(NamedTuple):
    """Where the optimiser stopped."""

    lens: Lens
    cost: float
    covariance: np.ndarray  # of the nonlinear parameters, with the linear terms marginalised
    renderings: list[Rendering]
    equations: Equations
    remaining_chi2: float  # squared sigmas by which one more full step would move the mass model
    step: np.ndarray  # (parameters,) that step, which passes no limit
    outward: np.ndarray  # (parameters,) downhill gradient of those that a limit holds; else 0

    @property
    def chi2(self) -> float:
        """The worst band's mean squared residual, against the observer's noise."""
        pairs = zip((band.imaging for band in self.lens.bands), self.renderings, strict=True)
        pulls = (((c.data - r.total) ** 2 / c.variance)[np.isfinite(c.variance)] for c, r in pairs)
        return float(max(each.mean() for each in pulls))


def mass_rows(lens: Lens) -> np.ndarray:
    """The parameters of the mass and of the source's position."""
    return np.r_[tuple(lens.parameters.rows[block] for block in lens.mass.blocks)]


def penalty(lens: Lens) -> float:
    """-2 ln of the nonlinear parameters' prior and constraints, up to a constant."""
    (mean, std), constraints = lens.parameters.priors[:2], lens.constraints()
    pulls = np.r_[
        (lens.parameters.values - mean) / std, constraints.offsets / constraints.tolerances
    ]
    occam = (
        0
        if lens.log_det_gradient is None
        else lens.log_det_gradient @ (lens.parameters.values - mean)
    )
    return float(pulls @ pulls + occam)


def cost(lens: Lens, renderings: list[Rendering]) -> float:
    """-2 ln posterior, up to a constant."""
    pulls = []
    for band, rendering in zip(lens.bands, renderings, strict=True):
        pulls.append((band.imaging.data - rendering.total) / np.sqrt(band.variance))
        pulls.append(band.coefficients / band.prior_std)
    return float(sum(each @ each for each in pulls)) + penalty(lens)


def _stepped(
    equations: Equations, terms: list[LinearTerms], step: np.ndarray, share: float
) -> tuple[Lens, float]:
    """The lens after a step of the nonlinear parameters, and its cost.

    The linear terms follow, with a `share` of their own step. They are then fitted again if that
    helps, which it may not where their images have changed much since they were linearised.
    """
    lens = equations.lens
    for i, (band, own) in enumerate(zip(equations.bands, terms, strict=True)):
        lens = lens.with_band(
            i, coefficients=lens.bands[i].coefficients + band.step(own, step, share)
        )
    lens = lens.replace(parameters=lens.parameters.at(lens.parameters.values + step))
    trials = [(lens, cost(lens, renderings := lens.render()))]
    if lens.bands[0].blocks:
        again = refitted(lens, terms, renderings)
        trials.append((again, cost(again, again.render())))
    return min(trials, key=lambda trial: np.nan_to_num(trial[1], nan=np.inf))


def refitted(
    lens: Lens, terms: list[LinearTerms], renderings: list[Rendering] | None = None
) -> Lens:
    """With the best linear terms for its nonlinear parameters. Pass its `renderings` if known."""
    for i, (band, own) in enumerate(zip(lens.bands, terms, strict=True)):
        if band.blocks:
            r = renderings[i] if renderings else band.render(lens.parameters, lens.mass)
            lens = lens.with_band(i, coefficients=own.refit(band, r.total))
    return lens


def newton_step(
    hessian: np.ndarray, gradient: np.ndarray, p: Parameters
) -> tuple[np.ndarray, np.ndarray]:
    """The step (n,) to the least of a quadratic model within the parameters' limits.

    `gradient` (n,) points downhill. Also returns the covariance (n, n) that is left once the
    parameters that reach a limit are held there.
    """
    covariance, (low, high) = inverse(hessian)[0], p.priors[2:] - p.values
    step = covariance @ gradient
    if not ((step < low) | (step > high)).any():
        return step, covariance
    scale = np.diag(hessian) ** -0.5
    root = linalg.cholesky(hessian * scale * scale[:, None] + 1e-14 * np.eye(len(step)))
    right = linalg.solve_triangular(root, gradient * scale, trans=1)
    best = lsq_linear(root, right, (low / scale, np.maximum(high, low + 1e-12) / scale), "bvls")
    held = np.diag(1e8 * np.diag(hessian) * (best.active_mask != 0))
    return best.x * scale, inverse(hessian + held)[0]


def _along_valley(equations: Equations, hessian: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """A Newton step, corrected until the constraints' offsets are those of its linear model.

    Near a critical curve the corrections can run away, so they end once one makes matters worse.
    """
    lens, (offsets, tolerances, rows) = equations.lens, equations.constraints
    step, covariance = newton_step(hessian, gradient, p := lens.parameters)
    promised, gain = offsets + rows @ step, covariance @ rows.T / tolerances**2
    least, best = np.inf, step
    for _ in range(4):
        trial = p.at(p.values + step)
        error = np.nan_to_num(lens.replace(parameters=trial).constraints().offsets - promised)
        if (size := float(np.linalg.norm(error / tolerances))) > least:
            step = best
            break
        least, best, step = size, step, trial.values - p.values - gain @ error.clip(-0.1, 0.1)
        if np.abs(error / tolerances).max() < 0.1:
            break
    return p.at(p.values + step).values - p.values


def optimise(
    lens: Lens,
    steps: int = 30,
    tolerance: float = 0.05,
    terms: list[LinearTerms] | None = None,
    first: tuple[list[Rendering], list[BandEquations]] | None = None,
) -> Optimum:
    """Descend until the remaining chi-square is below `tolerance`, for at most `steps` steps.

    `terms` are the images of the linear terms, and `first` the renderings and equations at the
    start, if they are already known.
    """
    damping, rows, std = 0.0, mass_rows(lens), lens.parameters.priors[1]
    for remaining in range(steps, -1, -1):
        renderings = first[0] if first else lens.render(jacobian=True)
        terms = terms or linearise(lens, renderings)
        if first:
            equations, first = Equations(lens, first[1], lens.constraints()), None
        else:
            equations = Equations.of(lens, renderings, terms)
        now, (hessian, gradient) = cost(lens, renderings), equations.constrained()
        full, covariance = newton_step(hessian, gradient, lens.parameters)[0], inverse(hessian)[0]
        left = float(full[rows] @ inverse(covariance[np.ix_(rows, rows)])[0] @ full[rows])
        expected = full @ gradient + sum((b.reduced[:, -1] ** 2).sum() for b in equations.bands)
        # A first step is nearly always taken, lest a small change of the data decide on all of it.
        enough = tolerance * (_FIRST_STEP if remaining == steps and lens.bands[0].blocks else 1)
        if max(left, expected / 20) < enough or not remaining:
            break
        for attempt in range(7):
            damped = hessian + np.diag(damping * std**-2)
            share = (0.5 if lens.bands[0].blocks else 0.7) ** attempt
            step = _along_valley(equations, damped, gradient * share)
            trial, after = _stepped(equations, terms, step, share)
            gain = now - after
            if gain > 0 or expected < 4 * tolerance:
                break
            damping = max(8 * damping, 2.0)
        if not gain > 0:
            break
        lens, damping = trial, damping / 10
    outward = gradient - hessian @ full
    return Optimum(lens, now, covariance, renderings, equations, left, full, outward)
