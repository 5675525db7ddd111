"""The fit's parameter vector and its prior.

Rigid blocks, in order: the lens model (11); the host's n, e1, e2 and ln flux; the lens light's R,
n, e1, e2 and ln flux; the sky; k quasar fluxes; and k quasar positions. Flexible blocks follow.
Each of those has a normal prior about zero, whose width the data choose.
"""

from functools import lru_cache

import numpy as np

from helpers.distribution import Distribution
from helpers.lensing import model as m
from helpers.simulation.instrument import flux
from helpers.simulation.prior import Prior, draw_lenses

MODEL, HOST, LIGHT, SKY = slice(0, 11), slice(11, 15), slice(15, 20), 20
_GALAXIES: tuple[str, ...] = ("n_source", "e1_source", "e2_source", "mag_source")
_GALAXIES += ("R_light", "n_light", "e1_light", "e2_light", "mag_light")
_EDGE = 5e-4  # over which the prior falls off beyond a bound
_SOFT = 0.003  # rounds the prior's spikes at zero shear and ellipticity

# Where the profiles and the deflection stay well defined.
_LIMITS = np.array(
    [(-9, 9), (-9, 9), (0.03, 3), *[(-0.5, 0.5)] * 4, (-3, 3), (-3, 3), (0.1, 5), (1.2, 2.8)]
    + [(0.4, 8), (-0.6, 0.6), (-0.6, 0.6), (-5, 14)]
    + [(0.05, 8), (0.4, 9), (-0.6, 0.6), (-0.6, 0.6), (-5, 16)]
).T


def blocks(n_images: int, flexible: dict[str, int]) -> dict[str, slice]:
    """Where the blocks after the sky lie, given the sizes of the flexible ones."""
    sizes = {"flux": n_images, "positions": 2 * n_images, **flexible}
    ends = SKY + 1 + np.cumsum(list(sizes.values()))
    return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}


def within_limits(x: np.ndarray) -> np.ndarray:
    """A copy of the parameters that can be rendered."""
    return np.r_[x[:SKY].clip(*_LIMITS), x[SKY:]]


def pushed_out(x: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Indices of the parameters that lie on a limit, and that a step would take beyond it."""
    outward = np.sign(step[:SKY])
    return np.flatnonzero(outward * (np.where(outward > 0, *_LIMITS[::-1]) - x[:SKY]) < 1e-3)


@lru_cache(maxsize=8)
def normal_prior(prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    """The population's mean and scatter (20,) of the parameters before the sky."""
    lenses = draw_lenses(prior, 4000, seed=0)
    for name in ("mag_source", "mag_light"):
        lenses[name] = np.log(flux(lenses[name]))
    values = lenses[[*m.PARAMETERS, *_GALAXIES]].to_numpy()
    mean = values.mean(0)
    mean[[m.GAMMA1, m.GAMMA2, m.E1, m.E2, 12, 13, 17, 18]] = 0  # angles are uniform
    return mean, np.maximum(values.std(0), 1e-3)


def log_prior_ratio(models: np.ndarray, prior: Prior, flexible: bool) -> np.ndarray:
    """ln(true prior / `normal_prior`) of models (n, 11), up to a constant.

    Bounds are steep slopes, up which a sampler can find its way back. With a `flexible` host,
    R_source is no longer its radius, and keeps the normal prior.
    """
    mean, std = (values[MODEL] for values in normal_prior(prior))
    shear = np.hypot(models[:, m.GAMMA1], models[:, m.GAMMA2])
    e = np.hypot(models[:, m.E1], models[:, m.E2])
    radius = Distribution(mean=mean[m.R_SOURCE], std=std[m.R_SOURCE])
    terms = [
        (prior.center, models[:, m.X]),
        (prior.center, models[:, m.Y]),
        (radius if flexible else prior.R_source, models[:, m.R_SOURCE]),
        (prior.theta_E, models[:, m.THETA_E]),
        (prior.gamma, models[:, m.GAMMA]),
        (prior.shear, shear),
        (prior.q, (1 - e) / (1 + e)),
    ]
    polar = np.log(np.hypot(shear, _SOFT) * np.hypot(e, _SOFT) * (1 + e) ** 2)
    source = models[:, m.SOURCE_X], models[:, m.SOURCE_Y]
    if prior.source_radius:
        terms.append((prior.source_radius, np.hypot(*source)))
        polar += np.log(np.hypot(*source))
    else:
        terms += [(prior.source, coordinate) for coordinate in source]
    true = -polar
    for distribution, values in terms:
        inside = values.clip(*distribution.bounds)
        true += distribution.log_density(inside) - ((values - inside) / _EDGE) ** 2 / 2
    return true + (((models - mean) / std) ** 2).sum(1) / 2
