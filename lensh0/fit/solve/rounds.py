"""The full fit: in each round the evidence tunes the priors and the noise, and the fit follows."""

import logging
from typing import NamedTuple

import numpy as np

from lensh0.fit.discover import companions, start
from lensh0.fit.discover.basis import with_freedom
from lensh0.fit.discover.detection import Blob
from lensh0.fit.discover.weighing import with_weighed
from lensh0.fit.posterior.alternatives import scatter_of_models, scatter_of_rounds
from lensh0.fit.priors import MULTIPOLES
from lensh0.fit.solve import noise
from lensh0.fit.solve.evidence import best_ties, best_widths, occam_tilt
from lensh0.fit.solve.linear import Equations, LinearTerms, linearise
from lensh0.fit.solve.optimise import Optimum, optimise, refitted
from lensh0.inputs.observation import Companion
from lensh0.model.band import Rendering
from lensh0.model.deflectors import POWER_LAW
from lensh0.model.host import HOST_GRID, HOST_OFFSET
from lensh0.model.lens import Lens
from lensh0.model.mass import Multipole
from lensh0.model.parameters import Parameter, Parameters, position

log = logging.getLogger(__name__)
_ROUNDS = 13
_WORK = 6e11  # operations a band in its normal matrices, after which no more rounds are begun
_EASY = 1.15  # reduced chi-square below which the linear terms are not chosen a third time
_UNUSUAL = 9.5  # chi-square of the four multipoles that one galaxy in twenty exceeds
_GRID_STEP = 0.2  # by which ln(size of the host's pixels) may well change in one round


class Brief(NamedTuple):
    """What the rounds need to know besides the rough fit."""

    slope: Parameter  # the prior of gamma, which the rough fit held fixed
    ties: tuple[float, float]  # the least astrometric error and misalignment, arcsec
    host_centre: float  # how far the host's centre may lie from a quasar, arcsec
    listed: tuple[Companion, ...]
    doubtful: list[Blob]


def with_multipoles_freed(lens: Lens) -> Lens:
    """With a wider prior on the multipoles, if they are far larger than those of most galaxies.

    They then stand for some mass that the model lacks. Under the usual prior the fit would lower
    gamma instead, since a shallower lens needs less mass to move its images.
    """
    p, parts = lens.parameters, [x for x in lens.mass.members[0].parts if isinstance(x, Multipole)]
    usual = {x.block: MULTIPOLES[x.order] * p.get(POWER_LAW, "theta_E") for x in parts}
    squares = sum(((p[block] / std) ** 2).sum() for block, std in usual.items())
    if squares > _UNUSUAL:
        for block, std in usual.items():
            p = p.add(block, **dict.fromkeys("ab", Parameter(0, std * (squares / 4) ** 0.5)))
    return lens.replace(parameters=p)


def one_round(
    lens: Lens, renderings: list[Rendering], fresh: bool, local: bool, damped: bool
) -> tuple[Optimum, list[LinearTerms]]:
    """Tune the priors of the linear terms, which may be chosen afresh, and fit again.

    The Hessian lacks the Occam factor's curvature, so a fit can swing from round to round. A
    `damped` round takes only half of the change in that factor's gradient.
    """
    last = lens.tilt
    size = lens.parameters[HOST_GRID][0] if HOST_GRID in lens.parameters.blocks else 0.0
    free = Parameter(size, _GRID_STEP, size - 2 * _GRID_STEP, size + 2 * _GRID_STEP)
    lens = lens.replace(parameters=lens.parameters.add(HOST_GRID, change=free), tilt=None)
    last = None if fresh or not damped else last
    if fresh:
        lens = with_freedom(lens, renderings)
    terms = linearise(lens, renderings)
    if fresh:
        lens = refitted(lens, terms)
        renderings = lens.render(jacobian=True)
    equations = Equations.of(lens, renderings, terms)
    for i in range(len(terms)):
        terms[i] = terms[i].with_widths(terms[i].widths)  # frees its large Cholesky factor
        widths = best_widths(equations, i, terms[i], 4 if fresh else 2, local)[0]
        lens, terms[i] = lens.with_band(i, widths=widths), terms[i].with_widths(widths)
    tilt = occam_tilt(lens, renderings, terms)
    tilt = tilt if last is None else (tilt + last) / 2
    return optimise(lens.replace(tilt=tilt), 5, tolerance=0.15, terms=terms), terms


def full_fit(
    optimum: Optimum, brief: Brief, rng: np.random.Generator
) -> tuple[Optimum, np.ndarray]:
    """From a rough fit to the last, and the covariance that the choice of model adds to it.

    Round 0 holds gamma, since the noise at the quasars is not yet known. The linear terms are
    chosen before rounds 0 and 1, and again before round 3 unless the lens proves easy. After that
    the noise may take up what the host has left, and rounds go on until gamma is steady.
    """
    lens, p = optimum.lens, optimum.lens.parameters
    if HOST_OFFSET not in p.blocks:
        lens = lens.replace(parameters=p.add(HOST_OFFSET, **position(0j, brief.host_centre)))
    for i, (band, r) in enumerate(zip(lens.bands, optimum.renderings, strict=True)):
        lens = lens.with_band(i, variance=noise.first_variance(band, r))
    easy, damped, work, move, doubtful = False, False, 0, 0.0, brief.doubtful
    terms, earlier = list[LinearTerms](), list[Parameters]()
    for n in range(_ROUNDS):
        before = lens.parameters.get(POWER_LAW, "gamma")
        if n == 1:
            lens = start.with_slope(lens, brief.slope)
        if fresh := n < 2 or (n == 3 and not easy):
            lens = companions.reweighed(lens, brief.listed)
            lens = companions.without_empty_masses(lens, optimum) if n == 3 else lens
        lens = with_multipoles_freed(lens) if n else lens
        terms.clear()  # they are large
        optimum, terms = one_round(lens, optimum.renderings, fresh, n > 0, damped)
        lens, row = optimum.lens, optimum.lens.parameters.row(POWER_LAW, "gamma")
        gamma, error = lens.parameters.values[row], optimum.covariance[row, row] ** 0.5
        log.debug("round %d: chi2 %.2f, gamma %.3f +- %.3f", n, optimum.chi2, gamma, error)
        work += sum(len(t.dense) ** 2 * t.dense.shape[1] + len(t.widths) ** 3 for t in terms)
        damped |= n > 2 and move * (gamma - before) < -0.25 * error**2
        move = gamma - before
        steady = abs(move) < 0.3 * error and optimum.shortfall < 0.5
        spent = n == _ROUNDS - 1 or (n > 4 and work > _WORK * len(terms))
        if spent or (steady and n >= (2 if easy else 4)):
            break
        if n == 1:
            easy = optimum.chi2 < _EASY and optimum.shortfall < 1
            easy &= companions.without_empty_masses(lens, optimum).mass == lens.mass
        final = easy or n > 2
        earlier += [lens.parameters] * (easy or n > 1)
        weigh = n == (1 if easy else 2)
        if weigh and (heavier := with_weighed(lens, terms, doubtful)):
            heavier = heavier.replace(tilt=occam_tilt(heavier, heavier.render(), terms))
            optimum = optimise(heavier, 5, tolerance=0.5, terms=terms)
            lens, easy, final, doubtful, earlier = optimum.lens, False, False, [], []
        elif final:
            lens = best_ties(optimum.equations, *brief.ties)
        for i, (band, r) in enumerate(zip(lens.bands, optimum.renderings, strict=True)):
            kept = noise.unfitted_share(terms[i], rng)
            lens = lens.with_band(i, variance=noise.fitted_variance(band, r, kept, final))
    return optimum, scatter_of_models(optimum, terms) + scatter_of_rounds(optimum, earlier)
