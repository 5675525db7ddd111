"""One lens, from its row of a catalogue to its outcome, by the method that the run has chosen."""

import re
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from helpers.simulation.prior import Prior
from lensh0.analysis.by_fit import by_fit
from lensh0.analysis.by_light_curves import by_light_curves
from lensh0.analysis.lens_results import lens_rng
from lensh0.analysis.outcome import Outcome
from lensh0.fit.priors import BROAD
from lensh0.inputs.entry import Entry, file_stamp
from lensh0.inputs.images.quasars import quasar_doubts
from lensh0.inputs.observation import Observation, load
from lensh0.inputs.tables.rows import USUAL_KAPPA_ERR
from lensh0.run.failures import Failure, attempt
from lensh0.run.threads import one_thread

if TYPE_CHECKING:
    from lensh0.analysis.batch import Analysis
    from lensh0.network.loading import AnyNetwork

_PIXEL_FITS = "pixels"  # the cache's folder of fits, which outlast a change of delays or priors


@lru_cache(maxsize=4)
def _loaded(path: str, stamp: object) -> "AnyNetwork":
    from lensh0.network.loading import load_network  # which the fit alone does not need

    return load_network(path)


def _network(analysis: "Analysis") -> "AnyNetwork":
    """That of a run. It is read once, and again if its file changes."""
    return _loaded(analysis.network, file_stamp(Path(analysis.network)))


def _by_network(lens: Observation, analysis: "Analysis") -> Outcome:
    from lensh0.analysis.by_network import by_network

    rng = lens_rng(lens, analysis.seed)
    return by_network(lens, _network(analysis), analysis.sampler, rng, analysis.kinematics)


def _by_fit(lens: Observation, analysis: "Analysis", cache: Path | None) -> Outcome:
    prior: Prior = BROAD
    if analysis.prior == "network":  # only one of the paper's kind has a prior that the fit knows
        prior = getattr(_network(analysis).config, "prior", BROAD)
    rng = lens_rng(lens, analysis.seed)
    fits = cache / _PIXEL_FITS if cache else None
    return by_fit(lens, prior, analysis.multipoles, rng, analysis.mass, analysis.kinematics, fits)


def _by_method(method: str, lens: Observation, analysis: "Analysis", cache: Path | None) -> Outcome:
    """The outcome by "bnn" or "fit", which may be a failure."""
    if method == "bnn":
        found = attempt(_by_network, lens, analysis)
    else:
        found = attempt(_by_fit, lens, analysis, cache)
    if isinstance(found, Failure):
        return Outcome(lens.name, "failed", found.reason, method=method)
    return replace(found, method=method)


def _by_network_or_fit(lens: Observation, analysis: "Analysis", cache: Path | None) -> Outcome:
    """By the network, and by the fit if the network does not trust its answer."""
    from lensh0.analysis.by_network import unsettled_slope

    network = _by_method("bnn", lens, analysis, cache)
    if not network.reason:
        return network
    fit = _by_method("fit", lens, analysis, cache)
    cause = re.sub(r"; (use )?--method fit( finds them)?", "", network.reason)
    return fit.doubted(unsettled_slope(network, fit)).noted(f"not by the network: {cause}")


def with_inputs(outcome: Outcome, observation: Observation) -> Outcome:
    """Add what the report shows of the input, and the doubts that the input raises."""
    seen = observation
    if outcome.positions is not None and not len(observation.positions):  # the fit has found them
        seen = replace(observation, positions=outcome.positions - observation.origin)
    outcome = outcome.doubted(*observation.doubts, *quasar_doubts(seen))
    outcome = replace(
        outcome,
        assumed=observation.assumed | outcome.assumed,
        pixel_scale=float(observation.pixel_scale),
        frame=observation.frame,
        redshifts=(float(observation.z_lens), float(observation.z_source)),
        redshift_errors=observation.redshift_errors,
        shared_errors=(USUAL_KAPPA_ERR if observation.kappa_assumed else 0.0, 0.0),
    )
    if not len(observation.positions):  # any that were found are already there
        return outcome
    delays = np.array([observation.delays, np.sqrt(np.diag(observation.delay_covariance))])
    return replace(outcome, positions=observation.positions + observation.origin, delays=delays)


def _with_known_delays(lens: Observation, analysis: "Analysis", cache: Path | None) -> Outcome:
    if analysis.method != "auto":
        outcome = _by_method(analysis.method, lens, analysis, cache)
    elif lens.model_path:
        outcome = _by_method("fit", lens, analysis, cache)
    else:
        outcome = _by_network_or_fit(lens, analysis, cache)
    return with_inputs(outcome, lens)


def analyse_lens(lens: Observation | Entry, analysis: "Analysis", cache: Path | None) -> Outcome:
    """A lens's outcome. The folder `cache` keeps its pixel fits and its measured delays.

    Raises:
        InputError: if its files cannot be read.
        LensFailure: if its light curves cannot be measured.
    """
    with one_thread():
        observation = load(lens) if isinstance(lens, Entry) else lens
        if analysis.kinematics and isinstance(lens, Entry) and lens.kinematics_error:
            outcome = Outcome(lens.name, "failed", f"{lens.where}: {lens.kinematics_error}")
            return with_inputs(outcome, observation)
        analyse = partial(_with_known_delays, analysis=analysis, cache=cache)
        return by_light_curves(observation, analyse, analysis.max_delay, analysis.seed, cache)
