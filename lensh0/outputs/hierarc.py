"""The lenses' kinematic likelihoods, as the arguments of hierArc's `LensLikelihood`."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr

from helpers.h0.likelihood import DdtLikelihood
from lensh0.cosmology.consistency import ddt_quantiles
from lensh0.cosmology.jeans import Anisotropy
from lensh0.cosmology.lenses import Constraints
from lensh0.cosmology.predicted_dispersions import ANISOTROPIES, kind_index

_SAMPLES = 2000  # of D_dt
_BINS = 80  # of kappa_ext
_KERNEL = 0.1  # of D_dt's sigma: it widens the distance by 0.5%, and bridges the samples to 3 sigma
_BINS_IN_KERNEL = 2  # of hierArc's histogram of the samples, across one bandwidth


def _distance(
    distance: DdtLikelihood, with_dispersions: bool, rng: np.random.Generator
) -> dict[str, Any]:
    """Samples of D_dt in Mpc, and the settings by which hierArc's smoothing keeps their width.

    The samples are evenly spaced quantiles in a random order, so a narrow kernel leaves no noise.
    DdtHistKin takes the kernel's width in Mpc, and DdtHist in standard deviations of the samples.
    """
    samples = ddt_quantiles(distance, (rng.permutation(_SAMPLES) + 0.5) / _SAMPLES)
    _, low, high = ddt_quantiles(distance)
    bandwidth = float(_KERNEL * (high - low) / 2)
    arguments: dict[str, Any] = {"ddt_samples": samples.round(2).tolist()}
    if with_dispersions:
        arguments["bandwidth"] = bandwidth
        arguments["nbins_hist"] = math.ceil(_BINS_IN_KERNEL * np.ptp(samples) / bandwidth)
    else:
        arguments["binning_method"] = float(bandwidth / samples.std())
    return arguments


def _line_of_sight(lens: Constraints) -> dict[str, Any]:
    """The histogram of kappa_ext, unless that is exactly zero."""
    if not any(lens.kappa.moments):
        return {}
    weights, means, stds = np.array(lens.kappa)
    stds = stds.clip(1e-5)
    edges = np.linspace((means - 4 * stds).min(), min((means + 4 * stds).max(), 0.99), _BINS + 1)
    shares = np.diff(ndtr((edges[:, None] - means) / stds) @ weights)
    return {
        "los_distribution_individual": "PDF",
        "kwargs_los_individual": {"bin_edges": edges.tolist(), "pdf_array": shares.tolist()},
    }


def hierarc_arguments(
    name: str, lens: Constraints, kind: Anisotropy, rng: np.random.Generator
) -> dict[str, Any]:
    """Of one lens, ready for JSON. hierArc cannot hold the correlation of D_dt with J."""
    arguments: dict[str, Any] = dict(zip(("z_lens", "z_source"), lens.redshifts, strict=True))
    arguments |= {"name": name, "likelihood_type": "DdtHist", **_line_of_sight(lens)}
    arguments["lambda_scaling_property"] = float(np.nan_to_num(lens.size_ratio - 1))
    if lens.distance:
        arguments |= _distance(lens.distance, lens.kinematics is not None, rng)
    stars = lens.kinematics
    if stars is None:
        return arguments
    grid = ANISOTROPIES[kind]
    # hierArc scales J from that of one anisotropy: a radius of r_eff, or a beta of 0.
    base = int(np.abs(grid - (1 if kind == "radius" else 0)).argmin())
    j = stars.mean[kind_index(kind)] ** 2
    errors = lens.model_errors(kind_index(kind), base)
    return arguments | {
        "likelihood_type": "DdtHistKin" if lens.distance else "IFUKinCov",
        "sigma_v_measurement": stars.sigma_v.tolist(),
        "error_cov_measurement": stars.covariance.tolist(),
        "sigma_sys_error_include": True,  # or hierArc ignores its parameter sigma_v_sys_error
        "j_model": j[base].tolist(),
        "error_cov_j_sqrt": (errors.T @ errors).tolist(),
        "anisotropy_model": "OM" if kind == "radius" else "const",
        "kin_scaling_param_list": ["a_ani"],
        "j_kin_scaling_param_axes": [grid.tolist()],
        "j_kin_scaling_grid_list": (j / j[base]).T.tolist(),
    }
