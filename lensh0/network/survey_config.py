"""Everything that defines a network for real telescopes, and its training."""

from typing import Literal, Self

from pydantic import Field, PositiveInt, model_validator

from helpers.settings import Settings
from lensh0.mocks.varied_images import MockPopulation


class TelescopeTraining(Settings):
    """A training run on varied mocks. The defaults are those of the shipped `telescopes`."""

    kind: Literal["telescopes"] = "telescopes"
    skies: MockPopulation = MockPopulation()
    widths: tuple[PositiveInt, PositiveInt] = (48, 256)  # around the ring; in the perceptron
    depths: tuple[PositiveInt, PositiveInt] = (2, 3)  # residual blocks in each
    components: int = Field(default=3, ge=1, le=8)
    dropout: float = Field(default=0.1, ge=0, lt=1)
    n_train: PositiveInt = 94208
    n_validation: int = Field(default=5120, ge=16)
    epochs: float = Field(default=7.0, gt=0)
    batch_size: int = Field(default=384, ge=2, le=8192)
    learning_rate: float = Field(default=0.01, gt=0)
    weight_decay: float = Field(default=0.1, ge=0)
    delay_weight: float = Field(default=2.0, ge=0)  # of the marginal of gamma and the potentials
    flag_weight: float = Field(default=5.0, ge=0)  # of the flags' cross-entropy
    validate_every: PositiveInt = 200  # steps; also how often a checkpoint is written
    seed: int = Field(default=102, ge=0)

    @model_validator(mode="after")
    def _trainable(self) -> Self:
        if self.n_train < 2 * self.batch_size:
            raise ValueError("n_train is less than two batches")
        return self

    @property
    def steps(self) -> int:
        """Optimiser steps in the whole run."""
        return max(1, round(self.epochs * self.n_train / self.batch_size))
