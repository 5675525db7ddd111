"""Files that earlier releases wrote open whole, and their results stand.

Release 0.1 wrote stored/results_v1, and release 0.2 stored/cache_v2. Commit 3323d17 wrote the rest:

    lensh0 simulate --n 1 --seed 1 --drizzled --dispersion-error 0.05 --out lens
    lensh0 infer lens/catalogue.csv --method fit --out results
    lensh0 delays curves.csv --out delays

It also trained the two small networks, and predictions.json has its answers for that lens.
"""

import json
import shutil
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lensh0
from lensh0.analysis.outcome import OUTCOME_FILE
from lensh0.analysis.pixel_results import PIXELS_FILE
from lensh0.delays.result import DELAYS_FILE
from lensh0.network.posterior import answer_of

STORED = Path(__file__).parent / "stored"
PREDICTIONS = json.loads((STORED / "predictions.json").read_text())


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(STORED, tmp_path / "stored")


@pytest.fixture(scope="module")
def lens():
    row = pd.read_csv(STORED / "lens/catalogue.csv").iloc[0]
    return lensh0.observation(row, folder=STORED / "lens")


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
        np.testing.assert_equal(found, stored)


@pytest.mark.parametrize(
    "version, pattern",
    [(1, "results_v1/lens.npz"), (2, "cache_v2/lens.npz"), (3, "results/cache/[0-9]*/*.npz")],
)
def test_a_cached_lens_opens_whole(version, pattern):
    (path,) = STORED.glob(pattern)
    arrays = dict(np.load(path))
    stored, outcome = json.loads(arrays.pop("json").tobytes()), OUTCOME_FILE.load(path)
    assert stored.pop("format_version") == version
    assert_holds(asdict(outcome), stored, arrays)
    assert not arrays
    assert outcome.used and np.isfinite(outcome.likelihood.log_likelihood(3000.0))


def test_a_cached_pixel_fit_opens():
    (path,) = STORED.glob("results/cache/pixels/*.npz")
    result = PIXELS_FILE.load(path)
    assert result.model.solution == (STORED / "results/models/lens00000.npz").read_bytes()
    gamma = pd.read_csv(STORED / "results/lenses.csv")["gamma"][0]
    assert result.variants[0].posterior.best[10] == pytest.approx(gamma, abs=0.05)


def test_cached_delays_open_whole():
    (path,) = STORED.glob("delays/cache/*/*.npz")
    arrays, delays = np.load(path), DELAYS_FILE.load(path)
    stored = json.loads(arrays["json"].item())
    assert stored.pop("format_version") == 1
    assert_holds(asdict(delays), stored, {})
    for name in set(arrays) - {"json"}:
        field, _, column = name.partition(".")
        found = delays.points[column].tolist() if column else getattr(delays, field)
        np.testing.assert_array_equal(found, arrays[name])


@pytest.mark.parametrize("folder", ["results_v1", "results"])
def test_stored_chains_combine_to_their_h0(tmp_path, folder):
    stored = pd.read_csv(STORED / folder / "lenses.csv").set_index("name")
    chains = STORED / folder / "chains.csv"
    again = lensh0.combine(chains, tmp_path, h0_prior=(50, 90)).lenses.iloc[0]
    assert again["h0_median"] == pytest.approx(stored.loc[again["name"], "h0_median"], abs=1)


def test_a_model_file_goes_on_from_its_solution_and_its_folder_is_replaced(copy):
    stored = pd.read_csv(copy / "results/lenses.csv").iloc[0]
    catalogue = copy / "lens/catalogue.csv"
    table = pd.read_csv(catalogue).drop(columns=["sigma_v", "sigma_v_err"]).iloc[:, :-4]
    table.assign(model="../results/models/lens00000.yaml").to_csv(catalogue, index=False)
    results = lensh0.infer(catalogue, copy / "results", workers=1, overwrite=True)
    found = results.lenses.iloc[0]
    assert found["status"] == "ok" and "solution" not in found["notes"]
    for name in ("theta_E", "gamma", "e1", "gamma1", "fermat_B"):
        assert found[name] == pytest.approx(stored[name], abs=0.25 * stored[f"{name}_std"])
    assert not list(copy.rglob("*kept*")) and not (copy / "results/coolest/blank.fits").exists()


def test_delays_repeat_and_replace_their_folder_alone(copy):
    stored = pd.read_csv(copy / "delays/delays.csv").iloc[0]
    with pytest.raises(lensh0.InputError, match="replaces only its own"):
        lensh0.measure_delays(copy / "curves.csv", copy / "results", overwrite=True)
    found = lensh0.measure_delays(copy / "curves.csv", copy / "delays", workers=1, overwrite=True)
    assert found.table["dt"][0] == pytest.approx(stored["dt"], abs=0.15 * stored["dt_err"])
    assert found.table["dt_err"][0] == pytest.approx(stored["dt_err"], rel=0.15)
    assert found.written and not found.notices


@pytest.mark.parametrize("name", PREDICTIONS)
def test_a_network_gives_its_earlier_answer(lens, name):
    network = lensh0.load_network(STORED / name if "." in name else name)
    if isinstance(network, lensh0.Network):
        posterior = network.predict(lens.image[None].astype(np.float32), seed=0)[0]
    else:
        posterior = answer_of(lens, network, 0).posterior
    mean, std = (np.array(PREDICTIONS[name][key]) for key in ("mean", "std"))
    assert (np.abs(posterior.mean - mean) < 0.02 * std).all()
    assert posterior.std == pytest.approx(std, rel=0.02)
