"""Very steep lenses: the heavy tails of the prior on gamma, under the network and the fit."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from helpers.distribution import Distribution
from helpers.h0.likelihood import from_gaussians
from helpers.lensing.model import GAMMA, PARAMETERS
from lensh0.analysis.batch import Analysis, analyse
from lensh0.analysis.by_network import unsettled_slope
from lensh0.analysis.lens_results import LEANS_ON_PRIOR
from lensh0.analysis.outcome import Outcome
from lensh0.analysis.slope_tails import with_slope_tails
from lensh0.cosmology.consistency import ddt_quantiles
from lensh0.cosmology.lenses import POWER_LAW_FAMILY, Constraints
from lensh0.fit.priors import BROAD
from lensh0.network.survey_checks import ODD_SLOPE
from lensh0.study.network_sets import count_wrong, paper_lenses, skies

SLOPES = np.linspace(1.05, 3.4, 2000)
DISTANCE = 3000.0  # Mpc, if the lens is isothermal
NORMAL = stats.norm.pdf(SLOPES, 2, 0.15)
WITH_TAILS = np.array([0.02, 0.9, 0.08]) @ stats.norm.pdf(SLOPES, np.c_[[1.4, 2, 2.6]], 0.15)


def lens_under(prior, measured, error):
    """By quadrature, the outcome of a lens whose ring gives gamma = measured ± error."""
    weights = prior * stats.norm.pdf(SLOPES, measured, error)
    weights /= weights.sum()
    mean, std = np.zeros((2, len(PARAMETERS)))
    mean[GAMMA] = weights @ SLOPES
    std[GAMMA] = np.sqrt(weights @ (SLOPES - mean[GAMMA]) ** 2)
    best = DISTANCE / (SLOPES - 1)
    likelihood = from_gaussians(best, 0.03 * best, weights * best, (0.5, 2.0), gamma=SLOPES)
    constraints = {POWER_LAW_FAMILY: Constraints(likelihood)}
    return Outcome("lens", "ok", "", likelihood, mean, std, constraints=constraints)


def assert_informative(outcomes):
    """A flat likelihood is never wrong, so the usual lens must give its distance to 30%."""
    median, low, high = np.transpose([ddt_quantiles(x.likelihood) for x in outcomes if x.used])
    assert np.median((high - low) / 2 / median) < 0.3


@pytest.mark.parametrize(("measured", "error"), [(2.7, 0.25), (2.7, 0.12), (2.5, 0.08), (2, 0.03)])
def test_the_tails_give_the_distance_of_the_whole_prior(measured, error):
    found = with_slope_tails(lens_under(NORMAL, measured, error), BROAD.gamma)
    wanted = ddt_quantiles(lens_under(WITH_TAILS, measured, error).likelihood)
    # A copy keeps its width in ln D_dt, which is a little too wide where the ring says least.
    assert ddt_quantiles(found.likelihood) == pytest.approx(wanted, rel=0.04)
    for_population = found.constraints[POWER_LAW_FAMILY].distance
    assert ddt_quantiles(for_population) == pytest.approx(wanted, rel=0.04)


@pytest.mark.parametrize("prior", [{"low": 1.5, "high": 2.5}, {"mean": 2, "std": 0}])
def test_a_prior_that_is_not_normal_gains_no_tails(prior):
    lens = lens_under(NORMAL, 2.7, 0.25)
    assert with_slope_tails(lens, Distribution(**prior)) is lens


@pytest.mark.long
def test_few_steep_lenses_pass_the_network_and_are_wrong():
    lenses = skies(200, 12, gamma={"mean": 2.7, "std": 0}, satellites=0)[0]
    outcomes = analyse(lenses, Analysis(method="bnn"), workers=1)
    counts = count_wrong(outcomes, 70)
    assert counts["n_used"] > 20  # so the flags alone do not meet the target
    assert counts["n_wrong"] <= 0.03 * counts["n"]
    assert_informative(outcomes)


@pytest.mark.long
def test_the_fit_does_not_pull_steep_lenses_to_a_low_h0():
    lenses = paper_lenses(8, 12, gamma=2.7, mag_source=23)
    outcomes = analyse(lenses, Analysis(method="fit"), workers=1)
    counts = count_wrong(outcomes, 70)
    assert counts["n_used"] >= 4 and counts["n_wrong"] == 0
    assert_informative(outcomes)


def test_only_a_ring_that_measures_gamma_clears_the_networks_suspicion():
    suspected = Outcome("lens", "flagged", f"{ODD_SLOPE} (probability 0.40)")
    bright = Outcome("lens", "ok")
    faint = replace(bright, notes=(LEANS_ON_PRIOR,))
    assert "unusual gamma" in unsettled_slope(suspected, faint)
    assert not unsettled_slope(suspected, bright)
    assert not unsettled_slope(replace(suspected, reason="a companion"), faint)
