"""Files that earlier releases wrote open whole.

results_v1 holds results of release 0.1. cache_v2 holds the pixel fit of release 0.2, with its
kinematics, of the lens of `lensh0 simulate --n 1 --seed 1 --dispersion-error 0.05`.
"""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lensh0
from lensh0.outputs.outcome import load_outcome
from lensh0.outputs.results import read_summary

HERE = Path(__file__).parent
RESULTS = HERE / "results_v1"


def test_released_results_open_whole(tmp_path):
    assert read_summary(RESULTS) == json.loads((RESULTS / "summary.json").read_text())
    table = pd.read_csv(RESULTS / "lenses.csv").set_index("name")
    lens = load_outcome(RESULTS / "lens.npz")
    assert lens.mean[-1] == pytest.approx(table.loc[lens.name, "gamma"])
    assert lens.used and lens.likelihood.slope.shape[0] == 2
    assert lens.panel.residual.shape == (64, 64)
    again = lensh0.combine(RESULTS / "chains.csv", tmp_path).lenses.iloc[0]
    assert again["h0_median"] == pytest.approx(table.loc[again["name"], "h0_median"], abs=1)


def assert_holds(found, stored, arrays):
    """Every value of a file's JSON, and every array that it names, is in `found`."""
    if isinstance(stored, dict) and "array" in stored:
        np.testing.assert_array_equal(found, arrays.pop(stored["array"]), strict=True)
    elif isinstance(stored, dict):
        for key, value in stored.items():
            assert_holds(found[key], value, arrays)
    elif isinstance(stored, list):
        for pair in zip(found, stored, strict=True):
            assert_holds(*pair, arrays)
    else:
        assert found == stored


def test_a_cached_lens_of_version_2_opens_whole():
    path = HERE / "cache_v2/lens.npz"
    with np.load(path, allow_pickle=False) as file:
        arrays = dict(file)
    stored, lens = json.loads(arrays.pop("json").tobytes()), load_outcome(path)
    assert stored.pop("format_version") == 2
    assert_holds(asdict(lens), stored, arrays)
    assert not arrays
    assert lens.used and lens.constraints["power-law"].kinematics.sigma_v == pytest.approx([217.84])
    distances = lens.likelihood.sample(2000, np.random.default_rng(0))
    assert np.median(distances) == pytest.approx(2790, rel=0.02)  # Mpc
