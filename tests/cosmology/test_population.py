"""The population's likelihood and posterior. Seeds were fixed before any result was seen."""

import json
from dataclasses import replace

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM, wCDM
from hierarc.Likelihood.hierarchy_likelihood import LensLikelihood
from lenstronomy.Cosmo.cosmo_interp import CosmoInterp
from scipy import stats

import lensh0
from helpers.distribution import Distribution
from helpers.h0.likelihood import from_gaussians
from helpers.lensing.distances import C
from lensh0.cosmology import converged_chain as sampling
from lensh0.cosmology.families import first_weight, fit_families
from lensh0.cosmology.jeans import power_law_speeds
from lensh0.cosmology.lenses import with_kappa
from lensh0.cosmology.population import Population, PopulationModel
from lensh0.cosmology.predicted_dispersions import (
    ANISOTROPIES,
    from_published,
    hernquist_tracer,
    predicted,
)
from lensh0.inputs.kinematics import Aperture, Dispersions
from lensh0.inputs.tables.convergence import Convergence
from lensh0.outputs.hierarc import hierarc_arguments
from lensh0.study.mock_samples import mock_sample

SHEET = {"mass_sheet": {"low": 0.5, "high": 1.5}}
SKEWED = Convergence((0.6, 0.4), (0.02, 0.1), (0.02, 0.05))


def with_rings(lens, k):
    """With k correlated annuli in place of its one aperture."""
    apertures = tuple(Aperture("annulus", 0.15 * i, 0.15 * (i + 1), 0.4) for i in range(k))
    covariance = 150 * (np.eye(k) + 0.5)
    values = tuple(lens.kinematics.sigma_v[0] * np.linspace(1.05, 0.9, k))
    seen = Dispersions(apertures, values, tuple(map(tuple, covariance)), "IFU")
    stars = from_published(seen, lens.redshifts, (1.2, 0.02), (2.0, 0.05), (1.0, 0.05))
    return replace(lens, kinematics=stars, kappa=SKEWED)


(LENS,) = mock_sample(1, np.random.default_rng(0))
LENSES = [LENS, with_rings(LENS, 3), with_rings(LENS, 12), replace(LENS, distance=None)]
POINTS = [
    {"h0": 70, "mass_sheet": 1.0, "mass_sheet_scatter": 0.1, "anisotropy_radius": 1.0},
    {"h0": 62, "mass_sheet": 0.9, "mass_sheet_scatter": 0.0, "anisotropy_radius": 3.0},
    {"h0": 75, "mass_sheet": 1.0, "mass_sheet_scatter": 0.25, "anisotropy_radius": 0.6},
]
REST = {"mass_sheet_slope": 0.1, "anisotropy_scatter": 0.3, "dispersion_error_IFU": 0.03}


def ours(lens, point):
    model = PopulationModel([lens], Population(anisotropy_radius={"low": 0.1, "high": 5}))
    p = model.complete({name: np.array([x], float) for name, x in (REST | point).items()})
    return model.hierarchy.log_likelihoods(p).item(), model.hierarchy.distances(p)


def by_drawing(lens, point, n=40_000):
    """The same average, by plain Monte Carlo and with no approximation, within its noise."""
    rng, p, stars = np.random.default_rng(0), REST | point, lens.kinematics
    (ddt, ratio), (weights, means, stds) = ours(lens, point)[1], np.array(lens.kappa)
    part = rng.choice(len(weights), n, p=weights)
    mean = p["mass_sheet"] + p["mass_sheet_slope"] * (lens.size_ratio - 1)
    sheet = rng.normal(mean, p["mass_sheet_scatter"], n) * (1 - rng.normal(means[part], stds[part]))
    radius = rng.normal(1, p["anisotropy_scatter"], 2 * n) * p["anisotropy_radius"]
    radius, sheet = radius[(radius > 0.1) & (radius < 5)][:n], sheet.clip(1e-3)
    shares = np.array([np.interp(radius, ANISOTROPIES["radius"], row) for row in np.eye(19)]).T
    scale = C * np.sqrt(sheet * ratio.item())[:, None]
    errors = scale[..., None] * np.tensordot(shares, stars.errors[1], 1)
    added = p["dispersion_error_IFU"] * stars.sigma_v * (stars.survey == "IFU")
    covariance = stars.covariance + np.outer(added, added) + errors.swapaxes(1, 2) @ errors
    residual = stars.sigma_v - scale * (shares @ stars.mean[1])
    chi2 = (residual * np.linalg.solve(covariance, residual[..., None])[..., 0]).sum(1)
    each = np.exp(-chi2 / 2) * (np.linalg.det(stars.covariance) / np.linalg.det(covariance)) ** 0.5
    each *= np.exp(lens.distance.log_likelihood(ddt.item() * sheet)) if lens.distance else 1
    return pytest.approx(np.log(each.mean()), abs=0.03 + 3 * each.std() / each.mean() / n**0.5)


@pytest.mark.parametrize("lens", LENSES)
def test_the_quadrature_agrees_with_monte_carlo(lens):
    for point in POINTS:
        assert ours(lens, point)[0] == by_drawing(lens, point)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "lens", [LENSES[1], *(pytest.param(LENSES[i], marks=pytest.mark.long) for i in (0, 3))]
)
def test_hierarc_finds_the_same_differences_in_our_export(lens):
    arguments = json.loads(
        json.dumps(hierarc_arguments("a", lens, "radius", np.random.default_rng(0)))
    )
    peer = LensLikelihood(
        **arguments,
        anisotropy_sampling=True,
        anisotropy_distribution="GAUSSIAN_SCALED",
        lambda_mst_distribution="GAUSSIAN",
        alpha_lambda_sampling=True,
        num_distribution_draws=1500,
    )
    np.random.seed(0)  # noqa: NPY002
    gaps, own = [], []
    for point in POINTS:
        cosmology = CosmoInterp(FlatLambdaCDM(point["h0"], 0.3), z_stop=3, num_interp=100)
        sheet = {"lambda_mst": point["mass_sheet"], "lambda_mst_sigma": point["mass_sheet_scatter"]}
        stars = {"a_ani": point["anisotropy_radius"], "a_ani_sigma": REST["anisotropy_scatter"]}
        theirs = peer.lens_log_likelihood(cosmology, sheet | {"alpha_lambda": 0.1}, stars)
        own.append(ours(lens, point | {"dispersion_error_IFU": 0})[0])
        gaps.append(float(np.squeeze(theirs)) - own[-1])
    assert np.ptp(gaps) < 0.2 < np.ptp(own)


@pytest.mark.parametrize("steps", [400, pytest.param(None, marks=pytest.mark.long)])
def test_dispersions_undo_a_sheet_that_biases_the_distances(steps):
    rng = np.random.default_rng(1)
    lenses = mock_sample(40, rng, mass_sheet=0.88, mass_sheet_scatter=0.02)
    isotropic = {"anisotropy": {"mean": 0, "std": 0}}
    fixed = PopulationModel(lenses, Population(**isotropic)).fit(rng, steps)
    free = PopulationModel(lenses, Population(**SHEET, **isotropic)).fit(rng, steps)
    assert fixed.samples["h0"].mean() > 77
    assert (np.abs(free.samples.mean() - [70, 0.88]) < 2.5 * free.samples.std()).all()
    assert free.samples["h0"].std() < 1.8
    if steps is None:  # a short chain warns that it is short
        assert not free.warnings


def test_flattened_galaxies_need_their_shape_slope():
    rng, lenses = np.random.default_rng(2), []
    for lens in mock_sample(40, rng, dispersion_error=0.02):
        q = rng.uniform(0.4, 1)
        stars = replace(lens.kinematics, sigma_v=lens.kinematics.sigma_v * q ** (0.3 / 2))
        lenses.append(replace(lens, kinematics=stars, axis_ratio=q))
    keys = SHEET | {"anisotropy": {"mean": 0, "std": 0}}
    spheres, free = (
        PopulationModel(lenses, Population(**keys, **more)).fit(rng, steps=400).samples
        for more in ({}, {"shape_slope": {"low": -1, "high": 1}})
    )
    assert spheres["h0"].mean() < 70 - 4 * spheres["h0"].std()
    assert (np.abs(free.mean() - [70, 1, 0.3]) < 2.5 * free.std()).all()
    # The priors alone would pass that, with widths of 11.5, 0.29 and 0.58.
    assert (free.std() < [3, 0.05, 0.1]).all()


def test_dark_energy_and_curvature_reach_combine(tmp_path):
    true = wCDM(70, 0.3, 0.6, w0=-1.6)  # Omega_k = 0.1
    rows = ["name,z_lens,z_source,ddt,ddt_err"]
    for i, (z, far) in enumerate([(0.2, 0.7), (0.5, 3.0), (0.9, 1.4), (1.3, 3.5), (0.7, 2.0)]):
        lens, source = true.comoving_transverse_distance([z, far]).value
        ddt = lens * source / (1 + far) / true.angular_diameter_distance(z, far).value
        rows.append(f"lens{i},{z},{far},{ddt},{ddt / 1000}")
    (tmp_path / "t.csv").write_text("\n".join(rows))
    population = Population(w={"low": -2.5, "high": -0.5}, omega_k={"low": -0.3, "high": 0.3})
    options = {"population": population, "scatter": False}
    found = lensh0.combine(tmp_path / "t.csv", tmp_path / "out", **options).summary
    for name, value, prior in (("h0", 70, 11.5), ("w", -1.6, 0.58), ("omega_k", 0.1, 0.17)):
        own = found["population"][name]
        assert abs(own["mean"] - value) < own["std"] < prior / 2


def test_a_sheet_without_dispersions_and_a_short_chain_are_reported():
    model = PopulationModel([replace(LENS, kinematics=None)], Population(**SHEET))
    warnings = " ".join(model.fit(np.random.default_rng(0), steps=40).warnings)
    assert "held only by its prior" in warnings and "not converged" in warnings


def test_the_slope_ties_the_dispersion_to_the_distance():
    gamma = 2 + 0.1 * stats.norm.ppf((np.arange(300) + 0.5) / 300)
    seen = Dispersions((Aperture("box", 1, 1, 0.7),), (250.0,), ((100.0,),))
    rest = (
        seen,
        (0.5, 2),
        hernquist_tracer(1, 0),
        power_law_speeds(1.1 + 0 * gamma, gamma),
        1 + 0 * gamma,
    )
    tied = predicted(*rest, (np.log(3000 / (gamma - 1)), 0.001 + 0 * gamma))
    assert (tied.slope < 0).all()
    assert np.linalg.norm(tied.errors) < 0.15 * np.linalg.norm(predicted(*rest).errors)


def test_the_evidence_of_a_normal_likelihood():
    rng = np.random.default_rng(0)

    def log_likelihood(points):
        return stats.norm.logpdf(points, [1.0, -0.5], 0.1).sum(1)

    chain = sampling.sample(log_likelihood, 2, rng)
    assert chain.converged and chain.samples.std(0) == pytest.approx(0.0995, rel=0.1)
    expected = stats.norm.logpdf([1.0, -0.5], 0, 1.01**0.5).sum()
    samples, evidence = sampling.refined(log_likelihood, chain, rng)
    assert evidence == pytest.approx(expected, abs=0.02)
    assert samples.mean(0) == pytest.approx([1 / 1.01, -0.5 / 1.01], abs=0.003)


def test_families_are_chosen_by_many_lenses_and_not_by_one():
    assert first_weight(np.zeros(10), 0) == pytest.approx(0.5)
    assert 0.5 < first_weight(np.r_[500, np.zeros(5)], 0) < 0.85
    assert first_weight(np.full(20, -2.0), 0) < 0.01


def test_an_undecided_result_covers_both_families():
    lenses = [replace(x, kinematics=None) for x in mock_sample(20, np.random.default_rng(2))]
    longer = [
        replace(x, distance=with_kappa(x.distance, Convergence.normal(0.1, 0))) for x in lenses
    ]
    models = {name: PopulationModel(x, Population()) for name, x in (("a", lenses), ("b", longer))}
    found = fit_families(models, np.random.default_rng(0))
    a, b = (fit.samples["h0"].median() for fit in found.fits.values())
    assert b / a == pytest.approx(0.9, abs=0.005) and "cannot choose" in found.mixed.warnings[0]
    low, high = found.mixed.samples["h0"].quantile([0.16, 0.84])
    assert low < b < a < high


def test_kappa_from_samples_keeps_its_shape_and_moves_the_distance():
    rng = np.random.default_rng(0)
    values = rng.lognormal(-2.5, 0.5, 4000) - 0.05
    kappa, one = Convergence.fitted(values, np.ones(4000)), np.ones(1)
    assert kappa.moments == pytest.approx((values.mean(), values.std()), abs=1e-3)
    model = from_gaussians(3000 * one, 60 * one, one, (0.5, 2))
    ddt = np.linspace(2850, 3500, 14)
    expected = np.log(np.exp(model.log_likelihood(np.outer(ddt, 1 - values))).mean(1))
    assert np.ptp(with_kappa(model, kappa).log_likelihood(ddt) - expected) < 0.25


@pytest.mark.parametrize(
    "keys",
    [
        {"low": 0.01, "high": 2, "log": True},
        {"low": -1, "high": 3},
        {"mean": 1, "std": 2, "low": 0},
        {"mean": 2, "std": 0.5, "low": 1, "log": True},
        {"mean": 1, "std": 0.5, "log": True},
        {"mean": 2, "std": 0.5, "low": 0, "high": 3, "log": True},
    ],
)
def test_a_priors_quantiles_are_those_of_its_draws(keys):
    prior, shares = Distribution(**keys), np.array([0.1, 0.5, 0.9])
    draws = prior.sample(20_000, np.random.default_rng(0))
    assert (draws[:, None] < prior.quantile(shares)).mean(0) == pytest.approx(shares, abs=0.01)


@pytest.mark.long
def test_tdcosmo_iv_is_reproduced(reference, tmp_path):
    table = reference / "kinematics/tdcosmo.csv"
    population = Population.from_yaml(table.with_suffix(".yaml"))
    published = {"population": population, "h0_prior": (0, 150), "scatter": False}
    summary = lensh0.combine(table, tmp_path, **published).summary
    assert summary["h0_median"] == pytest.approx(74.5, abs=1) and not summary["warnings"]
    assert summary["h0_p84"] - summary["h0_p16"] == pytest.approx(5.6 + 6.1, rel=0.15)
    assert len(json.loads((tmp_path / "hierarc.json").read_text())["power-law"]) == 7
