"""The exports are loaded by the packages that they are for."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from coolest.api.analysis import Analysis
from coolest.api.composable_models import ComposableMassModel
from coolest.template.json import JSONSerializer
from getdist import loadMCSamples
from hypothesis import given
from hypothesis import strategies as st
from lenstronomy.LensModel.lens_model import LensModel

import lensh0
from lensh0.analysis.outcome import Outcome
from lensh0.inputs.images.frames import FileFrame
from lensh0.outputs.coolest import coolest_files
from lensh0.outputs.getdist import getdist_files

LENS = Outcome("a", "ok", mean=np.zeros(11), pixel_scale=0.08, redshifts=(0.5, 2.0))
PLACE = {"center_x": 0.3, "center_y": -0.2}
SMALL = st.floats(-0.3, 0.3)


def loaded(path):
    return JSONSerializer(str(path.with_suffix(""))).load(verbose=False)


def exported(folder, lens, model):
    for name, content in coolest_files([lens], {lens.name: model}).items():
        (folder / name).write_bytes(content)
    return loaded(folder / f"{lens.name}.json")


def turned_wcs(degrees, mirrored):
    """Of 101 x 101 pixels of 0.08". Unless it is turned or mirrored, north is up and east left."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], [150, -40], [51, 51]
    wcs.wcs.cd = np.array([[cos, -sin], [sin, cos]]) * [1 if mirrored else -1, 1] * 0.08 / 3600
    return wcs


def west_and_north(template, sky):
    """Of places on the sky, in arcsec from the template's origin."""
    origin = SkyCoord(template.coordinates_origin.ra, template.coordinates_origin.dec)
    east, north = origin.spherical_offsets_to(sky)
    return np.array([-east.to_value(u.arcsec), north.to_value(u.arcsec)])


def quasars(template):
    places = template.lensing_entities[-1].light_model[0].parameters
    return np.array([places[key].point_estimate.value for key in ("ra_list", "dec_list")])


def sources(template, x, y):
    held = [i for i, entity in enumerate(template.lensing_entities) if len(entity.mass_model)]
    return np.array(ComposableMassModel(template, entity_selection=held).ray_shooting(x, y))


@given(SMALL, SMALL, SMALL, SMALL, st.floats(0, 360), st.booleans())
def test_coolest_traces_rays_on_the_sky_as_lenstronomy_does_in_the_image(
    tmp_path_factory, e1, e2, gamma1, gamma2, degrees, mirrored
):
    parts = {
        "EPL": {"theta_E": 1.1, "gamma": 2.2, "e1": e1, "e2": e2, **PLACE},
        "SHEAR": {"gamma1": gamma1, "gamma2": gamma2, "ra_0": 0.1, "dec_0": 0.4},
        "SIS": {"theta_E": 0.2, "center_x": 3.0, "center_y": 1.0},
        "SIE": {"theta_E": 0.3, "e1": 0.2, "e2": -0.1, "center_x": -2.0, "center_y": 2.0},
    }
    model = {"lens_model_list": list(parts), "kwargs_lens": list(parts.values())}
    x, y = np.array([[1.2, -0.7, 0.1], [0.4, -0.9, 1.3]])
    theirs = np.array(LensModel(list(parts)).ray_shooting(x, y, model["kwargs_lens"]))
    wcs = turned_wcs(degrees, mirrored)
    lens = replace(LENS, frame=FileFrame(wcs.to_header_string(), 101, 101, 0.08, "", 1.0))
    model |= {"source_x": 0.3, "source_y": -0.2}
    template = exported(tmp_path_factory.getbasetemp(), lens, model)
    rays, ends = (
        west_and_north(template, wcs.pixel_to_world(*(np.array(each) / 0.08 + 50)))
        for each in ((x, y), theirs)
    )
    found = sources(template, *rays) - np.array(template.meta["source"])[:, None]
    assert found == pytest.approx(ends, abs=3e-4) and template.meta["whole_mass"]


@pytest.mark.parametrize(
    ("theta_e", "centre", "pixel_scale"), [(1.2, 2.0, 0.04), (1.2, 300.0, 0.08), (3.0, 0.0, 0.03)]
)
def test_coolest_measures_the_einstein_radius(tmp_path, theta_e, centre, pixel_scale):
    kwargs = [{"theta_E": theta_e, "center_x": centre, "center_y": 0.0}]
    model = {"lens_model_list": ["SIS"], "kwargs_lens": kwargs}
    template = exported(tmp_path, replace(LENS, pixel_scale=pixel_scale), model)
    found = Analysis(template, str(tmp_path)).effective_einstein_radius(entity_selection=[0])
    assert found == pytest.approx(theta_e, abs=pixel_scale)


def test_a_template_of_several_planes_is_not_the_whole_mass(tmp_path):
    kwargs = [{"theta_E": 1.0, **PLACE}, {"theta_E": 0.4, "center_x": 3.0, "center_y": 0.0}]
    model = {"lens_model_list": ["SIS", "SIS"], "kwargs_lens": kwargs}
    planes = {"multi_plane": True, "lens_redshift_list": [0.5, 1.0], "z_source": 2.0}
    template = exported(tmp_path, LENS, model | planes)
    x, y = np.array([[1.2], [0.4]])
    theirs = np.array(LensModel(["SIS", "SIS"], **planes).ray_shooting(x, y, kwargs))
    origin = np.array(template.meta["origin_in_image"])[:, None]
    found = sources(template, *([x, y] - origin)) + origin
    assert np.hypot(*(found - theirs)) > 0.02 and not template.meta["whole_mass"]


def test_coolest_names_what_it_cannot_hold(tmp_path):
    kwargs = [{"theta_E": 1.0, **PLACE}, {"m": 4, "a_m": 0.01}, {"Rs": 9.0, "alpha_Rs": 1.0}]
    model = {"lens_model_list": ["SIS", "MULTIPOLE", "NFW"], "kwargs_lens": kwargs}
    lens = replace(LENS, redshifts=(np.nan, np.nan))
    meta = exported(tmp_path, lens, model).meta
    assert meta["not_held"][:2] == ["MULTIPOLE of order 4", "NFW"] and not meta["whole_mass"]


def test_a_run_writes_a_template_whose_images_share_a_source(network_run):
    catalogue, row, _, _ = network_run
    template = loaded(catalogue.parent / f"out/coolest/{row['name']}.json")
    lens, *_, source = template.lensing_entities
    assert (lens.redshift, source.redshift) == pytest.approx((row["z_lens"], row["z_source"]))
    assert template.instrument.pixel_size == pytest.approx(0.08)
    x, y = quasars(template)
    assert np.abs(sources(template, x, y).T - template.meta["source"]).max() < 0.05


def test_a_run_and_its_cache_put_the_quasars_at_their_places_on_the_sky(network_run):
    catalogue, row, wcs, _ = network_run
    middle = (len(fits.getdata(catalogue.parent / row["image"])) - 1) / 2
    x, y = (row.filter(regex=f"^{axis}_[A-D]$").to_numpy(float) / 0.08 for axis in "xy")
    sky = wcs.pixel_to_world(x + middle, y + middle)
    path = catalogue.parent / f"out/coolest/{row['name']}.json"
    fresh = loaded(path)
    path.unlink()
    lensh0.infer(catalogue, catalogue.parent / "out", method="bnn", workers=1)
    for template in (fresh, loaded(path)):
        assert quasars(template) == pytest.approx(west_and_north(template, sky), abs=1e-3)


def test_getdist_loads_a_population(tmp_path):
    rng = np.random.default_rng(0)
    samples = pd.DataFrame(
        {"h0": rng.normal(70, 2, 400), "dispersion_error_my survey": rng.random(400)}
    )
    samples["family"] = ["power-law"] * 300 + ["composite"] * 100
    priors = {"dispersion_error": {"my survey": {"low": 0.0, "high": 1.0}}}
    for name, text in getdist_files(samples, {"h0_prior": (50, 90), "population": priors}).items():
        (tmp_path / name).write_text(text)
    chain = loadMCSamples(str(tmp_path / "population"), no_cache=True)
    assert chain.getMeans() == pytest.approx([*samples.iloc[:, :2].mean(), 0.25])
    assert [chain.ranges.getUpper(name) for name in chain.getParamNames().list()] == [90, 1, None]
