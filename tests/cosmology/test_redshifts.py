"""Uncertain redshifts, against plain Monte Carlo with astropy's distances."""

import numpy as np
import pandas as pd
import pytest
from astropy.cosmology import FlatLambdaCDM
from scipy.stats import norm

import lensh0
from helpers.h0.likelihood import from_samples
from helpers.lensing.distances import C
from lensh0.cosmology.lenses import Constraints
from lensh0.cosmology.population import PopulationModel
from lensh0.cosmology.predicted_dispersions import ANISOTROPIES, from_published
from lensh0.cosmology.redshifts import marginal_constraints
from lensh0.inputs.tables.published import read_chain_table

H0 = np.linspace(20, 200, 721)


def draws(redshifts, errors, n=20_000):
    """H0 D_dt and D_s / D_ds at n true redshifts."""
    z_lens, z_source = np.random.default_rng(0).normal(redshifts, errors, (n, 2)).T
    allowed = (z_lens > 0) & (z_source > z_lens)
    cosmology = FlatLambdaCDM(H0=1, Om0=0.3)
    lens, source = (cosmology.comoving_distance(z[allowed]).value for z in (z_lens, z_source))
    return lens * source / (source - lens), source / (source - lens)


def assert_same_h0(found, density):
    mass = np.cumsum(density) - density / 2
    expected = np.interp(density.sum() * norm.cdf([-1, 0, 1]), mass, H0)
    ours = [found[f"h0_{key}"] for key in ("p16", "median", "p84")]
    assert ours == pytest.approx(expected, abs=0.025 * np.ptp(expected))


@pytest.mark.parametrize(
    "redshifts, errors, ddt",
    [
        ((0.5, 2.0), (0.03, 0), 2900),
        ((0.5, 1.2), (0, 0.2), 3800),
        ((0.92, 1.7), (0.15, 0.3), 8500),
        ((0.5, 2.0), (1e-9, 1e-9), 2900),
    ],
)
def test_combine_equals_monte_carlo(tmp_path, redshifts, errors, ddt):
    keys = ("name", "z_lens", "z_source", "z_lens_err", "sigma_zs", "ddt", "ddt_err")
    row = dict(zip(keys, ("a", *redshifts, *errors, ddt, 0.04 * ddt), strict=True))
    pd.DataFrame([row]).to_csv(tmp_path / "a.csv", index=False)
    results = lensh0.combine(
        tmp_path / "a.csv", tmp_path / "out", h0_prior=H0[[0, -1]], scatter=False
    )
    unit = draws(redshifts, errors)[0]
    density = np.array([np.exp(-(((unit / h0 / ddt - 1) / 0.04) ** 2) / 2).mean() for h0 in H0])
    assert_same_h0(results.summary, density)
    assert_same_h0(results.lenses.iloc[0], density)
    assert results.lenses["ddt_p84"][0] == pytest.approx(1.04 * ddt, rel=1e-3)


@pytest.mark.parametrize("method", ["bnn", pytest.param("fit", marks=pytest.mark.long)])
def test_infer_equals_monte_carlo_and_its_chains_keep_the_uncertainty(tmp_path, method):
    path = lensh0.simulate(1, tmp_path, seed=1, workers=1)
    table = pd.read_csv(path)
    options = {"h0_prior": H0[[0, -1]], "scatter": False, "overwrite": True}
    out = tmp_path / "out"
    exact = lensh0.infer(path, out, method=method, workers=1, **options)
    table.assign(z_lens_err=0.05, z_source_err=0.1).to_csv(path, index=False)
    results = lensh0.infer(path, out, method=method, workers=1, **options)
    unit = draws(table[["z_lens", "z_source"]].iloc[0], (0.05, 0.1), 8000)[0]
    likelihood = exact.outcomes[0].likelihood
    density = np.array([np.exp(likelihood.log_likelihood(unit / h0)).mean() for h0 in H0])
    assert_same_h0(results.summary, density)
    assert results.summary["h0_std"] > 1.2 * exact.summary["h0_std"]
    assert results.lenses["ddt_p84"][0] == exact.lenses["ddt_p84"][0]
    assert_same_h0(lensh0.combine(out / "chains.csv", tmp_path / "b", **options).summary, density)


@pytest.mark.parametrize("with_distance", [True, False])
def test_dispersions_equal_monte_carlo(tmp_path, with_distance):
    """The likelihood of H0 and the sheet, for a model whose J is known exactly."""
    redshifts, errors = (0.5, 1.7), (0.04, 0.1)
    header = "sigma_v,sigma_v_err,aperture_radius,seeing"
    (tmp_path / "a.csv").write_text(
        f"name,z_lens,z_source,{header},theta_E,theta_E_err,gamma,gamma_err,r_eff\n"
        "a,0.5,1.7,240,2,1,0.7,1.1,0,2,0,1"
    )
    (entry,) = read_chain_table(tmp_path / "a.csv")
    stars = from_published(entry.dispersions, redshifts, (1.1, 0), (2, 0), (1, 0))
    samples = np.random.default_rng(0).normal(3000, 90, 100_000)
    distance = from_samples(samples, *redshifts, form="normal") if with_distance else None
    population = lensh0.Population(anisotropy={"mean": 0, "std": 0})
    h0, sheet = np.meshgrid(np.linspace(35, 130, 50), np.linspace(0.7, 1.5, 50))
    h0, sheet = h0.ravel(), sheet.ravel()

    def moments(density):
        pair = np.log([h0, sheet])
        covariance = np.cov(pair, aweights=density, ddof=0)
        return pair @ density / density.sum(), covariance, np.diag(covariance) ** 0.5

    def ours(lens):
        model = PopulationModel([lens], population)
        values = model.hierarchy.log_likelihoods(model.complete({"h0": h0, "mass_sheet": sheet}))
        return moments(np.exp(values[:, 0]))

    unit, ratio = draws(redshifts, errors, 4000)
    root_j = np.interp(0, ANISOTROPIES["constant"], stars.mean[0, :, 0])
    chi2 = ((C * root_j * np.sqrt(sheet[:, None] * ratio) - 240) / 2) ** 2
    if with_distance:
        chi2 += (((sheet / h0)[:, None] * unit - 3000) / 90) ** 2
    mean, covariance, std = moments(np.exp(-chi2 / 2).mean(1))
    lens = Constraints(distance, stars)
    found = ours(marginal_constraints(lens, errors, 0.3))
    assert (abs(found[0] - mean) < 0.15 * std).all()
    assert (abs(found[1] - covariance) < 0.15 * np.outer(std, std)).all()
    assert ours(lens)[2][1] < 0.6 * std[1]
