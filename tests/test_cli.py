import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from typer.testing import CliRunner

from lensh0.cli import app


def lensh0(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def read(out):
    lenses = pd.read_csv(out / "lenses.csv", dtype={"name": str, "reason": str})
    return json.loads((out / "summary.json").read_text()), lenses.fillna({"reason": ""})


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lenses")
    assert lensh0("simulate", "--n", 4, "--seed", 3, "--h0", 75, "--out", folder).exit_code == 0
    options = "--out", folder / "clean", "--method", "bnn"
    assert lensh0("infer", folder / "catalogue.csv", *options).exit_code == 0
    return folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "lenses")


def infer(folder, table, *options):
    table.to_csv(folder / "edited.csv", index=False)
    return lensh0(
        "infer", folder / "edited.csv", "--out", folder / "out", "--method", "bnn", *options
    )


def catalogue(folder):
    return pd.read_csv(folder / "catalogue.csv")


def test_simulate_then_infer_recovers_h0_without_the_truth(folder):
    truth = pd.read_csv(folder / "truth.csv")
    (folder / "truth.csv").unlink()
    assert infer(folder, catalogue(folder), "--method", "fit", "--no-scatter").exit_code == 0
    summary, lenses = read(folder / "out")
    assert summary["n_used"] == summary["n_lenses"] == 4
    assert abs(summary["h0_median"] - 75) < 3 * summary["h0_std"] < 9
    assert lenses["theta_E"].to_numpy() == pytest.approx(truth["theta_E"], abs=0.02)


def test_the_written_chains_combine_to_the_same_h0(folder):
    assert lensh0("combine", folder / "clean/chains.csv", "--out", folder / "out").exit_code == 0
    direct, again = read(folder / "clean")[0], read(folder / "out")[0]
    assert again["h0_median"] == pytest.approx(direct["h0_median"], abs=0.15 * direct["h0_std"])
    assert again["h0_std"] == pytest.approx(direct["h0_std"], rel=0.1)


def test_the_written_models_trace_the_quasars_to_their_source(original):
    from lenstronomy.LensModel.lens_model import LensModel

    models = json.loads((original / "clean/models.json").read_text())["lenses"]
    for row in catalogue(original).itertuples():
        model = models[row.name]
        lens = LensModel(model["lens_model_list"])
        source = lens.ray_shooting(row.x_A, row.y_A, model["kwargs_lens"])
        assert source == pytest.approx((model["source_x"], model["source_y"]), abs=0.05)


@pytest.mark.parametrize(
    "cells, cause",
    [
        ({"image": "nowhere.fits"}, "nowhere.fits"),
        ({"z_lens": np.nan}, "z_lens"),
        ({"z_source": 0.01}, "z_source"),
        ({"x_C": np.nan, "y_C": np.nan, "x_D": np.nan, "y_D": np.nan, "dt_C": 3.0}, "dt_C"),
    ],
)
def test_a_bad_row_fails_alone(folder, cells, cause):
    table = catalogue(folder)
    table.loc[1, list(cells)] = list(cells.values())
    result = infer(folder, table)
    lenses, clean = read(folder / "out")[1], read(folder / "clean")[1]
    assert result.exit_code == 0 and cause in result.stderr
    assert lenses["status"][1] == "failed" and "edited.csv" in lenses["reason"][1]
    assert lenses["ddt_median"].drop(1).tolist() == clean["ddt_median"].drop(1).tolist()


def test_exit_status(folder):
    table = catalogue(folder)
    result = infer(folder, table.drop(columns="z_lens"))
    assert result.exit_code == 2 and "z_lens" in result.stderr
    assert lensh0("infer", folder / "none.csv", "--out", folder / "out").exit_code == 2
    assert infer(folder, table, "--h0-prior", 90, 50).exit_code == 2
    assert infer(folder, table, "--network", "none").exit_code == 2
    assert infer(folder, table.assign(image="none.fits")).exit_code == 1
    assert read(folder / "out")[1]["status"].tolist() == ["failed"] * 4


def test_results_are_never_overwritten_unasked(folder):
    table = catalogue(folder)
    assert infer(folder, table).exit_code == infer(folder, table).exit_code == 0
    before = (folder / "out/summary.json").read_bytes()
    result = infer(folder, table, "--seed", 1)
    assert result.exit_code == 2 and "--overwrite" in result.stderr
    assert (folder / "out/summary.json").read_bytes() == before
    assert lensh0("simulate", "--n", 2, "--out", folder).exit_code == 2


def test_a_changed_image_is_analysed_again(folder):
    table = catalogue(folder)
    infer(folder, table)
    with fits.open(folder / table["image"][0], mode="update") as file:
        file[0].data[:] = 0
    assert infer(folder, table).exit_code == 2
    assert infer(folder, table, "--overwrite").exit_code == 0
    assert read(folder / "out")[1]["status"].tolist() == ["failed", "ok", "ok", "ok"]


def test_names_stay_text(folder):
    names = ["007", "../up", "<script>alert(1)</script>", "=1+1"]
    assert infer(folder, catalogue(folder).assign(name=names)).exit_code == 0
    assert read(folder / "out")[1]["name"].tolist() == [*names[:3], "'=1+1"]
    assert "<script>" not in (folder / "out/report.html").read_text()
    assert len(list((folder / "out/ddt").iterdir())) == 4


def test_reversed_delays_are_reported(folder):
    table = catalogue(folder)
    table[["dt_B", "dt_C", "dt_D"]] *= -1
    assert infer(folder, table).exit_code == 1
    assert read(folder / "out")[1]["reason"].str.contains("sign").all()


@pytest.mark.parametrize("method", ["bnn", "fit"])
def test_a_mirrored_and_turned_lens_gives_the_same_distance(folder, method):
    table = catalogue(folder)[:2]
    infer(folder, table, "--method", method)
    before = read(folder / "out")[1]
    for name in {*table["image"], *table["noise"], *table["psf"]}:
        with fits.open(folder / name, mode="update") as file:
            file[0].data = file[0].data.T.copy()
    swapped = {f"{a}_{k}": f"{b}_{k}" for a, b in ("xy", "yx") for k in "ABCD"}
    infer(folder, table.rename(columns=swapped), "--method", method, "--overwrite")
    after = read(folder / "out")[1]
    sigma = (before["ddt_p84"] - before["ddt_p16"]) / 2
    assert ((after["ddt_median"] - before["ddt_median"]).abs() < 0.15 * sigma).all()
    assert ((after["e1"] + before["e1"]).abs() < 0.3 * before["e1_std"]).all()


def test_a_population_file_frees_further_parameters(folder):
    (folder / "priors.yaml").write_text("mass_sheet: {mean: 1, std: 0.1}")
    options = "--population", folder / "priors.yaml", "--overwrite"
    for more, slopes in (([], []), (["--hierarchical"], ["gamma_mean", "gamma_scatter"])):
        assert infer(folder, catalogue(folder), *options, *more).exit_code == 0
        summary = read(folder / "out")[0]
        assert list(summary["population"]) == ["h0", *slopes, "mass_sheet", "mass_sheet_scatter"]
    assert summary["h0_std"] > 1.3 * summary["without_population"]["h0_std"]


def test_help_imports_nothing_heavy():
    code = "import sys, lensh0.cli; sys.exit(any(m in sys.modules for m in ('numpy', 'torch')))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
