"""The most probable parameters, by Levenberg-Marquardt.

Quasar positions are parameters, tied to the lens equation by a penalty. When the tie is tight the
optimum lies in a thin curved valley, so every step is followed by a correction back into it.
"""

from typing import NamedTuple

import numpy as np

from lensh0.fit.solve.linear import Equations, LinearTerms, inverse, linearise
from lensh0.model.band import Rendering
from lensh0.model.lens import Lens


class Optimum(NamedTuple):
    """Where the optimiser stopped."""

    lens: Lens
    cost: float
    covariance: np.ndarray  # of the nonlinear parameters, with the linear terms marginalised
    renderings: list[Rendering]
    equations: Equations
    shortfall: float  # squared sigmas by which one more full step would move the mass model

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
    """-2 ln of the nonlinear parameters' prior and ties, up to a constant."""
    (mean, std), ties = lens.parameters.priors[:2], lens.ties()
    pulls = np.r_[(lens.parameters.values - mean) / std, ties.offsets / ties.widths]
    occam = 0 if lens.tilt is None else lens.tilt @ (lens.parameters.values - mean)
    return float(pulls @ pulls + occam)


def cost(lens: Lens, renderings: list[Rendering]) -> float:
    """-2 ln posterior, up to a constant."""
    pulls = []
    for band, rendering in zip(lens.bands, renderings, strict=True):
        pulls.append((band.imaging.data - rendering.total) / np.sqrt(band.variance))
        pulls.append(band.coefficients / band.widths)
    return float(sum(each @ each for each in pulls)) + penalty(lens)


def moved(equations: Equations, terms: list[LinearTerms], step: np.ndarray) -> Lens:
    """The lens after a step of the nonlinear parameters, with the linear terms following it."""
    lens = equations.lens
    for i, (band, own) in enumerate(zip(equations.bands, terms, strict=True)):
        lens = lens.with_band(i, coefficients=lens.bands[i].coefficients + band.step(own, step))
    return lens.replace(parameters=lens.parameters.at(lens.parameters.values + step))


def refitted(lens: Lens, terms: list[LinearTerms]) -> Lens:
    """With the best linear terms for its nonlinear parameters."""
    for i, (band, own) in enumerate(zip(lens.bands, terms, strict=True)):
        if band.blocks:
            image = band.render(lens.parameters, lens.mass).total
            lens = lens.with_band(i, coefficients=own.refit(band, image))
    return lens


def _along_valley(equations: Equations, hessian: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """A Newton step, corrected until the ties' offsets are what its linear model promised."""
    lens, (offsets, widths, rows) = equations.lens, equations.ties
    covariance, p = inverse(hessian)[0], lens.parameters
    step = covariance @ gradient
    promised, gain = offsets + rows @ step, covariance @ rows.T / widths**2
    for _ in range(4):
        trial = p.at(p.values + step)
        error = np.nan_to_num(lens.replace(parameters=trial).ties().offsets - promised)
        step = trial.values - p.values - gain @ error.clip(-0.1, 0.1)
        if np.abs(error / widths).max() < 0.1:
            break
    return p.at(p.values + step).values - p.values


def optimise(
    lens: Lens, steps: int = 30, tolerance: float = 0.05, terms: list[LinearTerms] | None = None
) -> Optimum:
    """Descend until the shortfall is below `tolerance`, and little is left to gain.

    `terms` are the images of the linear terms, if they are already known.
    """
    damping, rows = 0.0, mass_rows(lens)
    _, std, low, high = lens.parameters.priors
    for remaining in range(steps, -1, -1):
        renderings = lens.render(jacobian=True)
        terms = terms or linearise(lens, renderings)
        equations, now = Equations.of(lens, renderings, terms), cost(lens, renderings)
        hessian, gradient = equations.tied()
        covariance, values = inverse(hessian)[0], lens.parameters.values
        step = covariance @ gradient
        for _ in range(3):  # hold the parameters that a step would push through a limit
            held = np.flatnonzero(np.where(step > 0, high - values, values - low) < 1e-3)
            if not np.any(np.abs(step[held]) > 1e-6):
                break
            hessian[held, held] *= 1e8
            step = inverse(hessian)[0] @ gradient
        shortfall = float(step[rows] @ inverse(covariance[np.ix_(rows, rows)])[0] @ step[rows])
        expected = step @ gradient + sum((b.reduced[:, -1] ** 2).sum() for b in equations.bands)
        if max(shortfall, expected / 20) < tolerance or not remaining:
            break
        for attempt in range(7):
            damped = hessian + np.diag(damping * std**-2)
            step = _along_valley(equations, damped, gradient * 0.7**attempt)
            trial = refitted(moved(equations, terms, step), terms)
            gain = now - cost(trial, trial.render())
            if gain > 0 or expected < 4 * tolerance:
                break
            damping = max(8 * damping, 2.0)
        if not gain > 0:
            break
        lens, damping = trial, damping / 10
    return Optimum(lens, now, covariance, renderings, equations, shortfall)
