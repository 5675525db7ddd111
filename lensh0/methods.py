"""The two ways from one lens's pixels and delays to its D_dt likelihood: network and fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from helpers.bnn.network import Network
from helpers.failure import LensFailure
from helpers.h0.delays import Delays
from helpers.h0.importance import delay_fit
from helpers.h0.likelihood import from_samples
from helpers.lensing.model import X, Y
from helpers.mixture import Mixture, effective_size, normalised, weighted_moments
from lensh0 import network_checks as domain
from lensh0.fit.stages import PixelFit, fit_pixels
from lensh0.inputs.framing import fit_cutout, network_cutout
from lensh0.inputs.observation import Observation
from lensh0.model.image import Pixels
from lensh0.outputs.outcome import Outcome
from lensh0.outputs.report import Panel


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


def fit_observation(
    observation: Observation, network: Network, rng: np.random.Generator
) -> tuple[PixelFit, Observation]:
    """The pixel fit of a lens, and the cutout in whose frame it is."""
    seen = network_cutout(observation, network.config.architecture.recentre)
    cutout, start = fit_cutout(observation, seen), _predict(network, seen, rng)
    means = start.means.copy()
    means[:, [X, Y]] += seen.origin - cutout.origin
    pixels = Pixels(cutout.image, cutout.noise, np.asarray(cutout.psf), cutout.pixel_scale)
    start = replace(start, means=means)
    return fit_pixels(pixels, cutout.positions, start, network.config.prior, rng), cutout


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


def by_fit(observation: Observation, network: Network, rng: np.random.Generator) -> Outcome:
    fit, cutout = fit_observation(observation, network, rng)
    posterior, good = fit.posterior, np.isfinite(cutout.noise)
    mean, std = posterior.best, posterior.gaussian.std
    doubts = [fit.doubt, domain.outside_prior(mean, std, posterior.prior, margin=2)]
    likelihood = None
    try:
        result = delay_fit(
            posterior.gaussian, delays_of(cutout), rng, transform=posterior.transform
        )
        likelihood = result.likelihood
        doubts.append(result.problem)
    except LensFailure as failure:
        doubts.append(str(failure))
    models, log_weights = posterior.transform(posterior.gaussian.sample(1500, rng))
    if np.isfinite(log_weights).any() and effective_size(weights := normalised(log_weights)) > 20:
        mean, covariance = weighted_moments(models, weights)
        std = np.diag(covariance) ** 0.5
    residual = np.where(good, (cutout.image - fit.image) / cutout.noise, np.nan)
    details = {
        "effective_samples": likelihood.effective_samples if likelihood else 0.0,
        "chi2_reduced": float(
            (residual[good] ** 2).sum() / (good.sum() - fit.problem.model.n_rigid)
        ),
        "flexible": float(bool(fit.problem.widths)),
    }
    residual = residual.clip(-6e4, 6e4).astype(np.float16)
    outcome = _outcome(
        cutout, doubts, mean, residual, likelihood=likelihood, std=std, details=details
    )
    return outcome if likelihood else replace(outcome, status="failed")
