"""One lens's result from a network of either kind."""

from dataclasses import replace

import numpy as np

from helpers.bnn.network import Network
from helpers.failure import LensFailure
from helpers.h0.importance import DelayFit, delay_fit
from helpers.h0.likelihood import DdtLikelihood, from_samples
from helpers.lensing.model import PARAMETERS
from helpers.lensing.solver import fermat_differences
from helpers.mixture import Mixture
from lensh0.analysis.constraints import constraints_of, true_distance
from lensh0.analysis.lens_results import (
    LEANS_ON_PRIOR,
    delays_of,
    in_file_frame,
    notes_on,
    predictions,
    too_few,
)
from lensh0.analysis.network_panels import image_panel, quick_fit_panel
from lensh0.analysis.outcome import Outcome
from lensh0.analysis.slope_tails import with_slope_tails
from lensh0.cosmology.lenses import POWER_LAW_FAMILY, with_kappa
from lensh0.inputs.images.framing import network_cutout
from lensh0.inputs.observation import Observation
from lensh0.network import paper_checks as domain
from lensh0.network.distance import delay_fit_of
from lensh0.network.loading import AnyNetwork
from lensh0.network.posterior import answer_of
from lensh0.network.resnet import TelescopeNetwork
from lensh0.network.survey_checks import ODD_SLOPE

_P = len(PARAMETERS)
_NETWORK_DRAWS = 400
_FEWEST = 20  # draws from which uncertainties are given

# An outcome, the cutout in whose frame its posterior is, and what the delays made of that.
_Found = tuple[Outcome, Observation, Mixture, DelayFit | None]


def _predict(network: Network, cutout: Observation, rng: np.random.Generator) -> Mixture:
    if reason := domain.no_signal(cutout):
        raise LensFailure(reason)
    return network.predict(cutout.image[None], seed=int(rng.integers(2**62)))[0]


def _network_columns(posterior: Mixture, cutout: Observation, rng: np.random.Generator) -> dict:
    """`predictions`, from the models that have as many images as the lens."""
    fermat = fermat_differences(posterior.sample(_NETWORK_DRAWS, rng), cutout.positions)
    fermat = fermat[np.isfinite(fermat[:, 0])]
    return predictions(cutout, fermat.mean(0), fermat.std(0)) if len(fermat) > _FEWEST else {}


def _distance(
    posterior: Mixture, cutout: Observation, sampler: str, rng: np.random.Generator
) -> tuple[DelayFit, DdtLikelihood]:
    """The network's models as the delays weigh them, and the likelihood of the true D_dt."""
    delays = delays_of(cutout)
    result = delay_fit(posterior, delays, rng)
    if sampler != "emcee":
        return result, true_distance(result, cutout)
    from helpers.h0.paper_sampler import sample_ddt  # lenstronomy is slow to import

    if cutout.kappa:  # the user's samples of kappa_ext are applied after the chain
        delays = replace(delays, kappa_ext=0.0, kappa_ext_err=0.0)
    chain = sample_ddt(posterior, delays, rng)
    likelihood = from_samples(chain.ddt, delays.z_lens, delays.z_source, chain.weights)
    if cutout.kappa:
        likelihood = with_kappa(likelihood, cutout.kappa)
    return result, likelihood


def _by_paper_network(
    observation: Observation, network: Network, sampler: str, rng: np.random.Generator
) -> _Found:
    config = network.config
    cutout = network_cutout(observation, config.architecture.recentre)
    posterior = _predict(network, cutout, rng)
    result = likelihood = None
    if cutout.has_delays:
        result, likelihood = _distance(posterior, cutout, sampler, rng)
    unexplained = domain.unexplained_quasars(posterior, cutout.positions, rng)
    columns = _network_columns(posterior, cutout, rng)
    problem = ""
    if result:
        problem = result.problem
    elif not columns and not unexplained:
        problem = too_few(cutout)
    outcome = Outcome(
        cutout.name,
        "ok" if result else "modelled",
        likelihood=likelihood,
        mean=in_file_frame(posterior.mean, cutout),
        std=posterior.std,
        details={"effective_samples": likelihood.effective_samples if likelihood else 0} | columns,
        panel=image_panel(cutout),
    ).doubted(
        domain.unfamiliar_image(cutout, config.simulation),
        domain.outside_prior(posterior.mean, posterior.std, config.prior, margin=0),
        unexplained,
        problem,
    )
    if observation.source == "supernova":
        outcome = outcome.doubted(
            "the network puts the point source at its host's centre, where a supernova need not "
            "be; use --method fit"
        )
    return outcome, cutout, posterior, result


def _by_telescope_network(
    observation: Observation, network: TelescopeNetwork, rng: np.random.Generator
) -> _Found:
    cutout, fit, posterior, _, doubts = answer_of(observation, network, int(rng.integers(2**62)))
    mean, std = posterior.mean, posterior.std
    result = likelihood = None
    if cutout.has_delays:
        result = delay_fit_of(posterior, delays_of(cutout), rng)
        likelihood = true_distance(result, cutout)
    details = {"effective_samples": likelihood.effective_samples if likelihood else 0}
    outcome = Outcome(
        cutout.name,
        "ok" if result else "modelled",
        likelihood=likelihood,
        mean=in_file_frame(mean[:_P], cutout),
        std=std[:_P],
        details=details | predictions(cutout, mean[_P:], std[_P:]),
        panel=quick_fit_panel(fit),
        notes=tuple(notes_on(cutout, mean, std, network.config.skies.gamma.std or np.inf)),
    )
    return outcome.doubted(*doubts, result.problem if result else ""), cutout, posterior, result


def by_network(
    observation: Observation,
    network: AnyNetwork,
    sampler: str,
    rng: np.random.Generator,
    kinematics: bool = False,
) -> Outcome:
    """With `kinematics`, a trusted outcome has its `constraints`.

    The `sampler` "emcee" is the paper's, and applies to networks of the paper's kind.
    """
    if not len(observation.positions):
        raise LensFailure("the network needs the quasars' positions; --method fit finds them")
    if isinstance(network, TelescopeNetwork):
        outcome, cutout, posterior, result = _by_telescope_network(observation, network, rng)
    else:
        outcome, cutout, posterior, result = _by_paper_network(observation, network, sampler, rng)
    if observation.companions:
        listed = ", ".join(companion.label for companion in observation.companions)
        outcome = outcome.doubted(
            f"the network leaves out the companions ({listed}); use --method fit"
        )
    if observation.model_path:
        outcome = outcome.doubted("the network cannot follow its model file; use --method fit")
    if observation.bands:
        outcome = outcome.noted("the network reads only the first band")
    if kinematics and not outcome.reason:
        models = result.models if result else posterior.sample(_NETWORK_DRAWS, rng)
        weights = result.weights if result else np.full(len(models), 1 / len(models))
        constraints = constraints_of(cutout, None, models, weights, result, rng)
        outcome = replace(outcome, constraints={POWER_LAW_FAMILY: constraints})
        if cutout.dispersions and not constraints.kinematics:
            outcome = outcome.noted("its dispersion is not used; give r_eff, or use --method fit")
    if isinstance(network, TelescopeNetwork):  # the paper's kind keeps the paper's prior
        outcome = with_slope_tails(outcome, network.config.skies.gamma)
    return outcome


def unsettled_slope(flagged: Outcome, fitted: Outcome) -> str:
    """Why the pixel fit cannot clear a lens that the network flagged, or "".

    A fit whose gamma comes from the prior finds an ordinary slope whatever the truth, so it is no
    answer to the network's suspicion of an odd one.
    """
    if ODD_SLOPE in flagged.reason and LEANS_ON_PRIOR in fitted.notes:
        return "the network suspects an unusual gamma, and the ring is too faint to rule that out"
    return ""
