"""Calls as the notebooks of releases 0.1 and 0.2 make them, by their import paths, at small sizes.

A change that needs an edit here breaks a released notebook.
"""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers.study import ROOT, Study

import lensh0
from helpers.bnn.network import load_network
from helpers.h0.joint import H0_PRIOR, joint_h0
from helpers.lensing.model import GAMMA, PARAMETERS, THETA_E
from helpers.simulation.render import render


@pytest.fixture
def rng():
    return np.random.default_rng(6)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LENSH0_OUTPUT", str(tmp_path_factory.mktemp("study")))
        patch.setenv("LENSH0_PROFILE", "smoke")
        return Study("figures")


@pytest.fixture(scope="module")
def trial(study):
    return study.trial("A2", "bnn")


@pytest.fixture(scope="module")
def network(study):
    return load_network(study.network("A2"))


@pytest.fixture(scope="module")
def fitted(trial, network):
    """The index of a quad, its fit, and its cutout."""
    from lensh0.by_fit import fit_observation

    i = np.flatnonzero(trial.truth["n_images"] == 4)[0]
    fit, cutout = fit_observation(trial.observations[i], network, np.random.default_rng(6))
    return i, fit, cutout


def assert_near_70(likelihoods):
    found = joint_h0(likelihoods).summary()
    assert found["h0_std"] < 12 and abs(found["h0_median"] - 70) < 4 * found["h0_std"]


def test_a_fits_posterior_gives_weighted_models(trial, fitted, rng):
    from helpers.bnn.mixture import normalised, weighted_moments

    i, fit, _ = fitted
    draws, log_weights = fit.posterior.transform(fit.posterior.gaussian.sample(2000, rng))
    mean, covariance = weighted_moments(draws, normalised(log_weights))
    truth, std = trial.truth.loc[i, list(PARAMETERS)].to_numpy(float), np.diag(covariance) ** 0.5
    assert mean.shape == (len(PARAMETERS),) and std[GAMMA] < 0.1
    assert (np.abs(mean - truth) < 4 * std).all()


def test_every_way_from_a_posterior_to_a_distance(trial, network, fitted, rng):
    from helpers.analysis import delays_of, fit_observation
    from helpers.h0.fast import delay_fit, precision_ceiling
    from helpers.h0.mcmc import sample_ddt

    from lensh0 import by_fit, lens_results

    assert (delays_of, fit_observation) == (lens_results.delays_of, by_fit.fit_observation)
    i, fit, cutout = fitted
    observation = trial.observations[i]
    delays, posterior = delays_of(observation), network.predict(observation.image[None])[0]
    gaussian, transform = fit.posterior.gaussian, fit.posterior.transform
    for likelihood in (
        delay_fit(posterior, delays, rng, 5000).likelihood,
        delay_fit(gaussian, delays_of(cutout), rng, 5000, transform).likelihood,
        precision_ceiling(trial.truth.loc[i, list(PARAMETERS)].to_numpy(float), delays),
    ):
        assert_near_70([likelihood])
    chain = sample_ddt(posterior, delays, rng, steps=6, solver="lensh0")
    assert np.median(chain.ddt) == pytest.approx(trial.truth["ddt"][i], rel=0.5)


def test_lenstronomys_chain_starts_from_a_fit(trial, fitted, rng):
    from helpers.forward.reference import LenstronomyFit

    i, fit, _ = fitted
    seen = trial.observations[i]
    noise = seen.image - render(trial.truth.iloc[[i]])[0]
    peer = LenstronomyFit(trial.truth.iloc[i], noise, seen.noise, trial.simulation)
    with np.errstate(invalid="ignore"):  # so short a chain has no autocorrelation time
        chain, _ = peer.sample(fit, 3, rng)
    assert chain.shape[1] == len(PARAMETERS)
    assert chain.mean(0)[THETA_E] == pytest.approx(trial.truth["theta_E"][i], abs=0.03)


def test_analysed_lenses_give_tables_scores_and_panels(study, trial):
    from lensh0.batch import Analysis, analyse

    from lensh0.outputs.results import lens_table
    from lensh0.study.network_sets import scores
    from lensh0.study.panels import draw_panels
    from lensh0.study.profiles import PAPER_LENSES

    few, path = trial.observations[:1], study.network("A2")
    outcomes = analyse(few, Analysis(method="fit", network=path, **PAPER_LENSES), workers=1)
    lenses = lens_table(outcomes, 0.3, H0_PRIOR).set_index("name")
    shown = ["status", "reason", "chi2_outside_cores", "n_companions", "gamma", "gamma_std"]
    assert lenses[shown].iloc[0]["status"] == "ok" and scores(outcomes, 70, 0.3)["n_used"] == 1
    assert outcomes[0].details["chi2_reduced"] == pytest.approx(1, abs=0.1)
    assert (few[0].image - outcomes[0].panel.residual.astype(float) * few[0].noise).any()
    assert draw_panels(outcomes).axes
    plt.close("all")


def test_a_trial_and_its_population(trial, rng):
    from helpers.h0.population import Population, fit_population

    from helpers.simulation.prior import Distribution

    errors, stds = trial.errors()
    assert 0.5 < (errors / stds).stack().std() < 1.5 and trial.summary()["n"] == len(trial.table)
    assert_near_70(trial.select(slice(5)).likelihoods)
    priors = Population(mass_sheet=Distribution(mean=1, std=0.05))
    fit = fit_population(trial.likelihoods, trial.simulation.prior.gamma, rng, priors, steps=60)
    assert fit.samples["h0"].mean() == pytest.approx(70, abs=12)


def test_an_experiment_gives_its_trials(study, trial):
    from helpers.experiments import Experiment

    from lensh0.study.experiments import setups

    (own,) = dict(
        Experiment.from_yaml(ROOT / "notebooks/experiments/A2.yaml").trials(study)
    ).values()
    (setup,) = setups(study, "A2").values()
    assert own.summary() == setup.trial.summary() == trial.summary()


def test_a_catalogue_is_simulated_checked_inferred_and_combined(study):
    from helpers.pipeline import combine, infer

    from lensh0.inputs.catalogue import read_catalogue
    from lensh0.inputs.observation import load
    from lensh0.study.finding import finds_quasars

    options, out = {"workers": study.workers, "overwrite": True}, study.data / "own"
    galaxies = lensh0.Galaxies(mass_sheet=1.0, dispersion_error=0.02)
    mock = lensh0.simulate(3, study.data / "sheet", seed=8, galaxies=galaxies, **options)
    assert pd.read_csv(mock).set_index("name").loc[:, "sigma_v":"seeing"].notna().all(axis=None)
    assert [lens.problems for lens in lensh0.check(mock).lenses if lens.problems] == []
    results = infer(mock, out, method="bnn", omega_m=0.3, **options)
    assert_near_70([lens.likelihood for lens in results.outcomes if lens.used])
    together = combine(out / "chains.csv", study.data / "combined", overwrite=True)
    assert together.summary["h0_median"] == pytest.approx(results.summary["h0_median"], abs=1.5)
    lenses = [load(row) for row in read_catalogue(mock) if not row.band_of]
    assert finds_quasars(replace(lenses[0], psf=None)).startswith("right")


def test_the_mocks(study):
    from lensh0.outputs.mocks import as_observations

    from lensh0.model import mock_skies
    from lensh0.study.network_sets import beyond_the_prior, skies
    from lensh0.study.profiles import SEEDS

    seen, truth = mock_skies.mock_sky(seed=10, number=0)
    assert (seen.name, seen.image.shape, mock_skies.H0) == ("sky00000", (72, 72), 70)
    assert 1.6 < truth["gamma"] < 2.4
    assert [truth["ddt"], seen.image.sum(), seen.image.std()] == pytest.approx(
        [6498.26, 2210.05, 1.98309], rel=1e-4
    )
    lenses, truths = skies(2, SEEDS["test"])
    assert [lens.image.sum() for lens in lenses] == pytest.approx([6887.62, 7935.87], rel=1e-4)
    assert truths[0].camera == "ground"
    assert len(beyond_the_prior(1, SEEDS["test"])["steep_skies"]) == 1
    sample = study.sample(lensh0.Simulation(), "test", 1, "drizzled")[0]
    assert as_observations(sample)[0].image.shape == (64, 64)


def test_the_kinematics_of_a_composite_galaxy(rng):
    from lensh0.workers import run_jobs

    from lensh0.cosmology import jeans
    from lensh0.cosmology.population import PopulationModel
    from lensh0.inputs.kinematics import Aperture
    from lensh0.model.composite import Composite
    from lensh0.study.mock_samples import mock_sample

    galaxy = Composite("mass", light=((0.7, 2.5, 0, 0, 1),))
    values = np.array([[1.2, 2.05, 0, 0, np.log(7)]])
    ring = galaxy.fields(np.array([[1.2 + 0j]]), values)
    assert ring.deflection[0, 0] == pytest.approx(1.2, rel=0.01)
    assert ring.kappa[0, 0] == pytest.approx((3 - 2.05) / 2, rel=0.01)
    true = sum(jeans.cored_speeds(*term[:2])[0] for term in galaxy.terms(values))
    stars, box = jeans.Tracer.sersic(np.array([[0.7, 2.5, 1]])), Aperture("box", 1, 1, 0.7)
    weights = jeans.jeans_weights(stars, (box,), "constant", np.zeros(1))[0, 0]
    assert weights @ true == pytest.approx(weights @ jeans.power_law_speeds(1.2, 2.05)[0], rel=0.2)
    fit = PopulationModel(mock_sample(5, rng), lensh0.Population(), h0_prior=(40, 110)).fit(rng, 60)
    assert fit.samples["h0"].mean() == pytest.approx(70, abs=12)
    assert dict(run_jobs(pow, [(2, 3)], "samples", 1, None)) == {0: 8}
