"""The nonlinear parameters of a model, in named blocks."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np

FIXED = 1e-7  # the standard deviation of a parameter that is held at its mean


class Parameter(NamedTuple):
    """A normal prior, and the limits within which the model can be computed."""

    mean: float
    std: float
    low: float = -inf
    high: float = inf


@dataclass(frozen=True, eq=False)
class Parameters:
    """Blocks of parameters, and their values in one vector. Changing it gives a copy."""

    blocks: Mapping[str, Mapping[str, Parameter]] = field(default_factory=dict)
    values: np.ndarray = field(default_factory=lambda: np.empty(0))

    @cached_property
    def rows(self) -> dict[str, slice]:
        """Where each block lies in the vector."""
        rows, start = {}, 0
        for name, block in self.blocks.items():
            rows[name] = slice(start, start + len(block))
            start += len(block)
        return rows

    @cached_property
    def priors(self) -> np.ndarray:
        """(4, n): the means, the standard deviations, and the lower and upper limits."""
        return np.array([prior for block in self.blocks.values() for prior in block.values()]).T

    @property
    def free(self) -> np.ndarray:
        """Which parameters (n,) are not held fixed."""
        return self.priors[1] > FIXED

    def __getitem__(self, block: str) -> np.ndarray:
        return self.values[self.rows[block]]

    def has_same_rows(self, other: "Parameters") -> bool:
        """Whether each row of the two vectors holds the same parameter, at whatever value."""
        return self.blocks is other.blocks or self._names() == other._names()

    def _names(self) -> list[tuple[str, str]]:
        return [(block, name) for block, priors in self.blocks.items() for name in priors]

    def row(self, block: str, name: str) -> int:
        """Where one parameter lies in the vector."""
        return self.rows[block].start + list(self.blocks[block]).index(name)

    def get(self, block: str, name: str) -> float:
        """The value of one parameter."""
        return float(self.values[self.row(block, name)])

    def point(self, block: str) -> complex:
        """x + iy of a block that has a position."""
        return complex(self.get(block, "x"), self.get(block, "y"))

    def at(self, values: np.ndarray) -> "Parameters":
        """The same blocks at other values (n,), held within their limits."""
        low, high = self.priors[2:]
        moved = copy(self)  # which shares the cached `rows` and `priors`
        object.__setattr__(moved, "values", values.clip(low, high))
        return moved

    def set(self, block: str, **values: float) -> "Parameters":
        """With some values of one block changed."""
        vector = self.values.copy()
        for name, value in values.items():
            vector[self.row(block, name)] = value
        return self.at(vector)

    def add(self, block: str, **priors: Parameter) -> "Parameters":
        """With these priors in a block. A new parameter starts at its prior's mean."""
        old = self.blocks.get(block, {})
        new = [prior.mean for name, prior in priors.items() if name not in old]
        end = self.rows[block].stop if block in self.blocks else len(self.values)
        values = np.r_[self.values[:end], new, self.values[end:]]
        return Parameters({**self.blocks, block: {**old, **priors}}).at(values)

    def without(self, *blocks: str) -> "Parameters":
        """With some blocks removed."""
        kept = {name: block for name, block in self.blocks.items() if name not in blocks}
        return Parameters(kept, np.concatenate([self[name] for name in kept]))


def position(place: complex, std: float, reach: float = inf) -> dict[str, Parameter]:
    """The priors of x and y within `std` of a place, and never beyond `reach`, in arcsec."""
    pairs = (("x", place.real), ("y", place.imag))
    return {name: Parameter(mean, std, mean - reach, mean + reach) for name, mean in pairs}
