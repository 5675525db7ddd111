"""Images and chains that other people made. docs/validation.md names their sources."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest

import lensh0

both_methods = pytest.mark.parametrize("method", ["bnn", "fit"])
slow_by_fit = pytest.mark.parametrize(
    "method", ["bnn", pytest.param("fit", marks=pytest.mark.long)]
)


# The paper's prior and its plain product, under which the limits below were set.
infer = partial(lensh0.infer, h0_prior=(50, 90), scatter=False, workers=1)
combine = partial(lensh0.combine, h0_prior=(50, 90), scatter=False)


def pulls(lenses, h0):
    ok = lenses.query("status == 'ok'")
    assert len(ok), "no lens is ok"
    return (ok["h0_mean"] - h0) / ok["h0_std"]


@both_methods
def test_tdlmc_rung_0(reference, tmp_path, method):
    results = infer(
        reference / "tdlmc/rung0.csv", tmp_path, method=method, omega_m=0.27, multipoles=False
    )
    lenses = results.lenses.set_index("name")
    truth = pd.read_csv(reference / "tdlmc/truth.csv").set_index("name").loc[lenses.index]
    assert results.summary["n_used"] == 2
    assert (lenses["theta_E"] - truth["theta_E"]).abs().max() < 0.02
    assert pulls(lenses, 72.032).abs().max() < 2.5
    assert abs(results.summary["h0_median"] - 72.032) < 2 * results.summary["h0_std"]


@slow_by_fit
def test_tdlmc_rung_2(reference, tmp_path, method):
    lenses = infer(
        reference / "tdlmc/rung2.csv", tmp_path, method=method, omega_m=0.27, multipoles=False
    ).lenses
    assert list(lenses["status"]) == ["ok", "ok"], list(lenses["reason"])
    assert lenses["h0_std"].mean() < 0.18 * 66.643  # wide uncertainties would excuse any H0
    assert (pulls(lenses, 66.643).abs() < 2.5).all()


@slow_by_fit
def test_drizzled_mocks(reference, tmp_path, method):
    """The fit leaves out its alternative models, which the other lenses here test."""
    table, catalogue = pd.read_csv(reference / "drizzled/catalogue.csv"), tmp_path / "lenses.csv"
    for role in ("image", "noise", "psf"):
        table[role] = [reference / "drizzled" / name for name in table[role]]
    if method == "fit":
        table["model"] = tmp_path / "model.yaml"
        (tmp_path / "model.yaml").write_text("alternatives: false")
    table.to_csv(catalogue, index=False)
    options = {"omega_m": 0.27, "multipoles": False}
    results = infer(catalogue, tmp_path / "out", method=method, **options)
    assert results.summary["n_used"] >= 15
    assert (pulls(results.lenses, 73.907) ** 2).mean() <= 1.8
    assert abs(results.summary["h0_median"] - 73.907) < 2 * results.summary["h0_std"]
    if method == "fit":
        assert results.lenses.query("status == 'ok'")["h0_std"].mean() <= 0.06 * 73.907


@slow_by_fit
def test_pg_1115(reference, tmp_path, method):
    lens = infer(reference / "pg1115/catalogue.csv", tmp_path, method=method).lenses.iloc[0]
    if method == "fit":
        assert lens["status"] == "ok", lens["reason"]
    else:  # its quick fit leaves one patch of the ring unexplained, and may say that alone
        assert lens["status"] == "ok" or re.fullmatch(
            "one power law misses light [^;]*", lens["reason"]
        )
    assert lens["h0_std"] < 12 and abs(lens["h0_mean"] - 72) < 2 * lens["h0_std"]  # km/s/Mpc
    assert lens["gamma"] == pytest.approx(2.1, abs=0.25)  # published: 2.17 ± 0.05
    assert lens["theta_E"] == pytest.approx(1.08, abs=0.08)


def test_a_satellite_on_the_ring_is_not_taken_for_dust(reference):
    folder = reference / "hard/satellite"
    row, truth = (pd.read_csv(folder / name).iloc[15] for name in ("catalogue.csv", "truth.csv"))
    fit = lensh0.fit_lens(lensh0.observation(row, folder=folder), {"alternatives": False})
    assert not fit.model.content["dust"]
    assert list(fit.companions["theta_E"]) == pytest.approx([truth["theta_E_G1"]], abs=0.03)


def test_published_chains_match_hierarc(reference, tmp_path):
    results = combine(reference / "chains/lenses.csv", tmp_path)
    keys = ["h0_p16", "h0_median", "h0_p84"]
    found = [*results.lenses[keys].to_numpy(), [results.summary[key] for key in keys]]
    listed = [[67.4, 71.9, 76.7], [64.6, 71.1, 77.1], [67.8, 71.7, 75.3]]
    assert np.abs(np.array(found) - listed).max() < 0.3
    for lens in results.outcomes:
        assert np.isfinite(lens.likelihood.log_likelihood(np.geomspace(1, 1e7, 50))).all()
