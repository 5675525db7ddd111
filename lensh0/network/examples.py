"""The training set: varied mocks as the network reads them, with their true answers."""

import numpy as np

from helpers.failure import LensFailure
from helpers.lensing.model import GAMMA, THETA_E
from lensh0.mocks.varied_images import MockPopulation, varied_mock
from lensh0.model.whole_lens import SATELLITE
from lensh0.network.features.inputs import network_inputs
from lensh0.network.features.quick_fit import QuickFit
from lensh0.network.features.stamps import stamp_of

SHARD = 1024  # mocks in a file
INPUTS = ("view", "scalars", "shifts", "roots")
_LARGEST = 6e4  # that half precision can hold


def example(seed: int, number: int, population: MockPopulation) -> dict[str, np.ndarray] | None:
    """One mock's INPUTS, its `answer` and its `facts`; None if its quick fit fails.

    The facts are gamma, whether that is an odd slope, and a companion's theta_E over the lens's.
    """
    observation, truth = varied_mock(seed, number, population)
    try:
        with np.errstate(all="ignore"):
            inputs = network_inputs(QuickFit(stamp_of(observation, np.asarray(observation.psf))))
    except (LensFailure, ArithmeticError, ValueError):
        return None
    model = truth.model
    rng = np.random.default_rng([seed, number, 2])
    row = {name: getattr(inputs, name) for name in INPUTS}
    row["answer"] = inputs.answer(model, truth.fermat, rng).clip(-1e4, 1e4)
    row["facts"] = np.array([model[GAMMA], truth.odd_slope, model[SATELLITE] / model[THETA_E]])
    return row if all(np.abs(values).max() < _LARGEST for values in row.values()) else None


def example_arrays(
    population: MockPopulation, seed: int, first: int, n: int
) -> dict[str, np.ndarray]:
    """The examples of n consecutive mocks, stacked, in half precision."""
    examples = (example(seed, first + i, population) for i in range(n))
    rows = [row for row in examples if row is not None]
    return {name: np.array([row[name] for row in rows], np.float16) for name in rows[0]}
