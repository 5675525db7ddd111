"""Dispersions, kappa_ext samples and published distances, as users give them."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lensh0
from helpers.files import InputError
from lensh0.analysis.by_published import published_outcomes
from lensh0.inputs.kinematics import read_kinematics
from lensh0.inputs.tables.convergence import read_kappa_samples
from lensh0.inputs.tables.published import read_chain_table

ROW = {"name": "a", "z_lens": 0.5, "z_source": 2, "ddt": 2570, "ddt_err": 120, "kappa_ext": 0}
ROW |= {"theta_E": 1.1, "theta_E_err": 0.01, "gamma": 2, "gamma_err": 0.05, "r_eff": 0.8}
ROW |= {"sigma_v": 235, "sigma_v_err": 10, "aperture_radius": 0.8, "seeing": 0.7}
RINGS = pd.DataFrame(
    {
        "shape": "annulus",
        "size_1": [0, 0.5],
        "size_2": [0.5, 1],
        "seeing": 0.6,
        "sigma_v": [240, 225],
    }
).assign(sigma_v_err=10, cov_1=[100, 40], cov_2=[40, 100])
SHEET = lensh0.Population(mass_sheet={"low": 0.5, "high": 1.5})


def table(folder, *changes):
    pd.DataFrame([ROW | change for change in changes or [{}]]).to_csv(folder / "t.csv", index=False)
    return folder / "t.csv"


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"sigma_v": 235_000}, "looks like m/s"),
        ({"aperture_radius": ""}, "no aperture"),
        ({"aperture_x": 1, "aperture_y": 1}, "two apertures"),
        ({"seeing": ""}, "without its seeing"),
        ({"sigma_v_err": ""}, "without its error"),
        ({"gamma": ""}, "give gamma"),
        ({"kinematics": "rings.csv"}, "not both"),
    ],
)
def test_a_bad_dispersion_fails_its_lens_only_where_it_is_used(tmp_path, change, cause):
    entries = read_chain_table(table(tmp_path, change))
    (lens,), _ = published_outcomes(entries, "normal", kinematics=True)
    assert lens.status == "failed" and cause in lens.reason and "t.csv, row 2" in lens.reason
    (lens,), _ = published_outcomes(entries, "normal", kinematics=False)
    assert lens.used


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"cov_1": [100, 140], "cov_2": [140, 100]}, "not positive definite"),
        ({"cov_1": [100, 0]}, "not symmetric"),
        ({"sigma_v_err": 20}, "the root of cov_1 is 10"),
        ({"cov_2": ""}, "cov_1 to cov_2"),
        ({"shape": "slit"}, "row 2: shape is 'slit'"),
        ({"size_1": 0.7}, "must be less than size_2"),
    ],
)
def test_a_bad_table_of_apertures_is_refused(tmp_path, change, cause):
    RINGS.assign(**change).to_csv(tmp_path / "rings.csv", index=False)
    with pytest.raises(InputError, match=cause):
        read_kinematics(tmp_path / "rings.csv")


CELLS = st.one_of(st.text(max_size=6), st.floats(), st.integers(-5, 2000))


@given(st.sampled_from(list(RINGS)), CELLS)
def test_any_cell_of_apertures_gives_a_sound_table_or_a_refusal(tmp_path_factory, column, cell):
    path, rings = tmp_path_factory.mktemp("rings") / "rings.csv", RINGS.astype(object)
    rings.loc[1, column] = cell
    rings.to_csv(path, index=False, errors="replace", escapechar="\\")
    try:
        found, _ = read_kinematics(path)
    except InputError as error:
        assert "rings.csv" in str(error)
    else:
        assert np.linalg.eigvalsh(found.covariance)[0] > 0 and min(found.sigma_v) >= 20


@given(st.sampled_from(list(ROW)[1:]), CELLS)
def test_any_cell_of_a_published_lens_gives_an_entry(tmp_path_factory, column, cell):
    (entry,) = read_chain_table(table(tmp_path_factory.mktemp("t"), {column: repr(cell)}))
    assert entry.error or (entry.z_lens < entry.z_source and entry.ddt[1] > 0)


@given(st.lists(st.tuples(st.floats(-0.3, 0.6), st.floats(0.01, 5)), min_size=2, max_size=30))
def test_kappa_samples_keep_their_mean(tmp_path_factory, samples):
    path = tmp_path_factory.mktemp("kappa") / "kappa.csv"
    pd.DataFrame(samples, columns=["kappa_ext", "weight"]).to_csv(path, index=False)
    values, weights = np.array(samples).T
    mean = read_kappa_samples(path).moments[0]
    assert mean == pytest.approx(np.average(values, weights=weights), abs=1e-6)


def test_a_stated_unit_of_the_dispersion_is_converted(tmp_path):
    path = table(tmp_path, {"sigma_v": 235_000})
    path.write_text(path.read_text().replace("sigma_v,", "sigma_v [m/s],"))
    assert read_chain_table(path)[0].dispersions.sigma_v == pytest.approx((235,))


def test_published_distances_keep_their_percentiles_and_take_kappa_samples(tmp_path):
    kappa = pd.DataFrame({"kappa_ext": np.random.default_rng(0).normal(0.1, 0.002, 200)})
    kappa.to_csv(tmp_path / "kappa.csv", index=False)
    skewed = {"name": "b", "ddt_err": "", "ddt_p16": 2470, "ddt_p84": 2730, "kappa_ext": ""}
    sampled = {"name": "c", "kappa_samples": "kappa.csv", "kappa_ext": ""}
    rows = (skewed, sampled, sampled | {"name": "d", "kappa_ext": 0})
    path = table(tmp_path, *(row | {"sigma_v": ""} for row in rows))
    lenses = lensh0.combine(path, tmp_path / "out").lenses
    assert list(lenses.loc[0, ["ddt_p16", "ddt_median", "ddt_p84"]]) == pytest.approx(
        [2470, 2570, 2730], abs=4
    )
    assert lenses.loc[1, "ddt_median"] == pytest.approx(2570 / 0.9, rel=2e-3)
    assert "mean of kappa_samples is 0.100" in lenses.loc[2, "reason"]


def test_a_galaxy_lens_constrains_the_sheet_and_the_report_shows_it(tmp_path):
    RINGS.to_csv(tmp_path / "rings.csv", index=False)
    galaxy = {"name": "b", "ddt": "", "ddt_err": "", "sigma_v": "", "kinematics": "rings.csv"}
    results = lensh0.combine(table(tmp_path, {}, galaxy), tmp_path / "out", population=SHEET)
    assert results.lenses["status"].tolist() == ["ok", "modelled"]
    assert results.summary["n_dispersions"] == 2 and "power law" in results.summary["assumes"]
    assert results.lenses["sigma_v_model"].tolist() == pytest.approx([235, 240], abs=15)
    exported = json.loads((tmp_path / "out/hierarc.json").read_text())["power-law"]
    assert [lens["likelihood_type"] for lens in exported] == ["DdtHistKin", "IFUKinCov"]
    page = (tmp_path / "out/report.html").read_text()
    assert "Corner plot" in page and "Measured against modelled" in page and "with no sheet" in page


def test_priors_that_cannot_apply_are_refused(tmp_path):
    prior = {"low": 0.2, "high": 0.6}
    with pytest.raises(InputError, match="not both"):
        lensh0.Population.checked({"anisotropy": prior, "anisotropy_radius": prior}, "p.yaml")
    with pytest.raises(InputError, match="leave out gamma_scatter"):
        lensh0.combine(
            table(tmp_path), tmp_path / "a", population=SHEET.replace(gamma_scatter=prior)
        )
