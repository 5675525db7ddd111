"""Training on stored examples. The step number alone fixes a step, so a run can resume."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from torch.nn.functional import binary_cross_entropy_with_logits, logsigmoid

from helpers.bnn.loop import run_training
from helpers.bnn.loss import Gaussians, negative_log_density
from helpers.bnn.muon import Muon
from helpers.bnn.network import read_tensors, write_tensors
from helpers.bnn.resnets import seed_dropout
from lensh0.mocks.varied_images import MockPopulation
from lensh0.network.examples import INPUTS, example_arrays
from lensh0.network.features.inputs import ANSWERS, DELAYS
from lensh0.network.resnet import TelescopeNetwork
from lensh0.network.survey_config import TelescopeTraining

_COMPANION = 0.05  # theta_E over the main lens's, above which a satellite is flagged
_SECOND_DEFLECTOR = 0.3  # the same, from which the lens counts as two galaxies
_TO_H0 = ANSWERS - DELAYS.start  # the last answers, on which H0 rests
_LOST_SCALE = 6.0  # of the answers of lost quick fits, in units of their uncertainties

Examples = dict[str, torch.Tensor]


def write_examples(path: Path, population: MockPopulation, seed: int, first: int, n: int) -> None:
    """Store the `example_arrays` of n consecutive mocks as one shard."""
    arrays = example_arrays(population, seed, first, n)
    tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
    write_tensors(path, tensors, skies=n)


def load_examples(shards: Sequence[Path]) -> Examples:
    """All the shards' examples in memory, at 13 kB each."""
    parts = [read_tensors(path)[0] for path in shards]
    return {name: torch.cat([part.pop(name) for part in parts]) for name in list(parts[0])}


def _rows(examples: Examples, rows: torch.Tensor) -> Examples:
    return {name: values[rows].float() for name, values in examples.items()}


def _in_prior(batch: Examples) -> torch.Tensor:
    _, odd_slope, companion = batch["facts"].T
    return (odd_slope == 0) & (companion < _SECOND_DEFLECTOR)


def _surprise(
    mixture: Gaussians, lost: torch.Tensor, answers: torch.Tensor, last: int
) -> torch.Tensor:
    """-ln density (n,) of the `last` answers, mixed with a wide Cauchy of logit `lost`."""
    squares = (answers[:, -last:] / _LOST_SCALE).square().sum(1)
    half = (last + 1) / 2
    height = math.lgamma(half) - half * math.log(math.pi) - last * math.log(_LOST_SCALE)
    found = logsigmoid(-lost) - negative_log_density(mixture, answers, last)
    return -torch.logaddexp(found, logsigmoid(lost) + height - half * squares.log1p())


def _losses(network: TelescopeNetwork, batch: Examples) -> dict[str, torch.Tensor]:
    """Means over a batch. Lenses beyond the prior teach the flags alone."""
    mixture, logits = network(*(batch[name] for name in INPUTS))
    config = network.config
    kept = _in_prior(batch)
    joint, delays = (
        _surprise(mixture, logits[:, -1], batch["answer"], last)[kept].sum() / kept.sum().clamp(1)
        for last in (ANSWERS, _TO_H0)
    )
    _, odd_slope, companion = batch["facts"].T
    labels = torch.stack([odd_slope > 0, companion >= _SECOND_DEFLECTOR, companion > _COMPANION], 1)
    flags = binary_cross_entropy_with_logits(logits[:, :-1], labels.float())
    total = joint + config.delay_weight * delays + config.flag_weight * flags
    return {"objective": total, "joint": joint, "delays": delays, "flags": flags}


def _batches(examples: Examples, size: int) -> list[torch.Tensor]:
    return list(torch.arange(len(examples["answer"])).split(size))


@torch.no_grad()
def _validate(network: TelescopeNetwork, examples: Examples) -> dict[str, float]:
    seed_dropout(0)
    batches = _batches(examples, 512)
    losses = [_losses(network, _rows(examples, rows)) for rows in batches]
    sizes = list(map(len, batches))
    means = {
        name: float(np.average([batch[name].item() for batch in losses], weights=sizes))
        for name in losses[0]
    }
    return {"validation": means.pop("objective")} | means


def settle(network: TelescopeNetwork, examples: Examples) -> None:
    """Fit the `widening` to examples that were not trained on, with the passes of real use.

    In training each pass had to cover dropout's scatter, which the passes together add again.
    """
    seed_dropout(1)
    network.widening.zero_()
    parts = []
    with torch.no_grad():
        for rows in _batches(examples, 128):
            batch = _rows(examples, rows)
            mixture, chances = network.passes([batch[name] for name in INPUTS])
            lost = chances[:, -1].logit(1e-6)
            kept = _in_prior(batch)
            parts.append([tensor[kept] for tensor in (*mixture, lost, batch["answer"])])
    widening = torch.zeros(ANSWERS, requires_grad=True)
    optimiser = torch.optim.Adam([widening], 0.01)
    steps = 3 * len(parts)
    for step, (log_weights, means, factors, lost, answers) in enumerate(parts * 3):
        wider = Gaussians(log_weights, means, factors * (-widening[:, None]).exp())
        optimiser.zero_grad()
        torch.cat([_surprise(wider, lost, answers, n) for n in (ANSWERS, _TO_H0)]).sum().backward()
        optimiser.param_groups[0]["lr"] = 0.01 * (1 - step / steps)
        optimiser.step()
    network.widening.copy_(widening.detach())


def fit_network(config: TelescopeTraining, train: Examples, held_out: Examples, out: Path) -> None:
    """Train a network for real telescopes on the examples, by `run_training`."""
    network = TelescopeNetwork(config)
    n = len(train["answer"])
    scalars = held_out["scalars"].float()
    network.scalar_mean = scalars.mean(0)
    network.scalar_std = scalars.std(0).clamp(min=0.2)
    matrices = [p for p in network.body.parameters() if p.ndim == 2]
    trained = [p for p in network.parameters() if p.requires_grad]
    others = [p for p in trained if all(p is not matrix for matrix in matrices)]
    optimisers = [
        torch.optim.Adam(others, config.learning_rate / 8, betas=(0.9, 0.98)),
        Muon(matrices, config.learning_rate, config.weight_decay, torch.float32),
    ]

    def losses(start: int) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
        for step in range(start, config.steps):
            epoch, index = divmod(step, max(1, n // config.batch_size))
            if index == 0 or step == start:
                order = torch.from_numpy(np.random.default_rng([config.seed, epoch]).permutation(n))
            seed_dropout(config.seed * 2**32 + step)
            rows = order[index * config.batch_size :][: config.batch_size]
            objective = _losses(network, _rows(train, rows))["objective"]
            yield objective, objective

    run_training(
        network,
        optimisers,
        out,
        losses,
        rate_factor=lambda step: min(1, (step + 1) / 30, (1 - step / config.steps) / 0.8),
        validate=lambda: _validate(network, held_out),
        finish=lambda: settle(network, held_out),
    )
