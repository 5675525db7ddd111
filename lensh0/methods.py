"""The two ways from one lens's pixels and delays to its D_dt likelihood: network and fit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from helpers.bnn.network import Network
from helpers.failure import LensFailure
from helpers.h0.delays import Delays
from helpers.h0.importance import delay_fit
from helpers.h0.likelihood import from_samples
from helpers.lensing.distances import DAYS_PER_MPC_ARCSEC2, time_delay_distance
from helpers.lensing.model import GAMMA, PARAMETERS, THETA_E, X, Y
from helpers.mixture import Mixture, effective_size, normalised, weighted_moments
from helpers.simulation.prior import LABELS, Prior
from lensh0 import network_checks as domain
from lensh0.fit import products
from lensh0.fit.checks import unusual_slope
from lensh0.fit.priors import BROAD
from lensh0.fit.stages import PixelFit, fit_pixels
from lensh0.inputs.framing import network_cutout
from lensh0.inputs.observation import Observation
from lensh0.model.deflectors import POWER_LAW
from lensh0.outputs.outcome import Outcome
from lensh0.outputs.panels import fit_panel, image_panel

_P = len(PARAMETERS)
_DRAWS = 1500  # of the fit's posterior, for its mean and errors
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


def by_network(
    observation: Observation, network: Network, sampler: str, rng: np.random.Generator
) -> Outcome:
    config = network.config
    cutout = network_cutout(observation, config.architecture.recentre)
    posterior, delays = _predict(network, cutout, rng), delays_of(cutout)
    result = delay_fit(posterior, delays, rng)
    likelihood = result.likelihood
    if sampler == "emcee":
        from helpers.h0.paper_sampler import sample_ddt  # lenstronomy is slow to import

        chain = sample_ddt(posterior, delays, rng)
        likelihood = from_samples(chain.ddt, delays.z_lens, delays.z_source, chain.weights)
    return Outcome(
        cutout.name,
        "ok",
        likelihood=likelihood,
        mean=_in_file_frame(posterior.mean, cutout),
        std=posterior.std,
        details={"effective_samples": likelihood.effective_samples},
        panel=image_panel(cutout),
    ).doubted(
        domain.unfamiliar_image(cutout, config.simulation),
        domain.outside_prior(posterior.mean, posterior.std, config.prior, margin=0),
        domain.unexplained_quasars(posterior, cutout.positions, rng),
        result.problem,
    )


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
        for name, unit in units.items()
        for j, label in enumerate(LABELS[1 : len(mean) + 1])
        for suffix, values in (("", mean), ("_std", std))
    }


def _moments(fit: PixelFit, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray] | None:
    """Means and errors of the 11 parameters and then the Fermat potentials; None if unknown."""
    posterior = fit.posterior
    models, log_weights = posterior.transform(posterior.gaussian.sample(_DRAWS, rng))
    fermat = posterior.fermat(models, fit.cutouts[0].positions)
    valid = np.isfinite(log_weights + fermat[:, 0])
    if not valid.any() or effective_size(weights := normalised(log_weights[valid])) <= 20:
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


def _modelled(fit: PixelFit, prior: Prior, rng: np.random.Generator) -> Outcome:
    """All that the pixels alone say."""
    cutout, posterior, lens = fit.cutouts[0], fit.posterior, fit.lens
    doubts, details = [flag.message for flag in fit.flags], _fit_columns(fit)
    mean, std = posterior.best[:_P], posterior.gaussian.std[:_P]
    if moments := _moments(fit, rng):
        mean, std = (each[:_P] for each in moments)
        details |= _predictions(cutout, *(each[_P:] for each in moments))
    elif prior == BROAD or not cutout.has_delays:  # a network's sharp bounds may thin the draws
        doubts.append(
            f"few models about the best one give {len(cutout.positions)} images within the prior, "
            "so the errors are unknown"
        )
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


def by_fit(
    observation: Observation, prior: Prior, multipoles: bool, rng: np.random.Generator
) -> Outcome:
    """One lens by the pixel fit, under a population's `prior` or the fit's own, BROAD."""
    fit = fit_pixels(observation, prior, multipoles, rng)
    cutout, posterior = fit.cutouts[0], fit.posterior
    outcome = _modelled(fit, prior, rng).doubted(*cutout.doubts[len(observation.doubts) :])
    if not cutout.has_delays:
        return outcome
    try:
        result = delay_fit(
            posterior.gaussian, delays_of(cutout), rng, 600, posterior.transform, posterior.fermat
        )
    except LensFailure as failure:
        return replace(outcome.doubted(str(failure)), status="failed")
    details = outcome.details | {"effective_samples": result.likelihood.effective_samples}
    return replace(outcome, likelihood=result.likelihood, details=details).doubted(result.problem)
