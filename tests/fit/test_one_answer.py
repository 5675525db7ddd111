"""A fit with a companion is steady, open to correction, and exported.

The quick mock is `pair`. The long one, `sky`, has a satellite, a star and a second lens plane.
The seeds were fixed before any result was seen.
"""

import re
from pathlib import Path

import numpy as np
import pytest
from lenstronomy.LensModel.lens_model import LensModel

import lensh0
from lensh0.fit import stages
from lensh0.mocks.realistic import mock_sky
from lensh0.study import steadiness

PAGE = (Path(__file__).parents[2] / "docs/formats.md").read_text("utf-8")


@pytest.fixture(scope="module")
def sky():
    seen, truth = mock_sky(3, 0)
    return lensh0.fit_lens(seen), seen, truth


@pytest.fixture(params=["pair", pytest.param("sky", marks=pytest.mark.long)])
def fitted(request):
    return request.getfixturevalue(request.param)


def difference(first, second):
    return steadiness.difference(first.outcome, second.outcome)


def moments(samples, name):
    mean = np.average(samples[name], weights=samples["weight"])
    return mean, np.average((samples[name] - mean) ** 2, weights=samples["weight"]) ** 0.5


def satellite(fit, truth):
    table = fit.companions
    return table["name"][np.hypot(table["x"] - truth["x_G1"], table["y"] - truth["y_G1"]).idxmin()]


@pytest.mark.long
def test_the_fit_finds_the_satellite_the_star_and_the_distance(sky):
    fit, _, truth = sky
    outcome = fit.outcome
    assert (
        outcome.used and abs(fit.summary["gamma"] - truth["gamma"]) < 3 * fit.summary["gamma_std"]
    )
    assert len(outcome.panel.stars) == 1
    assert np.hypot(*(outcome.panel.companions - [truth["x_G1"], truth["y_G1"]]).T).min() < 0.1
    assert abs(np.log(truth["ddt"]) - outcome.likelihood.centre) < 3 * outcome.likelihood.width
    companions = [x for x in outcome.export["lens_model_list"][1:] if x in ("SIS", "EPL")]
    assert len(companions) == outcome.details["n_companions"] >= 2


@pytest.mark.long
def test_faint_noise_and_another_seed_change_nothing(sky):
    fit, seen, _ = sky
    other = lensh0.fit_lens(steadiness.with_faint_noise(seen, np.random.default_rng(0)), seed=1)
    assert fit.summary["flexible"] and 0 < difference(fit, other)[0] <= 0.1


def test_a_turned_image_with_other_positions_gives_the_same_answer(fitted):
    fit, seen, _ = fitted
    moved = steadiness.with_moved_positions(seen, np.random.default_rng(0))
    other = lensh0.fit_lens(steadiness.turned(moved))
    shift, change = difference(fit, other)
    assert shift <= 0.35 and change <= 0.25 and other.summary["status"] == "ok"
    assert other.summary["e1"] == pytest.approx(-fit.summary["e1"], abs=0.01)


def test_a_fit_goes_on_from_its_own_file_and_discovers_nothing(fitted, tmp_path, monkeypatch):
    fit, seen, _ = fitted
    fit.model.write(tmp_path / "lens.yaml")
    monkeypatch.delattr(stages, "discover")
    again = lensh0.fit_lens(seen, tmp_path / "lens.yaml")
    assert difference(fit, again)[0] <= 0.15 and again.model.names == fit.model.names


def test_the_file_alone_gives_the_same_parts_and_says_that_it_starts_anew(fitted, tmp_path):
    fit, seen, _ = fitted
    fit.model.updated(alternatives=False).write(tmp_path / "lens.yaml")
    (tmp_path / "lens.npz").unlink()
    again = lensh0.fit_lens(seen, tmp_path / "lens.yaml")
    assert again.model.names == fit.model.names and "stored solution" in again.summary["notes"]
    assert difference(fit, again)[0] < 1 and list(again.systematics["variant"]) == ["baseline"]


def test_a_number_fixes_a_parameter_and_a_mapping_is_its_prior(fitted):
    fit, seen, _ = fitted
    e1, std = fit.summary["e1"] + fit.summary["e1_std"], 0.1 * fit.summary["e1_std"]
    main = {"gamma": 2.1, "e1": {"mean": e1, "std": std}, "e2": {"low": -0.5, "high": 0.5}}
    other = lensh0.fit_lens(seen, fit.model.updated(deflectors={"main": main}, alternatives=False))
    assert other.samples["gamma"].to_numpy() == pytest.approx(2.1, abs=1e-6)
    assert "gamma" not in other.parameters and other.summary["status"] == "ok"
    assert other.summary["e1"] == pytest.approx(e1, abs=std)
    assert other.summary["e1_std"] == pytest.approx(std, rel=0.15)
    assert other.model.section("deflectors")["main"]["gamma"] == 2.1


@pytest.mark.long
def test_a_removed_companion_stays_away_and_its_light_is_missed(sky):
    fit, seen, truth = sky
    name = satellite(fit, truth)
    other = lensh0.fit_lens(seen, fit.model.without(name).updated(alternatives=False))
    assert other.model.names == [each for each in fit.model.names if each != name]
    assert other.summary["chi2_outside_cores"] > fit.summary["chi2_outside_cores"]


def test_the_samples_are_those_of_the_summary_and_of_the_alternatives(fitted):
    fit, _, truth = fitted
    samples, rows = fit.samples, fit.systematics.set_index("variant")
    assert {"baseline", "turned grid", "coarser grid", "freer PSF"} <= set(rows.index)
    shares = samples.groupby("variant")["weight"].sum().reindex(rows.index, fill_value=0)
    assert shares.to_numpy() == pytest.approx(rows["weight"].to_numpy(), abs=0.01)
    assert rows["weight"].sum() == pytest.approx(1) and rows["gamma"].std() > 0
    assert samples["ddt"].median() == pytest.approx(fit.summary["ddt_median"], rel=0.03)
    mean, std = moments(samples, f"theta_E_{satellite(fit, truth)}")
    assert abs(mean - truth["theta_E_G1"]) < 3.5 * std
    assert len(repr(fit)) < 120 and len(repr(fit.model)) < 120
    assert fit.plot().axes and fit.corner().axes


@pytest.mark.filterwarnings("ignore:Use ``angular_diameter", "ignore:Cosmology is provided")
def test_the_exported_model_has_the_middle_slope_potentials_and_magnifications(fitted):
    fit, seen, _ = fitted
    model, row = fit.outcome.export, fit.summary
    exec(
        re.search(r"### `models.json`.*?```python\n(.*?)```", PAGE, re.S)[1],
        names := {"model": model},
    )
    listed, spread = (row.filter(regex=f"^fermat_.{end}$").to_numpy(float) for end in ("", "_std"))
    assert model.get("multi_plane", False) == bool(seen.companions)  # G1 has its own redshift
    assert (abs(names["fermat"] - listed) < 0.35 * spread).all()
    assert abs(model["kwargs_lens"][0]["gamma"] - row["gamma"]) < 0.35 * row["gamma_std"]
    keys = ("lens_model_list", "multi_plane", "lens_redshift_list", "z_source")
    places = np.array([model["x_image"], model["y_image"]])
    peer = LensModel(**{key: model[key] for key in keys if key in model})
    x, y = peer.ray_shooting(*seen.positions.T, model["kwargs_lens"])
    assert np.hypot(x - model["source_x"], y - model["source_y"]).max() < 0.03
    mu = peer.magnification(*places, model["kwargs_lens"])
    listed, spread = (row.filter(regex=f"^mu_.{end}$").to_numpy(float) for end in ("", "_std"))
    assert (abs(mu - listed) < 0.6 * spread).all()


def test_the_log_probability_is_pure_and_has_the_hessians_curvature(fitted):
    fit, _, _ = fitted
    best, covariance = fit.parameters, fit.covariance
    top, std = fit.log_probability(best), np.diag(covariance) ** 0.5
    for name in ("theta_E", "band 1 sky level"):
        step = np.linalg.inv(covariance / std / std[:, None]).diagonal() ** -0.5 * std
        step = 2 * step[best.index.get_loc(name)]
        sides = [fit.log_probability({name: best[name] + sign * step}) for sign in (-1, 1)]
        assert top - np.mean(sides) == pytest.approx(2, rel=0.25), name
    assert fit.log_probability(best.to_numpy()) == top
    assert fit.log_probability({"gamma": 3.5}) == -np.inf
    with pytest.raises(lensh0.InputError, match="'gamma'"):
        fit.log_probability({"gama": 2})
