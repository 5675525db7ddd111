"""From a lens's weighted models to what the population needs of it: distance and dispersions."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from helpers.h0.importance import DelayFit
from helpers.h0.likelihood import DdtLikelihood, from_gaussians
from helpers.lensing.model import GAMMA, THETA_E
from helpers.mixture import resampled
from lensh0.analysis.pixel_results import PixelResult
from lensh0.cosmology import jeans
from lensh0.cosmology import predicted_dispersions as kinematics
from lensh0.cosmology.lenses import Constraints, with_kappa
from lensh0.inputs.observation import Observation
from lensh0.inputs.tables.convergence import Convergence
from lensh0.model.composite import Composite
from lensh0.model.deflectors import POWER_LAW
from lensh0.model.mass import PowerLaw

_SIZE_ERROR = 0.07  # of a fitted galaxy's radius, whose outskirts are lost in the sky
_MODELS = 300  # for which dispersions are computed


def model_distance(result: DelayFit) -> DdtLikelihood:
    """The likelihood of the lens model's own D_dt, without kappa_ext."""
    with_kappa_ext = result.likelihood
    redshifts = (with_kappa_ext.z_lens, with_kappa_ext.z_source)
    gamma = result.models[:, GAMMA]
    likelihood = from_gaussians(result.best, result.error, result.weights, redshifts, gamma=gamma)
    return replace(likelihood, effective_samples=with_kappa_ext.effective_samples)


def true_distance(result: DelayFit, lens: Observation) -> DdtLikelihood:
    """That of the true D_dt, with kappa_ext from the lens's samples if it has them."""
    return with_kappa(model_distance(result), lens.kappa) if lens.kappa else result.likelihood


def tracer_of(lens: Observation, fit: PixelResult | None) -> Callable[[float], jeans.Tracer] | None:
    """Hernquist's stars if the catalogue gives r_eff, or else the fitted light, if there is any."""
    if lens.r_eff:
        return kinematics.hernquist_tracer(*lens.r_eff)
    if fit is None:
        return None
    profiles = fit.light[:, [0, 1, 4]]
    return lambda pull: jeans.Tracer.sersic(profiles * [1 + pull * _SIZE_ERROR, 1, 1])


def _axis_ratio(fit: PixelResult | None) -> float:
    """Of the lens galaxy's light within the ring; 1 without a fit."""
    if fit is None:
        return 1.0
    radius, index, e1, e2, flux = fit.light.T
    ring = fit.baseline.parameters.get(POWER_LAW, "theta_E") / radius
    within = flux * special.gammainc(2 * index, (2 * index - 1 / 3) * ring ** (1 / index))
    e = abs(np.average(e1 + 1j * e2, weights=within))
    return float((1 - e) / (1 + e))


def _speeds(models: np.ndarray, fit: PixelResult | None) -> np.ndarray:
    """The squared circular speeds (n, radii) of the main lens in models (n, p)."""
    if fit:
        posterior = fit.baseline
        part = posterior.mass.members[0].parts[0]
        if isinstance(part, Composite):
            values = posterior.values(models)[:, posterior.parameters.rows[POWER_LAW]]
            return np.sum([jeans.cored_speeds(*term[:2]) for term in part.terms(values)], 0)
    return jeans.power_law_speeds(models[:, THETA_E], models[:, GAMMA].clip(1.1, 2.9))


def second_deflector(fit: PixelResult | None) -> str:
    """The name of an elliptical companion inside the ring, if there is one; else ""."""
    if fit is None:
        return ""
    parameters = fit.baseline.parameters
    main, *companions = fit.baseline.mass.members
    for member in companions:
        distance = abs(parameters.point(member.centre) - parameters.point(main.centre))
        if distance < parameters.get(POWER_LAW, "theta_E") and isinstance(
            member.parts[0], PowerLaw
        ):
            return member.name
    return ""


def constraints_of(
    lens: Observation,
    fit: PixelResult | None,
    models: np.ndarray,
    weights: np.ndarray,
    result: DelayFit | None,
    rng: np.random.Generator,
) -> Constraints:
    """Of n weighted `models`, which are the `result`'s if the lens has delays.

    Without a `fit` they are a network's.
    """
    chosen = resampled(weights, _MODELS, rng)
    log_evidence = fit.log_evidence if fit else 0.0
    distance = log_distances = None
    if result:
        distance = model_distance(result)
        best = result.best[chosen].clip(np.exp(distance.centre - 1))
        log_distances = np.log(best), result.error[chosen] / best
        area = np.trapezoid(np.exp(distance.table), np.exp(distance.grid))
        log_evidence += result.log_evidence - np.log(area)
    tracer = tracer_of(lens, fit)
    stars = None
    if tracer and lens.dispersions and not second_deflector(fit) and np.isfinite(lens.z_lens):
        redshifts = (lens.z_lens, lens.z_source)
        speeds = _speeds(models[chosen], fit)
        stars = kinematics.predicted(
            lens.dispersions, redshifts, tracer, speeds, np.ones(_MODELS), log_distances
        )
    kappa = lens.kappa or Convergence.normal(lens.kappa_ext, lens.kappa_ext_err)
    size_ratio = tracer(0).r_eff / float(weights @ models[:, THETA_E]) if tracer else np.nan
    return Constraints(distance, stars, kappa, size_ratio, float(log_evidence), _axis_ratio(fit))
