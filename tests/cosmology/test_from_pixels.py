"""From simulated pixels to H0 with the sheet free. Seeds were fixed before any result was seen."""

import json

import numpy as np
import pandas as pd
import pytest
from lenstronomy.LensModel.lens_model import LensModel

import lensh0
from helpers.lensing.distances import C
from lensh0.analysis.batch import Analysis, analyse
from lensh0.cosmology.cosmic_distances import Geometry
from lensh0.cosmology.predicted_dispersions import ANISOTROPIES
from lensh0.inputs.catalogue import read_catalogue

KNOWN = {"gamma_mean": {"mean": 2, "std": 0}, "gamma_scatter": {"mean": 0.12, "std": 0}}
SHEET = lensh0.Population(
    mass_sheet={"low": 0.5, "high": 1.5}, anisotropy={"mean": 0, "std": 0}, **KNOWN
)
BRIGHT = lensh0.Simulation.checked({"prior": {"mag_source": {"low": 20.5, "high": 21}}}, "test")


def run(folder, n, galaxies, **options):
    galaxies = lensh0.Galaxies(dispersion_error=0.01, **galaxies)
    catalogue = lensh0.simulate(n, folder, BRIGHT, seed=11, galaxies=galaxies, workers=1)
    options |= {"multipoles": False, "population": SHEET, "h0_prior": (30, 130), "workers": 1}
    return lambda: lensh0.infer(catalogue, folder / "out", **{"method": "fit"} | options)


@pytest.mark.long
def test_a_sheet_is_measured_and_a_resumed_run_is_the_same(tmp_path):
    infer = run(tmp_path, 5, {"mass_sheet": 0.85}, mass="power-law")
    summary = infer().summary
    assert summary["n_dispersions"] == 5 and summary["without_population"]["h0_p16"] > 78
    assert abs(summary["h0_median"] - 70) < 2.5 * summary["h0_std"] < 6
    assert infer().summary == summary


@pytest.mark.long
def test_composite_galaxies_choose_their_family(tmp_path):
    results = run(tmp_path, 3, {"mass": "composite"})()
    summary, truth = results.summary, pd.read_csv(tmp_path / "truth.csv")
    assert (
        summary["settings"]["mass"] == "both" and summary["families"]["composite"]["weight"] > 0.8
    )
    assert abs(summary["h0_median"] - 70) < 2.5 * summary["h0_std"] < 12
    assert "shape_slope" in summary["population"]
    e = np.hypot(truth["e1_light"], truth["e2_light"])
    ratios = [lens.constraints["composite"].axis_ratio for lens in results.outcomes]
    assert ratios == pytest.approx((1 - e) / (1 + e), abs=0.02)
    assert results.lenses["dark_fraction"].tolist() == pytest.approx(
        truth["dark_fraction"], abs=0.1
    )
    priors = {"population": SHEET, "h0_prior": (30, 130), "seed": 1}
    again = lensh0.combine(tmp_path / "out/chains.csv", tmp_path / "again", **priors).summary
    assert again["h0_median"] == pytest.approx(summary["h0_median"], abs=0.1 * summary["h0_std"])


def test_a_composite_model_predicts_its_dispersion_and_is_exported_to_lenstronomy(tmp_path):
    galaxies = lensh0.Galaxies(dispersion_error=0.01, mass="composite")
    catalogue = lensh0.simulate(1, tmp_path, seed=11, galaxies=galaxies, workers=1)
    truth = pd.read_csv(tmp_path / "truth.csv").iloc[0].dropna()
    analysis = Analysis(method="fit", mass="composite", multipoles=False, kinematics=True)
    (lens,) = analyse(read_catalogue(catalogue), analysis, workers=1)

    stars = lens.constraints["composite"].kinematics
    _, (ratio,) = Geometry(*np.array([lens.redshifts]).T).flat_distances(0.3)
    root_j = np.interp(0, ANISOTROPIES["constant"], stars.mean[0, :, 0])
    predicted = C * root_j * np.sqrt(ratio * (1 - truth["kappa_ext"]))
    assert predicted == pytest.approx(stars.sigma_v[0], rel=0.04)

    model = json.loads(json.dumps(lens.export))
    x, y = (truth.filter(regex=f"^{axis}_[A-D]$").to_numpy(float) for axis in "xy")
    x, y = LensModel(model["lens_model_list"]).ray_shooting(x, y, model["kwargs_lens"])
    assert np.hypot(x - model["source_x"], y - model["source_y"]).max() < 0.003


def test_the_network_needs_a_radius_for_the_stars_and_knows_no_composite(tmp_path):
    (lens,) = run(tmp_path, 1, {}, method="bnn", scatter=False)().outcomes
    assert lens.used and "give r_eff" in lens.notes[0]
    with pytest.raises(lensh0.InputError, match="needs --method fit"):
        run(tmp_path, 1, {}, method="bnn", mass="composite")()
