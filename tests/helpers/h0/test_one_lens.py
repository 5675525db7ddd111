from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from helpers.bnn.network import load_network
from helpers.h0.delays import Delays, contradiction
from helpers.h0.importance import delay_fit, precision_ceiling
from helpers.h0.joint import joint_h0
from helpers.h0.likelihood import from_gaussians, from_samples
from helpers.h0.paper_sampler import lenstronomy_differences, sample_ddt
from helpers.lensing.model import PARAMETERS
from helpers.lensing.solver import fermat_differences
from helpers.mixture import effective_size, median_and_spread
from helpers.simulation.datasets import simulate
from helpers.simulation.prior import Prior, draw_lenses


@pytest.fixture(scope="module")
def lenses():
    """The first three doubles and the first three quads: posteriors and delays."""
    sample = simulate(16, seed=3)
    chosen = sample.lenses.groupby("n_images").head(3).sort_values("n_images", kind="stable").index
    posteriors = load_network("A2").predict(sample.images[chosen])
    return [(posteriors[i], Delays.of(sample.lenses.loc[row])) for i, row in enumerate(chosen)]


def h0_of(likelihood):
    return joint_h0([likelihood]).summary()


@given(st.integers(0, 10_000), st.floats(55, 85))
def test_the_true_model_with_exact_delays_returns_h0(seed, h0):
    prior = Prior(h0=h0, delay_error=1e-6, kappa_ext_err=0)
    lens = draw_lenses(prior, 1, seed).iloc[0]
    delays = replace(Delays.of(lens, prior), kappa_ext_err=1e-3)
    likelihood = precision_ceiling(lens[list(PARAMETERS)].to_numpy(), delays)
    assert h0_of(replace(likelihood, tail=0))["h0_median"] == pytest.approx(h0, rel=1e-4)


@pytest.mark.parametrize("order", [[0, 2, 3, 1], [1, 0, 2, 3], [2, 3, 0, 1], [3, 2, 1, 0]])
def test_relabelling_the_images_changes_nothing(lenses, order):
    posterior, delays = lenses[3]
    arrival = np.vstack([np.zeros(3), np.eye(3)])
    change = arrival[order[1:]] - arrival[order[0]]
    relabelled = replace(
        delays,
        positions=delays.positions[order],
        values=change @ delays.values,
        covariance=change @ delays.covariance @ change.T,
    )
    first, second = (
        delay_fit(posterior, d, np.random.default_rng(0)) for d in (delays, relabelled)
    )
    assert h0_of(second.likelihood) == pytest.approx(h0_of(first.likelihood), rel=1e-5)


@pytest.mark.parametrize(
    "i, steps", [(0, 2000), *(pytest.param(i, 8000, marks=pytest.mark.long) for i in range(6))]
)
def test_the_fast_likelihood_matches_emcee(lenses, i, steps):
    rng = np.random.default_rng(i)
    chain = sample_ddt(*lenses[i], rng, walkers=48, steps=steps, solver="lensh0")
    assert chain.lengths > 50 * steps / 8000
    levels = [0.16, 0.5, 0.84]
    low, median, high = np.quantile(chain.ddt, levels, weights=chain.weights, method="inverted_cdf")
    fast = np.quantile(delay_fit(*lenses[i], rng).likelihood.sample(50_000, rng), levels)
    shift, ratio = 2 * (fast[1] - median) / (high - low), (fast[2] - fast[0]) / (high - low)
    print(f"median {shift:+.3f} sigma, width ratio {ratio:.3f}, {chain.lengths:.0f} lengths")
    assert abs(shift) < 0.15
    assert abs(ratio - 1) < 0.15


@pytest.mark.parametrize("i", [0, 3])
def test_emcee_sees_the_same_delays_through_lenstronomy(lenses, i):
    posterior, delays = lenses[i]
    models = posterior.sample(200, np.random.default_rng(0))
    theirs = lenstronomy_differences(models, delays.positions)
    assert fermat_differences(models, delays.positions) == pytest.approx(
        theirs, abs=1e-6, nan_ok=True
    )
    one, other = (
        sample_ddt(posterior, delays, np.random.default_rng(0), 30, 30, solver).ddt
        for solver in ("lenstronomy", "lensh0")
    )
    assert one == pytest.approx(other)


def test_slips_in_the_delays_are_named(lenses):
    posterior, delays = max(lenses[3:], key=lambda lens: lens[1].values[-1])
    rng = np.random.default_rng(0)
    assert not delay_fit(posterior, delays, rng).problem
    assert (
        "opposite sign" in delay_fit(posterior, replace(delays, values=-delays.values), rng).problem
    )
    swapped = replace(delays, positions=delays.positions[[0, 3, 2, 1]])
    assert "B and D are swapped" in delay_fit(posterior, swapped, rng).problem


@pytest.mark.parametrize(
    ("potential", "delay", "flagged"),
    [(0.04, 3.0, False), (-0.04, 3.0, True), (-0.01, 3.0, False), (-0.04, 0.1, False)],
)
def test_a_double_whose_model_has_the_wrong_order_of_arrival_is_flagged(potential, delay, flagged):
    """The potential is known to 0.01 arcsec^2, and the delay to one day."""
    delays = Delays(np.array([[0.5, 0], [-0.5, 0]]), np.array([delay]), np.eye(1), 0.5, 2.0)
    fermat = np.random.default_rng(0).normal(potential, 0.01, (1000, 1))
    assert ("opposite sign" in contradiction(delays, fermat)) == flagged


@pytest.mark.parametrize("error", [20.0, 400.0])
def test_kappa_ext_is_integrated_out(error):
    ours = from_gaussians(np.array([3000.0]), np.array([error]), np.ones(1), (0.5, 2), (0.1, 0.03))
    factor, ddt = (
        stats.norm(1 / 0.9, 0.03 / 0.81),
        np.exp(ours.centre + ours.width * np.linspace(-2, 2, 9)),
    )
    k = np.linspace(0.9, 1.35, 4000)
    exact = integrate.trapezoid(factor.pdf(k) * stats.norm.pdf(ddt[:, None] / k, 3000, error), k)
    assert np.ptp(replace(ours, tail=0).log_likelihood(ddt) - np.log(exact)) < 0.01


@pytest.mark.parametrize("form", ["kde", "lognormal", "normal"])
def test_each_form_fits_its_samples_and_has_finite_tails(form):
    rng = np.random.default_rng(0)
    likelihood = from_samples(rng.normal(3000, 150, 20_000), 0.5, 2, form=form)
    again = likelihood.sample(20_000, rng)
    assert (again.mean(), again.std()) == pytest.approx((3000, 150), rel=0.03)
    assert np.isfinite(likelihood.log_likelihood(np.geomspace(1e-3, 1e9, 50))).all()


def test_the_kernel_density_is_a_sum_of_gaussians():
    rng = np.random.default_rng(0)
    ddt = rng.lognormal(8, 0.2, 3000)
    weights = rng.uniform(0, 1, 3000)
    size = effective_size(weights)
    median, spread = median_and_spread(ddt, weights)
    centres = median + (ddt - median) * (1 - size**-0.4) ** 0.5
    expected = from_gaussians(centres, np.full(3000, spread * size**-0.2), weights, (0.5, 2))
    found = from_samples(ddt, 0.5, 2, weights)
    assert found.grid == pytest.approx(expected.grid, abs=1e-12)
    assert np.exp(found.table) == pytest.approx(np.exp(expected.table), rel=1e-3, abs=1e-15)
