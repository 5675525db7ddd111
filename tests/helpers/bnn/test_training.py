import subprocess
import sys

import numpy as np
import pytest
import torch
import yaml

from helpers.bnn import training
from helpers.bnn.config import Training
from helpers.bnn.muon import Muon
from helpers.bnn.network import load_network
from helpers.files import InputError
from helpers.simulation.datasets import simulate
from lensh0.network.train import train

TINY = Training(
    architecture={"widths": (16, 32), "depths": (1, 1)},
    n_train=256, n_validation=64, batch_size=32, epochs=4, validate_every=8,
)  # fmt: skip


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("training")
    train(folder / "whole.safetensors", TINY, data=folder, workers=1)
    return folder


def test_training_lowers_the_loss_and_stores_its_settings(folder):
    network = load_network(folder / "whole.safetensors")
    assert network.config == TINY
    assert network.history[-1]["validation"] < network.history[0]["validation"] - 1
    with pytest.raises(InputError, match="exists"):
        train(folder / "whole.safetensors", TINY, data=folder, workers=1)


def test_an_interrupted_run_ends_with_the_same_weights(folder, monkeypatch):
    out, rate_factor = folder / "resumed.safetensors", training.rate_factor

    def killed(config, step, history):
        if step == 19:
            raise KeyboardInterrupt
        return rate_factor(config, step, history)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(training, "rate_factor", killed)
        train(out, TINY, data=folder, workers=1)
    with pytest.raises(InputError, match="other settings"):
        train(out, TINY.replace(epochs=5), data=folder, workers=1)
    train(out, TINY, data=folder, workers=1)
    whole = load_network(folder / "whole.safetensors").state_dict()
    torch.testing.assert_close(load_network(out).state_dict(), whole, rtol=0, atol=0)


def test_two_ranks_under_torchrun_follow_one_process(folder):
    (folder / "tiny.yaml").write_text(yaml.safe_dump(TINY.model_dump(mode="json")))
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    launcher += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    options = [
        f"--out={folder}/two.safetensors",
        f"--config={folder}/tiny.yaml",
        f"--data={folder}",
    ]
    subprocess.run([*launcher, "-m", "lensh0.cli", "train", *options], check=True, timeout=600)
    one, two = (load_network(folder / f"{name}.safetensors").history for name in ("whole", "two"))
    assert [r["validation"] for r in two] == pytest.approx([r["validation"] for r in one], abs=0.3)


def test_the_papers_schedule_halves_the_rate_on_a_plateau():
    config = Training(optimiser="adam", learning_rate=5e-4)
    history = [{"step": 25 * i, "validation": 1.0} for i in range(40)]
    factors = [training.rate_factor(config, 0, history[:n]) for n in (2, 3, 5, 40)]
    assert factors == pytest.approx([1, 0.5, 0.25, 0.02])


@pytest.mark.parametrize("form", [{"components": 1}, {"rank": 2}])
def test_other_posteriors_train(folder, tmp_path, form):
    config = TINY.replace(architecture=TINY.architecture.replace(**form), epochs=1)
    train(tmp_path / "net.safetensors", config, data=folder, workers=1)
    posterior = load_network(tmp_path / "net.safetensors").predict(simulate(1, 0).images)[0]
    assert len(posterior.weights) == 12 * config.architecture.components
    assert np.linalg.eigvalsh(posterior.covariance).min() > 0


@pytest.mark.parametrize("shape", [(8, 24), (24, 8)])
def test_muon_in_single_precision_follows_torchs(shape):
    generator = torch.Generator().manual_seed(0)
    ours, theirs = (torch.ones(shape, requires_grad=True) for _ in range(2))
    optimisers = (
        Muon([ours], 0.1, 0.2, torch.float32),
        torch.optim.Muon([theirs], 0.1, 0.2, 0.93, ns_steps=4),
    )
    for _ in range(3):
        ours.grad = torch.randn(shape, generator=generator)
        theirs.grad = ours.grad.clone()
        for optimiser in optimisers:
            optimiser.step()
    torch.testing.assert_close(ours, theirs, rtol=0, atol=0.01)
