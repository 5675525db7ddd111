import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import stats
from scipy.special import logsumexp
from torch import distributions as d

from helpers.bnn.calibration import LEVELS, calibration_curve, parameter_table
from helpers.bnn.loss import negative_log_density, output_size, unpack
from helpers.mixture import Mixture, log_sum

FORMS = st.tuples(st.sampled_from([1, 2]), st.sampled_from([None, 2]))


def draw(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def test_the_full_mixture_has_155_outputs():
    assert output_size(11, 2, None) == 155


@given(FORMS, st.integers(0, 1000))
def test_the_loss_equals_torch_distributions(form, seed):
    mixture = unpack(0.4 * draw(seed, 5, output_size(11, *form)), 11, *form)
    targets, choice = draw(seed + 1, 5, 11), d.Categorical(mixture.log_weights.exp())
    normals = d.MultivariateNormal(
        mixture.means, precision_matrix=mixture.factors.mT @ mixture.factors
    )
    theirs = d.MixtureSameFamily(choice, normals).log_prob(targets)
    torch.testing.assert_close(negative_log_density(mixture, targets), -theirs)
    slope = d.MixtureSameFamily(choice, d.Normal(normals.mean[..., -1], normals.stddev[..., -1]))
    ours = negative_log_density(mixture, targets, last=1)
    torch.testing.assert_close(ours, -slope.log_prob(targets[:, -1]))


def test_low_rank_equals_torch_distributions():
    raw, targets = draw(0, 5, output_size(11, 1, 2)), draw(1, 5, 11)
    theirs = d.LowRankMultivariateNormal(
        raw[:, :11], raw[:, 22:].reshape(5, 11, 2), (-2 * raw[:, 11:22]).exp()
    )
    torch.testing.assert_close(
        negative_log_density(unpack(raw, 11, 1, 2), targets), -theirs.log_prob(targets)
    )


@given(FORMS, st.integers(0, 1000), st.sampled_from([1, 10, 100]))
def test_gradients_stay_finite(form, seed, size):
    size = size if form[1] is None else min(size, 10)
    raw = (size * draw(seed, 5, output_size(11, *form))).float().requires_grad_()
    negative_log_density(unpack(raw, 11, *form), draw(seed + 1, 5, 11).float()).mean().backward()
    assert raw.grad.isfinite().all()


def test_a_mixtures_density_and_moments():
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(2, 3, 3))
    mixture = Mixture(np.array([0.3, 0.7]), rng.normal(size=(2, 3)), roots @ roots.mT)
    x = mixture.sample(50_000, rng)
    parts = zip(mixture.weights, mixture.means, mixture.covariances, strict=True)
    density = sum(w * stats.multivariate_normal(mean, cov).pdf(x[:50]) for w, mean, cov in parts)
    assert mixture.log_density(x[:50]) == pytest.approx(np.log(density))
    assert np.cov(x.T) == pytest.approx(mixture.covariance, abs=0.1)


@pytest.mark.parametrize(("width", "calibrated"), [(1.0, True), (0.8, False)])
def test_calibration_tells_honest_errors_from_small_ones(width, calibrated):
    rng, n = np.random.default_rng(0), 1500
    posteriors = Mixture(
        np.ones((n, 1)), np.zeros((n, 1, 11)), np.tile(width**2 * np.eye(11), (n, 1, 1, 1))
    )
    truth = rng.normal(size=(n, 11))
    assert (np.abs(calibration_curve(posteriors, truth, rng) - LEVELS).max() < 0.04) == calibrated
    assert parameter_table(posteriors, truth)["pull_std"].to_numpy() == pytest.approx(
        1 / width, rel=0.07
    )


@given(arrays(float, array_shapes(max_dims=2), elements=st.floats(-1e6, 1e6) | st.just(-np.inf)))
def test_log_sum_agrees_with_scipy(terms):
    np.testing.assert_allclose(log_sum(terms), logsumexp(terms, axis=0), 1e-12, 1e-12)
