from dataclasses import replace

import numpy as np
import pytest

from helpers.bnn.network import load_network
from helpers.h0.metrics import recovery
from helpers.lensing.model import GAMMA, PARAMETERS, THETA_E
from helpers.mixture import normalised, weighted_moments
from helpers.simulation.datasets import Simulation, observe, simulate
from helpers.simulation.instrument import ORBIT, Instrument
from helpers.simulation.lenstronomy_images import render_with_lenstronomy
from helpers.simulation.prior import Prior, draw_lenses
from helpers.simulation.render import render
from lensh0.analysis.batch import Analysis, analyse
from lensh0.analysis.by_fit import fit_observation
from lensh0.fit.posterior.faint_rings import images_near
from lensh0.fit.priors import BROAD
from lensh0.fit.stages import fit_composite, fit_pixels
from lensh0.mocks.drizzle import observe_drizzled
from lensh0.mocks.observations import as_observations
from lensh0.study.lenstronomy_fit import NAMES, LenstronomyFit
from tests.fit.chains import sample_fit

FIT = Analysis(method="fit", network="A2", multipoles=False, prior="network")
SAMPLE = simulate(40, seed=5)
LENSES, OBSERVATIONS = SAMPLE.lenses, as_observations(SAMPLE)


def by_host(n_images, rank):
    """The index of the brightest (0) or faintest (-1) host among the doubles or the quads."""
    return LENSES.query("n_images == @n_images").sort_values("mag_source").index[rank]


@pytest.mark.long
@pytest.mark.parametrize("n_images, rank", [(4, 0), (4, -1), (2, 0), (2, -1)])
def test_the_posterior_matches_a_chain(n_images, rank):
    rng = np.random.default_rng(0)
    fit = fit_observation(OBSERVATIONS[by_host(n_images, rank)], load_network("A2"), rng)[0]
    draws, log_weights = fit.posterior.transform(fit.posterior.gaussian.sample(20_000, rng))
    mean, covariance = weighted_moments(draws, normalised(log_weights))
    chain = sample_fit(fit, {(2, -1): 12_000, (4, -1): 5000}.get((n_images, rank), 3000), rng)
    assert np.abs((mean - chain.mean(0)) / chain.std(0)).max() < 0.25
    assert np.diag(covariance) ** 0.5 / chain.std(0) == pytest.approx(1, abs=0.2)


def test_images_near_the_optimum_are_those_of_a_full_rendering():
    rng = np.random.default_rng(0)
    optimum = fit_observation(OBSERVATIONS[by_host(2, -1)], load_network("A2"), rng)[0].optimum
    lens, p = optimum.lens, optimum.lens.parameters
    draws = rng.multivariate_normal(p.values, optimum.covariance, 20, method="cholesky")
    values = np.array([p.at(each).values for each in draws])
    full = np.array([lens.replace(parameters=p.at(each)).render()[0].total for each in values])
    error, change = (
        ((full - other) ** 2 / lens.bands[0].variance).sum(1)
        for other in (images_near(optimum, values), optimum.renderings[0].total)
    )
    assert error.max() < 0.01 * change.min()


@pytest.mark.long
def test_images_by_lenstronomy_give_the_true_models_and_h0():
    lenses = LENSES[:20]
    images = np.array([render_with_lenstronomy(lens) for _, lens in lenses.iterrows()], "float32")
    outcomes = analyse(as_observations(observe(lenses, images, Instrument())), FIT, workers=1)
    assert [lens.status for lens in outcomes] == ["ok"] * 20
    truths = lenses[list(PARAMETERS)].to_numpy()
    pulls = np.array([(x.mean - t) / x.std for x, t in zip(outcomes, truths, strict=True)])
    assert 0.7 < pulls.std() < 1.3
    found = recovery([lens.likelihood for lens in outcomes], 70)
    assert abs(found["h0"] - 70) < 2.5 * found["h0_std"] < 3.5


def test_a_faint_quad_keeps_its_wide_slope():
    """Bending the draws along the wrong directions would cut this lens's error to a third."""
    lenses, camera = (
        draw_lenses(Prior(), 200, (2021, 0))[93:94],
        Instrument(exposure_time=ORBIT / 2),
    )
    (outcome,) = analyse(as_observations(observe(lenses, render(lenses), camera)), FIT, workers=1)
    assert outcome.std[GAMMA] > 0.02
    assert abs(outcome.mean[GAMMA] - lenses["gamma"].item()) < 3 * outcome.std[GAMMA]


def test_deeper_images_give_a_tighter_slope():
    lenses, widths = LENSES.loc[[by_host(4, 3)]], []
    for orbits in (0.5, 1, 2):
        sample = observe(lenses, render(lenses), Instrument(exposure_time=orbits * ORBIT))
        widths.append(analyse(as_observations(sample), FIT, workers=1)[0].std[GAMMA])
    assert widths[0] > 1.2 * widths[1] > 1.2**2 * widths[2]


def mislabelled(lens):
    return replace(lens, positions=lens.positions[[3, 1, 2, 0]])


def pure_noise(lens):
    noise = np.full_like(lens.noise, lens.noise.min())
    return replace(lens, image=np.random.default_rng(0).normal(0, noise), noise=noise)


def test_a_wrong_model_is_never_ok():
    lens = OBSERVATIONS[by_host(4, 3)]
    sound, swapped, empty = analyse([lens, mislabelled(lens), pure_noise(lens)], FIT, workers=1)
    assert sound.used and not swapped.used and not empty.used
    assert "label" in swapped.reason and "no light" in empty.reason


def test_lenstronomys_likelihood_peaks_at_the_truth():
    i = by_host(4, 0)
    peer = LenstronomyFit(LENSES.loc[i], np.zeros((64, 64)), SAMPLE.noise[i], Simulation())
    truth = LENSES.loc[i, list(NAMES)].to_numpy(float)
    step = 1e-3 * np.eye(len(truth))[THETA_E]
    below, at, above = (peer.log_probability(truth + sign * step) for sign in (-1, 0, 1))
    assert at - below > 1 and at - below == pytest.approx(at - above, rel=0.1)


def test_stars_in_a_halo_make_the_power_laws_images_and_have_less_evidence():
    lens = OBSERVATIONS[by_host(4, 3)]
    power_law = fit_pixels(lens, BROAD, False)
    composite = fit_composite(lens, BROAD, power_law.model)
    part = composite.lens.mass.members[0].parts[0]
    assert (part.masses(composite.lens.parameters[part.block][None]) >= -1e-9).all()
    assert np.abs(composite.lens.image_offsets()[0]).max() < 1e-3
    assert composite.log_evidence < 0  # the mock is a power law


@pytest.mark.long
def test_a_small_psf_kernel_is_enough():
    lens = OBSERVATIONS[by_host(2, 3)]
    small = Instrument().kernels()[0][34:-34, 34:-34]
    (outcome,) = analyse([replace(lens, psf=small / small.sum())], FIT, workers=1)
    assert outcome.mean[THETA_E] == pytest.approx(LENSES["theta_E"][by_host(2, 3)], abs=0.02)


def test_a_fit_converges_with_its_host_on_a_limit():
    lenses = LENSES.loc[[by_host(4, 0)]].assign(n_source=0.33)
    (lens,) = as_observations(observe(lenses, render(lenses), Instrument()))
    fit = fit_observation(lens, load_network("general"), np.random.default_rng(0))[0]
    p, host = fit.lens.parameters, fit.lens.bands[0].host
    assert p.get(host, "ln_n") == pytest.approx(p.blocks[host]["ln_n"].low)
    assert fit.optimum.remaining_chi2 < 0.1


@pytest.mark.long
def test_drizzled_images_with_wrong_psfs_get_honest_errors():
    lenses = LENSES[:6]
    sample, psfs = observe_drizzled(lenses)
    outcomes = analyse(as_observations(sample, psfs=psfs), Analysis(method="fit"), workers=1)
    assert sum(lens.used for lens in outcomes) >= 5
    for lens, gamma in zip(outcomes, lenses["gamma"], strict=True):
        assert lens.details["flexible"]
        assert not lens.used or abs(lens.mean[GAMMA] - gamma) < 3 * lens.std[GAMMA]
