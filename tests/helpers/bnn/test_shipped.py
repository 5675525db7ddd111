"""Quick guards. `make figures` and `make validation` measure the targets on larger sets."""

import numpy as np
import pytest

from benchmarks.stages import PAPER_ERRORS
from helpers.bnn.calibration import LEVELS, calibration_curve, parameter_table
from helpers.bnn.network import SHIPPED, load_network
from helpers.files import InputError
from helpers.lensing.model import PARAMETERS
from helpers.simulation.datasets import simulate


@pytest.mark.long
def test_the_one_orbit_network_beats_the_paper_and_is_calibrated():
    sample = simulate(2000, seed=11)
    truth = sample.lenses[list(PARAMETERS)].to_numpy()
    posteriors = load_network("A2").predict(sample.images, passes=4)
    table = parameter_table(posteriors, truth)
    assert (table["error"] <= PAPER_ERRORS).all()
    assert table["pull_std"].between(0.9, 1.1).all()
    curve = calibration_curve(posteriors, truth, np.random.default_rng(0))
    assert np.abs(curve - LEVELS).max() < 0.04


def test_the_one_orbit_network_measures_a_few_lenses():
    sample = simulate(100, seed=11)
    truth = sample.lenses[list(PARAMETERS)].to_numpy()
    table = parameter_table(load_network("A2").predict(sample.images, passes=4), truth)
    # Each bound is four standard errors for 100 lenses.
    assert (table["error"] <= 1.5 * np.asarray(PAPER_ERRORS)).all()
    assert table["pull_std"].between(0.7, 1.3).all()


def test_every_shipped_network_opens_and_is_small():
    sizes = {path.stem: path.stat().st_size for path in SHIPPED.glob("*.safetensors")}
    assert {"A1", "A2", "A3", "general", "dropout_none", "dropout_high"} <= set(sizes)
    assert max(sizes.values()) < 5e6 and sum(sizes.values()) < 35e6
    for name in sizes:
        network = load_network(name)
        assert network.history[-1]["step"] == network.config.steps


def test_a_posterior_does_not_depend_on_its_batch():
    images, network = simulate(3, seed=0).images, load_network("A2")
    assert np.array_equal(network.predict(images).means[2], network.predict(images[2:]).means[0])


@pytest.mark.parametrize("content", [b"", b"\x80\x04K\x01.", b"\x08\0\0\0\0\0\0\0{}      "])
def test_other_files_are_refused_by_name(tmp_path, content):
    (tmp_path / "net.pt").write_bytes(content)
    with pytest.raises(InputError, match="net.pt"):
        load_network(tmp_path / "net.pt")
