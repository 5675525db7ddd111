"""The training loop of both kinds of network, and the checkpoint from which it resumes."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import distributed
from tqdm.auto import tqdm

from helpers.bnn.network import read_tensors, save_network, write_tensors
from helpers.files import InputError


def save_checkpoint(path: Path, network: Any, best: dict, optimisers: list) -> None:
    """Store a network with its `config` and `history`, its best weights, and its optimisers."""
    tensors = {f"best/{name}": tensor for name, tensor in best.items()}
    tensors |= {f"now/{name}": tensor for name, tensor in network.state_dict().items()}
    for i, optimiser in enumerate(optimisers):
        for j, state in optimiser.state_dict()["state"].items():
            tensors |= {f"optimiser{i}/{j}/{name}": tensor for name, tensor in state.items()}
    settings = network.config.model_dump(mode="json")
    write_tensors(path, tensors, settings=settings, history=network.history)


def resume(path: Path, network: Any, optimisers: list) -> dict:
    """Restore the network and optimisers, and return the best weights so far."""
    tensors, metadata = read_tensors(path)
    if type(network.config).checked(metadata.get("settings"), str(path)) != network.config:
        raise InputError(f"{path}: a run with other settings left this; delete it to start afresh")

    def under(prefix: str) -> dict[str, torch.Tensor]:
        return {
            name.removeprefix(prefix): tensor.clone()
            for name, tensor in tensors.items()
            if name.startswith(prefix)
        }

    network.load_state_dict(under("now/"))
    network.history = metadata["history"]
    for i, optimiser in enumerate(optimisers):
        indices = {name.split("/")[0] for name in under(f"optimiser{i}/")}
        state = {int(j): under(f"optimiser{i}/{j}/") for j in indices}
        optimiser.load_state_dict({**optimiser.state_dict(), "state": state})
    return under("best/")


def rank_and_ranks() -> tuple[int, int]:
    """This process's number, and how many share each batch under torchrun."""
    shared = distributed.is_available() and distributed.is_initialized()
    return (distributed.get_rank(), distributed.get_world_size()) if shared else (0, 1)


def run_training(
    network: Any,
    optimisers: list,
    out: Path,
    losses: Callable[[int], Iterator[tuple[torch.Tensor, torch.Tensor]]],
    rate_factor: Callable[[int], float],
    validate: Callable[[], dict[str, float]],
    finish: Callable[[], None],
) -> None:
    """Train, call `finish` on the weights with the best validation loss, and write them to `out`.

    From a given step on, `losses` yields the loss to record and the objective to minimise.
    `validate` returns scores, among them "validation". A second call resumes an interrupted one.
    """
    config = network.config
    rank, ranks = rank_and_ranks()
    rates = [optimiser.param_groups[0]["lr"] for optimiser in optimisers]
    checkpoint = out.with_name(f"{out.name}.checkpoint")
    best = resume(checkpoint, network, optimisers) if checkpoint.exists() else {}
    last = network.history[-1] if network.history else {"step": 0, "seconds": 0.0}
    start = int(last["step"])
    began = time.perf_counter() - last["seconds"]
    recent = []  # the losses since the last validation
    hidden = None if rank == 0 else True  # with None, the bar shows only in a terminal
    bar = tqdm(losses(start), "training", config.steps, initial=start, disable=hidden)
    for step, (loss, objective) in enumerate(bar, start):
        network.zero_grad()
        (objective / ranks).backward()
        if ranks > 1:
            for parameter in network.parameters():
                if parameter.grad is not None:
                    distributed.all_reduce(parameter.grad)
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0, error_if_nonfinite=True)
        for optimiser, rate in zip(optimisers, rates, strict=True):
            optimiser.param_groups[0]["lr"] = rate * rate_factor(step)
            optimiser.step()
        recent.append(loss.item())
        if (step + 1) % config.validate_every and step + 1 < config.steps:
            continue
        if ranks > 1:
            for buffer in network.buffers():
                distributed.broadcast(buffer, 0)
        record = {"step": step + 1, "training": float(np.mean(recent)), **validate()}
        if all(record["validation"] < earlier["validation"] for earlier in network.history):
            best = {name: tensor.clone() for name, tensor in network.state_dict().items()}
        network.history.append({**record, "seconds": time.perf_counter() - began})
        bar.set_postfix(validation=f"{record['validation']:.2f}")
        recent.clear()
        if rank == 0:
            save_checkpoint(checkpoint, network, best, optimisers)
    if rank == 0:
        network.load_state_dict(best)
        finish()
        network.history[-1]["seconds"] = time.perf_counter() - began
        save_network(network, out)
        checkpoint.unlink(missing_ok=True)
