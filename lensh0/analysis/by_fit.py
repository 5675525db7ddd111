"""One lens's result from the pixel fit, with its delays and dispersions."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from helpers.failure import LensFailure
from helpers.lensing.model import GAMMA, PARAMETERS, THETA_E
from helpers.mixture import weighted_moments
from helpers.simulation.prior import Prior
from lensh0.analysis import joint_samples
from lensh0.analysis.constraints import constraints_of, second_deflector, true_distance
from lensh0.analysis.lens_results import delays_of, in_file_frame, notes_on, predictions, too_few
from lensh0.analysis.outcome import Outcome
from lensh0.analysis.pixel_results import PixelResult, composite_result, power_law_result
from lensh0.analysis.slope_tails import with_slope_tails
from lensh0.cosmology.consistency import ddt_quantiles
from lensh0.cosmology.families import ONE_LENS
from lensh0.cosmology.lenses import COMPOSITE, POWER_LAW_FAMILY, Mass
from lensh0.fit.posterior.checks import unusual_slope
from lensh0.fit.posterior.laplace import FitPosterior
from lensh0.fit.posterior.variants import Draws, draws_of, middle_model
from lensh0.fit.priors import BROAD
from lensh0.fit.stages import PixelFit, fit_pixels
from lensh0.inputs.observation import Observation
from lensh0.model.deflectors import OMEGA_M, POWER_LAW
from lensh0.network import paper_checks as domain

if TYPE_CHECKING:
    from helpers.bnn.network import Network

_P = len(PARAMETERS)


def fit_observation(
    observation: Observation, network: "Network", rng: np.random.Generator
) -> tuple[PixelFit, Observation]:
    """The pixel fit of a lens of a network's population, and the cutout in whose frame it is.

    The fit draws no random number, so `rng` is left as it is.
    """
    fit = fit_pixels(observation, network.config.prior, False)
    return fit, fit.cutouts[0]


def _export(posterior: FitPosterior, model: np.ndarray) -> dict[str, Any]:
    """One model (p,) as lenstronomy's arguments, with its images, in the frame of the file."""
    origin, images = complex(*posterior.origin), posterior.images(model[None])[0][0]
    p = replace(posterior.parameters, values=posterior.values(model[None])[0])
    images = np.where(np.isfinite(images), images, posterior.quasars) + origin
    places = {"x_image": images.real.tolist(), "y_image": images.imag.tolist()}
    return posterior.mass.lenstronomy(p, origin) | places | {"omega_m": OMEGA_M}


def _modelled(
    result: PixelResult, lens: Observation, draws: Draws | None, rng: np.random.Generator
) -> Outcome:
    """What the pixels alone say. `lens` is in the frame of the fit."""
    outcome, posterior = result.outcome, result.variants[0].posterior
    middle, mean, std = posterior.best, posterior.best[:_P], posterior.gaussian.std[:_P]
    details, doubts, prior = dict(outcome.details), [], posterior.prior
    if draws:
        means, covariance = weighted_moments(
            np.c_[draws.models[:, :_P], draws.fermat], draws.weights
        )
        stds, middle = np.diag(covariance) ** 0.5, middle_model(posterior, draws)
        mean, std = means[:_P], stds[:_P]
        details |= predictions(lens, means[_P:], stds[_P:])
        details |= joint_samples.derived_columns(posterior, draws, rng)
    elif prior == BROAD or not lens.has_delays:  # a network's sharp bounds may thin the draws
        doubts.append(too_few(lens))
    if prior != BROAD:
        doubts.append(domain.outside_prior(mean, std, prior, margin=2))
    elif "gamma" not in posterior.priors:  # a user who sets it knows what to expect
        doubts.append(unusual_slope(mean[GAMMA]))
    part: Any = posterior.mass.members[0].parts[0]
    if hasattr(part, "dark_fraction"):
        dark = part.dark_fraction(
            posterior.values(middle[None])[:, posterior.parameters.rows[POWER_LAW]]
        )
        details |= {"dark_fraction": float(dark[0]), "composite_log_evidence": result.log_evidence}
    slope_std = posterior.parameters.blocks[POWER_LAW]["gamma"].std
    return replace(
        outcome,
        status="flagged" if outcome.reason else "ok" if lens.has_delays else "modelled",
        mean=in_file_frame(mean, lens),
        std=std,
        details=details,
        export=_export(posterior, middle),
        notes=(*outcome.notes, *notes_on(lens, mean, std, slope_std)),
        companions=joint_samples.companion_rows(posterior, draws) if draws else (),
        solution=np.frombuffer(result.model.solution or b"", np.uint8),
    ).doubted(*doubts)


def _with_tails(outcome: Outcome, posterior: FitPosterior, family: str) -> Outcome:
    """The fit's own prior on gamma has heavy tails. A user's, or a simulation's, is as given."""
    if family != POWER_LAW_FAMILY or posterior.prior != BROAD or "gamma" in posterior.priors:
        return outcome
    return with_slope_tails(outcome, BROAD.gamma)


def measured(
    result: PixelResult,
    observation: Observation,
    family: str,
    kinematics: bool,
    rng: np.random.Generator,
) -> Outcome:
    """What the pixels say with the delays, and with `kinematics` also with the dispersions."""
    if not (variants := result.variants):
        return result.outcome
    quasars, origin = variants[0].posterior.quasars, variants[0].posterior.origin
    lens = replace(observation, positions=np.c_[quasars.real, quasars.imag], origin=origin)
    draws, fit = draws_of(variants), None
    outcome = _modelled(result, lens, draws, rng)
    if lens.has_delays:
        try:
            fit, index = joint_samples.with_delays(variants, delays_of(lens), rng)
        except LensFailure as failure:
            return replace(outcome.doubted(str(failure)), status="failed")
        details = outcome.details | {"effective_samples": fit.likelihood.effective_samples}
        outcome = replace(outcome, likelihood=true_distance(fit, lens), details=details)
        outcome, models, weights = outcome.doubted(fit.problem), fit.models, fit.weights
        if lens.kappa:  # the draws have a normal kappa_ext, and not the user's samples
            shares, means, stds = np.array(lens.kappa)
            part = rng.choice(len(shares), len(weights), p=shares / shares.sum())
            kappa = rng.normal(means[part], stds[part]).clip(max=0.9)
            fit = replace(fit, ddt=rng.normal(fit.best, fit.error) / (1 - kappa))
    elif draws:
        models, weights, index = draws.models, draws.weights, draws.variants
    else:
        return outcome
    ddt = fit.ddt if fit else None
    outcome = replace(
        outcome,
        samples=joint_samples.sample_columns(variants, family, models, weights, index, ddt, rng),
        systematics=joint_samples.systematics(variants, family, draws, fit, index) if draws else (),
    )
    if not kinematics or outcome.reason:
        return _with_tails(outcome, variants[0].posterior, family)
    if lens.dispersions and (name := second_deflector(result)):
        note = f"its dispersions are not used, since a second deflector, {name}, is inside the ring"
        outcome = replace(outcome, notes=(*outcome.notes, note))
    own = constraints_of(lens, result, models, weights, fit, rng)
    details = outcome.details | {"r_eff": own.size_ratio * float(weights @ models[:, THETA_E])}
    outcome = replace(outcome, constraints={family: own}, details=details)
    return _with_tails(outcome, variants[0].posterior, family)


def _joined(first: dict[str, np.ndarray], second: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Two families' samples in one table, with NaN where one lacks a parameter."""
    return {
        key: np.concatenate(
            [x.get(key, np.full(len(x["weight"]), np.nan)) for x in (first, second)]
        )
        for key in first | second
    }


def _under_both(first: Outcome, second: Outcome) -> Outcome:
    """One outcome from the power law's and the composite's.

    To drop a lens that only one family describes would hide the evidence between them. So it keeps
    that model in both, and counts against the other.
    """
    if first.reason and second.reason:
        return first
    if not first.reason and not second.reason:
        ddt = float(ddt_quantiles(second.likelihood)[0]) if second.likelihood else np.nan
        return replace(
            first,
            details=second.details | first.details | {"ddt_median_composite": ddt},
            constraints=first.constraints | second.constraints,
            samples=_joined(first.samples, second.samples),
            systematics=first.systematics + second.systematics,
        )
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
    cache: Path | None = None,
) -> Outcome:
    """One lens by the pixel fit, under a population's `prior` or the fit's own, BROAD.

    With `kinematics` or "both" families of `mass`, a trusted outcome has its `constraints`. Of both
    families, the power law fills the rest of the outcome. The folder `cache` keeps pixel fits.
    """
    first = power_law_result(observation, prior, multipoles, cache)
    if mass == POWER_LAW_FAMILY:
        return measured(first, observation, mass, kinematics, rng)
    second = composite_result(observation, first, cache)
    if mass == COMPOSITE:
        return measured(second, observation, mass, kinematics, rng)
    pairs = ((first, POWER_LAW_FAMILY), (second, COMPOSITE))
    return _under_both(*(measured(each, observation, family, True, rng) for each, family in pairs))
