"""The exports are loaded by the packages that they are for."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from coolest.api.composable_models import ComposableMassModel
from coolest.template.json import JSONSerializer
from getdist import loadMCSamples
from hypothesis import given
from hypothesis import strategies as st
from lenstronomy.LensModel.lens_model import LensModel

import lensh0
from lensh0.outputs.coolest import BLANK, blank_image, coolest_text
from lensh0.outputs.getdist import getdist_files
from lensh0.outputs.outcome import Outcome

LENS = Outcome("a", "ok", pixel_scale=0.08, redshifts=(0.5, 2.0))
PLACE = {"center_x": 0.3, "center_y": -0.2}
SMALL = st.floats(-0.3, 0.3)


def loaded(path):
    if path.parent.name != "coolest":
        path.with_name(BLANK).write_bytes(blank_image())
    return JSONSerializer(str(path.with_suffix(""))).load(verbose=False)


def sources(template, x, y):
    held = [i for i, entity in enumerate(template.lensing_entities) if len(entity.mass_model)]
    return np.array(ComposableMassModel(template, entity_selection=held).ray_shooting(x, y))


@given(e1=SMALL, e2=SMALL, gamma1=SMALL, gamma2=SMALL)
def test_coolest_traces_rays_as_lenstronomy_does(tmp_path_factory, e1, e2, gamma1, gamma2):
    parts = {
        "EPL": {"theta_E": 1.1, "gamma": 2.2, "e1": e1, "e2": e2, **PLACE},
        "SHEAR": {"gamma1": gamma1, "gamma2": gamma2, "ra_0": 0.3, "dec_0": -0.2},
        "SIS": {"theta_E": 0.2, "center_x": 3.0, "center_y": 1.0},
        "SIE": {"theta_E": 0.3, "e1": 0.2, "e2": -0.1, "center_x": -2.0, "center_y": 2.0},
    }
    model = {"lens_model_list": list(parts), "kwargs_lens": list(parts.values())}
    x, y = np.array([[1.2, -0.7, 0.1], [0.4, -0.9, 1.3]])
    theirs = np.array(LensModel(list(parts)).ray_shooting(x, y, model["kwargs_lens"]))
    path = tmp_path_factory.getbasetemp() / "model.json"
    path.write_text(coolest_text(LENS, model | {"source_x": 0.0, "source_y": 0.0}))
    template = loaded(path)
    found = sources(template, x, y) - np.array(template.meta["source"])[:, None]
    assert found == pytest.approx(theirs, abs=1e-5) and template.meta["whole_mass"]


def test_coolest_names_what_it_cannot_hold(tmp_path):
    kwargs = [{"theta_E": 1.0, **PLACE}, {"m": 4, "a_m": 0.01}, {"Rs": 9.0, "alpha_Rs": 1.0}]
    model = {"lens_model_list": ["SIS", "MULTIPOLE", "NFW"], "kwargs_lens": kwargs}
    lens = replace(LENS, redshifts=(np.nan, np.nan))
    (path := tmp_path / "a.json").write_text(coolest_text(lens, model))
    meta = loaded(path).meta
    assert meta["not_held"][:2] == ["MULTIPOLE of order 4", "NFW"] and not meta["whole_mass"]


def test_a_run_writes_a_template_whose_images_share_a_source(tmp_path):
    row = pd.read_csv(catalogue := lensh0.simulate(1, tmp_path, seed=1, workers=1)).iloc[0]
    lensh0.infer(catalogue, tmp_path / "out")
    template = loaded(tmp_path / f"out/coolest/{row['name']}.json")
    lens, *_, source = template.lensing_entities
    assert (lens.redshift, source.redshift) == pytest.approx((row["z_lens"], row["z_source"]))
    assert template.instrument.pixel_size == 0.08
    places = source.light_model[0].parameters
    x, y = (np.array(places[key].point_estimate.value) for key in ("ra_list", "dec_list"))
    assert np.abs(sources(template, x, y).T - template.meta["source"]).max() < 0.05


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
