"""The prior of one parameter, as a YAML file gives it."""

import math
from typing import Self

import numpy as np
from pydantic import Field, model_validator
from scipy.special import ndtr, ndtri

from helpers.settings import Settings


class Distribution(Settings):
    """A normal distribution cut to [low, high], or a uniform one where there is no mean.

    With `log` it is lognormal: `mean` is then its median, and `std` the scatter of its logarithm.
    Without a mean it is log-uniform.
    """

    mean: float | None = None
    std: float | None = Field(default=None, ge=0)
    low: float | None = None
    high: float | None = None
    log: bool = False

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.mean is None) != (self.std is None):
            raise ValueError("give both mean and std, or neither")
        if self.mean is None and (self.low is None or self.high is None):
            raise ValueError("a uniform distribution needs low and high")
        if self.log and self.mean is None and self.bounds[0] <= 0:
            raise ValueError("a uniform distribution with log needs a positive low")
        if self.log and self.mean is not None and (self.mean <= 0 or self.bounds[0] < 0):
            raise ValueError("a distribution with log needs a positive mean, and no negative low")
        if self.log and self.bounds[1] <= 0:
            raise ValueError("a distribution with log needs a positive high")
        if self.bounds[0] > self.bounds[1]:
            raise ValueError("low is above high")
        return self

    @property
    def bounds(self) -> tuple[float, float]:
        """The lowest and highest value."""
        least = 0.0 if self.log else -np.inf
        low = least if self.low is None else self.low
        high = np.inf if self.high is None else self.high
        return low, high

    @property
    def _of_logarithm(self) -> "Distribution":
        given = (self.mean, self.low, self.high)
        mean, low, high = (math.log(value) if value else None for value in given)
        return Distribution(mean=mean, std=self.std, low=low, high=high)

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Draw n values."""
        if self.log:
            return np.exp(self._of_logarithm.sample(n, rng)).clip(*self.bounds)
        if self.mean is None:
            return rng.uniform(*self.bounds, n)
        if not self.std:
            return np.full(n, self.mean)
        low, high = ndtr((np.array(self.bounds) - self.mean) / self.std)
        return np.clip(self.mean + self.std * ndtri(rng.uniform(low, high, n)), *self.bounds)

    def quantile(self, shares: np.ndarray) -> np.ndarray:
        """The values below which `shares` of the distribution lie."""
        low, high = self.bounds
        if self.log:
            values = np.exp(self._of_logarithm.quantile(shares))
        elif self.mean is None:
            values = low + (high - low) * shares
        else:
            std = self.std or 1e-300
            offsets = (np.array([low, high]) - self.mean).clip(-40 * std, 40 * std)
            first, last = ndtr(offsets / std)
            values = self.mean + std * ndtri(first + (last - first) * shares)
        return np.clip(values, low, high)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """The log density up to a constant, and -inf outside the bounds."""
        std = self.std or np.inf
        if self.log:
            log_x = np.log(np.maximum(x, 1e-300))
            inside = -0.5 * ((log_x - math.log(self.mean or 1)) / std) ** 2 - log_x
        else:
            inside = -0.5 * ((x - (self.mean or 0)) / std) ** 2
        low, high = self.bounds
        return np.where((x >= low) & (x <= high), inside, -np.inf)
