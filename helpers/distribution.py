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
        if self.log and not ((self.mean is None or self.mean > 0) and (self.low or 0) > 0):
            raise ValueError("a distribution with log needs a positive low, and no negative mean")
        if self.bounds[0] > self.bounds[1]:
            raise ValueError("low is above high")
        return self

    @property
    def bounds(self) -> tuple[float, float]:
        """The lowest and highest value."""
        return -np.inf if self.low is None else self.low, np.inf if self.high is None else self.high

    @property
    def _of_logarithm(self) -> "Distribution":
        mean, low, high = (x and math.log(x) for x in (self.mean, self.low, self.high))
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
        ends = np.array(self.bounds)
        low, high = np.log(ends) if self.log else ends
        if self.mean is None:
            values = low + (high - low) * shares
        else:
            mean, std = math.log(self.mean) if self.log else self.mean, self.std or 1e-300
            first, last = ndtr((np.array([low, high]) - mean).clip(-40 * std, 40 * std) / std)
            values = mean + std * ndtri(first + (last - first) * shares)
        return np.clip(np.exp(values) if self.log else values, *ends)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """The log density up to a constant, and -inf outside the bounds."""
        if self.log:
            log_x = np.log(np.maximum(x, 1e-300))
            inside = -0.5 * ((log_x - math.log(self.mean or 1)) / (self.std or np.inf)) ** 2 - log_x
        else:
            inside = -0.5 * ((x - (self.mean or 0)) / (self.std or np.inf)) ** 2
        return np.where((x >= self.bounds[0]) & (x <= self.bounds[1]), inside, -np.inf)
