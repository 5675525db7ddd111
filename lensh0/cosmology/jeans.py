"""Velocity dispersions from the spherical Jeans equation (Mamon & Lokas 2005; Birrer et al. 2020).

With a tracer of density l, an anisotropy beta and a circular speed v,

    l sigma_r^2 = (1 / g) int_r^inf g l v^2 dr / r,    g = exp(2 int beta dr / r)
    I sigma^2   = 2 int_R^inf (1 - beta R^2 / r^2) l sigma_r^2 r dr / sqrt(r^2 - R^2)

and an aperture measures the ratio of I sigma^2 to I, each weighted by its response. That ratio is
linear in v^2. So the integrals are turned about, to give one weight for each of the RADII, and any
mass then costs one scalar product.

Speeds are dimensionless: a dispersion is sigma^2 = c^2 (D_s / D_ds) J, with J = weights @ v^2.
"""

from functools import cache, lru_cache
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from helpers.lensing.distances import ARCSEC
from helpers.lensing.distances import C as C  # which turns J into a dispersion
from lensh0.cosmology.apertures import response
from lensh0.inputs.kinematics import AnyAperture

Anisotropy = Literal["constant", "radius"]  # beta, or Osipkov and Merritt's r_ani / r_eff

_STEP = 0.04  # in ln radius
RADII = np.exp(np.arange(np.log(2e-4), np.log(2e3), _STEP))  # arcsec
_HERNQUIST = 0.551  # its scale radius over the half-light radius


class Tracer(NamedTuple):
    """The stars whose light is measured."""

    density: np.ndarray  # in space, at the RADII, up to a factor
    r_eff: float  # projected half-light radius, arcsec

    @classmethod
    def hernquist(cls, r_eff: float) -> "Tracer":
        """Hernquist's (1990) profile."""
        return cls(1 / (RADII * (RADII + _HERNQUIST * r_eff) ** 3), r_eff)

    @classmethod
    def sersic(cls, profiles: np.ndarray) -> "Tracer":
        """Round Sersic profiles (n, 3) of radius, index and flux, deprojected as Gaussians."""
        density, enclosed = np.zeros((2, len(RADII)))
        for radius, index, flux in profiles:
            sigmas, shares = _sersic_gaussians(round(float(index), 2))
            squares = (RADII[:, None] / (radius * sigmas)) ** 2
            density += flux * np.exp(-squares / 2) @ (shares / (radius * sigmas) ** 3)
            enclosed += flux * -np.expm1(-squares / 2) @ shares
        return cls(density + 1e-100, float(np.interp(enclosed[-1] / 2, enclosed, RADII)))


@lru_cache(maxsize=256)
def _sersic_gaussians(index: float) -> tuple[np.ndarray, np.ndarray]:
    """Sigmas and fluxes of Gaussians that sum to a Sersic profile of unit radius and flux."""
    from scipy.optimize import nnls  # slow to import, and only fitted light needs it

    b = 1.9992 * index - 0.3271
    radii = np.geomspace(1e-3, 100, 200)
    sigmas = np.geomspace(5e-4, 100, 90)
    level = 2 * index * np.log(b) - b * radii ** (1 / index) - special.gammaln(2 * index + 1)
    brightness = 2 * np.exp(level)
    scale = brightness + 1e-4 / radii**2  # relative errors, except where there is hardly any light
    basis = np.exp(-((radii[:, None] / sigmas) ** 2) / 2) / sigmas**2 / scale[:, None]
    norms = np.linalg.norm(basis, axis=0)
    amounts, _ = nnls(basis / norms, brightness / scale, maxiter=2000)
    return sigmas, amounts / norms


@cache
def _shells() -> np.ndarray:
    """(2, radii, discs): the share of a shell that a disc covers, and that weighted by R^2 / r^2.

    The discs' edges lie between the RADII.
    """
    ratio = np.minimum((RADII * np.exp(_STEP / 2) / RADII[:, None]) ** 2, 1)
    mu = np.sqrt(1 - ratio)
    covered = ratio / (1 + mu)
    return np.array([covered, covered**2 * (2 + mu) / 3])


@lru_cache(maxsize=512)
def _caught(aperture: AnyAperture) -> np.ndarray:
    """`_shells` (2, radii) for an aperture, which is a sum of discs."""
    return _shells() @ -np.diff(response(aperture, RADII), append=0)


def jeans_weights(
    tracer: Tracer, apertures: tuple[AnyAperture, ...], kind: Anisotropy, values: np.ndarray
) -> np.ndarray:
    """The weights (anisotropies, apertures, radii) of v^2 in J, for `values` (anisotropies,)."""
    values = np.asarray(values, float)[:, None, None]
    if kind == "constant":
        g = RADII ** (2 * values)
        beta = values
    else:
        g = RADII**2 + (values * tracer.r_eff) ** 2
        beta = RADII**2 / g
    caught = np.array([_caught(aperture) for aperture in apertures])
    light, tangential = caught.swapaxes(0, 1) * RADII**3
    inner = (light - beta * tangential) / g
    # The trapezoid rule in ln r, with its Euler-Maclaurin correction.
    within = np.cumsum(inner, -1) - inner / 2 - np.gradient(inner, axis=-1) / 12
    return _STEP * g * tracer.density * within / (light @ tracer.density)[:, None]


def power_law_speeds(theta_E: np.ndarray, gamma: np.ndarray) -> np.ndarray:
    """v^2 (n, radii) of power laws (n,), with theta_E in arcsec."""
    radius = np.atleast_1d(theta_E)[:, None]
    slope = np.atleast_1d(gamma)[:, None]
    norm = special.gamma(slope / 2) / (2 * np.pi**0.5 * special.gamma((slope - 1) / 2))
    return ARCSEC * radius * norm * (RADII / radius) ** (2 - slope)


def cored_speeds(amounts: np.ndarray, cores: np.ndarray) -> np.ndarray:
    """v^2 (n, radii) of the convergence sum of amounts / 2 (R^2 + cores^2)^1.5, each (n, terms).

    Each term's density in space is amount / pi (r^2 + core^2)^2. Lengths are in arcsec.
    """
    mass = np.zeros((len(amounts), len(RADII)))
    for amount, core in zip(amounts.T, cores.T, strict=True):
        x = RADII / core[:, None]
        shape = np.where(x < 0.01, 2 * x**3 / 3, np.arctan(x) - x / (1 + x**2))
        mass += (2 * amount / core)[:, None] * shape
    return ARCSEC * mass / (4 * np.pi * RADII)
