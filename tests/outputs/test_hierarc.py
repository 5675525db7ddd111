"""Our distances and dispersions, as hierArc sees them."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hierarc.Likelihood.hierarchy_likelihood import LensLikelihood

from helpers.h0.likelihood import from_gaussians
from lensh0.cosmology.consistency import ddt_quantiles
from lensh0.outputs.hierarc import hierarc_arguments
from lensh0.study.mock_samples import mock_sample

(LENS,) = mock_sample(1, np.random.default_rng(0))
SHARES = (0.025, 0.16, 0.5, 0.84, 0.975)
# Mixtures of normals: their means and widths in Mpc, and their weights.
DISTANCES = {
    "near and precise": ([1000.0], [15.0], [1.0]),
    "usual": ([3000.0], [150.0], [1.0]),
    "far and vague": ([6000.0], [900.0], [1.0]),
    "with a long tail": ([2000.0, 3000.0], [30.0, 600.0], [0.98, 0.02]),
}


def distance(name):
    means, widths, weights = map(np.array, DISTANCES[name])
    return from_gaussians(means, widths, weights, (0.5, 2.0))


def in_hierarc(lens):
    arguments = hierarc_arguments("a", lens, "radius", np.random.default_rng(0))
    return LensLikelihood(**json.loads(json.dumps(arguments)))


def assert_same_distance(peer, ours):
    """Five quantiles agree to 3% of a sigma, or of their distance from the median."""
    expected = ddt_quantiles(ours, SHARES)
    grid = np.linspace(*ddt_quantiles(ours, (1e-4, 1 - 1e-4)), 2000)
    # At a fixed D_dt / D_d the dispersions add a constant.
    density = np.exp([np.squeeze(peer.log_likelihood(ddt, ddt / 2.5)) for ddt in grid])
    mass = np.cumsum(density) - density / 2
    found = np.interp(SHARES, mass / density.sum(), grid)
    pulls = (np.array([found, expected]) - expected[2]) / ((expected[3] - expected[1]) / 2)
    assert pulls[0] == pytest.approx(pulls[1], rel=0.03, abs=0.03)


@pytest.mark.parametrize("stars", [None, LENS.kinematics], ids=["DdtHist", "DdtHistKin"])
@pytest.mark.parametrize("name", DISTANCES)
def test_hierarcs_kernels_keep_the_width_of_a_distance(name, stars):
    lens = replace(LENS, distance=distance(name), kinematics=stars)
    if stars:
        lens = replace(lens, kinematics=replace(stars, covariance=np.array([[1e6]])))
    assert_same_distance(in_hierarc(lens), lens.distance)


@pytest.mark.parametrize("lens", [LENS, replace(LENS, distance=None)])
def test_hierarc_adds_a_systematic_error_to_the_dispersions(lens):
    sigma_v, covariance = in_hierarc(lens).sigma_v_measurement(sigma_v_sys_error=0.1)
    assert covariance == pytest.approx(lens.kinematics.covariance + (0.1 * sigma_v[0]) ** 2)


def test_a_file_of_distances_keeps_its_width_by_the_manuals_recipe(network_run):
    catalogue, _, _, lens = network_run
    samples = pd.read_csv(catalogue.parent / f"out/ddt/{lens.name}.csv")
    peer = LensLikelihood(
        *lens.redshifts,
        likelihood_type="DdtHist",
        ddt_samples=samples["ddt"],
        ddt_weights=samples["weight"],
        binning_method=0.05,
    )
    assert_same_distance(peer, lens.likelihood)
