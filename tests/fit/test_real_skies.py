"""The fit of lenses that are not the paper's. Seeds were fixed before any result was seen."""

from dataclasses import replace

import numpy as np
import pytest
from lenstronomy.LensModel.lens_model import LensModel

from helpers.lensing.distances import DAYS_PER_MPC_ARCSEC2
from helpers.lensing.model import GAMMA, THETA_E
from helpers.simulation.datasets import observe, simulate
from helpers.simulation.instrument import Instrument
from helpers.simulation.render import render
from lensh0.batch import Analysis, analyse
from lensh0.fit.checks import unusual_slope
from lensh0.fit.cutouts import MAX_SIDE, camera_of, fitted_cutout
from lensh0.inputs.observation import Companion
from lensh0.model.mock_skies import mock_sky
from lensh0.outputs.mocks import as_observations

SAMPLE = simulate(12, seed=8)
QUAD = SAMPLE.lenses.query("n_images == 4").sort_values("mag_source").index[1]
SEEN, TRUTH = as_observations(SAMPLE)[QUAD], SAMPLE.lenses.loc[QUAD]


def fit(lens, **settings):
    return analyse([lens], Analysis(method="fit", **settings), workers=1)[0]


def pull(outcome, gamma):
    return abs(outcome.mean[GAMMA] - gamma) / outcome.std[GAMMA]


def test_a_mock_sky_gives_its_satellite_its_star_and_its_distance():
    seen, truth = mock_sky(3, 0)
    outcome = fit(seen)
    assert outcome.used and pull(outcome, truth["gamma"]) < 3
    assert len(outcome.panel.stars) == 1
    assert np.hypot(*(outcome.panel.companions - [truth["x_G1"], truth["y_G1"]]).T).min() < 0.1
    likelihood = outcome.likelihood
    assert abs(np.log(truth["ddt"]) - likelihood.centre) < 3 * likelihood.width
    export = outcome.export
    assert export["lens_model_list"].count("SIS") == outcome.details["n_companions"] >= 2
    keys = ("lens_model_list", "multi_plane", "lens_redshift_list", "z_source")
    peer = LensModel(**{key: export[key] for key in keys})
    x, y = peer.ray_shooting(*seen.positions.T, export["kwargs_lens"])
    assert np.hypot(x - export["source_x"], y - export["source_y"]).max() < 0.03


def test_a_lens_without_delays_is_modelled_and_predicts_them():
    outcome = fit(replace(SEEN, delays=np.full(3, np.nan)), multipoles=False)
    assert outcome.status == "modelled" and outcome.likelihood is None
    for label in "BCD":
        fermat, delay = (
            [outcome.details[f"{name}_{label}{suffix}"] for suffix in ("", "_std")]
            for name in ("fermat", "dt_predicted")
        )
        assert abs(delay[0] - TRUTH[f"dt_{label}"]) < 3.5 * delay[1] < 0.5 * TRUTH["dt_D"]
        assert delay[0] == pytest.approx(fermat[0] * DAYS_PER_MPC_ARCSEC2 * TRUTH["ddt"])


def test_a_second_band_may_be_mirrored_and_tightens_the_slope():
    lenses = SAMPLE.lenses.loc[[QUAD]].assign(seed=1, mag_light=19.0)
    (other,) = as_observations(observe(lenses, render(lenses), Instrument()))
    turned = {name: getattr(other, name).T for name in ("image", "noise", "psf")}
    other = replace(other, name="other", positions=other.positions[:, ::-1], **turned)
    one, both = (fit(lens) for lens in (SEEN, replace(SEEN, bands=(other,))))
    assert both.used and len(both.more_panels) == 1 and pull(both, TRUTH["gamma"]) < 3
    assert both.details["chi2_outside_cores"] < 1.1 and both.std[GAMMA] < one.std[GAMMA]
    wrong = replace(other, positions=1.3 * other.positions)
    assert "check its labels" in fit(replace(SEEN, bands=(wrong,))).reason


def test_the_psf_can_come_from_the_quasars_alone():
    outcome = fit(replace(SEEN, psf=None))
    assert outcome.used and pull(outcome, TRUTH["gamma"]) < 3
    assert outcome.mean[THETA_E] == pytest.approx(TRUTH["theta_E"], abs=0.02)


def test_a_companion_beyond_the_image_needs_its_mass():
    outcome = fit(replace(SEEN, companions=(Companion("G1", (9.0, 2.0)),)))
    assert outcome.status == "failed" and "theta_E_G1" in outcome.reason


def test_defects_and_flat_tops_are_masked_and_clean_pixels_are_not():
    assert np.isfinite(camera_of(SEEN)[0].variance).all()
    image = np.minimum(SEEN.image, 0.5 * SEEN.image.max())
    spoilt = image < SEEN.image
    for pixels in ((5, 50), (np.arange(54, 59), np.arange(6, 11))):
        image[pixels] += 5
        spoilt[pixels] = True
    masked = np.isinf(camera_of(replace(SEEN, image=image))[0].variance).reshape(image.shape)
    assert masked[spoilt].all() and masked.sum() < 4 * spoilt.sum()


@pytest.mark.parametrize("scale, side", [(0.08, 120), (0.02, 240), (0.005, None)])
def test_a_large_image_is_cut_and_only_the_finest_is_binned(scale, side):
    image = np.ones((1500, 1300))
    places = np.array([[1.0, 0.0], [-1.0, 0.0]])
    large = replace(SEEN, image=image, noise=image, pixel_scale=scale, positions=places)
    cutout = fitted_cutout(large)
    assert (cutout.pixel_scale == scale) == bool(side)
    assert len(cutout.image) == side if side else len(cutout.image) <= MAX_SIDE
    assert cutout.positions + cutout.origin == pytest.approx(places)


def test_only_an_unusual_slope_is_flagged():
    assert [len(list(unusual_slope(gamma))) for gamma in (1.5, 2.0, 2.7)] == [1, 0, 1]
