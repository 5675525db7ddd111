"""The second step of a fit: converge one fixed model, in its parameters and its hyperparameters.

The objective is the posterior of the nonlinear parameters, with the linear terms marginalised. Each
round takes the hyperparameters to their best values for the present fit, and the fit follows.
Those are the regularisation strengths, the noise, the tolerances of the constraints and the scale
of the multipoles' prior. Nothing is added to the model or removed from it.
"""

import logging
from typing import NamedTuple

import numpy as np

from lensh0.fit.solve import variance as noise
from lensh0.fit.solve.evidence import (
    best_regularisation,
    best_tolerances,
    log_det_gradient,
    with_multipole_scale,
)
from lensh0.fit.solve.normal_equations import (
    BandEquations,
    Equations,
    LinearTerms,
    band_equations,
    linearise,
)
from lensh0.fit.solve.optimise import Optimum, optimise, refitted
from lensh0.model.band import Rendering
from lensh0.model.deflectors import POWER_LAW
from lensh0.model.host import HOST_GRID
from lensh0.model.lens import Lens

log = logging.getLogger(__name__)
CONVERGED = 0.1  # sigma by which gamma and the Fermat potentials may still move in a round
_ADAPTING, _MOST_DESCENTS = 8, 5  # the most rounds with free hyperparameters, and with fixed ones
_ITERATIONS = 2  # towards the best regularisation, in one round
_SMALL_MOVE = 0.5  # sigma, over which the log determinant is linear
_STEPS, _TOLERANCE = 4, 0.04  # of the descent in one round: the most, and the remaining chi-square
_OVERRELAXATION = 2.0  # times its last move by which the size of the host's grids is moved on
_LONGEST_PUSH = 0.15  # in ln size
_NUDGE = 1e-6  # for derivatives by finite differences


class Solution(NamedTuple):
    """A solved model."""

    optimum: Optimum
    terms: list[LinearTerms]  # as they were linearised in the last round
    last_move: float  # of gamma or a Fermat potential in that round, in sigma
    rounds: int


def slope_and_potentials(lens: Lens) -> tuple[np.ndarray, np.ndarray]:
    """gamma and the Fermat potentials less the first (k,) in arcsec^2, and the Jacobian (k, n)."""
    p = lens.parameters
    rows = lens.mass_rows()
    models = np.tile(p.values, (len(rows) + 1, 1))
    models[np.arange(len(rows)), rows] += _NUDGE
    fermat = lens.mass.near_images(p, np.tile(lens.quasars(), (len(models), 1)), models).fermat
    values = np.c_[models[:, p.row(POWER_LAW, "gamma")], fermat[:, 1:] - fermat[:, :1]]
    jacobian = np.zeros((values.shape[1], len(p.values)))
    jacobian[:, rows] = (values[:-1] - values[-1]).T / _NUDGE
    return values[-1], jacobian


def slope_and_potential_moments(optimum: Optimum) -> tuple[np.ndarray, np.ndarray]:
    """The means and variances (k,) of `slope_and_potentials`, with the step that is left."""
    values, jacobian = slope_and_potentials(optimum.lens)
    return values + jacobian @ optimum.step, (jacobian @ optimum.covariance * jacobian).sum(1)


def _moves(before: np.ndarray, optimum: Optimum) -> tuple[np.ndarray, np.ndarray]:
    """gamma and the potentials (k,), and by how many sigma they differ from those `before`."""
    values, variances = slope_and_potential_moments(optimum)
    return values, (values - before) / np.sqrt(variances)


def descend(
    lens: Lens,
    renderings: list[Rendering],
    terms: list[LinearTerms],
    bands: list[BandEquations] | None = None,
    relaxation: float = 1.0,
) -> Optimum:
    """Fit the parameters, from renderings that have their Jacobians and any `bands` made of them.

    The Hessian lacks the curvature of the log determinant, so a fit can swing from round to round.
    `relaxation` is the share that is taken of the change in that determinant's gradient.
    """
    gradient = log_det_gradient(lens, renderings, terms)
    if lens.log_det_gradient is not None:
        gradient += (1 - relaxation) * (lens.log_det_gradient - gradient)
    bands = bands or band_equations(lens, renderings, terms)
    lens = lens.replace(log_det_gradient=gradient)
    return optimise(lens, _STEPS, _TOLERANCE, terms, first=(renderings, bands))


def one_round(
    lens: Lens,
    renderings: list[Rendering],
    terms: list[LinearTerms] | None = None,
    iterations: int = _ITERATIONS,
    local: bool = True,
    relaxation: float = 1.0,
) -> tuple[Optimum, list[LinearTerms]]:
    """Take some `iterations` towards the best regularisation, which may be `local`, and fit."""
    terms = terms or linearise(lens, renderings)
    equations = Equations.of(lens, renderings, terms)
    bands = list(equations.bands)
    if iterations:
        for i in range(len(bands)):
            prior_std = best_regularisation(equations, i, terms[i], iterations, local)[0]
            lens = lens.with_band(i, prior_std=prior_std)
            terms[i] = terms[i].with_prior(prior_std)
            bands[i] = bands[i].under(lens.bands[i], terms[i])
    optimum = descend(lens, renderings, terms, bands, relaxation)
    row = lens.parameters.row(POWER_LAW, "gamma")
    gamma, std = optimum.lens.parameters.values[row], optimum.covariance[row, row] ** 0.5
    log.debug(
        "chi2 %.3f, gamma %.4f +- %.4f, left %.2f", optimum.chi2, gamma, std, optimum.remaining_chi2
    )
    return optimum, terms


def refitted_round(
    lens: Lens,
    renderings: list[Rendering],
    iterations: int,
    local: bool = True,
    relaxation: float = 1.0,
) -> tuple[Optimum, list[LinearTerms]]:
    """`one_round`, once the coefficients are fitted to a basis that is new or has changed its size.

    The terms are linearised about `renderings`, which need no Jacobians.
    """
    terms = linearise(lens, renderings)
    lens = refitted(lens, terms)
    return one_round(lens, lens.render(jacobian=True), terms, iterations, local, relaxation)


def with_noise(optimum: Optimum, terms: list[LinearTerms], final: bool = True) -> Lens:
    """The fitted lens with the variances, and the multipoles' prior, that its residuals ask for.

    Once the model is `final`, the noise may take up what the host leaves, and the constraints get
    their best tolerances.
    """
    lens = with_multipole_scale(optimum.lens, optimum.covariance)
    if final:
        lens = lens.replace(**best_tolerances(optimum.equations))
    for i, (band, rendering) in enumerate(zip(lens.bands, optimum.renderings, strict=True)):
        kept = (1 - noise.leverage(terms[i])).clip(0.05, 1)
        lens = lens.with_band(i, variance=noise.fitted_variance(band, rendering, kept, final))
    return lens


def follow(
    renderings: list[Rendering], lens: Lens, terms: list[LinearTerms]
) -> tuple[Optimum, float]:
    """Converge a slightly changed lens under fixed hyperparameters; and its last move in sigma."""
    values = slope_and_potentials(lens)[0]
    for n in range(_MOST_DESCENTS):
        optimum = descend(lens, renderings, terms, relaxation=0.7 if n else 1)
        values, moves = _moves(values, optimum)
        lens, renderings = optimum.lens, optimum.renderings
        if np.abs(moves).max() < _SMALL_MOVE:
            break
    return optimum, float(np.abs(moves).max())


class _GridPush:
    """Moves the size of the host's grids on, beyond where a round has left it.

    The Hessian takes a change of that size for one of the host, and steps too timidly.
    """

    def __init__(self) -> None:
        self.factor = _OVERRELAXATION
        self.last_growth = 0.0

    def applied(self, before: float, lens: Lens) -> Lens:
        """A lens whose grids had the ln size `before` at the start of its round, pushed on."""
        growth = lens.parameters.get(HOST_GRID, "ln_size") - before
        if growth * self.last_growth < 0:  # it has overshot, and the secant says by how much
            self.factor = max((1 + self.factor) / (1 - growth / self.last_growth) - 1, 0)
        self.last_growth = growth
        log.debug(
            "the grids grow by %.3f, and are pushed on %.1f times as far", growth, self.factor
        )
        push = np.clip(self.factor * growth, -_LONGEST_PUSH, _LONGEST_PUSH)
        ln_size = before + (growth + push)
        return lens.replace(parameters=lens.parameters.set(HOST_GRID, ln_size=ln_size))


def solve(
    lens: Lens,
    tolerance: float = CONVERGED,
    adapting: int = _ADAPTING,
    hold_noise: bool = False,
    descents: int = _MOST_DESCENTS,
) -> Solution:
    """Take rounds until gamma and every Fermat potential move by less than `tolerance` sigma.

    The hyperparameters take part in at most `adapting` rounds. Where the ring says little, they and
    the slope can go on drifting together, so the parameters then converge alone, in at most
    `descents` further rounds. With `hold_noise` only the regularisation adapts, so that two models'
    evidences can be compared.
    """
    if not lens.has_linear_terms:
        return Solution(optimise(lens, 25, tolerance=0.003), [], 0.0, 0)
    values = slope_and_potentials(lens)[0]
    last_moves = np.zeros(len(values))
    relaxation = 1.0
    push = _GridPush()
    for n in range(1, adapting + descents + 1):
        iterations = _ITERATIONS if n <= adapting else 0
        ln_size = lens.parameters.get(HOST_GRID, "ln_size")
        if n == 1:
            optimum, terms = one_round(lens, lens.render(jacobian=True), iterations=iterations)
        else:
            optimum, terms = refitted_round(lens, lens.render(), iterations, relaxation=relaxation)
        values, moves = _moves(values, optimum)
        largest_move = float(np.abs(moves).max())
        log.debug("round %d moves gamma and the potentials by %s sigma", n, moves.round(2))
        if n == adapting + descents or largest_move < tolerance:
            break
        if moves @ last_moves < -0.5 * last_moves @ last_moves:  # the fit swings back
            relaxation = max(relaxation / 2, 0.25)
        last_moves = moves
        lens = optimum.lens
        if n < adapting and not hold_noise:
            lens = with_noise(optimum, terms)
        terms.clear()  # they are large
        lens = push.applied(ln_size, lens)
    return Solution(optimum, terms, largest_move, min(n, adapting))
