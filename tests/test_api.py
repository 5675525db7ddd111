"""The Python API, as docs/api.md describes it, at small sizes.

A change that needs an edit here breaks a user's program.
"""

import numpy as np
import pytest

import lensh0
from helpers.simulation.datasets import simulate

SIMULATION = """
prior:
  gamma: {mean: 2.1, std: 0.1}
  shear: {low: 0.0, high: 0.1}
  delay_error: 1.0
instrument:
  exposure_time: 2700
"""
TRAINING = """
architecture:
  kind: compact
  dropout: 0.001
  components: 2
  rank: 2
  widths: [16, 32]
  depths: [1, 1]
n_train: 64
n_validation: 32
batch_size: 32
epochs: 1
"""


def from_yaml(kind, text, folder):
    (path := folder / "settings.yaml").write_text(text)
    return kind.from_yaml(path)


def test_settings_are_read_from_yaml(tmp_path):
    simulation = from_yaml(lensh0.Simulation, SIMULATION, tmp_path)
    assert (simulation.prior.gamma.mean, simulation.instrument.exposure_time) == (2.1, 2700)
    assert from_yaml(lensh0.Galaxies, "mass: composite", tmp_path).mass == "composite"
    population = from_yaml(lensh0.Population, "mass_sheet: {low: 0.5, high: 1.5}", tmp_path)
    assert population.mass_sheet.high == 1.5
    text = "kind: telescopes\nskies: {cameras: {ground: 1}}"
    assert from_yaml(lensh0.TelescopeTraining, text, tmp_path).skies.cameras == {"ground": 1}
    with pytest.raises(lensh0.InputError, match="no_such_key"):
        from_yaml(lensh0.Training, "no_such_key: 1", tmp_path)


def test_the_shipped_networks_load_and_predict():
    lenses, images, noise = simulate(2, 0)
    posteriors = lensh0.load_network().predict(images)
    assert images.shape == noise.shape == (2, 64, 64)
    assert posteriors.covariance.shape == (2, 11, 11)
    assert (np.abs(posteriors.mean[:, -2] - lenses["theta_E"]) < 4 * posteriors.std[:, -2]).all()
    default = lensh0.load_network("telescopes")
    assert isinstance(default.config, lensh0.TelescopeTraining) and len(default.history)


def test_a_network_is_trained_from_the_documented_settings(tmp_path):
    config = from_yaml(lensh0.Training, SIMULATION + TRAINING, tmp_path)
    lensh0.train(out := tmp_path / "mine.safetensors", config, data=tmp_path, workers=1)
    network = lensh0.load_network(out)
    assert isinstance(network, lensh0.Network) and network.config == config


def test_a_catalogue_is_checked_and_fitted(tmp_path):
    catalogue = lensh0.simulate(1, tmp_path / "lenses", seed=1, workers=1)
    inspection = lensh0.check(catalogue)
    (lens,) = inspection.lenses
    assert (lens.name, lens.problems) == ("lens00000", []) and lens.assumed
    assert not inspection.warnings and not inspection.unused_columns
    results = lensh0.infer(str(catalogue), str(tmp_path / "out"), method="fit")
    assert isinstance(results, lensh0.Results)
    assert abs(results.summary["h0_median"] - 70) < 3 * results.summary["h0_std"] < 30
    assert list(results.lenses[["name", "status", "reason"]].iloc[0]) == ["lens00000", "ok", ""]


def test_the_runner_is_where_the_released_notebooks_take_it_from():
    from lensh0.analysis.workers import run_jobs

    assert dict(run_jobs(pow, [(2, 3)], "samples", 1, None)) == {0: 8}
