"""Everything that defines a network and its training."""

from typing import Literal, Self

from pydantic import Field, PositiveInt, model_validator

from helpers.bnn import polar
from helpers.settings import Settings
from helpers.simulation.datasets import Simulation


class Architecture(Settings):
    """The network and the form of its posterior."""

    kind: Literal["compact", "resnet101"] = "compact"
    widths: tuple[PositiveInt, PositiveInt] = (96, 256)  # around the ring; in the perceptron
    depths: tuple[PositiveInt, PositiveInt] = (3, 3)  # residual blocks in each
    recentre: bool = True  # on the lens light; turn it off for images that have none
    dropout: float = Field(default=0.001, ge=0, lt=1)
    components: Literal[1, 2] = 2
    rank: PositiveInt | None = None  # a diagonal plus low-rank covariance, in place of a full one


class Training(Simulation):
    """A training run. `prior` and `instrument` define its images."""

    architecture: Architecture = Architecture()
    start_from: str | None = None  # a network to fine-tune: a shipped one's name, or a file
    n_train: PositiveInt = 262144
    n_validation: int = Field(default=2048, ge=2)
    epochs: float = Field(default=2.0, gt=0)
    batch_size: int = Field(default=256, ge=2, le=8192)
    optimiser: Literal["muon", "adam"] = "muon"  # adam follows the paper's schedule
    learning_rate: float = Field(default=0.02, gt=0)
    weight_decay: float = Field(default=0.02, ge=0)
    gamma_weight: float = Field(default=3.0, ge=0)  # of gamma's own marginal in the loss
    auxiliary_weight: float = Field(default=0.3, ge=0)
    settle: bool = True  # refit the covariances at the end
    validate_every: PositiveInt = 200  # steps; also how often a checkpoint is written
    seed: int = Field(default=100, ge=0)

    @model_validator(mode="after")
    def _trainable(self) -> Self:
        if (self.instrument.size, self.instrument.pixel_scale) != (polar.SIZE, polar.PIXEL_SCALE):
            raise ValueError('networks take images of 64 pixels of 0.08"')
        if self.n_train < self.batch_size:
            raise ValueError("n_train is less than batch_size")
        return self

    @property
    def simulation(self) -> Simulation:
        """The population and camera alone."""
        return Simulation(prior=self.prior, instrument=self.instrument)

    @property
    def steps(self) -> int:
        """Optimiser steps in the whole run."""
        return max(1, round(self.epochs * self.n_train / self.batch_size))
