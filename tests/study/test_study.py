import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers.bnn.network import load_network
from helpers.files import InputError
from helpers.simulation.datasets import Simulation, simulate
from lensh0.network.train import train
from lensh0.study.experiments import Experiment
from lensh0.study.notebook_parameters import check_parameters
from lensh0.study.profiles import ROOT, Study, as_in_the_paper
from lensh0.study.records import differences, read_records, record


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.setenv("LENSH0_OUTPUT", str(tmp_path))
    monkeypatch.setenv("LENSH0_PROFILE", "smoke")
    return Study()


def test_every_experiment_file_is_valid():
    files = list((ROOT / "notebooks/experiments").rglob("*.yaml"))
    assert {"A1", "A2", "A3", "B1", "B2", "dropout"} <= {file.stem for file in files}
    assert all(Experiment.from_yaml(file).description for file in files)


@pytest.mark.parametrize(
    "text, named",
    [("netwroks: [A1]", "netwroks"), ("sweep: {kapa_ext: [0]}", "kapa_ext"), ("n: 0", "n")],
)
def test_a_mistyped_experiment_is_refused(tmp_path, text, named):
    (tmp_path / "mine.yaml").write_text(f"description: mine\n{text}")
    with pytest.raises(InputError, match=rf"mine.yaml.*{named}"):
        Experiment.from_yaml(tmp_path / "mine.yaml")


def test_an_experiment_can_train_and_sweep(study):
    training = {"start_from": "A2", "learning_rate": 1e-5}
    plan = Experiment(description="", training=training, n=3, sweep={"h0": (60, 80)})
    low, high = (trial.summary() for _, trial in plan.trials(study))
    assert low["n"] == 3 and high["h0"] > low["h0"] + 10


def test_an_unknown_experiment_or_parameter_is_refused(study):
    assert Study(experiment="A3").figures == study.data / "runs/A3"
    assert Study(experiment="long/fit").experiment.parent.name == "long"
    with pytest.raises(InputError, match="A7: no such file, nor a shipped experiment .*A3"):
        Study(experiment="A7")
    defaults = 'profile = "figures"\nexperiment = ""'
    check_parameters([defaults, '# Parameters\nexperiment = "A3"\n', "other = 1"])
    with pytest.raises(InputError, match="no parameter experimnet, only profile, experiment"):
        check_parameters([defaults, '# Parameters\nexperimnet = "A3"\n'])


@pytest.mark.long
def test_a_new_experiment_runs_through_its_five_notebooks(study, tmp_path):
    (tmp_path / "noisy.yaml").write_text(
        "description: Poor delays, for a network that is tuned to shallow images\n"
        "training: {start_from: A2, learning_rate: 0.00001, instrument: {exposure_time: 4000}}\n"
        "prior: {delay_error: 1, h0: 62}"
    )
    papers = {path: path.stat().st_mtime_ns for path in (ROOT / "figures").iterdir()}

    def papermill(notebook, name):
        command = [sys.executable, "-m", "papermill", notebook, "out.ipynb", "-p", name]
        return subprocess.run(
            [*command, "noisy.yaml"], cwd=tmp_path, capture_output=True, text=True
        )

    for notebook in sorted((ROOT / "notebooks").glob("0[1-5]_*.ipynb")):
        run = papermill(notebook, "experiment")
        assert not run.returncode, run.stderr
    own = tmp_path / "runs/noisy"
    assert len(list(own.glob("fig*.png"))) == 13 and not (tmp_path / "figures").exists()
    numbers = read_records(own / "results.json")
    assert numbers["training"]["own"]["exposure"] == 4000
    joint = numbers["forms"]["kde"]
    assert abs(joint["h0_median"] - 62) < 3 * joint["h0_std"] < 6
    assert papers == {path: path.stat().st_mtime_ns for path in (ROOT / "figures").iterdir()}
    assert "has no parameter experimnet" in papermill(notebook, "experimnet").stderr


def test_a_larger_set_begins_with_a_smaller_one(study):
    small, large = (study.sample(Simulation(), "test", n)[0] for n in (3, 201))
    assert np.array_equal(small.images, large.images[:3])
    assert not np.array_equal(small.images, study.sample(Simulation(), "validation", 3)[0].images)


def test_the_paper_profile_has_the_papers_network_and_schedule():
    config = as_in_the_paper(load_network("A2").config)
    assert (config.n_train, config.epochs, config.optimiser) == (512_000, 50, "adam")
    assert config.architecture.kind == "resnet101" and config.architecture.dropout >= 0.001


@pytest.mark.long
def test_the_paper_profile_trains_its_resnet101(tmp_path):
    config = as_in_the_paper(load_network("A2").config)
    few = config.replace(n_train=8, n_validation=8, batch_size=8, epochs=3, validate_every=3)
    train(tmp_path / "paper.safetensors", few, data=tmp_path, workers=1)
    network = load_network(tmp_path / "paper.safetensors")
    assert sum(p.numel() for p in network.parameters()) > 42e6
    assert network.history[-1]["step"] == 3
    assert np.isfinite(network.predict(simulate(1, 0).images).mean).all()


def test_the_paper_profile_samples_with_emcee(study, monkeypatch):
    from helpers.h0 import paper_sampler as mcmc

    chains, sample_ddt = [], mcmc.sample_ddt

    def short(*arguments):
        chains.append(sample_ddt(*arguments, steps=30))
        return chains[-1]

    monkeypatch.setattr(mcmc, "sample_ddt", short)
    monkeypatch.setattr(study, "profile", "paper")
    monkeypatch.setattr(study, "network", lambda name: name)
    assert study.trial(n=1).summary()["n_used"] == len(chains) == 1


@given(st.dictionaries(st.text("abc", min_size=1), st.floats(-1e6, 1e6), min_size=1))
def test_records_read_back_within_their_tolerance(tmp_path_factory, numbers):
    path = tmp_path_factory.mktemp("records") / "results.json"
    record(path, "other", {"x": 1})
    record(path, "section", numbers)
    assert not differences({"section": numbers, "other": {"x": 1}}, read_records(path))


def test_changed_and_missing_records_are_named(tmp_path):
    old = {"run": {"h0": 70.0, "n_used": 200, "seconds": 1.0}}
    assert differences(old, {"run": {"h0": 70.1, "n_used": 200, "seconds": 9.0}}) == []
    assert len(differences(old, {"run": {"h0": 70.3, "seconds": 1.0}})) == 2
    (tmp_path / "results.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(InputError, match="newer"):
        read_records(tmp_path / "results.json")


def test_deleting_the_figures_keeps_what_the_long_runs_measured(tmp_path, monkeypatch):
    monkeypatch.setenv("LENSH0_OUTPUT", str(tmp_path))
    study = Study("smoke")
    study.record("lenstronomy_chain", {"x": 1})
    study.record("ceiling", {"x": 2})
    assert set(read_records(study.figures / "results.json")) == {"lenstronomy_chain", "ceiling"}
    shutil.rmtree(study.figures)
    assert read_records(study.figures / "results.json") == {"lenstronomy_chain": {"x": 1}}
