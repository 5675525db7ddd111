"""The shipped `telescopes`, its checks, and `--method auto`."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lensh0
from helpers.h0.importance import delay_fit
from helpers.lensing.distances import DAYS_PER_MPC_ARCSEC2
from lensh0.analysis.batch import SURVEY_NETWORK, Analysis, analyse
from lensh0.analysis.lens_results import delays_of
from lensh0.cosmology.consistency import ddt_quantiles
from lensh0.fit.priors import BROAD
from lensh0.inputs.catalogue import read_catalogue
from lensh0.mocks.cameras import CAMERAS
from lensh0.network.distance import delay_fit_of
from lensh0.network.loading import network_path, slope_prior
from lensh0.network.posterior import answer_of
from lensh0.study.network_sets import beyond_the_prior, paper_lenses, scores, skies

EXAMPLE = Path(__file__).parents[2] / "data/example"
LENSES = paper_lenses(60, 12)


def run(lenses, method="bnn", **settings):
    return analyse(lenses, Analysis(method=method, **settings), workers=1)


def assert_measures_h0(found, h0, sigmas=3):
    """The joint H0 is right, and as precise as lenses of 20% each would make it."""
    assert abs(found["h0"] - h0) < sigmas * found["h0_std"]
    assert found["h0_std"] < 0.2 * h0 / found["n_used"] ** 0.5


@pytest.fixture(scope="module")
def network():
    return lensh0.load_network(SURVEY_NETWORK)


@pytest.fixture(scope="module")
def outcomes():
    return run(LENSES)


def test_it_is_small_and_its_settings_are_the_defaults(network):
    assert network_path(SURVEY_NETWORK).stat().st_size < 5e6
    assert network.config == lensh0.TelescopeTraining()
    assert slope_prior(network) == BROAD.gamma  # which lets one population hold both methods


def test_the_papers_lenses_give_the_true_h0(outcomes):
    found = scores(outcomes, 70)
    assert found["n_used"] >= 56 and found["median_error"] < 0.085 and found["chi2"] < 1.4
    assert_measures_h0(found, 70)
    assert {lens.method for lens in outcomes} == {"bnn"}


@pytest.mark.long
def test_mocks_of_every_camera_give_the_true_h0():
    found = scores(run(skies(80, 12)[0]), 70)
    assert found["n_used"] >= 55 and 0.75 < found["pull_std"] < 1.3
    assert_measures_h0(found, 70)


def test_a_few_mocks_of_each_camera_give_the_true_h0():
    lenses = [lens for name in CAMERAS for lens in skies(3, 12, cameras={name: 1})[0]]
    found = scores(run(lenses), 70)
    assert found["n_used"] >= 5
    assert_measures_h0(found, 70)


@pytest.mark.parametrize("n", [3, pytest.param(10, marks=pytest.mark.long)])
def test_lenses_beyond_the_prior_are_flagged(n):
    sets = beyond_the_prior(n, 12)
    del sets["steep_skies"]  # their faint rings hold no sign of the slope; docs/network.md
    for name, lenses in sets.items():
        assert sum(lens.used for lens in run(lenses)) <= (name in ("steep", "two_deflectors")), name


@pytest.mark.parametrize("k", [2, 4])
def test_the_closed_form_distance_is_that_of_importance_sampling(network, k):
    lens = next(each for each in LENSES if len(each.positions) == k)
    posterior, delays = answer_of(lens, network, 0).posterior, delays_of(lens)
    ours = delay_fit_of(posterior, delays, np.random.default_rng(0))
    theirs = delay_fit(
        posterior, delays, np.random.default_rng(0), 3000, None, lambda x, _: x[:, 11:]
    )
    median, low, high = ddt_quantiles(theirs.likelihood)
    assert ddt_quantiles(ours.likelihood) == pytest.approx(
        [median, low, high], abs=0.06 * (high - low)
    )
    assert ours.log_evidence == pytest.approx(theirs.log_evidence, abs=0.15)


def test_one_delay_of_a_quad_gives_scipys_density(network):
    lens = next(each for each in LENSES if len(each.positions) == 4)
    lens = replace(lens, delays=lens.delays * [np.nan, np.nan, 1], kappa_ext_err=1e-4)
    posterior = answer_of(lens, network, 0).posterior
    found = delay_fit_of(posterior, delays_of(lens), np.random.default_rng(0)).likelihood
    ddt = np.exp(found.centre + found.width * np.linspace(-1.5, 1.5, 7))
    rate = DAYS_PER_MPC_ARCSEC2 * ddt[:, None]
    error = np.sqrt(rate**2 * posterior.covariances[:, -1, -1] + lens.delay_covariance[2, 2])
    wanted = np.log(
        stats.norm.pdf(lens.delays[2], rate * posterior.means[:, -1], error) @ posterior.weights
    )
    assert np.ptp(found.log_likelihood(ddt) - wanted) < 0.3


def test_rough_positions_and_no_psf_change_little(outcomes):
    lens, before = LENSES[0], outcomes[0]
    rough = replace(lens, positions=lens.positions + [0.1, -0.07], psf=None)
    (after,) = run([rough])
    assert after.used and (np.abs(after.mean - before.mean) < 0.7 * before.std).all()


def test_a_faint_ring_is_said_to_lean_on_the_prior():
    bright, faint = (run(paper_lenses(4, 1, mag_source=magnitude)) for magnitude in (20, 27))
    for lens in (*bright, *faint):
        assert any("leans on its prior" in x for x in lens.notes) == (lens.std[-1] > 0.7 * 0.15)
    assert all(lens.notes for lens in faint) and sum(not lens.notes for lens in bright) >= 3


def test_a_blob_on_the_ring_is_flagged(outcomes):
    lens, axis = LENSES[0], (np.arange(64) - 31.5) * 0.08
    hole = np.exp(-((axis + 0.35) ** 2 + (axis[:, None] - 0.3) ** 2) / 0.08)
    (found,) = run([replace(lens, image=lens.image * (1 - 0.95 * hole))])
    assert outcomes[0].used and found.status == "flagged"


def test_auto_fits_only_what_the_network_flags(tmp_path):
    table = pd.read_csv(EXAMPLE / "catalogue.csv")[:3]
    for role in ("image", "noise", "psf"):
        table[role] = [EXAMPLE / name for name in table[role]]
    table.loc[1, ["x_G1", "y_G1", "theta_E_G1", "theta_E_err_G1"]] = 9, 1, 0.01, 0.01
    table.to_csv(catalogue := tmp_path / "catalogue.csv", index=False)
    auto, bnn = (
        lensh0.infer(catalogue, tmp_path / method, method=method, workers=1).lenses
        for method in ("auto", "bnn")
    )
    assert auto["method"].tolist() == ["bnn", "fit", "bnn"] and (auto["status"] == "ok").all()
    assert "not by the network: the network leaves out the companions (G1)" in auto["notes"][1]
    assert bnn["status"][1] == "flagged" and auto["h0_median"][2] == bnn["h0_median"][2]
    assert pd.read_csv(tmp_path / "auto/lenses.csv")["method"].tolist() == ["bnn", "fit", "bnn"]


@pytest.mark.parametrize("name", ["telescopes", "general"])
def test_no_network_passes_a_lens_whose_model_file_it_ignores(name, tmp_path):
    (path := tmp_path / "model.yaml").write_text(lensh0.Model().to_yaml())
    lenses = [LENSES[0], replace(LENSES[0], model_path=path)]
    without, with_file = run(lenses, method="bnn", network=name)
    assert without.status == "ok"
    assert with_file.status == "flagged" and "model file" in with_file.reason


@pytest.mark.parametrize("name", ["satellite", "neighbour", "spiral", "dirty", "offset"])
@pytest.mark.long
def test_the_hard_sets_are_right_or_flagged(reference, name):
    outcomes = run(read_catalogue(reference / f"hard/{name}/catalogue.csv"))
    assert {lens.status for lens in outcomes} <= {"ok", "flagged"}
    found = scores(outcomes, 72.5)
    if name not in ("satellite", "neighbour"):  # which may all be flagged
        assert found["n_used"] >= 20
    if found["n_used"]:
        assert found["chi2"] <= 1.8
        assert_measures_h0(found, 72.5, sigmas=2.5)


@pytest.fixture(scope="module")
def real(reference):
    tables = (read_catalogue(reference / f"real/{name}.csv") for name in ("tdcosmo", "others"))
    return {lens.name: lens for table in tables for lens in run(table)}


@pytest.mark.long
def test_b1608_is_flagged_as_two_galaxies_and_no_real_lens_fails(real):
    assert real["B1608"].status == "flagged" and "two galaxies" in real["B1608"].reason
    assert not [name for name, lens in real.items() if lens.status == "failed"]


@pytest.mark.xfail(strict=True, reason="fewer pass; most of the others have companions")
@pytest.mark.long
def test_half_of_the_real_lenses_pass(real):
    assert sum(not lens.reason for lens in real.values()) >= 11
