"""From a finished fit of a power law to one of stars in a halo, and the evidence between them."""

from dataclasses import replace

import numpy as np

from helpers.failure import LensFailure
from lensh0.fit import priors
from lensh0.fit.posterior.exact import log_marginal
from lensh0.fit.prepare.first_mass import fit_positions
from lensh0.fit.solve.normal_equations import inverse, linearise
from lensh0.fit.solve.optimise import Optimum, optimise, refitted
from lensh0.fit.solve.rounds import Solution, solve
from lensh0.model.composite import Composite
from lensh0.model.deflectors import POWER_LAW
from lensh0.model.host import HostPixels
from lensh0.model.lens import Lens
from lensh0.model.parameters import Parameter, Parameters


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
    mean_slope, _, low, high = block["gamma"]
    if not p.free[p.row(POWER_LAW, "gamma")]:
        low = high = mean_slope
    if low > stars or high < halo:
        raise LensFailure(
            f"stars in a halo need a gamma from {halo:.2f} to {stars:.2f}, which the model excludes"
        )
    block["gamma"] = block["gamma"]._replace(low=max(halo, low), high=min(stars, high))
    block["ln_r_s"] = Parameter(mean, scatter, mean - 3 * scatter, mean + 3 * scatter)
    values = np.insert(p.values, p.rows[POWER_LAW].stop, mean)
    p = Parameters({**p.blocks, POWER_LAW: block}).at(values)
    mass = replace(lens.mass, members=(replace(main, parts=(part, *main.parts[1:])), *others))
    for i, band in enumerate(lens.bands):
        blocks = list(band.blocks)
        scales = {
            each.source: replace(each.grid.scale, mass=mass.towards(each.source))
            for each, _ in band.terms(HostPixels)
        }
        for j, each in enumerate(blocks):
            if isinstance(each, HostPixels):
                blocks[j] = replace(each, grid=replace(each.grid, scale=scales[each.source]))
        lens = lens.with_band(i, blocks=tuple(blocks))
    return lens.replace(
        parameters=fit_positions(mass, p, lens.quasars()), mass=mass, log_det_gradient=None
    )


def log_evidence(optimum: Optimum) -> float:
    """Laplace's, up to a constant that depends on the pixels, their weights and the tolerances."""
    volume = inverse(optimum.covariance)[1] - 2 * np.log(optimum.lens.parameters.priors[1]).sum()
    return log_marginal(optimum.lens) + float(volume) / 2


def solve_composite(lens: Lens) -> tuple[Solution, float]:
    """A solved power law's lens solved again as a composite, and its gain in ln evidence.

    Both families see the same noise and the same linear terms. Tuning those terms' priors raises
    the evidence of either, so the power law gets as many further rounds.
    """
    composite = as_composite(lens)
    if lens.bands[0].blocks:
        composite = refitted(composite, linearise(composite, composite.render()))
    else:
        loose = optimise(composite.replace(astrometry=max(lens.astrometry, 1e-3)), 8, tolerance=1)
        composite = loose.lens.replace(astrometry=lens.astrometry)
    solution = solve(composite, hold_noise=True)
    solution.terms.clear()  # they are large, and are made again below
    gain = log_evidence(solution.optimum)
    gain -= log_evidence(solve(lens, 0, solution.rounds, True, descents=0).optimum)
    best = solution.optimum
    terms = linearise(best.lens, best.renderings) if lens.bands[0].blocks else []
    return solution._replace(terms=terms), gain
