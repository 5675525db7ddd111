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
from lensh0.model.band import Band
from lensh0.model.composite import Composite
from lensh0.model.deflectors import POWER_LAW, Deflectors
from lensh0.model.host import HostPixels
from lensh0.model.lens import Lens
from lensh0.model.light import SERSIC
from lensh0.model.parameters import Parameter, Parameters


def light_profiles(lens: Lens) -> np.ndarray:
    """(n, 5) of the lens galaxy in the first band: radius (arcsec), index, e1, e2 and flux."""
    blocks = lens.bands[0].galaxies[0].profiles
    profiles = np.array([lens.parameters[block] for block in blocks])
    logarithms = [name.startswith("ln_") for name in SERSIC]
    profiles[:, logarithms] = np.exp(profiles[:, logarithms])
    return profiles


def _composite_parameters(p: Parameters, part: Composite) -> Parameters:
    """With the halo's scale radius added, and gamma held to where neither mass is negative."""
    median, scatter = priors.HALO_RADIUS
    ln_r_s = float(np.log(median * p.get(POWER_LAW, "theta_E")))
    halo_slope, stars_slope = part.slope_range(np.r_[p[POWER_LAW], ln_r_s])
    if stars_slope < halo_slope + 0.3:
        raise LensFailure(
            "the lens galaxy's light is too faint or too broad to stand for its stars"
        )
    gamma = p.blocks[POWER_LAW]["gamma"]
    low, high = gamma.low, gamma.high
    if not p.free[p.row(POWER_LAW, "gamma")]:
        low = high = gamma.mean
    if low > stars_slope or high < halo_slope:
        raise LensFailure(
            f"stars in a halo need a gamma from {halo_slope:.2f} to {stars_slope:.2f}, which the "
            "model excludes"
        )
    return p.add(
        POWER_LAW,
        gamma=gamma._replace(low=max(halo_slope, low), high=min(stars_slope, high)),
        ln_r_s=Parameter(ln_r_s, scatter, ln_r_s - 3 * scatter, ln_r_s + 3 * scatter),
    )


def _with_grids_following(band: Band, mass: Deflectors) -> Band:
    """With source grids that grow with the source plane of another mass."""
    scales = {
        block.source: replace(block.grid.scale, mass=mass.towards(block.source))
        for block, _ in band.terms(HostPixels)
    }
    blocks = []
    for block in band.blocks:
        if isinstance(block, HostPixels):
            block = replace(block, grid=replace(block.grid, scale=scales[block.source]))
        blocks.append(block)
    return replace(band, blocks=tuple(blocks))


def as_composite(lens: Lens) -> Lens:
    """With the main power law replaced by stars and a halo that give the same images."""
    part = Composite(POWER_LAW, tuple(map(tuple, light_profiles(lens).tolist())))
    main, *companions = lens.mass.members
    main = replace(main, parts=(part, *main.parts[1:]))
    mass = replace(lens.mass, members=(main, *companions))
    p = fit_positions(mass, _composite_parameters(lens.parameters, part), lens.quasars())
    bands = tuple(_with_grids_following(band, mass) for band in lens.bands)
    return lens.replace(parameters=p, mass=mass, bands=bands)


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
    if lens.has_linear_terms:
        composite = refitted(composite, linearise(composite, composite.render()))
    else:
        loose = optimise(composite.replace(astrometry=max(lens.astrometry, 1e-3)), 8, tolerance=1)
        composite = loose.lens.replace(astrometry=lens.astrometry)
    solution = solve(composite, hold_noise=True)
    solution.terms.clear()  # they are large, and are made again below
    gain = log_evidence(solution.optimum)
    power_law = solve(lens, tolerance=0, adapting=solution.rounds, hold_noise=True, descents=0)
    power_law.terms.clear()
    gain -= log_evidence(power_law.optimum)
    best = solution.optimum
    terms = linearise(best.lens, best.renderings) if lens.has_linear_terms else []
    return solution._replace(terms=terms), gain
