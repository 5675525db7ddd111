import torch

from helpers.bnn.config import Training
from helpers.bnn.head import revive, settle
from helpers.bnn.loss import negative_log_density
from helpers.bnn.network import Network, P
from helpers.simulation.datasets import simulate


def untrained():
    """A network of unit Gaussians about zero, and a batch whose targets scatter by a half."""
    network = Network(Training(architecture={"widths": (8, 32), "depths": (1, 1), "dropout": 0}))
    inputs = list(map(torch.from_numpy, network.body.prepare(simulate(32, 0).images)[0]))
    generator = torch.Generator().manual_seed(0)
    targets = 0.5 * torch.randn(32, len(network.target_std), generator=generator)
    return network.eval(), (inputs, targets)


@torch.no_grad()
def test_only_a_dead_gaussian_is_restarted():
    network, batch = untrained()
    before = network.head.weight.clone()
    revive(network, batch)
    assert torch.equal(network.head.weight, before)
    network.head.bias[-1] = -9
    revive(network, batch)
    log_weights, means, factors = network(batch[0])[0]
    torch.testing.assert_close(log_weights[:, 0].exp(), torch.full((32,), 0.25))
    torch.testing.assert_close(means[:, 0], means[:, 1])
    torch.testing.assert_close(1.5 * factors[:, 0], factors[:, 1])


def test_settling_fits_the_widths_and_keeps_the_means():
    network, batch = untrained()
    before = network(batch[0])[0]
    settle(network, [batch] * 20)
    after = network(batch[0])[0]
    assert torch.equal(after.means, before.means)
    old, new = (negative_log_density(each, batch[1][:, :P]).mean() for each in (before, after))
    assert new < old - 2
