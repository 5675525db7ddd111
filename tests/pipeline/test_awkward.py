"""Inputs with one thing amiss give the right value or say why."""

import json
import shutil

import pandas as pd
import pytest
from typer.testing import CliRunner

from lensh0.cli import app

# The values of most cases are for the network, the paper's prior and the plain product.
PLAIN = ["--h0-prior", "50", "90", "--no-scatter"]
BY_DEFAULT = (
    "blind-message",
    "h0-beyond-prior",
    "model-bound",
    "oblong-pixels",
    "scatter-fixed-at-zero",
    "dispersion-outlier",
    "galaxy-lens-outlier",
)
# The exit status; the joint H0 and its uncertainty, where they are right; and what must be printed.
CASES = {
    "apertures-off-centre": (0, (70.0, 2.4), ""),
    "blind-message": (0, None, "row 6: ddt_err is (hidden), outside (hidden) to (hidden) Mpc"),
    "chain-burn-in": (1, None, "burn-in"),
    "chain-is-a-density": (0, (70.3, 2.9), "a density on a grid"),
    "chain-two-weights": (1, None, "'old_weight' a second column of weights"),
    "delay-covariance-by-pairs": (2, None, "dt_cov_BC, dt_cov_BD and dt_cov_CD"),
    "dispersion-outlier": (0, (70.5, 5.9), "'L0' is an outlier"),
    "distance-repeated": (0, (70.4, 3.5), "flagged: 'd'"),
    "error-in-gpc": (0, (70.1, 2.0), "'L0': ddt_err is 0.002%"),
    "euclid-flag-file": (0, None, "mask: 0 in"),
    "euclid-zero-point": (0, None, "24.570 (MAGZEROP)"),
    "fifth-image": (0, (71.5, 3.9), ""),
    "fpack-weight-zeros": (0, (66.9, 4.2), ""),
    "galaxy-lens-outlier": (0, (71.5, 5.2), "'galaxy' is an outlier"),
    "h0-beyond-prior": (0, (99.0, 3.7), ""),
    "kappa-samples-no-header": (0, (70.5, 3.5), ""),
    "model-bound": (1, None, "gamma presses against the model file's lower limit of 2.3"),
    "oblong-pixels": (1, None, '0.0846" x 0.0756"'),
    "overwrite-deletes-input": (0, None, ""),
    "psf-3x-no-card": (0, (67.0, 4.0), "3 times as wide as the quasars"),
    "psf-wcs-turned": (0, (71.6, 3.3), "turned by 90 degrees"),
    "rubin-dp2-mask": (0, None, "mask: 0 in"),
    "scatter-fixed-at-zero": (0, None, "'L0' lies 6.1 sigma"),
    "sheet-at-prior-edge": (0, None, "mass_sheet is pressed against its lower limit"),
    "sheet-fixed": (0, (59.6, 1.5), "fixed at 0.85"),
    "sky-left-in": (0, (67.3, 4.2), "sky: 0.2"),
    "total-row": (0, (70.1, 2.0), "spreadsheet's total"),
    "yaml-key-twice": (2, None, "repeats the key 'mass_sheet'"),
    "zero-filled-edge": (0, (67.0, 4.0), "padding"),
}


@pytest.mark.parametrize("name", CASES)
def test_an_awkward_input(reference, tmp_path, monkeypatch, name):
    (status, h0, words), given = CASES[name], reference / "awkward" / name
    for path in (path for path in given.rglob("*") if path.is_file()):
        (copy := tmp_path / path.relative_to(given)).parent.mkdir(exist_ok=True)
        shutil.copyfile(path, copy)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    monkeypatch.chdir(tmp_path)
    command = (given / "expected.txt").read_text().splitlines()[0].partition("lensh0 ")[2]
    verb, *arguments = command.split()
    if verb in ("infer", "combine") and name not in BY_DEFAULT:
        arguments = [*PLAIN, *arguments]  # of two values of an option, the last counts
        arguments = ["--method", "bnn", *arguments] if verb == "infer" else arguments
    if name == "total-row":  # its value is for the distances alone
        (tmp_path / "no_sheet.yaml").write_text("mass_sheet: {mean: 1, std: 0}")
        arguments += ["--population", "no_sheet.yaml"]
    result = CliRunner().invoke(app, [verb, *arguments], catch_exceptions=False)
    assert result.exit_code == status and words in result.output
    assert all(path.read_bytes() == content for path, content in before.items())
    if h0:
        summary = json.loads((tmp_path / "out/summary.json").read_text())
        slack = 0.5 if "--method fit" in command else 0.2  # in sigmas
        assert summary["h0_median"] == pytest.approx(h0[0], abs=slack * h0[1])
        assert summary["h0_std"] == pytest.approx(h0[1], rel=slack / 2)
    if name == "zero-filled-edge":
        assert pd.read_csv("out/lenses.csv")["gamma"][0] == pytest.approx(2.03, abs=0.08)
