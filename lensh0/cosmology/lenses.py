"""What one lens brings to the population, under one family of mass."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from helpers.h0.likelihood import DdtLikelihood, nodes
from lensh0.cosmology.predicted_dispersions import Kinematics
from lensh0.inputs.tables.convergence import Convergence

Mass = Literal["power-law", "composite", "both"]
POWER_LAW_FAMILY = "power-law"
COMPOSITE = "composite"


@dataclass(frozen=True, eq=False)
class Constraints:
    """A lens's distance, its dispersions, or both.

    Attributes:
        distance: the likelihood of the model's D_dt, which is the true one times lambda.
        kappa: the external convergence that `distance` does not include.
        size_ratio: r_eff / theta_E; NaN if unknown.
        log_evidence: of this family's model for the pixels and the delays, up to a constant that
            all families share.
        axis_ratio: of the lens galaxy's light; 1 if unknown.
        shared_errors: as in `Outcome`.
    """

    distance: DdtLikelihood | None = None
    kinematics: Kinematics | None = None
    kappa: Convergence = Convergence()
    size_ratio: float = np.nan
    log_evidence: float = 0.0
    axis_ratio: float = 1.0
    shared_errors: tuple[float, float] = (0.0, 0.0)

    @property
    def redshifts(self) -> tuple[float, float]:
        """Of the lens and the source."""
        known = self.distance or self.kinematics
        return (known.z_lens, known.z_source) if known else (np.nan, np.nan)

    def model_errors(self, kind: int, anisotropy: int) -> np.ndarray:
        """The independent errors (terms, k) of root J, with the one that follows the distance.

        `kind` and `anisotropy` are indices of ANISOTROPIES. The lens must have kinematics.
        """
        stars = self.kinematics
        assert stars
        width = self.distance.width if self.distance else 0
        return np.vstack([stars.errors[kind, anisotropy], width * stars.slope[kind, anisotropy]])


def with_kappa(likelihood: DdtLikelihood, kappa: Convergence) -> DdtLikelihood:
    """The likelihood of the true D_dt, from that of the model's (1 - kappa_ext) D_dt."""
    mean, std = kappa.moments
    if not std:
        return replace(likelihood, centre=likelihood.centre - np.log1p(-mean))
    shares, means, stds = np.array(kappa)[..., None]
    n_steps = int(np.clip(16 * stds.max() / likelihood.width, 41, 2001))
    steps = np.linspace(-4, 4, n_steps)
    weights = (shares * np.exp(-(steps**2) / 2)).ravel()
    shifts = np.log1p(-(means + stds * steps).ravel().clip(max=0.99))
    centre = likelihood.centre - np.log1p(-mean)
    width = float(np.hypot(likelihood.width, std / (1 - mean)))
    return convolved(likelihood, shifts, weights, centre, width)


def convolved(
    likelihood: DdtLikelihood, shifts: np.ndarray, weights: np.ndarray, centre: float, width: float
) -> DdtLikelihood:
    """Its weighted mean at ln D_dt + `shifts` (n,), tabulated about a new `centre` and `width`."""
    grid = likelihood.grid
    log_ddt = nodes(centre, width)[:, None] + shifts
    terms = np.exp(np.interp(log_ddt, grid, likelihood.table)) * weights + 1e-300
    total = terms.sum(1)
    slope = None
    if likelihood.slope is not None:
        gamma = np.interp(log_ddt, grid, likelihood.slope[0])
        variance = np.interp(log_ddt, grid, likelihood.slope[1])
        mean = (terms * gamma).sum(1) / total
        mean_square = (terms * (variance + gamma**2)).sum(1) / total
        slope = np.array([mean, np.maximum(mean_square - mean**2, 1e-10)])
    table = np.log(total / total.max())
    return replace(likelihood, centre=float(centre), width=float(width), table=table, slope=slope)
