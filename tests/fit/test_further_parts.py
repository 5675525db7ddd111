"""Second sources, second deflectors, dust, halos and central images, on deep mocks.

The seeds were fixed before any result was seen.
"""

import numpy as np
import pandas as pd
import pytest
from lenstronomy.LensModel.lens_model import LensModel
from lenstronomy.LensModel.Solver.lens_equation_solver import LensEquationSolver
from typer.testing import CliRunner

import lensh0
from lensh0.analysis.constraints import second_deflector
from lensh0.analysis.pixel_results import pixel_result, pixels_alone
from lensh0.cli import app
from lensh0.fit import stages
from lensh0.fit.posterior.exact import log_probability
from lensh0.fit.prepare.fitted_pixels import centred_imaging_of, imaging_of
from lensh0.fit.priors import BROAD
from lensh0.fit.select import central, companions, detection, start
from lensh0.fit.select import further_bands as frames
from lensh0.fit.select.listed import with_catalogue
from lensh0.fit.select.whole_model import _rough
from lensh0.fit.solve.evidence import log_det_gradient
from lensh0.fit.solve.normal_equations import linearise
from lensh0.fit.solve.optimise import refitted
from lensh0.mocks.deep import deep_mock
from lensh0.mocks.realistic import mock_sky
from lensh0.model.deflectors import inverse_magnification
from lensh0.study import steadiness
from lensh0.study.profiles import SEEDS

QUICK = {"alternatives": False}
COARSE = 0.1  # arcsec: pixels that make a fit quick, but in which faint parts must be listed


def assert_true_potentials(fit, truth):
    row = fit.summary
    assert row["status"] == "ok", row["reason"]
    for name in ("fermat_B", "fermat_C", "fermat_D"):
        assert abs(row[name] - truth[name]) < 3.3 * row[f"{name}_std"] < 0.5 * truth["fermat_D"]


def fitted(part, model=QUICK, **pixels):
    seen, truth = deep_mock(11, 0, [part] if part else [], **pixels)
    fit = lensh0.fit_lens(seen, model)
    assert_true_potentials(fit, truth)
    return fit, seen, truth


@pytest.fixture(scope="module")
def plain():
    return fitted(None)


@pytest.fixture(scope="module")
def two_sources():
    return fitted("second_source")


@pytest.mark.long
def test_a_plain_lens_gets_no_further_part(plain):
    model = plain[0].model
    assert list(model.section("deflectors")) == ["main"]
    assert not model.section("sources") and not model.content["dust"]


@pytest.mark.long
def test_a_second_source_is_found_with_its_ratio_and_gets_no_mass(two_sources):
    fit, _, truth = two_sources
    assert list(fit.model.section("sources")) == ["S2"] and fit.companions.empty
    assert fit.outcome.export["sources"]["S2"]["ratio"] == pytest.approx(
        truth["ratio_S2"], abs=0.02
    )
    assert "S2" in fit.outcome.panel.labels and fit.samples["ratio_S2"].std() > 0


def roughly_fitted(*mock, make=deep_mock):
    seen, truth = make(*mock)
    imaging, cutout = centred_imaging_of(seen)
    model = with_catalogue(lensh0.Model({}), seen)
    return _rough([imaging], [cutout], BROAD, True, model)[0].lens, truth


def long(*values, id):
    return pytest.param(*values, id=id, marks=pytest.mark.long)


@pytest.mark.parametrize(
    "number",
    [pytest.param(139, id="behind"), long(184, id="in front"), long(178, id="far behind")],
)
def test_the_rough_fit_finds_a_source_that_is_easily_lost(number):
    """Their images do not pile up under the first mass, or only beyond the ratios searched."""
    lens, truth = roughly_fitted(SEEDS["test"], number)
    assert lens.mass.sources == ("S2",) and len(lens.mass.members) == 1
    assert lens.parameters.get("S2 source", "ratio") == pytest.approx(truth["ratio_S2"], rel=0.1)


@pytest.mark.long
@pytest.mark.parametrize(
    "mock",
    [(SEEDS["validation"], 3, ["pair"]), (SEEDS["test"], 99)],
    ids=["its mass stays at zero from a light start", "it bends the ring into a false source"],
)
def test_the_rough_fit_weighs_a_second_deflector_that_is_easily_lost(mock):
    """These two were chosen as lenses on which a simpler search fails."""
    lens, truth = roughly_fitted(*mock)
    (member,), p = companions.massive(lens), lens.parameters
    assert abs(p.point(member.centre) - complex(truth["x_G1"], truth["y_G1"])) < 0.1
    assert p[member.parts[0].block][0] == pytest.approx(truth["theta_E_G1"], rel=0.4)
    assert not lens.mass.sources


@pytest.mark.long
@pytest.mark.parametrize(
    "number",
    [2, 20, 9, 25],
    ids=["inside the ring", "faint and outside it", "beside a star", "it makes a false source"],
)
def test_the_rough_fit_weighs_a_satellite_that_blends_with_the_ring(number):
    """These were chosen as lenses whose satellite is missed if only its light is judged."""
    lens, truth = roughly_fitted(SEEDS["validation"], number, make=mock_sky)
    (member,) = (each for each in lens.mass.members[1:] if each.name != "G1")
    p, place = lens.parameters, complex(truth["x_G1"], truth["y_G1"])
    assert abs(p.point(member.centre) - place) < 0.15 and not lens.mass.sources
    assert p[member.parts[0].block][0] == pytest.approx(truth["theta_E_G1"], rel=0.5)


@pytest.mark.long
def test_a_second_source_is_restored_or_listed_by_one_image(two_sources, monkeypatch):
    fit, seen, _ = two_sources
    found, z = fit.model.section("sources")["S2"], fit.outcome.export["sources"]["S2"]["z"]
    by_hand = {"search": False, "sources": {"S2": {"x": found["x"], "y": found["y"], "z": z}}}
    listed = lensh0.fit_lens(seen, QUICK | by_hand)
    assert steadiness.difference(fit.outcome, listed.outcome)[0] < 1
    monkeypatch.delattr(stages, "discover")
    again = lensh0.fit_lens(seen, fit.model)
    assert steadiness.difference(fit.outcome, again.outcome)[0] < 0.15


def test_a_second_deflector_is_found_and_is_elliptical(pair):
    fit, _, truth = pair
    assert_true_potentials(fit, truth)
    assert not fit.model.section("sources") and not fit.model.content["dust"]
    (row,) = fit.companions.to_dict("records")
    assert np.hypot(row["x"] - truth["x_G1"], row["y"] - truth["y_G1"]) < 0.05
    assert abs(row["theta_E"] - truth["theta_E_G1"]) < 3.3 * row["theta_E_std"]
    assert fit.model.kind(row["name"]) == "ellipsoid"
    assert fit.outcome.export["lens_model_list"].count("EPL") == 2
    assert second_deflector(pixel_result(fit._fit)) == row["name"]  # which rules out dispersions


@pytest.mark.long
def test_dust_is_found_mapped_and_restored(monkeypatch):
    fit, seen, _ = fitted("dust")
    assert fit.model.content["dust"] and fit.outcome.panel.maps["dust"].max() > 0.15
    assert any("Dust" in axes.get_title() for axes in fit.plot().axes)
    monkeypatch.delattr(stages, "discover")
    again = lensh0.fit_lens(seen, fit.model)
    assert steadiness.difference(fit.outcome, again.outcome)[0] < 0.3


def test_dust_that_the_model_asks_for_is_mapped_and_restored(monkeypatch):
    fit, seen, _ = fitted("dust", QUICK | {"search": False, "dust": True}, pixel_scale=COARSE)
    assert fit.model.content["dust"] and fit.outcome.panel.maps["dust"].max() > 0.1
    monkeypatch.delattr(stages, "discover")
    restored = stages.discovered(pixels_alone(seen), BROAD, True, fit.model)
    assert restored.solved and not restored.notes
    best = fit._fit.optimum.renderings[0].total
    assert restored.lens.render()[0].total == pytest.approx(best, rel=1e-4, abs=1e-5)


@pytest.mark.long
def test_three_lines_give_a_group_and_an_elliptical_companion(plain):
    deflectors = {
        "group": {"kind": "nfw", "x": 9.0, "y": -4.6, "z": 0.31},
        "G1": {"kind": "ellipsoid", "x": 5.0, "y": 3.0, "theta_E": 0.1, "e1": 0.2},
    }
    fit = lensh0.fit_lens(plain[1], QUICK | {"search": False, "deflectors": deflectors})
    assert fit.outcome.export["lens_model_list"][-2:] == ["NFW", "EPL"]
    assert fit.samples["kappa_s_group"].std() > 0.005
    assert fit.samples["e1_G1"].to_numpy() == pytest.approx(0.2, abs=1e-5)
    # The halo's convergence is a mass sheet, which shortens the model's delays.
    assert fit.summary["fermat_D"] < plain[0].summary["fermat_D"] and not fit.summary["reason"]
    assert [fit.model.kind(name) for name in deflectors] == ["nfw", "ellipsoid"]


def test_the_log_determinants_gradient_holds_where_it_is_steepest_and_where_the_psf_counts(pair):
    optimum = pair.fit._fit.optimum
    lens, p = optimum.lens, optimum.lens.parameters
    terms = linearise(lens, optimum.renderings)
    gradient = log_det_gradient(lens, optimum.renderings, terms)
    with_psf_held = log_det_gradient(lens, lens.render(), terms)

    def change_along(force):
        """The move of one sigma that a force causes, and the log determinant's change over it."""
        move = optimum.covariance @ force / (force @ optimum.covariance @ force) ** 0.5
        logs = []
        for sign in (1, -1):
            moved = lens.replace(parameters=p.at(p.values + sign * move / 2))
            for _ in range(3):
                moved_terms = linearise(moved, moved.render())
                moved = refitted(moved, moved_terms)
            logs.append(moved_terms[0].log_determinant)
        return move, logs[0] - logs[1]

    move, change = change_along(gradient)
    assert change > 3 and gradient @ move == pytest.approx(change, rel=0.1)
    move, change = change_along(gradient - with_psf_held)
    error = abs(gradient @ move - change)
    assert error < 0.7  # a shift of 0.35 sigma
    assert error < 0.7 * abs(with_psf_held @ move - change)


def test_log_probability_forgets_the_best_models_linear_terms(pair):
    fit = pair.fit._fit
    lens, covariance = fit.lens, fit.optimum.covariance
    row = lens.parameters.row("power law", "gamma")
    values = lens.parameters.values + covariance[row] / covariance[row, row] ** 0.5
    moved = lens.replace(parameters=lens.parameters.at(values))
    for _ in range(2):
        moved = refitted(moved, linearise(moved, moved.render()))
    here, there = (log_probability(x, fit.posterior, values) for x in (lens, moved))
    assert np.isfinite(here) and here == pytest.approx(there, abs=0.05)  # a shift of 0.05 sigma


def test_the_command_simulates_deep_lenses(tmp_path):
    command = ["simulate", "--n", "1", "--workers", "1", "--out", str(tmp_path), "--deep"]
    assert "'dust'" in CliRunner().invoke(app, [*command, "dusk"]).output
    assert CliRunner().invoke(app, [*command, "pair,dust"]).exit_code == 0
    (truth,) = pd.read_csv(tmp_path / "truth.csv").to_dict("records")
    assert [truth[part] for part in ("pair", "dust", "twist")] == [1, 1, 0]
    row = pd.read_csv(tmp_path / "catalogue.csv").iloc[0]
    image = lensh0.observation(row, folder=tmp_path).image
    assert image == pytest.approx(deep_mock(0, 0, ["pair", "dust"])[0].image, abs=1e-4)
    assert "--overwrite" in CliRunner().invoke(app, [*command, "none"]).output


@pytest.fixture(scope="module")
def rough():
    return start.first_model(*imaging_of(deep_mock(11, 0, [])[0]), BROAD, False, 0.02)


def test_a_shallow_lens_gets_lenstronomys_central_image_and_a_steep_one_none(rough):
    steep = rough.replace(parameters=rough.parameters.set("power law", gamma=2.1))
    assert not central.with_central_images(steep, []).bands[0].stars
    p = rough.parameters.set("power law", gamma=1.21)
    lens = rough.replace(parameters=start.fit_positions(rough.mass, p, rough.quasars()))
    model = lens.mass.lenstronomy(lens.parameters)
    x, y = LensEquationSolver(LensModel(model["lens_model_list"])).image_position_from_source(
        model["source_x"],
        model["source_y"],
        model["kwargs_lens"],
        min_distance=0.002,
        search_window=0.3,
    )
    lens = central.with_central_images(lens, [])
    assert lens.parameters.point(lens.bands[0].stars["E1"]) == pytest.approx(
        x[0] + 1j * y[0], abs=1e-4
    )


def test_bright_images_that_nobody_listed_are_no_central_ones(rough):
    """The model makes four images, of which only the two faintest are listed."""
    rays = rough.mass.near_images(rough.parameters, rough.quasars()[None])
    mu = 1 / abs(inverse_magnification(rays.derivatives)[0])
    double = rough.with_band(0, quasars=[rough.bands[0].quasars[i] for i in mu.argsort()[:2]])
    assert not central.with_central_images(double, []).bands[0].stars


def test_a_galaxy_stands_clear_and_a_spike_as_bright_does_not(rough):
    band, (r,), place = rough.bands[0], rough.render(), 1.9 + 1.9j
    along = (band.imaging.places - place) * np.exp(0.7j)
    shapes = {True: np.abs(along), False: np.hypot(along.imag, along.real / 8)}
    for clear, distance in shapes.items():
        total = band.imaging.data - 0.5 * np.exp(-((distance / 0.15) ** 2))
        assert detection._blob_at(band, r._replace(total=total), place).clear == clear


def test_an_object_of_a_second_band_gets_its_mass_in_the_first_ones_frame(rough):
    seen = steadiness.turned(deep_mock(11, 0, [])[0])
    lens = frames.with_band(rough, *imaging_of(seen), 0, BROAD)
    lens = companions.with_galaxy(lens, 1, "C1", detection.Blob(1.5 + 0.5j, 0.1, 5))
    lens = companions.with_mass_of(lens, 1, lens.bands[1].galaxies[-1], 0.9)
    assert lens.parameters.point(lens.mass.member("C1").centre) == pytest.approx(
        -0.5 + 1.5j, abs=0.02
    )
