"""Model files in a catalogue, what a second run fits again, and whose fault a failure is."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lensh0
from lensh0.analysis import pixel_results

ROOT = Path(__file__).parents[2]
OPTIONS = {"method": "fit", "multipoles": False, "workers": 1, "overwrite": True}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lens")
    lensh0.simulate(1, folder, seed=1, workers=1)
    return folder


def infer(folder, out, options=(), **columns):
    pd.read_csv(folder / "catalogue.csv").assign(**columns).to_csv(folder / "one.csv", index=False)
    return lensh0.infer(folder / "one.csv", out, **OPTIONS | dict(options)).lenses.iloc[0]


def test_three_lines_by_hand_fix_the_slope(folder, tmp_path):
    (path := tmp_path / "mine.yaml").write_text("deflectors:\n  main:\n    gamma: 2.2\n")
    row = infer(folder, tmp_path / "out", model=path)
    samples = pd.read_csv(tmp_path / f"out/samples/{row['file_stem']}.csv")
    assert row["status"] == "ok" and row["gamma_std"] < 1e-6 and set(samples["gamma"]) == {2.2}
    assert {"weight", "fermat_B", "mu_A", "ddt", "family", "variant"} <= set(samples)
    by_network = infer(folder, tmp_path / "b", {"method": "bnn"}, model=path)
    assert by_network["status"] == "flagged" and "model file" in by_network["reason"]


def test_a_mistake_fails_its_lens_and_check_names_it(folder, tmp_path):
    (path := tmp_path / "mine.yaml").write_text("deflectors: {main: {gama: 2.2}}")
    row = infer(folder, tmp_path / "out", model=path)
    assert row["status"] == "failed" and "mine.yaml: deflectors.main.gama" in row["reason"]
    assert "'gamma'" in lensh0.check(folder / "one.csv").lenses[0].problems[0]


def test_a_damaged_solution_fails_its_lens_and_one_of_other_pixels_is_noted(folder, tmp_path):
    stored = lensh0.Model.from_yaml(ROOT / "tests/released/stored/results/models/lens00000.yaml")
    path = tmp_path / "mine.yaml"
    lensh0.Model({"multipoles": False}, solution=stored.solution).write(path)
    row = infer(folder, tmp_path / "out", model=path)
    assert row["status"] == "ok" and "other pixels" in row["notes"]
    (tmp_path / "mine.npz").write_bytes(stored.solution[:1000])
    row = infer(folder, tmp_path / "out", model=path)
    assert row["status"] == "failed" and "mine.npz: the file is damaged" in row["reason"]
    assert "mine.npz" in lensh0.check(folder / "one.csv").lenses[0].problems[0]


DISPERSION = {"sigma_v": 250, "sigma_v_err": 9, "aperture_radius": 1, "seeing": 0.7}


@pytest.mark.parametrize("dispersion", [{}, pytest.param(DISPERSION, marks=pytest.mark.long)])
def test_the_pixels_are_fitted_once(folder, tmp_path, monkeypatch, dispersion):
    first, calls, fit = infer(folder, tmp_path), [], pixel_results.fit_pixels
    monkeypatch.setattr(pixel_results, "fit_pixels", lambda *x: calls.append(x) or fit(*x))
    options = {"omega_m": 0.25, "seed": 4}
    if dispersion:
        options["population"] = tmp_path / "priors.yaml"
        options["population"].write_text("gamma_mean: {low: 1.8, high: 2.2}")
    changes = {"dt_B": lambda x: 1.1 * x["dt_B"], "kappa_ext": 0.1}
    second = infer(folder, tmp_path, options, **changes, **dispersion)
    assert not calls and second["ddt_median"] == pytest.approx(
        1.1 / 0.9 * first["ddt_median"], rel=0.03
    )
    infer(folder, tmp_path, x_A=lambda x: x["x_A"] + 0.01)
    assert len(calls) == 1


def test_python_gives_what_the_command_does(folder, tmp_path):
    row = infer(folder, tmp_path)
    lens = lensh0.observation(pd.read_csv(folder / "catalogue.csv").iloc[0], folder=folder)
    fit = lensh0.fit_lens(lens, lensh0.discover(lens, multipoles=False))
    for name in ("gamma", "fermat_B"):
        assert fit.summary[name] == pytest.approx(row[name], abs=0.05 * row[f"{name}_std"])
    assert not fit.summary["notes"].count("stored solution")


def test_our_own_bug_is_not_blamed_on_the_data(folder, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(pixel_results, "fit_pixels", lambda *_: np.zeros(2) + np.zeros(3))
    row = infer(folder, tmp_path)
    assert row["status"] == "failed" and "a bug in lensh0" in row["reason"]
    assert "ValueError" in row["reason"] and "Traceback" in caplog.text


def test_the_manuals_examples_run(monkeypatch, tmp_path):
    monkeypatch.chdir(ROOT)
    page = (ROOT / "docs/model.md").read_text("utf-8")
    (tmp_path / "model.yaml").write_text(re.search(r"```yaml\n(.*?)```", page, re.S)[1])
    assert lensh0.Model.from_yaml(tmp_path / "model.yaml").names == [
        "main",
        "G1",
        "G2",
        "group",
        "S2",
    ]
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names := {})
    assert names["isothermal"].summary["gamma"] == pytest.approx(2)
    assert names["fit"].summary["gamma_std"] > 0.005


@pytest.mark.parametrize(
    "content, words",
    [
        ({"deflectors": {"G2": {"theta_E": 0.1}}}, "G2: give its position"),
        ({"deflectors": {"G2": {"x": 1, "y": 1, "z": 9}}}, "G2.z: it must be below"),
        ({"deflectors": {"C1": {"x": 2.0, "y": 1.05}}}, "where the catalogue has G1"),
        ({"stars": {"P1": {"x": 1, "y": 1, "band": 2}}}, "P1.band"),
        ({"stars": {"P1": {"x": 40, "y": 1}}}, "P1 lies outside"),
        ({"multipoles": False, "deflectors": {"main": {"a4": 0.01}}}, "main.a4"),
        ({"deflectors": {"main": {"center_y": 30}}}, "center_y: it lies outside"),
    ],
)
def test_a_model_that_does_not_suit_its_lens_is_refused(folder, content, words):
    row = pd.read_csv(folder / "catalogue.csv").iloc[0]
    with pytest.raises(lensh0.InputError, match=words):
        lensh0.discover(lensh0.observation(row, folder=folder, x_G1=2, y_G1=1), content)
