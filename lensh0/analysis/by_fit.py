"""One lens's result from the pixel fit, with its delays and dispersions."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from helpers.failure import LensFailure
from helpers.h0.importance import DelayFit
from helpers.lensing.model import GAMMA, PARAMETERS, THETA_E
from helpers.mixture import weighted_moments
from helpers.simulation.prior import Prior
from lensh0.analysis import joint_samples
from lensh0.analysis.constraints import constraints_of, second_deflector, true_distance
from lensh0.analysis.lens_results import delays_of, in_file_frame, notes_on, predictions, too_few
from lensh0.analysis.outcome import Outcome, Status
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
from lensh0.inputs.tables.convergence import Convergence
from lensh0.model.composite import Composite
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
    origin = complex(*posterior.origin)
    images = posterior.images(model[None])[0][0]
    parameters = replace(posterior.parameters, values=posterior.values(model[None])[0])
    images = np.where(np.isfinite(images), images, posterior.quasars) + origin
    places = {"x_image": images.real.tolist(), "y_image": images.imag.tolist()}
    return posterior.mass.lenstronomy(parameters, origin) | places | {"omega_m": OMEGA_M}


def _dark_columns(result: PixelResult, model: np.ndarray) -> dict[str, float]:
    """The columns that only a composite model (p,) has."""
    posterior = result.baseline
    part = posterior.mass.members[0].parts[0]
    if not isinstance(part, Composite):
        return {}
    values = posterior.values(model[None])[:, posterior.parameters.rows[POWER_LAW]]
    (dark_fraction,) = part.dark_fraction(values)
    return {"dark_fraction": float(dark_fraction), "composite_log_evidence": result.log_evidence}


def _modelled(
    result: PixelResult, lens: Observation, draws: Draws | None, rng: np.random.Generator
) -> Outcome:
    """What the pixels alone say. `lens` is in the frame of the fit."""
    outcome = result.outcome
    posterior = result.baseline
    details = dict(outcome.details)
    doubts = []
    if draws:
        columns = np.column_stack([draws.models[:, :_P], draws.fermat])
        means, covariance = weighted_moments(columns, draws.weights)
        stds = np.diag(covariance) ** 0.5
        mean, std = means[:_P], stds[:_P]
        middle = middle_model(posterior, draws)
        details |= predictions(lens, means[_P:], stds[_P:])
        details |= joint_samples.derived_columns(posterior, draws, rng)
    else:
        mean, std = posterior.best[:_P], posterior.gaussian.std[:_P]
        middle = posterior.best
        # A network's sharp bounds may thin the draws, which the delays' own fit can make up for.
        if posterior.prior == BROAD or not lens.has_delays:
            doubts.append(too_few(lens))
    if posterior.prior != BROAD:
        doubts.append(domain.outside_prior(mean, std, posterior.prior, margin=2))
    elif "gamma" not in posterior.priors:  # a user who sets it knows what to expect
        doubts.append(unusual_slope(mean[GAMMA]))
    status: Status = "ok" if lens.has_delays else "modelled"
    outcome = replace(
        outcome,
        status="flagged" if outcome.reason else status,
        mean=in_file_frame(mean, lens),
        std=std,
        details=details | _dark_columns(result, middle),
        export=_export(posterior, middle),
        companions=joint_samples.companion_rows(posterior, draws) if draws else (),
        solution=np.frombuffer(result.model.solution or b"", np.uint8),
    )
    slope_std = posterior.parameters.blocks[POWER_LAW]["gamma"].std
    return outcome.noted(*notes_on(lens, mean, std, slope_std)).doubted(*doubts)


def _with_tails(outcome: Outcome, posterior: FitPosterior, family: str) -> Outcome:
    """The fit's own prior on gamma has heavy tails. A user's, or a simulation's, is as given."""
    if family != POWER_LAW_FAMILY or posterior.prior != BROAD or "gamma" in posterior.priors:
        return outcome
    return with_slope_tails(outcome, BROAD.gamma)


def _with_sampled_kappa(fit: DelayFit, kappa: Convergence, rng: np.random.Generator) -> DelayFit:
    """With draws of D_dt that follow the user's samples of kappa_ext, in place of a normal one."""
    shares, means, stds = np.array(kappa)
    parts = rng.choice(len(shares), len(fit.weights), p=shares / shares.sum())
    draws = rng.normal(means[parts], stds[parts]).clip(max=0.9)
    return replace(fit, ddt=rng.normal(fit.best, fit.error) / (1 - draws))


def measured(
    result: PixelResult,
    observation: Observation,
    family: str,
    kinematics: bool,
    rng: np.random.Generator,
) -> Outcome:
    """What the pixels say with the delays, and with `kinematics` also with the dispersions."""
    variants = result.variants
    if not variants:
        return result.outcome
    posterior = result.baseline
    positions = np.column_stack([posterior.quasars.real, posterior.quasars.imag])
    lens = replace(observation, positions=positions, origin=posterior.origin)
    draws = draws_of(variants)
    outcome = _modelled(result, lens, draws, rng)

    fit = None
    if lens.has_delays:
        try:
            fit, index = joint_samples.with_delays(variants, delays_of(lens), rng)
        except LensFailure as failure:
            return replace(outcome.doubted(str(failure)), status="failed")
        details = outcome.details | {"effective_samples": fit.likelihood.effective_samples}
        outcome = replace(outcome, likelihood=true_distance(fit, lens), details=details)
        outcome = outcome.doubted(fit.problem)
        if lens.kappa:
            fit = _with_sampled_kappa(fit, lens.kappa, rng)
        models, weights = fit.models, fit.weights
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

    if kinematics and not outcome.reason:
        name = second_deflector(result)
        if lens.dispersions and name:
            outcome = outcome.noted(
                f"its dispersions are not used, since a second deflector, {name}, is inside the "
                "ring"
            )
        constraints = constraints_of(lens, result, models, weights, fit, rng)
        r_eff = constraints.size_ratio * float(weights @ models[:, THETA_E])
        details = outcome.details | {"r_eff": r_eff}
        outcome = replace(outcome, constraints={family: constraints}, details=details)
    return _with_tails(outcome, posterior, family)


def _joined(first: dict[str, np.ndarray], second: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Two families' samples in one table, with NaN where one lacks a parameter."""
    joined = {}
    for key in first | second:
        parts = [table.get(key, np.full(len(table["weight"]), np.nan)) for table in (first, second)]
        joined[key] = np.concatenate(parts)
    return joined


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
    ((family, trusted),) = kept.constraints.items()
    against = replace(trusted, log_evidence=trusted.log_evidence - ONE_LENS)
    constraints = dict.fromkeys((POWER_LAW_FAMILY, COMPOSITE), against) | {family: trusted}
    note = f"its {family} model stands in both families, since the other fails: {other.reason}"
    return replace(kept, constraints=constraints).noted(note)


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
    power_law = power_law_result(observation, prior, multipoles, cache)
    if mass == POWER_LAW_FAMILY:
        return measured(power_law, observation, mass, kinematics, rng)
    composite = composite_result(observation, power_law, cache)
    if mass == COMPOSITE:
        return measured(composite, observation, mass, kinematics, rng)
    return _under_both(
        measured(power_law, observation, POWER_LAW_FAMILY, kinematics=True, rng=rng),
        measured(composite, observation, COMPOSITE, kinematics=True, rng=rng),
    )
