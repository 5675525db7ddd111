"""A Monte Carlo dropout network that gives the posterior of a lens model, and its file."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import nn

from helpers import __version__
from helpers.bnn import loss, polar
from helpers.bnn.config import Training
from helpers.bnn.resnets import CompactResNet, Dropout, PaperResNet, seed_dropout
from helpers.bnn.targets import AUXILIARY, TARGETS, to_sky
from helpers.files import InputError, atomic, check_version
from helpers.lensing.model import PARAMETERS
from helpers.mixture import Mixture

FORMAT_VERSION = 1
SHIPPED = Path(__file__).parent / "networks"
PASSES = 12  # with different dropout masks, whose Gaussians make one posterior
P = len(PARAMETERS)


class Network(nn.Module):
    """A ResNet with a mixture head. `config` and `history` record its training."""

    target_mean: torch.Tensor
    target_std: torch.Tensor

    def __init__(self, config: Training) -> None:
        super().__init__()
        self.config = config
        shape = config.architecture
        self.history: list[dict[str, float]] = []
        self.dropout = dropout = Dropout(shape.dropout)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(config.seed)
            self.body: CompactResNet | PaperResNet = (
                CompactResNet(shape.widths, shape.depths, dropout, shape.recentre)
                if shape.kind == "compact"
                else PaperResNet(dropout)
            )
            self.head = nn.Linear(
                self.body.features, loss.output_size(P, shape.components, shape.rank)
            )
            self.auxiliary = nn.Linear(self.body.features, len(AUXILIARY))
            for layer in (self.head, self.auxiliary):
                nn.init.normal_(layer.weight, std=1e-3)
                nn.init.zeros_(layer.bias)
        self.register_buffer("target_mean", torch.zeros(len(TARGETS)))
        self.register_buffer("target_std", torch.ones(len(TARGETS)))

    def forward(
        self, inputs: list[torch.Tensor], low_precision: bool = False
    ) -> tuple[loss.Gaussians, torch.Tensor]:
        """The mixture and the auxiliary predictions, both of standardised targets in the frame."""
        with torch.autocast(inputs[0].device.type, torch.bfloat16, enabled=low_precision):
            features = self.body(*inputs).float()
        shape = self.config.architecture
        mixture = loss.unpack(self.head(features), P, shape.components, shape.rank)
        return mixture, self.auxiliary(features)

    @torch.no_grad()
    def predict(self, images: np.ndarray, seed: int = 0, passes: int = PASSES) -> Mixture:
        """Posteriors over PARAMETERS for images (n, 64, 64) of 0.08" pixels in e-/s.

        The seed fixes the dropout masks. Each lens goes through alone, with the same masks, so
        its posterior does not depend on the others. Raises LensFailure if a pixel is NaN, infinite
        or too large to compute with.
        """
        images = polar.checked_images(images)
        if self.training:
            self.eval()
        if not self.config.architecture.dropout:
            passes = 1
        results = [self._posterior(image, seed, passes) for image in images]
        return Mixture(*map(np.array, zip(*results, strict=True)))

    def _posterior(self, image: np.ndarray, seed: int, passes: int) -> tuple:
        """One image's weights (k,), means (k, P) and covariances (k, P, P), on the sky."""
        seed_dropout(seed)
        arrays, frame = self.body.prepare(image[None])
        device = self.target_std.device
        inputs = [torch.from_numpy(array.repeat(passes, 0)).to(device) for array in arrays]
        mixture, _ = self(inputs)
        log_weights, means, factors = (t.flatten(0, 1).double().cpu().numpy() for t in mixture)
        mean, std = (t[:P].double().cpu().numpy() for t in (self.target_mean, self.target_std))
        matrix, offset = to_sky(frame)
        turn = matrix[0, :P, :P]
        weights = np.exp(log_weights) + 1e-30
        roots = turn * std @ np.linalg.inv(factors)
        means = (means * std + mean) @ turn.T + offset[0, :P]
        return weights / weights.sum(), means, roots @ roots.mT


def write_tensors(path: Path, tensors: dict[str, torch.Tensor], **metadata: Any) -> None:
    """Write a safetensors file atomically, with metadata as JSON."""
    metadata = {"format_version": FORMAT_VERSION, "lensh0_version": __version__, **metadata}
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    with atomic(path) as scratch:
        scratch.write_bytes(save(tensors, {k: json.dumps(v) for k, v in metadata.items()}))


def read_tensors(path: Path) -> tuple[dict[str, torch.Tensor], dict[str, Any]]:
    """The tensors and metadata of a file from `write_tensors`."""
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            check_version(path, "network", metadata.get("format_version"), FORMAT_VERSION)
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        return tensors, {key: json.loads(value) for key, value in metadata.items()}
    except (OSError, SafetensorError, json.JSONDecodeError) as error:
        raise InputError(f"{path}: not a readable network: {error}") from error


def save_network(network: Any, path: str | Path) -> None:
    """Store a network with its settings. The body's matrices are rounded to float16."""
    tensors = {
        name: tensor.half() if name.startswith("body") and tensor.ndim > 1 else tensor
        for name, tensor in network.state_dict().items()
    }
    settings = network.config.model_dump(mode="json")
    write_tensors(Path(path), tensors, settings=settings, history=network.history)


def network_path(name: str | Path, *folders: Path) -> Path:
    """The file of a network that is shipped, or in `folders`; any other name is itself a path."""
    files = (file for folder in (SHIPPED, *folders) for file in folder.glob("*.safetensors"))
    shipped = {file.stem: file for file in files}
    path = shipped.get(str(name), Path(name))
    if not path.is_file():
        raise InputError(
            f"{name}: no such file, nor a shipped network ({', '.join(sorted(shipped))})"
        )
    return path


def restore(network: Any, path: Path, tensors: dict[str, torch.Tensor], metadata: dict) -> None:
    """Give a new network the weights and history that were read from `path`."""
    try:
        network.load_state_dict(tensors)
    except RuntimeError as error:
        raise InputError(f"{path}: the weights do not fit the stored settings") from error
    network.history = metadata.get("history", [])
    network.eval()


def load_network(name: str | Path = "general") -> Network:
    """Open a shipped network by name, or a file from `lensh0 train`."""
    path = network_path(name)
    tensors, metadata = read_tensors(path)
    settings = metadata.get("settings")
    if isinstance(settings, dict) and "kind" in settings:
        raise InputError(f"{path}: not a network of the paper's kind, which is needed here")
    network = Network(Training.checked(settings, str(path)))
    restore(network, path, tensors, metadata)
    return network
