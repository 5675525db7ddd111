"""Training: streamed from shards, resumable, and the same on one process or under torchrun.

The step number alone fixes a step's lenses, noise and dropout masks, so a resumed run ends with
the weights of an uninterrupted one.
"""

import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch

from helpers.bnn.config import Training
from helpers.bnn.head import Batch, revive, settle
from helpers.bnn.loop import rank_and_ranks, run_training
from helpers.bnn.loss import negative_log_density
from helpers.bnn.muon import Muon
from helpers.bnn.network import Network, P, load_network
from helpers.bnn.resnets import seed_dropout
from helpers.bnn.targets import in_frames
from helpers.files import InputError
from helpers.simulation.datasets import SHARD, read_shard, simulate
from helpers.simulation.render import default_device

_VALIDATION_STREAM = 2**20  # beyond the number of any shard
_SETTLING = 160  # batches
# The paper's schedule for Adam.
_PATIENCE = 50  # steps without a better validation loss, after which the rate is halved
_LEAST_RATE = 1e-5


def _has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.cpu._is_avx512_bf16_supported()


def _batch(network: Network, lenses: object, images: np.ndarray) -> Batch:
    arrays, frames = network.body.prepare(images)
    targets = in_frames(lenses, frames).astype(np.float32)
    device = network.target_std.device
    inputs = [torch.from_numpy(array).to(device) for array in arrays]
    return inputs, torch.from_numpy(targets).to(device)


def _batches(
    network: Network, shards: Sequence[Path], start: int, rank: int, ranks: int
) -> Iterator[Batch]:
    """One rank's share of each batch from step `start`. Only one batch is ever in memory."""
    config, size = network.config, network.config.batch_size
    places = [
        (shard, row)
        for i, shard in enumerate(shards)
        for row in range(0, min(SHARD, config.n_train - i * SHARD) - size + 1, size)
    ]
    device = network.target_std.device
    for step in range(start, config.steps):
        epoch, index = divmod(step, len(places))
        order = np.random.default_rng([config.seed, epoch]).permutation(len(places))
        shard, row = places[order[index]]
        lenses, clean = read_shard(shard, slice(row, row + size))
        seed = int(np.random.default_rng([config.seed, step, 1]).integers(2**62))
        generator = torch.Generator(device).manual_seed(seed)
        parts = torch.from_numpy(clean).to(device).split(64)  # small enough to stay in the cache
        images = torch.cat([config.instrument.add_noise(part.float(), generator) for part in parts])
        seed_dropout(seed + 1 + rank)
        yield _batch(network, lenses[rank::ranks], images[rank::ranks].contiguous().cpu().numpy())


def _unseen(network: Network) -> Iterator[Batch]:
    """Batches of lenses that are in neither the training set nor the validation set."""
    config = network.config
    for i in range(min(config.steps, _SETTLING)):
        seed = (config.seed, _VALIDATION_STREAM + 1 + i)
        sample = simulate(config.batch_size, seed, config.simulation)
        yield _batch(network, sample.lenses, sample.images)


def _losses(
    network: Network, batch: Batch, low_precision: bool
) -> tuple[torch.Tensor, torch.Tensor]:
    """The mean negative log posterior, and the objective, which adds gamma and the galaxies."""
    mixture, auxiliary = network(batch[0], low_precision)
    targets = (batch[1] - network.target_mean) / network.target_std
    joint = negative_log_density(mixture, targets[:, :P]).mean()
    slope = negative_log_density(mixture, targets[:, :P], last=1).mean()
    galaxies = ((auxiliary - targets[:, P:]) ** 2).sum(1).mean()
    config = network.config
    return joint, joint + config.gamma_weight * slope + config.auxiliary_weight * galaxies


@torch.no_grad()
def _validate(network: Network, batch: Batch) -> float:
    network.eval()
    seed_dropout(0)
    total = 0.0
    for *inputs, targets in zip(*(t.split(256) for t in (*batch[0], batch[1])), strict=True):
        total += _losses(network, (inputs, targets), False)[0].item() * len(targets)
    network.train()
    return total / len(batch[1])


def _optimisers(network: Network) -> list[torch.optim.Optimizer]:
    """Muon for the body's matrices and Adam, at a fifth of the rate, for the rest; or Adam."""
    config = network.config
    everything = list(network.parameters())
    if config.optimiser == "adam":
        return [
            torch.optim.Adam(everything, config.learning_rate, weight_decay=config.weight_decay)
        ]
    matrices = [p for p in network.body.parameters() if p.ndim == 2 and min(p.shape) > 8]
    others = [p for p in everything if all(p is not matrix for matrix in matrices)]
    adam = torch.optim.Adam(others, config.learning_rate / 5, betas=(0.9, 0.98))
    if not matrices:
        return [adam]
    dtype = torch.bfloat16 if _has_bfloat16(matrices[0].device) else torch.float32
    return [adam, Muon(matrices, config.learning_rate, config.weight_decay, dtype)]


def rate_factor(config: Training, step: int, history: list[dict[str, float]]) -> float:
    """The share of the full learning rate at a step.

    Muon warms up and then decays linearly to zero. Adam follows the paper: it halves the rate
    whenever the validation loss has not improved for 50 steps, down to 1e-5.
    """
    if config.optimiser == "muon":
        return min(1, (step + 1) / 20) * min(1, (1 - step / config.steps) / 0.8)
    factor = 1.0
    best, since = math.inf, 0.0  # the least loss, and the step of that or of the last halving
    for record in history:
        if record["validation"] < best:
            best, since = record["validation"], record["step"]
        elif record["step"] - since >= _PATIENCE:
            factor /= 2
            since = record["step"]
    return max(factor, min(1, _LEAST_RATE / config.learning_rate))


def _initial(config: Training, device: torch.device) -> tuple[Network, Batch]:
    """The network before its first step, and the validation set."""
    network = Network(config).to(device)
    sample = simulate(config.n_validation, (config.seed, _VALIDATION_STREAM), config.simulation)
    validation = _batch(network, sample.lenses, sample.images)
    if config.start_from is None:
        network.target_mean = validation[1].mean(0)
        network.target_std = validation[1].std(0).clamp(min=0.01)
    else:
        try:
            network.load_state_dict(load_network(config.start_from).state_dict())
        except RuntimeError as error:
            raise InputError(f"{config.start_from}: its architecture is another one") from error
    return network, validation


def fit_network(config: Training, shards: Sequence[Path], out: Path) -> None:
    """Train a network of the paper's kind on the shards, by `run_training`."""
    device = default_device()
    if device.type == "cuda" and device.index is None:
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)))
    network, validation = _initial(config, device)

    def losses(start: int) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
        for step, batch in enumerate(_batches(network, shards, start, *rank_and_ranks()), start):
            if step % config.validate_every == 0 and step < 0.9 * config.steps:
                revive(network, validation)
            yield _losses(network, batch, _has_bfloat16(device))

    run_training(
        network,
        _optimisers(network),
        out,
        losses,
        rate_factor=lambda step: rate_factor(config, step, network.history),
        validate=lambda: {"validation": _validate(network, validation)},
        finish=lambda: settle(network, _unseen(network)) if config.settle else None,
    )
