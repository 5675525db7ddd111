"""The two ways from one lens's pixels and delays to its D_dt likelihood: network and fit."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from helpers.bnn.network import Network
from helpers.failure import LensFailure
from helpers.h0.delays import Delays
from helpers.h0.importance import DelayFit, delay_fit
from helpers.h0.likelihood import DdtLikelihood, from_samples
from helpers.lensing.distances import DAYS_PER_MPC_ARCSEC2, time_delay_distance
from helpers.lensing.model import GAMMA, PARAMETERS, THETA_E, X, Y
from helpers.lensing.solver import fermat_differences
from helpers.mixture import Mixture, effective_size, normalised, weighted_moments
from helpers.simulation.prior import LABELS, Prior
from lensh0 import network_checks as domain
from lensh0.cosmology.consistency import ddt_quantiles
from lensh0.cosmology.families import ONE_LENS
from lensh0.cosmology.lenses import COMPOSITE, POWER_LAW_FAMILY, Mass, with_kappa
from lensh0.fit import products
from lensh0.fit.checks import unusual_slope
from lensh0.fit.priors import BROAD
from lensh0.fit.stages import PixelFit, fit_pixels, refit_as_composite
from lensh0.fit_constraints import constraints_of, true_distance
from lensh0.inputs.framing import network_cutout
from lensh0.inputs.observation import Observation
from lensh0.model.deflectors import POWER_LAW
from lensh0.outputs.outcome import Outcome
from lensh0.outputs.panels import fit_panel, image_panel

_P = len(PARAMETERS)
_DRAWS = 1500  # of the fit's posterior, for its mean and errors
_NETWORK_DRAWS = 400
_FEWEST = 20  # effective draws from which errors are given
_GROUP_SIZED = 2.0  # arcsec of theta_E
_PRIOR_LEADS = 0.7  # the slope's error over its prior's, above which the result says so


def delays_of(observation: Observation) -> Delays:
    """The delays of a lens, with positions in the frame of its image."""
    o = observation
    return Delays(
        o.positions,
        o.delays,
        o.delay_covariance,
        o.z_lens,
        o.z_source,
        o.kappa_ext,
        o.kappa_ext_err,
    )


def _predict(network: Network, cutout: Observation, rng: np.random.Generator) -> Mixture:
    if reason := domain.no_signal(cutout):
        raise LensFailure(reason)
    return network.predict(cutout.image[None], seed=int(rng.integers(2**62)))[0]


def _in_file_frame(model: np.ndarray, cutout: Observation) -> np.ndarray:
    """A model (11,) with its centre measured from that of the image in the file."""
    moved = model.copy()
    moved[[X, Y]] += cutout.origin
    return moved


def _too_few(cutout: Observation) -> str:
    return (
        f"few models about the best one give {len(cutout.positions)} images within the prior, "
        "so the errors are unknown"
    )


def _network_columns(posterior: Mixture, cutout: Observation, rng: np.random.Generator) -> dict:
    """`_predictions`, from the models that have as many images as the lens."""
    fermat = fermat_differences(posterior.sample(_NETWORK_DRAWS, rng), cutout.positions)
    fermat = fermat[np.isfinite(fermat[:, 0])]
    return _predictions(cutout, fermat.mean(0), fermat.std(0)) if len(fermat) > _FEWEST else {}


def _distance(
    posterior: Mixture, cutout: Observation, sampler: str, rng: np.random.Generator
) -> tuple[DelayFit, DdtLikelihood]:
    """The network's models as the delays weigh them, and the likelihood of the true D_dt."""
    delays = delays_of(cutout)
    result = delay_fit(posterior, delays, rng)
    if sampler != "emcee":
        return result, true_distance(result, cutout)
    from helpers.h0.paper_sampler import sample_ddt  # lenstronomy is slow to import

    bare = replace(delays, kappa_ext=0.0, kappa_ext_err=0.0)
    chain = sample_ddt(posterior, bare if cutout.kappa else delays, rng)
    likelihood = from_samples(chain.ddt, delays.z_lens, delays.z_source, chain.weights)
    return result, with_kappa(likelihood, cutout.kappa) if cutout.kappa else likelihood


def by_network(
    observation: Observation,
    network: Network,
    sampler: str,
    rng: np.random.Generator,
    kinematics: bool = False,
) -> Outcome:
    """One lens by the network. With `kinematics`, a trusted outcome has its `constraints`."""
    config = network.config
    cutout = network_cutout(observation, config.architecture.recentre)
    posterior, result, likelihood = _predict(network, cutout, rng), None, None
    if cutout.has_delays:
        result, likelihood = _distance(posterior, cutout, sampler, rng)
    unexplained = domain.unexplained_quasars(posterior, cutout.positions, rng)
    columns = _network_columns(posterior, cutout, rng)
    outcome = Outcome(
        cutout.name,
        "ok" if result else "modelled",
        likelihood=likelihood,
        mean=_in_file_frame(posterior.mean, cutout),
        std=posterior.std,
        details={"effective_samples": likelihood.effective_samples if likelihood else 0} | columns,
        panel=image_panel(cutout),
    ).doubted(
        domain.unfamiliar_image(cutout, config.simulation),
        domain.outside_prior(posterior.mean, posterior.std, config.prior, margin=0),
        unexplained,
        result.problem if result else _too_few(cutout) * (not columns and not unexplained),
    )
    if not kinematics or outcome.reason:
        return outcome
    models = result.models if result else posterior.sample(_NETWORK_DRAWS, rng)
    weights = result.weights if result else np.full(len(models), 1 / len(models))
    own = constraints_of(cutout, None, models, weights, result, rng)
    note = "its dispersion is not used; give r_eff, or use --method fit"
    notes = (note,) if cutout.dispersions and not own.kinematics else ()
    return replace(outcome, constraints={POWER_LAW_FAMILY: own}, notes=notes)


def fit_observation(
    observation: Observation, network: Network, rng: np.random.Generator
) -> tuple[PixelFit, Observation]:
    """The pixel fit of a lens of a network's population, and the cutout in whose frame it is."""
    fit = fit_pixels(observation, network.config.prior, False, rng)
    return fit, fit.cutouts[0]


def _predictions(cutout: Observation, mean: np.ndarray, std: np.ndarray) -> dict[str, float]:
    """Columns of the Fermat potentials (k - 1,) in arcsec^2, and of their delays for H0 = 70."""
    units = {"fermat": 1.0}
    if np.isfinite(cutout.z_lens + cutout.z_source):
        distance = float(time_delay_distance(cutout.z_lens, cutout.z_source))
        units["dt_predicted"] = DAYS_PER_MPC_ARCSEC2 * distance * (1 - cutout.kappa_ext)
    return {
        f"{name}_{label}{suffix}": float(unit * values[j])
        for j, label in enumerate(LABELS[1 : len(mean) + 1])  # so a quad's begin as a double's do
        for name, unit in units.items()
        for suffix, values in (("", mean), ("_std", std))
    }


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


def _notes(fit: PixelFit, mean: np.ndarray, std: np.ndarray) -> Iterator[str]:
    cutout = fit.cutouts[0]
    if std[GAMMA] > _PRIOR_LEADS * fit.lens.parameters.blocks[POWER_LAW]["gamma"].std:
        yield "the ring is too faint to measure gamma, so the result leans on its prior"
    if mean[THETA_E] > _GROUP_SIZED and not cutout.kappa_ext and not cutout.companions:
        yield "a ring this large usually lies in a group or cluster; give its kappa_ext"


def _modelled(fit: PixelFit, rng: np.random.Generator) -> Outcome:
    """All that the pixels alone say."""
    cutout, posterior, lens, prior = fit.cutouts[0], fit.posterior, fit.lens, fit.posterior.prior
    doubts, details = [flag.message for flag in fit.flags], _fit_columns(fit)
    mean, std = posterior.best[:_P], posterior.gaussian.std[:_P]
    if moments := _moments(fit, rng):
        mean, std = (each[:_P] for each in moments)
        details |= _predictions(cutout, *(each[_P:] for each in moments))
    elif prior == BROAD or not cutout.has_delays:  # a network's sharp bounds may thin the draws
        doubts.append(_too_few(cutout))
    if prior == BROAD:
        doubts.append(unusual_slope(mean[GAMMA]))
    else:
        doubts.append(domain.outside_prior(mean, std, prior, margin=2))
    panel, *more = (fit_panel(fit, i) for i in range(len(fit.cutouts)))
    return Outcome(
        cutout.name,
        "ok" if cutout.has_delays else "modelled",
        mean=_in_file_frame(mean, cutout),
        std=std,
        details=details,
        panel=panel,
        export=lens.mass.lenstronomy(lens.parameters, complex(*cutout.origin)),
        notes=tuple(_notes(fit, mean, std)),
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
