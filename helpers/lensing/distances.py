"""Time-delay distances in flat Lambda-CDM."""

import math

import numpy as np
from numpy.typing import ArrayLike

C = 299_792.458  # the speed of light, km/s
ARCSEC = math.pi / 648_000  # in radians
_MPC = 1e6 * 149_597_870.7 / ARCSEC  # km: a parsec is an astronomical unit over an arcsecond
_DAY = 86_400  # s
# Delay (days) = DAYS_PER_MPC_ARCSEC2 * D_dt (Mpc) * Fermat potential difference (arcsec^2).
DAYS_PER_MPC_ARCSEC2 = _MPC / C / _DAY * ARCSEC**2

# Gauss-Legendre's rule on [-1, 1]. So many nodes are exact to rounding for omega_m >= 0.01.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)


def _comoving_distance(z: np.ndarray, omega_m: float) -> np.ndarray:
    """H0 times the comoving distance to redshifts z, in km/s, without radiation.

    With u = (1 + z)^(-1/2), the integral of dz / E(z) is that of the smooth function
    2 / sqrt(omega_m + (1 - omega_m) u^6), from u to 1.
    """
    length = -np.expm1(-np.log1p(z) / 2)  # 1 - u
    u = 1 - length[..., None] * (1 + _NODES) / 2
    return C * length * (_WEIGHTS / np.sqrt(omega_m + (1 - omega_m) * u**6)).sum(-1)


def time_delay_distance(
    z_lens: ArrayLike, z_source: ArrayLike, h0: ArrayLike = 70.0, omega_m: float = 0.3
) -> np.ndarray:
    """D_dt in Mpc, for H0 in km/s/Mpc. The first three arguments broadcast."""
    z_lens, z_source = np.asarray(z_lens, float), np.asarray(z_source, float)
    if not np.all((z_lens > 0) & (z_source > z_lens)):
        raise ValueError("redshifts must satisfy 0 < z_lens < z_source")
    lens = _comoving_distance(z_lens, omega_m)
    source = _comoving_distance(z_source, omega_m)
    return lens * source / (source - lens) / np.asarray(h0, float)
