"""`infer` with light curves in place of delays."""

import shutil
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import lensh0
from helpers.h0.delays import Delays
from helpers.lensing.distances import DAYS_PER_MPC_ARCSEC2
from lensh0.analysis import by_light_curves
from lensh0.cli import app
from lensh0.delays import batch
from lensh0.delays.images import ImageDelays, JointPeak
from lensh0.delays.result import Delay, LensDelays


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Four lenses with well measured curves, and the network's results."""
    folder = tmp_path_factory.mktemp("curves")
    campaign = lensh0.Monitoring(years=3, season=260, filters="r", microlensing=0.02)
    bright = lensh0.Simulation(prior={"mag_quasar": {"low": 20, "high": 20.5}})
    catalogue = lensh0.simulate(4, folder, bright, seed=3, light_curves=campaign, workers=1)
    return folder, lensh0.infer(catalogue, folder / "out", method="bnn", workers=1)


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original[0], tmp_path / "lenses")


@pytest.fixture
def quad(folder):
    """The catalogue's row of the first quad, and its arrival times. B's and C's are alike."""
    truth = pd.read_csv(folder / "truth.csv").query("n_images == 4").iloc[0]
    arrival = np.append(0, truth[["dt_B", "dt_C", "dt_D"]].to_numpy(float)) * (
        1 - truth["kappa_ext"]
    )
    return pd.read_csv(folder / "catalogue.csv").loc[[truth.name]].assign(name="a"), arrival


def infer(folder, table, **options):
    table.to_csv(folder / "edited.csv", index=False)
    options = {"method": "bnn", "workers": 1, "overwrite": True} | options
    return lensh0.infer(folder / "edited.csv", folder / "out", **options)


def test_simulated_curves_give_the_true_delays_and_h0(original):
    folder, results = original
    truth, summary = pd.read_csv(folder / "truth.csv"), results.summary
    assert "dt_B" not in pd.read_csv(folder / "catalogue.csv") and summary["n_used"] >= 3
    assert abs(summary["h0_median"] - 70) < 3 * summary["h0_std"] < 15
    misses = results.lenses["dt_B"] - truth["dt_B"] * (1 - truth["kappa_ext"])
    assert (misses / results.lenses["dt_err_B"]).abs().max() < 4


def test_the_fit_gives_the_same_as_with_the_delays_typed_in_and_measures_nothing_again(
    folder, monkeypatch
):
    monkeypatch.setattr(batch, "_measure", None)
    truth = pd.read_csv(folder / "truth.csv")
    row = pd.read_csv(folder / "catalogue.csv")[truth["n_images"] == 2][:1]
    first = infer(folder, row, method="fit").lenses
    typed = row.drop(columns="light_curves").assign(**first[["dt_B", "dt_err_B"]].iloc[0])
    second = infer(folder, typed, method="fit").lenses
    assert first["ddt_median"][0] == pytest.approx(second["ddt_median"][0], rel=1e-6)
    monkeypatch.undo()
    alone = lensh0.fit_lens(lensh0.observation(row, folder=folder)).summary
    assert alone["ddt_median"] == pytest.approx(first["ddt_median"][0], rel=0.01)


def measured_as(monkeypatch, labels, peaks, reasons=None):
    """Make every measurement one of equal `peaks` of arrival times, with some curves flagged."""
    peak, reasons = np.arange(2000) % len(peaks), reasons or {}
    samples = np.array(peaks)[peak] + np.random.default_rng(0).normal(0, 0.3, (2000, len(labels)))
    pairs = []
    for (i, a), (j, b) in combinations(enumerate(labels), 2):
        reason = reasons.get(a) or reasons.get(b, "")
        status = "flagged" if reason else "ok"
        pairs.append(Delay(a, b, peaks[0][j] - peaks[0][i], 0.42, status, reason))
    quasars, covariance = np.zeros(np.shape(peaks), int), 0.09 * np.eye(len(labels))
    lens = LensDelays("a", tuple(labels), tuple(pairs), samples, peak, quasars, covariance)
    monkeypatch.setattr(by_light_curves, "measure_many", lambda *_, **__: [lens])


@pytest.mark.parametrize("labels", ["BACD", "BDCA", "DBCA"])
def test_exchanged_labels_are_named(folder, quad, labels, monkeypatch):
    row, arrival = quad
    measured_as(monkeypatch, "ABCD", [arrival])
    cells = {f"curve_{x}": label for x, label in zip("ABCD", labels, strict=True)}
    (lens,) = infer(folder, row.assign(**cells)).outcomes
    wanted = " and ".join(f"curve_{x} = '{x}'" for x in "ABCD" if cells[f"curve_{x}"] != x)
    assert lens.status == "flagged" and lens.reason.endswith(f"exchanged, as {wanted}")


def test_a_flagged_curve_is_left_out_even_if_it_is_that_of_a(folder, quad, monkeypatch):
    row, arrival = quad
    measured_as(monkeypatch, "ABCD", [arrival + [100, 0, 0, 0]], {"A": "too little overlap"})
    results = infer(folder, row, scatter=False, h0_prior=(50, 90))
    assert abs(results.summary["h0_median"] - 70) < 3 * results.summary["h0_std"] < 25
    assert "delays left out: A, for too little overlap" in results.lenses["notes"][0]
    measured_as(monkeypatch, "ABCD", [arrival], dict.fromkeys("ABC", "too little variability"))
    (lens,) = infer(folder, row.assign(name="another")).outcomes
    assert lens.status == "flagged" and "no delay that can be used" in lens.reason
    assert lens.likelihood is None and lens.mean is not None


def test_the_model_chooses_a_peak_by_ratios_and_never_by_scale(folder, quad, monkeypatch):
    row, arrival = quad
    measured_as(monkeypatch, "ABCD", [arrival + [0, 0, 0, 170], arrival], {"D": "a second peak"})
    lens = infer(folder, row).lenses.iloc[0]
    assert lens["dt_D"] == pytest.approx(arrival[3], abs=0.1) and "peaks of D" in lens["notes"]
    measured_as(monkeypatch, "ABCD", [arrival, 4 * arrival], dict.fromkeys("BCD", "a second peak"))
    assert "no delay that can be used" in infer(folder, row.assign(name="b")).outcomes[0].reason


@given(st.floats(0.02, 50), st.floats(1e-3, 1e3))
def test_a_double_chooses_only_a_sign(ratio, unit):
    def chosen(*delays):
        peaks = tuple(JointPeak(0.5, np.array([x]), np.array([[(x / 30) ** 2]])) for x in delays)
        found = ImageDelays(("A",), np.zeros(0), np.zeros((0, 0)), {}, ("A", "B"), peaks)
        return by_light_curves.chosen_peak(found, np.ones(2), unit * np.array([[0, 1], [0, 0.1]]))

    assert chosen(30, 30 * ratio) is None
    assert chosen(-30, 30 * ratio).delays == [30 * ratio]


@pytest.mark.parametrize("curves", [("A", "BC", "D"), ("AB", "CD"), ("B", "D"), ("A", "C")])
def test_blends_give_the_distance_of_their_own_least_squares(folder, quad, curves):
    lens, m = lensh0.observation(quad[0], folder=folder), len(curves) - 1
    found = ImageDelays(curves, np.array([11.0, 37])[:m], 0.2 + np.eye(m), {}, curves, ())
    lens, fermat = by_light_curves.with_delays(lens, found), np.array([0, 0.1, 0.13, 0.4])
    delays = Delays(lens.positions, lens.delays, lens.delay_covariance, 0.5, 2)
    rates = DAYS_PER_MPC_ARCSEC2 * found.design(by_light_curves._fluxes(lens)) @ fermat
    weights = np.linalg.solve(found.covariance, rates)
    expected = [weights @ found.delays / (weights @ rates), (weights @ rates) ** -0.5]
    assert np.ravel(delays.best_distance(fermat[None, 1:])[:2]) == pytest.approx(expected, rel=1e-5)


def test_a_blend_is_weighted_by_the_images_fluxes(folder, quad):
    lens = lensh0.observation(quad[0], folder=folder)
    truth = pd.read_csv(folder / "truth.csv").loc[quad[0].index[0]]
    true = np.abs([truth[f"mu_{x}"] * truth[f"microlensing_{x}"] for x in "ABCD"])
    found = by_light_curves._fluxes(lens)
    assert found[1] / found[1:3].sum() == pytest.approx(true[1] / true[1:3].sum(), abs=0.1)
    assert (by_light_curves._fluxes(replace(lens, noise=np.inf * lens.noise)) == 1).all()


@pytest.mark.parametrize(
    "cells, cause",
    [
        ({"dt_B": 3, "dt_err_B": 1}, "give light_curves or dt_B, not both"),
        ({"light_curves": "absent.rdb"}, "absent.rdb"),
        ({"curve_A": "A", "curve_B": "E"}, "curve_B is 'E', but .* has the curves 'A', 'B'"),
        ({"curve_A": "A", "curve_B": "A"}, "two images with different curves"),
        ({"z_lens": ""}, "z_lens is empty"),
    ],
)
def test_a_bad_row_fails_alone(folder, quad, cells, cause):
    table = pd.concat([quad[0].assign(name="bad", **cells), pd.read_csv(folder / "catalogue.csv")])
    bad, *others = infer(folder, table).outcomes
    assert bad.status == "failed" and "failed" not in [lens.status for lens in others]
    assert pd.Series(bad.reason).str.contains(f"row 2.*{cause}").all(), bad.reason
    assert lensh0.check(folder / "edited.csv").lenses[0].problems == [bad.reason]


def test_the_commands_write_and_measure_curves(tmp_path):
    def run(*arguments):
        return CliRunner().invoke(app, [*map(str, arguments), "--workers", "1"]).exit_code

    assert run("simulate", "--n", 1, "--seed", 1, "--light-curves", "--out", tmp_path) == 0
    curves = pd.read_csv(path := tmp_path / "curves/lens00000.csv")
    assert np.ptp(curves["mjd"]) > 3000 and curves["filter"].nunique() == 3
    curves[curves["image"] < "C"].to_csv(path, index=False)
    assert run("delays", path, "--out", tmp_path / "delays") == 0
    table = lensh0.measure_delays(path, tmp_path / "delays").table
    lens = lensh0.infer(tmp_path / "catalogue.csv", tmp_path / "out", method="bnn").lenses
    assert lens["dt_B"][0] == pytest.approx(table["dt"][0])
