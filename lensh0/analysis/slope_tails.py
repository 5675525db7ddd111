"""Heavy tails for the prior on gamma, which the survey network and the pixel fit share.

Both find a lens's posterior under a normal prior. Where the ring says little of gamma, a very steep
lens would then get an ordinary slope, and an H0 that is a third too low with a small uncertainty.
So the prior is a mixture: that normal distribution, and a copy of it far out on either side.

Under a copy, a normal posterior of gamma only moves, and its evidence is known in closed form. The
Fermat potentials grow as gamma - 1, so the likelihood of D_dt moves with it.
"""

from dataclasses import replace

import numpy as np

from helpers.distribution import Distribution
from helpers.h0.likelihood import DdtLikelihood
from helpers.lensing.model import GAMMA
from helpers.mixture import normalised
from lensh0.analysis.outcome import Outcome
from lensh0.cosmology.lenses import Constraints, convolved

# The centres of the three parts, in standard deviations from the prior's mean. For 2.0 ± 0.15 they
# are 1.4, 2.0 and 2.6.
_CENTRES = np.array([-4.0, 0.0, 4.0])
# Their shares. With half as much in the tails, 3 to 4% of steep mock lenses stay 3 sigma wrong. The
# steep tail has four times the shallow one's, as among the odd slopes of the training set.
_SHARES = np.array([0.02, 0.90, 0.08])
_POWER_LAWS = (1.2, 2.8)  # the slopes that the fit allows; at 1 there would be no delays at all


def _area(distance: DdtLikelihood) -> float:
    """The integral of a likelihood's table over ln D_dt."""
    return float(np.trapezoid(np.exp(distance.table), distance.grid))


def with_slope_tails(outcome: Outcome, prior: Distribution) -> Outcome:
    """An outcome whose likelihoods of D_dt allow for a slope far out in the prior's tails.

    The lens model stays that of the normal prior, and so do the moments of gamma at each D_dt, by
    which a population reweights the lens.

    Args:
        outcome: a power law's, with the mean and standard deviation of gamma given the pixels.
        prior: that on gamma, under which it was found. Only a normal one gains tails.
    """
    if outcome.likelihood is None or outcome.mean is None or outcome.std is None:
        return outcome
    if prior.mean is None or not prior.std or prior.log:
        return outcome
    slope = outcome.mean[GAMMA]
    pull = (slope - prior.mean) / prior.std
    leaning = min(outcome.std[GAMMA] / prior.std, 1) ** 2  # the prior's share of the precision
    log_evidences = _CENTRES * pull - (1 - leaning) * _CENTRES**2 / 2
    weights = normalised(np.log(_SHARES) + log_evidences)
    slopes = slope + leaning * _CENTRES * prior.std
    shifts = np.log((slopes.clip(*_POWER_LAWS) - 1) / (np.clip(slope, *_POWER_LAWS) - 1))

    def widened(distance: DdtLikelihood) -> DdtLikelihood:
        return convolved(distance, shifts, weights, distance.centre, distance.width)

    def with_wider_distance(family: Constraints) -> Constraints:
        if family.distance is None:
            return family
        distance = widened(family.distance)
        # A table peaks at 1, so a wider one would otherwise count as more evidence for its family.
        gain = np.log(_area(distance) / _area(family.distance))
        return replace(family, distance=distance, log_evidence=family.log_evidence - gain)

    constraints = {
        name: with_wider_distance(family) for name, family in outcome.constraints.items()
    }
    return replace(outcome, likelihood=widened(outcome.likelihood), constraints=constraints)
