"""Two repairs that keep the mixture head calibrated, which plain training does not."""

import math
from collections.abc import Iterable

import torch

from helpers.bnn.loss import negative_log_density, unpack
from helpers.bnn.network import Network, P

Batch = tuple[list[torch.Tensor], torch.Tensor]  # inputs, and targets in the frame
_EPOCHS = 6  # of settling
_RATE = 5e-4  # Adam's, at the start of settling
_DEAD = 0.01  # the mean weight below which a Gaussian no longer learns


@torch.no_grad()
def revive(network: Network, batch: Batch) -> None:
    """If the first Gaussian has died out, restart it as a wider copy of the second.

    Without weight it gets no gradient, and the second alone has too wide a core and thin tails.
    """
    inputs = [tensor[:64] for tensor in batch[0]]
    weights = network.eval()(inputs)[0].log_weights.exp()
    network.train()
    if weights[:, 0].mean() > _DEAD:
        return
    size = network.head.out_features // 2
    for values in (network.head.weight, network.head.bias):
        values[:size] = values[size:-1]
        values[-1] = 0  # the logit of the first Gaussian's weight
    network.head.bias[P : 2 * P] -= math.log(1.5)


def settle(network: Network, batches: Iterable[Batch]) -> None:
    """Refit the Gaussians' covariances and weights to the errors on lenses that it has not seen.

    In training they also had to cover rounding, the optimiser's jitter and dropout. The first two
    are now gone, and the passes of `predict` add the third, which would then count twice.
    """
    network.eval()
    shape, head = network.config.architecture, network.head
    network.dropout.rate = 0
    with torch.no_grad():
        seen = [
            (network.body(*inputs), ((targets - network.target_mean) / network.target_std)[:, :P])
            for inputs, targets in batches
        ]
    network.dropout.rate = shape.dropout
    size = head.out_features // shape.components
    steps = _EPOCHS * len(seen)
    means = [i * size + j for i in range(shape.components) for j in range(P)]
    optimiser = torch.optim.Adam(head.parameters(), _RATE, betas=(0.9, 0.98))
    for step, (features, targets) in enumerate(seen * _EPOCHS):
        mixture = unpack(head(features), P, shape.components, shape.rank)
        slope = network.config.gamma_weight * negative_log_density(mixture, targets, last=1)
        loss = (negative_log_density(mixture, targets) + slope).mean()
        parameters = list(head.parameters())
        for values, gradient in zip(parameters, torch.autograd.grad(loss, parameters), strict=True):
            gradient[means] = 0
            values.grad = gradient
        optimiser.param_groups[0]["lr"] = _RATE * (1 - step / steps)
        optimiser.step()
