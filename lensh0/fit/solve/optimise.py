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
    band_equations,
    inverse,
    linearise,
)
from lensh0.model.band import Rendering
from lensh0.model.lens import Lens
from lensh0.model.parameters import Parameters

_FIRST_STEP = 0.02  # of the tolerance
_ATTEMPTS = 7  # at one step, each shorter and more damped than the last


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
        means = []
        for band, rendering in zip(self.lens.bands, self.renderings, strict=True):
            squares = (band.imaging.data - rendering.total) ** 2 / band.imaging.variance
            means.append(squares[np.isfinite(band.imaging.variance)].mean())
        return float(max(means))


def prior_cost(lens: Lens) -> float:
    """-2 ln of the nonlinear parameters' prior and constraints, up to a constant."""
    mean, std = lens.parameters.priors[:2]
    offsets, tolerances, _ = lens.constraints()
    pulls = np.r_[(lens.parameters.values - mean) / std, offsets / tolerances]
    return float(pulls @ pulls)


def pixel_cost(lens: Lens, renderings: list[Rendering]) -> float:
    """The chi-square of all the pixels, plus -2 ln of the linear terms' prior."""
    total = 0.0
    for band, rendering in zip(lens.bands, renderings, strict=True):
        residuals = (band.imaging.data - rendering.total) / np.sqrt(band.variance)
        coefficients = band.coefficients / band.prior_std
        total += residuals @ residuals
        total += coefficients @ coefficients
    return float(total)


def penalty(lens: Lens) -> float:
    """The `prior_cost`, plus the log determinant as far as the lens knows its gradient."""
    if lens.log_det_gradient is None:
        return prior_cost(lens)
    p = lens.parameters
    return prior_cost(lens) + float(lens.log_det_gradient @ (p.values - p.priors[0]))


def cost(lens: Lens, renderings: list[Rendering]) -> float:
    """-2 ln posterior, up to a constant."""
    return pixel_cost(lens, renderings) + penalty(lens)


def _take_step(
    equations: Equations, terms: list[LinearTerms], step: np.ndarray, share: float
) -> tuple[Lens, float]:
    """The lens after a step of the nonlinear parameters, and its cost.

    The linear terms follow, with a `share` of their own step. They are then fitted again if that
    helps, which it may not where their images have changed much since they were linearised.
    """
    lens = equations.lens
    for i, band in enumerate(equations.lens.bands):
        change = equations.bands[i].step(terms[i], step, share)
        lens = lens.with_band(i, coefficients=band.coefficients + change)
    lens = lens.replace(parameters=lens.parameters.at(lens.parameters.values + step))
    renderings = lens.render()
    trials = [(lens, cost(lens, renderings))]
    if lens.has_linear_terms:
        again = refitted(lens, terms, renderings)
        trials.append((again, cost(again, again.render())))
    return min(trials, key=lambda trial: np.nan_to_num(trial[1], nan=np.inf))


def refitted(
    lens: Lens, terms: list[LinearTerms], renderings: list[Rendering] | None = None
) -> Lens:
    """With the best linear terms for its nonlinear parameters. Pass its `renderings` if known."""
    for i, (band, band_terms) in enumerate(zip(lens.bands, terms, strict=True)):
        if band.blocks:
            rendering = renderings[i] if renderings else band.render(lens.parameters, lens.mass)
            lens = lens.with_band(i, coefficients=band_terms.refit(band, rendering.total))
    return lens


def newton_step(
    hessian: np.ndarray, gradient: np.ndarray, p: Parameters
) -> tuple[np.ndarray, np.ndarray]:
    """The step (n,) to the least of a quadratic model within the parameters' limits.

    `gradient` (n,) points downhill. Also returns the covariance (n, n) that is left once the
    parameters that reach a limit are held there.
    """
    covariance = inverse(hessian)[0]
    low, high = p.priors[2:] - p.values
    step = covariance @ gradient
    if not ((step < low) | (step > high)).any():
        return step, covariance
    scale = np.diag(hessian) ** -0.5
    root = linalg.cholesky(hessian * scale * scale[:, None] + 1e-14 * np.eye(len(step)))
    right = linalg.solve_triangular(root, gradient * scale, trans=1)
    bounds = low / scale, np.maximum(high, low + 1e-12) / scale
    best = lsq_linear(root, right, bounds, method="bvls")
    held = np.diag(np.where(best.active_mask != 0, 1e8 * np.diag(hessian), 0))
    return best.x * scale, inverse(hessian + held)[0]


def _along_valley(equations: Equations, hessian: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """A Newton step, corrected until the constraints' offsets are those of its linear model.

    Near a critical curve the corrections can run away, so they end once one makes matters worse.
    """
    lens = equations.lens
    p = lens.parameters
    offsets, tolerances, jacobian = equations.constraints
    step, covariance = newton_step(hessian, gradient, p)
    promised = offsets + jacobian @ step
    step_per_offset = covariance @ jacobian.T / tolerances**2
    least_error, best_step = np.inf, step
    for _ in range(4):
        trial = p.at(p.values + step)
        error = np.nan_to_num(lens.replace(parameters=trial).constraints().offsets - promised)
        size = float(np.linalg.norm(error / tolerances))
        if size > least_error:
            step = best_step
            break
        least_error, best_step = size, step
        step = trial.values - p.values - step_per_offset @ error.clip(-0.1, 0.1)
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
    mass_rows = lens.mass_rows()
    prior_precision = lens.parameters.priors[1] ** -2
    damping = 0.0
    for taken in range(steps + 1):
        if first:
            renderings, bands = first
            terms = terms or linearise(lens, renderings)
        else:
            renderings = lens.render(jacobian=True)
            terms = terms or linearise(lens, renderings)
            bands = band_equations(lens, renderings, terms)
        first = None  # its Jacobians are large
        equations = Equations(lens, bands, lens.constraints())
        present_cost = cost(lens, renderings)
        hessian, gradient = equations.constrained()
        covariance = inverse(hessian)[0]
        full_step = newton_step(hessian, gradient, lens.parameters)[0]
        mass_precision = inverse(covariance[np.ix_(mass_rows, mass_rows)])[0]
        remaining_chi2 = float(full_step[mass_rows] @ mass_precision @ full_step[mass_rows])
        linear_gain = sum((band.reduced[:, -1] ** 2).sum() for band in bands)
        expected_gain = full_step @ gradient + linear_gain
        # A first step is nearly always taken, lest a small change of the data decide on all of it.
        enough = tolerance * _FIRST_STEP if taken == 0 and lens.has_linear_terms else tolerance
        if max(remaining_chi2, expected_gain / 20) < enough or taken == steps:
            break
        for attempt in range(_ATTEMPTS):
            damped = hessian + np.diag(damping * prior_precision)
            share = (0.5 if lens.has_linear_terms else 0.7) ** attempt
            step = _along_valley(equations, damped, gradient * share)
            trial, trial_cost = _take_step(equations, terms, step, share)
            improved = trial_cost < present_cost
            if improved or expected_gain < 4 * tolerance:
                break
            damping = max(8 * damping, 2.0)
        if not improved:
            break
        lens = trial
        damping /= 10
    outward = gradient - hessian @ full_step
    return Optimum(
        lens, present_cost, covariance, renderings, equations, remaining_chi2, full_step, outward
    )
