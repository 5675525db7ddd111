from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from helpers.failure import LensFailure
from helpers.files import InputError
from lensh0.delays import photometry
from lensh0.delays.images import default_labels, image_delays
from lensh0.inputs.light_curves import read_light_curves
from lensh0.mocks.light_curves import Monitoring, mock_with_residuals, simulate_light_curves


def assert_finds(delay, truth, within):
    assert delay.status == "ok", delay.reason
    assert abs(delay.dt - truth) < 3.5 * delay.dt_err and delay.dt_err < within


@pytest.mark.parametrize("truth", [-140, 0, 33, 300])
def test_a_delay_is_found_with_no_guess(monitor, measure, truth):
    assert_finds(measure(monitor([0, truth], 10, years=4)).pairs[0], truth, 3)


def test_an_unrelated_curve_is_flagged_and_the_others_stay_usable(quad):
    assert_finds(quad.delay("A", "B"), 12, 2)
    assert_finds(quad.delay("C", "A"), 25, 2)
    assert quad.delay("B", "C").dt == pytest.approx(
        quad.delay("A", "C").dt - quad.delay("A", "B").dt
    )
    assert [quad.delay(x, "D").status for x in "ABC"] == ["flagged"] * 3
    assert quad.covariance[1, 1] == pytest.approx(quad.delay("A", "B").dt_err ** 2)
    assert quad.covariance[1, 2] > 0  # both hold A's uncertainty
    assert quad.samples[:, 1].std() == pytest.approx(quad.delay("A", "B").dt_err, rel=0.15)


def test_unrelated_quasars_are_flagged(monitor, measure):
    pairs = [measure(monitor([0, 3000], seed)).pairs[0] for seed in range(20, 26)]
    assert all(pair.status == "flagged" for pair in pairs)
    assert sum("unrelated" in pair.reason for pair in pairs) >= 3


def test_each_cause_is_named(monitor, measure):
    assert (
        "too little variability"
        in measure(monitor([0, 20], 30, rms=0.002, microlensing=0)).pairs[0].reason
    )
    assert "overlap" in measure(monitor([0, 180], 31, season=120)).pairs[0].reason
    assert "--max-delay" in measure(monitor([0, 41], 32), max_delay=40).pairs[0].reason


def test_two_equal_peaks_are_both_given(monitor, measure):
    """Both curves are symmetric about one date, so a delay fits as well as its opposite."""
    half = monitor([0, 25], 33, noise=0.03, years=1, season=365, rms=0.3)
    mirrored = replace(half, time=2 * 58_700 - half.time)
    columns = ("time", "image", "value", "error")
    both = {x: np.append(getattr(half, x), getattr(mirrored, x)) for x in columns}
    (delay,) = measure(replace(half, **both), max_delay=100).pairs
    assert delay.status == "flagged" and delay.reason.startswith("a second peak")
    assert sorted(peak.dt for peak in delay.peaks[:2]) == pytest.approx([-25, 25], abs=5)
    assert delay.peaks[1].probability == pytest.approx(delay.peaks[0].probability, abs=0.3)


def test_errors_shared_within_a_night_do_not_pull_to_zero(monitor, measure):
    lens = measure(monitor([0, 9], 40, noise=0.005, shared=0.02))
    assert_finds(lens.pairs[0], 9, 2)
    assert np.prod(lens.parameters["shared_noise"]) > 1


def test_outliers_and_understated_errors(monitor, measure):
    curves, rng = monitor([0, -20], 41), np.random.default_rng(0)
    bad = rng.random(len(curves.time)) < 0.04
    value = curves.value + bad * rng.choice([-3, -0.3, 0.3, 1], len(bad))
    spoilt, clean = measure(replace(curves, value=value, error=curves.error / 5)), measure(curves)
    assert_finds(spoilt.pairs[0], -20, 1.5 * clean.pairs[0].dt_err)
    assert spoilt.pairs[0].dt_err > 0.7 * clean.pairs[0].dt_err
    assert bad.sum() <= spoilt.points["outlier"].sum() <= bad.sum() + 8


def test_telescopes_seeing_and_light_of_the_lens(monitor, measure):
    curves, rng = monitor([0, 28], 42), np.random.default_rng(0)
    second, seeing = (np.tile(x, 2) for x in rng.random((2, len(curves.time) // 2)))
    b = curves.image == "B"
    value = np.where(b, 0.6 * curves.value + 0.1 * seeing, curves.value)
    value += (second > 0.5) * np.where(b, -12.3, -12)
    telescope = np.where(second > 0.5, "north", "south")
    lens = measure(replace(curves, value=value, telescope=telescope, seeing=1 + seeing))
    assert_finds(lens.pairs[0], 28, 2)
    assert np.divide(*lens.parameters["gain"][::-1]) == pytest.approx(0.6, abs=0.12)
    assert lens.points["residual"].std() < 0.012


@pytest.mark.parametrize("template", [0, 1])
def test_fluxes_may_be_negative_or_differences_from_a_template(monitor, measure, template):
    curves = monitor([0, 35], 43, noise=0.002, rms=0.4)
    flux = 10 ** (-0.4 * (curves.value - 19)) * np.where(curves.image == "A", 30, 2)
    flux += np.random.default_rng(0).normal(size=len(flux)) * np.where(curves.image == "A", 1, 0.1)
    flux[-1] = -0.5
    flux -= template * pd.Series(flux).groupby(curves.image).transform("mean").to_numpy()
    error = np.where(curves.image == "A", 1e-29, 1e-30)
    lens = measure(replace(curves, value=1e-29 * flux, error=error, is_flux=True))
    assert_finds(lens.pairs[0], 35, 4)
    assert any("template" in note for note in lens.notes) == bool(template)


def test_a_blend_arrives_at_its_images_weighted_mean_in_several_filters(measure):
    arrival, magnitudes = np.array([0, 4, 30]), np.array([19.0, 19.5, 19.5])
    curves = simulate_light_curves(
        arrival, magnitudes, np.random.default_rng(44), Monitoring(years=5), ["AB", "AB", "C"]
    )
    found = image_delays(lens := measure(curves))
    assert found.curves == ("AB", "C") and len(lens.parameters["filter_gain"]) == 2
    expected = found.design(10 ** (-0.4 * magnitudes)) @ arrival
    assert expected == pytest.approx(28.45, abs=0.01)
    assert_finds(lens.pairs[0], expected[0], 1.5)


def test_the_order_of_the_rows_does_not_matter_and_nights_are_averaged(monitor, measure):
    curves = monitor([0, 15], 45, years=2)
    twice = curves.select(np.random.default_rng(0).permutation(2 * len(curves.time)) // 2)
    once, again = measure(curves).pairs[0], measure(replace(twice, error=twice.error * 2**0.5))
    assert again.pairs[0].dt == pytest.approx(once.dt, abs=0.2 * once.dt_err)
    assert len(again.points) == len(curves.time)


def test_a_short_curve_fails_only_its_own_delays(monitor, measure, monkeypatch):
    curves = monitor([0, 15, 30], 46, years=2)
    curves = curves.select((curves.image != "A") | (curves.time < 59_010))
    lens = measure(curves)
    assert [pair.status for pair in lens.pairs] == ["failed", "failed", "ok"]
    assert image_delays(lens).curves == ("B", "C") and "nights" in image_delays(lens).left_out["A"]
    with pytest.raises(LensFailure, match="A has [34] nights"):
        measure(curves.select(curves.image != "C"))
    monkeypatch.setattr(photometry, "MAX_POINTS", 100)
    with pytest.raises(LensFailure, match="limit of 100"):
        measure(curves)


def test_constant_curves_are_flagged(monitor, measure):
    curves = monitor([0, 0], 47, years=1)
    assert measure(replace(curves, value=0 * curves.value)).pairs[0].status == "flagged"


def test_images_take_their_curves_by_label(quad):
    found = image_delays(quad, {"A": "D", "B": "C", "C": "A", "D": "B"})
    assert found.curves == ("B", "C", "D") and list(found.left_out) == ["A"]
    np.testing.assert_allclose(found.delays, [quad.delay("C", x).dt for x in "AB"])
    np.testing.assert_allclose(
        np.diag(found.covariance), [quad.delay("C", x).dt_err ** 2 for x in "AB"]
    )
    np.testing.assert_allclose(found.design([1, -2, 3, 4]), [[0, -1, 1, 0], [0, -1, 0, 1]])
    assert found.all_curves == ("B", "C", "D", "A")
    assert all(np.allclose(x.delays[:2], found.delays, atol=1) for x in found.peaks)
    blend = image_delays(quad, {"A": "B", "B": "", "C": "A", "D": "A"})
    assert blend.curves == ("A", "CD") and blend.delays == pytest.approx([-12], abs=3)
    assert blend.peaks[0].probability > 0.99
    assert not len(image_delays(quad, {"A": "A", "B": "D"}).delays)
    with pytest.raises(InputError, match="'X' is not among"):
        image_delays(quad, {"A": "A", "B": "X"})
    assert default_labels(["A1", "A2", "B"]) == {"A": "A1", "B": "A2", "C": "B"}


def test_a_mock_keeps_the_dates_and_the_noise_of_a_measured_lens(monitor, measure):
    lens = measure(monitor([0, 10], 48, shared=0.02))
    mock = mock_with_residuals(lens, [0, -40], np.random.default_rng(0))
    np.testing.assert_array_equal(mock.time, lens.points["time"])
    assert_finds((again := measure(mock)).pairs[0], -40, 4)
    assert np.prod(again.parameters["shared_noise"]) > 1


@pytest.mark.long
def test_the_first_pairs_of_the_time_delay_challenge(reference, measure):
    truth = pd.read_csv(reference / "curves/tdc1_truth.csv").groupby("rung").head(2)
    found = [
        measure(read_light_curves(reference / "curves/tdc1" / x)).pairs[0] for x in truth["file"]
    ]
    pulls = [
        (x.dt - dt) / x.dt_err for x, dt in zip(found, truth["dt"], strict=True) if x.status == "ok"
    ]
    assert len(pulls) >= 6 and max(map(abs, pulls)) < 3.5
    assert np.median([pair.dt_err for pair in found if pair.status == "ok"]) < 3
