"""The dropout ResNet that turns a lens's inputs into a mixture of Gaussians and flags."""

from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from helpers.bnn.loss import Gaussians, output_size, unpack
from helpers.bnn.resnets import Block, Dropout, seed_dropout
from helpers.mixture import Mixture
from lensh0.network.examples import INPUTS
from lensh0.network.features.inputs import (
    ANGLES,
    ANSWERS,
    CHANNELS,
    RADII,
    SCALARS,
    VARIANTS,
    NetworkInputs,
)
from lensh0.network.survey_config import TelescopeTraining

PASSES = 8  # with different dropout masks, whose Gaussians make one posterior
_SECTOR = 2  # angles that the stem reads at a time
_NARROW = 12  # features that a sector ends with
_CORRECTION = output_size(ANSWERS, 1, None)  # the head's outputs that move and shape one Gaussian


class Chances(NamedTuple):
    """The network's probabilities that a lens is not one for which its posterior holds."""

    odd_slope: float  # gamma lies beyond the prior
    two_deflectors: float  # the lens is two galaxies of like mass
    companion: float  # a second galaxy of some mass lies near the ring
    lost: float  # the quick fit is so far from the truth that no Gaussian reaches it


class TelescopeNetwork(nn.Module):
    """Convolutions around the ring, a residual perceptron, and a mixture head.

    Each Gaussian starts as a blend of the quick fit's variants, which the head moves and shapes.
    `config` and `history` record the training.
    """

    scalar_mean: torch.Tensor
    scalar_std: torch.Tensor

    def __init__(self, config: TelescopeTraining) -> None:
        super().__init__()
        self.config = config
        width, features = config.widths
        self.history: list[dict[str, float]] = []
        sectors = ANGLES // _SECTOR
        self.dropout = dropout = Dropout(config.dropout)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(config.seed)
            ring = nn.Sequential(
                nn.Linear(_SECTOR * CHANNELS * RADII, width),
                *(Block(width, dropout, True) for _ in range(config.depths[0])),
                nn.LayerNorm(width),
                nn.Linear(width, _NARROW),
                nn.Flatten(),
                dropout,
                nn.Linear(_NARROW * sectors, features),
            )
            dense = nn.Sequential(
                *(Block(features, dropout, False) for _ in range(config.depths[1])),
                nn.LayerNorm(features),
            )
            scalars = nn.Linear(SCALARS, features)
            self.body = nn.ModuleDict({"ring": ring, "scalars": scalars, "dense": dense})
            self.head = nn.Linear(features, config.components * (_CORRECTION + VARIANTS + 1))
            self.flags = nn.Linear(features, len(Chances._fields))
            for layer in (self.head, self.flags):
                nn.init.normal_(layer.weight, std=1e-3)
        with torch.no_grad():
            self.flags.bias.fill_(-3)
            # The Gaussians start with different widths, so that they learn different things.
            biases = self.head.bias.zero_().view(config.components, -1)
            biases[:, ANSWERS : 2 * ANSWERS] = torch.linspace(0, -1, config.components)[:, None]
        self.widening = nn.Parameter(torch.zeros(ANSWERS), requires_grad=False)  # ln of a factor
        self.register_buffer("scalar_mean", torch.zeros(SCALARS))
        self.register_buffer("scalar_std", torch.ones(SCALARS))

    def forward(
        self, view: torch.Tensor, scalars: torch.Tensor, shifts: torch.Tensor, roots: torch.Tensor
    ) -> tuple[Gaussians, torch.Tensor]:
        """The mixture over the answer, and the logits (n, 4) of Chances, for n lenses."""
        n = len(view)
        body = self.body
        known = ((scalars - self.scalar_mean) / self.scalar_std).clamp(-6, 6)
        ring = body["ring"](view.reshape(n, ANGLES // _SECTOR, -1))
        features = body["dense"](body["scalars"](known) + ring / 4)
        raw = self.head(features).view(n, self.config.components, -1)
        correction = unpack(raw[..., :_CORRECTION].reshape(-1, _CORRECTION), ANSWERS, 1, None)
        blend = (2 * raw[..., _CORRECTION:-1]).softmax(-1)
        root = (blend @ roots.flatten(2)).unflatten(-1, (ANSWERS, ANSWERS))
        means = blend @ shifts + (root * correction.means.reshape(n, -1, 1, ANSWERS)).sum(-1)
        factors = torch.linalg.solve_triangular(
            root, correction.factors.view_as(root), upper=True, left=False
        )
        return Gaussians(raw[..., -1].log_softmax(-1), means, factors), self.flags(features)

    def passes(self, inputs: list[torch.Tensor]) -> tuple[Gaussians, torch.Tensor]:
        """One mixture of PASSES with dropout for each lens, and the mean Chances (n, 4)."""
        n = len(inputs[0])
        mixture, logits = self(*(tensor.repeat_interleave(PASSES, 0) for tensor in inputs))
        log_weights, means, factors = (part.reshape(n, -1, *part.shape[2:]) for part in mixture)
        factors = factors * (-self.widening[:, None]).exp()
        chances = logits.sigmoid().view(n, PASSES, -1).mean(1)
        return Gaussians(log_weights.log_softmax(1), means, factors), chances

    @torch.no_grad()
    def answer(self, inputs: NetworkInputs, seed: int) -> tuple[Mixture, Chances]:
        """The posterior of one lens, and the probabilities of its flags.

        The posterior is over the 11 parameters and then the k - 1 Fermat potentials less image
        A's, in arcsec and arcsec^2. The seed fixes the dropout.
        """
        seed_dropout(seed)
        arrays = [getattr(inputs, name)[None] for name in INPUTS]
        mixture, chances = self.passes([torch.tensor(a, dtype=torch.float32) for a in arrays])
        log_weights, means, factors = (part[0].double().numpy() for part in mixture)
        roots = np.linalg.inv(factors)
        weights = np.exp(log_weights) + 1e-30
        posterior = inputs.in_observed_frame(
            Mixture(weights / weights.sum(), means, roots @ roots.mT)
        )
        return posterior, Chances(*chances[0].tolist())
