"""The errors of D_dt that a run's lenses share, and that no number of lenses averages out."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from helpers.distribution import Distribution
from helpers.h0.joint import joint_h0
from lensh0.analysis.outcome import Outcome
from lensh0.cosmology.slopes import slope_sensitivity

_SLOPE_SHIFT = 0.05  # a plausible offset of a real population's mean gamma from the prior's
_ROOM = 0.1  # share of H0 by which that may move the posterior
# The bias of the joint H0 of 10,000 of the paper's lenses, plus twice its error. A network that is
# not listed is given the largest. docs/network.md has the method.
_BIAS_FLOORS = {"telescopes": 0.003, "general": 0.008, "A2": 0.002}


def bias_floor(network: str) -> float:
    """The share of D_dt by which a network's lenses may all be wrong."""
    return _BIAS_FLOORS.get(network, max(_BIAS_FLOORS.values()))


def shift_from_prior(
    outcomes: Sequence[Outcome],
    interim: Distribution | None,
    omega_m: float,
    h0_prior: tuple[float, float],
) -> float | None:
    """The share by which H0 moves if the mean of the `interim` prior on gamma rises by 0.05.

    None where the lenses cannot be reweighted.
    """
    likelihoods = [lens.likelihood for lens in outcomes if lens.used and lens.likelihood]
    if not interim or not interim.std or interim.log:
        return None
    if not likelihoods or any(likelihood.slope is None for likelihood in likelihoods):
        return None
    joint = joint_h0(likelihoods, omega_m, h0_prior)
    low, high = np.clip(joint.h0[[0, -1]] * [1 - _ROOM, 1 + _ROOM], *h0_prior)
    shift = slope_sensitivity(likelihoods, interim, _SLOPE_SHIFT, omega_m, (low, high))
    return shift / joint.summary()["h0_median"]


def with_shared_error(lens: Outcome, floor: float, shift: float) -> Outcome:
    """With the `shift` from the prior on gamma, and if a network gave it, that one's `floor`."""
    of_kappa, of_distance = lens.shared_errors
    errors = [of_distance, shift, floor if lens.method == "bnn" else 0.0]
    return replace(lens, shared_errors=(of_kappa, float(np.linalg.norm(errors))))
