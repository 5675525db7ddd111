"""What a run gives when no option is passed."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import lensh0
from helpers.lensing.distances import time_delay_distance
from lensh0.analysis import batch, workers
from lensh0.analysis.outcome import Outcome
from lensh0.analysis.workers import Forecast
from lensh0.cli import app
from lensh0.inputs.tables import rows
from lensh0.inputs.tables.convergence import read_kappa_samples
from lensh0.study.disagreement import lenses_of

STARS = {"theta_E": 1.1, "theta_E_err": 0.01, "gamma": 2.0, "gamma_err": 0.02, "r_eff": 1.0}
STARS |= {"aperture_radius": 1.0, "seeing": 0.7, "sigma_v_err": 6, "kappa_ext": 0}


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    return result.exit_code, result.output


def summary_of(out):
    return json.loads((out / "summary.json").read_text())


def table(folder, h0, error=0.04, **columns):
    """Of lenses whose distances give these values of H0."""
    z_lens = 0.45 + 0.01 * np.arange(len(h0))
    ddt = time_delay_distance(z_lens, 1.7, np.array(h0, float))
    cells = {"name": [f"L{i}" for i in range(len(h0))], "z_lens": z_lens, "z_source": 1.7}
    pd.DataFrame(cells | {"ddt": ddt, "ddt_err": error * ddt} | columns).to_csv(
        folder / "table.csv", index=False
    )
    return folder / "table.csv"


@pytest.fixture(scope="module")
def mocks(tmp_path_factory):
    return lensh0.simulate(2, tmp_path_factory.mktemp("mocks"), seed=1, workers=1)


@pytest.fixture
def folder(mocks, tmp_path):
    return shutil.copytree(mocks.parent, tmp_path / "mocks")


@pytest.mark.parametrize("h0", [35, 100, 125])
def test_the_prior_leaves_an_unusual_h0_alone(tmp_path, h0):
    results = lensh0.combine(table(tmp_path, [h0] * 5), tmp_path / "out")
    assert results.summary["h0_median"] == pytest.approx(h0, rel=0.005)
    assert results.lenses["h0_median"].tolist() == pytest.approx([h0] * 5, rel=0.01)


@pytest.mark.parametrize(
    "h0, options",
    [(147, []), (165, []), (18, []), (165, ["--blind"]), (95, ["--h0-prior", 50, 90])],
)
def test_a_posterior_at_the_priors_edge_gives_no_h0(tmp_path, h0, options):
    status, screen = run("combine", table(tmp_path, [h0] * 3), "--out", tmp_path / "o", *options)
    summary = summary_of(tmp_path / "o")
    assert status == 1 and "reaches the edge of its prior" in screen and "H0 = " not in screen
    assert summary["h0_median"] is None and not summary.get("h0_relative_std")
    assert "give no H₀" in (tmp_path / "o/report.html").read_text()


def test_one_lens_at_the_edge_has_no_h0_of_its_own(tmp_path):
    results = lensh0.combine(table(tmp_path, [70, 71, 69, 70, 160]), tmp_path / "out")
    last = results.lenses.iloc[-1]
    assert np.isnan(last["h0_median"]) and "reaches the prior's edge" in last["notes"]
    assert last["outlier_probability"] > 0.9 > 0.1 > results.lenses["outlier_probability"][0]
    assert results.summary["h0_median"] == pytest.approx(70, abs=0.7)


def test_lenses_that_disagree_give_a_wide_h0(tmp_path):
    path = table(tmp_path, [60, 64, 68, 72, 76, 80, 84, 88], error=0.03)
    default, plain = (lensh0.combine(path, tmp_path / str(x), scatter=x).summary for x in (1, 0))
    assert default["h0_std"] > 3.3 * plain["h0_std"] and plain["distance_scatter"] == 0
    assert default["distance_scatter"] == pytest.approx(0.125, abs=0.02)


def test_dispersions_are_used_unless_the_sheet_is_fixed(tmp_path):
    path, out = table(tmp_path, [70] * 4, sigma_v=195, **STARS), tmp_path / "out"
    status, screen = run("combine", path, "--out", out)
    free = summary_of(out)
    assert not status and "It assumes a free mass sheet" in screen.splitlines()[-1]
    assert free["n_dispersions"] == 4 and free["population"]["mass_sheet"]["mean"] < 0.85
    expected = 70 * free["population"]["mass_sheet"]["mean"]
    assert free["h0_median"] == pytest.approx(expected, rel=0.02)
    assert free["anisotropy_shift"] < -0.05 and "Osipkov" in (out / "report.html").read_text()
    assert "distance_scatter" not in free["population"]  # the sheets' scatter does its job

    (tmp_path / "fixed.yaml").write_text("mass_sheet: {mean: 1, std: 0}")
    options = "--overwrite", "--population", tmp_path / "fixed.yaml"
    line = run("combine", path, "--out", out, *options)[1].splitlines()[-1]
    assert line.startswith("H0 = ") and "It assumes no mass sheet" in line
    assert summary_of(out)["h0_median"] == pytest.approx(70, abs=0.5)


def test_a_population_changes_only_the_keys_that_it_names(tmp_path):
    path = table(tmp_path, [70] * 2, sigma_v=225, **STARS)
    (tmp_path / "mine.yaml").write_text("anisotropy: {mean: 0.1, std: 0.05}")
    default, mine = (
        lensh0.combine(path, tmp_path / "out", population=x, overwrite=True).summary["settings"]
        for x in (None, tmp_path / "mine.yaml")
    )
    assert mine["population"].pop("anisotropy")["mean"] == 0.1
    assert mine == default and default["population"]["mass_sheet"]["low"] == 0.5


def test_the_fit_is_the_method_unless_a_network_is_named(folder):
    for options, method in (({}, "fit"), ({"network": "telescopes"}, "bnn")):
        results = lensh0.infer(folder / "catalogue.csv", folder / method, workers=1, **options)
        assert set(results.lenses["method"]) == {method}


def test_a_long_run_says_early_how_long_it_takes(capsys, monkeypatch):
    Forecast({0: 5.0}).announce(workers=1)
    assert not capsys.readouterr().err
    clock = iter([0, 100, 200])
    monkeypatch.setattr(workers.time, "monotonic", lambda: next(clock))
    run = Forecast(dict.fromkeys(range(40), 200.0))
    run.announce(workers=4)
    first = capsys.readouterr().err
    assert "will take about" in first and "minutes" in first and "--method auto is quicker" in first
    run.finished(0)  # one lens in 100 s, which leaves 39 more
    assert "about 65 minutes" in capsys.readouterr().err
    run.finished(1)
    assert not capsys.readouterr().err


def test_the_usual_kappa_is_that_of_published_lenses(reference):
    listed = pd.read_csv(reference / "kinematics/tdcosmo.csv")["kappa_samples"]
    moments = [read_kappa_samples(reference / "kinematics" / name).moments for name in listed]
    last = pd.read_csv(reference / "real/tdcosmo.csv").set_index("name").loc["WGD2038"]
    means, stds = np.transpose([*moments, last[["kappa_ext", "kappa_ext_err"]].astype(float)])
    scatter = np.sqrt(means.var() + np.mean(stds**2))
    assert pytest.approx(means.mean(), abs=0.005) == rows.USUAL_KAPPA
    assert pytest.approx(scatter, abs=0.005) == rows.USUAL_KAPPA_SCATTER
    assert pytest.approx(scatter / 8**0.5, abs=0.002) == rows.USUAL_KAPPA_ERR


def test_a_missing_kappa_is_the_usual_one_and_the_chains_keep_its_shared_error(folder):
    path = folder / "catalogue.csv"
    given = lensh0.infer(path, folder / "given", workers=1).lenses
    pd.read_csv(path).drop(columns=["kappa_ext", "kappa_ext_err"]).to_csv(path, index=False)
    results = lensh0.infer(path, folder / "given", workers=1, overwrite=True)
    ratios = results.lenses["ddt_median"] / given["ddt_median"]
    factor = (1 + (0.07 / 0.96) ** 2) / 0.96  # the mean of 1 / (1 - κ)
    assert ratios.tolist() == pytest.approx([factor] * 2, abs=0.005)
    assert "0.04 ± 0.07, as published" in results.outcomes[0].assumed["κ_ext"]
    assert pd.read_csv(folder / "given/chains.csv")["shared_kappa"].tolist() == [0.025] * 2
    again = lensh0.combine(folder / "given/chains.csv", folder / "again")
    assert again.outcomes[0].shared_errors == pytest.approx(results.outcomes[0].shared_errors)


@pytest.mark.parametrize(
    "method, of_kappa, floor", [("fit", 0, 0), ("bnn", 0, 0.003), ("fit", 0.025, 0.025)]
)
def test_shared_errors_are_in_the_uncertainty_of_many_lenses(method, of_kappa, floor):
    from lensh0.analysis.joint_result import joint_results

    one = Outcome("a", "ok", likelihood=lenses_of([1])[0], method=method)
    lenses = [replace(one, name=str(i), shared_errors=(of_kappa, 0)) for i in range(1000)]
    settings = {"omega_m": 0.3, "h0_prior": (20, 150), "mass": "power-law", "scatter": True}
    summary = joint_results(lenses, settings | {"network": "telescopes"}, [], []).summary
    expected = 70 * np.hypot(0.05 / 1000**0.5, floor)
    assert summary["h0_std"] == pytest.approx(expected, rel=0.04)


def test_an_edited_model_file_is_used_by_the_same_command(folder):
    command = "infer", folder / "catalogue.csv", "--out", folder / "out", "--workers", 1
    assert not run(*command)[0]
    before = pd.read_csv(folder / "out/lenses.csv")
    for name, gamma in (("lens00000", 2.05), ("lens00000.fitted", 2.1)):
        path = folder / f"out/models/{name}.yaml"
        model = lensh0.Model.from_yaml(path).updated(deflectors={"main": {"gamma": gamma}})
        path.write_text(text := model.to_yaml(f"{name}.npz"))
        for _ in range(2):
            status, screen = run(*command)
            after = pd.read_csv(folder / "out/lenses.csv")
            assert not status and f"{name}.yaml was edited, and is used" in screen
            assert after["gamma"].tolist() == pytest.approx([gamma, before["gamma"][1]])
            assert path.read_text() == text


@pytest.mark.parametrize(
    "gamma, side",
    [
        ({"low": 2.3, "high": 2.6}, "lower"),
        ({"mean": 1.7, "std": 0.2, "high": 1.75}, "upper"),
        ({"low": 1.6, "high": 2.6}, ""),
        ({"mean": 2.0, "std": 0.1, "log": True}, ""),
    ],
)
def test_a_posterior_that_presses_against_a_users_limit_is_flagged(mocks, gamma, side):
    lens = lensh0.observation(pd.read_csv(mocks).iloc[0], folder=mocks.parent)
    fit = lensh0.fit_lens(lens, {"deflectors": {"main": {"gamma": gamma}}}, multipoles=False)
    if side:
        assert f"gamma presses against the model file's {side} limit" in fit.outcome.reason
    else:
        assert fit.outcome.used


def test_the_cache_knows_an_observations_model_file(mocks, tmp_path):
    lens = lensh0.observation(pd.read_csv(mocks).iloc[0], folder=mocks.parent)
    lens, analysis = replace(lens, model_path=tmp_path / "m.yaml"), batch.Analysis(method="fit")
    for gamma in (2.0, 2.1):
        lens.model_path.write_text(f"deflectors: {{main: {{gamma: {gamma}}}}}")
        (outcome,) = batch.analyse([lens], analysis, tmp_path / "cache", workers=1)
        assert outcome.mean[-1] == pytest.approx(gamma)
