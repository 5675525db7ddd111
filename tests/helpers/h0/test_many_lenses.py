from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from helpers.h0.joint import joint_h0
from helpers.h0.likelihood import from_gaussians, from_samples
from helpers.h0.metrics import recovery, tdlmc_metrics
from helpers.lensing.distances import time_delay_distance
from helpers.simulation.prior import Prior
from lensh0.cosmology.population import Population, fit_population
from lensh0.cosmology.slopes import slope_sensitivity

DDT = float(time_delay_distance(0.5, 2.0))
INTERIM = Prior().gamma


@cache
def toy_lenses(n, mean, scatter=0.1, error=0.08):
    """Lenses whose delays scale with gamma - 1, and whose images measure gamma to `error`."""
    rng, lenses = np.random.default_rng(0), []
    width = (error**-2 + 0.1**-2) ** -0.5
    steps = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    for gamma in rng.normal(mean, scatter, n):
        draws = width**2 * (rng.normal(gamma, error) / error**2 + 2 / 0.1**2) + width * steps
        best, errors = DDT * (gamma - 1) / rng.normal(1, 0.025) / (draws - 1), 5 / (draws - 1)
        lenses.append(from_gaussians(best, errors, errors, (0.5, 2), (0, 0.025), draws))
    return lenses


def test_the_joint_posterior_is_the_product_without_a_jacobian():
    rng = np.random.default_rng(0)
    chains = [rng.normal(DDT * scale, 300, 1000) for scale in (0.95, 1.1)]
    posterior = joint_h0([from_samples(chain, 0.5, 2, form="normal") for chain in chains])
    exact = np.prod([stats.norm.pdf(DDT * 70 / posterior.h0, c.mean(), c.std()) for c in chains], 0)
    assert posterior.density == pytest.approx(exact / np.trapezoid(exact, posterior.h0), abs=1e-4)


@given(st.permutations(range(5)))
def test_order_does_not_matter_and_influence_is_leaving_one_out(order):
    lenses = toy_lenses(5, 2.0)
    whole, shuffled = joint_h0(lenses), joint_h0([lenses[i] for i in order])
    assert shuffled.summary() == whole.summary()
    rest = joint_h0([lenses[i] for i in order[1:]]).summary()["h0_mean"]
    assert shuffled.influence[0] == pytest.approx(whole.summary()["h0_mean"] - rest, abs=0.01)


def test_one_wrong_lens_cannot_drag_the_others():
    lenses = toy_lenses(20, 2.0)
    wrong = from_gaussians(np.array([1.3 * DDT]), np.array([10.0]), np.ones(1), (0.5, 2), (0, 0.01))
    before, after = (joint_h0(group).summary() for group in (lenses, [*lenses, wrong]))
    assert abs(after["h0_mean"] - before["h0_mean"]) < 0.4 * before["h0_std"]


def test_tdlmc_metrics():
    metrics = tdlmc_metrics(np.array([63.0, 84.0]), np.array([7.0, 7.0]), 70)
    assert metrics == pytest.approx({"precision": 0.1, "accuracy": 0.05, "chi2": 2.5})


@pytest.mark.parametrize("steps", [300, pytest.param(None, marks=pytest.mark.long)])
def test_a_steeper_population_biases_the_plain_h0_and_not_the_hierarchical_one(steps):
    lenses = toy_lenses(400, 2.1)
    plain = recovery(lenses, 70)
    assert plain["h0"] < 70 - 5 * plain["h0_std"]
    assert slope_sensitivity(lenses, INTERIM, 0.1) == pytest.approx(70 - plain["h0"], rel=0.25)
    fit = fit_population(lenses, INTERIM, np.random.default_rng(0), steps=steps)
    assert (np.abs(fit.samples.mean() - [70, 2.1, 0.1]) < 2 * fit.samples.std()).all()
    # The priors alone would pass that, with widths of 11.5, 0.23 and 0.066.
    assert (fit.samples.std() < [2, 0.04, 0.02]).all()
    if steps is None:  # a short chain warns that it is short
        assert not fit.warnings


def test_a_distant_population_warns_of_degenerate_weights():
    fit = fit_population(toy_lenses(100, 2.38), INTERIM, np.random.default_rng(0), steps=600)
    assert any("degenerated" in warning for warning in fit.warnings)


@pytest.mark.parametrize(
    ("name", "mean", "factor"),
    [("kappa_ext", 0.1, 0.9), ("mass_sheet", 1.1, 1.1), ("omega_m", 0.6, None)],
)
def test_further_parameters_move_h0_as_they_should(name, mean, factor):
    lenses, rng = toy_lenses(100, 2.0), np.random.default_rng(0)
    known = {"gamma_mean": {"mean": 2, "std": 0}, "gamma_scatter": {"mean": 0.1, "std": 0}}
    population = Population(**known, **{name: {"mean": mean, "std": 0.01}})
    samples = fit_population(lenses, INTERIM, rng, population, steps=600).samples
    factor = factor or time_delay_distance(0.5, 2, 70, mean) / DDT
    assert samples["h0"].mean() == pytest.approx(factor * recovery(lenses, 70)["h0"], rel=0.003)
    assert samples[name].std() == pytest.approx(0.01, rel=0.25)
