"""Cored steep ellipsoids, whose sums stand for profiles that have no closed form (Oguri 2021).

One has the convergence A / 2 (s^2 + xi^2)^1.5, with an amount A, a core s, and the radius xi of the
circle that has the same area as the ellipse through a point. It is lenstronomy's CSE.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special

from helpers.compilation import compiled

_SPACING = 1.6  # between cores
_RIDGE = 1e-4  # keeps neighbouring terms from cancelling

Profile = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # kappa, and its mean within


@compiled
def cored_fields(
    z: np.ndarray, amounts: np.ndarray, cores: np.ndarray, e: np.ndarray, everything: bool
) -> np.ndarray:
    """(4, m, n): the deflection and, with `everything`, the potential, convergence and shear.

    Each of m models has `amounts` and `cores` (m, terms), and one ellipticity e1 + i e2 (m,).
    """
    out = np.zeros((4 if everything else 1, *z.shape), z.dtype)
    for m in range(len(z)):
        size = abs(e[m])
        q = (1 - size) / (1 + size)
        turn = np.sqrt(e[m] / size) if size > 0 else 1 + 0j  # to the major axis
        major_cores = cores[m] / q**0.5
        strengths = amounts[m] / cores[m]
        for i in range(z.shape[1]):
            along = z[m, i] * turn.conjugate()
            x, y = along.real, along.imag
            ax = ay = potential = xx = yy = xy = 0.0
            for s, strength in zip(major_cores, strengths):  # noqa: B905
                psi = math.sqrt(q * q * (s * s + x * x) + y * y)
                phi = (psi + s) ** 2 + (1 - q * q) * x * x
                u, v = psi + q * q * s, psi + s
                factor = strength / (psi * phi)
                ax, ay = ax + factor * u, ay + factor * v
                if everything:
                    potential += strength * math.log(phi / ((1 + q) * s) ** 2) / 2
                    steep, flat = q * q * s / psi**2, 2 / (psi * phi)
                    xx += factor * (psi + steep * (q * q * s * s + y * y) - flat * (x * u) ** 2)
                    yy += factor * (psi + steep * (s * s + x * x) - flat * (y * v) ** 2)
                    xy -= factor * x * y * (steep + flat * u * v)
            out[0, m, i] = complex(ax * x, ay * y) * turn
            if everything:
                out[1, m, i], out[2, m, i] = potential, (xx + yy) / 2
                out[3, m, i] = complex((xx - yy) / 2, xy) * turn * turn
    return out


def round_convergence(amounts: np.ndarray, cores: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """(2, ...): a round sum's kappa at `radius` (...), and its mean within. Terms are last."""
    far = np.hypot(cores, np.asarray(radius)[..., None])
    return np.array([amounts / (2 * far**3), amounts / (cores * far * (far + cores))]).sum(-1)


def cored_terms(profile: Profile, inner: float, outer: float) -> tuple[np.ndarray, np.ndarray]:
    """Amounts and cores that give a round profile between two radii."""
    radii = np.geomspace(inner, outer, 120)
    cores = np.exp(np.arange(np.log(inner / 1.5), np.log(4 * outer), np.log(_SPACING)))
    kappa, mean = profile(radii)
    basis = round_convergence(np.diag(cores)[:, None], cores, radii) / mean
    scales = np.abs(basis).max((0, 2))
    design = np.vstack([*(basis / scales[:, None]).swapaxes(1, 2), _RIDGE * np.eye(len(cores))])
    target = np.r_[kappa / mean, np.ones(len(radii)), np.zeros(len(cores))]
    return np.linalg.lstsq(design, target)[0] / scales * cores, cores


def _nfw(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bartelmann (1996), for a unit scale radius and kappa_s."""
    f = np.abs(np.arccos(1 / x + 0j) / np.sqrt(x**2 - 1 + 0j))
    return 2 * (1 - f) / (x**2 - 1), 4 * (np.log(x / 2) + f) / x**2


@cache
def nfw_terms() -> tuple[np.ndarray, np.ndarray]:
    """Amounts and cores of an NFW halo of unit scale radius, from 0.003 to 4 of those."""
    return cored_terms(_nfw, 3e-3, 4)


def sersic_terms(radius: float, index: float) -> tuple[np.ndarray, np.ndarray]:
    """Those of a Sersic profile of unit flux, from 0.01" to 8". `radius` is in arcsec."""
    b = 1.9992 * index - 0.3271  # as in the light

    def profile(radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        t = b * (radii / radius) ** (1 / index)
        level = 2 * index * np.log(b) - t - special.gammaln(2 * index + 1)
        kappa = np.exp(level) / (np.pi * radius**2)
        mean = special.gammainc(2 * index, t) / (np.pi * radii**2)
        return kappa, mean

    return cored_terms(profile, 0.01, 8)
