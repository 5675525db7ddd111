"""From a finished fit of a power law to one of stars in a halo, and the evidence between them."""

import logging
from dataclasses import replace

import numpy as np

from helpers.failure import LensFailure
from lensh0.fit import priors
from lensh0.fit.discover import start
from lensh0.fit.posterior.alternatives import scatter_of_models
from lensh0.fit.solve.linear import LinearTerms, inverse, linearise
from lensh0.fit.solve.optimise import Optimum, cost, optimise, refitted
from lensh0.fit.solve.rounds import one_round
from lensh0.model.composite import Composite
from lensh0.model.deflectors import POWER_LAW
from lensh0.model.host import HostPixels
from lensh0.model.lens import Lens
from lensh0.model.parameters import Parameter, Parameters

log = logging.getLogger(__name__)
_ROUNDS = (2, 5)  # the least and the most


def light_profiles(lens: Lens) -> np.ndarray:
    """(n, 5) of the lens galaxy in the first band: radius (arcsec), index, e1, e2 and flux."""
    profiles = np.array([lens.parameters[each] for each in lens.bands[0].galaxies[0].profiles])
    profiles[:, [0, 1, 4]] = np.exp(profiles[:, [0, 1, 4]])
    return profiles


def as_composite(lens: Lens) -> Lens:
    """With the main power law replaced by stars and a halo that give the same images."""
    p, (main, *others) = lens.parameters, lens.mass.members
    part = Composite(POWER_LAW, tuple(map(tuple, light_profiles(lens).tolist())))
    median, scatter = priors.HALO_RADIUS
    mean = float(np.log(median * p.get(POWER_LAW, "theta_E")))
    halo, stars = part.slope_range(np.r_[p[POWER_LAW], mean])
    if stars < halo + 0.3:
        raise LensFailure(
            "the lens galaxy's light is too faint or too broad to stand for its stars"
        )
    block = dict(p.blocks[POWER_LAW])
    block["gamma"] = block["gamma"]._replace(low=halo, high=stars)
    block["ln_r_s"] = Parameter(mean, scatter, mean - 3 * scatter, mean + 3 * scatter)
    values = np.insert(p.values, p.rows[POWER_LAW].stop, mean)
    p = Parameters({**p.blocks, POWER_LAW: block}).at(values)
    mass = replace(lens.mass, members=(replace(main, parts=(part, *main.parts[1:])), *others))
    for i, band in enumerate(lens.bands):
        blocks = list(band.blocks)
        scale = next((b.grid.scale.of(mass) for b, _ in band.terms(HostPixels)), None)
        for j, each in enumerate(blocks):
            if scale and isinstance(each, HostPixels):
                blocks[j] = replace(each, grid=replace(each.grid, scale=scale))
        lens = lens.with_band(i, blocks=tuple(blocks))
    return lens.replace(
        parameters=start.fit_positions(mass, p, lens.quasars()), mass=mass, tilt=None
    )


def log_evidence(optimum: Optimum) -> float:
    """Laplace's, up to a constant that depends on the pixels and their weights."""
    lens = optimum.lens.replace(tilt=None)
    terms = linearise(lens, optimum.renderings)
    lens = refitted(lens, terms)
    volume = inverse(optimum.covariance)[1] - 2 * np.log(lens.parameters.priors[1]).sum()
    return float(volume - cost(lens, lens.render()) - sum(x.log_determinant for x in terms)) / 2


def composite_fit(optimum: Optimum) -> tuple[Optimum, np.ndarray, float]:
    """The best composite, the covariance that its choice of model adds, and its gain in evidence.

    Both families see the same noise and the same linear terms. Tuning those terms' priors raises
    the evidence of either, so the power law gets as many further rounds.
    """
    lens = as_composite(optimum.lens)
    if not lens.bands[0].blocks:
        loose = optimise(lens.replace(astrometry=max(lens.astrometry, 1e-3)), 8, tolerance=1)
        best = optimise(loose.lens.replace(astrometry=lens.astrometry), 20, tolerance=0.01)
        return best, 0 * best.covariance, log_evidence(best) - log_evidence(optimum)
    lens = refitted(lens, linearise(lens, lens.render()))
    renderings, terms = lens.render(jacobian=True), list[LinearTerms]()
    for n in range(_ROUNDS[1]):
        terms.clear()  # they are large
        before = lens.parameters.get(POWER_LAW, "gamma")
        best, terms = one_round(lens, renderings, fresh=False, local=True, damped=n > 1)
        lens, renderings, row = best.lens, best.renderings, lens.parameters.row(POWER_LAW, "gamma")
        gamma, error = lens.parameters.values[row], best.covariance[row, row] ** 0.5
        log.debug("composite: chi2 %.2f, gamma %.3f +- %.3f", best.chi2, gamma, error)
        if n + 1 >= _ROUNDS[0] and abs(gamma - before) < 0.3 * error and best.shortfall < 0.5:
            break
    scatter = scatter_of_models(best, terms)
    del terms
    for _ in range(n + 1):
        optimum = one_round(optimum.lens, optimum.renderings, False, True, True)[0]
    return best, scatter, log_evidence(best) - log_evidence(optimum)
