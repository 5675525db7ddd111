"""The fit of lenses that are not the paper's. Seeds were fixed before any result was seen."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import lensh0
from helpers.lensing.distances import DAYS_PER_MPC_ARCSEC2
from helpers.lensing.model import GAMMA, THETA_E
from helpers.simulation.datasets import observe, simulate
from helpers.simulation.instrument import Instrument
from helpers.simulation.lenstronomy_images import render_with_image_model
from helpers.simulation.render import render
from lensh0.analysis.batch import Analysis, analyse
from lensh0.fit.posterior.checks import flags_of, unusual_slope
from lensh0.fit.prepare import first_mass
from lensh0.fit.prepare.fitted_pixels import MAX_SIDE, fitted_cutout, imaging_of
from lensh0.fit.priors import BROAD
from lensh0.fit.select import companions, start, weighing
from lensh0.fit.select.detection import Blob
from lensh0.fit.select.rough import rough_fit
from lensh0.fit.select.spikes import spike_kernel
from lensh0.fit.solve.evidence import with_multipole_scale
from lensh0.fit.solve.normal_equations import linearise
from lensh0.fit.stages import fit_pixels
from lensh0.inputs.observation import Companion
from lensh0.mocks.observations import as_observations

SAMPLE = simulate(12, seed=8)
QUAD = SAMPLE.lenses.query("n_images == 4").sort_values("mag_source").index[1]
SEEN, TRUTH = as_observations(SAMPLE)[QUAD], SAMPLE.lenses.loc[QUAD]


def fit(lens, **settings):
    return analyse([lens], Analysis(method="fit", **settings), workers=1)[0]


@pytest.fixture(scope="module")
def rigid():
    return fit_pixels(SEEN, BROAD, False)


def quick_fit(lens):
    """Without the search for objects and the alternative models, which other tests cover."""
    return lensh0.fit_lens(lens, {"search": False, "alternatives": False}).outcome


def pull(outcome, gamma):
    return abs(outcome.mean[GAMMA] - gamma) / outcome.std[GAMMA]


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


@pytest.mark.parametrize("method", [quick_fit, pytest.param(fit, marks=pytest.mark.long)])
def test_a_second_band_may_be_mirrored_and_tightens_the_slope(method):
    lenses = SAMPLE.lenses.loc[[QUAD]].assign(seed=1, mag_light=19.0)
    (other,) = as_observations(observe(lenses, render(lenses), Instrument()))
    turned = {name: getattr(other, name).T for name in ("image", "noise", "psf")}
    other = replace(other, name="other", positions=other.positions[:, ::-1], **turned)
    one, both = (method(lens) for lens in (SEEN, replace(SEEN, bands=(other,))))
    assert both.used and len(both.more_panels) == 1 and pull(both, TRUTH["gamma"]) < 3
    assert both.details["chi2_outside_cores"] < 1.1 and both.std[GAMMA] < one.std[GAMMA]
    wrong = replace(other, positions=1.3 * other.positions)
    assert "check its labels" in fit(replace(SEEN, bands=(wrong,))).reason


@pytest.mark.long
def test_the_psf_can_come_from_the_quasars_alone():
    outcome = fit(replace(SEEN, psf=None))
    assert outcome.used and pull(outcome, TRUTH["gamma"]) < 3
    assert outcome.mean[THETA_E] == pytest.approx(TRUTH["theta_E"], abs=0.02)


def test_an_image_binned_before_convolving_needs_no_free_psf():
    lenses = SAMPLE.lenses.loc[[QUAD]]
    image = render_with_image_model(TRUTH, Instrument(), samples=5)
    (seen,) = as_observations(observe(lenses, image[None].astype("f4"), Instrument()))
    binned, exact = (fit(lens, multipoles=False) for lens in (seen, SEEN))
    assert binned.used and not binned.details["flexible"] and pull(binned, TRUTH["gamma"]) < 3
    assert binned.std[GAMMA] < 1.3 * exact.std[GAMMA]


def test_spikes_that_the_psf_lacks_are_measured_and_are_no_companions():
    camera = imaging_of(SEEN)[0]
    axis = (np.arange(len(camera.kernel)) - len(camera.kernel) // 2) * camera.scale
    along = (axis + 1j * axis[:, None]) * np.exp(-1.35j)  # along no line between two quasars
    spikes = 1e-3 * np.exp(-((along.imag / 0.11) ** 2)) / (1 + along.real**2)
    spiky, places = camera.with_kernel(spikes), SEEN.positions @ [1, 1j]
    lens = rough_fit(start.first_model(camera, SEEN, BROAD, False, 0.02))
    assert spike_kernel(lens.lens.bands[0], lens.renderings[0]) is None
    images = spiky.convolve(spiky.spread_points(places), spiky.transfer)
    extra = camera.square(lens.renderings[0].scene.quasars[:, 2] @ images)
    camera, seen = imaging_of(replace(SEEN, image=SEEN.image + extra))
    lens = rough_fit(start.first_model(camera, seen, BROAD, False, 0.02))
    found = spike_kernel(lens.lens.bands[0], lens.renderings[0])
    far = (np.abs(along) > 1.2) & (np.abs(along) < 2.8)  # beyond the ring, and within the image
    assert np.corrcoef(found[far], spikes[far])[0, 1] > 0.8
    assert found[far].sum() == pytest.approx(spikes[far].sum(), rel=0.4)


def test_unexplained_light_is_flagged(rigid):
    lens, band = rigid.lens, rigid.lens.bands[0]
    assert not rigid.flags

    def codes(lens):
        optimum = rigid.optimum._replace(lens=lens, renderings=lens.render())
        return {flag.code for flag in flags_of(optimum, rigid.cutouts)}

    place = lens.parameters.point(band.galaxies[0].centre) + 0.4j
    lens = companions.with_galaxy(lens, 0, "second", Blob(place, 0.1, 300))
    assert codes(lens) == {"unexplained light"}


def test_a_second_weighed_object_has_its_own_name_and_mass(rigid, monkeypatch):
    lens = rigid.lens
    terms, places = linearise(lens, lens.render()), [0.9 + 0.5j, -0.8 - 0.6j]
    monkeypatch.setattr(weighing, "_masses", lambda *_: [(0.1, 1e-6)])
    for place in places:
        lens = weighing.with_weighed(lens, terms, [Blob(place, 0.1, 5)])
    members, p = lens.mass.members[1:], lens.parameters
    assert [p.point(member.centre) for member in members] == places
    assert len({member.parts[0].block for member in members}) == 2


def test_only_unusual_multipoles_get_a_wider_prior():
    lens = start.first_model(imaging_of(SEEN)[0], SEEN, BROAD, True, 0.02)
    usual, widths = 0.01 * lens.parameters.get("power law", "theta_E"), []
    for size in (1, 8):
        p = lens.parameters.set("multipole 3", a=0, b=0).set("multipole 4", a=size * usual, b=0)
        freed = with_multipole_scale(lens.replace(parameters=p), np.zeros((len(p.values),) * 2))
        widths.append(freed.parameters.blocks["multipole 4"]["a"].std / usual)
    assert widths == pytest.approx([1, 3], rel=0.1)


def test_a_masked_core_is_still_the_lens_centre():
    centre = complex(TRUTH["center_x"], TRUTH["center_y"])
    hole = np.abs(imaging_of(SEEN)[0].places - centre).reshape(SEEN.image.shape) < 0.35
    seen = replace(SEEN, image=SEEN.image * ~hole, noise=np.where(hole, np.inf, SEEN.noise))
    assert (
        abs(first_mass.lens_centre(imaging_of(seen)[0], SEEN.positions @ [1, 1j], BROAD) - centre)
        < 0.15
    )


def test_ground_based_seeing_needs_a_psf():
    blurred = replace(SEEN, image=ndimage.gaussian_filter(SEEN.image, 3.5), psf=None)
    assert "give a psf" in imaging_of(blurred)[1].doubts[0]
    assert not imaging_of(replace(SEEN, psf=None))[1].doubts


def test_a_further_band_keeps_its_doubts_and_a_double_its_images():
    double = as_observations(SAMPLE)[SAMPLE.lenses.query("n_images == 2").index[0]]
    fitted = fit_pixels(double, BROAD, False)
    optimum, (cutout,) = fitted.optimum, fitted.cutouts
    assert not fitted.flags
    loose = optimum._replace(lens=optimum.lens.replace(astrometry=0.016))
    assert [flag.code for flag in flags_of(loose, [cutout])] == ["astrometry"]
    lens = optimum.lens.replace(bands=2 * optimum.lens.bands)
    two = optimum._replace(lens=lens, renderings=2 * optimum.renderings)
    (flag,) = flags_of(two, [cutout, replace(cutout, name="red", doubts=("give a psf",))])
    assert flag.message == "in 'red', give a psf"


def test_a_companion_beyond_the_image_needs_its_mass():
    outcome = fit(replace(SEEN, companions=(Companion("G1", (9.0, 2.0)),)))
    assert outcome.status == "failed" and "theta_E_G1" in outcome.reason


def test_defects_and_flat_tops_are_masked_and_clean_pixels_are_not():
    assert np.isfinite(imaging_of(SEEN)[0].variance).all()
    image = np.minimum(SEEN.image, 0.5 * SEEN.image.max())
    spoilt = image < SEEN.image
    for pixels in ((5, 50), (np.arange(54, 59), np.arange(6, 11))):
        image[pixels] += 5
        spoilt[pixels] = True
    masked = np.isinf(imaging_of(replace(SEEN, image=image))[0].variance).reshape(image.shape)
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
    assert [bool(unusual_slope(gamma)) for gamma in (1.5, 2.0, 2.7)] == [True, False, True]


def test_multipoles_beyond_any_galaxys_are_flagged():
    fitted = fit_pixels(SEEN, BROAD, True)
    lens = fitted.lens.replace(parameters=fitted.lens.parameters.set("multipole 4", a=0.2))
    flags = flags_of(fitted.optimum._replace(lens=lens), fitted.cutouts)
    assert not fitted.flags and "multipoles" in {flag.code for flag in flags}
