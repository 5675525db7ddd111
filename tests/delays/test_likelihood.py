from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lensh0.delays import kalman
from lensh0.delays.fitting import maximise
from lensh0.delays.model import Model, Photometry
from lensh0.delays.peak_samples import chain_samples
from lensh0.delays.photometry import fit_noise, nightly
from lensh0.study.light_curves import dense_covariance, dense_log_likelihood


def random_model(seed, k, n_shared):
    """Two filters, missing points, repeated times, seeing, outliers and a long gap."""
    rng = np.random.default_rng(seed)
    nights = np.sort(np.round(rng.uniform(0, 200, 30)) + 4000 * (rng.random(30) < 0.3))
    image, night = np.nonzero((rng.random((k, 30)) < 0.8) | (np.arange(30) < 2))
    n, band = len(image), night % 2
    data = Photometry(
        nights[night], rng.normal(0, 0.03, n), rng.uniform(0.01, 0.03, n), image, band,
        2 * image + band, night, 0.01 * (rng.random(n) < 0.1), rng.normal(size=n),
    )  # fmt: skip
    model = Model(data, n_shared, (0,) * (k - 1) + (int(rng.choice([0, k - 1])),))
    parameters = rng.normal(model.prior_mean, np.minimum(model.prior_std, 40))
    return model, parameters


@given(st.integers(0, 10**6), st.integers(2, 4), st.integers(0, 2))
def test_the_likelihood_is_that_of_a_dense_gaussian_process(seed, k, n_shared):
    model, parameters = random_model(seed, k, n_shared)
    ours = model.log_probability(parameters) - model.log_prior(parameters)
    assert ours == pytest.approx(dense_log_likelihood(model, parameters), rel=0, abs=1e-8)


@given(st.integers(0, 10**6), st.integers(0, 2))
def test_the_smoother_inverts_the_covariance_and_the_parts_add_up(seed, n_shared):
    model, parameters = random_model(seed, 3, n_shared)
    process, values = model.process(parameters), model.data.value
    inverse = np.linalg.inv(dense_covariance(model, parameters))
    weights, diagonal = kalman.solve(process, values)
    np.testing.assert_allclose(weights, inverse @ values, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(diagonal, np.diag(inverse), rtol=1e-6)
    signal = (kalman.conditional_means(process, weights) * process.coefficient).sum(axis=1)
    np.testing.assert_allclose(signal + process.noise * weights, values, atol=1e-7)


def test_the_state_does_not_grow_with_the_number_of_nights(monitor):
    def state(years):
        noise = fit_noise(nightly(monitor([0, 20], 0, years=years, shared=0.02)), False)
        assert noise.model.n_shared == 1
        parameters = np.append(noise.parameters[:-1], 20)
        return kalman.schedule(Model(noise.model.data, 1, (0, 0)).process(parameters)).size.max()

    assert state(8) <= state(2) + 1 < 25


def test_the_chain_matches_a_grid(monitor):
    noise = fit_noise(nightly(monitor([0, 20], 3, noise=0.02, years=2)), False)
    model = Model(noise.model.data, noise.model.n_shared, (0, 0))
    free = np.append(model.indices("quasar_rms"), model.free_delays)
    fit = maximise(model, np.append(noise.parameters[:-1], 20), free)
    steps = np.linspace(-6, 6, 41)[:, None] * np.diag(np.linalg.inv(fit.information)) ** 0.5

    def probability(rms, delay):
        parameters = fit.parameters.copy()
        parameters[free] += rms, delay
        return np.exp(model.log_probability(parameters) - fit.log_probability)

    weights = [sum(probability(a, b) for a in steps[::2, 0]) for b in steps[:, 1]]
    mean, std = (
        np.average(steps[:, 1], weights=weights),
        np.cov(steps[:, 1], aweights=weights, ddof=0) ** 0.5,
    )
    # A wrong approximation only slows the chain.
    poor = replace(fit, information=2 * fit.information)
    chain = np.concatenate([chain_samples(poor, 365, np.random.default_rng(i)) for i in range(3)])
    assert abs(chain[:, 1].mean() - fit.delays[1] - mean) < 0.15 * std
    assert chain[:, 1].std() == pytest.approx(std, rel=0.1)
