"""Time-delay distances in flat Lambda-CDM."""

from functools import lru_cache

import numpy as np
from astropy import constants, units
from astropy.cosmology import FlatLambdaCDM
from numpy.typing import ArrayLike

# Delay (days) = DAYS_PER_MPC_ARCSEC2 * D_dt (Mpc) * Fermat potential difference (arcsec^2).
DAYS_PER_MPC_ARCSEC2 = float(
    (units.Mpc / constants.c).to_value(units.day) * units.arcsec.to(units.rad) ** 2
)


@lru_cache(maxsize=64)
def _cosmology(omega_m: float) -> FlatLambdaCDM:
    return FlatLambdaCDM(H0=1.0, Om0=omega_m)


def time_delay_distance(
    z_lens: ArrayLike, z_source: ArrayLike, h0: ArrayLike = 70.0, omega_m: float = 0.3
) -> np.ndarray:
    """D_dt in Mpc, for H0 in km/s/Mpc. The first three arguments broadcast."""
    z_lens, z_source = np.asarray(z_lens, float), np.asarray(z_source, float)
    if not np.all((z_lens > 0) & (z_source > z_lens)):
        raise ValueError("redshifts must satisfy 0 < z_lens < z_source")
    lens = _cosmology(omega_m).comoving_distance(z_lens).value
    source = _cosmology(omega_m).comoving_distance(z_source).value
    return lens * source / (source - lens) / np.asarray(h0, float)
