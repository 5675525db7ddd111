"""The algebra of the quick fit: priors, normal equations, and the model's errors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from helpers.compilation import f4, vectorised


@dataclass
class Block:
    """Parameters with normal priors. Linear ones are amounts of light."""

    values: np.ndarray
    widths: Any
    means: Any = 0.0
    largest_step: Any = np.inf  # finite for those that are not linear


@dataclass
class Equations:
    """The last step's normal equations, with each prior as a row whose width may be changed."""

    normal: np.ndarray  # (p, p), of the pixels
    pull: np.ndarray  # (p,)
    rows: np.ndarray  # (t, p) derivatives of the constraints between parameters
    offsets: np.ndarray  # (p + t,) from each prior's mean, and then of each constraint
    widths: np.ndarray  # (p + t,)
    where: dict[str, slice]  # in `offsets`, by block and by constraint

    def solve(self, factors: Any = 1.0, trust: float = 1.0) -> tuple[np.ndarray, np.ndarray, float]:
        """The step, the precision's lower root and ln of the evidence, up to a constant.

        The priors' widths are multiplied by `factors`, and the pixels' weights by `trust`.
        """
        p = len(self.pull)
        weights = (self.widths * factors) ** -2.0
        precision = trust * self.normal + (self.rows.T * weights[p:]) @ self.rows
        precision.flat[:: p + 1] += weights[:p]
        pulls = weights * self.offsets
        pull = trust * self.pull - pulls[:p] - pulls[p:] @ self.rows
        root = linalg.cholesky(precision, lower=True, check_finite=False)
        step = linalg.cho_solve((root, True), pull, check_finite=False)
        evidence = (step @ pull - pulls @ self.offsets + np.log(weights).sum()) / 2
        return step, root, float(evidence - np.log(np.diag(root)).sum())


@vectorised
def model_errors(squares: np.ndarray, terms: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The most likely weights of variances `terms` (n, pixels), for squared residuals."""
    weights = start.copy()
    for _ in range(8):
        inverse = f4(1) / (weights @ terms)
        excess = np.minimum(squares * inverse, f4(12)) * inverse
        weights *= (terms @ excess + f4(1e-20)) / (terms @ inverse + f4(1e-20))
    return weights


def normal_equations(
    design: np.ndarray, weights: np.ndarray, exact: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Of derivatives (p + 1, pixels) that end with the residuals. Overwrites `design`."""
    first, last = np.flatnonzero(weights)[[0, -1]]
    rows = design[:, first : last + 1]
    rows *= np.sqrt(weights[first : last + 1])
    if exact:
        rows = rows.astype(float)
    products = (rows @ rows.T).astype(float)
    products.flat[:: len(rows) + 1] *= 1 + (1e-12 if exact else 4e-6)  # above the rounding
    return products[:-1, :-1], products[:-1, -1]
