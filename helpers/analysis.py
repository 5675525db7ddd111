"""From the pixels and delays of lenses to their D_dt likelihoods."""

import hashlib
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import fields, replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from pydantic import Field
from threadpoolctl import ThreadpoolController

from helpers.bnn.mixture import Mixture, effective_size, normalised, weighted_moments
from helpers.bnn.network import Network, load_network, network_path
from helpers.files import InputError, source_digest
from helpers.forward.fit import PixelFit, fit_pixels
from helpers.forward.image import Pixels
from helpers.h0.delays import Delays, LensFailure
from helpers.h0.fast import delay_fit
from helpers.h0.likelihood import from_samples
from helpers.lensing.model import X, Y
from helpers.observations import domain
from helpers.observations.catalogue import Entry
from helpers.observations.framing import fit_cutout, network_cutout
from helpers.observations.lens import Observation, load
from helpers.observations.names import lens_rng
from helpers.observations.outcome import Outcome, load_outcome, save_outcome
from helpers.observations.report import Panel
from helpers.settings import Settings
from helpers.workers import run_jobs


class Analysis(Settings):
    """How each lens is analysed."""

    method: Literal["bnn", "fit"] = "bnn"
    network: str = "general"  # a shipped network's name, or a file
    sampler: Literal["fast", "emcee"] = "fast"  # of the network's posterior; emcee is the paper's
    seed: int = Field(default=0, ge=0)

    def digest(self) -> str:
        """Changes with the settings, the network's bytes and the code."""
        text = self.model_dump_json(exclude={"network"}) + source_digest(*_CODE)
        return hashlib.sha256(text.encode() + network_path(self.network).read_bytes()).hexdigest()


_CODE = ("lensing", "simulation", "bnn", "h0", "forward", "observations", "analysis.py")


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


def _by_network(
    observation: Observation, network: Network, sampler: str, rng: np.random.Generator
) -> Outcome:
    config = network.config
    cutout = network_cutout(observation, config.architecture.recentre)
    posterior, delays = _predict(network, cutout, rng), delays_of(cutout)
    result = delay_fit(posterior, delays, rng)
    likelihood = result.likelihood
    if sampler == "emcee":
        from helpers.h0.mcmc import sample_ddt  # lenstronomy is slow to import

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


def _by_fit(observation: Observation, network: Network, rng: np.random.Generator) -> Outcome:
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


@lru_cache(maxsize=4)
def _network(name: str, digest: str) -> Network:
    return load_network(name)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _one_thread() -> Iterator[None]:
    """Threads would change the rounding, and so the result, with the number of cores."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with (
            _thread_pools().limit(limits=1),
            warnings.catch_warnings(action="ignore", category=RuntimeWarning),
        ):
            yield
    finally:
        torch.set_num_threads(threads)


def _analyse(lens: Observation | Entry, analysis: Analysis, digest: str) -> Outcome:
    network, rng = _network(analysis.network, digest), lens_rng(lens.name, analysis.seed)
    try:
        observation = load(lens) if isinstance(lens, Entry) else lens
        with _one_thread():
            if analysis.method == "fit":
                return _by_fit(observation, network, rng)
            return _by_network(observation, network, analysis.sampler, rng)
    except (InputError, LensFailure) as error:
        return Outcome(lens.name, "failed", str(error))
    except (ArithmeticError, ValueError) as error:
        return Outcome(lens.name, "failed", f"the calculation broke down on these data: {error}")


def fingerprint(lens: Observation | Entry) -> str:
    """A digest of everything that is known of a lens."""
    if isinstance(lens, Entry):
        return lens.fingerprint()
    values = (np.asarray(getattr(lens, field.name)) for field in fields(lens))
    parts = (b"none" if v.dtype == object else str(v.shape).encode() + v.tobytes() for v in values)
    return hashlib.sha256(b"".join(parts)).hexdigest()


def analyse(
    lenses: Sequence[Observation | Entry],
    analysis: Analysis | None = None,
    cache: Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    fingerprints: Sequence[str] | None = None,
) -> list[Outcome]:
    """One outcome for each lens, in order. A lens's name and the seed fix its random numbers.

    The folder `cache` keeps finished lenses under a digest of their data, the settings, the
    network and the code. Pass the lenses' `fingerprints` if they are already known.
    """
    analysis = analysis or Analysis()
    digest, outcomes, paths = analysis.digest(), dict[int, Outcome](), []
    analysis = analysis.replace(network=str(network_path(analysis.network).resolve()))
    if cache is not None:
        paths = [
            cache / digest[:16] / f"{key[:32]}.npz"
            for key in fingerprints or map(fingerprint, lenses)
        ]
    for i, path in enumerate(paths):
        with suppress(InputError):  # missing or damaged: do it again
            outcomes[i] = load_outcome(path)
    left = [i for i in range(len(lenses)) if i not in outcomes]
    jobs = [(lenses[i], analysis, digest) for i in left]
    for j, outcome in run_jobs(_analyse, jobs, f"lenses ({analysis.method})", workers, scheduler):
        outcomes[left[j]] = outcome
        if paths and outcome.status != "failed":
            save_outcome(outcome, paths[left[j]])
    return [outcomes[i] for i in range(len(lenses))]
