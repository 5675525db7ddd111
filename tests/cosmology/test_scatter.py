"""Lenses that disagree, and errors that they share. Seeds were fixed before any result was seen."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from helpers.distribution import Distribution
from helpers.h0.joint import joint_h0
from lensh0.cosmology.defaults import with_defaults
from lensh0.cosmology.lenses import Constraints
from lensh0.cosmology.population import PopulationModel
from lensh0.cosmology.scatter import scattered_h0
from lensh0.study.disagreement import coverage, default_h0, lenses_of, outlier_shift, widening
from lensh0.study.mock_samples import mock_sample

WIDE, SEED = (20, 150), 31
USUAL = with_defaults(None, scatter=True, dispersions=False, composite=False)
WITH_STARS = with_defaults(None, scatter=True, dispersions=True, composite=False)
RATIOS = np.array([0.93, 1.0, 1.02, 1.08, 1.1, 1.45])  # of six distances to the true ones
SHARED = np.array([[0.03, 0.01]] * 3 + [[0, 0.01]] * 2 + [[0, 0.02]])


def on_grid(lenses, shared):
    return scattered_h0(lenses, shared, USUAL.distance_scatter, USUAL.outlier_fraction, 0.3, WIDE)


@pytest.mark.parametrize("n, trials, most", [(10, 60, 1.25), (200, 8, 1.1)])
def test_consistent_lenses_lose_little(n, trials, most):
    assert 1 < widening(n, trials, np.random.default_rng(SEED)) <= most


def test_intervals_hold_the_truth_under_a_hidden_scatter():
    plain, default = coverage(0.08, 500, np.random.default_rng(SEED))
    assert plain < 0.5 and 0.6 <= default <= 0.76


@pytest.mark.parametrize("factor", [0.6, 1 / 1.4, 1.4])
def test_one_wrong_lens_in_eight_moves_h0_little(factor):
    _, default = outlier_shift(factor, 20, np.random.default_rng(SEED))
    assert default < 0.5
    # Every likelihood's broad tail guards the plain product too. Without it the lens does harm.
    wrong, *sound = (replace(lens, tail=0) for lens in lenses_of([factor, *np.ones(7)]))
    before, after = (joint_h0(lenses, 0.3, WIDE).summary() for lenses in (sound, [wrong, *sound]))
    assert abs(after["h0_median"] - before["h0_median"]) > after["h0_std"]


def test_many_lenses_measure_their_scatter_and_name_their_outliers():
    rng = np.random.default_rng(SEED)
    ratios = np.exp(rng.normal(0, 0.08, 2000)) + rng.normal(0, 0.05, 2000)
    ratios[:10] = 1.8
    fit = default_h0(lenses_of(ratios))
    assert fit.scatter == pytest.approx(0.08, abs=0.006)
    assert fit.h0.summary()["h0_std"] == pytest.approx(70 * 0.094 / 2000**0.5, rel=0.1)
    assert fit.outlier_probability[:10].min() > 0.9 > 0.03 > np.median(fit.outlier_probability)


def test_the_grid_agrees_with_plain_monte_carlo():
    rng, n, lenses = np.random.default_rng(SEED), 300_000, lenses_of(RATIOS)
    h0, scatter = rng.uniform(30, 120, n), USUAL.distance_scatter.sample(n, rng)
    offsets, terms = rng.normal(size=(n, 2)) @ SHARED.T, []
    for lens, offset in zip(lenses, offsets.T, strict=True):
        ddt = np.exp(lenses_of([1])[0].centre + offset) * 70 / h0
        draws = np.exp(scatter[:, None] * rng.normal(size=(n, 8)))
        sound = np.exp(lens.log_likelihood(ddt[:, None] * draws)).mean(1)
        spread = np.sqrt(0.3**2 + scatter**2 + lens.width**2)
        wrong = stats.norm.pdf(np.log(ddt), lens.centre, spread) * lens.width * (2 * np.pi) ** 0.5
        terms.append((0.97 * sound, 0.03 * wrong))
    each = np.sum(terms, 1)
    weights, fit = each.prod(0), on_grid(lenses, SHARED)
    found = [fit.h0.summary()[key] for key in ("h0_p16", "h0_median", "h0_p84")]
    shares = special.ndtr([-1, 0, 1])
    expected = np.quantile(h0, shares, weights=weights, method="inverted_cdf")
    assert found == pytest.approx(expected, abs=0.15)
    outlying = np.array(terms)[:, 1] / each @ weights / weights.sum()
    assert fit.outlier_probability == pytest.approx(outlying, abs=0.02)
    median = np.quantile(scatter, 0.5, weights=weights, method="inverted_cdf")
    assert fit.scatter == pytest.approx(median, rel=0.06)


def test_the_chain_agrees_with_the_grid():
    # The chain's scatter is normal and the grid's lognormal, so a borderline outlier would differ.
    lenses = lenses_of([*RATIOS[:-1], 1.7])
    pairs = zip(lenses, SHARED, strict=True)
    model = PopulationModel(
        [Constraints(x, shared_errors=tuple(e)) for x, e in pairs], USUAL, h0_prior=WIDE
    )
    chain, grid = model.fit(np.random.default_rng(SEED)), on_grid(lenses, SHARED)
    for key in ("h0_p16", "h0_median", "h0_p84"):
        assert chain.h0.summary()[key] == pytest.approx(grid.h0.summary()[key], abs=0.5)
    found = model.outlier_probabilities(chain.samples)[:, 0]
    assert found == pytest.approx(grid.outlier_probability, abs=0.08)


@pytest.mark.parametrize("order", [[0, 5, 3, 1, 4, 2], [3, 2, 1, 0, 5, 4], [5, 4, 3, 2, 1, 0]])
def test_order_does_not_matter_and_influence_is_leaving_one_out(order):
    lenses = lenses_of(RATIOS)
    whole, shuffled = on_grid(lenses, SHARED), on_grid([lenses[i] for i in order], SHARED[order])
    assert shuffled.h0.summary() == whole.h0.summary()
    rest = on_grid([lenses[i] for i in order[1:]], SHARED[order[1:]]).h0.summary()["h0_mean"]
    expected = whole.h0.summary()["h0_mean"] - rest
    assert shuffled.h0.influence[0] == pytest.approx(expected, abs=0.02)


def test_a_shared_error_does_not_average_out_unless_other_lenses_lack_it():
    lenses = lenses_of(np.random.default_rng(SEED).normal(1, 0.05, 400))
    own = joint_h0(lenses).summary()["h0_std"]

    def width(errors):
        return scattered_h0(lenses, errors[:, None], None, 0, 0.3, WIDE).h0.summary()["h0_std"]

    assert width(np.zeros(400)) == pytest.approx(own, rel=0.01)
    assert width(np.full(400, 0.025)) == pytest.approx(np.hypot(own, 70 * 0.025), rel=0.02)
    assert width(np.arange(400) % 2 * 0.025) == pytest.approx(2**0.5 * own, rel=0.03)


def scaled(lens, factor):
    stars = lens.kinematics
    return replace(lens, kinematics=replace(stars, sigma_v=factor * stars.sigma_v))


def test_wrong_dispersions_and_distances_are_told_apart_and_move_h0_little():
    lenses = mock_sample(12, np.random.default_rng(SEED), mass_sheet=0.9)
    sound = [lens for i, lens in enumerate(lenses) if i not in (2, 4, 7)]
    far = replace(lenses[7].distance, centre=lenses[7].distance.centre + 0.6)
    lenses[2], lenses[7] = scaled(lenses[2], 0.65), replace(lenses[7], distance=far)
    lenses[4] = replace(scaled(lenses[4], 0.6), distance=None)  # a galaxy lens
    priors = WITH_STARS.replace(anisotropy=Distribution(mean=0, std=0), anisotropy_scatter=None)
    models = [
        PopulationModel(sound, priors, h0_prior=WIDE),
        PopulationModel(lenses, priors, h0_prior=WIDE),
        PopulationModel(lenses, priors.replace(outlier_fraction=0), h0_prior=WIDE),
    ]
    clean, robust, plain = (x.fit(np.random.default_rng(SEED), 600).samples for x in models)
    sigma = clean["h0"].std()
    assert abs(robust["h0"].median() - clean["h0"].median()) < 0.5 * sigma
    assert abs(plain["h0"].median() - clean["h0"].median()) > 0.5 * sigma
    either, distance, stars = models[1].outlier_probabilities(robust).T
    assert set(np.flatnonzero(either > 0.5)) == {2, 4, 7}
    assert stars[2] > 0.9 > 0.3 > distance[2] and distance[7] > 0.9 > 0.3 > stars[7]
