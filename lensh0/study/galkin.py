"""Dispersions by lenstronomy's `Galkin`: the check of our own Jeans solver."""

import numpy as np
from lenstronomy.GalKin.galkin import Galkin

from helpers.lensing.distances import C
from lensh0.cosmology.jeans import Anisotropy
from lensh0.inputs.kinematics import Aperture

APERTURES = (
    Aperture("box", 1.0, 0.7, 0.6),
    Aperture("annulus", 0.0, 1.5, 1.4),
    Aperture("annulus", 0.4, 1.0, 0.3),
    Aperture("frame", 0.6, 1.4, 0.7, 3.0),
)


def galkin_j(
    aperture: Aperture,
    kind: Anisotropy,
    value: float,
    r_eff: float,
    theta_E: float,
    gamma: float,
    draws: int = 12_000,
    seed: int = 0,
) -> float:
    """J of a power law with Hernquist's light, from `draws` stars. Lengths are in arcsec."""
    shape, first, second, seeing, beta = aperture
    region = {
        "box": {"aperture_type": "slit", "length": first, "width": second},
        "annulus": {"aperture_type": "shell", "r_in": first, "r_out": second},
        "frame": {"aperture_type": "frame", "width_inner": first, "width_outer": second},
    }[shape]
    psf = {"psf_type": "MOFFAT", "moffat_beta": beta} if beta else {"psf_type": "GAUSSIAN"}
    model = {
        "mass_profile_list": ["SPP"],
        "light_profile_list": ["HERNQUIST"],
        "anisotropy_model": "const" if kind == "constant" else "OM",
    }
    numerics = {
        "interpol_grid_num": 1000,
        "min_integrate": 1e-4,
        "max_integrate": 300,
        "log_integration": True,
        "lum_weight_int_method": True,
    }
    distances = {"d_d": 1000, "d_s": 1500, "d_ds": 750}  # so that D_s / D_ds is 2
    peer = Galkin(model, region, psf | {"fwhm": seeing}, distances, numerics)
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(seed)  # noqa: NPY002  Galkin draws from numpy's global generator
    try:
        sigma_v = peer.dispersion(
            [{"theta_E": theta_E, "gamma": gamma, "center_x": 0, "center_y": 0}],
            [{"amp": 1, "Rs": 0.551 * r_eff, "center_x": 0, "center_y": 0}],
            {"beta": value} if kind == "constant" else {"r_ani": value * r_eff},
            sampling_number=draws,
        )
    finally:
        np.random.set_state(state)  # noqa: NPY002
    return float(np.squeeze(sigma_v) / C) ** 2 / 2
