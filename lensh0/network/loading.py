"""Either kind of network by its name or file: the paper's kind, or that for real telescopes."""

from pathlib import Path

from helpers.bnn import network as paper
from helpers.distribution import Distribution
from lensh0.network.resnet import TelescopeNetwork
from lensh0.network.survey_config import TelescopeTraining

AnyNetwork = paper.Network | TelescopeNetwork


def network_path(name: str | Path) -> Path:
    """The file of a shipped network, given its name; any other name is itself a path."""
    return paper.network_path(name, Path(__file__).parent)


def load_network(name: str | Path = "general") -> AnyNetwork:
    """Open a trained network.

    Args:
        name: a shipped network's name, or a file from `lensh0 train`.

    Returns:
        The network, with its `config` and `history`. One of the paper's kind can `predict`
        posteriors of images, and one of the kind "telescopes" is run through `infer`.
    """
    path = network_path(name)
    tensors, metadata = paper.read_tensors(path)
    settings = metadata.get("settings")
    if not isinstance(settings, dict) or "kind" not in settings:
        return paper.load_network(path)
    network = TelescopeNetwork(TelescopeTraining.checked(settings, str(path)))
    paper.restore(network, path, tensors, metadata)
    return network


def is_papers_kind(network: AnyNetwork) -> bool:
    """Whether a network reads pixels alone, as the paper's does."""
    return not isinstance(network, TelescopeNetwork)


def slope_prior(network: AnyNetwork) -> Distribution:
    """The prior on gamma of a network's training set."""
    if isinstance(network, TelescopeNetwork):
        return network.config.skies.gamma
    return network.config.prior.gamma
