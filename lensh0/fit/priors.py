"""The fit's priors. The optimiser uses normal ones, and weights then restore their true shapes."""

from collections.abc import Collection
from functools import lru_cache

import numpy as np

from helpers.distribution import Distribution
from helpers.lensing import model as m
from helpers.simulation.prior import Prior, draw_lenses
from lensh0.model.parameters import FIXED, Parameter

# The fit's own prior, for lenses of unknown origin. It uses only these keys. The slope's mean and
# scatter are about those of galaxy lenses (Auger et al. 2010; Shajib et al. 2021).
BROAD = Prior(
    gamma=Distribution(mean=2.0, std=0.15, low=1.3, high=2.7),
    q=Distribution(mean=0.75, std=0.18, low=0.2, high=1.0),
    shear=Distribution(mean=0.045, std=0.9, low=1e-5, high=0.5, log=True),
    R_source=Distribution(mean=0.25, std=0.8, low=0.02, high=3.0, log=True),
    n_source=Distribution(mean=2.0, std=0.6, low=0.4, high=8.0, log=True),
    q_source=Distribution(mean=0.65, std=0.2, low=0.2, high=1.0),
    R_light=Distribution(mean=0.8, std=0.8, low=0.05, high=8.0, log=True),
    n_light=Distribution(mean=3.0, std=0.5, low=0.4, high=9.0, log=True),
    q_light=Distribution(mean=0.75, std=0.2, low=0.2, high=1.0),
)
MULTIPOLES = {3: 0.005, 4: 0.01}  # rms of each component, over theta_E (Hao et al. 2006)
ASTROMETRY = 0.002  # arcsec by which substructure moves a real lens's images, at least
MISALIGNMENT = 0.02  # arcsec along each axis between a real galaxy's mass and its light, at least
HOST_CENTRE = 0.015  # arcsec along each axis between a quasar and the centre of an irregular host
PAPER_HOST_CENTRE = 0.002  # the same without multipoles
HALO_RADIUS = (7.0, 0.4)  # an NFW scale radius over theta_E, and its scatter in ln (Gavazzi 2007)
COMPANION_SCATTER = 0.6  # of a companion's theta_E, over that expected from its light
COMPANION_SLOPE = Parameter(2.0, 0.1, 1.5, 2.5)  # of an elliptical companion
COMPANION_SHAPE = 0.08  # rms between each component of its mass's ellipticity and its light's
DUST_DEPTH = 0.5  # rms optical depth at the middle of a lane of dust
DUST_PATCHES = 0.7  # rms of its patches' nodes, over the depth there
DUST_COLOUR = 0.8  # rms of the ln of its depth in another band, over that in the band that shows it
DUST_BEHIND = Parameter(0.5, 0.1, 0, 1)  # the share of the lens's own light that it dims
# An NFW halo of some 1e13 to 1e14 solar masses at a lens's redshift. r_s is in arcsec, and is
# held: the ring cannot tell it from kappa_s, and the fit strays along their degeneracy.
GROUP = {"kappa_s": Parameter(0.06, 0.05, 0, 2), "r_s": Parameter(20, FIXED, 1, 300)}
RATIO = Parameter(1, 0.3, 0.2, 3)  # D_ls / D_s of a further source, over the quasar's
# Where a redshift gives that ratio r, it is uncertain by the first number, as the nearer source has
# mass, and by the second times r (r - 1), as a mass sheet of that size would change it.
RATIO_TOLERANCE = (0.01, 0.1)
# The probability that an object found in the image has mass: a resolved galaxy that stands clear of
# the ring, a blob that blends with the ring or a quasar, a point outside the ring, and one inside.
# Satellites crowd towards the lens and stars do not.
HAS_MASS = {"galaxy": 0.9, "blend": 0.5, "point": 0.12, "inner point": 0.7}
HOST_GRID_SIZE = (0.3, 0.9)  # standard deviation and limit of the change in ln(host's pixel size)
# Pairs of parameters that share one factor of a population's prior.
_PAIRS = {"e1": "e2", "gamma1": "gamma2", "source_x": "source_y"}
PARTNERS = _PAIRS | {second: first for first, second in _PAIRS.items()}

_EDGE = 5e-4  # over which the prior falls off beyond a bound
_SOFT = 0.003  # rounds the prior's spikes at zero shear and ellipticity


@lru_cache(maxsize=8)
def normal_priors(prior: Prior) -> dict[str, dict[str, Parameter]]:
    """Normal priors as wide as a population, of the `mass`, `shear`, `host` and lens `light`."""
    lenses = draw_lenses(prior, 4000, seed=0)

    def like(values: np.ndarray, low: float, high: float) -> Parameter:
        """With the mean and the scatter of some draws."""
        return Parameter(round(float(values.mean()), 2), max(float(values.std()), 1e-3), low, high)

    def pair(first: str, second: str, limit: float) -> Parameter:
        """For either component of an ellipticity or a shear, whose angle is uniform."""
        return like(lenses[[first, second]].to_numpy(), -limit, limit)._replace(mean=0.0)

    def galaxy(kind: str, least: float, most: float) -> dict[str, Parameter]:
        e = pair(f"e1_{kind}", f"e2_{kind}", 0.6)
        radius = like(np.log(lenses[f"R_{kind}"]), np.log(least), np.log(most))
        index = like(np.log(lenses[f"n_{kind}"]), np.log(0.35), np.log(9))
        return {"ln_R": radius, "ln_n": index, "e1": e, "e2": e}

    e, shear = pair("e1", "e2", 0.55), pair("gamma1", "gamma2", 0.5)
    slope = like(lenses["gamma"], 1.2, 2.8)
    if prior.gamma.mean and prior.gamma.std and not prior.gamma.log:
        slope = slope._replace(mean=prior.gamma.mean, std=prior.gamma.std)
    return {
        "mass": {"gamma": slope, "e1": e, "e2": e},
        "shear": {"gamma1": shear, "gamma2": shear},
        "host": galaxy("source", 0.02, 3),
        "light": galaxy("light", 0.03, 8),
    }


def log_prior(
    models: np.ndarray, prior: Prior, with_radius: bool = True, without: Collection[str] = ()
) -> np.ndarray:
    """ln of the density (n,) of models (n, 11) in a population, up to a constant.

    Bounds are steep slopes, up which a sampler can find its way back. `BROAD` describes galaxies
    that are known to be lenses: the source lies anywhere within the caustics, whose area grows as
    (gamma - 1)^2, and theta_E is free. The factors of the parameters named in `without` are left
    out, together with those of their PARTNERS.
    """
    shear = np.hypot(np.hypot(models[:, m.GAMMA1], models[:, m.GAMMA2]), 1e-5)
    e = np.hypot(models[:, m.E1], models[:, m.E2])

    def density(distribution: Distribution, values: np.ndarray) -> np.ndarray:
        inside = values.clip(*distribution.bounds)
        return distribution.log_density(inside) - ((values - inside) / _EDGE) ** 2 / 2

    factors = {
        "gamma": density(prior.gamma, models[:, m.GAMMA]),
        "gamma1": density(prior.shear, shear) - np.log(np.hypot(shear, _SOFT)),
        "e1": density(prior.q, (1 - e) / (1 + e)) - np.log(np.hypot(e, _SOFT) * (1 + e) ** 2),
    }
    if with_radius:
        factors["R_source"] = density(prior.R_source, models[:, m.R_SOURCE])
    if prior == BROAD:
        factors["source_x"] = -2 * np.log(np.abs(models[:, m.GAMMA] - 1))
    else:
        factors["theta_E"] = density(prior.theta_E, models[:, m.THETA_E])
        x, y = models[:, m.SOURCE_X], models[:, m.SOURCE_Y]
        if prior.source_radius:
            radius = np.hypot(x, y)
            factors["source_x"] = density(prior.source_radius, radius) - np.log(radius)
        else:
            factors["source_x"] = density(prior.source, x) + density(prior.source, y)
    total = np.zeros(len(models))
    for key, factor in factors.items():
        if key not in without and PARTNERS.get(key) not in without:
            total += factor
    return total
