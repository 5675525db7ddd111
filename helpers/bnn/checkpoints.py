"""The file from which an interrupted training run resumes."""

from pathlib import Path
from typing import Any

import torch

from helpers.bnn.network import read_tensors, write_tensors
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
            k.removeprefix(prefix): v.clone() for k, v in tensors.items() if k.startswith(prefix)
        }

    network.load_state_dict(under("now/"))
    network.history = metadata["history"]
    for i, optimiser in enumerate(optimisers):
        indices = {name.split("/")[0] for name in under(f"optimiser{i}/")}
        state = {int(j): under(f"optimiser{i}/{j}/") for j in indices}
        optimiser.load_state_dict({**optimiser.state_dict(), "state": state})
    return under("best/")
