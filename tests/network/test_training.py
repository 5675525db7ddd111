"""`lensh0 train` for the kind `telescopes`."""

import numpy as np
import pytest
import torch
from typer.testing import CliRunner

import lensh0
from helpers.bnn import loop
from lensh0.cli import app
from lensh0.network.posterior import answer_of
from lensh0.network.train import read_config
from lensh0.study.network_sets import paper_lenses

TINY = """
kind: telescopes
skies: {cameras: {hst_infrared: 1}}
widths: [16, 32]
n_train: 48
n_validation: 16
batch_size: 16
epochs: 10
validate_every: 10
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("telescopes")
    (folder / "tiny.yaml").write_text(TINY)
    options = {"config": "tiny.yaml", "out": "tiny.safetensors", "data": "shards"}
    arguments = [f"--{key}={folder / name}" for key, name in options.items()]
    assert CliRunner().invoke(app, ["train", "--workers=1", *arguments]).exit_code == 0
    return folder


def test_a_yaml_file_trains_a_network_that_answers(folder):
    network = lensh0.load_network(folder / "tiny.safetensors")
    assert network.config == read_config(folder / "tiny.yaml")
    assert network.history[-1]["training"] < network.history[0]["training"]
    (lens,) = paper_lenses(1, 0)
    posterior = answer_of(lens, network, 0).posterior
    assert posterior.mean.shape == (10 + len(lens.positions),) and np.isfinite(posterior.std).all()


def test_an_interrupted_run_ends_with_the_same_weights(folder, monkeypatch):
    save, config = loop.save_checkpoint, read_config(folder / "tiny.yaml")
    out, options = folder / "resumed.safetensors", {"data": folder / "shards", "workers": 1}

    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(loop, "save_checkpoint", save_and_stop)
    with pytest.raises(KeyboardInterrupt):
        lensh0.train(out, config, **options)
    monkeypatch.undo()
    with pytest.raises(lensh0.InputError, match="other settings"):
        lensh0.train(out, config.replace(dropout=0.2), **options)
    lensh0.train(out, config, **options)
    whole, resumed = (
        lensh0.load_network(x).state_dict() for x in (folder / "tiny.safetensors", out)
    )
    assert all(torch.equal(whole[name], resumed[name]) for name in whole)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("kind: telescope", "kind"),
        ("kind: telescopes\nskies: {cameras: {euclid: 1}}", "hst_infrared"),
        ("kind: telescopes\nskies: {theta_E: [2, 1]}", "skies.theta_E"),
        ("kind: telescopes\nprior: {}", "prior: unknown key"),
        ("kind: telescopes\nn_train: 10", "less than two batches"),
    ],
)
def test_bad_settings_name_the_file_and_the_key(tmp_path, text, cause):
    (tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(lensh0.InputError, match=f"mine.yaml: .*{cause}"):
        read_config(tmp_path / "mine.yaml")
