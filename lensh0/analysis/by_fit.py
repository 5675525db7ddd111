"""One lens's result from the pixel fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from helpers.bnn.network import Network
from helpers.failure import LensFailure
from helpers.h0.importance import delay_fit
from helpers.lensing.model import GAMMA, PARAMETERS, THETA_E
from helpers.mixture import effective_size, normalised, weighted_moments
from helpers.simulation.prior import Prior
from lensh0.analysis.constraints import constraints_of, true_distance
from lensh0.analysis.lens_results import delays_of, in_file_frame, notes_on, predictions, too_few
from lensh0.cosmology.consistency import ddt_quantiles
from lensh0.cosmology.families import ONE_LENS
from lensh0.cosmology.lenses import COMPOSITE, POWER_LAW_FAMILY, Mass
from lensh0.fit.posterior import products
from lensh0.fit.posterior.checks import unusual_slope
from lensh0.fit.priors import BROAD
from lensh0.fit.stages import PixelFit, fit_pixels, refit_as_composite
from lensh0.inputs.observation import Observation
from lensh0.model.deflectors import POWER_LAW
from lensh0.network import paper_checks as domain
from lensh0.outputs.outcome import Outcome
from lensh0.outputs.panels import fit_panel

_P = len(PARAMETERS)
_DRAWS = 1500  # of the fit's posterior, for its mean and errors
_FEWEST = 20  # effective draws from which errors are given


def fit_observation(
    observation: Observation, network: Network, rng: np.random.Generator
) -> tuple[PixelFit, Observation]:
    """The pixel fit of a lens of a network's population, and the cutout in whose frame it is."""
    fit = fit_pixels(observation, network.config.prior, False, rng)
    return fit, fit.cutouts[0]


def _moments(fit: PixelFit, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray] | None:
    """Means and errors of the 11 parameters and then the Fermat potentials; None if unknown."""
    posterior = fit.posterior
    models, log_weights = posterior.transform(posterior.gaussian.sample(_DRAWS, rng))
    fermat = posterior.fermat(models, fit.cutouts[0].positions)
    valid = np.isfinite(log_weights + fermat[:, 0])
    if not valid.any() or effective_size(weights := normalised(log_weights[valid])) <= _FEWEST:
        return None
    means, covariance = weighted_moments(np.c_[models[:, :_P], fermat][valid], weights)
    return means, np.diag(covariance) ** 0.5


def _fit_columns(fit: PixelFit) -> dict[str, float]:
    pulls, lens = products.residuals(fit, 0), fit.lens
    freedom = np.isfinite(pulls).sum() - len(lens.parameters.values)
    return {
        "effective_samples": 0.0,
        "chi2_reduced": float(np.nansum(pulls**2) / freedom),
        "chi2_outside_cores": products.chi2_outside_cores(fit),
        "flexible": float(bool(lens.bands[0].blocks)),
        "n_companions": float(len(lens.mass.members) - 1),
    }


def _modelled(fit: PixelFit, rng: np.random.Generator) -> Outcome:
    """All that the pixels alone say."""
    cutout, posterior, lens, prior = fit.cutouts[0], fit.posterior, fit.lens, fit.posterior.prior
    doubts, details = [flag.message for flag in fit.flags], _fit_columns(fit)
    mean, std = posterior.best[:_P], posterior.gaussian.std[:_P]
    if moments := _moments(fit, rng):
        mean, std = (each[:_P] for each in moments)
        details |= predictions(cutout, *(each[_P:] for each in moments))
    elif prior == BROAD or not cutout.has_delays:  # a network's sharp bounds may thin the draws
        doubts.append(too_few(cutout))
    if prior == BROAD:
        doubts.append(unusual_slope(mean[GAMMA]))
    else:
        doubts.append(domain.outside_prior(mean, std, prior, margin=2))
    panel, *more = (fit_panel(fit, i) for i in range(len(fit.cutouts)))
    return Outcome(
        cutout.name,
        "ok" if cutout.has_delays else "modelled",
        mean=in_file_frame(mean, cutout),
        std=std,
        details=details,
        panel=panel,
        export=lens.mass.lenstronomy(lens.parameters, complex(*cutout.origin)),
        notes=tuple(notes_on(cutout, mean, std, lens.parameters.blocks[POWER_LAW]["gamma"].std)),
        more_panels=tuple(more),
        assumed=cutout.assumed,
        positions=cutout.positions + cutout.origin,
    ).doubted(*doubts)


def _measured(fit: PixelFit, family: str, kinematics: bool, rng: np.random.Generator) -> Outcome:
    """What the pixels say with the delays, and for the population also with the dispersions."""
    cutout, posterior, result = fit.cutouts[0], fit.posterior, None
    outcome = _modelled(fit, rng)
    if cutout.has_delays:
        try:
            result = delay_fit(
                posterior.gaussian,
                delays_of(cutout),
                rng,
                600,
                posterior.transform,
                posterior.fermat,
            )
        except LensFailure as failure:
            return replace(outcome.doubted(str(failure)), status="failed")
        details = outcome.details | {"effective_samples": result.likelihood.effective_samples}
        outcome = replace(outcome, likelihood=true_distance(result, cutout), details=details)
        outcome = outcome.doubted(result.problem)
    if not kinematics or outcome.reason:
        return outcome
    if result:
        models, weights = result.models, result.weights
    else:
        models, log_weights = posterior.transform(posterior.gaussian.sample(_DRAWS, rng))
        weights = normalised(log_weights)
    own = constraints_of(cutout, fit, models, weights, result, rng)
    details = outcome.details | {"r_eff": own.size_ratio * float(weights @ models[:, THETA_E])}
    return replace(outcome, constraints={family: own}, details=details)


def _as_composite(fit: PixelFit, kinematics: bool, rng: np.random.Generator) -> Outcome:
    """A finished fit's outcome with stars in a halo."""
    try:
        fit = refit_as_composite(fit, rng)
    except LensFailure as failure:
        return Outcome(fit.cutouts[0].name, "failed", str(failure))
    part: Any = fit.lens.mass.members[0].parts[0]
    dark = float(part.dark_fraction(fit.lens.parameters[POWER_LAW][None])[0])
    columns = {"dark_fraction": dark, "composite_log_evidence": fit.log_evidence}
    outcome = _measured(fit, COMPOSITE, kinematics, rng)
    return replace(outcome, details=outcome.details | columns)


def _under_both(first: Outcome, second: Outcome) -> Outcome:
    """One outcome from the power law's and the composite's.

    To drop a lens that only one family describes would hide the evidence between them. So it keeps
    that model in both, and counts against the other.
    """
    if first.reason and second.reason:
        return first
    if not first.reason and not second.reason:
        ddt = float(ddt_quantiles(second.likelihood)[0]) if second.likelihood else np.nan
        details = second.details | first.details | {"ddt_median_composite": ddt}
        return replace(first, details=details, constraints=first.constraints | second.constraints)
    kept, other = (second, first) if first.reason else (first, second)
    ((family, own),) = kept.constraints.items()
    against = replace(own, log_evidence=own.log_evidence - ONE_LENS)
    constraints = dict.fromkeys((POWER_LAW_FAMILY, COMPOSITE), against) | {family: own}
    note = f"its {family} model stands in both families, since the other fails: {other.reason}"
    return replace(kept, constraints=constraints, notes=(*kept.notes, note))


def by_fit(
    observation: Observation,
    prior: Prior,
    multipoles: bool,
    rng: np.random.Generator,
    mass: Mass = "power-law",
    kinematics: bool = False,
) -> Outcome:
    """One lens by the pixel fit, under a population's `prior` or the fit's own, BROAD.

    With `kinematics` or "both" families of `mass`, a trusted outcome has its `constraints`. Of both
    families, the power law fills the rest of the outcome.
    """
    fit = fit_pixels(observation, prior, multipoles, rng)
    if mass == "both":
        first = _measured(fit, POWER_LAW_FAMILY, True, rng)
        return _under_both(first, _as_composite(fit, True, rng))
    if mass == COMPOSITE:
        return _as_composite(fit, kinematics, rng)
    return _measured(fit, POWER_LAW_FAMILY, kinematics, rng)
