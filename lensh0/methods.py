"""The two ways from one lens's pixels and delays to its D_dt likelihood: network and fit."""

from dataclasses import replace
from typing import Any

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
from lensh0.outputs.outcome import Outcome, Panel, Status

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


def _outcome(
    cutout: Observation,
    doubts: list[str],
    mean: np.ndarray,
    residual: np.ndarray | None,
    **rest: Any,
) -> Outcome:
    reason, mean = "; ".join(filter(None, doubts)), mean.copy()
    mean[[X, Y]] += cutout.origin
    image = cutout.image.clip(-6e4, 6e4).astype(np.float16)
    panel = Panel(image, residual, cutout.positions, cutout.pixel_scale)
    return Outcome(
        cutout.name, "flagged" if reason else "ok", reason, mean=mean, panel=panel, **rest
    )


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
    doubts = [
        domain.unfamiliar_image(cutout, config.simulation),
        domain.outside_prior(posterior.mean, posterior.std, config.prior, margin=0),
        domain.unexplained_quasars(posterior, cutout.positions, rng),
        result.problem,
    ]
    details = {"effective_samples": likelihood.effective_samples}
    return _outcome(
        cutout,
        doubts,
        posterior.mean,
        None,
        likelihood=likelihood,
        std=posterior.std,
        details=details,
    )


def fit_observation(
    observation: Observation, network: Network, rng: np.random.Generator
) -> tuple[PixelFit, Observation]:
    """The pixel fit of a lens of a network's population, and the cutout in whose frame it is."""
    fit = fit_pixels(observation, network.config.prior, False, rng)
    return fit, fit.cutouts[0]


def _small(image: np.ndarray) -> np.ndarray:
    return image.clip(-6e4, 6e4).astype(np.float16)


def _panel(fit: PixelFit, i: int) -> Panel:
    cutout, band, p = fit.cutouts[i], fit.lens.bands[i], fit.lens.parameters
    host, host_scale = products.host_image(fit.lens, i)
    psf, unit = products.psf_image(fit.lens, i), max(1, cutout.image.max() / 6e4)
    centres = [galaxy.centre for galaxy in band.galaxies[1:]]
    return Panel(
        _small(cutout.image / unit),
        _small(products.residuals(fit, i)),
        cutout.positions,
        cutout.pixel_scale,
        title=cutout.name if len(fit.cutouts) > 1 else "",
        model=_small(band.camera.square(fit.optimum.renderings[i].total) / unit),
        host=_small(1e3 * host / np.abs(host).max()),
        psf=_small(1e3 * psf / psf.max()),
        host_scale=host_scale,
        companions=np.array([p[block] for block in centres]).reshape(-1, 2),
        stars=np.array([p[block][:2] for block in band.stars]).reshape(-1, 2),
    )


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


def by_fit(
    observation: Observation, prior: Prior, multipoles: bool, rng: np.random.Generator
) -> Outcome:
    """One lens by the pixel fit, under a population's `prior` or the fit's own, BROAD."""
    fit = fit_pixels(observation, prior, multipoles, rng)
    cutout, posterior, lens, n = fit.cutouts[0], fit.posterior, fit.lens, len(PARAMETERS)
    doubts, pulls = [flag.message for flag in fit.flags], products.residuals(fit, 0)
    details = {
        "effective_samples": 0.0,
        "chi2_reduced": float(
            np.nansum(pulls**2) / (np.isfinite(pulls).sum() - len(lens.parameters.values))
        ),
        "chi2_outside_cores": products.chi2_outside_cores(fit),
        "flexible": float(bool(lens.bands[0].blocks)),
        "n_companions": float(len(lens.mass.members) - 1),
    }
    mean, std = posterior.best[:n], posterior.gaussian.std[:n]
    models, log_weights = posterior.transform(posterior.gaussian.sample(_DRAWS, rng))
    fermat = posterior.fermat(models, cutout.positions)
    valid = np.isfinite(log_weights + fermat[:, 0])
    if valid.any() and effective_size(weights := normalised(log_weights[valid])) > 20:
        moments, covariance = weighted_moments(np.c_[models[:, :n], fermat][valid], weights)
        errors = np.diag(covariance) ** 0.5
        mean, std = moments[:n], errors[:n]
        details |= _predictions(cutout, moments[n:], errors[n:])
    elif prior == BROAD or not cutout.has_delays:  # a network's sharp bounds may thin the draws
        doubts.append(
            f"few models about the best one give {len(cutout.positions)} images within the prior, "
            "so the errors are unknown"
        )
    if prior == BROAD:
        doubts += [flag.message for flag in unusual_slope(mean[GAMMA])]
    else:
        doubts.append(domain.outside_prior(mean, std, prior, margin=2))
    likelihood = None
    status: Status = "ok" if cutout.has_delays else "modelled"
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
            likelihood, details["effective_samples"] = (
                result.likelihood,
                result.likelihood.effective_samples,
            )
            doubts.append(result.problem)
        except LensFailure as failure:
            doubts.append(str(failure))
            status = "failed"
    notes = []
    if std[GAMMA] > _PRIOR_LEADS * lens.parameters.blocks[POWER_LAW]["gamma"].std:
        notes.append("the ring is too faint to measure gamma, so the result leans on its prior")
    if mean[THETA_E] > _GROUP_SIZED and not cutout.kappa_ext and not cutout.companions:
        notes.append("a ring this large usually lies in a group or cluster; give its kappa_ext")
    outcome = _outcome(cutout, doubts, mean, None, likelihood=likelihood, std=std, details=details)
    panel, *more = (_panel(fit, i) for i in range(len(fit.cutouts)))
    return replace(
        outcome,
        status=status if status == "failed" or outcome.used else outcome.status,
        notes=tuple(notes),
        export=lens.mass.lenstronomy(lens.parameters, complex(*cutout.origin)),
        panel=panel,
        more_panels=tuple(more),
    )
