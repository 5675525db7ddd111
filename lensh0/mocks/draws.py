"""Random draws that the mocks share."""

import numpy as np
from numpy.random import Generator


def in_annulus(rng: Generator, nearest: float, furthest: float) -> complex:
    """A point drawn uniformly between two radii."""
    radius = np.sqrt(rng.uniform(nearest**2, furthest**2))
    return complex(radius * np.exp(2j * np.pi * rng.uniform()))


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """A number whose logarithm is drawn uniformly."""
    return float(low * (high / low) ** rng.uniform())


def shape(rng: Generator, q: float, scatter: float = 0.15) -> complex:
    """e1 + i e2, for an axis ratio drawn about q between 0.3 and 1, and any angle."""
    drawn = rng.normal(q, scatter)
    while not 0.3 < drawn < 1:
        drawn = rng.normal(q, scatter)
    return complex((1 - drawn) / (1 + drawn) * np.exp(2j * np.pi * rng.uniform()))
