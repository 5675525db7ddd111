"""How well a set of lenses recovers a known H0."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from helpers.h0.joint import joint_h0
from helpers.h0.likelihood import DdtLikelihood


def individual_h0(
    likelihoods: Sequence[DdtLikelihood], h0: float, omega_m: float = 0.3
) -> pd.DataFrame:
    """Each lens's own H0 summary, and in `cdf` its posterior probability below the true `h0`."""
    posteriors = [joint_h0([likelihood], omega_m) for likelihood in likelihoods]
    return pd.DataFrame(
        [{**posterior.summary(), "cdf": posterior.cdf(h0)} for posterior in posteriors]
    )


def tdlmc_metrics(mean: np.ndarray, std: np.ndarray, h0: float) -> dict[str, float]:
    """Precision P, accuracy A and goodness chi2 (Ding et al. 2018) of n estimates of `h0`."""
    return {
        "precision": float(np.mean(std / h0)),
        "accuracy": float(np.mean(mean / h0 - 1)),
        "chi2": float(np.mean(((mean - h0) / std) ** 2)),
    }


def recovery(
    likelihoods: Sequence[DdtLikelihood], h0: float, omega_m: float = 0.3
) -> dict[str, float]:
    """The joint H0 and its bias, with the lenses' own errors, coverage and TDLMC metrics.

    H0 is in km/s/Mpc. Biases, errors and coverage are fractions.
    """
    individual = individual_h0(likelihoods, h0, omega_m)
    joint = joint_h0(likelihoods, omega_m).summary()
    return {
        "n_used": len(individual),
        "h0": joint["h0_median"],
        "h0_std": joint["h0_std"],
        "bias": joint["h0_median"] / h0 - 1,
        "median_error": float(individual["h0_std"].median() / h0),
        "coverage_68": float(individual["cdf"].between(0.158655, 0.841345).mean()),
        "coverage_95": float(individual["cdf"].between(0.02275, 0.97725).mean()),
        **tdlmc_metrics(individual["h0_mean"].to_numpy(), individual["h0_std"].to_numpy(), h0),
    }
