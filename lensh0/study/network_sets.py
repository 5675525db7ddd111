"""The mock lenses on which the survey network is judged, and its scores on them."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from helpers.distribution import Distribution
from helpers.failure import LensFailure
from helpers.h0.joint import joint_h0
from helpers.h0.likelihood import DdtLikelihood
from helpers.h0.metrics import recovery
from helpers.mixture import Mixture
from helpers.simulation.datasets import Simulation, simulate
from helpers.simulation.prior import Prior
from lensh0.analysis.lens_results import delays_of
from lensh0.analysis.outcome import Outcome
from lensh0.inputs.observation import Observation
from lensh0.mocks.observations import as_observations
from lensh0.mocks.varied_images import MockPopulation, Truth, varied_mock
from lensh0.network.distance import delay_fit_of
from lensh0.network.features.inputs import network_inputs
from lensh0.network.features.quick_fit import QuickFit
from lensh0.network.loading import load_network
from lensh0.network.posterior import answer_of
from lensh0.network.resnet import TelescopeNetwork

_STRIDE = 4  # between the mocks that are taken from a series, so that few share a camera
_WIDE_PRIOR = (10, 200)  # km/s/Mpc, which cuts off no lens's posterior
_USUAL_PRIOR = (20, 150)  # km/s/Mpc, under which a user sees each lens's H0


def skies(n: int, seed: int, **changes: object) -> tuple[list[Observation], list[Truth]]:
    """n varied mocks; by default without the kinds of lens that are meant to be flagged."""
    population = MockPopulation.checked({"odd_slopes": 0, "two_deflectors": 0} | changes, "skies")
    pairs = [varied_mock(seed, _STRIDE * i, population) for i in range(n)]
    return [lens for lens, _ in pairs], [truth for _, truth in pairs]


def paper_lenses(n: int, seed: int, **fixed: float) -> list[Observation]:
    """n of the paper's lenses, with some keys of its prior `fixed` at one value."""
    changes = {key: Distribution(mean=value, std=0) for key, value in fixed.items()}
    simulation = Simulation(prior=Prior().replace(**changes))
    return as_observations(simulate(n, seed, simulation), simulation)


def beyond_the_prior(n: int, seed: int) -> dict[str, list[Observation]]:
    """Sets of n images that a network should not vouch for. Each has a lens's catalogue entry."""
    dark = 60.0  # mag
    return {
        "steep": paper_lenses(n, seed, gamma=2.7),
        "steep_skies": skies(n, seed, gamma={"mean": 2.7, "std": 0}, satellites=0)[0],
        "two_deflectors": skies(n, seed, two_deflectors=1, satellites=0)[0],
        "galaxy": paper_lenses(n, seed, mag_source=dark, mag_quasar=dark),
        "stars": paper_lenses(n, seed, mag_source=dark, mag_light=dark),
        "noise": paper_lenses(n, seed, mag_source=dark, mag_quasar=dark, mag_light=dark),
    }


def unusual_slopes(n: int, seed: int) -> dict[str, list[Observation]]:
    """Sets of n lenses that are far steeper or shallower than the prior on gamma expects.

    Those whose names end in "skies" are varied mocks, and the others are the paper's.
    """
    slopes = {
        "steep": Distribution(mean=2.7, std=0),
        "steep_range": Distribution(low=2.45, high=2.8),
        "shallow_range": Distribution(low=1.35, high=1.6),
    }
    sets = {}
    for name, gamma in slopes.items():
        simulation = Simulation(prior=Prior(gamma=gamma))
        sets[name] = as_observations(simulate(n, seed, simulation), simulation)
        sets[f"{name}_skies"] = skies(n, seed, gamma=gamma.model_dump(), satellites=0)[0]
    return sets


def count_wrong(outcomes: Sequence[Outcome], h0: float) -> dict[str, int]:
    """How many lenses there are, how many are ok, and how many of those are over 3 sigma wrong.

    A lens's median is compared with the true `h0`, in km/s/Mpc. Sigma is its standard deviation for
    `n_wrong`, and half its 68% interval, which a heavy tail widens less, for `n_wrong_68`.
    """
    counts = {"n": len(outcomes), "n_used": 0, "n_wrong": 0, "n_wrong_68": 0}
    for lens in outcomes:
        if lens.used and lens.likelihood:
            found = joint_h0([lens.likelihood], h0_prior=_USUAL_PRIOR).summary()
            miss = abs(found["h0_median"] - h0)
            counts["n_used"] += 1
            counts["n_wrong"] += miss > 3 * found["h0_std"]
            counts["n_wrong_68"] += miss > 3 * (found["h0_p84"] - found["h0_p16"]) / 2
    return counts


def quick_fit_posteriors(fit: QuickFit) -> Mixture:
    """The quick fit's own Gaussians, with equal weights: one for each set of its assumptions.

    The first has the standard assumptions. Each is over the 11 parameters and then the k - 1
    Fermat potentials less image A's, as the network's posterior is.
    """
    inputs = network_inputs(fit)
    weights = np.full(len(inputs.shifts), 1 / len(inputs.shifts))
    return inputs.in_observed_frame(Mixture(weights, inputs.shifts, inputs.roots @ inputs.roots.mT))


def with_and_without_network(
    lens: Observation, seed: int
) -> tuple[str, dict[str, DdtLikelihood], bool]:
    """A lens's name, its likelihoods by the quick fit and the network, and whether it is trusted.

    The quick fit has one likelihood under its standard assumptions, and one under an equal mixture
    of all of them. A lens that fails has none.
    """
    rng = np.random.default_rng(seed)
    network = load_network("telescopes")
    assert isinstance(network, TelescopeNetwork)
    try:
        cutout, fit, posterior, _, doubts = answer_of(lens, network, seed)
        mixed = quick_fit_posteriors(fit)
        standard = Mixture(np.ones(1), mixed.means[:1], mixed.covariances[:1])
        posteriors = {"standard": standard, "mixed": mixed, "network": posterior}
        fits = {key: delay_fit_of(posteriors[key], delays_of(cutout), rng) for key in posteriors}
    except LensFailure:
        return lens.name, {}, False
    trusted = not doubts and not fits["network"].problem
    return lens.name, {key: fits[key].likelihood for key in fits}, trusted


def scores(outcomes: Sequence[Outcome], h0: float, omega_m: float = 0.3) -> dict[str, float]:
    """`recovery` of the lenses that are ok, and the width of their pulls.

    A lens's pull is its posterior probability below the true `h0`, as a normal deviate.
    """
    used = [lens.likelihood for lens in outcomes if lens.used and lens.likelihood]
    if not used:
        return {"n": len(outcomes), "n_used": 0}
    below = np.array([joint_h0([likelihood], omega_m, _WIDE_PRIOR).cdf(h0) for likelihood in used])
    pulls = ndtri(below.clip(1e-6, 1 - 1e-6))
    return {"n": len(outcomes), **recovery(used, h0, omega_m), "pull_std": float(pulls.std())}
