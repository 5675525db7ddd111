"""From a lens's weighted models to what the population needs of it: distance and dispersions."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from helpers.h0.importance import DelayFit
from helpers.h0.likelihood import DdtLikelihood, from_gaussians, nodes
from helpers.lensing.model import GAMMA, THETA_E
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
    known = result.likelihood
    redshifts, gamma = (known.z_lens, known.z_source), result.models[:, GAMMA]
    found = from_gaussians(result.best, result.error, result.weights, redshifts, gamma=gamma)
    return replace(found, effective_samples=known.effective_samples)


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
    ring = fit.variants[0].posterior.parameters.get(POWER_LAW, "theta_E") / radius
    within = flux * special.gammainc(2 * index, (2 * index - 1 / 3) * ring ** (1 / index))
    e = abs(np.average(e1 + 1j * e2, weights=within))
    return float((1 - e) / (1 + e))


def _speeds(models: np.ndarray, fit: PixelResult | None) -> np.ndarray:
    posterior = fit.variants[0].posterior if fit else None
    if not posterior or not isinstance(part := posterior.mass.members[0].parts[0], Composite):
        return jeans.power_law_speeds(models[:, THETA_E], models[:, GAMMA].clip(1.1, 2.9))
    values = posterior.values(models)[:, posterior.parameters.rows[POWER_LAW]]
    return np.sum([jeans.cored_speeds(*each[:2]) for each in part.terms(values)], 0)


def second_deflector(fit: PixelResult | None) -> str:
    """The name of an elliptical companion inside the ring, if there is one; else ""."""
    if fit is None:
        return ""
    p, (main, *others) = (
        fit.variants[0].posterior.parameters,
        fit.variants[0].posterior.mass.members,
    )
    for member in others:
        inside = abs(p.point(member.centre) - p.point(main.centre)) < p.get(POWER_LAW, "theta_E")
        if inside and isinstance(member.parts[0], PowerLaw):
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
    chosen = np.searchsorted(weights.cumsum(), (np.arange(_MODELS) + rng.uniform()) / _MODELS)
    chosen = chosen.clip(max=len(models) - 1)
    tracer, distance, distances, stars = tracer_of(lens, fit), None, None, None
    log_evidence = fit.log_evidence if fit else 0.0
    if result:
        distance = model_distance(result)
        best = result.best[chosen].clip(np.exp(distance.centre - 1))
        distances = np.log(best), result.error[chosen] / best
        grid = np.exp(nodes(distance.centre, distance.width))
        log_evidence += result.log_evidence - np.log(np.trapezoid(np.exp(distance.table), grid))
    if tracer and lens.dispersions and not second_deflector(fit) and np.isfinite(lens.z_lens):
        redshifts, speeds = (lens.z_lens, lens.z_source), _speeds(models[chosen], fit)
        stars = kinematics.predicted(
            lens.dispersions, redshifts, tracer, speeds, np.ones(_MODELS), distances
        )
    kappa = lens.kappa or Convergence.normal(lens.kappa_ext, lens.kappa_ext_err)
    ratio = tracer(0).r_eff / float(weights @ models[:, THETA_E]) if tracer else np.nan
    return Constraints(distance, stars, kappa, ratio, float(log_evidence), _axis_ratio(fit))
