"""Training: streamed from shards, resumable, and the same on one process or under torchrun.

The step number alone fixes a step's lenses, noise and dropout masks, so a resumed run ends with
the weights of an uninterrupted one.
"""

import math
import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import distributed
from tqdm.auto import tqdm

from helpers.bnn.checkpoints import resume, save_checkpoint
from helpers.bnn.config import Training
from helpers.bnn.head import Batch, revive, settle
from helpers.bnn.loss import negative_log_density
from helpers.bnn.muon import Muon
from helpers.bnn.network import Network, P, load_network, save_network
from helpers.bnn.targets import in_frames
from helpers.files import InputError
from helpers.simulation.datasets import SHARD, read_shard, simulate
from helpers.simulation.render import default_device

_VALIDATION_STREAM = 2**20  # beyond the number of any shard
_SETTLING = 160  # batches
_PATIENCE, _LEAST_RATE = 50, 1e-5  # of the paper's Adam schedule: steps, and learning rate


def _has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.cpu._is_avx512_bf16_supported()


def _batch(network: Network, lenses: object, images: np.ndarray) -> Batch:
    arrays, frames = network.body.prepare(images)
    device, targets = network.target_std.device, in_frames(lenses, frames).astype(np.float32)
    return [torch.from_numpy(a).to(device) for a in arrays], torch.from_numpy(targets).to(device)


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
        shard, row = places[
            np.random.default_rng([config.seed, epoch]).permutation(len(places))[index]
        ]
        lenses, clean = read_shard(shard, slice(row, row + size))
        seed = int(np.random.default_rng([config.seed, step, 1]).integers(2**62))
        generator = torch.Generator(device).manual_seed(seed)
        parts = torch.from_numpy(clean).to(device).split(64)  # small enough to stay in the cache
        images = torch.cat([config.instrument.add_noise(part.float(), generator) for part in parts])
        network.generator.manual_seed(seed + 1 + rank)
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
    network.eval().generator.manual_seed(0)
    total = 0.0
    for *inputs, targets in zip(*(t.split(256) for t in (*batch[0], batch[1])), strict=True):
        total += _losses(network, (inputs, targets), False)[0].item() * len(targets)
    network.train()
    return total / len(batch[1])


def _optimisers(network: Network) -> list[torch.optim.Optimizer]:
    """Muon for the body's matrices and Adam, at a fifth of the rate, for the rest; or Adam."""
    config, everything = network.config, list(network.parameters())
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
    factor, best, since = 1.0, math.inf, 0.0
    for record in history:
        if record["validation"] < best:
            best, since = record["validation"], record["step"]
        elif record["step"] - since >= _PATIENCE:
            factor, since = factor / 2, record["step"]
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
    """Train on the shards, and write the weights with the best validation loss to `out`.

    A checkpoint stands beside `out` until the run ends, and a second call resumes from it.
    """
    shared = distributed.is_available() and distributed.is_initialized()
    rank, ranks = (distributed.get_rank(), distributed.get_world_size()) if shared else (0, 1)
    device = default_device()
    if device.type == "cuda":
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)))
    network, validation = _initial(config, device)
    optimisers, checkpoint = _optimisers(network), out.with_name(f"{out.name}.checkpoint")
    rates = [optimiser.param_groups[0]["lr"] for optimiser in optimisers]
    best = resume(checkpoint, network, optimisers) if checkpoint.exists() else {}
    last = network.history[-1] if network.history else {"step": 0, "seconds": 0.0}
    start, began, recent = int(last["step"]), time.perf_counter() - last["seconds"], []
    batches = _batches(network, shards, start, rank, ranks)
    bar = tqdm(batches, "training", config.steps, initial=start, disable=True if rank else None)
    for step, batch in enumerate(bar, start):
        if step % config.validate_every == 0 and step < 0.9 * config.steps:
            revive(network, validation)
        loss, objective = _losses(network, batch, _has_bfloat16(device))
        network.zero_grad()
        (objective / ranks).backward()
        for parameter in network.parameters() if shared else ():
            if parameter.grad is not None:
                distributed.all_reduce(parameter.grad)
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0, error_if_nonfinite=True)
        for optimiser, rate in zip(optimisers, rates, strict=True):
            optimiser.param_groups[0]["lr"] = rate * rate_factor(config, step, network.history)
            optimiser.step()
        recent.append(loss.item())
        if (step + 1) % config.validate_every and step + 1 < config.steps:
            continue
        for buffer in network.buffers() if shared else ():
            distributed.broadcast(buffer, 0)
        score = _validate(network, validation)
        if all(score < record["validation"] for record in network.history):
            best = {name: tensor.clone() for name, tensor in network.state_dict().items()}
        record = {"step": step + 1, "training": float(np.mean(recent)), "validation": score}
        network.history.append({**record, "seconds": time.perf_counter() - began})
        bar.set_postfix(validation=f"{score:.2f}")
        recent.clear()
        if rank == 0:
            save_checkpoint(checkpoint, network, best, optimisers)
    if rank == 0:
        network.load_state_dict(best)
        if config.settle:
            settle(network, _unseen(network))
            network.history[-1]["seconds"] = time.perf_counter() - began
        save_network(network, out)
        checkpoint.unlink(missing_ok=True)
